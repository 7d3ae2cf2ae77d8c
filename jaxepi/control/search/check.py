"""The independent check of a plan: not the optimizer's method, and with steps chosen by their error."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.state import State
from ...dynamics.rollout import after_events
from ...dynamics.solvers import Fehlberg
from ..problem import ControlProblem

_MOST_TRIES = 4096


def follow(
    problem: ControlProblem, controls: Float[Array, "intervals entries"]
) -> tuple[Float[Array, "times *sets columns"], Float[Array, "*sets parts"]]:
    """The compartments and cumulative flows at each time, side by side, and the parts of the cost.

    All is NaN from where the solve fails. Diffrax's solver is stepped here, as in `rollout`, because
    `diffeqsolve` calls back to the host, and alone would take longer than the whole optimisation.
    """
    layout, grid = problem.layout, problem.grid
    tolerance = max(1e-7, 100 * float(jnp.finfo(controls.dtype).eps))
    x = jnp.asarray(layout.compartments.pack(problem.initial, layout.members))

    def state(x: Array) -> State:
        return State(layout.compartments.unpack(x))

    def side_by_side(change: State, flows: State, parts: list[Array]) -> tuple[Array, Array, Array]:
        vectors = layout.compartments.pack(change, layout.members), layout.flows.pack(flows, layout.members)
        return *vectors, jnp.stack(parts, axis=-1)

    # As in `simulate`, the absolute tolerance follows the smallest seed.
    smallest = jnp.min(jnp.where(x > 0, x, jnp.inf))
    floor = 1e-2 * jnp.where(jnp.isfinite(smallest), smallest, 1)
    equations = problem.equations(jax.jit(problem.rates_of_change), side_by_side, lambda y: state(y[0]))
    term = diffrax.ODETerm(equations.field)

    def cross(carry: Any, piece: Any) -> Any:
        start, end, row = piece

        def attempt(carry: Any) -> Any:
            t, y, h, tries = carry
            stop = jnp.where(t + 1.05 * h >= end, end, t + h)
            after, error, *_ = Fehlberg().step(term, t, stop, y, row, None, False)
            ratio = jnp.max(jnp.abs(error[0]) / (floor + jnp.abs(after[0]))) / tolerance
            # The cost may jump, or be infinite, where the state is smooth. Neither may stall the solve.
            rough = jnp.sum(jnp.abs(error[2])) / jnp.sum(jnp.abs(after[2])) / tolerance
            ratio = jnp.where((rough > ratio) & (stop - t > 1e-6 * (end - start)), rough, ratio)
            good = ratio <= 1
            # Square roots are far cheaper than the fifth root, and only a little bolder.
            factor = jnp.where(ratio < 1e3, jnp.minimum(0.9 / jnp.sqrt(jnp.sqrt(ratio)), 4), 0.2)
            h = jnp.where(good & (stop == end), jnp.maximum(h, (stop - t) * factor), (stop - t) * factor)
            y = jax.tree.map(lambda new, old: jnp.where(good, new, old), after, y)
            return jnp.where(good, stop, t), y, h, tries + 1

        y, h, alive = carry
        y = after_events(equations, start, end - start, y, row)
        t, y, h, _ = jax.lax.while_loop(
            lambda carry: alive & (carry[0] < end) & (carry[3] < _MOST_TRIES), attempt, (start, y, h, 0)
        )
        y = jax.tree.map(lambda each: jnp.where(t >= end, each, jnp.nan), y)
        return (y, h, t >= end), jnp.concatenate(y[:2], axis=-1)

    _, flows, parts = jax.eval_shape(equations.field, grid.times[0], (x,), controls[0])
    first = (x, jnp.zeros(flows.shape), jnp.zeros(parts.shape))
    pieces = (grid.times[:-1], grid.times[1:], controls[grid.owner])
    (last, *_), course = jax.lax.scan(cross, (first, grid.times[1], jnp.array(True)), pieces)
    course = jnp.concatenate([jnp.concatenate(first[:2], axis=-1)[None], course])
    return course, jnp.concatenate(
        [last[2], *(part[..., None] for part in problem.final_parts(state(last[0])))], -1
    )
