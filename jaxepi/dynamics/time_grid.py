"""Where fixed steps end: on every reporting time, on every jump, and often enough in between."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import as_times, is_traced
from ..core.errors import InputError

# Traced jumps cannot be counted, so steps are made ready for this many between two reporting times.
TRACED_CUTS = 2
_ON_THE_GRID = 1e-9


def fixed_times(times: Any) -> np.ndarray:
    """`times` on the host, for a scheme whose number of steps follows from them."""
    if is_traced(times):
        raise InputError(
            "times fixes the number of steps, so it cannot be traced. Make it with NumPy, outside the "
            "arguments of the function that you jit or vmap."
        )
    return np.asarray(as_times(times), dtype=float)


def step_counts(spans: Any, step: float) -> Any:
    """How many equal steps of at most `step`, give or take rounding, cover each span. They may be vast."""
    return np.maximum(np.ceil(np.asarray(spans) / step * (1 - 1e-6)), 1)


def with_jumps(times: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """`times`, and the jumps that fall between them."""
    inside = jumps[(jumps > times[0]) & (jumps < times[-1])]
    return np.union1d(times, inside[~_on_grid(inside, times)]) if len(inside) else times


def subdivided(stops: np.ndarray, counts: Any) -> np.ndarray:
    """The ends of so many equal steps from each stop to the next."""
    ends = np.append(0, np.cumsum(np.broadcast_to(counts, len(stops) - 1)))
    return np.interp(np.arange(ends[-1] + 1), ends, stops)


def next_stop(t: Any, step: Any, stops: Float[Array, " stops"]) -> Float[Array, ""]:
    """The end of a step from `t`, cut short at the first of `stops` that it would reach. All may be traced."""
    stop, end = jnp.min(stops, where=stops > t, initial=jnp.inf), t + step
    return jnp.where((end + 1e-6 * step >= stop) | (end <= t), stop, end)


def cuts_needed(jumps: Any, times: Any = None, movable: int = 0) -> int:
    """How many times `rollout` must be ready to cut an interval, so that no step crosses a jump.

    Args:
        jumps: The jumps whose times are known.
        times: The intervals' ends. By default, the whole numbers.
        movable: How many more jumps there are, which may fall anywhere.
    """
    if is_traced((jumps, times)):
        return min(len(jumps), TRACED_CUTS) + movable
    jumps = np.unique(np.asarray(jumps))
    jumps = jumps[np.isfinite(jumps)]
    if times is None:
        times = np.union1d(np.floor(jumps), np.floor(jumps) + 1)
    times = np.asarray(times)
    jumps = jumps[(jumps >= times[0]) & (jumps < times[-1])] if len(jumps) else jumps
    if not len(jumps) or (not movable and _on_grid(jumps, times).all()):
        return movable
    return movable + int(np.bincount(np.searchsorted(times, jumps, side="right")).max())


def _on_grid(jumps: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.clip(np.searchsorted(times, jumps), 1, len(times) - 1)
    return np.minimum(np.abs(times[after] - jumps), np.abs(times[after - 1] - jumps)) <= _ON_THE_GRID
