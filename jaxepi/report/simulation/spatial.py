"""Plots of a model in space. Densities are summed over any groups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...backend.placement import job
from ...core.errors import InputError
from ...dynamics.spatial.grid import SpatialTrajectory
from .. import style


@job
def plot_space_time(result: SpatialTrajectory, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A compartment's density over x and time, as colour. On a rectangle it is the mean over y.

    By default it is the last of the infected.
    """
    ax, name = style.axes(ax), name or (result.infected or list(result.states))[-1]
    mesh = ax.pcolormesh(
        result.grid.coordinates[0],
        np.asarray(result.times),
        _along_x(result, name),
        cmap=style.SEQUENTIAL,
        shading="nearest",
        rasterized=True,
    )
    _colour_bar(ax, mesh)
    return style.label(ax, title=name, x="x", y="day")


@job
def plot_surface(result: SpatialTrajectory, name: str, *, ax: Axes | None = None) -> Axes:
    """What `plot_space_time` shows, as a surface. `ax` must have been made with `projection="3d"`."""
    density, solid = _along_x(result, name), ax
    if solid is None:
        import matplotlib.pyplot as plt

        solid = plt.figure(figsize=(6, 4.5), layout="constrained").add_subplot(projection="3d")
    if solid.name != "3d":
        raise InputError('A surface needs 3-D axes. Make them with add_subplot(projection="3d").')
    axes: Any = solid
    axes.plot_surface(
        *np.meshgrid(result.grid.coordinates[0], np.asarray(result.times)), density, cmap=style.SEQUENTIAL
    )
    axes.set_zlabel("density", fontsize=9)
    axes.set_box_aspect(None, zoom=0.9)
    axes.tick_params(labelsize=8)
    return style.label(solid, title=name, x="x", y="day")


@job
def plot_map(
    result: SpatialTrajectory, name: str, *, time: float | None = None, ax: Axes | None = None
) -> Axes:
    """A compartment's density at the saved time nearest to `time`, by default the last.

    On a rectangle this is a map, and on a line a profile.
    """
    times, grid = np.asarray(result.times), result.grid
    index = -1 if time is None else np.abs(times - time).argmin()
    density, ax = _density(result, name)[index], style.axes(ax)
    if density.ndim == 1:
        ax.plot(grid.coordinates[0], density, color=style.colours([name])[name])
    else:
        extent = (0, grid.length[0], 0, grid.length[1])
        _colour_bar(ax, ax.imshow(density.T, origin="lower", extent=extent, cmap=style.SEQUENTIAL, vmin=0))
    return style.label(
        ax, title=f"{name} on day {times[index]:g}", x="x", y="density" if density.ndim == 1 else "y"
    )


@job
def plot_growth_rates(wavenumbers: Any, rates: Any, *, ax: Axes | None = None) -> Axes:
    """The result of `dynamics.growth_rates` against its wavenumbers. Modes above the line at zero grow."""
    ax = style.axes(ax)
    ax.axhline(0, color=style.MUTED, linewidth=0.8)
    ax.plot(np.asarray(wavenumbers), np.asarray(rates), color=style.PALETTE[0], marker=".")
    return style.label(ax, x="wavenumber", y="growth rate a day")


def _density(result: SpatialTrajectory, name: str) -> np.ndarray:
    return np.asarray(result[name]).reshape(len(result.times), *result.grid.shape, -1).sum(-1)


def _along_x(result: SpatialTrajectory, name: str) -> np.ndarray:
    return _density(result, name).reshape(len(result.times), result.grid.shape[0], -1).mean(-1)


def _colour_bar(ax: Axes, image: Any) -> None:
    ax.grid(False)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label("density", fontsize=9)
    bar.ax.tick_params(labelsize=8)
