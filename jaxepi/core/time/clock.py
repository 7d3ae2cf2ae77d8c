"""Setting a model's clock: the same model, with t counted from another moment and its dates made times."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...backend.compiling import by_shape
from ...backend.tracing import dependencies
from ..arrays import is_traced
from ..equations import flows_at, has_events, outputs_at, rates, shapes
from ..model import Model
from ..parameters import schedules_of, with_values
from ..state import State
from ..structure.flows import Event, Flow
from .schedules import Dates, Piecewise, Schedule, Shifted, Spline, Tabulated, UnevenSpline, counting_from

M = TypeVar("M", bound=Model)
_CLOCK = ("_shift", "_epoch")


def depends_on_time(model: Model, x: Mapping[str, Any]) -> bool:
    """Whether the model reads the time, itself or through a schedule."""
    return bool(schedules_of(model)) or reads_time(model, x)


def changes_smoothly(model: Model, x: Mapping[str, Any]) -> bool:
    """Whether the rates read the time other than through a `Piecewise` schedule."""
    return reads_time(model, x) or any(type(each) is not Piecewise for each in schedules_of(model).values())


@by_shape
def reads_time(model: Model, x: Mapping[str, Any]) -> bool:
    """Whether the model's own code reads the time, as opposed to its schedules."""

    def values(inputs: dict[str, Any]) -> dict[str, Any]:
        now, t = model.at(0.0), inputs["t"]
        return {**rates(flows_at(now, t, State(x))), **outputs_at(now, t, State(x))}

    with counting_from(0.0):
        return has_events(model, x) or any(dependencies(values, {"t": 0.0}).values())


def with_clock(model: M, x: Mapping[str, Any], shift: Any = 0.0, epoch: Any = None) -> M:
    """The model whose t is 0 where the given one's is `shift`. Both numbers may be traced.

    Args:
        model: The model.
        x: A state of the right shapes.
        shift: The time, on the model's present clock, that becomes 0.
        epoch: The number of the day on which the present clock reads 0, if there is a calendar.
    """
    if not depends_on_time(model, x):
        return model
    epoch = _number(epoch) if epoch is not None and shapes(model, x).dated else None
    if epoch is None and not is_traced(shift) and shift == 0:
        return model
    shift = _number(shift)
    schedules = {name: _shifted(each, shift, epoch) for name, each in schedules_of(model).items()}
    if not reads_time(model, x):
        return with_values(model, schedules)
    plain, earlier, known = without_clock(model)
    plain, shift, epoch = with_values(plain, schedules), earlier + shift, _inner_epoch(known, epoch, earlier)
    return (
        plain if epoch is None and not is_traced(shift) and shift == 0 else with_offset(plain, shift, epoch)
    )


def _number(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value, float)


def _inner_epoch(known: Any, epoch: Any, earlier: Any) -> Any:
    """The epoch of code whose clock is already `earlier` ahead of the one that starts at `epoch`."""
    return known if known is not None or epoch is None else _number(epoch - earlier)


def _shifted(schedule: Schedule, shift: Any, epoch: Any) -> Schedule:
    if isinstance(schedule, Shifted):
        return Shifted(
            schedule.schedule,
            _number(schedule.shift + shift),
            _inner_epoch(schedule.epoch, epoch, schedule.shift),
        )
    if not isinstance(schedule, Tabulated) or not type(schedule).__module__.startswith("jaxepi."):
        return Shifted(schedule, shift, epoch)
    times, kind = schedule.times, type(schedule)
    if isinstance(times, Dates):
        if epoch is None:
            return schedule
        times, shift, kind = times.days, epoch + shift, UnevenSpline if kind is Spline else kind
    with jax.ensure_compile_time_eval():
        moved = jnp.asarray(times - shift if is_traced((times, shift)) else np.asarray(times) - shift)
    return recast(kind, vars(schedule) | {"times": moved})


def with_offset(model: M, shift: Any, epoch: Any) -> M:
    """The model with `shift` added to the time that its own code reads, where t is 0 on the day `epoch`."""
    return recast(_with_offset(type(model)), vars(model) | {"_shift": _number(shift), "_epoch": epoch})


def without_clock(model: M) -> tuple[M, Any, Any]:
    """The reverse of `with_offset`: the model of the user's own class, the shift and the epoch."""
    fields = dict(vars(model))
    if not all(name in fields for name in _CLOCK):
        return model, 0.0, None
    shift, epoch = (fields.pop(name) for name in _CLOCK)
    return recast(type(model).__bases__[0], fields), shift, epoch


def recast(kind: Any, fields: Mapping[str, Any]) -> Any:
    """An object of another class with these fields, of which none is checked."""
    made = object.__new__(kind)
    vars(made).update(fields)
    return made


@functools.cache
def _with_offset(kind: type[Model]) -> type[Model]:
    """A subclass, of the same name, so that every method can take it for the user's own model."""

    def flows(self: Model, t: Any, x: State) -> Mapping[str, Flow]:
        plain, shift, epoch = without_clock(self)
        with counting_from(epoch):
            found = plain.flows(t + shift, x)
        return {
            name: with_values(flow, {"at": flow.at - shift}) if isinstance(flow, Event) else flow
            for name, flow in found.items()
        }

    def outputs(self: Model, t: Any, x: State) -> Mapping[str, Any]:
        plain, shift, epoch = without_clock(self)
        with counting_from(epoch):
            return plain.outputs(t + shift, x)

    def pickled(self: Model) -> Any:
        return with_offset, without_clock(self)

    members = {
        "__module__": kind.__module__,
        "__annotations__": dict.fromkeys(_CLOCK, Any),
        "__reduce__": pickled,
        **{name: eqx.field(default=None, kw_only=True, repr=False) for name in _CLOCK},
        "flows": flows,
    }
    if "outputs" not in {field.name for field in dataclasses.fields(kind)}:
        members["outputs"] = outputs
    metaclass: Any = type(kind)
    return metaclass(kind.__name__, (kind,), members)
