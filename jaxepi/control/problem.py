"""A control problem as arrays, and the equations that both methods and the check share.

Time is cut twice. Controls are constant on *intervals*, and each interval is one or more *pieces*, whose ends
are the times of the trajectory. A solver crosses a piece in as many steps as the model needs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.equations import FlowsAt, balance, flows_at, rates
from ..core.model import Model
from ..core.outbreak import Past
from ..core.packing import Packing
from ..core.parameters import with_values
from ..core.state import State
from ..dynamics.rollout import Equations, equations_of
from .costs import Cost

# From the time, the state and the controls, to the rates of the compartments, the flows and the cost's parts.
RatesOfChange = Callable[[Any, State, Array], tuple[State, State, list[Array]]]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that is fixed when a problem compiles. `sets` is 0 for one model, or the first axis's length."""

    controls: Packing
    compartments: Packing
    flows: Packing
    caps: Packing
    budgets: Packing
    sets: int

    @property
    def members(self) -> tuple[int, ...]:
        """The first axis of a state, if it has one for the parameter sets."""
        return (self.sets,) if self.sets else ()

    def course(self, table: Any) -> tuple[State, State]:
        """The compartments and the cumulative flows, which lie side by side along the last axis of `table`."""
        flows = (self.compartments + self.flows).unpack(table)
        return State({name: flows.pop(name) for name in self.compartments.shapes}), State(flows, "flow")


class Pieces(NamedTuple):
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


class ControlProblem(NamedTuple):
    """A problem, with the entries of all controls side by side in one row.

    The rows of `box` are the lower bounds, the upper bounds, and 1 for the entries in use. A control that is
    not in use keeps the model's own value. `limits` holds the caps and then the budgets. `order` and `past` are
    those of a fractional outbreak.
    """

    layout: Layout
    model: Model
    initial: State
    grid: Pieces
    box: Float[Array, "3 entries"]
    cost: Cost
    terminal: Cost | None
    limits: Float[Array | np.ndarray, " limits"] | None
    order: Any = None
    past: Past | None = None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts of the running cost, and then of the terminal cost."""
        return self.cost.parts + (self.terminal.parts if self.terminal else ())

    def each(self, function: Callable[..., Any], *states: Any) -> Any:
        """`function(model, *states)` for every parameter set."""
        return (jax.vmap(function) if self.layout.sets else function)(self.model, *states)

    def blank_course(self) -> State:
        """Zeros for each compartment at each time."""
        return jax.tree.map(lambda x: jnp.zeros((len(self.grid.times), *x.shape)), self.initial)

    def rates_of_change(
        self, t: Any, x: State, row: Array, read: FlowsAt = flows_at
    ) -> tuple[State, State, list[Array]]:
        """Those of the compartments, the cumulative flows and the running cost's parts, under the controls `row`."""
        chosen, in_use = self.layout.controls.unpack(row), self.layout.controls.unpack(self.box[2])

        def one(model: Model, x: State) -> tuple[State, State, list[Array]]:
            now = model.at(t)
            u = {name: jnp.where(in_use[name] > 0, chosen[name], getattr(now, name)) for name in chosen}
            flows = read(with_values(now, u), t, x)
            return balance(flows, x), rates(flows), self.cost(t, x, State(u, "control"))

        return self.each(one, x)

    def equations(
        self, usual: RatesOfChange, arrange: Callable[..., Any], state: Callable[[Any], State]
    ) -> Equations:
        """The equations of a tree `y` whose compartments are `state(y)`. Their arguments are a row of controls.

        Args:
            usual: `rates_of_change`, traced once for all its callers.
            arrange: Puts the three kinds of rate into a tree like `y`.
            state: Finds the compartments in `y`.
        """

        def field(t: Any, y: Any, row: Array, read: FlowsAt) -> Any:
            x = state(y)
            return arrange(*(usual(t, x, row) if read is flows_at else self.rates_of_change(t, x, row, read)))

        model, x = self.model, self.initial
        if self.layout.sets:  # Any one parameter set shows whether there are events.
            model, x = jax.tree.map(lambda leaf: leaf[0], (model, x))
        return equations_of(field, model, x)

    def final_parts(self, x: State) -> list[Array]:
        """The parts of the terminal cost, if there is one."""
        terminal = self.terminal
        return [] if terminal is None else self.each(lambda _, x: terminal(x), x)


class Found(NamedTuple):
    """What either method gives. `gradient` is the cost's, in the controls, with any limits' multipliers included."""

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
