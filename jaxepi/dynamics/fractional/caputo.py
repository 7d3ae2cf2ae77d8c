"""Fixed-step schemes for any tree-valued Caputo equation. They hold no host callback."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...backend.devices import on_cpu
from ...backend.placement import job
from .memory import Scalar, gamma, l1_gain, l1_memory, power_memory

Field = Callable[[Any, PyTree], PyTree]
Method = Literal["trapezoid", "l1"]
# A scheme is a first carry, whose first item is the state, and a function from (index, carry) to the next.
Scheme = tuple[tuple[Any, ...], Callable[[Any, tuple[Any, ...]], tuple[Any, ...]]]


@job
def solve_caputo(
    field: Field,
    y0: PyTree,
    order: Scalar,
    step: Scalar,
    steps: int,
    *,
    every: int = 1,
    start: Scalar = 0.0,
    method: Method = "trapezoid",
    fast: bool = True,
) -> PyTree:
    """Solve `D^order y = field(t, y)`, and return `y` at steps 0, `every`, 2 `every`, ... up to `steps`.

    Nothing is checked. It works under `jit`, `vmap`, `grad` and `jvp`, and is smooth in the order on (0, 1].

    Args:
        field: The right-hand side, which returns a tree like `y0`.
        y0: The state at `start`, where the memory begins: any tree of arrays.
        order: The order of the Caputo derivative.
        step: The length of a step.
        steps: How many steps to take, as a Python int.
        every: How many steps lie between saved states, as a Python int.
        start: The first time.
        method: `"trapezoid"`, a predictor-corrector with an error of `step^(1 + order)`, or `"l1"`, the
            explicit L1 scheme with an error of `step`.
        fast: Whether to sum the memory by exponentials, and not directly.
    """
    y0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), y0)
    if not on_cpu() and len(jax.tree.leaves(y0)) > 1:
        # A GPU launches something for each array, so the state is one vector there, with one memory.
        flat, unflatten = ravel_pytree(y0)

        def flat_field(t: Any, vector: Array) -> Array:
            slopes = field(t, unflatten(vector))
            return ravel_pytree(jax.tree.map(lambda y, slope: jnp.broadcast_to(slope, y.shape), y0, slopes))[
                0
            ]

        saved = solve_caputo(
            flat_field, flat, order, step, steps, every=every, start=start, method=method, fast=fast
        )
        return jax.vmap(unflatten)(saved)
    carry, advance = {"trapezoid": _trapezoid, "l1": _l1}[method](field, y0, order, step, steps, start, fast)

    def between_saves(carry: Any, first: Any) -> tuple[Any, PyTree]:
        if every == 1:
            carry = advance(first, carry)
        else:
            carry = jax.lax.fori_loop(0, every, lambda index, carry: advance(first + index, carry), carry)
        return carry, carry[0]

    _, saved = jax.lax.scan(between_saves, carry, every * jnp.arange(steps // every))
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), y0, saved)


def _inset() -> float:
    """How far inside a step the field is read, so that a schedule's jump at either end does not leak in.

    Steps here are short beside the time elapsed, so this is wider than `solvers.inset`.
    """
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


def _l1(field: Field, y0: PyTree, order: Any, step: Any, steps: int, start: Any, fast: bool) -> Scheme:
    gain = l1_gain(order, step)

    def advance(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, memory = carry
        slope = field(start + (index + _inset()) * step, y)
        increment = jax.tree.map(lambda slope, past: gain * slope - past, slope, memory.total())
        return jax.tree.map(jnp.add, y, increment), memory.push(increment)

    return (y0, l1_memory(order, y0, steps, fast=fast)), advance


def _trapezoid(field: Field, y0: PyTree, order: Any, step: Any, steps: int, start: Any, fast: bool) -> Scheme:
    """The product trapezoid rule on y = y0 + the fractional integral of the field.

    Unlike in the method of Diethelm, Ford and Freed (2002), predictor and corrector share one memory sum, and
    each step keeps its own slope at both ends, so a jump between two steps costs no accuracy.
    """
    scale = step**order
    gain = scale / gamma(2 + order)

    def advance(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, rise, memory = carry
        left = field(start + (index + _inset()) * step, y)
        known = jax.tree.map(lambda y0, past, left: y0 + past + order * gain * left, y0, memory.total(), left)
        # The predictor has the slope rise as much as it did in the last step.
        guess = jax.tree.map(lambda known, left, rise: known + gain * (left + rise), known, left, rise)
        right = field(start + (index + 1 - _inset()) * step, guess)
        y = jax.tree.map(lambda known, right: known + gain * right, known, right)
        return y, jax.tree.map(jnp.subtract, right, left), memory.push(left, right)

    memory = power_memory(order, scale, [lambda u: u, lambda u: 1 - u], y0, steps, fast)
    return (y0, jax.tree.map(jnp.zeros_like, y0), memory), advance
