"""Plots of a Markov chain's paths."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ...backend.placement import job
from ...dynamics.stochastic.paths import Paths
from .. import style


@job
def plot_paths(
    paths: Paths, names: Sequence[str] | None = None, *, samples: int = 0, ax: Axes | None = None
) -> Axes:
    """The median of the paths with bands that hold 50% and 95% of them at each time, summed over any groups.

    Args:
        paths: The result of `simulate_stochastic`.
        names: The compartments or cumulative flows to draw. By default, every compartment.
        samples: How many single paths to draw as well.
        ax: The axes to draw on.
    """
    ax, times = style.axes(ax), np.asarray(paths.times)
    for name, colour in style.colours([names] if isinstance(names, str) else names or paths.states).items():
        people = np.asarray(paths[name]).reshape(len(paths.ok), len(times), -1).sum(-1)
        lowest, low, median, high, highest = np.quantile(people, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        ax.fill_between(times, lowest, highest, color=colour, alpha=0.15, linewidth=0)
        ax.fill_between(times, low, high, color=colour, alpha=0.3, linewidth=0)
        for path in people[:samples]:
            ax.step(times, path, where="post", color=colour, alpha=0.5, linewidth=0.5)
        ax.plot(times, median, color=colour, label=name)
    style.label(ax, title=f"Median, 50% and 95% of {len(paths.ok):,} paths")
    style.time_axis(ax, times)
    style.count_axis(ax)
    style.legend(ax)
    return ax


@job
def plot_extinction(paths: Paths, *, ax: Axes | None = None) -> Axes:
    """The chance that nobody is infected, over time, with Wilson's 95% interval for the sampling error."""
    ax, times = style.axes(ax), np.asarray(paths.times)
    share, margin = np.asarray(paths.extinction()), 1.96**2 / len(paths.ok)
    centre = (share + margin / 2) / (1 + margin)
    half = np.sqrt(margin * share * (1 - share) + margin**2 / 4) / (1 + margin)
    ax.fill_between(times, centre - half, centre + half, color=style.PALETTE[0], alpha=0.2, linewidth=0)
    ax.plot(times, share, color=style.PALETTE[0])
    ax.set_ylim(-0.02, 1.02)
    style.time_axis(ax, times)
    return style.label(ax, y="chance of extinction")
