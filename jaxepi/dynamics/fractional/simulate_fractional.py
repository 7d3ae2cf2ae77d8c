"""The model with a Caputo derivative of fractional order on every equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.compiling import compiled, single_kernel
from ...backend.devices import require_memory
from ...backend.placement import job, on_suited_device
from ...core.arrays import as_order, is_traced, require_count, require_positive
from ...core.equations import has_events, structure
from ...core.errors import InputError, require_names
from ...core.model import Model
from ...core.outbreak import Outbreak, past_of
from ...core.results.trajectory import Trajectory, described, outputs_along, require_solved
from ...core.state import State
from ...core.time.jumps import jump_times
from ..closures import with_closures_as_leaves
from ..rollout import caputo_rollout, counting_flows
from ..simulation_request import SimulationRequest, without_first_time
from ..time_grid import cuts_needed, fixed_times, step_counts
from .caputo import Method

# The direct sum costs the square of this, which is already minutes.
MOST_DIRECT_STEPS = 200_000
# The fast memory holds at most about this many numbers for each of the state's.
_EXPONENTIALS = 64


@job
def simulate_fractional(
    model: Model | Outbreak,
    initial: Any = None,
    times: Any = None,
    *,
    order: Any = None,
    step: float = 0.01,
    method: Method = "trapezoid",
    fast: bool = True,
    max_steps: int = 10_000_000,
) -> Trajectory:
    """Solve the model in fractional order. This works under `jit`, `vmap`, `grad` and `jacfwd`.

    The result's flows are the fractional integrals of their rates, so that each compartment still changes by
    its inflows less its outflows. Below order 1 they can fall as well as rise.

    Args:
        model: The model, or an `Outbreak`. One from a fractional fit or plan remembers its past.
        initial: The state at `times[0]`, where the memory begins. A compartment left out is 0.
        times: The increasing times, in days, or the dates, at which to report. They cannot be traced.
        order: The order of the Caputo derivative, above 0 and at most 1. Order 1 is the ODE. By default,
            the outbreak's.
        step: The longest step, in days. Steps are equal. They land on evenly spaced `times`, and other
            times are interpolated.
        method: `"trapezoid"`, a predictor-corrector whose error falls as `step^(1 + order)`, or `"l1"`, the
            explicit L1 scheme, whose error falls as `step`.
        fast: Whether to sum the memory by exponentials. The direct sum costs the square of the steps.
        max_steps: A request for more steps than this is refused.
    """
    request = SimulationRequest.of(model, initial, times)
    outbreak, times = request.outbreak, fixed_times(request.times)
    model, x, past = with_closures_as_leaves(outbreak.model), outbreak.state, past_of(outbreak)
    order = order_for(outbreak, order)
    if past is not None:
        x, times = past.state, np.append(-float(past.age), times)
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
        size * (steps / every + (_EXPONENTIALS if fast else steps)),
        f"{steps:,.0f} steps of {size:,} compartments and flows",
        "Lengthen the step, or report at fewer and evenly spaced times.",
    )

    length = span / steps if steps else step
    cuts = cuts_needed((jump_times(model, x) - times[0]) / length)
    with on_suited_device((model, x, order), size * (_EXPONENTIALS if fast else steps)):
        trajectory = _simulate(model, x, times, order, int(steps), cuts, bool(even), method, fast)
    require_solved(
        trajectory.ok,
        f"The fractional solve of {type(model).__name__} turned negative, infinite or NaN at a step of "
        f"{length:.3g}. Shorten the step: the fastest rate times step^order must stay below about 1.",
    )
    return request.reported(trajectory if past is None else without_first_time(trajectory))


def order_for(outbreak: Outbreak, order: Any) -> Any:
    """The order in which to solve an outbreak: the one given, or else its own."""
    if order is None and outbreak.order is None:
        raise InputError("Give the order of the derivative, such as order=0.8.")
    order = as_order(outbreak.order if order is None else order)
    if past_of(outbreak) is not None and not is_traced((order, outbreak.order)) and order != outbreak.order:
        raise InputError(f"This outbreak remembers a past in order {outbreak.order:g}. Leave out order.")
    refuse_events(outbreak.model, outbreak.state)
    return order


def refuse_events(model: Model, x: State) -> None:
    """A Caputo derivative has no one meaning across a jump in the state."""
    if has_events(model, x):
        raise InputError(
            "An Event cannot be used in fractional order. Write it as a brief flow, with a Piecewise rate."
        )


@compiled
def _simulate(
    model: Model,
    x: State,
    times: Any,
    order: Any,
    steps: int,
    cuts: int,
    even: bool,
    method: Method,
    fast: bool,
) -> Trajectory:
    equations, y0 = counting_flows(model, times[0], x, cuts)
    saved = single_kernel(caputo_rollout)(
        equations, y0, times, order, steps, even=even, method=method, fast=fast
    )
    # Too long a step can give finite nonsense, which shows as negative people.
    everyone = sum(jnp.sum(value[0] + jnp.abs(value[-1])) for value in saved[0].values())
    lowest = jnp.stack([jnp.min(value) for value in saved[0].values()]).min()
    ok = (lowest >= -1e-6 * everyone) & jnp.isfinite(everyone) & (order > 0) & (order <= 1)
    states, flows = jax.tree.map(lambda value: value * jnp.where(ok, 1, jnp.nan), saved)
    return Trajectory(
        times, states, flows, ok, outputs=outputs_along(model, times, states), **described(model, x)
    )
