"""What follows from a model's flows: its state, its rates and its differential equations."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arrays import as_floats, is_traced
from .errors import InputError, require_names
from .model import Flow, Model, flow_shapes, require_model
from .parameters import schedules_of
from .state import State
from ..backend.tracing import by_shape, dependencies


@by_shape
def structure(model: Model, x: Mapping[str, Any]) -> dict[str, Flow]:
    """The flows' names, sources and targets, in order, for a state shaped like `x`. Nothing is computed."""
    return flow_shapes(model, {name: np.shape(value) for name, value in x.items()})


def initial_state(model: Model, initial: Mapping[str, Any]) -> State:
    """The full state that a user's dict stands for, checked against the model.

    A compartment left out is zero. It, and a plain 0, take the shape of the flows that touch it.
    """
    require_model(model)
    if not isinstance(initial, Mapping):
        raise InputError(f'The initial state must be a dict such as {{"S": 990, "I": 10}}, not {initial!r}.')
    require_names("compartment", initial, model.compartments, f"the initial state of {type(model).__name__}")
    given = {name: as_floats(value, f"The initial {name}") for name, value in initial.items()}
    for name, value in list(given.items()):
        if not is_traced(value):
            if (np.asarray(value) < 0).any():
                raise InputError(
                    f"The initial {name} is negative ({np.min(np.asarray(value)):g}). Use 0 or more."
                )
            if value.ndim == 0 and np.asarray(value) == 0:
                del given[name]

    def filled(shapes: Mapping[str, tuple[int, ...]]) -> State:
        zeros = {name: as_floats(np.zeros(shapes[name]), name) for name in shapes if name not in given}
        return State({name: (given | zeros)[name] for name in model.compartments})

    widest = max((value.shape for value in given.values()), key=len, default=())
    shapes = dict.fromkeys(model.compartments, widest)
    for _ in model.compartments if widest else ():
        known = {name: value.shape for name, value in given.items()}
        for flow in structure(model, filled(shapes)).values():
            for end, other in ((flow.source, flow.target), (flow.target, flow.source)):
                if end is not None and other is not None and known.get(other, shapes[other]) == ():
                    shapes[end] = ()
    x = filled(shapes)
    for name, flow in structure(model, x).items():
        for end in (flow.source, flow.target):
            if end is not None and flow.rate.shape != x[end].shape:
                raise InputError(
                    f"Flow {name!r} has a rate of shape {flow.rate.shape}, but compartment {end!r} has shape "
                    f"{x[end].shape}. Give the initial state and the parameters one value for each group."
                )
    return x


def flows_at(model: Model, t: Float[ArrayLike, ""], x: State) -> Mapping[str, Flow]:
    """The model's flows, with its schedules read at `t`."""
    return model.at(t).flows(t, x)


def rates(flows: Mapping[str, Flow]) -> State:
    """The rate of each flow, by name."""
    return State({name: jnp.asarray(flow.rate, dtype=float) for name, flow in flows.items()}, "flow")


def balance(flows: Mapping[str, Flow], x: State) -> State:
    """Inflow less outflow for each compartment of `x`."""
    net: dict[str, Any] = {}
    for flow in flows.values():
        if flow.target is not None:
            net[flow.target] = net[flow.target] + flow.rate if flow.target in net else flow.rate
        if flow.source is not None:
            net[flow.source] = net[flow.source] - flow.rate if flow.source in net else -flow.rate
    return State(
        {name: jnp.broadcast_to(jnp.asarray(net.get(name, 0), float), jnp.shape(x[name])) for name in x}
    )


def vector_field(model: Model, t: Float[ArrayLike, ""], x: State) -> State:
    """The time derivative of the state."""
    return balance(flows_at(model, t, x), x)


def infection_flows(model: Model, flows: Mapping[str, Flow]) -> tuple[str, ...]:
    """The names of the flows that are new infections: into an infected compartment from outside them."""
    infected = model.infected
    return tuple(
        name for name, flow in flows.items() if flow.target in infected and flow.source not in infected
    )


@by_shape
def depends_on_time(model: Model, x: State) -> bool:
    """Whether the flows read the time, themselves or through a schedule."""
    needs = dependencies(lambda inputs: dict(rates(flows_at(model, inputs["t"], x))), {"t": 0.0})
    return any(needs.values())


def jump_times(model: Model) -> Float[Array, " jumps"]:
    """Every time at which a schedule of the model jumps, in order."""
    return jnp.sort(jnp.concatenate([jnp.zeros(0), *(each.jumps for each in schedules_of(model).values())]))
