"""Plots of a posterior."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...backend.placement import job
from ...core.errors import InputError, require_names
from ...core.text import cell_text
from ...fitting import Posterior
from .. import style

_MOST_PANELS = 6


@job
def plot_posterior(
    posterior: Posterior, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One window's data with their predictive bands, or the draws of one estimate.

    Args:
        posterior: That of one window, such as `posterior[0]`.
        name: An observed column, by default the first, or a `name` in `posterior.to_frame()`.
        level: The share that the bands or the interval are to hold.
        ax: Where to draw.
    """
    if not isinstance(posterior, Posterior) or len(posterior) > 1:
        raise InputError("This plot is of one window's posterior. Pass one, such as posterior[0].")
    posterior._require_converged()
    table, series = posterior.to_frame(level=level).set_index("name"), posterior._study.panel.columns
    name = series[0] if name is None else name
    require_names("series or estimate", [name], [*series, *table.index])
    ax, colour = style.axes(ax), style.PALETTE[0]
    if name not in series:
        draws, (median, lower, upper) = (
            posterior._columns[name].ravel(),
            table.loc[name, ["median", "lower", "upper"]],
        )
        # The farthest draws would leave the rest in one bar.
        ends: Any = np.quantile(draws, [0.002, 0.998]) + 1e-6 * abs(median) * np.array([-1, 1])
        ax.hist(draws, bins=40, range=ends, color=colour, alpha=0.7)
        ax.axvspan(lower, upper, color=colour, alpha=0.12, linewidth=0)
        ax.set_yticks([])
        ax.locator_params("x", nbins=5)
        median, lower, upper = (cell_text(float(f"{each:.3g}")) for each in (median, lower, upper))
        return style.label(ax, title=f"{name}: {median} ({lower} to {upper})")
    bands: Any = posterior.bands(level=level)
    bands = bands[(bands["series"] == name) & bands["observed"].notna()]
    for prefix, what, alpha in (("data_", "data", 0.15), ("", "curve", 0.4)):
        label, ends = (
            f"{100 * level:g}% band of the {what}",
            (bands[f"{prefix}lower"], bands[f"{prefix}upper"]),
        )
        ax.fill_between(bands["date"], *ends, color=colour, alpha=alpha, linewidth=0, label=label)
    ax.plot(bands["date"], bands["observed"], ".", color=style.DATA, markersize=4, label="data")
    style.time_axis(ax, bands["date"].to_numpy())
    style.count_axis(ax, name)
    style.legend(ax)
    return ax


def main_posterior(posterior: Posterior) -> Posterior:
    """That of the latest window whose chains converged, in the region with the largest counts."""
    study, which = posterior._study, np.flatnonzero(posterior._require_converged())
    sizes = np.fmax.reduce(study.reported(0), axis=1)[study.region[which]]
    return posterior[int(which[np.lexsort((study.last[which], sizes))[-1]])]


def posterior_figure(posterior: Posterior) -> Figure:
    """The bands and the first estimates of `main_posterior`."""
    one = main_posterior(posterior)
    names = [None, *(name for name, checks in one._checks.items() if np.isfinite(checks).all())][
        :_MOST_PANELS
    ]
    window = one.fits[0]
    figure, axes = style.panels(len(names), title=f"{window.region} {window.start} to {window.end}".strip())
    for name, ax in zip(names, axes, strict=True):
        plot_posterior(one, name, ax=ax)
    return figure
