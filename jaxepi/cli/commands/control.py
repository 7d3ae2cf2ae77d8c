"""`jaxepi control`: the best schedule of interventions."""

import dataclasses
import enum
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiWarning, SolveError, require_names
from ..modelling import Modelling, assignments, interval, number, numbers
from ..output import Destination, Folder, print_table

if TYPE_CHECKING:
    from ...control import Plan
    from ...core.model import Model

_PLAN_FILES = ("schedule.csv", "trajectory.csv", "controls.png", "states.png", "plan.npz", "report.html")
_FILES = (*_PLAN_FILES, "scenarios.csv", "scenarios.png", "frontier.csv", "frontier.png")
_FRONTIER = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)


class Method(enum.StrEnum):
    gradient = "gradient"
    sweep = "sweep"


@dataclasses.dataclass(frozen=True)
class _Source:
    """A model with its start, and whatever else of the problem comes with them."""

    title: str
    model: "Model"
    initial: Any
    horizon: float | None = None
    intervals: int | None = None
    controls: dict[str, Any] = dataclasses.field(default_factory=dict)
    weights: dict[str, Any] = dataclasses.field(default_factory=dict)
    caps: dict[str, Any] = dataclasses.field(default_factory=dict)
    share: bool = False
    origin: Any = None
    cautions: tuple[str, ...] = ()


def command(
    modelling: Modelling,
    destination: Destination,
    problem: Annotated[
        str | None,
        typer.Argument(
            metavar="[PROBLEM]",
            help="A problem by name: semarang, central-java, west-java or capped. Or give --model or --fit.",
            show_default=False,
        ),
    ] = None,
    fit: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The fits.npz of a fit, to plan for one of its windows."),
    ] = None,
    row: Annotated[
        int | None, typer.Option(min=0, help="Which window of --fit: its row in fits.csv, counted from 0.")
    ] = None,
    control: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter to choose, with its bounds. Repeat for each. NAME[] varies by group.",
        ),
    ] = None,
    horizon: Annotated[
        float | None,
        typer.Option(metavar="DAYS", help="How long to plan for. With --fit, the window's length."),
    ] = None,
    every: Annotated[
        float | None,
        typer.Option(metavar="DAYS", help="How often the controls may change. By default, daily."),
    ] = None,
    weight: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="The daily cost of a person in a compartment, or of half the square of a control. By "
            "default the infected count 1, and a control in full costs as much as the epidemic without it.",
        ),
    ] = None,
    cap: Annotated[
        list[str] | None,
        typer.Option(metavar="WHAT=LIMIT", help="A limit on a compartment I, a sum I+Q or a flow's total."),
    ] = None,
    budget: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LIMIT", help="A limit on a control's sum over the days.")
    ] = None,
    method: Annotated[Method, typer.Option(help="The sweep takes no caps or budgets.")] = Method.gradient,
    relaxation: Annotated[
        str, typer.Option(metavar="SHARE", help="The sweep's relaxation: up to 1, or adaptive.")
    ] = "adaptive",
    max_steps: Annotated[int, typer.Option(min=1, help="The most iterations of one search.")] = 2000,
    scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Also compare every subset of the controls.")
    ] = False,
    frontier: Annotated[
        bool,
        typer.Option("--frontier", help="Also trace cases against effort, at 0.01 to 100 times its weight."),
    ] = False,
) -> None:
    """Find the schedule of interventions with the least cost of illness and effort.

    Example: jaxepi control central-java --scenarios

    Example: jaxepi control --model seir --control distancing=0:0.8 --horizon 180 --every 7 --cap I=2000
    """
    import numpy as np

    from ...control import optimal_control
    from ...control.findings import cautions, findings
    from ...control.weighted_cost import balanced_weights, weighted_cost
    from ...core.arrays import require_positive

    source = _source(problem, fit, row, modelling)
    model, initial = source.model, source.initial
    controls = _controls(control, source)
    horizon = source.horizon if horizon is None else require_positive(horizon, "--horizon")
    if horizon is None:
        raise InputError("Say how many days to plan for, such as --horizon 180.")
    if every is None and source.horizon and source.intervals:
        every = source.horizon / source.intervals
    every = 1.0 if every is None else require_positive(every, "--every")
    if horizon / every > 1e6:
        raise InputError("That makes over a million intervals. Shorten --horizon, or lengthen --every.")
    usual = {
        name: value for name, value in source.weights.items() if name in (*controls, *model.compartments)
    }
    given = usual | assignments(weight, "--weight", numbers)
    weights = balanced_weights(model, initial, horizon, controls, given, share=source.share)
    options = {
        "horizon": horizon,
        "intervals": np.arange(max(np.ceil(horizon / every - 1e-9), 1)) * every,
        "controls": controls,
        "cost": weighted_cost(model, controls, weights, share=source.share),
        "caps": source.caps | assignments(cap, "--cap", numbers),
        "budgets": assignments(budget, "--budget", numbers),
        "method": method.value,
        "relaxation": relaxation if relaxation == "adaptive" else number(relaxation, "--relaxation"),
        "max_steps": max_steps,
    }
    folder = destination.open("control", _FILES)
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxepiWarning)
        try:
            plan = optimal_control(model, initial, **options)
        except JaxepiWarning as reason:
            raise SolveError(str(reason).replace("max_steps", "--max-steps")) from None

    plan.settings["weights"] = weights
    said = [
        *findings(plan),
        f"The weights are {', '.join(f'{name}={_shown(w)}' for name, w in weights.items())}.",
    ]
    doubts = [*source.cautions, *cautions(plan)]
    print(
        f"{source.title}: converged in {plan.steps} steps.",
        *said,
        *(f"Caution: {d}" for d in doubts),
        sep="\n",
    )
    _write_plan(folder, plan, source.origin)
    _compare(folder, source, options, scenarios, frontier)
    folder.report(source.title, said, doubts)
    folder.close()


def _shown(weight: Any) -> str:
    return ",".join(f"{each:g}" for each in (weight if isinstance(weight, list) else [weight]))


def _source(problem: str | None, fit: Path | None, row: int | None, modelling: Modelling) -> _Source:
    if problem is not None and (fit is not None or modelling.model is not None):
        raise InputError(
            "A named problem has its own model. Leave out --model and --fit, or leave out the name."
        )
    if fit is not None:
        return _fitted(fit, row, modelling)
    if row is not None:
        raise InputError("--row picks a window of a fit. Give --fit too, or leave it out.")
    from ...control.papers import PRESETS

    if problem is None:
        if modelling.model is None:
            raise InputError(f"Name a problem ({', '.join(PRESETS)}), or give --model or --fit.")
        model = modelling.build()
        return _Source(f"A plan for {type(model).__name__}", model, modelling.start(model))
    require_names("problem", [problem], PRESETS)
    preset = PRESETS[problem]
    return _Source(
        f"A plan for the {problem} problem",
        preset.kind(**preset.values | modelling.values()),
        preset.initial | modelling.given_start(),
        preset.horizon,
        preset.intervals,
        preset.controls,
        preset.weights,
        preset.caps,
        preset.share,
    )


def _fitted(path: Path, row: int | None, modelling: Modelling) -> _Source:
    from ...fitting import Fits

    fits = Fits.load(path, None if modelling.model is None else modelling.build())
    if (row is None and len(fits) > 1) or (row or 0) >= len(fits):
        raise InputError(
            f"{path} holds {len(fits)} window(s). Choose one with --row, from 0 to {len(fits) - 1}."
        )
    window = fits[row or 0]
    where = f"{window.region} {window.start} to {window.end}".strip()
    if window.status != "converged":
        raise SolveError(
            f"The fit of {where} did not converge ({window.status}). Refit it, or choose another --row."
        )
    return _Source(
        f"A plan for {where}",
        window.model.replace(**modelling.values()),
        dict(window.initial) | modelling.given_start(),
        window.days,
        origin=window.origin,
        cautions=(
            "The plan takes the fitted values as exact, though the data may not fix them.",
            f"The fit found this. {' '.join(window.findings())}",
        ),
    )


def _controls(texts: list[str] | None, source: _Source) -> dict[str, Any]:
    import numpy as np

    from ...core.equations import initial_state
    from ...core.parameters import declared

    controls: dict[str, Any] = {}
    for name, (lower, upper) in assignments(texts, "--control", interval).items():
        if name.endswith("[]"):
            x = initial_state(source.model, source.initial)
            name, upper = name.removesuffix("[]"), np.full(max((v.shape for v in x.values()), key=len), upper)
        if name in controls:
            raise InputError(f"--control names {name} twice. Give it once.")
        controls[name] = (lower, upper)
    if not controls and not source.controls:
        known = declared(source.model)
        likely = [name for name, each in known.items() if not each.fit and each.bounds == (0, 1)]
        raise InputError(
            f"Say what to control, such as --control {[*likely, 'NAME'][0]}=0:1. "
            f"Choose from: {', '.join(known)}."
        )
    return controls or source.controls


def _write_plan(folder: Folder, plan: "Plan", origin: Any) -> None:
    import numpy as np
    import pandas as pd

    from ...report import style
    from ...report.control import plot_controls, plot_plan

    schedule, course = plan.to_frame(), plan.trajectory.to_frame()
    course = course.join(plan.baseline.to_frame().drop(columns="time").add_suffix("_without"))
    if origin is not None:
        for table, column in ((schedule, "start"), (course, "time")):
            table.insert(
                0,
                "date",
                pd.Timestamp(origin) + pd.to_timedelta(np.floor(table[column].to_numpy()), unit="D"),
            )
    folder.table("schedule.csv", schedule)
    folder.table("trajectory.csv", course)
    figure, panels = style.panels(len(plan.controls))
    for name, ax in zip(plan.controls, panels, strict=True):
        plot_controls(plan, [name], ax=ax)
    folder.figure("controls.png", figure, "The controls")
    names = list(dict.fromkeys([*plan.trajectory.states, *plan.settings["caps"]]))
    figure, panels = style.panels(len(names), columns=2 if len(names) == 4 else 3)
    for name, ax in zip(names, panels, strict=True):
        plot_plan(plan, [name], ax=ax)
    folder.figure("states.png", figure, "The compartments with and without the plan")
    plan.save(folder.file("plan.npz"), overwrite=True)


def _compare(
    folder: Folder, source: _Source, options: dict[str, Any], scenarios: bool, frontier: bool
) -> None:
    from ... import control
    from ...report import style
    from ...report.control import plot_frontier, plot_scenarios

    def write(name: str, comparison: control.Comparison, plot: Any, caption: str) -> None:
        table = comparison.to_frame()
        folder.table(f"{name}.csv", table)
        print_table(table.dropna(axis=1, how="all"), title=caption)
        figure, (ax,) = style.panels()
        plot(comparison, ax=ax)
        folder.figure(f"{name}.png", figure, caption)

    if scenarios:
        subsets = control.scenarios(source.model, source.initial, **options)
        write("scenarios", subsets, plot_scenarios, "Every subset of the controls")
    if frontier:
        plans = control.frontier(source.model, source.initial, weights=_FRONTIER, **options)
        outcome = "infections" if plans[1.0].settings["infections"] else "cost_illness"
        write("frontier", plans, lambda plans, ax: plot_frontier(plans, outcome, ax=ax), "What effort buys")
