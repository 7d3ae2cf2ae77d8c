"""SIQR with diffusion, and the fit, network and Kalman filter of the ODE."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import Grid, filtering, models, r0, report, simulate_spatial
from ..report import style
from .record import Record
from .sources import INITIAL_VARIANCE, OBSERVATION_NOISE, PROCESS_NOISE, START, UNIT, WINDOWS, Sources

CITATION = "Ghani et al. (2024)"
FILES = ("filter.csv", "surfaces.png", "network.png", "filter.png")

PRINTED_R0 = {("isolation", 0.03): "9.3437", ("isolation", 0.9): "0.8751", ("contact", 0.04): "0.9344"}
PRINTED_VALIDATION = ("7.0886e-10", "5.9604e-10", "6.5081e-11", "2.7189e-09", "3.271e-08")
PRINTED_NETWORK_RMSE = ("0.0203", "0.0253", "0.0437", "0.0241", "0.0305")
PRINTED_FILTER_RMSE = ("3.6542e-04", "0.0013", "0.0025", "0.0044", "0.014")


def reproduce(sources: Sources) -> Record:
    record = Record()
    _diffusion(record)
    if sources.has("semarang.csv", record, "the network and the Kalman filter (Tables 1 to 3)"):
        _network(record, sources)
        _filter(record, sources)
    return record


def _diffusion(record: Record) -> None:
    figure, spread = Figure(figsize=(13, 8.5), layout="constrained"), 0.0
    axes = iter(figure.subplots(len(PRINTED_R0), 4, subplot_kw={"projection": "3d"}).flat)
    for (rate, value), printed in PRINTED_R0.items():
        model = models.SIQR(**{rate: value})
        record.compare(f"Section 3.3.1: R0 with {rate} {value}", printed, r0(model))
        grid = Grid(shape=(20,), length=(1.0,))
        course = simulate_spatial(
            model, START, np.arange(150), grid=grid, diffusivity=0.01, step=1.0, method="implicit"
        )
        for name in model.compartments:
            style.label(report.plot_surface(course, name, ax=next(axes)), title=f"{name}, {rate} {value}")
            spread = max(spread, float(np.ptp(np.asarray(course[name]), axis=1).max()))
    record.figures["surfaces.png"] = (figure, "Figures 2 to 4: the implicit scheme from a uniform start")
    record.cautions.append(
        f"The paper's start is uniform, so diffusion does nothing: no two cells differ by more than {spread:.0e}."
    )


def _network(record: Record, sources: Sources) -> None:
    record.require_converged(sources.fits.to_frame(), "windows")
    axes = record.panels("network.png", "Figure 13: the network's errors against the fitted model", 5)
    for k, network in enumerate(sources.surrogates):
        record.compare(
            f"Table 1: the network's validation MSE, window {k + 1}",
            PRINTED_VALIDATION[k],
            network.history["validation"][network.step],
            "Another fitted curve, and other random weights.",
        )
        style.label(report.plot_training(network, ax=axes[k]), title=f"Window {k + 1}")
    for k, (network, active) in enumerate(zip(sources.surrogates, sources.daily(WINDOWS), strict=True)):
        record.compare(
            f"Table 2: the network's RMSE against the data, window {k + 1}",
            PRINTED_NETWORK_RMSE[k],
            filtering.error_measures(network(np.arange(len(active)))["I"], active.to_numpy())["rmse"],
            "This is the error of the fit that the network imitates, and ours is another optimum.",
        )


def _filter(record: Record, sources: Sources) -> None:
    windows = sources.daily(WINDOWS)
    table: Any = filtering.noise_study(
        models.SIQR(),
        START,
        {str(k): {"I": active.to_numpy()} for k, active in enumerate(windows, 1)},
        process_noise={"×1": PROCESS_NOISE},
        observation_noise={"×1": OBSERVATION_NOISE},
        initial_variance=INITIAL_VARIANCE,
    )
    record.tables["filter.csv"] = table
    rmse = table.pivot(index="window", columns="estimate", values="rmse")
    reason = "The paper gives no step, start or data for S, Q and R. Ours takes a step a day and observes I."
    for k, printed in enumerate(PRINTED_FILTER_RMSE, 1):
        record.compare(f"Table 3: the filter's RMSE, window {k}", printed, rmse["updated"][str(k)], reason)
    record.cautions.append(
        "The filter's errors are measured after it has seen each report. One step ahead it beats repeating "
        f"the last report in {(rmse['one_step'] < rmse['persistence']).sum()} of {len(rmse)} windows."
    )
    ax = style.axes(record.panels("filter.png", "Table 3, beside the errors of prediction", 1)[0])
    bars = {"printed": np.array(PRINTED_FILTER_RMSE, float), "ours, after the update": rmse["updated"]}
    bars |= {"ours, a day ahead": rmse["one_step"], "repeating the last report": rmse["persistence"]}
    for k, (label, values) in enumerate(bars.items()):
        ax.bar(rmse.index.astype(int) + 0.2 * (k - 1.5), values, 0.2, color=style.PALETTE[k], label=label)
    style.legend(style.label(ax, x="window", y=f"RMSE, in units of {UNIT:,} people"))
