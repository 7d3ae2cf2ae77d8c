"""SIQR in fractional order, and the fractional Kalman filter."""

import itertools
from typing import Any

import numpy as np

from .. import Trajectory, filtering, models, r0, sensitivity_indices, simulate_fractional
from ..report import style
from .record import Record
from .sources import INITIAL_VARIANCE, OBSERVATION_NOISE, PROCESS_NOISE, START, UNIT, Sources

CITATION = "Ghani and Rantini (2024)"
FILES = ("filter.csv", "orders.png", "filter.png")
PHASES = (
    ("2020-04-09", "2020-09-05"),
    ("2020-09-06", "2021-02-02"),
    ("2021-02-03", "2021-07-02"),
    ("2021-07-03", "2021-12-01"),
)
ORDERS = (0.01, 0.05, 0.09)

PRINTED_R0 = {("contact", 0.04): "0.9344", ("isolation", 0.9): "0.8751"}
PRINTED_INDICES = {"birth": "1", "transmission": "1", "contact": "1", "mortality": "-1"}
PRINTED_INDICES |= {"recovery": "-0.4410", "isolation": "-0.4410", "fatality": "-0.1176"}
# S, I, Q and R, by vaccination and order.
PRINTED_MEANS = {
    (0.0, 0.75): "2.84 1.23 0.05 5.18",
    (0.0, 0.8): "3.01 1.07 0.05 5.78",
    (0.0, 0.85): "3.22 0.95 0.04 6.4351",
    (0.5, 0.75): "2.31 1.00 0.04 5.95",
    (0.5, 0.8): "2.41 0.82 0.03 6.65",
    (0.5, 0.85): "2.59 0.66 0.03 7.38",
}
PRINTED_PEAKS = ("976", "1048", "2321", "2460")
PRINTED_FILTERED_MEANS = {0.0: "0.1420 0.1448 0.1472", 0.5: "0.1380 0.1420 0.1452"}
# By the factors on the process and observation noise: the three orders in each of the four phases.
PRINTED_RMSE = {
    (1, 1): ".0167 .0136 .0111  .0238 .0194 .0159  .0301 .0246 .0202  .0301 .0245 .0199",
    (2, 1): ".0098 .0080 .0066  .0140 .0115 .0094  .0179 .0148 .0122  .0176 .0144 .0118",
    (3, 1): ".0071 .0058 .0047  .0101 .0083 .0068  .0131 .0108 .0090  .0127 .0105 .0087",
    (1, 2): ".0270 .0221 .0180  .0384 .0314 .0257  .0483 .0396 .0325  .0489 .0399 .0325",
    (1, 3): ".0350 .0287 .0235  .0498 .0408 .0334  .0625 .0513 .0421  .0636 .0520 .0425",
}
PRINTED_RMSE_AT_08 = ("5.2046e-04", "0.0014", "0.0027", "0.0042")
_STEP = "The paper gives no step, start or data for S, Q and R. Ours takes a step a day and observes I."


def reproduce(sources: Sources) -> Record:
    record, model = Record(), models.SIQR()
    for (name, value), printed in PRINTED_R0.items():
        record.compare(f"Section 4: R0 with {name} {value}", printed, r0(model.replace(**{name: value})))
    indices = sensitivity_indices(model)
    for name, printed in PRINTED_INDICES.items():
        reason = "The printed index belongs to the rates of Ghani, Norasia and Ningsih (2023)."
        record.compare(f"Table 1: sensitivity index of {name}", printed, indices[name], reason)
    _orders(record)
    if sources.has("semarang.csv", record, "the fractional filter (Tables 3 to 5)"):
        _filter(record, sources)
        _noise(record, sources)
    return record


def _course(order: float, **rates: float) -> Trajectory:
    times = np.linspace(0, 300, 3001)
    return simulate_fractional(models.SIQR(**rates), START, times, order=order, step=0.1, method="l1")


def _orders(record: Record) -> None:
    reason = "The text gives no step or horizon. Ours are 0.1 and 300 days, with Γ(2 - order) in the step."
    for (vaccination, order), printed in PRINTED_MEANS.items():
        course = _course(order, vaccination=vaccination)
        for name, value in zip("SIQR", printed.split(), strict=True):
            item = f"Table 2: mean {name} at order {order}, vaccination {vaccination:g}"
            record.compare(item, value, np.mean(course[name]), reason)
    axes = record.panels("orders.png", "Figures 7 and 8: four orders, with R0 below and above 1", 8, 4)
    for row, isolation in ((axes[:4], 0.9), (axes[4:], 0.03)):
        for order, colour in zip((0.75, 0.8, 0.85, 0.9), style.PALETTE, strict=False):
            course = _course(order, isolation=isolation)
            for name, ax in zip("SIQR", row, strict=True):
                style.axes(ax).plot(course.times, course[name], color=colour, label=f"order {order}")
                style.label(ax, title=f"Isolation {isolation}", x="day", y=name)
        style.legend(row[0])


def _filter(record: Record, sources: Sources) -> None:
    phases = sources.daily(PHASES)
    for k, (printed, active) in enumerate(zip(PRINTED_PEAKS, phases, strict=True), 1):
        record.compare(f"Figure 3: most active cases in phase {k}", printed, UNIT * active.max())
    seen = np.full((len(phases), max(map(len, phases))), np.nan)
    for row, active in zip(seen, phases, strict=True):
        row[: len(active)] = active

    def filtered(order: float, vaccination: float = 0.0) -> list[np.ndarray]:
        found = filtering.kalman_filter(
            models.SIQR(vaccination=vaccination),
            START,
            np.arange(seen.shape[1]),
            {"I": seen},
            process_noise=PROCESS_NOISE,
            observation_noise=OBSERVATION_NOISE,
            initial_variance=INITIAL_VARIANCE,
            order=order,
        )
        return [row[: len(active)] for row, active in zip(np.asarray(found["I"]), phases, strict=True)]

    for vaccination, printed in PRINTED_FILTERED_MEANS.items():
        for order, value in zip(ORDERS, printed.split(), strict=True):
            item = f"Table 3: mean filtered I in phase 1 at order {order}, vaccination {vaccination:g}"
            record.compare(item, value, filtered(order, vaccination)[0].mean(), _STEP)
    caption = (
        f"Figure 9: the fractional filter after each update, in units of {UNIT:,} people. At a low order "
        "the memory pulls it back to its start, which shows as a spike on a day without a report"
    )
    axes = record.panels("filter.png", caption, len(phases), 2)
    for order, colour in zip((0.01, 0.09, 0.8), style.PALETTE, strict=False):
        for ax, active, estimate in zip(axes, phases, filtered(order), strict=True):
            ax.plot(active.index, estimate, color=colour, linewidth=1, label=f"order {order}")
    for k, (ax, active) in enumerate(zip(axes, phases, strict=True), 1):
        style.axes(ax).plot(active, ".", color=style.DATA, markersize=2.5, label="data")
        style.time_axis(ax, active.index.to_numpy())
        style.label(ax, title=f"Phase {k}", y="I")
    style.legend(axes[0])


def _noise(record: Record, sources: Sources) -> None:
    table: Any = filtering.noise_study(
        models.SIQR(),
        START,
        {str(k): {"I": active.to_numpy()} for k, active in enumerate(sources.daily(PHASES), 1)},
        process_noise={f"×{factor}": factor * PROCESS_NOISE for factor in (1, 2, 3)},
        observation_noise={f"×{factor}": factor * OBSERVATION_NOISE for factor in (1, 2, 3)},
        initial_variance=INITIAL_VARIANCE,
        orders=[*ORDERS, 0.8],
    )
    record.tables["filter.csv"] = table
    rmse = table.set_index(["estimate", "process_noise", "observation_noise", "window", "order"])["rmse"]
    for (process, observation), printed in PRINTED_RMSE.items():
        cells = itertools.product(range(1, len(PHASES) + 1), ORDERS)
        for (k, order), value in zip(cells, printed.split(), strict=True):
            noise = f"process noise ×{process}, observation noise ×{observation}"
            item = f"Table {4 + (observation > 1)}: RMSE in phase {k} at order {order}, {noise}"
            record.compare(
                item, value, rmse["updated", f"×{process}", f"×{observation}", str(k), order], _STEP
            )
    for k, value in enumerate(PRINTED_RMSE_AT_08, 1):
        item = f"Section 5: RMSE in phase {k} at order 0.8"
        record.compare(item, value, rmse["updated", "×1", "×1", str(k), 0.8], _STEP)
    better = int((rmse["one_step"] < rmse["persistence"]).sum())
    record.cautions.append(
        "The filter's errors are measured after it has seen each report. One step ahead it beats repeating "
        f"the last report in {better} of {len(rmse['one_step'])} phases and settings."
    )
