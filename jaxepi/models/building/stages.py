"""A model's flows when some compartments are cut into stages: the linear chain trick (MacDonald, 1978)."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from ...core.one_sided import DIVISOR, trace_of_people
from ...core.state import State
from ...core.structure.flows import (
    Event,
    Flow,
    Stages,
    is_transfer,
    looks_like_infection,
    through_stages,
    with_rate,
)


def staged_flows(
    flows_of: Callable[[State], Mapping[str, Flow]],
    infected: tuple[str, ...],
    stages: Mapping[str, int],
    x: State,
) -> dict[str, Flow]:
    """The flows that `flows_of` gives for the compartments' totals, shared out over their stages.

    If people leave a compartment at the rate h each, they pass through each of its k stages at the rate k h.
    """
    for name, count in stages.items():
        if np.shape(x[name])[:1] != (count,):
            raise ValueError(f"{name} needs a value for each of its {count} stages.")
    totals = {name: x[name].sum(0) if name in stages else x[name] for name in x}
    # The rate for each person is a ratio, which an empty compartment has only in the limit.
    least = trace_of_people(DIVISOR)
    occupied = {name: jnp.where(totals[name] > least, totals[name], least) for name in stages}
    plain, limiting = flows_of(State(totals)), flows_of(State(totals | occupied))

    found: dict[str, Flow] = {}
    exits = {name: jnp.zeros(()) for name in stages}
    for name, flow in plain.items():
        source, entered = str(flow.source), stages.get(str(flow.target), 0)
        if source not in stages:
            rate = jnp.asarray(flow.rate, float)
            found[name] = through_stages(flow, rate, Stages("last", 0, entered)) if entered else flow
            continue
        count, people, rate = stages[source], x[source], jnp.asarray(limiting[name].rate, float)
        if is_transfer(flow):
            # People keep their stage as they move between groups.
            groups = (1,) * (people.ndim - 1)
            shares = (people / occupied[source]).reshape(*people.shape, 1, *groups)
            same_stage = np.eye(count).reshape(count, *groups, count, *groups)
            found[name] = with_rate(flow, same_stage * shares * jnp.expand_dims(rate, (0, people.ndim)))
        elif isinstance(flow, Event) or looks_like_infection(flow, infected):
            found[name] = through_stages(
                flow, rate / occupied[source] * people, Stages("each", count, entered)
            )
        else:
            pace = count * rate / occupied[source]
            found[name] = through_stages(flow, pace * people[-1], Stages("last", count, entered))
            exits[source] += pace
    for name, count in stages.items():
        if count > 1:
            onward = Stages("onward", count, count)
            found[f"stages_{name}"] = Flow(
                name, name, exits[name] * x[name][:-1], infection=False, _stages=onward
            )
    return found
