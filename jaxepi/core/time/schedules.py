"""Parameters as functions of time."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arrays import as_floats, as_times, is_traced
from ..errors import InputError


class Schedule(eqx.Module):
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


def _times(times: Any) -> Float[Array, " knots"]:
    return as_times(times, "A schedule's times")


def _values(values: Any) -> Float[Array, "knots ..."]:
    return as_floats(values, "A schedule's values")


class Tabulated(Schedule):
    """A schedule made from one value for each of some times. It never leaves the range of its values."""

    times: Float[Array, " knots"] = eqx.field(converter=_times)
    values: Float[Array, "knots ..."] = eqx.field(converter=_values)

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if self.values.shape[:1] != self.times.shape:
            raise InputError(
                f"{kind} needs one value for each time, but got {len(self.times)} times and values of shape "
                f"{self.values.shape}. Give the first value a time too, usually 0."
            )


class Piecewise(Tabulated):
    """A step function: `values[i]` holds from `times[i]` until the next time.

    The first value also holds before the first time. `Piecewise([0, 30], [0.3, 0.1])` drops on day 30.
    """

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        method = "compare_all" if len(self.times) <= 32 else "scan_unrolled"
        return self.values[jnp.maximum(jnp.searchsorted(self.times, t, side="right", method=method) - 1, 0)]

    @property
    def jumps(self) -> Float[Array, " jumps"]:
        return self.times[1:]


class Spline(Tabulated):
    """A smooth curve: the natural cubic B-spline whose control points are `values` at evenly spaced `times`.

    It passes through the first and last values and near the others, and is constant outside `times`.
    Unlike an interpolating spline it cannot overshoot, so values within bounds give a curve within bounds.
    """

    def __check_init__(self) -> None:
        gaps = np.ones(1) if is_traced(self.times) else np.diff(np.asarray(self.times))
        if len(self.times) < 2 or not np.allclose(gaps, gaps[0], rtol=1e-4):
            raise InputError("Spline needs two or more evenly spaced times, such as np.linspace(0, 90, 7).")

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        last = len(times) - 1
        position = last * jnp.clip((t - times[0]) / (times[-1] - times[0]), 0, 1)
        piece = jnp.minimum(position.astype(int), last - 1)
        u = position - piece
        padded = jnp.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
        weights = ((1 - u) ** 3, 4 - 3 * u**2 * (2 - u), 4 - 3 * (1 - u) ** 2 * (1 + u), u**3)
        return jnp.asarray(sum(weight * padded[piece + k] for k, weight in enumerate(weights))) / 6
