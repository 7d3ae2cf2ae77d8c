"""A line or rectangle of equal cells, and the result of a simulation on it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ...backend.devices import require_memory
from ...core.arrays import as_numbers, require_count, require_positive
from ...core.errors import InputError
from ...core.results.stored_names import storable
from ...core.results.trajectory import Simulation, Trajectory
from ...core.state import State

if TYPE_CHECKING:
    import pandas as pd

AXES = ("x", "y")


@storable("Grid")
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A line or rectangle from the origin, cut into equal cells. Nobody crosses its boundary.

    Args:
        shape: How many cells lie along each axis: `(64,)` for a line, `(64, 32)` for a rectangle.
        length: The extent along each axis. One number serves for both.
    """

    shape: tuple[int, ...]
    length: tuple[float, ...]

    def __init__(self, shape: int | Sequence[int], length: float | Sequence[float] = 1.0) -> None:
        counts = np.atleast_1d(np.asarray(shape, dtype=object))
        extents = np.asarray(length, dtype=object)
        if len(counts) not in (1, 2):
            raise InputError(f"A grid has one or two axes. Give a shape such as (64,), not {shape!r}.")
        if extents.shape not in ((), counts.shape):
            raise InputError(f"A grid of shape {shape!r} needs one length for each axis, not {length!r}.")
        extents = np.broadcast_to(extents, counts.shape)
        object.__setattr__(self, "shape", tuple(require_count(each, "A grid's shape", 2) for each in counts))
        object.__setattr__(
            self, "length", tuple(require_positive(each, "A grid's length") for each in extents)
        )

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple(length / count for length, count in zip(self.length, self.shape, strict=True))

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The centres of the cells: a vector for each axis."""
        return tuple((np.arange(n) + 0.5) * width for n, width in zip(self.shape, self.spacing, strict=True))

    def spot(self, centre: float | Sequence[float], *, width: float | None = None) -> np.ndarray:
        """A Gaussian bell of height 1 over the cells, for a start or a parameter that varies in space.

        Args:
            centre: Its position, with a number for each axis.
            width: Its standard deviation. By default a twentieth of the longer side, but at least a cell.
        """
        point = np.atleast_1d(as_numbers(centre, "A spot's centre"))
        if point.shape != (len(self.shape),) or (point < 0).any() or (point > self.length).any():
            raise InputError(
                f"A spot needs a number for each axis, from 0 to the length {self.length}, not {centre!r}."
            )
        usual = max(max(self.length) / 20, *self.spacing)
        width = usual if width is None else require_positive(width, "A spot's width")
        require_memory(math.prod(self.shape), f"A grid of shape {self.shape}", "Use a coarser grid.")
        bells = (
            np.exp(-(((x - at) / width) ** 2) / 2) for x, at in zip(self.coordinates, point, strict=True)
        )
        return functools.reduce(np.multiply.outer, bells)


@storable("SpatialTrajectory")
class SpatialTrajectory(Simulation):
    """A model's course in space. `result["I"]` is a density, in people for a unit of length or area.

    Attributes:
        times: The times, in days.
        states: The compartments, each of shape `(times, *grid.shape, *groups)`.
        outputs: The model's outputs in each cell.
        grid: The grid.
        step: The longest step that was taken, in days. It is shorter than asked if that was unsafe.
        ok: Whether the solve succeeded. A failure raises `SolveError`, except under `jit`, `vmap` or
            `grad`, where this is false and the values are NaN.
    """

    grid: Grid
    step: Float[Array, ""]

    def __init__(self, times: Any, states: State, grid: Grid, step: Any, ok: Any, **described: Any) -> None:
        super().__init__(times, states, State({}, "flow"), ok, **described)
        self.grid, self.step = grid, step

    def total(self) -> Trajectory:
        """The people in each compartment: its density integrated over the grid."""
        axes, cell = tuple(range(1, 1 + len(self.grid.shape))), math.prod(self.grid.spacing)
        return self._reduced(lambda density: cell * density.sum(axes), self.ok)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time and cell, and a column for each compartment or group."""
        return self._columns(
            {"time": self.times, **dict(zip(AXES, self.grid.coordinates, strict=False))}, False
        )

    def findings(self) -> list[str]:
        """When the number infected peaks over the whole grid."""
        method = f"People are the densities integrated over the grid. The step is {self.step:.3g} days."
        return [*self.total().findings(), method]

    def cautions(self) -> list[str]:
        """Whether the start was so even that diffusion did nothing."""
        first = (0,) * len(self.grid.shape)
        if all((value[-1] == value[-1][first]).all() for value in self.states.values()):
            return [
                "Every cell is alike, so diffusion does nothing. Start in one place, with Grid.spot (--spot)."
            ]
        return []

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid.shape))
        return f"SpatialTrajectory({', '.join(self.states)} in {cells} cells at {self._span()})"
