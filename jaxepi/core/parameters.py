"""Declaring a model's parameters, and reading and setting them by name."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from .arrays import as_floats, is_traced
from .errors import InputError
from .time.schedules import Function, Schedule, Tabulated

M = TypeVar("M", bound=eqx.Module)


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What `parameter` was told."""

    bounds: tuple[float, float]
    fit: bool
    symbol: str | None
    people: int


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    bounds: tuple[float, float] = (0.0, math.inf),
    fit: bool = True,
    symbol: str | None = None,
    people: int = 0,
) -> Any:
    """Declare a field of a `Model` as a parameter: a number, an array or a function of time.

    Args:
        default: The value when none is given. Leave it out to require one.
        bounds: The values that make sense, both ends included. Others are refused, and fits stay inside.
        fit: Whether `fit` estimates it unless told otherwise.
        symbol: Its symbol in formulae, such as `"β"`.
        people: Its dimension in people: 1 for births a day, -1 for a mass-action coefficient, 0 for a
            rate per person or a share. With it, fits do not depend on the unit in which people are counted.
    """
    metadata = {"jaxepi": Declaration(as_bounds(bounds, "A parameter's bounds"), fit, symbol, people)}
    if default is dataclasses.MISSING:
        return eqx.field(metadata=metadata, kw_only=True)
    return eqx.field(default_factory=lambda: default, metadata=metadata)


def as_bounds(bounds: Any, what: str) -> tuple[float, float]:
    """`bounds` as an ordered pair of floats."""
    try:
        lower, upper = (float(end) for end in bounds)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a pair of numbers (lower, upper), not {bounds!r}.") from None
    if not lower <= upper:
        raise InputError(f"{what} are reversed: ({lower:g}, {upper:g}). Put the lower one first.")
    return lower, upper


@functools.cache
def _declared(kind: type[eqx.Module]) -> dict[str, Declaration]:
    return {f.name: f.metadata["jaxepi"] for f in dataclasses.fields(kind) if "jaxepi" in f.metadata}


def declared(model: eqx.Module | type[eqx.Module]) -> Mapping[str, Declaration]:
    """The parameters of a model or a model class, in the order of their declaration."""
    return _declared(model if isinstance(model, type) else type(model))


def checked_value(model: eqx.Module, name: str, value: Any) -> Any:
    """`value` as the array or schedule that parameter `name` holds, refused if it is out of bounds."""
    what = f"{type(model).__name__}'s {name}"
    if callable(value):
        value = value if isinstance(value, Schedule) else Function(value)
        numbers = value.values if isinstance(value, Tabulated) else np.zeros(0)
    else:
        value = numbers = as_floats(value, what)
    if not is_traced(numbers):
        lower, upper = declared(model)[name].bounds
        numbers = np.asarray(numbers)
        outside = numbers[(numbers < lower) | (numbers > upper)]
        if outside.size:
            raise InputError(
                f"{what} is {outside[0]:g}, outside its bounds [{lower:g}, {upper:g}]. Choose a value inside."
            )
    return value


def with_values(model: M, values: Mapping[str, Any]) -> M:
    """A copy of `model` with some fields replaced and nothing checked, for use inside algorithms."""
    copy = object.__new__(type(model))
    vars(copy).update({**vars(model), **values})
    return copy


def constants_of(model: eqx.Module) -> dict[str, Any]:
    """The parameters that do not vary in time."""
    values = {name: getattr(model, name) for name in declared(model)}
    return {name: value for name, value in values.items() if not isinstance(value, Schedule)}


def schedules_of(model: eqx.Module) -> dict[str, Schedule]:
    """The parameters that vary in time."""
    values = {name: getattr(model, name) for name in declared(model)}
    return {name: value for name, value in values.items() if isinstance(value, Schedule)}
