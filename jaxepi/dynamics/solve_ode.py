"""The compiled solve behind `simulate`."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..backend.compiling import compiled_plainly
from ..core.model import Model
from ..core.one_sided import has_kinks, trace_of_people
from ..core.results.trajectory import Trajectory, described, outputs_along
from ..core.state import State
from ..core.time.clock import changes_smoothly
from ..core.time.jumps import jump_times
from .fixed_steps import FixedSteps
from .rollout import Equations, Field, counting_flows
from .step_limits import quiet_rate, turning_times

# Between steps these are less accurate than their solvers, whose steps are therefore made to end on the reports.
_COARSE_INTERPOLATIONS = (diffrax.ThirdOrderHermitePolynomialInterpolation, diffrax.LocalLinearInterpolation)


class SolverSettings(NamedTuple):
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
def solve_ode(
    model: Model, x: State, times: Float[Array, " times"], settings: SolverSettings, restarts: bool
) -> tuple[Trajectory, Array]:
    """The course, and the absolute tolerance to which it was solved."""
    equations, y0 = counting_flows(model, times[0], x)
    equations = equations._replace(jumps=jnp.sort(jump_times(model, x)))
    if settings.absolute_tolerance is None:
        settings = settings._replace(absolute_tolerance=settings.tolerance * _floor(model, x))
    if settings.traced and has_kinks(model, x):
        equations = equations._replace(field=_from_above(equations.field, 1e3 * settings.absolute_tolerance))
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


def _from_above(field: Field, noise: Any) -> Field:
    """The same field, whose derivatives at an empty compartment are those just above zero.

    One that the solver's error has left below zero, by less than `noise`, counts as empty.
    """

    def lifted(people: Array) -> Array:
        held = jax.lax.stop_gradient(people)
        return jnp.where((held <= 0) & (held > -noise), trace_of_people(), held) + (people - held)

    def one_sided(t: Any, y: PyTree, args: Any) -> PyTree:
        at, above = jax.lax.stop_gradient(field(t, y, args)), field(t, jax.tree.map(lifted, y), args)
        return jax.tree.map(lambda at, above: at + (above - jax.lax.stop_gradient(above)), at, above)

    return one_sided


def _with_step_limits(settings: SolverSettings, model: Model, x: State, times: Array) -> SolverSettings:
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


def _floor(model: Model, x: State) -> Float[Array, ""]:
    """The size below which errors count absolutely.

    It follows the smallest seed, on whose relative accuracy an outbreak's timing rests. If nobody is infected yet,
    the seed that arrives later may be as little as one person in a billion.
    """
    sizes = jax.lax.stop_gradient(jnp.abs(ravel_pytree(x)[0]))
    smallest = jnp.where(jnp.any(sizes > 0), jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1.0)
    if model.infected:
        unseeded = jnp.all(ravel_pytree([x[name] for name in model.infected])[0] == 0) & jnp.any(sizes > 0)
        smallest = jnp.where(unseeded, jnp.minimum(smallest, 1e-9 * jnp.max(sizes)), smallest)
    return jnp.maximum(1e-2 * smallest, 1e-15 * jnp.max(sizes))


def _solve(
    equations: Equations, y0: PyTree, times: Array, settings: SolverSettings, span: Any = None
) -> tuple[PyTree, Bool[Array, ""]]:
    """`y` at `times` in one solve over `span`, by default theirs, and whether it succeeded."""
    # One flat vector compiles several times faster than a tree in Diffrax's own solvers.
    flat, unflatten = ravel_pytree(y0)
    jumps, tolerance = jax.lax.stop_gradient(jnp.asarray(equations.jumps)), settings.tolerance
    start, end = (times[0], times[-1]) if span is None else span
    if settings.step is not None:
        stops = jnp.append(times, end)
        controller = FixedSteps(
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
    equations: Equations, y0: PyTree, times: Array, settings: SolverSettings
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
