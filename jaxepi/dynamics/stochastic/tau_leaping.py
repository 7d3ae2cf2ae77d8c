"""Tau-leaping: many events at a time, at a cost that does not grow with the population.

Those who leave a compartment are a multinomial draw from those in it, so no count turns negative. Rates are
read at the leap's expected midpoint, which makes the mean of a large population second-order accurate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...core.equations import balance
from ...core.state import State
from ...core.structure.flows import Flow, arriving, at_source, is_transfer, leaving, with_rate
from .march import Block, Rates, after_transitions, is_sound, rows

# A leap is cut short so that no compartment expects to lose or gain more than this share of its people.
SHARE = 0.1
# A smaller compartment may gain as if it held this many, or an empty one could never fill.
FEW = 10
# A way out of a compartment: a flow's name, and for a transfer the entry that it leads to.
Way = tuple[str, int]


def leap(rates: Rates, block: Block, end: Any, key: PRNGKeyArray) -> Block:
    """The block after one leap towards `end`, whose length is each path's own."""
    flows, going = rates(block.x), block.going(end)
    longest = _longest_leap(flows, block.x)
    span = jnp.minimum(longest, end - block.t)
    halfway = jax.tree.map(lambda x, slope: x + span / 2 * slope, block.x, balance(flows, block.x))
    middle = rates(halfway)
    sound = is_sound(flows)
    # A rate such as min(doses, capacity - x) can dip below zero between whole numbers.
    means = {
        name: jnp.where(going & sound & (flow.rate > 0), span * flow.rate, 0) for name, flow in middle.items()
    }
    return after_transitions(block, flows, _draw(flows, means, block.x, key))._replace(
        t=jnp.where(going, jnp.where(sound, jnp.minimum(block.t + longest, end), jnp.nan), block.t),
        spare=block.spare - going,
    )


def _longest_leap(flows: dict[str, Flow], x: State) -> Float[Array, " lanes"]:
    paces = []
    for name, people in x.items():
        losses = sum(leaving(flow) for flow in flows.values() if flow.source == name)
        gains = sum(arriving(flow) for flow in flows.values() if flow.target == name)
        paces.append(rows(jnp.maximum(losses / jnp.maximum(people, 1), gains / (people + FEW))))
    return SHARE / jnp.concatenate(paces).max(0)


def _draw(flows: dict[str, Flow], means: dict[str, Array], x: State, key: PRNGKeyArray) -> dict[str, Array]:
    """How often each flow happens. A transfer is drawn as one way out for each entry that it leads to."""
    ways: dict[Way, Array] = {}
    for name, flow in flows.items():
        if is_transfer(flow):
            people = x[str(flow.source)]
            columns = means[name].reshape(*people.shape[:-1], -1, people.shape[-1])
            ways |= {(name, k): columns[..., k, :] for k in range(columns.shape[-2])}
        else:
            ways[name, 0] = leaving(with_rate(flow, means[name]))
    taken, events = _multinomials({way: flows[way[0]].source for way in ways}, ways, x, key), {}
    for name, flow in flows.items():
        own = [taken[way] for way in ways if way[0] == name]
        events[name] = (
            jnp.stack(own, -2).reshape(flow.rate.shape) if is_transfer(flow) else at_source(flow, own[0])
        )
    return events


def _multinomials(
    sources: dict[Way, str | None], means: dict[Way, Array], x: State, key: PRNGKeyArray
) -> dict[Way, Array]:
    """How many take each way out: a multinomial for each source, as one binomial after another."""
    pools = [(x[source], [way for way in sources if sources[way] == source]) for source in x]
    pools = [pool for pool in pools if pool[1]]
    # Births come from a pool so large that they are Poisson. JAX's own Poisson sampler has single precision.
    vast = float(jnp.finfo(jnp.result_type(float)).eps) ** -0.3
    pools += [(jnp.ceil(vast * (1 + means[way])), [way]) for way in sources if sources[way] is None]

    def turn(carry: tuple[Array, Array], given: tuple[Array, Any]) -> tuple[tuple[Array, Array], Array]:
        (left, expected), (mean, key) = carry, given
        possible = (mean > 0) & (left > 0)
        chance = jnp.where(possible, mean / jnp.maximum(expected, mean), 0.5)
        taken = jnp.clip(jax.random.binomial(key, jnp.where(possible, left, 0), chance), 0, left)
        return (left - taken, expected - mean), taken

    # Every pool's first flow is drawn in one call, then every second flow, so the sampler compiles once.
    turns = max(len(names) for _, names in pools)
    table = jnp.stack(
        [
            jnp.concatenate([rows(means[names[k]] if k < len(names) else 0 * pool) for pool, names in pools])
            for k in range(turns)
        ]
    )
    people = jnp.concatenate([rows(pool) for pool, _ in pools])
    taken = jax.lax.scan(turn, (people, people), (table, jax.random.split(key, turns)))[1]
    events, first = {}, 0
    for pool, names in pools:
        last = first + len(rows(pool))
        events |= {name: taken[k, first:last].reshape(pool.shape) for k, name in enumerate(names)}
        first = last
    return events
