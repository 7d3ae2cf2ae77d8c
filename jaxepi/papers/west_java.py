"""SIR in West Java: rates as averages, Fehlberg's method, and vaccination by the sweep."""

import numpy as np
import pandas as pd

from .. import Fehlberg, Model, control, fitting, optimal_control, r0, report, simulate
from ..report import style
from .record import Record
from .sources import Sources

CITATION = "Purwani et al. (2022)"
FILES = ("control.csv", "control.png", "data.png")
FIRST, LAST = "2021-05-23", "2021-07-21"
ACTIVE = "AKUMULASI_DIRAWAT_OR_ISOLASI"

PRINTED_R0 = "1.71569192"
PRINTED_CASES = {"min": "639", "max": "11101", "mean": "3872", "median": "2855"}
PRINTED_RATES = {
    "transmission": ("0.075981685", "KASUS"),
    "recovery": ("0.044286322", "SEMBUH"),
    "fatality": ("0.001173315", "MENINGGAL"),
}
PRINTED_START = {"I": ("29117", ACTIVE), "R": ("272187", "AKUMULASI_SEMBUH")}
_VINTAGE = "The paper used the province's own reports, and ours are the national ones."


def reproduce(sources: Sources) -> Record:
    record, problem = Record(), control.paper_problem("west-java")
    model, start = problem["model"], problem["initial"]
    record.compare("Section 3.1: R0", PRINTED_R0, r0(model), "The paper's formula leaves out deaths.")
    record.compare("Section 3.1: R0 without deaths", PRINTED_R0, r0(model.replace(fatality=0)))
    _control(record, problem)
    if sources.has("west_java.csv", record, "the rates and the comparison with the data (Tables 2 to 4)"):
        columns = [column for _, column in (*PRINTED_RATES.values(), *PRINTED_START.values())]
        cases = sources.between("west_java.csv", columns, FIRST, LAST)
        if len(cases):
            _data(record, cases, model, start)
        else:
            record.cautions.append(
                f"Skipped Tables 2 to 4: west_java.csv has nothing from {FIRST} to {LAST}."
            )
    return record


def _data(record: Record, cases: pd.DataFrame, model: Model, start: dict) -> None:
    for measure, printed in PRINTED_CASES.items():
        record.compare(f"Table 2: {measure} of daily cases", printed, cases["KASUS"].agg(measure), _VINTAGE)
    columns = {name: column for name, (_, column) in PRINTED_RATES.items()}
    rates = fitting.average_rates(cases, active=ACTIVE, rates=columns)
    for name, (printed, _) in PRINTED_RATES.items():
        record.compare(f"Table 3: {name}", printed, rates[name][0], _VINTAGE)
    dates = pd.date_range(FIRST, LAST).to_numpy()
    course = simulate(model, start, np.arange(len(dates)), solver=Fehlberg())
    axes = record.panels("data.png", "Figures 5 and 6: the model at the printed rates, and the reports", 2)
    for (name, (printed, column)), ax in zip(PRINTED_START.items(), axes, strict=True):
        record.compare(f"Table 4: {name}(0)", printed, cases[column][0], _VINTAGE)
        style.axes(ax).plot(cases["date"], cases[column], ".", color=style.DATA, label="data")
        ax.plot(dates, course[name], color=style.colours([name])[name], label="model")
        style.time_axis(ax, dates)
        style.count_axis(ax, name)
        style.legend(ax)


def _control(record: Record, problem: dict) -> None:
    plans = {method: optimal_control(**problem, method=method) for method in ("sweep", "gradient")}
    record.tables["control.csv"] = table = pd.DataFrame(
        {"method": method, "status": plan.status, "steps": plan.steps, "cost": plan.cost}
        | {"baseline_cost": plan.baseline_cost}
        for method, plan in plans.items()
    )
    record.require_converged(table, "plans")
    axes = record.panels("control.png", "Figures 7 to 11: the long run, and vaccination by the sweep", 4, 2)
    course = simulate(problem["model"], problem["initial"], np.linspace(0, 600, 60), solver=Fehlberg())
    style.label(report.plot_trajectory(course, ax=axes[0]), title="Without vaccination")
    style.label(report.plot_trajectory(plans["sweep"].trajectory, ax=axes[1]), title="With vaccination")
    report.plot_controls(plans["sweep"], ax=axes[2])
    report.plot_plan(plans["sweep"], ["I"], ax=axes[3])
