"""R0 of a model whose rates change with time."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..backend.compiling import compiled_plainly
from ..core.equations import has_events, vector_field
from ..core.errors import InputError, SolveError
from ..core.model import Model
from ..core.state import State
from ..core.time.clock import depends_on_time
from ..core.time.jumps import jump_times
from ..dynamics.time_grid import with_jumps
from .next_generation import linearised, next_generation_radius

# The period is cut into this many pieces, in each of which the rates are held at their middle.
_PIECES = 4096


@compiled_plainly
def _frozen(model: Model, x: State, times: Any) -> tuple[Array, ...]:
    """At each time F, V, the number that they give, and how fast the population would change."""

    def at(t: Array) -> tuple[Array, ...]:
        new, transitions = linearised(model, x, t)
        change = ravel_pytree(vector_field(model, t, x))[0]
        return new, transitions, next_generation_radius(model, x, new, transitions), change

    return jax.vmap(at)(jnp.asarray(times))


def range_over_time(model: Model, x: State) -> tuple[float, float] | None:
    """The least and the greatest reproduction number in two years and after each jump, unless they are the same."""
    if not depends_on_time(model, x):
        return None
    jumps = np.asarray(jump_times(model, x))
    # Steps that are no whole numbers meet every part of a week, or of a year if that is the unit of time.
    times = np.concatenate([2.8651 * np.arange(256), np.where(np.isfinite(jumps), jumps, 0).clip(0) + 1e-6])
    numbers = np.asarray(_frozen(model, x, times)[2])
    low, high = float(np.nanmin(numbers)), float(np.nanmax(numbers))
    return None if math.isclose(low, high, rel_tol=1e-3) else (low, high)


def periodic_r0(model: Model, x: State, period: float) -> float:
    """The number R for which y' = (F(t) / R - V(t)) y neither grows nor shrinks over a period (Wang and Zhao, 2008)."""
    from scipy.linalg import expm
    from scipy.optimize import brentq

    ends = with_jumps(np.linspace(0, period, _PIECES + 1), np.asarray(jump_times(model, x)))
    middles, spans = (ends[1:] + ends[:-1]) / 2, np.diff(ends)[:, None, None]
    new, transitions, numbers, change = jax.device_get(_frozen(model, x, middles))
    everyone = sum(float(jnp.sum(each)) for each in x.values())
    if has_events(model, x) or np.ptp(change, axis=0).max() * period > 1e-6 * everyone:
        raise InputError(
            f"Without infection, the population of {type(model).__name__} changes with the season or by events. The "
            "R0 of a period needs it steady. Simulate a few cases over several periods instead."
        )

    def log_growth(log_number: float) -> float:
        steps = expm((new * math.exp(-log_number) - transitions) * spans)

        def onward(carry: tuple[Any, float], step: Any) -> tuple[Any, float]:
            product = step @ carry[0]
            return product / np.abs(product).max(), carry[1] + math.log(np.abs(product).max())

        product, scale = functools.reduce(onward, steps, (np.eye(new.shape[1]), 0.0))
        return scale + math.log(np.abs(np.linalg.eigvals(product)).max())

    if not new.any():
        return 0.0
    middle = math.log(np.mean(numbers[np.isfinite(numbers)]))
    for reach in (1, 3, 6):
        if log_growth(middle - reach) > 0 > log_growth(middle + reach):
            return math.exp(brentq(log_growth, middle - reach, middle + reach, xtol=1e-9))  # pyright: ignore[reportArgumentType]
    raise SolveError(
        "There is no R0 for this period. Check that infected people leave every infected compartment."
    )
