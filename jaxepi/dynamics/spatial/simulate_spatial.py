"""The model in space: its flows act in every cell of a grid, and its compartments diffuse between cells."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...backend.compiling import compiled, single_kernel
from ...backend.devices import on_cpu, require_memory
from ...backend.placement import job, on_suited_device
from ...core.arrays import as_floats, is_traced, require_count, require_positive
from ...core.equations import initial_state, outputs_at, vector_field
from ...core.errors import InputError, SolveError, require_names
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, as_outbreak, outbreak_of, require_ode
from ...core.parameters import declared, schedules_of, with_values
from ...core.results.trajectory import described
from ...core.state import State
from ...core.time.calendar import are_dates
from ...core.time.jumps import jump_times
from ...core.time.schedules import counting_from
from ..closures import with_closures_as_leaves
from ..simulation_request import SimulationRequest, initial_and_times
from ..time_grid import cuts_needed, fixed_times, step_counts, subdivided, with_jumps
from .diffusion import MOST_TRACED_PASSES, conductances, passes_needed
from .grid import Grid, SpatialTrajectory
from .reaction import implicit_step, in_each_cell, reaction, run_steps, strang_step, varies

# An unsafe step is divided by each of these in turn before the solve is given up.
_REDUCTIONS = (1, 2, 4, 16, 64)


@job
def simulate_spatial(
    model: Model | Outbreak,
    initial: Any = None,
    times: Any = None,
    *,
    grid: Grid,
    diffusivity: Any,
    step: float = 0.1,
    method: Literal["strang", "implicit"] = "strang",
    max_steps: int = 10_000_000,
) -> SpatialTrajectory:
    """Solve the reaction-diffusion system. This works under `jit`, `vmap`, `grad` and `jacfwd`.

    A start, a parameter, a schedule's value or a diffusivity varies in space if its first axes have the
    grid's shape. Any groups come after those axes.

    Args:
        model: The model, whose flows act within each cell, or an `Outbreak`, whose state is every cell's.
        initial: The densities at `times[0]`. A compartment left out is 0. With an outbreak, those that differ
            from its state.
        times: The increasing times, in days, or the dates, at which to report. They cannot be traced.
        grid: The line or rectangle, with zero flux at its boundary.
        diffusivity: In length squared a day, by compartment, such as `{"I": 0.01}`. A compartment left out
            stays where it is. One number serves for all.
        step: The longest step, in days, cut to land on `times` and on schedules' jumps. If it is unstable or
            breaks positivity it is reduced, except under a transformation, where the solve fails.
        method: `"strang"` is second order in time and space, and diffuses in as many explicit passes as keep
            it positive. `"implicit"` is first order in time, at a cost that is the same for any diffusivity.
        max_steps: A request for more steps, or more passes of diffusion, than this is refused.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid such as Grid(shape=(64,), length=(1.0,)), not {grid!r}.")
    require_names("method", [method], ("strang", "implicit"), "simulate_spatial")
    request, initial = _request(model, initial, times, grid)
    require_ode(request.outbreak, "Diffusion")
    model, times = with_closures_as_leaves(request.outbreak.model), fixed_times(request.times)
    step = require_positive(step, "step")
    max_steps = require_count(max_steps, "max_steps")
    x, local = _start(model, initial, grid, times)
    diffusivity = _diffusivities(diffusivity, local[1], grid)

    # Steps end on the jumps that are known. Any that are traced cut the step in which they fall.
    with jax.ensure_compile_time_eval():
        jumps = [*(each.jumps for each in schedules_of(model).values()), jump_times(*local)]
    moving = jnp.concatenate([jnp.zeros(0), *filter(is_traced, jumps)])
    stops = with_jumps(times, np.concatenate([[], *(each for each in jumps if not is_traced(each))]))
    gaps = np.diff(stops)
    if step_counts(gaps, step).sum() > max_steps:
        raise InputError(
            f"A step of {step:g} over {gaps.sum():g} days makes more than max_steps ({max_steps:,}) steps. "
            "Lengthen the step, or raise max_steps."
        )
    if method == "strang":
        _require_few_passes(diffusivity, grid, gaps.sum(), max_steps)

    traced, longest = is_traced((x, diffusivity, model)), step
    numbers = math.prod(grid.shape) * sum(people.size for people in local[1].values())
    for reduction in _REDUCTIONS:
        counts = reduction * step_counts(gaps, step).astype(int)
        if counts.sum() > max_steps:
            break
        longest = float(np.max(gaps / counts, initial=0))
        plan, every = _runs(stops, counts, times)
        with on_suited_device((x, diffusivity, model), numbers):
            passes = {name: _passes(each, grid, longest, traced) for name, each in diffusivity.items()}
            scheme = passes if method == "strang" else None
            result = _simulate(model, x, local, moving, times, grid, diffusivity, scheme, plan, every, traced)
        if is_traced(result.ok) or result.ok:
            return request.reported(result)
        if not _starts_finite(model, x, times[0], grid):
            raise SolveError(
                f"The rates of {type(model).__name__} are infinite or NaN at the start. If they divide by "
                "the population, give every cell some people."
            )
    raise SolveError(
        f"The spatial solve of {type(model).__name__} was unstable, negative or NaN even at a step of "
        f"{longest:.3g}. Check the rates, or give a shorter step."
    )


def _request(model: Any, initial: Any, times: Any, grid: Grid) -> tuple[SimulationRequest, Any]:
    """The request and the densities at its start, which an ordinary state could not hold."""
    initial, times = initial_and_times(model, initial, times)
    if isinstance(model, Outbreak):
        # An outbreak's groups are spread over the cells here, lest as many groups as cells be taken for those.
        uniform = {
            name: _in_every_cell(each, grid) if each.ndim else each for name, each in model.state.items()
        }
        return SimulationRequest.of(model, None, times), {**uniform, **(initial or {})}
    require_model(model)
    if are_dates(times):
        return SimulationRequest.of(model, _start(model, initial, grid, times)[1][1], times), initial
    return SimulationRequest(outbreak_of(model, State({}), None), times), initial


@job
def growth_rates(
    model: Model | Outbreak, state: Any = None, wavenumbers: Any = None, *, diffusivity: Any
) -> Float[Array, "..."]:
    """How fast a small ripple `cos(k x)` on a uniform equilibrium grows a day, for each wavenumber `k`.

    This is the largest real part among the eigenvalues of `J - k² D`. A rate that is negative at `k = 0` and
    positive elsewhere is a Turing instability.

    Args:
        model: The model, or an `Outbreak`. Its schedules are read at time 0.
        state: The equilibrium, such as `equilibria(model).endemic.state`. An outbreak has its own.
        wavenumbers: The values of `k`. A line of length `L` has the modes `k = n π / L`. For a rectangle,
            `k²` is the sum of the squares along its two axes.
        diffusivity: As in `simulate_spatial`, but uniform in space.
    """
    outbreak = as_outbreak(model, state)
    require_ode(outbreak, "Diffusion")
    model, x = outbreak.model, outbreak.state
    return _growth_rates(
        model, x, as_floats(wavenumbers, "wavenumbers"), _diffusivities(diffusivity, x, None)
    )


@compiled
def _growth_rates(model: Model, x: State, wavenumbers: Array, diffusivity: dict[str, Array]) -> Array:
    flat, unflatten = ravel_pytree(x)
    jacobian = jax.jacfwd(lambda y: ravel_pytree(vector_field(model, jnp.zeros(()), unflatten(y)))[0])(flat)
    spread = ravel_pytree([jnp.broadcast_to(diffusivity.get(name, 0.0), x[name].shape) for name in x])[0]
    return jnp.linalg.eigvals(jacobian - wavenumbers[..., None, None] ** 2 * jnp.diag(spread)).real.max(-1)


def _runs(stops: np.ndarray, counts: np.ndarray, times: np.ndarray) -> tuple[tuple[Any, Any, Any], int]:
    """The arguments of `run_steps` for so many steps between each stop and the next."""
    every = max(each for each in range(1, 33) if np.gcd.reduce(counts) % each == 0)
    runs = counts // every
    interval = np.repeat(np.arange(len(runs)), runs)
    return (
        subdivided(stops, runs)[:-1],
        (np.diff(stops) / counts)[interval],
        times.searchsorted(stops[interval + 1]),
    ), every


def _passes(diffusivity: Any, grid: Grid, step: float, traced: bool) -> Any:
    """The passes for half a step of diffusion, or `None` if only the compiled program can know."""
    if is_traced(diffusivity):
        return None
    count = max(float(np.ceil(passes_needed(np.max(diffusivity), grid, step / 2))), 1)
    # An array can change without compiling again. An int is cheapest to differentiate through, and with it a GPU
    # need not wait for the host to test the loop after every pass.
    return int(count) if traced or not on_cpu() else np.int32(min(count, 2**31 - 2))


def _start(model: Model, initial: Any, grid: Grid, times: Any) -> tuple[State, tuple[Model, State]]:
    """The start, with each compartment uniform or varying as given, and the model and state of one cell."""
    if not isinstance(initial, Mapping):
        raise InputError(f'The initial state must be a dict such as {{"S": 990, "I": 10}}, not {initial!r}.')
    given = {name: as_floats(value, f"The initial {name}") for name, value in initial.items()}
    with counting_from(0.0):
        values = jax.eval_shape(
            lambda: {name: getattr(model.at(jnp.zeros(())), name) for name in declared(model)}
        )

    def one_cell(value: Any) -> Any:
        if not varies(value, grid):
            return value
        if is_traced(value):
            return value[(0,) * len(grid.shape)]
        # The lowest of each group stands for all cells, so that a negative anywhere is refused.
        return np.asarray(value).min(axis=tuple(range(len(grid.shape))))

    local = {
        name: np.ones(each.shape[len(grid.shape) :]) for name, each in values.items() if varies(each, grid)
    }
    try:
        cell = initial_state(
            with_values(model, local), {name: one_cell(each) for name, each in given.items()}
        )
    except InputError as error:
        if "shape" not in str(error):
            raise
        raise InputError(f"{error} An array varies in space if its shape starts with {grid.shape}.") from None
    # Unless a parameter speaks of groups, a start of another shape is far more likely meant for the grid.
    if not any(each.shape for each in (values | local).values()):
        for name, value in given.items():
            if value.shape and not varies(value, grid):
                raise InputError(
                    f"The initial {name} has shape {value.shape}, but the grid has shape {grid.shape}. Give "
                    "one number, or an array whose first axes are the grid's."
                )
    groups = {people.shape for people in cell.values()}
    if grid.shape in groups:
        raise InputError(
            f"The grid and the groups both have shape {grid.shape}, so an array of that shape could mean "
            "either. Change the number of cells."
        )
    require_memory(
        math.prod(grid.shape) * sum(people.size for people in cell.values()) * (len(times) + 4),
        f"A grid of {math.prod(grid.shape):,} cells at {len(times):,} times",
        "Use a coarser grid or fewer times.",
    )
    for name, people in cell.items():
        if people.shape and name in given and given[name].shape == grid.shape:
            raise InputError(
                f"The initial {name} needs a number for each group: the shape {grid.shape + people.shape}."
            )
    varying = {name: value for name, value in given.items() if varies(value, grid)}
    return State({**cell, **varying}), (with_values(model, local), cell)


def _diffusivities(given: Any, cell: State, grid: Grid | None) -> dict[str, Array]:
    """The diffusivities of the compartments that move, each shaped to broadcast against its densities."""
    given = given if isinstance(given, Mapping) else dict.fromkeys(cell, given)
    require_names("compartment", given, cell, "diffusivity")
    space, found = grid.shape if grid else (), {}
    for name, value in given.items():
        value, groups = as_floats(value, f"The diffusivity of {name}"), cell[name].shape
        shapes = {
            space: space + (1,) * len(groups),
            groups: (1,) * len(space) + groups,
            space + groups: space + groups,
            (): (),
        }
        if value.shape not in shapes:
            raise InputError(
                f"The diffusivity of {name} has shape {value.shape}. Give it the shape "
                f"{' or '.join(map(str, sorted(shapes)))}."
            )
        if is_traced(value):
            found[name] = value.reshape(shapes[value.shape])
            continue
        numbers = np.asarray(value)
        if (numbers < 0).any():
            raise InputError(f"The diffusivity of {name} is negative ({numbers.min():g}). Use 0 or more.")
        if numbers.any():
            found[name] = numbers.reshape(shapes[value.shape])
    return found


def _require_few_passes(diffusivity: dict[str, Array], grid: Grid, days: float, max_steps: int) -> None:
    for name, value in diffusivity.items():
        passes = 0 if is_traced(value) else passes_needed(np.max(value), grid, days)
        if passes > max_steps:
            raise InputError(
                f"Diffusing {name} stably on so fine a grid takes {passes:.3g} passes, more than max_steps "
                f'({max_steps:,}). Use the method "implicit" or a coarser grid.'
            )


def _in_every_cell(value: Array, grid: Grid) -> Array:
    return jnp.broadcast_to(value, grid.shape + value.shape)


def _on_grid(x: State, grid: Grid) -> State:
    return jax.tree.map(lambda u: u if varies(u, grid) else _in_every_cell(u, grid), x)


@compiled
def _starts_finite(model: Model, x: State, t: Any, grid: Grid) -> Array:
    return jnp.isfinite(ravel_pytree(in_each_cell(vector_field, model, grid, t, _on_grid(x, grid)))[0]).all()


@functools.partial(compiled, large=True)
def _simulate(
    model: Model,
    x: State,
    local: tuple[Model, State],
    moving_jumps: Array,
    times: Any,
    grid: Grid,
    diffusivity: dict[str, Array],
    passes: dict[str, Any] | None,
    plan: tuple[Any, Any, Any],
    every: int,
    traced: bool,
) -> SpatialTrajectory:
    """The solve by Strang splitting, or without `passes` by the implicit scheme."""
    longest, valid = jnp.max(plan[1], initial=0), jnp.array(True)
    for name, value in diffusivity.items():
        valid &= jnp.all(value >= 0)
        if passes is not None and passes[name] is None:
            needed = jax.lax.stop_gradient(passes_needed(jnp.max(value), grid, longest / 2))
            valid &= needed <= MOST_TRACED_PASSES - 1
            passes = passes | {name: jnp.where(valid, jnp.maximum(jnp.ceil(needed), 1), 1).astype(int)}
    exchange = {name: conductances(value, grid) for name, value in diffusivity.items()}
    x, equations = _on_grid(x, grid), reaction(model, grid, local, moving_jumps, cuts_needed(moving_jumps))
    if passes is not None:
        step = strang_step(model, equations, grid, exchange, passes, traced)
        states, safe = single_kernel(run_steps)(step, grid, x, *plan, every, len(times))
    else:
        step = implicit_step(model, equations, grid, exchange)
        states, safe = run_steps(step, grid, x, *plan, every, len(times))
    ok = valid & safe
    states = jax.tree.map(lambda u: u * jnp.where(ok, 1, jnp.nan), states)
    outputs = jax.vmap(lambda t, x: in_each_cell(outputs_at, model, grid, t, x))(times, states)
    return SpatialTrajectory(times, states, grid, longest, ok, outputs=outputs, **described(*local))
