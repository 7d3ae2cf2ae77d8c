"""The model with a Caputo derivative of fractional order on every equation."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import as_order, require_count, require_positive
from ...backend.compiling import compiled, single_kernel
from ...core.equations import balance, flows_at, initial_state, rates, structure
from ...core.errors import InputError, require_names
from ...core.model import Model
from ...core.state import State
from ...core.results.trajectory import Trajectory, require_solved
from .caputo import Method, solve_caputo
from ..closures import with_closures_as_leaves
from ..limits import fixed_times, require_memory, step_counts

# The direct sum costs the square of this, which is already minutes.
MOST_DIRECT_STEPS = 200_000


def simulate_fractional(
    model: Model,
    initial: Mapping[str, Any],
    times: Any,
    *,
    order: Any,
    step: float = 0.01,
    method: Method = "trapezoid",
    fast: bool = True,
    max_steps: int = 10_000_000,
) -> Trajectory:
    """Solve the model in fractional order. This works under `jit`, `vmap`, `grad` and `jacfwd`.

    The result's flows are the fractional integrals of their rates, so that each compartment still changes by
    its inflows less its outflows. Below order 1 they can fall as well as rise.

    Args:
        model: The model.
        initial: The state at `times[0]`, where the memory begins. A compartment left out is 0.
        times: The increasing times, in days, at which to report. They cannot be traced.
        order: The order of the Caputo derivative, above 0 and at most 1. Order 1 is the ODE.
        step: The longest step, in days. Steps are equal. They land on evenly spaced `times`, and other
            times are interpolated.
        method: `"trapezoid"`, a predictor-corrector whose error falls as `step^(1 + order)`, or `"l1"`, the
            explicit L1 scheme, whose error falls as `step`.
        fast: Whether to sum the memory by exponentials. The direct sum costs the square of the steps.
        max_steps: A request for more steps than this is refused.
    """
    x, times, order = initial_state(model, initial), fixed_times(times), as_order(order)
    require_names("method", [method], ("trapezoid", "l1"), "simulate_fractional")
    step, max_steps = require_positive(step, "step"), require_count(max_steps, "max_steps")

    span, intervals = times[-1] - times[0], len(times) - 1
    even = np.allclose(times, np.linspace(times[0], times[-1], len(times)), rtol=0, atol=1e-12 * span)
    every = step_counts(span / max(intervals, 1), step) if even else 1
    steps = every * intervals if even else step_counts(span, step)
    if steps > max_steps:
        raise InputError(
            f"A step of {step:g} over {span:g} days makes {steps:.3g} steps, more than max_steps "
            f"({max_steps:,}). Lengthen the step, or raise max_steps."
        )
    if not fast and steps > MOST_DIRECT_STEPS:
        raise InputError(f"{steps:,.0f} steps are too many for the direct memory sum. Use the fast one.")
    size = sum(each.size for each in (*x.values(), *(flow.rate for flow in structure(model, x).values())))
    require_memory(
        size * (steps / every + (64 if fast else steps)),
        f"{steps:,.0f} steps of {size:,} compartments and flows",
        "Lengthen the step, or report at fewer and evenly spaced times.",
    )

    length = np.asarray(span / steps if steps else step)
    model = with_closures_as_leaves(model)
    trajectory = _simulate(model, x, times, order, length, int(steps), int(every), bool(even), method, fast)
    require_solved(
        trajectory.ok,
        f"The fractional solve of {type(model).__name__} turned negative, infinite or NaN at a step of "
        f"{length:.3g}. Shorten the step: the fastest rate times step^order must stay below about 1.",
    )
    return trajectory


@compiled
def _simulate(
    model: Model,
    x: State,
    times: Any,
    order: Any,
    step: Any,
    steps: int,
    every: int,
    even: bool,
    method: Method,
    fast: bool,
) -> Trajectory:
    def field(t: Any, y: tuple[State, State]) -> tuple[State, State]:
        flows = flows_at(model, t, y[0])
        return balance(flows, y[0]), rates(flows)

    y0 = (x, jax.tree.map(jnp.zeros_like, rates(flows_at(model, times[0], x))))
    saved = single_kernel(solve_caputo)(
        field, y0, order, step, steps, every=every, start=times[0], method=method, fast=fast
    )
    # Too long a step can give finite nonsense, which shows as negative people.
    everyone = sum(jnp.sum(value[0] + jnp.abs(value[-1])) for value in saved[0].values())
    lowest = jnp.stack([jnp.min(value) for value in saved[0].values()]).min()
    ok = (lowest >= -1e-6 * everyone) & jnp.isfinite(everyone) & (order > 0) & (order <= 1)

    if not even:
        position = (times - times[0]) / step
        before = jnp.minimum(position.astype(int), steps - 1)
        between = jax.vmap(lambda a, b, share: a + share * (b - a))
        saved = jax.tree.map(lambda y: between(y[before], y[before + 1], position - before), saved)
    states, flows = jax.tree.map(lambda value: value * jnp.where(ok, 1, jnp.nan), saved)
    return Trajectory(times, states, flows, ok)
