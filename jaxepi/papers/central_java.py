"""SEQIRD in Central Java: the endemic state, and masks, vaccination and treatment."""

import numpy as np

from .. import control, equilibria, models, report
from ..report import style
from .record import Record
from .sources import Sources

CITATION = "Kartono et al. (2024)"
FILES = ("control.csv", "control.png", "scenarios.png")
FIRST = "2021-10-01"

PRINTED_R0 = "2.912"
PRINTED_EIGENVALUE = "-0.000039"
PRINTED_ENDEMIC = {"S": "7839243.035", "E": "586.5347346", "Q": "565.5146572"}
PRINTED_ENDEMIC |= {"I": "36.32196909", "R": "14914830.75"}
PRINTED_CHANGES = {"S": "-24.3", "E": "-96.74", "Q": "-96", "I": "-95.89", "R": "1049.38", "D": "-26.78"}
PRINTED_DAY_14 = {
    "masks": {"I": "7203", "R": "1.274e7"},
    "vaccination": {"E": "29", "I": "66", "R": "2.273e7"},
    "treatment": {"I": "848", "R": "1.883e7"},
    "masks+vaccination+treatment": {"E": "25", "I": "54", "R": "2.280e7"},
}
# Each with the column of the real file that comes nearest to it.
PRINTED_START = {
    "I": ("482116", "AKUMULASI_KASUS", "cases ever confirmed"),
    "Q": ("3919", "AKUMULASI_DIRAWAT_OR_ISOLASI", "active cases"),
    "R": ("446167", "AKUMULASI_SEMBUH", "recoveries"),
    "D": ("32032", "AKUMULASI_MENINGGAL", "deaths"),
}
_WEIGHTS = "The paper prints no weights for its cost, so ours are our own."


def reproduce(sources: Sources) -> Record:
    record = Record()
    _endemic(record)
    _control(record)
    if sources.has("central_java.csv", record, "the check of the initial state against the reports"):
        columns = [column for _, column, _ in PRINTED_START.values()]
        for reports in sources.between("central_java.csv", columns, FIRST, FIRST).to_dict("records"):
            for name, (printed, column, what) in PRINTED_START.items():
                item = f"Section 6: {name}(0), beside the {what} on {FIRST}"
                record.compare(item, printed, reports[column], "The paper used the province's own reports.")
    return record


def _endemic(record: Record) -> None:
    found = equilibria(models.SEQIRD())
    assert found.endemic is not None
    record.compare("Section 6: R0", PRINTED_R0, found.r0)
    for name, printed in PRINTED_ENDEMIC.items():
        record.compare(f"Section 6: endemic {name}", printed, found.endemic.state[name])
    slowest = np.max(np.real(found.endemic.eigenvalues))
    record.compare("Section 6: largest real part of an endemic eigenvalue", PRINTED_EIGENVALUE, slowest)


def _control(record: Record) -> None:
    plans = control.scenarios(**control.paper_problem("central-java"))
    record.tables["control.csv"] = table = plans.to_frame()
    record.require_converged(table, "plans")
    plan = plans["masks+vaccination+treatment"]
    for name, printed in PRINTED_CHANGES.items():
        change = 100 * (np.mean(plan.trajectory[name]) / np.mean(plan.baseline[name]) - 1)
        reason = f"{_WEIGHTS} Nor does it say what is compared: ours is the mean over 20 days."
        record.compare(f"Figures 1 to 6: % change in {name} under control", printed, change, reason)
    for scenario, values in PRINTED_DAY_14.items():
        course = plans[scenario].trajectory
        for name, printed in values.items():
            ours = np.interp(14, course.times, course[name])
            record.compare(f"Figure 8: {name} on day 14 with {scenario}", printed, ours, _WEIGHTS)

    *axes, last = record.panels("control.png", "Figures 1 to 7: with and without all three controls", 7, 4)
    for name, ax in zip(PRINTED_CHANGES, axes, strict=True):
        report.plot_plan(plan, [name], ax=ax)
    report.plot_controls(plan, ax=last)
    shown = control.Comparison({name: plans[name] for name in ("none", *PRINTED_DAY_14)})
    axes = record.panels("scenarios.png", "Figure 8: each control alone, and all three", 3)
    for name, ax in zip("EIR", axes, strict=True):
        report.plot_scenarios(shown, name, ax=ax)
        style.label(ax, title=name)
