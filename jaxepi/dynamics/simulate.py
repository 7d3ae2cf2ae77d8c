"""The model as an ordinary differential equation, solved by Diffrax."""

from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..core.arrays import as_times, is_traced, require_count, require_positive
from ..core.equations import balance, flows_at, initial_state, jump_times, rates
from ..core.errors import InputError
from ..core.model import Model
from ..core.state import State
from ..core.results.trajectory import Trajectory, require_solved
from .solvers import RK4


def simulate(
    model: Model,
    initial: Mapping[str, Any],
    times: Any,
    *,
    solver: diffrax.AbstractSolver | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 65536,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Solve the model's ODE. This works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: The model. Steps end on the jumps of its schedules.
        initial: The state at `times[0]`. A compartment left out is 0.
        times: The increasing times, in days, at which to report.
        solver: Any Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model, or `RK4()` or
            `Fehlberg()`. The default is `diffrax.Tsit5()`, or `RK4()` with a `step`.
        step: A fixed step in days, cut short at `times` and jumps. Without it the step adapts.
        tolerance: The relative error allowed in an adaptive step: 1e-9 by default, 1e-5 in float32.
        max_steps: The solve fails after this many steps.
        adjoint: How Diffrax differentiates. The default allows both modes;
            `diffrax.RecursiveCheckpointAdjoint()` compiles faster for `grad` alone.
    """
    x, times = initial_state(model, initial), as_times(times)
    solver = (diffrax.Tsit5() if step is None else RK4()) if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a Diffrax solver such as diffrax.Kvaerno5(), not {solver!r}.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{type(solver).__name__} cannot choose its own step. Give a step, such as 0.1.")
    if tolerance is None:
        tolerance = 1e-9 if times.dtype == jnp.float64 else 1e-5
    if adjoint is None:
        traced = is_traced((x, times, model, model.at(0.0)))
        adjoint = diffrax.DirectAdjoint() if traced else diffrax.ForwardMode()
    length = None if step is None else np.asarray(require_positive(step, "step"))
    accuracy = np.asarray(require_positive(tolerance, "tolerance"))
    trajectory = _simulate(
        model, x, times, solver, length, accuracy, require_count(max_steps, "max_steps"), adjoint
    )
    require_solved(
        trajectory.ok,
        f"The solve of {type(model).__name__} failed: it became infinite or NaN, or took over {max_steps} steps. "
        + (
            "Check the rates for a division by zero, or use a stiff solver such as Kvaerno5."
            if step is None
            else "A fixed step that turns a compartment negative fails too. Shorten the step, or leave it out."
        ),
    )
    return trajectory


@eqx.filter_jit
def _simulate(
    model: Model,
    x: State,
    times: Float[Array, " times"],
    solver: diffrax.AbstractSolver,
    step: Any,
    tolerance: Any,
    max_steps: int,
    adjoint: diffrax.AbstractAdjoint,
) -> Trajectory:
    def field(t: Any, y: tuple[State, State], model: Model) -> tuple[State, State]:
        flows = flows_at(model, t, y[0])
        return balance(flows, y[0]), rates(flows)

    y0 = (x, jax.tree.map(jnp.zeros_like, rates(flows_at(model, times[0], x))))
    (states, flows), ok = solve(
        field, y0, model, times, jump_times(model), solver, step, tolerance, max_steps, adjoint
    )
    if step is not None:
        # Too long a fixed step can give finite nonsense, which shows as negative people.
        everyone = sum(jnp.sum(value) for value in x.values())
        ok &= jnp.stack([jnp.min(value) for value in states.values()]).min() >= -1e-6 * everyone
    states, flows = jax.tree.map(lambda value: value * jnp.where(ok, 1, jnp.nan), (states, flows))
    return Trajectory(times, states, flows, ok)


def solve(
    field: Callable[[Any, Any, Any], PyTree],
    y0: PyTree,
    args: PyTree,
    times: Float[Array, " times"],
    jumps: Float[Array, " jumps"],
    solver: diffrax.AbstractSolver,
    step: Any = None,
    tolerance: Any = 1e-9,
    max_steps: int = 65536,
    adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode(),  # noqa: B008 (immutable)
) -> tuple[PyTree, Bool[Array, ""]]:
    """Any tree-valued ODE `field(t, y, args)` at `times`, and whether the solve succeeded."""
    # One flat vector compiles several times faster than a tree in Diffrax's own solvers.
    flat, unflatten = ravel_pytree(y0)
    # The absolute tolerance follows the smallest seed, on whose relative accuracy an outbreak's timing rests.
    sizes = jax.lax.stop_gradient(jnp.abs(flat))
    smallest = jnp.where(jnp.any(sizes > 0), jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1.0)
    floor = tolerance * jnp.maximum(1e-2 * smallest, 1e-15 * jnp.max(sizes))
    if step is not None:
        controller = _FixedSteps(step=step, times=times, jumps=jumps, rtol=tolerance, atol=floor)
    else:
        controller = diffrax.PIDController(rtol=tolerance, atol=floor)
        if jumps.size:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: ravel_pytree(field(t, unflatten(y), args))[0]),
        solver,
        times[0],
        times[-1],
        None,
        flat,
        args,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        max_steps=max_steps,
        adjoint=adjoint,
        throw=False,
    )
    ys = jnp.asarray(solution.ys)
    return jax.vmap(unflatten)(ys), (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(ys).all()


class _FixedSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Steps of one length, cut short at the reporting times and at jumps, which may all be traced.

    The tolerances are those that an implicit solver takes for its root finder.
    """

    step: Any
    times: Float[Array, " times"]
    jumps: Float[Array, " jumps"]
    rtol: Any
    atol: Any
    norm: Callable[[PyTree], Any] = eqx.field(static=True, default=optimistix.rms_norm)

    def wrap(self, direction: Any) -> "_FixedSteps":
        return self

    def _end(self, t: Any) -> Any:
        stops = jax.lax.stop_gradient(jnp.concatenate([self.times, self.jumps]))
        stop = jnp.min(jnp.where(stops > t, stops, jnp.inf))
        end = jnp.where(t + self.step * (1 + 1e-6) >= stop, stop, t + self.step)
        # A step onto a jump ends just before it, so that no stage reads the next value.
        before = jnp.nextafter(stop, -jnp.inf)
        return jnp.where(jnp.any(self.jumps == end), before, end)

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Any, None]:
        return self._end(t0), None

    def adapt_step_size(self, t0: Any, t1: Any, *_: Any, **__: Any) -> tuple[Any, Any, Any, Any, None, Any]:
        after = jnp.nextafter(jax.lax.stop_gradient(t1), jnp.inf)
        jumped = jnp.any(self.jumps == after)
        start = jnp.where(jumped, after, t1)
        return True, start, self._end(start), jumped, None, diffrax.RESULTS.successful
