"""Gillespie's (1977) direct method: every event of every path, one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .march import LANES, Block, Rates, after_transitions, is_sound, rows

# Random numbers are far cheaper drawn for several events at once.
BURST = 8


def gillespie(rates: Rates, block: Block, end: Any, key: PRNGKeyArray) -> Block:
    """The block after a burst of events. A path that reaches `end` waits there."""

    layout = rates(block.x)

    def happen(block: Block, chosen: Array) -> Block:
        events, first = {}, 0
        for name, flow in layout.items():
            numbers = first + np.arange(flow.rate.size // LANES).reshape(*flow.rate.shape[:-1], 1)
            events[name], first = jnp.where(chosen == numbers, 1.0, 0.0), first + numbers.size
        return after_transitions(block, layout, events)

    def event(carry: tuple[Block, Array], draws: tuple[Array, Array]) -> tuple[tuple[Block, Array], None]:
        # An event is carried out one turn after it is chosen. Otherwise XLA repeats the whole choice for
        # each compartment and count that it updates.
        block, (wait, choice) = happen(*carry), draws
        flows = rates(block.x)
        # Each group of each flow owns a stretch of the line from zero to the total rate.
        total, ends = jnp.zeros(LANES), []
        for flow in flows.values():
            each = rows(flow.rate)
            ends.append(total + (each if len(each) == 1 else jnp.cumsum(each, axis=0)))
            total = ends[-1][-1]
        chosen = sum(jnp.where(each <= choice * total, 1.0, 0.0).sum(0) for each in ends)

        wait = jnp.where(is_sound(flows), wait, jnp.nan) / total
        t = jnp.where(block.going(end), jnp.minimum(block.t + wait, end), block.t)
        happens = (t < end) & (block.spare >= 0)
        return (block._replace(t=t, spare=block.spare - happens), jnp.where(happens, chosen, -1)), None

    return happen(*jax.lax.scan(event, (block, jnp.full(LANES, -1.0)), _draws(key))[0])


def _draws(key: PRNGKeyArray) -> tuple[Float[Array, "burst lanes"], Float[Array, "burst lanes"]]:
    """Unit exponential waits and uniform choices, of 32 random bits each."""
    if jnp.result_type(float) == jnp.float32:
        first, choice = jax.random.uniform(key, (2, BURST, LANES))
        return -jnp.log(first * (1 - 2.0**-23) + 2.0**-24), choice
    bits = jax.random.bits(key, (BURST, LANES), jnp.uint64)
    first, choice = ((half.astype(jnp.uint32).astype(float) + 0.5) / 2**32 for half in (bits >> 32, bits))
    # Only the single-precision logarithm is vectorised, and seven digits of a random wait are plenty.
    return -jnp.log(jnp.minimum(first.astype(jnp.float32), 1 - 2.0**-24)).astype(float), choice
