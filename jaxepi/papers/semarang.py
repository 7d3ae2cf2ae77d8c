"""SIQR in Semarang: sensitivity, the Markov chain, control, fits and a neural network."""

import jax
import numpy as np
import pandas as pd

from .. import Model, analysis, control, report, sensitivity_indices, simulate, simulate_stochastic
from ..report import style
from .record import Record
from .sources import START, UNIT, Sources

CITATION = "Ghani, Norasia and Ningsih (2023)"
FILES = (
    *("control.csv", "fits.csv", "fitted-control.csv", "network.csv"),
    *("sensitivity.png", "courses.png", "control.png"),
    *("fits.png", "estimates.png", "fitted-control.png", "network.png"),
)

PRINTED_INDICES = {"birth": "1", "transmission": "1", "contact": "1", "mortality": "-1"}
PRINTED_INDICES |= {"recovery": "-0.4410", "isolation": "-0.4410", "fatality": "-0.1176"}
PRINTED_PERCENTAGES = ("6.17", "9.64", "28.68", "8.77", "14.13")
PRINTED_RATES = {
    "birth": "0.0748 -0.0145 0.0761 -0.1750 -0.0076",
    "transmission": "0.0847 0.0250 0.0348 0.1968 0.0775",
    "contact": "1.1354 2.7125 0.3089 0.0849 2.1788",
    "mortality": "0.0240 -0.0327 0.0017 0.0051 -0.0170",
    "recovery": "-0.0531 0.2299 0.0276 0.0351 0.0581",
    "isolation": "-0.1449 -0.1449 0.0227 -0.0545 0.1395",
    "fatality": "-0.0342 0.0066 -0.0026 0.0024 -0.0010",
    "release": "19.4606 6.4821 4.8535 1.5934 0.0826",
}
PRINTED_INFECTED = {
    0: "0.0199 0.1963 0.3305 0.9411 0.0028",
    50: "0.0379 0.1896 0.1029 0.1069 0.0158",
    100: "0.3412 0.3228 0.1737 0.0001 0.1460",
    150: "0.1850 0.3329 1.0259 0.0000 0.0020",
}
# The largest entry of each column of Table 4: S, I, Q and R, by window.
PRINTED_NETWORK_ERRORS = {1: "0.002706 0.001608 0.000023 0.003498", 5: "0.002412 0.000573 0.000093 0.003484"}


def reproduce(sources: Sources) -> Record:
    record, model = Record(), control.paper_problem("semarang")["model"]
    _sensitivity(record, model)
    _courses(record, model)
    _control(record, "control", "Figures 6 and 7: optimal control", model, START)
    if sources.has("semarang.csv", record, "the fits, their control and the network (Tables 2 to 5)"):
        _fits(record, sources)
        first = sources.fits[0]
        caption = "Figure 13: control of the first fitted window, as if its undetermined rates were known"
        _control(record, "fitted-control", caption, first.model, dict(first.initial))
        _network(record, sources)
    return record


def _sensitivity(record: Record, model: Model) -> None:
    indices = sensitivity_indices(model)
    for name, printed in PRINTED_INDICES.items():
        record.compare(f"Table 1: sensitivity index of {name}", printed, indices[name])
    axes = record.panels("sensitivity.png", "Figures 1, 2 and 8: what R0 and the peak depend on", 3)
    grid = {"transmission": np.linspace(0.001, 0.05, 30), "isolation": np.linspace(0, 1, 30)}
    report.plot_parameter_map(analysis.parameter_map(model, grid), ax=axes[0])
    # The paper gives no ranges, so each rate runs from half its value to one and a half times it.
    ranges = {name: float(getattr(model, name)) * np.array([0.5, 1.5]) for name in PRINTED_INDICES}
    report.plot_prcc(analysis.prcc(model, ranges), ax=axes[1])
    peak = analysis.PeakInfected(START, np.arange(151))
    report.plot_parameter_map(analysis.parameter_map(model, grid, peak), ax=axes[2])


def _courses(record: Record, model: Model) -> None:
    axes = record.panels("courses.png", "Figures 3 to 5: the ODE, and the Markov chain around it", 4, 2)
    days = np.arange(151)
    report.plot_trajectory(simulate(model, START, days), ax=axes[0])
    for name, ax in zip(("transmission", "isolation"), axes[1:3], strict=True):
        for factor, colour in zip((0.5, 1, 2), style.PALETTE, strict=False):
            value = factor * float(getattr(model, name))
            course = simulate(model.replace(**{name: value}), START, days)
            style.axes(ax).plot(days, course["I"], color=colour, label=f"{name} {value:g}")
        style.legend(style.label(ax, x="day", y="I"))
    model, start, times = model.replace(isolation=0.025), {"S": 98, "I": 2}, np.linspace(0, 20, len(days))
    report.plot_paths(simulate_stochastic(model, start, times, key=jax.random.key(0)), ax=axes[3])
    course = simulate(model, start, times)
    for name, colour in style.colours(model.compartments).items():
        axes[3].plot(times, course[name], "--", color=colour, linewidth=1)
    style.label(axes[3], title="1,000 paths, and the ODE (dashed)")


def _control(record: Record, stem: str, caption: str, model: Model, initial: dict) -> None:
    plans = control.scenarios(**control.paper_problem("semarang") | {"model": model, "initial": initial})
    record.tables[f"{stem}.csv"] = table = plans.to_frame()
    record.require_converged(table, "plans")
    axes = record.panels(f"{stem}.png", caption, 3)
    report.plot_scenarios(plans, "S", ax=axes[0])
    report.plot_scenarios(plans, "I", ax=axes[1])
    report.plot_controls(list(plans.values())[-1], ax=axes[2])


def _fits(record: Record, sources: Sources) -> None:
    fits = sources.fits
    record.tables["fits.csv"] = table = fits.to_frame()
    record.require_converged(table, "windows")
    record.cautions += fits.findings()
    for k, percentage in enumerate(PRINTED_PERCENTAGES):
        implied = UNIT * np.sqrt(float(percentage) / 100 / 150)
        record.compare(
            f"Table 3: RMSE in people, window {k + 1} (from the printed {percentage}%)",
            f"{implied:.1f}",
            UNIT * fits.rmse[k],
            "Another optimum. The printed percentage is a sum of squares over 150 rows.",
        )
    for k, window in enumerate(fits):
        infected = simulate(window.model, window.initial, np.arange(151))["I"]
        for day, printed in PRINTED_INFECTED.items():
            item = f"Table 3: I on day {day}, window {k + 1}"
            record.compare(item, printed.split()[k], infected[day], "Another optimum, on calendar days.")
    for name, printed in PRINTED_RATES.items():
        for k, value in enumerate(printed.split()):
            loose = name in str(table["undetermined"][k]).split("; ")
            reason = "Not determined by the data." if loose else "Another optimum, with no negative rate."
            record.compare(f"Table 2: {name}, window {k + 1}", value, table[name][k], reason)

    caption = f"Figure 9: SIQR fitted to active cases, in units of {UNIT:,} people"
    report.plot_fit(fits, ax=record.panels("fits.png", caption, 1)[0])
    axes = record.panels("estimates.png", "In place of Figures 10 to 12 and 16: what the fits determine", 2)
    report.plot_parameter(fits, "transmission*contact", ax=axes[0])
    report.plot_correlation(fits[0], ax=axes[1])
    record.figures["estimates.png"][0].set_size_inches(11, 5)


def _network(record: Record, sources: Sources) -> None:
    networks = dict(enumerate(sources.surrogates, 1))
    errors = [each.errors().assign(window=k) for k, each in networks.items()]
    record.tables["network.csv"] = pd.concat(errors).set_index("window").reset_index()
    caption = "Figure 14: the network against the fitted model, which says nothing about the data"
    axes = iter(record.panels("network.png", caption, 3 * len(PRINTED_NETWORK_ERRORS)))
    for k, printed in PRINTED_NETWORK_ERRORS.items():
        points = networks[k].to_frame()
        gaps = np.abs(points["network"] - points["curve"])
        for name, value in zip("SIQR", printed.split(), strict=True):
            item = f"Table 4: the network's largest error in {name}, window {k}"
            record.compare(
                item,
                value,
                gaps[points["name"] == name].max(),
                "Another fitted curve, and a smaller network.",
            )
        style.label(report.plot_surrogate(networks[k], "I", ax=next(axes)), title=f"Window {k}")
        report.plot_training(networks[k], ax=next(axes))
        report.plot_regression(networks[k], "I", ax=next(axes))
