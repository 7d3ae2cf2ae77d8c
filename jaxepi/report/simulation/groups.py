"""Plots of a compartment by age group or patch."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from ...backend.placement import job
from ...core.errors import InputError
from ...core.results.trajectory import Trajectory
from ...core.structure.groups import axes_of, group_label
from .. import style


@job
def plot_groups(
    trajectory: Trajectory, name: str, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """A compartment or cumulative flow over time, with a line for each group, named by `labels` if given."""
    times, people = np.asarray(trajectory.times), np.asarray(trajectory[name])
    groups, axes = list(np.ndindex(people.shape[1:])), axes_of(trajectory._labels, name)
    labels = [group_label(name, group, axes) for group in groups] if labels is None else list(labels)
    if len(labels) != len(groups):
        raise InputError(
            f"{name} has {len(groups)} groups, but there are {len(labels)} labels. Give one each."
        )
    ax = style.axes(ax)
    # Groups such as ages have an order, which a ramp of colours keeps.
    ramp = matplotlib.colormaps[style.SEQUENTIAL](np.linspace(0, 0.92, len(groups)))
    for group, label, colour in zip(groups, labels, ramp, strict=True):
        ax.plot(times, people[:, *group], color=colour, label=str(label))
    style.label(ax, title=name)
    style.time_axis(ax, times)
    style.count_axis(ax)
    if len(groups) <= 24:
        style.legend(ax, columns=1 + len(groups) // 9)
    return ax
