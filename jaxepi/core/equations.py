"""What follows from a model's flows: its state, its rates and its differential equations."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..backend.compiling import by_shape, signature
from ..backend.recording import forget_if_changed, record
from .arrays import as_numbers, is_traced, on_device
from .errors import InputError, require_names
from .model import Event, Flow, Model, Shapes, require_model, shapes_of
from .state import State
from .time.schedules import Tabulated, counting_from

# Gives a model's flows at a time and state: `flows_at`, or what `events_between` returns.
FlowsAt = Callable[[Model, Any, State], Mapping[str, Flow]]


@by_shape
def shapes(model: Model, x: Mapping[str, Any]) -> Shapes:
    """The model's flows and outputs for a state shaped like `x`. Nothing is computed."""
    return shapes_of(model, {name: np.shape(value) for name, value in x.items()})


def structure(model: Model, x: Mapping[str, Any]) -> dict[str, Flow]:
    """The flows' names, sources, targets and shapes, in order. Events are among them."""
    return shapes(model, x).flows


def has_events(model: Model, x: Mapping[str, Any]) -> bool:
    return any(isinstance(flow, Event) for flow in structure(model, x).values())


def initial_state(model: Model, initial: Mapping[str, Any]) -> State:
    """The full state that a user's dict stands for, checked against the model.

    A compartment left out is zero. It, and a plain 0, take the shape of the flows that touch it.
    """
    return on_device(checked_state(model, initial))


def checked_state(model: Model, initial: Mapping[str, Any]) -> State:
    """`initial_state`, with concrete values left on the host."""
    require_model(model)
    if not isinstance(initial, Mapping):
        raise InputError(f'The initial state must be a dict such as {{"S": 990, "I": 10}}, not {initial!r}.')
    require_names("compartment", initial, model.compartments, f"the initial state of {type(model).__name__}")
    given = {name: as_numbers(value, f"The initial {name}") for name, value in initial.items()}
    for name, value in list(given.items()):
        if not is_traced(value):
            if (np.asarray(value) < 0).any():
                raise InputError(
                    f"The initial {name} is negative ({np.min(np.asarray(value)):g}). Use 0 or more."
                )
            if value.ndim == 0 and np.asarray(value) == 0:
                del given[name]

    def filled(sizes: Mapping[str, tuple[int, ...]]) -> State:
        zeros = {name: np.zeros(sizes[name]) for name in sizes if name not in given}
        return State({name: (given | zeros)[name] for name in model.compartments})

    widest = max((value.shape for value in given.values()), key=len, default=())
    sizes = dict.fromkeys(model.compartments, widest)
    for _ in model.compartments if widest else ():
        known = {name: value.shape for name, value in given.items()}
        for flow in structure(model, filled(sizes)).values():
            for end, other in ((flow.source, flow.target), (flow.target, flow.source)):
                if end is not None and other is not None and known.get(other, sizes[other]) == ():
                    sizes[end] = ()
    x = filled(sizes)
    keep_current(model, x)
    for name, flow in structure(model, x).items():
        for end in (flow.source, flow.target):
            if end is not None and flow.rate.shape != x[end].shape:
                raise InputError(
                    f"Flow {name!r} has a rate of shape {flow.rate.shape}, but compartment {end!r} has shape "
                    f"{x[end].shape}. Give the initial state and the parameters one value for each group."
                )
    return x


def keep_current(model: Model, x: Mapping[str, Any]) -> None:
    """See that no compiled program holds an old value of anything that the model's code reads.

    Every entry point comes through here, by way of `initial_state`.
    """
    code = {name: value for name, value in vars(model).items() if not eqx.is_array(value)}
    ours = (type(model), *map(type, code.values()))
    if all(kind.__module__.startswith("jaxepi.") for kind in ours) and all(
        isinstance(value, Tabulated) for value in code.values()
    ):
        return
    arrays, rest = eqx.partition(model, eqx.is_array)
    structure(model, x)  # This explains any mistake in the code.

    def everything(arrays: Any, t: Any, x: State) -> Any:
        with counting_from(0.0):
            now = eqx.combine(arrays, rest).at(t)
            return dict(now.flows(t, x)), dict(outputs_at(now, t, x))

    key = signature((model, x))
    forget_if_changed(key, record(everything, lambda: (arrays, np.zeros(()), State(x)), rest, key))


def _as_jax(x: State) -> State:
    """A user's code always sees JAX's arrays, which have `.at` and divide by zero without a warning."""
    return jax.tree.map(jnp.asarray, x)


def flows_at(model: Model, t: Float[ArrayLike, ""], x: State) -> Mapping[str, Flow]:
    """The model's flows, with its schedules read at `t`. An event is a flow at the rate of zero."""
    return {
        name: Flow(flow.source, flow.target, jnp.zeros(np.shape(flow.rate)))
        if isinstance(flow, Event)
        else flow
        for name, flow in model.at(t).flows(t, _as_jax(x)).items()
    }


def events_between(start: Any, end: Any, *, whole_people: bool = False) -> FlowsAt:
    """Like `flows_at`, but each rate is the number of people whom an event moves from `start` until `end`."""

    def moved(model: Model, t: Any, x: State) -> Mapping[str, Flow]:
        left, found = dict(x), {}
        for name, flow in model.at(t).flows(t, x).items():
            people = jnp.zeros(np.shape(flow.rate))
            if isinstance(flow, Event):
                due = jnp.sum((start <= flow.at) & (flow.at < end))
                people = jnp.where(due > 0, due * flow.rate, people)
                people = jnp.round(people) if whole_people else people
                if flow.source is not None:
                    people = jnp.where(due > 0, jnp.minimum(people, left[flow.source]), 0)
                    left[flow.source] = left[flow.source] - people
            found[name] = Flow(flow.source, flow.target, people)
        return found

    return moved


def outputs_at(model: Model, t: Float[ArrayLike, ""], x: State) -> State:
    """The model's outputs."""
    values = model.at(t).outputs(t, _as_jax(x)) if callable(model.outputs) else {}
    return State({name: jnp.asarray(value, dtype=float) for name, value in values.items()}, "output")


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
