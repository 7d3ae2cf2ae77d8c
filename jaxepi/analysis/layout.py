"""What the pattern of a model's flows says, whatever the values of its parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.equations import flows_at, infection_flows, rates, structure
from ..core.errors import InputError
from ..core.model import Model
from ..core.state import State


def without_infection(model: Model, x: Mapping[str, Any]) -> State:
    """`x` with its infected compartments empty."""
    values = {name: jnp.asarray(x[name], dtype=float) for name in model.compartments}
    return State({name: jnp.zeros_like(v) if name in model.infected else v for name, v in values.items()})


def new_infections(model: Model, x: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the flows that are new infections. A model without any cannot be analysed."""
    names = infection_flows(model, structure(model, x))
    if not names:
        raise InputError(
            f"No flow of {type(model).__name__} leads into an infected compartment from outside them. "
            'Declare those that hold infected people, such as infected = ("E", "I").'
        )
    return names


def populations(model: Model, x: Mapping[str, Any]) -> list[list[str]]:
    """The sets of compartments that flows join, such as the hosts and the vectors."""
    groups = [{name} for name in model.compartments]
    for flow in structure(model, x).values():
        joined = [group for group in groups if group & {flow.source, flow.target}]
        groups = [group for group in groups if group not in joined] + [set().union(*joined)]
    ordered = [[name for name in model.compartments if name in group] for group in groups]
    return sorted(ordered, key=lambda group: model.compartments.index(group[0]))


def susceptible(model: Model, x: Mapping[str, Any]) -> list[str]:
    """The compartments in which a wholly susceptible population starts.

    They are the first of each population that can be infected, and any others that nobody moves into. That
    leaves out the vaccinated and the recovered, even if they can be infected too.
    """
    flows = structure(model, x)
    sources = {flows[name].source for name in infection_flows(model, flows)}
    entered = {flow.target for flow in flows.values() if flow.source is not None}
    groups = [[name for name in group if name in sources] for group in populations(model, x)]
    return [name for group in groups for name in group if name == group[0] or name not in entered]


def accumulators(model: Model, x: Mapping[str, Any]) -> list[str]:
    """The compartments that only count, such as the dead: nobody leaves them and no rate reads them."""
    sources = {flow.source for flow in structure(model, x).values()}
    sinks = [name for name in model.compartments if name not in sources and name not in model.infected]
    if not sinks:
        return []
    shapes = State({name: np.zeros(np.shape(x[name])) for name in model.compartments})
    program = jax.make_jaxpr(lambda x: rates(flows_at(model, 0.0, x)))(shapes).jaxpr
    read = {id(each) for step in program.eqns for each in step.invars} | set(map(id, program.outvars))
    inputs = dict(zip(model.compartments, program.invars, strict=True))
    return [name for name in sinks if id(inputs[name]) not in read]
