"""The state that a population without infection settles in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from ...backend.linear_algebra import outside_range, solve
from ...backend.placement import job
from ...backend.rewriting import specialised
from ...core.equations import balance, flows_at, rates
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.state import State
from ..flow_graph import (
    accumulators,
    entry_owners,
    model_and_state,
    same_population,
    susceptible,
    without_infection,
)


class Settling(NamedTuple):
    """Where the flows take a population without infection.

    Attributes:
        state: The long-run state, or the guess where there is none worth having.
        found: Whether there is one. If births and deaths are per person, only its shares need be steady.
        settled: Whether it is found, and the same for every guess.
        slack: A direction in which `state` could as well have been moved; zero when it is settled.
    """

    state: State
    found: Bool[Array, ""]
    settled: Bool[Array, ""]
    slack: State


@job
def disease_free_state(
    model: Model | Outbreak, guess: Any = None, t: Float[ArrayLike, ""] = 0.0
) -> tuple[State, Bool[Array, ""]]:
    """The disease-free state, and whether births and deaths settle it. Works under `jit`, `vmap` and `grad`.

    What the flows leave open is taken from `guess`: the size of a population that is closed or has births per
    person, and the shares of compartments that nothing moves. If the population grows without limit or runs
    out of susceptible people, the state is `guess` itself. In all these cases the flag is false.

    Args:
        model: The model, or an `Outbreak`.
        guess: A value for every compartment, by default the outbreak's. The infected ones are ignored.
        t: The time at which schedules are read.
    """
    result = settle(*model_and_state(model, guess), t)
    return result.state, result.settled


def settle(model: Model, guess: Mapping[str, Any], t: Float[ArrayLike, ""] = 0.0) -> Settling:
    """`disease_free_state`, with what else the solve learns."""
    x = without_infection(model, guess)
    still = State({name: jnp.zeros_like(value) for name, value in x.items()})
    fixed = (*model.infected, *accumulators(model, x))
    moving = State({name: value for name, value in x.items() if name not in fixed})
    if not moving:
        return Settling(x, jnp.array(True), jnp.array(True), still)
    start, unflatten = ravel_pytree(moving)
    owners, same = entry_owners(moving), same_population(model, x, moving)
    eps = float(jnp.finfo(start.dtype).eps)

    def flows(moving: State) -> Any:
        return flows_at(model, t, State({**x, **moving}))

    # The flows are traced once and cut down to what moves, however often they are differentiated below.
    changes = specialised(lambda moving: balance(flows(moving), moving), moving)

    @jax.jit
    def net(y: Array) -> Array:
        return ravel_pytree(changes(unflatten(y)))[0]

    def gross_at(y: Array) -> Array:
        return jnp.sum(jnp.abs(jax.lax.stop_gradient(ravel_pytree(rates(flows(unflatten(y))))[0])))

    # Where doubling a population doubles its change, nothing sets its size. Its own growth is then taken
    # out, which holds the size and lets the shares settle.
    change, gross = net(start), gross_at(start)
    doubling = (jax.jacfwd(net)(start) * same) @ start
    per_person = same @ jnp.abs(doubling - change) <= 64 * eps * gross

    def residual(y: Array) -> Array:
        change, size = net(y), same @ y
        return change - jnp.where(per_person, y * (same @ change) / jnp.where(size > 0, size, 1), 0)

    # Directions that the flows cannot change are conserved, and keep the value that they have in the guess.
    slope = jax.lax.stop_gradient(jax.jacfwd(residual)(start))
    turnover = jnp.where(jnp.any(per_person), gross / jnp.maximum(jnp.sum(start), eps**2), 0)
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(slope)), turnover))
    scale = jnp.where(scale > 0, scale, 1)
    held = outside_range(jnp.nan_to_num(slope / scale), 64 * eps)

    @jax.jit
    def equations(y: Array) -> Array:
        change = residual(y) / scale
        return change - held @ (change + y - start)

    def newton(function: Any, y: Array) -> Array:
        def improve(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            y, _, count = carry
            step = -solve(jax.jacfwd(function)(y), function(y))
            # Far below a carrying capacity Newton's method heads for extinction, against the flow.
            growing = ~per_person & (same @ function(y) > eps**0.5 * (same @ y))
            step = jnp.where(growing & (same @ (y + step) <= 0), 3 * y, step)
            return y + step, jnp.any(jnp.abs(step) > eps**0.6 * (same @ jnp.abs(y))), count + 1

        return jax.lax.while_loop(lambda c: c[1] & (c[2] < 60), improve, (y, jnp.array(True), 0))[0]

    def linear_solve(function: Any, right: Array) -> Array:
        return solve(jax.jacfwd(function)(right), right)

    def finite_root(function: Any, y: Array) -> Array:
        root = newton(function, y)
        return jnp.where(jnp.isfinite(root).all(), root, y)

    y = jax.lax.custom_root(equations, start, finite_root, linear_solve)
    size = same @ jnp.abs(y)
    steady = jnp.abs(residual(y)) <= eps**0.6 * (scale * size + gross_at(y))
    drained = per_person & np.isin(owners, susceptible(model, x)) & (y < eps**0.6 * start)
    found = jnp.all(steady & ~drained & (y >= -(eps**0.6) * size))
    # Unequal weights, so that a change in the ratio of two populations shows too.
    nudge = jnp.where(found, y, start) * np.linspace(1, 2, len(owners))
    along = solve(jax.jacfwd(equations)(y), -held @ nudge)
    slack = jax.lax.stop_gradient(jnp.where(found, along, nudge + change / scale))
    y = jnp.where(found, jnp.where(y < 0, 0, y), start)
    return Settling(
        State({**x, **unflatten(y)}), found, found & ~held.any(), State({**still, **unflatten(slack)})
    )
