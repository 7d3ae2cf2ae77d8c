"""Checking numbers as they come in, whether they are concrete or traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.placement import job
from ..backend.tracing import is_traced as is_traced
from .errors import InputError


def as_floats(value: Any, what: str) -> Float[Array, "..."]:
    """`value` as a JAX array of the default float type. Concrete values must be finite."""
    return on_device(as_numbers(value, what))


@job
def on_device(tree: Any) -> Any:
    """NumPy arrays as JAX's. They stay concrete inside `jit`, so that constants are still checked there."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree
        )


def as_numbers(value: Any, what: str) -> Any:
    """`as_floats`, but concrete values stay on the host, where small arrays cost far less."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        numbers = None if isinstance(value, str | None) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None:
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r}.")
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite, but it holds {numbers[~np.isfinite(numbers)].flat[0]}.")
    return numbers


def as_times(times: Any, what: str = "times") -> Float[Array, " times"]:
    """`times` as a non-empty, strictly increasing vector."""
    vector = as_floats(times, what)
    if vector.ndim != 1 or vector.size == 0:
        raise InputError(f"{what} must be a list of days such as range(101), not of shape {vector.shape}.")
    if not is_traced(vector) and (np.diff(np.asarray(vector)) <= 0).any():
        raise InputError(f"{what} must be strictly increasing. Sort them and drop repeats.")
    return vector


def as_order(order: Any) -> Float[Array, ""]:
    """The order of a Caputo derivative, as one number in (0, 1]."""
    value = as_floats(order, "order")
    if value.ndim:
        raise InputError(f"order must be one number, not of shape {value.shape}. Use jax.vmap for several.")
    if not is_traced(value) and not 0 < float(value) <= 1:
        raise InputError(f"order must be above 0 and at most 1, not {float(value):g}. Order 1 is the ODE.")
    return value


def require_count(value: Any, what: str, least: int = 1) -> int:
    """`value` as a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def require_positive(value: Any, what: str) -> float:
    """`value` as a finite number above zero."""
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array) or not 0 < value < np.inf:
        raise InputError(f"{what} must be a number above zero, not {value!r}.")
    return float(value)
