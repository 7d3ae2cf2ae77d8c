"""The gradient of a rollout by its discrete adjoint: one pass forwards, and one backwards step by step.

`jax.grad` would need the number of steps when it compiles, and would keep every stage of each. This keeps only
the states, lets the number of steps change freely, and yields the costates too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .rollout import Equations, step

MOST_SUBSTEPS = 256


def pull_back(
    equations: Equations,
    states: PyTree,
    times: Float[Array, " times"],
    substeps: Any,
    args: Float[Array, "intervals entries"],
    final: PyTree,
    along: PyTree = None,
) -> tuple[Float[Array, "intervals entries"], PyTree]:
    """A cost's gradient in each interval's `args`, and its costates at the start of each interval.

    Args:
        equations: They must need no cuts.
        states: What `rollout` gave at `times`.
        times: The ends of the intervals.
        substeps: The steps in each interval, up to `MOST_SUBSTEPS`.
        args: The field's arguments in each interval.
        final: The cost's gradient in the last state.
        along: Its gradient in the state at the end of each interval, if it reads those too.
    """

    def interval(carry: Any, given: Any) -> Any:
        (costate, steps), (t, h, row, y, direct) = carry, given
        if direct is not None:
            costate = jax.tree.map(jnp.add, costate, direct)

        def solve_again(index: Array, carry: Any) -> Any:
            y, steps = carry
            steps = jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), steps, y)
            return step(equations, t + index * h, h, y, row), steps

        y, steps = jax.lax.fori_loop(0, substeps - 1, solve_again, (y, steps))

        def step_back(done: Array, carry: Any) -> Any:
            y, costate, total = carry
            index = substeps - 1 - done
            costate, gradient = jax.vjp(lambda y, row: step(equations, t + index * h, h, y, row), y, row)[1](
                costate
            )
            return (
                jax.tree.map(lambda each: each[jnp.maximum(index - 1, 0)], steps),
                costate,
                total + gradient,
            )

        _, costate, gradient = jax.lax.fori_loop(0, substeps, step_back, (y, costate, jnp.zeros_like(row)))
        return (costate, steps), (gradient, costate)

    steps = jax.tree.map(lambda each: jnp.zeros((MOST_SUBSTEPS, *each.shape[1:])), states)
    starts = jax.tree.map(lambda each: each[:-1], states)
    given = (times[:-1], jnp.diff(times) / substeps, args, starts, along)
    return jax.lax.scan(interval, (final, steps), given, reverse=True)[1]
