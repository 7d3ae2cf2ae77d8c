"""A control problem as arrays, and the equations that both methods and the check share.

Time is cut twice. Controls are constant on *intervals*, and each interval is one or more *pieces*, whose ends
are the times of the trajectory. A solver crosses a piece in as many steps as the model needs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.equations import balance, rates
from ..core.model import Model
from ..core.parameters import with_values
from ..core.state import State
from .costs import Cost

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
Slopes = Callable[[Any, State, Array], tuple[State, State, list[Array]]]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that is fixed when a problem compiles. `sets` is 0 for one model, or the first axis's length."""

    controls: Shapes
    compartments: Shapes
    flows: Shapes
    caps: Shapes
    budgets: Shapes
    sets: int


class Grid(NamedTuple):
    """The ends of the pieces, the interval of each piece, and the pieces of each interval, padded with -1."""

    times: Float[Array, " pieces+1"]
    owner: Int[Array, " pieces"]
    pieces: Int[Array, "intervals most"]

    def by_interval(self, values: Float[Array, "pieces ..."]) -> Float[Array, "intervals ..."]:
        """The sum of `values` over the pieces of each interval."""
        if self.pieces.shape[1] == 1:
            return values
        real = (self.pieces >= 0).reshape(self.pieces.shape + (1,) * (values.ndim - 1))
        return jnp.where(real, values[self.pieces], 0).sum(1)


class Problem(NamedTuple):
    """A problem, with the entries of all controls side by side in one row.

    The rows of `box` are the lower bounds, the upper bounds, and 1 for the entries in use. A control that is
    not in use keeps the model's own value. `limits` holds the caps and then the budgets.
    """

    layout: Layout
    model: Model
    initial: State
    grid: Grid
    box: Float[Array, "3 entries"]
    cost: Cost
    terminal: Cost | None
    limits: Float[Array | np.ndarray, " limits"] | None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts of the running cost, and then of the terminal cost."""
        return self.cost.program.parts + (self.terminal.program.parts if self.terminal else ())

    def each(self, function: Callable[..., Any], *states: Any) -> Any:
        """`function(model, *states)` for every parameter set."""
        return (jax.vmap(function) if self.layout.sets else function)(self.model, *states)

    def blank_course(self) -> State:
        """Zeros for each compartment at each time."""
        return jax.tree.map(lambda x: jnp.zeros((len(self.grid.times), *x.shape)), self.initial)

    def slopes(self, t: Any, x: State, row: Array) -> tuple[State, State, list[Array]]:
        """The rates of change of the compartments, the cumulative flows and the running cost's parts."""
        chosen, in_use = unpacked(self.layout.controls, row), unpacked(self.layout.controls, self.box[2])

        def one(model: Model, x: State) -> tuple[State, State, list[Array]]:
            now = model.at(t)
            u = {name: jnp.where(in_use[name] > 0, chosen[name], getattr(now, name)) for name in chosen}
            flows = with_values(now, u).flows(t, x)
            return balance(flows, x), rates(flows), self.cost(t, x, State(u, "control"))

        return self.each(one, x)

    def final_parts(self, x: State) -> list[Array]:
        """The parts of the terminal cost, if there is one."""
        terminal = self.terminal
        return [] if terminal is None else self.each(lambda _, x: terminal(x), x)


class Found(NamedTuple):
    """What either method gives. `gradient` is the cost's, in the controls, with any limits priced in."""

    controls: Float[Array, "intervals entries"]
    cost: Float[Array, ""]
    gradient: Float[Array, "intervals entries"]
    costates: State
    history: Float[Array, " length"]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    excess: Float[Array, " constraints"] | None = None


def mean_cost(parts: list[Array]) -> Float[Array, ""]:
    """The sum of a cost's parts, averaged over the parameter sets."""
    return jnp.mean(sum(parts[1:], parts[0])) if parts else jnp.zeros(())


def unpacked(shapes: Shapes, packed: Any) -> dict[str, Any]:
    """The named arrays that lie side by side along the last axis of `packed`, in NumPy or in JAX."""
    arrays, start = {}, 0
    for name, shape in shapes:
        size = math.prod(shape)
        arrays[name] = (
            packed[..., start : start + size].reshape(packed.shape[:-1] + shape)
            if shape
            else packed[..., start]
        )
        start += size
    return arrays


def packed(arrays: list[Array], leading: int) -> Array:
    """Arrays that share their `leading` axes, side by side along one more."""
    return jnp.concatenate([each.reshape(*each.shape[:leading], -1) for each in arrays], axis=-1)
