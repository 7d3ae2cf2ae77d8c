"""Parameters as functions of time, or of the date."""

import abc
import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...backend.placement import JobMethods
from ..arrays import as_floats, as_times, is_traced
from ..errors import InputError
from ..results.stored_names import storable
from .calendar import are_dates, as_dates, parse_days


@dataclasses.dataclass
class Epoch:
    """The number of the day on which t is 0, and whether anything has asked for it."""

    day: Any
    used: bool = False


_EPOCH: contextvars.ContextVar[Epoch | None] = contextvars.ContextVar("epoch", default=None)


@contextlib.contextmanager
def counting_from(day: Any) -> Iterator[Epoch]:
    """Within this, dates in a user's code stand for the days since `day`. With None, nothing changes."""
    epoch = Epoch(day)
    token = _EPOCH.set(_EPOCH.get() if day is None else epoch)
    try:
        yield epoch
    finally:
        _EPOCH.reset(token)


@storable("Dates")
class Dates(eqx.Module):
    """Dates in the place of times. NumPy reads them as `datetime64`."""

    days: Float[Array, "..."]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return as_dates(np.asarray(self.days), True)

    def __len__(self) -> int:
        return len(self.days)


def times_of(times: Any) -> Float[Array, "..."]:
    """`times` on the model's clock, whether they are `Dates` or numbers."""
    if not isinstance(times, Dates):
        return times
    if (epoch := _EPOCH.get()) is None:
        raise InputError(
            "A schedule or event is given by date, but nothing says on which date the model starts. Use data "
            'with dates, give dates as the times, or pass Outbreak(model, initial, "2021-01-01") (--epoch).'
        )
    epoch.used = True
    with jax.ensure_compile_time_eval():
        return times.days - epoch.day


class Schedule(JobMethods, eqx.Module):
    """A parameter's value over time. A plain function of time serves too.

    Subclass this for a schedule that has arrays to differentiate, or jumps to declare.
    """

    @abc.abstractmethod
    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        """The value at time `t`; at a jump, the value after it."""

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        """The times at which the value jumps. Solvers end a step on each."""
        return jnp.zeros(0)


class Function(Schedule):
    """Any callable as a schedule. A plain function is static, so the model stays a tree of arrays."""

    arrays: Any
    rest: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.arrays, self.rest = eqx.partition(function, eqx.is_array)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        return jnp.asarray(eqx.combine(self.arrays, self.rest)(t), dtype=float)


@storable("Shifted")
class Shifted(Schedule):
    """Any schedule on a later clock: its value at t is the inner one's at `t + shift`."""

    schedule: Schedule
    shift: Any
    epoch: Any

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        with counting_from(self.epoch):
            return self.schedule(t + self.shift)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        with counting_from(self.epoch):
            return self.schedule.jumps - self.shift


@storable("Scaled")
class Scaled(Schedule):
    """A schedule times a factor."""

    schedule: Schedule
    factor: Any

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        return self.factor * self.schedule(t)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self.schedule.jumps


@storable("Spliced")
class Spliced(Schedule):
    """One value or schedule until `time`, and another from then on."""

    before: Any
    after: Any
    time: Any

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        before, after = (
            each(t) if isinstance(each, Schedule) else each for each in (self.before, self.after)
        )
        return jnp.where(jnp.less(t, self.time), before, after)

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        inner = [each.jumps for each in (self.before, self.after) if isinstance(each, Schedule)]
        return jnp.concatenate([jnp.reshape(self.time, 1), *inner])


def scaled(value: Any, factor: Any) -> Any:
    """A parameter's value times a factor, whether it is an array or a schedule."""
    return Scaled(value, factor) if isinstance(value, Schedule) else value * factor


def _times(times: Any) -> Float[Array, " knots"] | Dates:
    if isinstance(times, Dates):
        return times
    dated = are_dates(times)
    numbers = as_times(parse_days(times) if dated else times, "A schedule's times")
    return Dates(numbers) if dated else numbers


def _values(values: Any) -> Float[Array, "knots ..."]:
    return as_floats(values, "A schedule's values")


class Tabulated(Schedule):
    """A schedule made from one value for each of some times or dates. It stays within its values' range."""

    times: Any = eqx.field(converter=_times)
    values: Float[Array, "knots ..."] = eqx.field(converter=_values)

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if self.values.shape[:1] != (len(self.times),):
            raise InputError(
                f"{kind} needs one value for each time, but got {len(self.times)} times and values of shape "
                f"{self.values.shape}. Give the first value a time too, usually 0."
            )

    def __call__(self, t: Any) -> Float[Array, "..."]:
        if isinstance(self.times, Dates) and are_dates(t):
            return self._value(self.times.days, parse_days(t))
        return self._value(jnp.asarray(times_of(self.times)), t)

    @abc.abstractmethod
    def _value(self, times: Float[Array, " knots"], t: Any) -> Float[Array, "..."]: ...


def _piece(times: Float[Array, " knots"], t: Any) -> Array:
    """The place of the last of `times` that is not after `t`, or 0."""
    if len(times) <= 32:
        return jnp.sum(jnp.expand_dims(t, -1) >= times[1:], axis=-1)
    return jnp.searchsorted(times[1:], t, side="right", method="scan_unrolled")


def _position(times: Float[Array, " knots"], t: Any) -> tuple[Array, Array]:
    """The piece between two of `times` in which `t` lies, and how far through it, from 0 to 1."""
    piece = _piece(times[:-1], t)
    return piece, jnp.clip((t - times[piece]) / (times[piece + 1] - times[piece]), 0, 1)


@storable("Piecewise")
class Piecewise(Tabulated):
    """A step function: `values[i]` holds from `times[i]` until the next time. The times may be dates.

    The first value also holds before the first time. `Piecewise([0, 30], [0.3, 0.1])` drops on day 30, and
    `Piecewise(["2021-01-01", "2021-06-01"], [0, 0.2])` rises on 1 June in any window.
    """

    def _value(self, times: Float[Array, " knots"], t: Any) -> Float[Array, "..."]:
        return jnp.asarray(self.values)[_piece(times, t)]

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return times_of(self.times)[1:]


@storable("Interpolated")
class Interpolated(Tabulated):
    """Straight lines between a covariate's reports, and constant outside them."""

    def _value(self, times: Float[Array, " knots"], t: Any) -> Float[Array, "..."]:
        values = jnp.asarray(self.values)
        if len(times) == 1:
            return values[0]
        piece, share = _position(times, t)
        return values[piece] + share * (values[piece + 1] - values[piece])


@storable("Spline")
class Spline(Tabulated):
    """A smooth curve: the natural cubic B-spline whose control points are `values` at `times`.

    The times are evenly spaced numbers, or any dates. The curve passes through the first and last values and
    near the others, and is constant outside `times`. Unlike an interpolating spline it cannot overshoot, so
    values within bounds give a curve within bounds.
    """

    def __check_init__(self) -> None:
        any_spacing = is_traced(self.times) or not self._is_even()
        gaps = np.ones(1) if any_spacing else np.diff(np.asarray(self.times))
        if len(self.times) < 2 or not np.allclose(gaps, gaps[0], rtol=1e-4):
            raise InputError("Spline needs two or more evenly spaced times, such as np.linspace(0, 90, 7).")

    def _is_even(self) -> bool:
        return not isinstance(self.times, Dates)

    def _value(self, times: Float[Array, " knots"], t: Any) -> Float[Array, "..."]:
        values, last = jnp.asarray(self.values), len(times) - 1
        if self._is_even():
            position = last * jnp.clip((t - times[0]) / (times[-1] - times[0]), 0, 1)
            piece = jnp.minimum(position.astype(int), last - 1)
            u = position - piece
        else:
            piece, u = _position(times, t)
        # A mirrored point beyond each end makes the curve straight there.
        padded = jnp.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
        weights = ((1 - u) ** 3, 4 - 3 * u**2 * (2 - u), 4 - 3 * (1 - u) ** 2 * (1 + u), u**3)
        return jnp.asarray(sum(weight * padded[piece + k] for k, weight in enumerate(weights))) / 6


@storable("UnevenSpline")
class UnevenSpline(Spline):
    """A `Spline` at any times: each of its pieces is stretched to fit between two of them."""

    def _is_even(self) -> bool:
        return False
