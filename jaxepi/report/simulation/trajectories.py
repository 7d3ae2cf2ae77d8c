"""Plots of a model's course."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ...backend.placement import job
from ...core.results.trajectory import Trajectory
from .. import style


@job
def plot_trajectory(
    trajectory: Trajectory, names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Compartments or cumulative flows over time, summed over any groups. By default, every compartment."""
    ax = style.axes(ax)
    times = np.asarray(trajectory.times)
    for name, colour in style.colours(
        [names] if isinstance(names, str) else names or trajectory.states
    ).items():
        ax.plot(times, np.asarray(trajectory[name]).reshape(len(times), -1).sum(1), color=colour, label=name)
    style.time_axis(ax, times)
    style.count_axis(ax)
    style.legend(ax)
    return ax
