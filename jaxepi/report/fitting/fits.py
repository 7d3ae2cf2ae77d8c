"""Plots of fitted curves, and of estimates from window to window."""

from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ...backend.placement import job
from ...core.errors import InputError, require_names
from ...fitting import Fits, WindowFit
from ...fitting.table import days_of
from ...fitting.uncertainty.verdicts import interval
from .. import style

# Up to this many windows are drawn one by one. More are drawn as a band or a haze.
_FEW = 40
# Of more curves than this, an even selection is drawn.
_MOST_CURVES = 300
TITLES = {
    "r0": "R0",
    "r_effective": "effective reproduction number",
    "r_effective_mean": "mean effective R",
    "r_effective_end": "effective R at the window's end",
}


@job
def plot_fit(
    fits: Fits | WindowFit,
    *,
    region: str | None = None,
    series: str | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data and the fitted curve of one window, or the curves of a region's windows over its data.

    Args:
        fits: A batch, or one window of it.
        region: Which region, if the batch has several.
        series: Which column of the data. By default the first.
        level: Such as 0.95, to shade the band that holds the curve and the wider one that holds the data.
            Among more than 40 windows, bands would hide each other and are left out.
        ax: Where to draw.
    """
    selection = _selected(fits, region)
    study, results, which = selection.study, selection.results, selection.which
    series = study.panel.columns[0] if series is None else series
    require_names("series", [series], study.panel.columns)
    index, ax = study.panel.columns.index(series), style.axes(ax)
    days, observed, curves, shown = data_and_curves(study, results, which, index)
    size = 4.5 if len(days) < 60 else 2.5
    ax.plot(days, observed, ".", color=style.DATA, markersize=size, label="data", zorder=3)

    answered = np.flatnonzero(np.isfinite(results["loss"][which]))
    drawn = answered[
        np.unique(np.linspace(0, len(answered) - 1, min(len(answered), _MOST_CURVES)).astype(int))
    ]
    few, colour = len(drawn) <= _FEW, style.PALETTE[1]
    looks = {"linewidth": 1.6 if few else 0.7, "alpha": 1 if few else 0.3, "zorder": 4 if few else 2}
    if len(drawn):
        ax.add_collection(
            LineCollection(
                [np.column_stack([_numbers(curves[k][0]), curves[k][1]]) for k in drawn],
                colors=colour,
                **looks,
            )
        )
        some = f"{len(drawn):,} of " * (len(drawn) < len(answered))
        ax.plot(
            [],
            [],
            color=colour,
            label="fit" if len(which) == 1 else f"fits of {some}{len(answered):,} windows",
        )
    if level is not None and len(drawn) and few:
        bands, window = selection.bands(level), days_of(study, which)[0]
        bands = bands[
            (bands["series"] == series) & shown[np.isin(window, answered)].repeat(len(study.panel.columns))
        ]
        for number, (_, part) in enumerate(bands.groupby(["start", "end"])):
            for prefix, what, alpha in (("data_", "data", 0.12), ("", "curve", 0.3)):
                label = None if number else f"{100 * level:g}% band of the {what}"
                ends = (part["date"], part[f"{prefix}lower"], part[f"{prefix}upper"])
                ax.fill_between(*ends, color=colour, alpha=alpha, linewidth=0, label=label)
    ax.autoscale_view()
    title = study.panel.regions[study.region[which[0]]]
    if isinstance(fits, WindowFit):
        state = "" if fits.status == "converged" else f" ({fits.status})"
        title = f"{title} {fits.start} to {fits.end}{state}".strip()
    style.label(ax, title=title or None)
    style.time_axis(ax, days)
    style.count_axis(ax, study.panel.columns[index])
    style.legend(ax)
    return ax


def data_and_curves(
    study: Any, results: Any, which: np.ndarray, series: int
) -> tuple[Any, Any, list[Any], Any]:
    """Of one region's windows: the dates and values of the reports, and each window's dates and fitted values.

    The last array marks the days of `days_of` that those curves have.
    """
    window, row, dates = days_of(study, which)
    observed = study.windows(which).observed[series][window, row]
    seen = np.isfinite(observed)
    days, first = np.unique(dates[seen], return_index=True)
    # A flow has a fitted value only where there is a report to end its interval.
    # And no curve is drawn beyond its window's last report, where nothing holds it.
    last = np.zeros(len(which), int)
    last[window[seen]] = row[seen]
    continuous = (
        study.objective.signals[series].kind in ("level", "total")
        and study.request.series[series].trials is None
    )
    shown = (seen | continuous) & (row <= last[window])
    cuts = np.searchsorted(window[shown], np.arange(1, len(which)))
    parts = (np.split(each[shown], cuts) for each in (dates, results["curves"][which[window], series, row]))
    return days, observed[seen][first], list(zip(*parts, strict=True)), shown


@job
def plot_parameter(
    fits: Fits, name: str, *, region: str | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One column of the table at the middle of each window, with intervals where it is determined.

    Values that are not determined are grey crosses without an interval. They do not set the scale, unless
    the others are few, and those beyond it sit on its edge.

    Args:
        fits: The batch.
        name: A numeric column of `fits.to_frame()`, such as `"recovery"`, `"r0"` or `"rmse"`.
        region: Which region, if the batch has several.
        level: The share that the intervals are to hold.
        ax: Where to draw.
    """
    if not isinstance(fits, Fits):
        raise InputError("plot_parameter compares windows, so pass all the fits, as `fit` returned them.")
    selection = _selected(fits, region)
    table = fits._table.iloc[selection.which]
    require_names("column", [name], table.select_dtypes("number").columns)
    table = table.sort_values(["start", "end"])
    start, end = _numbers(table["start"]), _numbers(table["end"])
    middle, value = (start + end) / 2, table[name].to_numpy(float)
    error = table.get(f"{name}_se", pd.Series(np.nan, table.index)).to_numpy(float)
    doubtful = np.isnan(error) & (f"{name}_se" in table or name in selection.structure.idle)
    known, (lower, upper) = (
        np.where(doubtful, np.nan, value),
        interval(value, error, level, name == "growth_rate"),
    )
    ax, colour, few = style.axes(ax), style.PALETTE[0], len(table) <= _FEW
    if np.isfinite(known).any():
        label = f"determined, with {100 * level:g}% interval" if np.isfinite(error).any() else None
        ax.plot(middle, known, "o", color=colour, markersize=4 if few else 1.6, label=label, zorder=4)
        ax.vlines(middle, lower, upper, color=colour, linewidth=1.4 if few else 0.7, alpha=1 if few else 0.25)
    if few and np.all(start[1:] >= end[:-1]):
        ax.hlines(known, start, end, color=colour, linewidth=0.8, alpha=0.5)
    _scale(ax, name, value, np.concatenate([known, lower, upper]))
    low, high = ax.get_ylim()
    if name == "r0":  # It has no value where it may be infinite.
        value = np.where(np.isnan(value) & table["rmse"].notna().to_numpy(), np.inf, value)
    for where, marker, label in (
        ((value >= low) & (value <= high), "x", "not determined"),
        (value > high, "^", "not determined, above the scale or infinite"),
        (value < low, "v", "not determined, below the scale"),
    ):
        if (chosen := where & doubtful).any():
            looks = {
                "markersize": 6 if few else 2.5,
                "markeredgewidth": 1.2 if few else 0.6,
                "clip_on": False,
            }
            points = (middle[chosen], np.clip(value[chosen], low, high))
            ax.plot(*points, marker, color=style.MUTED, fillstyle="none", label=label, **looks)
    margin = max(0.02 * (end.max() - start.min()), 0.5)
    ax.set_xlim(start.min() - margin, end.max() + margin)
    title = "effective R at the window's start" if name == "r_effective" else TITLES.get(name, name)
    style.label(ax, title=", ".join(filter(None, [title, table["region"].iloc[0]])))
    style.time_axis(ax, table["start"].to_numpy())
    style.legend(ax)
    return ax


@job
def plot_over_time(
    window: WindowFit, name: str = "r_effective", *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The effective reproduction number or a varying parameter within a window.

    Where it is not determined the line is grey and dashed, and has no band.

    Args:
        window: One window of a batch, `fits[i]`.
        name: A column of `window.over_time()`.
        level: The share that the band is to hold.
        ax: Where to draw.
    """
    table = require_fitted(window).over_time()
    require_names("column", [name], [each for each in table if f"{each}_se" in table])
    dates, value, error = (table[each].to_numpy() for each in ("date", name, f"{name}_se"))
    known, (lower, upper) = np.where(np.isnan(error), np.nan, value), interval(value, error, level)
    ax, colour = style.axes(ax), style.PALETTE[0]
    if np.isnan(error).any():
        ax.plot(dates, value, "--", color=style.MUTED, linewidth=1.2, label="not determined")
    if np.isfinite(error).any():
        ax.plot(dates, known, color=colour, label=f"determined, with {100 * level:g}% band")
        ax.fill_between(dates, lower, upper, color=colour, alpha=0.2, linewidth=0)
    _scale(ax, name, value, np.concatenate([value, lower, upper]))
    style.label(ax, title=", ".join(filter(None, [TITLES.get(name, name), window.region])))
    style.time_axis(ax, dates)
    style.legend(ax)
    return ax


def require_fitted(window: WindowFit) -> WindowFit:
    """Refuse anything but one window that has a fit."""
    if not isinstance(window, WindowFit):
        raise InputError("This plot is of one window. Pass one, such as fits[0].")
    window._require_fit()
    return window


def _selected(fits: Fits | WindowFit, region: str | None) -> Any:
    """The windows of one region."""
    if not isinstance(fits, Fits | WindowFit):
        raise InputError(f"Pass what `fit` returned, or one window of it, not {type(fits).__name__}.")
    selection = fits._selection
    study, which = selection.study, selection.which
    regions = [study.panel.regions[index] for index in np.unique(study.region[which])]
    if region is None and len(regions) > 1:
        raise InputError(
            f"These fits are of {len(regions):,} regions. Choose one, such as region={regions[0]!r}."
        )
    region = regions[0] if region is None else region
    require_names("region", [region], regions)
    return selection._replace(which=which[study.region[which] == study.panel.regions.index(region)])


def _numbers(dates: Any) -> np.ndarray:
    """Dates or day numbers as Matplotlib places them."""
    dates = np.asarray(dates)
    return np.asarray(matplotlib.dates.date2num(dates) if dates.dtype.kind == "M" else dates, float)


def _scale(ax: Axes, name: str, values: np.ndarray, trusted: np.ndarray) -> None:
    """Fit the y axis to the trusted values, unless they are few, in logarithms if they span a hundredfold."""
    shown, values = trusted[np.isfinite(trusted)], values[np.isfinite(values)]
    if len(shown) < 0.3 * len(values):
        shown = np.append(shown, np.quantile(values, [0.1, 0.9]) if len(values) > _FEW else values)
    if name in TITLES:
        ax.axhline(1, color=style.DATA, linewidth=0.7, linestyle=":")
        shown = np.append(shown, 1)
    elif name == "growth_rate":
        ax.axhline(0, color=style.DATA, linewidth=0.7, linestyle=":")
        shown = np.append(shown, 0)
    if not len(shown):
        return
    low, high = shown.min(), shown.max()
    if low > 0 and high > 100 * low:
        ax.set_yscale("log")
        ax.minorticks_off()
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(low / (high / low) ** 0.06, high * (high / low) ** 0.06)
    else:
        margin = 0.08 * (high - low) or 0.1 * abs(high) or 1.0
        ax.set_ylim(low - margin, high + margin)
