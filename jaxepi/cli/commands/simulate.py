"""`jaxepi simulate`: run a model as an ODE, a Markov chain, in fractional order or in space."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiWarning, SolveError, require_names
from ..options.hardware import DeviceChoice
from ..options.modelling import Modelling, assignments, number, numbers
from ..options.starting import Starting
from ..output import Destination, Folder, print_table

if TYPE_CHECKING:
    from ...core.model import Model
    from ...core.outbreak import Outbreak
    from ...core.results.trajectory import Trajectory
    from ...dynamics.spatial.grid import Grid

_FILES = (
    *("trajectory.csv", "trajectory.png", "groups.png", "summary.csv", "report.html"),
    *("paths.csv", "quantiles.csv", "extinction.csv", "extinction.png"),
    *("densities.csv", "space.png", "surface.png"),
)
_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno5", "Heun", "Euler", "RK4", "Fehlberg")
# The options that only some kinds of run read, by the option that chooses the kind.
_OPTIONS = {
    None: ("solver", "tolerance", "absolute-tolerance", "longest-step"),
    "paths": ("method", "seed"),
    "order": ("method",),
    "grid": ("method", "length", "diffusivity", "spot"),
}
_MOST_TIMES = 1_000_000
_MOST_ROWS = 1_000_000


@dataclasses.dataclass
class _Run:
    """What every kind of run needs, and what it has to say."""

    model: "Model | Outbreak"
    initial: Any
    infected: tuple[str, ...]
    times: Any
    options: dict[str, Any]
    folder: Folder
    findings: list[str] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)


def command(
    modelling: Modelling,
    starting: Starting,
    destination: Destination,
    device: DeviceChoice,
    days: Annotated[float, typer.Option(help="How many days to simulate.")] = 150,
    every: Annotated[float, typer.Option(metavar="DAYS", help="How often to report.")] = 1,
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For the ODE: tsit5 (the default), dopri5, dopri8, fehlberg, heun, kvaerno5 for a stiff "
            "model, or with --step rk4 (then the default) or euler.",
        ),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="For the ODE: the relative error of a step.")
    ] = None,
    absolute_tolerance: Annotated[
        float | None,
        typer.Option(metavar="PEOPLE", help="For the ODE: the error allowed however few people there are."),
    ] = None,
    longest_step: Annotated[
        float | None,
        typer.Option(metavar="DAYS", help="For the ODE: the longest that an adaptive step may be."),
    ] = None,
    paths: Annotated[int | None, typer.Option(help="Run the Markov chain, with this many paths.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="The chain's random seed. By default, 0.")
    ] = None,
    order: Annotated[float | None, typer.Option(help="Run in this fractional order, in (0, 1].")] = None,
    grid: Annotated[
        str | None,
        typer.Option(metavar="CELLS", help="Run in space, on a line such as 64 or a rectangle 64,32."),
    ] = None,
    length: Annotated[
        str | None, typer.Option(metavar="X[,Y]", help="The grid's extent along each axis. By default, 1.")
    ] = None,
    diffusivity: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]VALUE", help="One diffusivity for all, or I=0.01 for each that moves."),
    ] = None,
    spot: Annotated[
        str | None,
        typer.Option(
            metavar="X[,Y]",
            help="Start the infected around this point only, in a bell a twentieth of the grid wide. For any "
            "other start, give --initial a CSV file with a number for each cell.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="With --paths: gillespie, tau (the default if a flow has noise) or euler. With --order: trapezoid "
            "or l1. With --grid: strang or implicit. The first is the default.",
        ),
    ] = None,
    step: Annotated[float | None, typer.Option(metavar="DAYS", help="The longest step.")] = None,
    max_steps: Annotated[
        int | None, typer.Option(help="The most steps, or the most events of a path.")
    ] = None,
) -> None:
    """Run a model as an ODE, as a Markov chain (--paths), in fractional order (--order) or in space (--grid).

    Example: jaxepi simulate --model seir --set transmission=0.4@0,0.15@40 --days 200

    Example: jaxepi simulate --model seir --initial S=999 --initial I=1 --paths 1000

    Example: jaxepi simulate --model siqr --grid 64 --length 10 --diffusivity 0.01 --spot 2
    """
    given = {"solver": solver, "tolerance": tolerance, "method": method, "seed": seed}
    given |= {"absolute-tolerance": absolute_tolerance, "longest-step": longest_step}
    kind = _kind(
        {"paths": paths, "order": order, "grid": grid},
        given | {"length": length, "diffusivity": diffusivity or None, "spot": spot},
    )
    device.place_command()
    if starting.fit or starting.dated:
        source, initial = starting.outbreak(modelling).outbreak, None
        model = source.model
    else:  # In space the start may have a value for each cell, which an outbreak cannot hold.
        model = source = modelling.build()
        initial = modelling.start(model)
    options = {"step": step, "max_steps": max_steps, "method": method, "tolerance": tolerance}
    options |= {"absolute_tolerance": absolute_tolerance, "longest_step": longest_step}
    run = _Run(
        source,
        initial,
        tuple(model.infected),
        _times(days, every),
        {name: value for name, value in options.items() if value is not None},
        destination.open("simulate", _FILES),
    )
    if paths is not None:
        _chain(run, paths, seed or 0)
    elif grid is not None:
        _space(run, grid, length, diffusivity, spot)
    elif order is not None:
        from ...dynamics.fractional.simulate_fractional import simulate_fractional

        _course(run, simulate_fractional(source, run.initial, run.times, order=order, **run.options))
    else:
        from ...dynamics.simulate import simulate

        _course(run, simulate(source, run.initial, run.times, solver=_solver(solver), **run.options))

    how = {None: "as an ODE", "paths": "as a Markov chain", "order": f"in order {order}", "grid": "in space"}
    if kind is None and (own := getattr(source, "order", None)) is not None:
        how[None] = f"in order {own:g}"
    title = f"{type(model).__name__} {how[kind]} for {days:g} days"
    print(title, *run.findings, *(f"Caution: {each}" for each in run.cautions), sep="\n")
    print_table(run.folder.tables["summary.csv"], title="The mean of the paths" if paths else "Compartments")
    from ...report.summaries.summary import Summary

    run.folder.report(
        title, Summary.of(run.findings, run.cautions, "space.png" if grid else "trajectory.png")
    )
    run.folder.close()


def _kind(kinds: dict[str, Any], options: dict[str, Any]) -> str | None:
    """Which kind of run is asked for. An option that it would ignore is refused."""
    chosen = [name for name, value in kinds.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"--{chosen[0]} and --{chosen[1]} are different kinds of run. Give one of them.")
    kind = chosen[0] if chosen else None
    for name, value in options.items():
        if value is not None and name not in _OPTIONS[kind]:
            owners = [f"--{each}" if each else "the plain ODE" for each in _OPTIONS if name in _OPTIONS[each]]
            raise InputError(f"--{name} goes only with {' or '.join(owners)}. Use that, or leave it out.")
    return kind


def _times(days: float, every: float) -> Any:
    import numpy as np

    from ...core.arrays import require_positive
    from ...dynamics.time_grid import step_counts

    count = step_counts(require_positive(days, "--days"), require_positive(every, "--every"))
    if count > _MOST_TIMES:
        raise InputError(f"That makes over {_MOST_TIMES:,} rows. Shorten --days, or lengthen --every.")
    return np.append(np.arange(int(count)) * every, days)


def _solver(name: str | None) -> Any:
    import diffrax

    from ...dynamics import solvers

    if name is None:
        return None
    known = {each.lower(): each for each in _SOLVERS}
    require_names("solver", [name.lower()], known)
    return (getattr(solvers, known[name.lower()], None) or getattr(diffrax, known[name.lower()]))()


def _course(run: _Run, trajectory: "Trajectory", whole: Any = None) -> None:
    """Write a trajectory with its summary and plots. `whole` is the result that it sums up, if any."""
    from ...report import style
    from ...report.simulation.groups import plot_groups
    from ...report.simulation.trajectories import plot_trajectory

    run.folder.table("summary.csv", trajectory.summary())
    run.folder.table("trajectory.csv", trajectory.to_frame(flows=True))
    whole = trajectory if whole is None else whole
    run.findings += whole.findings()
    run.cautions += whole.cautions()
    plot = not hasattr(whole, "quantile")  # Paths are drawn with their spread instead.
    mean = "" if plot else " on average"
    if plot:
        figure, (ax,) = style.panels()
        plot_trajectory(trajectory, ax=ax)
        run.folder.figure("trajectory.png", figure, "The compartments")
    grouped = [name for name, value in trajectory.states.items() if value.ndim > 1]
    if grouped:
        figure, panels = style.panels(len(grouped), columns=2, size=(5.5, 3.6))
        for name, ax in zip(grouped, panels, strict=True):
            plot_groups(trajectory, name, ax=ax)
        run.folder.figure("groups.png", figure, f"The compartments by group{mean}")


def _long_table(run: _Run, name: str, rows: int, result: Any) -> None:
    if rows <= _MOST_ROWS:
        run.folder.table(name, result.to_frame())
    else:
        run.cautions.append(
            f"{name} is left out, as it would have {rows:,} rows. Lengthen --every to get it."
        )


def _chain(run: _Run, count: int, seed: int) -> None:
    import numpy as np
    import pandas as pd

    from ...dynamics.stochastic.simulate_stochastic import simulate_stochastic
    from ...report import style
    from ...report.simulation.stochastic import plot_extinction, plot_paths

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxepiWarning)
        paths = simulate_stochastic(run.model, run.initial, run.times, seed=seed, paths=count, **run.options)
    ours = [each for each in caught if issubclass(each.category, JaxepiWarning)]
    run.cautions += [str(each.message).replace("max_steps", "--max-steps") for each in ours]
    if not np.any(paths.ok):
        raise SolveError(" ".join(run.cautions))

    _course(run, paths.mean(), paths)
    run.folder.table("quantiles.csv", paths.to_frame(quantiles=[0.025, 0.25, 0.5, 0.75, 0.975]))
    _long_table(run, "paths.csv", count * len(run.times), paths)
    names = [name for name, values in paths.states.items() if np.any(np.asarray(values))] or list(
        paths.states
    )
    figure, panels = style.panels(len(names), columns=2 if len(names) == 4 else 3)
    for name, ax in zip(names, panels, strict=True):
        plot_paths(paths, [name], samples=5, ax=ax)
    run.folder.figure("trajectory.png", figure, "The compartments, with five single paths")
    if run.infected:
        chance = np.asarray(paths.extinction())
        run.folder.table("extinction.csv", pd.DataFrame({"time": run.times, "extinction": chance}))
        if np.any(chance > 0):
            figure, (ax,) = style.panels()
            plot_extinction(paths, ax=ax)
            run.folder.figure("extinction.png", figure, "The chance that nobody is infected")


def _space(run: _Run, cells: str, length: str | None, texts: list[str] | None, spot: str | None) -> None:
    import math

    from ...dynamics.spatial.grid import Grid
    from ...dynamics.spatial.simulate_spatial import simulate_spatial
    from ...report import style
    from ...report.simulation.spatial import plot_map, plot_space_time, plot_surface

    counts = [number(each, "--grid") for each in cells.lower().replace("x", ",").split(",")]
    shape: Any = [int(each) if each.is_integer() else each for each in counts]
    grid = Grid(shape, 1.0 if length is None else numbers(length, "--length"))
    if not texts:
        raise InputError("Say how fast people spread, such as --diffusivity 0.01 or --diffusivity I=0.01.")
    if len(texts) == 1 and "=" not in texts[0]:
        diffusivity = number(texts[0], "--diffusivity")
    else:
        diffusivity = assignments(texts, "--diffusivity", numbers)
    initial = run.initial if spot is None else _around(run, grid, numbers(spot, "--spot"))
    result = simulate_spatial(
        run.model, initial, run.times, grid=grid, diffusivity=diffusivity, **run.options
    )

    _course(run, result.total(), result)
    _long_table(run, "densities.csv", len(run.times) * math.prod(grid.shape), result)

    names, main = list(result.states), (run.infected or list(result.states))[-1]
    main = "I" if "I" in names else main
    if len(grid.shape) == 1:
        figure, panels = style.panels(len(names), columns=2 if len(names) == 4 else 3)
        for name, ax in zip(names, panels, strict=True):
            plot_space_time(result, name, ax=ax)
        run.folder.figure("space.png", figure, "The densities in space and time")
        figure, (flat,) = style.panels(size=(6.5, 5.0))
        flat.remove()
        plot_surface(result, main, ax=figure.add_subplot(projection="3d"))
        run.folder.figure("surface.png", figure, f"{main} as a surface")
    else:
        figure, panels = style.panels(6)
        for index, ax in enumerate(panels):
            plot_map(result, main, time=run.times[-1] * index / 5, ax=ax)
        run.folder.figure("space.png", figure, f"Maps of {main}, each on its own scale")


def _around(run: _Run, grid: "Grid", point: float | list[float]) -> dict[str, Any]:
    """The start with its infected confined to a patch."""
    import numpy as np

    bell = grid.spot(point)
    initial = dict(getattr(run.model, "state", {})) if run.initial is None else run.initial
    seeds = {name: np.asarray(initial[name]) for name in run.infected if name in initial}
    if not seeds or any(value.shape[: bell.ndim] == bell.shape for value in seeds.values()):
        raise InputError("--spot needs a uniform start for the infected, such as --initial I=3.")
    return initial | {name: np.multiply.outer(bell, value) for name, value in seeds.items()}
