"""Bounded Levenberg-Marquardt as an Optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from ..backend.linear_algebra import solve_definite
from .loop import blocked

MOST_CORRECTIONS = 2


class MarquardtState(NamedTuple):
    """The last accepted point with its quadratic model, how far that is trusted, and the trial under way.

    Attributes:
        growth: The factor by which the damping rises if the trial is rejected.
        predicted_reduction: How far the quadratic model says that the trial lowers the objective.
        excess: How far the last trial lay above the accepted point.
        corrections: How many short steps have been taken from a trial that overshot.
    """

    point: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    damping: Float[Array, ""]
    growth: Float[Array, ""]
    predicted_reduction: Float[Array, ""]
    excess: Float[Array, ""]
    corrections: Float[Array, ""]
    converged: Bool[Array, ""]


def levenberg_marquardt(*, damping: float = 1e-2) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt within bounds, the default optimizer of `fit`.

    It needs the Gauss-Newton matrix as the extra argument `curvature`. Every direction is damped alike, which
    suits variables of one scale, such as logarithms, and leaves undetermined directions where they start.

    Epidemic fits follow narrow, curved valleys, where a long step lands on the wall. Before giving up such a
    step, it tries short ones from there back to the floor. That does the job of geodesic acceleration with
    no second derivatives.

    Args:
        damping: The first step's damping, relative to the largest curvature.
    """

    def init(point: Any) -> MarquardtState:
        zero = jnp.zeros((), point.dtype)
        matrix = jnp.zeros((point.size, point.size), point.dtype)
        return MarquardtState(
            point, zero + jnp.inf, 0 * point, matrix, zero, zero + 2, zero, zero, zero, zero > 0
        )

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
        first, true_reduction = jnp.isinf(state.value), state.value - value
        accepted = true_reduction > 0
        # A trial that overshot is corrected unless it is wild, and only while each correction halves its excess.
        correctable = jnp.where(state.corrections == 0, 100 * jnp.abs(state.value), state.excess / 2)
        correcting = (
            (true_reduction < 0)
            & (-true_reduction < correctable)
            & (state.corrections < MOST_CORRECTIONS)
            & (state.predicted_reduction > 0)
        )

        def choose(fresh: Array) -> tuple[Array, ...]:
            pairs = zip((params, value, grad, curvature), state[:4], strict=True)
            return tuple(jnp.where(fresh, new, old) for new, old in pairs)

        best, base = choose(accepted), choose(accepted | correcting)
        point, slope, matrix = base[0], base[2], base[3]
        largest = jnp.max(jnp.where(jnp.eye(point.size, dtype=bool), matrix, 0))
        # The rule of Nielsen (1999): with ρ = true over predicted reduction, the damping of an accepted step is
        # multiplied by 1 - (2ρ - 1)³. After each rejection in a row it rises twice as fast as before.
        relax = jnp.clip(1 - (2 * true_reduction / state.predicted_reduction - 1) ** 3, 1 / 4, 2)
        change = jnp.where(accepted, relax, jnp.where(correcting, 1, state.growth))
        limits = jnp.finfo(point.dtype)
        weight = jnp.where(first, damping * largest, state.damping * change)
        weight = jnp.maximum(weight, 100 * limits.eps * largest + limits.tiny)

        step = _bounded_step(point, slope, matrix, jnp.where(correcting, 100 * weight, weight), lower, upper)
        predicted_reduction = -jnp.sum(step * (slope + jnp.sum(matrix * step, axis=1) / 2))
        predicted_reduction = jnp.where(correcting, state.predicted_reduction, predicted_reduction)
        small = tolerance * jnp.abs(best[1])
        # Under heavy damping every step is small, so it says nothing unless a step has just failed.
        unhindered = ~accepted | (weight <= max(1e-6, 1e3 * float(limits.eps)) * largest)
        return point + step - params, MarquardtState(
            *best,
            damping=weight,
            growth=jnp.where(accepted, 2, jnp.where(correcting, 1, 2) * state.growth),
            predicted_reduction=predicted_reduction,
            excess=-true_reduction,
            corrections=jnp.where(correcting, state.corrections + 1, 0),
            converged=~first
            & unhindered
            & (jnp.abs(true_reduction) <= small)
            & (jnp.abs(predicted_reduction) <= small),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _bounded_step(
    point: Array, slope: Array, matrix: Array, weight: Array, lower: Array, upper: Array
) -> Array:
    """The damped step, solved a second time with the variables that left their bounds held on them.

    Merely cutting those short would throw the step out of the valley, and searches would stall there.
    """

    def attempt(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        held, step = carry
        step = jnp.where(held, step, 0)
        system = jnp.where(held[:, None] | held, 0, matrix) + weight * jnp.eye(point.size)
        wanted = (
            point + step - solve_definite(system, jnp.where(held, 0, slope + jnp.sum(matrix * step, axis=1)))
        )
        return held | (wanted < lower) | (wanted > upper), jnp.clip(wanted, lower, upper) - point

    return jax.lax.fori_loop(0, 2, attempt, (blocked(slope, point, lower, upper), jnp.zeros_like(point)))[1]
