"""Prior distributions.

Each is handled on the scale on which it has no ends: as it stands, in the logarithm, or in the logit. A search finds
the posterior's mode on that scale, so where the data say nothing it gives a typical value of the prior, never an end.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, ArrayLike, Float

from ...backend.placement import JobMethods
from ...core.errors import InputError
from ...core.results.encoding import decode, encode
from ...core.results.stored_names import storable

# So many standard deviations to each side of a normal's mean hold 95% of it.
Z95 = 1.959964
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Prior(JobMethods, eqx.Module):
    """What is believed of one number before the data are seen."""

    @property
    @abc.abstractmethod
    def support(self) -> tuple[Any, Any]:
        """The lowest and the highest value that it allows, or None where there is no such end."""

    @property
    @abc.abstractmethod
    def bulk(self) -> tuple[Any, Any]:
        """On its scale: the mode, and the standard deviation of the normal that has the same curvature there."""

    @abc.abstractmethod
    def loss(self, scaled: Array) -> Array:
        """On its scale: minus the log-density, counted from the mode."""

    @property
    @abc.abstractmethod
    def log_height(self) -> Any:
        """On its scale: the log-density at the mode."""

    def scaled(self, value: Any, xp: Any = jnp) -> Any:
        """A value on its scale. `xp` is NumPy on the host."""
        low, high = self.support
        if low is None and high is None:
            return value
        return (0 if low is None else xp.log(value - low)) - (0 if high is None else xp.log(high - value))

    def unscaled(self, scaled: Any) -> Any:
        """On the host: the reverse of `scaled`."""
        low, high = self.support
        with np.errstate(over="ignore"):
            if low is None:
                return scaled if high is None else high - np.exp(-scaled)
            return low + (np.exp(scaled) if high is None else (high - low) / (1 + np.exp(-scaled)))

    def log_stretch(self, value: Any, xp: Any = jnp) -> Any:
        """The logarithm of the derivative of `scaled`."""
        ends = [end for end in self.support if end is not None]
        return xp.log(sum(1 / xp.abs(value - end) for end in ends)) if ends else 0 * value

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The logarithm of the density."""
        value = jnp.asarray(value, float)
        density = self.log_height - self.loss(self.scaled(value)) + self.log_stretch(value)
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    def stiffness(self, scaled: Array) -> Array:
        """A positive stand-in for the second derivative of `loss`.

        It is that derivative or, where a heavy tail makes that less, the Gauss-Newton one of the residual √(2 loss).
        """

        def with_slope(scaled: Array) -> tuple[Array, Array]:
            return jax.jvp(self.loss, (scaled,), (jnp.ones_like(scaled),))

        (loss, slope), (_, bend) = jax.jvp(with_slope, (scaled,), (jnp.ones_like(scaled),))
        return jnp.maximum(bend, slope**2 / (2 * jnp.abs(loss) + 1e-6))

    def inner_ends(self) -> tuple[Any, Any]:
        """The ends of `support`, moved in a little so that the loss is finite on them. No end is an infinite one."""
        low, high = self.support
        margin = 1e-6 * abs((0 if high is None else high) - (0 if low is None else low)) + 1e-18
        return -np.inf if low is None else low + margin, np.inf if high is None else high - margin

    def usual(self, widths: float = Z95) -> tuple[float, float, float]:
        """The values so many widths below its mode, on it, and above it."""
        mode, width = self.bulk
        low, middle, high = self.unscaled(
            np.asarray(mode) + widths * np.asarray(width) * np.array([-1, 0, 1])
        )
        return float(low), float(middle), float(high)

    def __repr__(self) -> str:
        numbers = (f"{float(getattr(self, each.name)):.4g}" for each in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(numbers)})"


def _number(value: Any, what: str, *, positive: bool = True) -> np.ndarray:
    """An array, so that a program compiled for one prior serves all of its kind."""
    one = isinstance(value, Real) or (eqx.is_array(value) and value.shape == ())
    if not one or not math.isfinite(value) or (positive and value <= 0):  # pyright: ignore[reportArgumentType, reportOperatorIssue]
        raise InputError(f"{what} must be one number{' above 0' * positive}, not {value!r}.")
    return np.asarray(value, float)


class _Bell(Prior):
    """A prior that is normal on its scale."""

    def loss(self, scaled: Array) -> Array:
        mode, width = self._moments(jnp)
        return ((scaled - mode) / width) ** 2 / 2

    @abc.abstractmethod
    def _moments(self, xp: Any) -> tuple[Any, Any]: ...

    @property
    def bulk(self) -> tuple[Any, Any]:
        return self._moments(np)

    @property
    def log_height(self) -> Any:
        return -jnp.log(self._moments(jnp)[1]) - _LOG_ROOT_TWO_PI


@storable("Normal")
class Normal(_Bell):
    """A normal prior. Like any prior, it is cut at the bounds of the quantity that it is put on."""

    mean: Any
    sd: Any

    def __init__(self, mean: float, sd: float) -> None:
        self.mean, self.sd = _number(mean, "A Normal's mean", positive=False), _number(sd, "A Normal's sd")

    @property
    def support(self) -> tuple[Any, Any]:
        return None, None

    def _moments(self, xp: Any) -> tuple[Any, Any]:
        return self.mean, self.sd


@storable("LogNormal")
class LogNormal(_Bell):
    """A prior whose logarithm is normal, with the standard deviation `sigma`: 0.1 is about 10%."""

    median: Any
    sigma: Any

    def __init__(self, median: float, sigma: float) -> None:
        self.median, self.sigma = (
            _number(median, "A LogNormal's median"),
            _number(sigma, "A LogNormal's sigma"),
        )

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, None

    def _moments(self, xp: Any) -> tuple[Any, Any]:
        return xp.log(self.median), self.sigma


@storable("Gamma")
class Gamma(Prior):
    """A gamma prior, with the mean `shape / rate`."""

    shape: Any
    rate: Any

    def __init__(self, shape: float, rate: float) -> None:
        self.shape, self.rate = _number(shape, "A Gamma's shape"), _number(rate, "A Gamma's rate")

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, None

    @property
    def bulk(self) -> tuple[Any, Any]:
        return np.log(self.shape / self.rate), self.shape**-0.5

    def loss(self, scaled: Array) -> Array:
        from_mean = scaled - jnp.log(self.shape / self.rate)
        return self.shape * (jnp.exp(from_mean) - 1 - from_mean)

    @property
    def log_height(self) -> Any:
        return self.shape * (jnp.log(self.shape) - 1) - gammaln(self.shape)


@storable("Exponential")
class Exponential(Gamma):
    """An exponential prior, with the mean `1 / rate`."""

    def __init__(self, rate: float) -> None:
        self.shape, self.rate = np.asarray(1.0), _number(rate, "An Exponential's rate")

    def __repr__(self) -> str:
        return f"Exponential({float(self.rate):.4g})"


@storable("Beta")
class Beta(Prior):
    """A beta prior for a share, with the mean `a / (a + b)`."""

    a: Any
    b: Any

    def __init__(self, a: float, b: float) -> None:
        self.a, self.b = _number(a, "A Beta's a"), _number(b, "A Beta's b")

    @property
    def support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    @property
    def bulk(self) -> tuple[Any, Any]:
        return np.log(self.a / self.b), np.sqrt(1 / self.a + 1 / self.b)

    def _unnormalised(self, logit: Any) -> Array:
        return self.a * jax.nn.log_sigmoid(logit) + self.b * jax.nn.log_sigmoid(-logit)

    def loss(self, scaled: Array) -> Array:
        return self._unnormalised(jnp.log(self.a / self.b)) - self._unnormalised(scaled)

    @property
    def log_height(self) -> Any:
        return self._unnormalised(jnp.log(self.a / self.b)) - betaln(self.a, self.b)


@storable("Uniform")
class Uniform(Beta):
    """A prior under which all values from `low` to `high` are equally likely."""

    low: Any
    high: Any

    def __init__(self, low: float, high: float) -> None:
        self.a = self.b = np.asarray(1.0)
        self.low, self.high = _ends(low, high, "Uniform")

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def __repr__(self) -> str:
        return f"Uniform({float(self.low):.4g}, {float(self.high):.4g})"


def between(low: float, high: float) -> Prior:
    """The prior with 95% between two values: log-normal if they are positive, and otherwise normal."""
    low, high = map(float, _ends(low, high, "between"))
    if low > 0:
        return LogNormal(math.sqrt(low * high), math.log(high / low) / (2 * Z95))
    return Normal((low + high) / 2, (high - low) / (2 * Z95))


def prior_record(prior: Prior) -> dict[str, Any]:
    """A prior as plain JSON values."""
    arrays: dict[str, np.ndarray] = {}
    return {"prior": encode(prior, arrays), "numbers": {key: each.tolist() for key, each in arrays.items()}}


def prior_from(record: Mapping[str, Any]) -> Prior:
    """The reverse of `prior_record`."""
    return decode(record["prior"], {key: np.asarray(each, float) for key, each in record["numbers"].items()})


def _ends(low: Any, high: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    low, high = (_number(end, f"Each end of {what}", positive=False) for end in (low, high))
    if not low < high:
        raise InputError(f"{what} needs its lower end first and below the other, not {low:g} and {high:g}.")
    return low, high
