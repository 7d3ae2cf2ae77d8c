"""Steps of one length for Diffrax's own solvers."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float, PyTree

from .time_grid import next_stop


class FixedSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Steps of one length for any Diffrax solver, cut short at the reporting times and at jumps.

    The tolerances are those that an implicit solver takes for its root finder.
    """

    step: Any
    times: Float[Array, " times"]
    jumps: Float[Array, " jumps"]
    rtol: Any
    atol: Any
    norm: Callable[[PyTree], Any] = eqx.field(static=True, default=optimistix.rms_norm)

    def wrap(self, direction: Any) -> "FixedSteps":
        return self

    def _end(self, t: Any) -> Any:
        end = next_stop(t, self.step, jax.lax.stop_gradient(jnp.concatenate([self.times, self.jumps])))
        # A step onto a jump ends just before it, so that no stage reads the next value.
        before = jnp.nextafter(jax.lax.stop_gradient(end), -jnp.inf)
        return jnp.where(jnp.any(self.jumps == end), before, end)

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Any, None]:
        return self._end(t0), None

    def adapt_step_size(self, t0: Any, t1: Any, *_: Any, **__: Any) -> tuple[Any, Any, Any, Any, None, Any]:
        after = jnp.nextafter(jax.lax.stop_gradient(t1), jnp.inf)
        jumped = jnp.any(self.jumps == after)
        start = jnp.where(jumped, after, t1)
        return True, start, self._end(start), jumped, None, diffrax.RESULTS.successful
