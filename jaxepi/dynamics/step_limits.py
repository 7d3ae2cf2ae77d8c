"""What an adaptive solver cannot learn from its own error: forcing that lies ahead, and what is still empty.

In a quiet state every step is exact, so steps grow without limit. They would pass over a week of imported cases,
and the derivative by a first case would be integrated with no control of its error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.equations import flows_at, rates, vector_field
from ..core.model import Model
from ..core.one_sided import just_above_zero, without_traces
from ..core.state import State

# The forcing is read this many times between two reporting times, and at least so often in all.
_READINGS, _FEWEST, _MOST = 8, 2048, 32768


def turning_times(model: Model, x: State, times: Float[Array, " times"]) -> Float[Array, " readings"]:
    """The times at which a rate starts to change, turns or stops changing, padded with infinity.

    A step that ends at the top of a pulse sees it, and the solver's error control then does the rest.
    """
    model, x, times = jax.tree.map(_held, (model, x, times))
    grid = jnp.linspace(times[0], times[-1], int(np.clip(_READINGS * len(times), _FEWEST, _MOST)))
    # Some people in every compartment, so that each flow shows its forcing.
    few = 1e-3 * jnp.maximum(jnp.max(ravel_pytree(x)[0]), 1e-9)
    peopled = jax.tree.map(lambda people: people + few, x)

    def reading(t: Array) -> Array:
        # Unequal weights, so that what one group gains and another loses does not cancel.
        flows = rates(flows_at(model, t, peopled)).values()
        return jnp.stack([jnp.sum(each.ravel() * np.linspace(1, 2, each.size)) for each in flows])

    readings = jax.lax.map(reading, grid, batch_size=_FEWEST // 4)
    changes, rounding = jnp.diff(readings, axis=0), 1e3 * jnp.finfo(grid.dtype).eps * jnp.abs(readings).max(0)
    directions = jnp.where(jnp.abs(changes) > rounding, jnp.sign(changes), 0)
    return jnp.where((directions[1:] != directions[:-1]).any(axis=1), grid[1:-1], jnp.inf)


def quiet_rate(model: Model, x: State, t: Any) -> Float[Array, ""]:
    """The fastest rate among the infected entries that are empty and that no case leads to, or 0 without any."""
    model, x, t = jax.tree.map(_held, (model, x, t))
    y, unflatten = ravel_pytree(State({name: x[name] for name in model.infected}))

    def change(y: Array) -> Array:
        slopes = vector_field(model, t, State({**x, **unflatten(y)}))
        return ravel_pytree([slopes[name] for name in model.infected])[0]

    links = jnp.abs(without_traces(jax.jacfwd(change)(just_above_zero(y))))
    reached = jax.lax.fori_loop(0, min(len(y), 32), lambda _, some: some | (links @ some > 0), y > 0)
    return jnp.max(jnp.where(~reached & ~reached[:, None] & jnp.isfinite(links), links, 0).sum(axis=1))


def _held(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
