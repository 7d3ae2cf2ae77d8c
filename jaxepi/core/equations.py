"""What follows from a model's flows: its state, its rates and its differential equations."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..backend.compiling import by_shape, signature
from ..backend.recording import forget_if_changed, limit_programs, record
from .arrays import as_numbers, is_traced, on_device
from .errors import InputError, require_names
from .model import Model, Shapes, require_model, shapes_of
from .parameters import declared
from .state import State
from .structure.flows import (
    Event,
    Flow,
    arriving,
    end_shapes,
    is_transfer,
    leaving,
    looks_like_infection,
    with_rate,
)
from .structure.groups import Grouping, Labels, grouping, parameter_axes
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

    if grouping(model) != Grouping():
        x = State(grouping(model).filled(given, model.compartments))
    else:
        x = _with_empty_compartments(model, given)
    keep_current(model, x)
    _require_matching_shapes(model, x)
    return x


def _with_empty_compartments(model: Model, given: Mapping[str, Any]) -> State:
    """`given`, and zeros for the other compartments in the shapes that the flows imply."""

    def filled(sizes: Mapping[str, tuple[int, ...]]) -> State:
        return State({name: given.get(name, np.zeros(sizes[name])) for name in model.compartments})

    widest = max((value.shape for value in given.values()), key=len, default=())
    if not widest:
        return filled(dict.fromkeys(model.compartments, ()))
    # Usually all have the groups of the widest. Where some are scalars, they all start so and grow as the flows
    # into them demand.
    mistakes = []
    for first in (widest, ()):
        sizes = dict.fromkeys(model.compartments, first)
        try:
            for _ in model.compartments:
                flows, x = structure(model, filled(sizes)).values(), filled(sizes)
                for flow in flows:
                    ends = dict(end_shapes(flow))
                    scalar = len(ends) > 1 and any(
                        x[end].shape == () for end in ends if first or end in given
                    )
                    sizes |= {
                        end: () if scalar else max(sizes[end], own, key=len) for end, own in ends.items()
                    }
            _require_matching_shapes(model, filled(sizes))
            return filled(sizes)
        except InputError as error:
            mistakes.append(error)
    raise mistakes[0]


def _require_matching_shapes(model: Model, x: State) -> None:
    for name, flow in structure(model, x).items():
        for end, shape in end_shapes(flow):
            if shape != x[end].shape:
                raise InputError(
                    f"Flow {name!r} has a rate of shape {flow.rate.shape}, but compartment {end!r} has shape "
                    f"{x[end].shape}. Give the initial state and the parameters one value for each group."
                )


@by_shape
def labels_of(model: Model, x: Mapping[str, Any]) -> Labels:
    """The labels of the model's compartments, flows, outputs and parameters, if it is stratified."""
    strata, (flows, outputs, _) = grouping(model).strata, shapes(model, x)
    if not strata:
        return ()

    def ending_in_strata(shape: tuple[int, ...]) -> Any:
        return ((),) * (len(shape) - len(strata)) + strata

    # A control has the shape of its bounds, so a parameter that is one number here may yet need labels.
    found = {name: parameter_axes(model, name, grouping(model).shape) for name in declared(model)}
    found |= {name: ending_in_strata(np.shape(x[name])) for name in x}
    found |= {
        name: ending_in_strata(shape)
        for name, shape in outputs.items()
        if shape[-len(strata) :] == grouping(model).shape
    }
    for name, flow in flows.items():
        found[name] = 2 * found[str(flow.source)] if is_transfer(flow) else ending_in_strata(flow.rate.shape)
    return tuple(found.items())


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
    limit_programs(type(model))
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
        name: with_rate(flow, jnp.zeros(np.shape(flow.rate))) if isinstance(flow, Event) else flow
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
            found[name] = with_rate(flow, people)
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
            net[flow.target] = net[flow.target] + arriving(flow) if flow.target in net else arriving(flow)
        if flow.source is not None:
            net[flow.source] = net[flow.source] - leaving(flow) if flow.source in net else -leaving(flow)
    return State(
        {name: jnp.broadcast_to(jnp.asarray(net.get(name, 0), float), jnp.shape(x[name])) for name in x}
    )


def vector_field(model: Model, t: Float[ArrayLike, ""], x: State) -> State:
    """The time derivative of the state."""
    return balance(flows_at(model, t, x), x)


@by_shape
def infection_flows(model: Model, x: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the flows that are new infections."""
    return tuple(
        name
        for name, flow in structure(model, x).items()
        if looks_like_infection(flow, model.infected) and not _is_half_a_transfer(model, x, name)
    )


def _is_half_a_transfer(model: Model, x: Mapping[str, Any], name: str) -> bool:
    """Whether a flow from nowhere only brings back those whom another flow takes from other entries of its array."""
    flows = structure(model, x)
    array = str(flows[name].target)
    exits = [key for key, flow in flows.items() if (flow.source, flow.target) == (array, None)]
    if (
        flows[name].source is not None
        or flows[name].infection is not None
        or not exits
        or np.size(x[array]) < 2
    ):
        return False
    # Arbitrary values stand in for the real ones, which may be traced or zero.
    random = np.random.default_rng(0)
    with jax.ensure_compile_time_eval(), counting_from(0.0):
        model, x = jax.tree.map(
            lambda leaf: (
                jnp.asarray(random.uniform(0.1, 0.9, leaf.shape)) if eqx.is_inexact_array(leaf) else leaf
            ),
            (model, State({key: np.zeros(np.shape(x[key])) for key in x})),
        )
        slopes = jax.jacfwd(lambda y: rates(flows_at(model, 0.0, State({**x, array: y}))))(x[array])
    if is_traced(slopes):
        return False
    arrivals, *departures = (np.asarray(slopes[key]).reshape(np.size(x[array]), -1) for key in (name, *exits))
    brought = arrivals.sum(axis=0)
    between_entries = (arrivals != np.diag(np.diag(arrivals))).any()
    return bool(between_entries) and any(
        (np.isclose(brought, each.sum(axis=0), rtol=1e-5) | (brought == 0)).all() for each in departures
    )
