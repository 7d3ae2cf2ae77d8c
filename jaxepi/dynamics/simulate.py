"""The model as an ordinary differential equation, solved by Diffrax."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..backend.compiling import compiled_plainly
from ..core.arrays import is_traced, require_count, require_positive
from ..core.errors import InputError, JaxepiWarning
from ..core.model import Model
from ..core.one_sided import has_kinks, just_above_zero
from ..core.outbreak import Outbreak, day_of, later
from ..core.parameters import schedules_of, with_values
from ..core.results.trajectory import Trajectory, described, outputs_along, require_solved
from ..core.state import State
from ..core.time.clock import changes_smoothly
from ..core.time.jumps import implies_jumps, jump_times
from .closures import with_closures_as_leaves
from .course_checks import doubts_about
from .fractional.simulate_fractional import simulate_fractional
from .rollout import Equations, Field, counting_flows
from .simulation_request import SimulationRequest
from .solvers import RK4
from .step_limits import quiet_rate, turning_times
from .time_grid import next_stop

# Between steps these are less accurate than their solvers, whose steps are therefore made to end on the reports.
_COARSE_INTERPOLATIONS = (diffrax.ThirdOrderHermitePolynomialInterpolation, diffrax.LocalLinearInterpolation)


def simulate(
    model: Model | Outbreak,
    initial: Any = None,
    times: Any = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    longest_step: float | None = None,
    max_steps: int = 65536,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Solve the model's ODE. This works under `jit`, `vmap`, `grad` and `jacfwd`.

    Outside those, it warns if people turn negative, or if an epidemic returns from less than it can resolve.

    Args:
        model: The model, or an `Outbreak`, which is solved in its own order if it has one. Steps end on every
            jump of a schedule and every event.
        initial: The state at `times[0]`. A compartment left out is 0. An outbreak has its own.
        times: The increasing times, in days, or the dates, at which to report. An outbreak's times count from
            its date.
        solver: A Diffrax solver for ODEs, such as `diffrax.Kvaerno5()` for a stiff model, or `RK4()` or
            `Fehlberg()`. The default is `diffrax.Tsit5()`, or `RK4()` with a `step`.
        step: A fixed step in days, cut short at `times` and jumps. Without it the step adapts.
        tolerance: The relative error allowed in an adaptive step: 1e-9 by default, 1e-5 in float32.
        absolute_tolerance: The error in people that is allowed however few they are. By default it is a
            hundredth of the smallest compartment that is not empty at the start, times `tolerance`.
        longest_step: The longest adaptive step, in days. Give it if a rate has a pulse that is briefer than an
            eighth of the time between reports, and whose ends are not jumps.
        max_steps: The solve fails after this many steps.
        adjoint: How Diffrax differentiates. The default allows both modes;
            `diffrax.RecursiveCheckpointAdjoint()` compiles faster for `grad` alone.
    """
    request = SimulationRequest.of(model, initial, times)
    if request.outbreak.order is not None:
        if any(each is not None for each in (solver, tolerance, absolute_tolerance, longest_step, adjoint)):
            raise InputError(
                "This outbreak is of fractional order, so of the solver's options only step applies."
            )
        options: Any = {} if step is None else {"step": step}
        return simulate_fractional(model, initial, times, **options)
    model, x, times = with_closures_as_leaves(request.outbreak.model), request.outbreak.state, request.times
    solver = (diffrax.Tsit5() if step is None else RK4()) if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a Diffrax solver such as diffrax.Kvaerno5(), not {solver!r}.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{type(solver).__name__} cannot choose its own step. Give a step, such as 0.1.")
    if not _suits_an_ode(solver):
        raise InputError(
            f"{type(solver).__name__} is not a solver for a plain ODE. Use diffrax.Tsit5() or Kvaerno5()."
        )
    if step is not None and longest_step is not None:
        raise InputError("longest_step limits steps that adapt, and step fixes them. Give only one.")
    if tolerance is None:
        tolerance = 1e-9 if times.dtype == jnp.float64 else 1e-5
    traced = is_traced((x, times, model, model.at(0.0)))
    if adjoint is None:
        adjoint = diffrax.DirectAdjoint() if traced else diffrax.ForwardMode()
    given = {
        "step": step,
        "tolerance": tolerance,
        "absolute_tolerance": absolute_tolerance,
        "longest_step": longest_step,
    }
    numbers = {
        name: None if each is None else np.asarray(require_positive(each, name))
        for name, each in given.items()
    }
    restarts = implies_jumps(model, x) or bool(schedules_of(model) and is_traced(jump_times(model, x)))
    settings = _Settings(solver, adjoint, require_count(max_steps, "max_steps"), traced, **numbers)
    trajectory, absolute = _simulate(model, x, times, settings, restarts)
    require_solved(
        trajectory.ok,
        f"The solve of {type(model).__name__} failed: it became infinite or NaN, or took over {max_steps} steps. "
        + (
            "Check the rates for a division by zero, or use a stiff solver such as Kvaerno5."
            if step is None
            else "A fixed step that turns a compartment negative fails too. Shorten the step, or leave it out."
        ),
    )
    if not is_traced(trajectory):
        dated = with_values(trajectory, {"_day": day_of(request.outbreak)})
        for doubt in doubts_about(model, jax.device_get(dated), float(absolute) if step is None else 0.0):
            warnings.warn(doubt, JaxepiWarning, stacklevel=2)
    return request.reported(trajectory)


def _suits_an_ode(solver: diffrax.AbstractSolver) -> bool:
    structure = solver.term_structure
    return isinstance(solver, diffrax.AbstractRungeKutta) or structure in (
        diffrax.AbstractTerm,
        diffrax.ODETerm,
    )


def advanced(outbreak: Outbreak, days: float) -> Outbreak:
    """The outbreak so many days on."""
    if days == 0:
        return outbreak
    states = simulate(outbreak, times=[0.0, days]).states
    # Rounding can leave an empty compartment a hair below zero.
    return later(outbreak, days, jax.tree.map(lambda values: np.maximum(np.asarray(values)[-1], 0), states))


class _Settings(NamedTuple):
    """The arguments of `simulate`. `traced` says whether the solve may be differentiated."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    max_steps: int
    traced: bool
    step: Any
    tolerance: Any
    absolute_tolerance: Any
    longest_step: Any
    stops: Any = None


@compiled_plainly
def _simulate(
    model: Model, x: State, times: Float[Array, " times"], settings: _Settings, restarts: bool
) -> tuple[Trajectory, Array]:
    """The course, and the absolute tolerance to which it was solved."""
    equations, y0 = counting_flows(model, times[0], x)
    equations = equations._replace(jumps=jnp.sort(jump_times(model, x)))
    if settings.traced and has_kinks(model, x):
        equations = equations._replace(field=_from_above(equations.field))
    if settings.absolute_tolerance is None:
        settings = settings._replace(absolute_tolerance=settings.tolerance * _floor(y0))
    if settings.step is None:
        settings = _with_step_limits(settings, model, x, times)
    (states, flows), ok = (_solve_in_pieces if restarts else _solve)(equations, y0, times, settings)
    if settings.step is not None:
        # Too long a fixed step can give finite nonsense, which shows as negative people.
        everyone = sum(jnp.sum(value) for value in x.values())
        ok &= jnp.stack([jnp.min(value) for value in states.values()]).min() >= -1e-6 * everyone
    states, flows = jax.tree.map(lambda value: value * jnp.where(ok, 1, jnp.nan), (states, flows))
    outputs = outputs_along(model, times, states)
    return Trajectory(
        times, states, flows, ok, outputs=outputs, **described(model, x)
    ), settings.absolute_tolerance


def _from_above(field: Field) -> Field:
    """The same field, whose derivatives at an empty compartment are those just above zero."""

    def one_sided(t: Any, y: PyTree, args: Any) -> PyTree:
        at, above = jax.lax.stop_gradient(field(t, y, args)), field(t, just_above_zero(y), args)
        return jax.tree.map(lambda at, above: at + (above - jax.lax.stop_gradient(above)), at, above)

    return one_sided


def _with_step_limits(settings: _Settings, model: Model, x: State, times: Array) -> _Settings:
    """The settings, with the times on which adaptive steps must end and the longest that they may be."""
    solver, stops = settings.solver, [turning_times(model, x, times)] if changes_smoothly(model, x) else []
    if solver.interpolation_cls in _COARSE_INTERPOLATIONS:
        stops.append(jax.lax.stop_gradient(times))
        settings = settings._replace(max_steps=settings.max_steps + len(times))
    if settings.traced and model.infected:
        # A method of order p errs by about (rate × step)^p over a thousand, which is held near 1,000 tolerances.
        order = solver.order(diffrax.ODETerm(lambda t, y, _: y)) or 1
        longest = jnp.minimum((1e6 * settings.tolerance) ** (1 / order), 0.5) / quiet_rate(model, x, times[0])
        asked = jnp.inf if settings.longest_step is None else settings.longest_step
        settings = settings._replace(longest_step=jnp.minimum(longest, asked))
    return settings._replace(stops=jnp.concatenate(stops) if stops else None)


def _floor(y0: PyTree) -> Float[Array, ""]:
    """The size below which errors count absolutely.

    It follows the smallest seed, on whose relative accuracy an outbreak's timing rests.
    """
    sizes = jax.lax.stop_gradient(jnp.abs(ravel_pytree(y0)[0]))
    smallest = jnp.where(jnp.any(sizes > 0), jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1.0)
    return jnp.maximum(1e-2 * smallest, 1e-15 * jnp.max(sizes))


def _solve(
    equations: Equations, y0: PyTree, times: Array, settings: _Settings, span: Any = None
) -> tuple[PyTree, Bool[Array, ""]]:
    """`y` at `times` in one solve over `span`, by default theirs, and whether it succeeded."""
    # One flat vector compiles several times faster than a tree in Diffrax's own solvers.
    flat, unflatten = ravel_pytree(y0)
    jumps, tolerance = jax.lax.stop_gradient(jnp.asarray(equations.jumps)), settings.tolerance
    start, end = (times[0], times[-1]) if span is None else span
    if settings.step is not None:
        stops = jnp.append(times, end)
        controller = _FixedSteps(
            step=settings.step, times=stops, jumps=jumps, rtol=tolerance, atol=settings.absolute_tolerance
        )
    else:
        controller = diffrax.PIDController(
            tolerance, settings.absolute_tolerance, dtmax=settings.longest_step
        )
        if jumps.size or settings.stops is not None:
            controller = diffrax.ClipStepSizeController(
                controller, settings.stops, jumps if jumps.size else None
            )
    solver: Any = settings.solver
    term: Any = diffrax.ODETerm(lambda t, y, _: ravel_pytree(equations.field(t, unflatten(y), None))[0])
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        # Such a solver takes an explicit and an implicit part. All of the model is made implicit.
        term = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
        if isinstance(
            solver.root_finder, diffrax.VeryChord
        ):  # Its default, with which most steps fail (Diffrax 0.7).
            newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)()
            solver = eqx.tree_at(lambda solver: solver.root_finder, solver, newton)
    solution = diffrax.diffeqsolve(
        term,
        solver,
        start,
        end,
        None,
        flat,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        max_steps=settings.max_steps,
        adjoint=settings.adjoint,
        throw=False,
    )
    ys = jnp.asarray(solution.ys)
    return jax.vmap(unflatten)(ys), (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(ys).all()


def _solve_in_pieces(
    equations: Equations, y0: PyTree, times: Array, settings: _Settings
) -> tuple[PyTree, Bool[Array, ""]]:
    """`_solve`, started afresh at each jump. That lets events move people, and a jump's time be differentiated."""
    fixed = jax.lax.stop_gradient
    first, last = times[:1], times[-1:]
    jumps = jnp.asarray(equations.jumps)
    ends = jnp.concatenate(
        [first, jnp.where(jumps < first, first, jnp.where(jumps >= last, last, jumps)), last]
    )

    def piece(carry: tuple[PyTree, PyTree, Array], span: tuple[Array, Array]) -> tuple[Any, None]:
        (y, saved, ok), (start, end) = carry, span
        # A jump's time is found by arithmetic, so the rates are read a few roundings clear of it.
        margin = 16 * jnp.finfo(times.dtype).eps * (1 + jnp.abs(start) + jnp.abs(end))
        if equations.events is not None:
            y = equations.events(start, end, y, None)

        def field(t: Any, y: PyTree, args: Any) -> PyTree:
            return equations.field(t + fixed(jnp.clip(t, start + margin, end - margin) - t), y, args)

        # Each piece is solved over its span as it now is. A change in that span stretches the piece's time.
        still = (fixed(start), fixed(end))
        stretch = (end - start - fixed(end - start)) / jnp.where(end > start, fixed(end - start), 1)

        def stretched(s: Any, y: PyTree, args: Any) -> PyTree:
            t = s + (start - still[0]) + (s - still[0]) * stretch
            return jax.tree.map(lambda slope: (1 + stretch) * slope, field(t, y, args))

        within = jnp.append(jnp.clip(fixed(times), *still), still[1])
        ys, solved = _solve(Equations(stretched, jumps=jnp.zeros(0)), y, within, settings, still)
        # A time that stays put slips within the stretched piece, and so does its value, at the rate of the field.
        slip = (within - still[0]) * stretch + (start - still[0]) - jnp.append(times - fixed(times), 0)
        slip = slip.at[-1].set(jnp.where(end > start, 0, start - end))
        slopes = fixed(jax.vmap(lambda t, y: field(t, y, None))(within, ys))
        ys = jax.tree.map(lambda y, slope: (y.T - slip * slope.T).T, ys, slopes)
        own = (times > start) & (times <= end)
        saved = jax.tree.map(lambda new, old: jnp.where(own, new[:-1].T, old.T).T, ys, saved)
        return (jax.tree.map(lambda values: values[-1], ys), saved, ok & solved), None

    saved = jax.tree.map(lambda value: jnp.broadcast_to(value, (len(times), *value.shape)), y0)
    return jax.lax.scan(piece, (y0, saved, jnp.array(True)), (ends[:-1], ends[1:]))[0][1:]


class _FixedSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Steps of one length for any Diffrax solver, cut short at the reporting times and at jumps.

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
