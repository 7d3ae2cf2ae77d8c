"""Bounded Levenberg-Marquardt as an Optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .loop import blocked

SMALL = 24


class MarquardtState(NamedTuple):
    """The last accepted point with its quadratic model, and how far that model is trusted."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    damping: Float[Array, ""]
    growth: Float[Array, ""]
    promised: Float[Array, ""]
    converged: Bool[Array, ""]


def levenberg_marquardt(*, damping: float = 1e-2) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt within bounds, the default optimizer of `fit`.

    It needs the Gauss-Newton matrix as the extra argument `curvature`. Every direction is damped alike, which
    suits variables of one scale, such as logarithms, and leaves undetermined directions where they start.

    Args:
        damping: The first step's damping, relative to the largest curvature.
    """

    def init(point: Any) -> MarquardtState:
        zero = jnp.zeros((), point.dtype)
        matrix = jnp.zeros((point.size, point.size), point.dtype)
        return MarquardtState(point, zero + jnp.inf, 0 * point, matrix, zero, zero + 2, zero, zero > 0)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Array,
        grad: Array,
        curvature: Array,
        lower: Array,
        upper: Array,
        tolerance: Array,
        **_: Any,
    ) -> tuple[Array, MarquardtState]:
        first, gain = jnp.isinf(state.value), state.value - value
        accepted = gain > 0
        point, value, grad, curvature = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (params, value, grad, curvature), tuple(state[:4])
        )
        largest = jnp.max(jnp.diagonal(curvature))
        # Nielsen's rule: relax smoothly as the model proves right, and back off ever faster as it fails.
        relax = jnp.clip(1 - (2 * gain / state.promised - 1) ** 3, 1 / 3, 2)
        weight = jnp.where(first, damping * largest, state.damping * jnp.where(accepted, relax, state.growth))
        limits = jnp.finfo(point.dtype)
        weight = jnp.maximum(weight, 100 * limits.eps * largest + limits.tiny)

        free = ~blocked(grad, point, lower, upper)
        system = jnp.where(free[:, None] & free, curvature, 0) + weight * jnp.eye(point.size)
        step = jnp.clip(point - solve_definite(system, jnp.where(free, grad, 0)), lower, upper) - point
        promised = -jnp.sum(step * (grad + jnp.sum(curvature * step, axis=1) / 2))
        small = tolerance * jnp.abs(value)
        converged = ~first & (jnp.abs(gain) <= small) & (jnp.abs(promised) <= small)
        growth = jnp.where(accepted, 2, 2 * state.growth)
        return point + step - params, MarquardtState(
            point, value, grad, curvature, weight, growth, promised, converged
        )

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def solve_definite(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a positive definite system."""
    if len(vector) > SMALL:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)

    # Gauss-Jordan elimination, which needs no pivoting here. At this size a call to LAPACK costs more.
    def eliminate(k: Array, rows: Array) -> Array:
        row, column = rows[k], rows[:, k]
        row = row / row[k]
        return jnp.where(jnp.arange(len(rows))[:, None] == k, row, rows - column[:, None] * row)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
