"""Which compartments and parameters can reach what is observed, and which parameter is the transmission."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..backend.compiling import by_shape
from ..backend.tracing import dependencies
from ..core.equations import flows_at, infection_flows, outputs_at, structure
from ..core.model import Model
from ..core.one_sided import has_kinks
from ..core.parameters import constants_of, declared, with_values
from ..core.state import State
from ..core.time.jumps import jump_times
from ..core.time.schedules import counting_from
from .signals import Signal


class Influence(NamedTuple):
    """What the pattern of a model's flows says about some signals.

    Attributes:
        compartments: Those that can affect the signals. No other needs to be solved for.
        parameters: Those that can affect the signals.
        susceptible: The compartments from which people are infected.
        infection_only: The parameters that act on new infections alone.
        infectious: The infected compartments that can lead to a new infection.
    """

    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    susceptible: tuple[str, ...]
    infection_only: tuple[str, ...]
    infectious: tuple[str, ...]


@by_shape
def influence(model: Model, x: State, signals: tuple[Signal, ...]) -> Influence:
    """Read it from the traced flows, events and outputs."""
    constants = constants_of(model)

    def values(inputs: dict[str, Any]) -> dict[str, Any]:
        now = with_values(model, {name: inputs[f".{name}"] for name in constants}).at(t := jnp.zeros(()))
        state = State({name: inputs[name] for name in x})
        # An event's people and its times both count.
        flows = {name: sum(map(jnp.sum, jax.tree.leaves(flow))) for name, flow in now.flows(t, state).items()}
        return {**flows, **outputs_at(now, t, state)}

    # A parameter may share its name with a flow or a compartment, so it is marked with a dot.
    with counting_from(0.0):
        needs = dependencies(values, {**x, **{f".{name}": value for name, value in constants.items()}})
    flows = structure(model, x)
    infections = infection_flows(model, x)
    elsewhere = set().union(*(needs[name] for name in flows if name not in infections))
    infection_only = set().union(*(needs[name] for name in infections)) - elsewhere
    for name in x:
        needs[name] = {key for key, flow in flows.items() if name in (flow.source, flow.target)}
    for name, flow in flows.items():
        if hasattr(flow, "at") and flow.source is not None:  # An event moves at most everyone in its source.
            needs[name].add(flow.source)

    def reach(names: set[str]) -> set[str]:
        while more := set().union(*(needs.get(name, set()) for name in names)) - names:
            names = names | more
        return names

    reached = reach({name for signal in signals for name, _ in (*signal.terms, *signal.already)})
    return Influence(
        tuple(name for name in x if name in reached),
        tuple(name for name in constants if f".{name}" in reached),
        tuple(name for name in x if name in {flows[key].source for key in infections}),
        tuple(name for name in constants if f".{name}" in infection_only),
        tuple(name for name in model.infected if name in reach(set(infections))),
    )


@by_shape
def without_derivative(model: Model, x: State) -> tuple[str, ...]:
    """The parameters by which no rate and no jump's time has a derivative, such as a threshold on the state."""
    if not has_kinks(model, x):
        return ()
    constants = constants_of(model)

    def values(given: dict[str, Any]) -> dict[str, Any]:
        changed, t, state = with_values(model, given), jnp.zeros(()), jax.tree.map(jnp.ones_like, x)
        flows = changed.at(t).flows(t, state)
        found = {name: sum(map(jnp.sum, jax.tree.leaves(flow))) for name, flow in flows.items()}
        return {**found, **outputs_at(changed, t, state)}

    def changes(directions: dict[str, Any]) -> dict[str, Any]:
        return jax.jvp(values, (jax.tree.map(jnp.ones_like, directions),), (directions,))[1]

    with counting_from(0.0):
        smooth = set().union(*dependencies(changes, constants).values())
        switching = dependencies(lambda given: {"": jump_times(with_values(model, given), x)}, constants)[""]
    return tuple(name for name in constants if name not in smooth | switching)


def transmission_among(model: Model, t: Any, x: State, names: Sequence[str]) -> Int[Array, ""]:
    """The place in `names` of the transmission, or -1 if none will do. Works under `jit` and `vmap`.

    It is the parameter to which new infections respond most, by their elasticity at the state `x`, and by at
    least a fifth. Parameters that are fitted by default come first, and then the order decides.
    """
    now = model.at(t)

    def log_infections(logs: Array) -> Array:
        changed = with_values(
            now, {n: getattr(now, n) * jnp.exp(log) for n, log in zip(names, logs, strict=True)}
        )
        flows = flows_at(changed, t, x)
        return jnp.log(sum(jnp.sum(flows[name].rate) for name in infection_flows(model, x)))

    elasticities = jnp.round(jax.grad(log_infections)(jnp.zeros(len(names))), 2)
    usual = np.array([declared(model)[name].fit for name in names])
    merit = jnp.where(elasticities > 0.2, 1e3 * usual + elasticities, 0)
    return jnp.where(merit.max() > 0, jnp.argmax(merit), -1)
