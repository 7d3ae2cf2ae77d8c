"""The model as an ordinary differential equation, solved by Diffrax."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.placement import job, on_suited_device
from ..core.arrays import is_traced, require_count, require_positive
from ..core.errors import InputError, warn
from ..core.model import Model
from ..core.outbreak import Outbreak, day_of, later, past_of
from ..core.parameters import schedules_of, with_values
from ..core.results.trajectory import Trajectory, require_solved
from ..core.time.clock import recast
from ..core.time.jumps import implies_jumps, jump_times
from .closures import with_closures_as_leaves
from .course_checks import doubts_about
from .fractional.simulate_fractional import simulate_fractional
from .simulation_request import SimulationRequest
from .solve_ode import SolverSettings, solve_ode
from .solvers import RK4
from .stochastic.paths import Paths


@job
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
            jump of a schedule and every event. An outbreak of many draws gives `Paths`, with one for each.
        initial: The state at `times[0]`. A compartment left out is 0. An outbreak has its own.
        times: The increasing times, in days, or the dates, at which to report. An outbreak's times count from
            its date.
        solver: A Diffrax solver for ODEs, such as `diffrax.Kvaerno5()` for a stiff model, or `RK4()` or
            `Fehlberg()`. The default is `diffrax.Tsit5()`, or `RK4()` with a `step`.
        step: A fixed step in days, cut short at `times` and jumps. Without it the step adapts.
        tolerance: The relative error allowed in an adaptive step: 1e-9 by default, 1e-5 in float32.
        absolute_tolerance: The error in people that is allowed however few they are. By default it is a
            hundredth of the smallest compartment that is not empty at the start, times `tolerance`. It is
            smaller still if nobody is infected then.
        longest_step: The longest adaptive step, in days. Give it if a rate has a pulse that is briefer than an
            eighth of the time between reports, and whose ends are not jumps.
        max_steps: The solve fails after this many steps.
        adjoint: How Diffrax differentiates. The default allows both modes;
            `diffrax.RecursiveCheckpointAdjoint()` compiles faster for `grad` alone.
    """
    if isinstance(model, Outbreak) and model.draws is not None:
        options: Any = {"solver": solver, "step": step, "tolerance": tolerance, "longest_step": longest_step}
        options |= {"absolute_tolerance": absolute_tolerance, "max_steps": max_steps, "adjoint": adjoint}
        return _each_draw(model, initial, times, options)
    request = SimulationRequest.of(model, initial, times)
    if request.outbreak.order is not None:
        if any(each is not None for each in (solver, tolerance, absolute_tolerance, longest_step, adjoint)):
            raise InputError(
                "This outbreak is of fractional order, so of the solver's options only step applies."
            )
        options = {} if step is None else {"step": step}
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
    settings = SolverSettings(solver, adjoint, require_count(max_steps, "max_steps"), traced, **numbers)
    with on_suited_device((model, x, times), sum(each.size for each in x.values())):
        trajectory, absolute = solve_ode(model, x, times, settings, restarts)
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
            warn(doubt)
    return request.reported(trajectory)


def _each_draw(outbreak: Outbreak, initial: Any, times: Any, options: dict[str, Any]) -> Any:
    """The course of every draw, as paths."""
    if outbreak.order is None and options["adjoint"] is None:
        options["adjoint"] = (
            diffrax.ForwardMode()
        )  # It compiles several times faster than one for both modes.
    SimulationRequest.of(outbreak.draw(0), initial, times)  # For its checks and warnings.
    if (past := past_of(outbreak)) is not None:
        if np.ptp(past.age) > 0:
            raise InputError(
                "These draws began on different days, so their memories differ. Simulate them one by one."
            )
        # The length of the memory sets the number of steps, so it cannot be mapped over.
        outbreak = with_values(outbreak, {"_past": past._replace(age=float(past.age[0]))})
    with on_suited_device((outbreak, times), sum(each.size for each in outbreak.state.values())):
        each = eqx.filter_vmap(lambda one: simulate(one, initial, times, **options))(outbreak)
    require_solved(each.ok.all(), "The solve of some draws failed. Simulate them one by one to learn why.")
    return recast(Paths, vars(each) | {"times": each.times[0]})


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
