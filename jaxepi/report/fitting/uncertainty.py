"""Plots of how far a fit's estimates can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...backend.placement import job
from ...core.errors import InputError, require_names
from ...core.text import cell_text, plot_text
from ...fitting import WindowFit
from ...fitting.uncertainty.covariance import normal_quantile
from .. import style
from .fits import require_fitted

_DOUBT = "not determined"
_MOST_LABELS = 24
_MOST_PAIRED = 6


@job
def plot_boxes(table: pd.DataFrame, name: str, *, ax: Axes | None = None) -> Axes:
    """Box plots of one estimate: over the samples of each window, or over the windows of each region.

    Whiskers hold 95% of the values. Those that are not determined are left out, and a box with none says so.

    Args:
        table: What `bootstrap()` returned, or `fits.to_frame()`.
        name: One of its columns.
        ax: Where to draw.
    """
    _require_table(table)
    require_names("column", [name], table.select_dtypes("number").columns)
    keys = ["region", "start", "end"] if "sample" in table else ["region"]
    values = table[name].where(~_doubtful(table, name))
    groups: Any = list(values.groupby([table[key] for key in keys], sort=False))
    ax, colour, every = style.axes(ax), style.PALETTE[0], -(-len(groups) // _MOST_LABELS)
    known = {place: part.dropna().to_numpy() for place, (_, part) in enumerate(groups) if part.notna().any()}
    if known:
        ax.boxplot(
            list(known.values()),
            positions=list(known),
            widths=0.5,
            whis=(2.5, 97.5),
            showfliers=False,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.25), "edgecolor": colour},
            medianprops={"color": colour, "linewidth": 1.6},
            whiskerprops={"color": colour},
            capprops={"color": colour},
        )
    else:
        ax.set_yticks([])
    if blank := [place for place in range(len(groups)) if place not in known]:
        ax.plot(
            blank,
            [0.04] * len(blank),
            "x",
            color=style.MUTED,
            transform=ax.get_xaxis_transform(),
            label=_DOUBT,
        )
    labels = [plot_text(" ".join(map(cell_text, key[:2])).strip()) for key, _ in groups]
    slanted = {"rotation": 45, "ha": "right"} if len(groups) > 4 else {}
    ax.set_xticks(range(0, len(groups), every), labels[::every], **slanted)
    ax.set_xlim(-0.6, len(groups) - 0.4)
    style.label(ax, title=f"{name} over {'bootstrap samples' if 'sample' in table else 'windows'}")
    style.legend(ax)
    return ax


@job
def plot_correlation(window: WindowFit, *, ax: Axes | None = None) -> Axes:
    """The correlation matrix of a window's estimates. A dagger marks those that are not determined.

    Args:
        window: One window of a batch, `fits[i]`.
        ax: Where to draw.
    """
    matrix = require_fitted(window).correlation()
    row, ax = window._fits._table.iloc[[window._index]], style.axes(ax)
    doubts = [bool(_doubtful(row, name).iloc[0]) for name in matrix]
    labels = [plot_text(name) + " †" * doubt for name, doubt in zip(matrix, doubts, strict=True)]
    image = ax.imshow(matrix.to_numpy(), cmap=style.DIVERGING, vmin=-1, vmax=1)
    places = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    ax.set_xticks(places, labels[:: places.step], rotation=45, ha="right")
    ax.set_yticks(places, labels[:: places.step])
    ax.grid(False)
    for (down, across), value in np.ndenumerate(matrix.to_numpy()) if len(labels) <= 10 else ():
        looks = {
            "fontsize": 8 if len(labels) < 7 else 5.5,
            "color": "white" if abs(value) > 0.6 else style.DATA,
        }
        ax.text(
            across, down, f"{value:z.2f}" if np.isfinite(value) else "", ha="center", va="center", **looks
        )
    ax.figure.colorbar(image, ax=ax, shrink=0.8).ax.tick_params(labelsize=8)
    return style.label(ax, title="correlation" + f" († {_DOUBT})" * any(doubts))


@job
def plot_pairs(samples: pd.DataFrame, names: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Bootstrap samples of one window for each pair of estimates, in grey where one is not determined.

    Args:
        samples: What `fits[i].bootstrap()` returned.
        names: Up to six of its columns. By default the first four, with the determined ones first.
        ax: The space that the panels share.
    """
    _require_table(samples)
    if "sample" not in samples or samples["sample"].duplicated().any():
        raise InputError("plot_pairs takes the samples of one window, such as fits[0].bootstrap().")
    columns = [
        name for name in samples.select_dtypes("floating") if np.isfinite(samples[name].to_numpy()).any()
    ]
    doubts = {name: bool(_doubtful(samples, name).any()) for name in columns}
    names = (
        sorted(columns, key=doubts.__getitem__)[:4]
        if names is None
        else [names]
        if isinstance(names, str)
        else list(names)
    )
    require_names("estimate", names, columns)
    if not 1 <= len(names) <= _MOST_PAIRED:
        raise InputError(f"plot_pairs takes 1 to {_MOST_PAIRED} names, not {len(names)}.")
    ax, side = style.axes(ax), 1 / len(names)
    ax.set_axis_off()
    labels = {name: name + f"\n({_DOUBT})" * doubts[name] for name in names}
    for down, y in enumerate(names):
        for across, x in enumerate(names[: down + 1]):
            panel = style.axes(ax.inset_axes((across * side, 1 - (down + 1) * side, 0.9 * side, 0.9 * side)))
            colour = style.MUTED if doubts[x] or doubts[y] else style.PALETTE[0]
            if x == y:
                values = samples[x].to_numpy()[np.isfinite(samples[x].to_numpy())]
                panel.hist(
                    values, bins=20 if np.ptp(values) > 1e-9 * np.abs(values).max() else 1, color=colour
                )
                panel.set_yticks([])
            else:
                panel.plot(samples[x], samples[y], ".", color=colour, markersize=2.5, alpha=0.5)
                panel.yaxis.set_major_locator(MaxNLocator(3))
            panel.xaxis.set_major_locator(MaxNLocator(3))
            bottom, left = down == len(names) - 1, across == 0 and down > 0
            for axis, shown in ((panel.xaxis, bottom), (panel.yaxis, left)):
                axis.set_major_formatter("{x:.4g}" if shown else "")
            panel.tick_params(labelsize=7)
            style.label(panel, x=labels[x] if bottom else None, y=labels[y] if left else None)
    return ax


@job
def plot_profile(window: WindowFit, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The profile likelihood of one estimate. Its interval is where the curve lies below the dotted line.

    Args:
        window: One window of a batch, `fits[i]`.
        name: An unknown or a combination, named as in the table.
        level: The share that the interval is to hold.
        ax: Where to draw.
    """
    threshold, table = normal_quantile(level) ** 2, require_fitted(window).profiles(name)
    row, ax = window._fits._table.iloc[[window._index]], style.axes(ax)
    doubtful = _doubtful(row, name).iloc[0]
    ax.plot(table["value"], table["deviance"], ".-", color=style.MUTED if doubtful else style.PALETTE[0])
    ax.axhline(threshold, color=style.DATA, linewidth=0.8, linestyle=":", label=f"{100 * level:g}% threshold")
    ax.plot(row[name], [0], "o", color=style.PALETTE[1], markersize=5, label="estimate")
    ax.set_ylim(-0.1 * threshold, 2.5 * threshold)
    _spread_out(ax, "x", table["value"])
    style.label(ax, title=f"profile of {name}" + f" ({_DOUBT})" * bool(doubtful), x=name, y="deviance")
    style.legend(ax)
    return ax


@job
def plot_search(path: pd.DataFrame, x: str = "step", y: str = "loss", *, ax: Axes | None = None) -> Axes:
    """The optimizer's path from each start: by default the loss at each step, or else two estimates.

    Searches that end at one loss but in different places show what the data do not determine.

    Args:
        path: What `fits[i].search_path()` returned.
        x: One of its columns.
        y: Another.
        ax: Where to draw.
    """
    if not isinstance(path, pd.DataFrame) or "search" not in path or path.empty:
        raise InputError("plot_search takes a window's path, such as fits[0].search_path().")
    require_names("column", [x, y], path.columns)
    ax, best = style.axes(ax), path["search"].iloc[np.argmin(path["loss"])]
    for search, part in path.groupby("search"):
        colour, order = (style.PALETTE[1], 3) if search == best else (style.PALETTE[5], 2)
        ax.plot(
            part[x],
            part[y],
            color=colour,
            linewidth=1.2,
            zorder=order,
            label="best search" if search == best else None,
        )
    ends = path.groupby("search")
    ax.plot(
        ends[x].first(), ends[y].first(), "o", color=style.DATA, fillstyle="none", markersize=4, label="start"
    )
    ax.plot(ends[x].last(), ends[y].last(), "o", color=style.DATA, markersize=3, zorder=4, label="end")
    _spread_out(ax, "x", path[x])
    if x == "step" and np.max(path[x].to_numpy()) > 100:
        ax.set_xscale("symlog", linthresh=10)  # A search that drags on must not squeeze out the rest.
        ax.set_xlim(left=-0.5)
    _spread_out(ax, "y", path[y])
    style.label(ax, title="the optimizer's path", x=x, y=y)
    style.legend(ax)
    return ax


def _require_table(table: pd.DataFrame) -> None:
    if not isinstance(table, pd.DataFrame) or not {"region", "start", "end", "undetermined"} <= set(table):
        raise InputError("Pass a table of estimates, such as fits.bootstrap() or fits.to_frame().")
    if table.empty:
        raise InputError("The table has no rows, so there is nothing to plot.")


def _doubtful(table: pd.DataFrame, name: str) -> pd.Series:
    """Which rows list `name` as undetermined."""
    return ("; " + table["undetermined"].fillna("").astype(str) + "; ").str.contains(
        f"; {name}; ", regex=False
    )


def _spread_out(ax: Axes, axis: str, values: Any) -> None:
    """Use a logarithmic axis for positive values that span more than thirtyfold."""
    if 0 < 30 * values.min() < values.max():
        ax.set(**{f"{axis}scale": "log"})
