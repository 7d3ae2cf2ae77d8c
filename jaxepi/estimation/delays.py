"""A gamma-distributed delay as a chain of stages in the ODE, so that fits and filters can share it.

A gamma of shape a and rate b is the sum of whole exponential stages of that rate and a remainder of shape 2 or
less. Two more stages match that remainder's first three moments (the Coxian with gamma normalisation of Tijms,
2003). So the delay has the gamma's mean, variance and skew, and is the gamma exactly if a is a whole number.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError

MOST_STAGES = 400


def stage_count(delay: Any, sd: Any) -> int:
    """How many stages any delay and standard deviation within these numbers or bounds can need."""
    if sd is None:
        return 2 if np.any(delay) else 0
    shape = float(np.max(delay) / np.min(sd)) ** 2
    if shape > MOST_STAGES:
        raise InputError(
            f"A delay of {np.max(delay):g} days with a standard deviation of {np.min(sd):g} is all but fixed. Give "
            f"a delay_sd of at least {np.max(delay) / math.sqrt(MOST_STAGES):.3g}, or move the column's dates back."
        )
    return max(2, math.ceil(shape))


def through_stages(source: Any, stages: Float[Array, " stages"], delay: Any, sd: Any) -> tuple[Array, Array]:
    """How fast each stage changes, and what comes out. In a steady state every stage equals the source."""
    if sd is None:
        return 2 / delay * (jnp.stack([source, stages[0]]) - stages), stages[1]
    shape, count = (delay / sd) ** 2, len(stages)
    whole = jnp.clip(jnp.ceil(shape) - 2, 0, count - 2)
    rate, remainder = shape / delay, shape - whole
    mean = remainder / rate
    # The two rates meet at shape 2. The small addition keeps the root's derivative finite there.
    apart = jnp.sqrt((1 - remainder / 2) / (1 + remainder) + 1e3 * jnp.finfo(stages.dtype).eps)
    fast, slow = 2 * (1 + apart) / mean, 2 * (1 - apart) / mean
    through_both = slow * (mean - 1 / fast)
    outflows = jnp.concatenate([(stages[0] + through_both * (stages[1] - stages[0]))[None], stages[2:]])
    inflows = jnp.concatenate([jnp.stack([source, stages[0]]), outflows[:-1]])
    rates = jnp.concatenate([jnp.stack([fast, slow]), jnp.full(count - 2, rate)])
    return rates * (inflows - stages), jnp.sum(jnp.where(np.arange(count - 1) == whole, outflows, 0))
