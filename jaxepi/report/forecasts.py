"""Plots of forecasts and of how they fared."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..backend.placement import job
from ..core.errors import require_names
from ..forecasting.results import EVERYWHERE, Backtest, Forecast
from ..forecasting.scores import LEVELS, covered, level_index
from . import style


@job
def plot_forecast(
    forecast: Forecast, *, region: str | None = None, target: str | None = None, ax: Axes | None = None
) -> Axes:
    """A fan chart: the latest reports, then the median and the central 50%, 80% and 95% intervals.

    Args:
        forecast: What `forecast` returned.
        region: Which region. By default, the first.
        target: Which column. By default, the first.
        ax: The axes to draw on.
    """
    rows, quantiles, reported = _chosen(forecast, location=region, target=target)
    ax, dates = style.axes(ax), np.asarray(rows["target_end_date"])
    origin = np.asarray(rows["reference_date"])[0]
    recent = reported[reported["date"] >= origin - 4 * (dates[-1] - origin)]
    if len(dates) == 1:  # A band needs some width.
        dates, quantiles = np.append(origin, dates), np.repeat(quantiles, 2, axis=0)
    ax.plot(
        recent["date"], recent["value"], ".-", color=style.DATA, markersize=4, linewidth=0.6, label="reported"
    )
    _fan(ax, dates, quantiles, (0.95, 0.8, 0.5))
    return _finish(ax, forecast, rows)


@job
def plot_backtest(
    backtest: Backtest,
    *,
    horizon: int | None = None,
    region: str | None = None,
    target: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The forecasts at one horizon, each at the date that it was for, with what was then reported.

    Args:
        backtest: What `backtest` returned.
        horizon: In days. By default, the shortest.
        region: Which region. By default, the first.
        target: Which column. By default, the first.
        ax: The axes to draw on.
    """
    rows, quantiles, _ = _chosen(backtest, location=region, target=target, horizon=horizon)
    ax, dates = style.axes(ax), np.asarray(rows["target_end_date"])
    ax.plot(dates, rows["observed"], ".", color=style.DATA, markersize=2.5, label="reported", zorder=3)
    # Leave long gaps open, so that no band is drawn where there was no forecast.
    gaps = np.diff(dates).astype(float)
    breaks = np.flatnonzero(gaps > 7 * np.median(gaps)) + 1 if len(gaps) else []
    _fan(
        ax, np.insert(dates, breaks, dates[breaks]), np.insert(quantiles, breaks, np.nan, axis=0), (0.95, 0.5)
    )
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * rows["observed"].max()) or None)
    return _finish(ax, backtest, rows, f"{rows['horizon'].iloc[0]} days ahead")


@job
def plot_coverage(backtest: Backtest, *, ax: Axes | None = None) -> Axes:
    """How often each central interval held the outcome, against how often it should, for each horizon.

    Args:
        backtest: What `backtest` returned.
        ax: The axes to draw on.
    """
    ax, shares = style.axes(ax), 2 * LEVELS[LEVELS > 0.5] - 1
    horizons, observed = (np.asarray(backtest.forecasts[name]) for name in ("horizon", "observed"))
    ax.plot([0, 100], [0, 100], color=style.MUTED, linewidth=0.8, linestyle="--", label="ideal")
    for label, colour in style.colours(map(str, np.unique(horizons))).items():
        own = horizons == int(label)
        held = [100 * covered(backtest.quantiles[own], observed[own], share).mean() for share in shares]
        ax.plot(100 * shares, held, ".-", color=colour, label=f"{label} days ahead")
    style.label(ax, x="interval, %", y="outcomes inside it, %")
    style.legend(ax)
    return ax


def _chosen(result: Forecast | Backtest, **choices: Any) -> tuple[Any, np.ndarray, Any]:
    """The forecasts, quantiles and reports that match `choices`, in which `None` takes the first there is."""
    keep, reported = np.ones(len(result.forecasts), bool), result.reported
    for column, choice in choices.items():
        values = np.asarray(result.forecasts[column])
        known = list(dict.fromkeys(values[keep].tolist()))
        choice = known[0] if choice is None else choice
        require_names(column, [choice], known)
        keep &= values == choice
        if column in reported:
            reported = reported[reported[column] == choice]
    return result.forecasts[keep], result.quantiles[keep], reported


def _fan(ax: Axes, dates: np.ndarray, quantiles: np.ndarray, shares: tuple[float, ...]) -> None:
    colour = style.PALETTE[0]
    for depth, share in enumerate(shares, 1):
        lower, upper = (quantiles[:, level_index((1 + side * share) / 2)] for side in (-1, 1))
        ax.fill_between(
            dates, lower, upper, color=colour, alpha=0.05 + 0.1 * depth, linewidth=0, label=f"{share:.0%}"
        )
    ax.plot(dates, quantiles[:, level_index(0.5)], color=colour, linewidth=1.1, label="median")


def _finish(ax: Axes, result: Forecast | Backtest, rows: Any, *titles: str) -> Axes:
    location = rows["location"].iloc[0]
    ax.set_ylim(bottom=0)
    style.time_axis(ax, np.asarray(rows["target_end_date"]))
    style.count_axis(ax, rows["target"].iloc[0])
    style.label(ax, title=", ".join([result.name_of(location)] * (location != EVERYWHERE) + list(titles)))
    style.legend(ax)
    return ax
