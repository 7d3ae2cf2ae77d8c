"""Any object with `log_prob` as a prior.

Its log-density is read once, into a cubic spline on the prior's scale. So it need not be written in JAX, a fit can
store it without code, and a normal or log-normal one is reproduced exactly.
"""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.parameters import with_values
from ...core.results.stored_names import storable
from .priors import Prior

KNOTS = 257
# Every call of the user's function gets this many values, so that one written in JAX compiles once.
_PROBES = 4097
# The table reaches so many widths from the mode, or to where the density has fallen by e to the second number.
_WIDEST, _DEEPEST = 60.0, 500.0


@storable("TabulatedPrior")
class TabulatedPrior(Prior):
    """A prior read from the user's own. The knots are even in asinh((scaled - mode) / width), up to `reach`."""

    label: str = eqx.field(static=True)
    low: Any
    high: Any
    mode: Any = None
    width: Any = None
    height: Any = None
    reach: Any = None
    cubics: Any = None

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def bulk(self) -> tuple[Any, Any]:
        return self.mode, self.width

    @property
    def log_height(self) -> Any:
        return self.height

    def loss(self, scaled: Array) -> Array:
        widths, (first, last) = (scaled - self.mode) / self.width, self.reach
        spacing = (last - first) / (KNOTS - 1)
        inside = jnp.clip(widths, jnp.sinh(first), jnp.sinh(last))
        knot = jnp.clip(((jnp.arcsinh(inside) - first) / spacing).astype(jnp.int32), 0, KNOTS - 2)
        h, (a, b, c, d) = inside - jnp.sinh(first + knot * spacing), jnp.asarray(self.cubics)[:, knot]
        # Beyond the table the loss goes on in a straight line.
        return ((a * h + b) * h + c) * h + d + ((3 * a * h + 2 * b) * h + c) * (widths - inside)

    def __repr__(self) -> str:
        return self.label


def as_prior(given: Any, name: str) -> Prior:
    """`given` as the prior of the quantity `name`."""
    if isinstance(given, Prior):
        return given
    if not callable(getattr(given, "log_prob", None)):
        raise InputError(
            f"The prior of {name} must be like je.priors.between(0.1, 0.3), or have a method log_prob, but it is "
            f"{given!r}. To hold a value, use fixed."
        )
    from scipy.interpolate import CubicSpline

    density = _UsersLogProb(given, name)
    prior = TabulatedPrior(type(given).__name__, *density.support())

    def log_density(scaled: np.ndarray) -> np.ndarray:
        values = prior.unscaled(scaled)
        with np.errstate(all="ignore"):
            return np.nan_to_num(density(values) - prior.log_stretch(values, np), nan=-np.inf, neginf=-np.inf)

    with np.errstate(all="ignore"):
        grid = np.unique(prior.scaled(density.probes, np))
    grid = grid[np.isfinite(grid)]
    if np.argmax(log_density(grid)) in (0, len(grid) - 1) or np.ptp(log_density(grid)) < 1:
        raise InputError(
            f"The prior of {name} has no most likely value. Give a proper distribution, or bounds."
        )
    for _ in range(2):
        best = np.clip(np.argmax(log_density(grid)), 1, len(grid) - 2)
        grid = np.linspace(grid[best - 1], grid[best + 1], _PROBES)
    mode, height = grid[np.argmax(found := log_density(grid))], found.max()
    away = np.geomspace(1e-12, 1e12, _PROBES)
    losses = [height - log_density(mode + side * away) for side in (-1, 1)]
    # A normal's loss is a half at one standard deviation.
    width = np.mean([away[np.argmax(each >= 0.5)] for each in losses])
    ends = [away[np.argmax(np.append(each[1:] > _DEEPEST, True))] / width for each in losses]
    reach = np.arcsinh(np.minimum(ends, _WIDEST)) * [-1, 1]
    knots = np.sinh(np.linspace(reach[0], reach[1], KNOTS))
    values = height - log_density(mode + width * knots)
    if not np.isfinite(values).all():
        raise InputError(f"The prior of {name} has a gap. Give one that is positive on a single interval.")
    table = {
        "mode": mode,
        "width": width,
        "height": height,
        "reach": reach,
        "cubics": CubicSpline(knots, values).c,
    }
    return with_values(prior, {field: np.asarray(value, float) for field, value in table.items()})


class _UsersLogProb:
    """The user's `log_prob` as a function of NumPy arrays, and the values at which to probe it."""

    def __init__(self, given: Any, name: str) -> None:
        self.given, self.name = given, name
        # NumPyro's distributions say where they end, and need not be -inf beyond.
        support = getattr(given, "support", None)
        self.ends = [
            float(np.min(getattr(support, f"{side}_bound", sign * np.inf)))
            for side, sign in (("lower", -1), ("upper", 1))
        ]
        sizes = np.geomspace(1e-15, 1e15, _PROBES // 2)
        self.probes = np.concatenate([-sizes[::-1], [0], sizes])
        if np.isfinite(self.ends).all():
            self.probes = self.ends[0] + np.ptp(self.ends) / (1 + np.exp(np.linspace(25, -25, _PROBES)))

    def __call__(self, values: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
        padded = np.resize(values, _PROBES)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                found = np.asarray(self.given.log_prob(jnp.asarray(padded)), float).reshape(_PROBES)
            except (TypeError, ValueError):  # It takes one number at a time, or sums over many.
                found = np.array([self._one(value) for value in padded])
        usable = np.isfinite(found) & (padded >= self.ends[0]) & (padded <= self.ends[1])
        return np.where(usable, found, -np.inf)[: len(values)]

    def _one(self, value: float) -> float:
        try:
            found = np.asarray(self.given.log_prob(value), float)
        except (ValueError, ArithmeticError):  # Such as the logarithm of a negative number.
            return -np.inf
        if found.size != 1:
            raise InputError(
                f"The prior of {self.name} is of several numbers. Give a prior of one, which then holds for each "
                f"entry, or name the entries: {self.name}[0]."
            )
        return found.item()

    def support(self) -> tuple[Any, Any]:
        """The ends of the values that have a density, or None where there is no end."""
        found = self(self.probes)
        inside = np.flatnonzero(np.isfinite(found))
        if not len(inside):
            raise InputError(
                f"The log_prob of the prior of {self.name} is not finite at any value. Check it."
            )
        ends = []
        for declared, last, beyond in zip(self.ends, inside[[0, -1]], inside[[0, -1]] + [-1, 1], strict=True):
            if np.isfinite(declared) or not 0 <= beyond < _PROBES:
                ends.append(declared if np.isfinite(declared) else None)
            elif self.probes[last] * self.probes[beyond] == 0:
                ends.append(0.0)
            else:
                ends.append(self._edge(self.probes[last], self.probes[beyond], found.max()))
        return tuple(None if end is None else np.asarray(end, float) for end in ends)  # pyright: ignore[reportReturnType]

    def _edge(self, inside: Any, outside: Any, highest: float) -> float | None:
        """Where the density ends between two values, or None if it has merely become too small to represent."""
        if self(np.array([inside]))[0] < highest - _DEEPEST and not np.isclose(outside, 1, atol=0.02):
            return 0.0 if 0 < outside < inside else None
        for _ in range(4):
            grid = np.linspace(inside, outside, _PROBES)
            first = max(1, int(np.argmax(np.isinf(self(grid)))))
            inside, outside = grid[first - 1], grid[first]
        return float(f"{inside:.12g}")
