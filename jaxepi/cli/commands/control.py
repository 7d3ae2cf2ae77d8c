"""`jaxepi control`: the best schedule of interventions."""

import dataclasses
import enum
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiWarning, SolveError, require_names
from ..groups import flags
from ..modelling import Modelling, assignments, interval, number, numbers
from ..output import Destination, Folder, print_table
from ..starting import Starting

if TYPE_CHECKING:
    from ...control import Plan
    from ...core.outbreak import Outbreak

_PLAN_FILES = ("schedule.csv", "trajectory.csv", "controls.png", "states.png", "plan.npz", "report.html")
_FILES = (*_PLAN_FILES, "scenarios.csv", "scenarios.png", "frontier.csv", "frontier.png")
_FRONTIER = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)


class MethodName(enum.StrEnum):
    gradient = "gradient"
    sweep = "sweep"


@dataclasses.dataclass(frozen=True)
class _Source:
    """An outbreak, and whatever else of the problem comes with it."""

    title: str
    outbreak: "Outbreak"
    horizon: float | None = None
    intervals: int | None = None
    controls: dict[str, Any] = dataclasses.field(default_factory=dict)
    weights: dict[str, Any] = dataclasses.field(default_factory=dict)
    caps: dict[str, Any] = dataclasses.field(default_factory=dict)
    share: bool = False
    cautions: tuple[str, ...] = ()


def command(
    modelling: Modelling,
    starting: Starting,
    destination: Destination,
    problem: Annotated[
        str | None,
        typer.Argument(
            metavar="[PROBLEM]",
            help="A problem by name: semarang, central-java, west-java or capped. Or give --model or --fit.",
            show_default=False,
        ),
    ] = None,
    control: Annotated[
        list[str] | None,
        typer.Option(
            *flags("--controls"),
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
            *flags("--weights"),
            metavar="NAME=VALUE",
            help="The daily cost of a person in a compartment, or of half the square of a control. By "
            "default the infected count 1, and a control in full costs as much as the epidemic without it.",
        ),
    ] = None,
    cap: Annotated[
        list[str] | None,
        typer.Option(
            *flags("--caps"),
            metavar="WHAT=LIMIT",
            help="A limit on a compartment I, a sum I+Q or a flow's total.",
        ),
    ] = None,
    budget: Annotated[
        list[str] | None,
        typer.Option(
            *flags("--budgets"), metavar="NAME=LIMIT", help="A limit on a control's sum over the days."
        ),
    ] = None,
    method: Annotated[
        MethodName, typer.Option(help="The sweep takes no caps or budgets.")
    ] = MethodName.gradient,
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

    Example: jaxepi control --model seir --controls distancing=0:0.8 --horizon 180 --every 7 --caps I=2000
    """
    import numpy as np

    from ...control import optimal_control
    from ...control.weighted_cost import balanced_weights, weighted_cost
    from ...core.arrays import require_positive

    source = _source(problem, starting, modelling)
    model = source.outbreak.model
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
    given = usual | assignments(weight, "--weights", numbers)
    weights = balanced_weights(source.outbreak, horizon, controls, given, share=source.share)
    options = {
        "horizon": horizon,
        "intervals": np.arange(max(np.ceil(horizon / every - 1e-9), 1)) * every,
        "controls": controls,
        "cost": weighted_cost(model, controls, weights, share=source.share),
        "caps": source.caps | assignments(cap, "--caps", numbers),
        "budgets": assignments(budget, "--budgets", numbers),
        "method": method.value,
        "relaxation": relaxation if relaxation == "adaptive" else number(relaxation, "--relaxation"),
        "max_steps": max_steps,
    }
    folder = destination.open("control", _FILES)
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxepiWarning)
        try:
            plan = optimal_control(source.outbreak, **options)
        except JaxepiWarning as reason:
            raise SolveError(str(reason).replace("max_steps", "--max-steps")) from None

    plan.settings["weights"] = weights
    said = [
        *plan.findings(),
        f"The weights are {', '.join(f'{name}={_shown(w)}' for name, w in weights.items())}.",
    ]
    doubts = [*source.cautions, *plan.cautions()]
    print(
        f"{source.title}: converged in {plan.steps} steps.",
        *said,
        *(f"Caution: {d}" for d in doubts),
        sep="\n",
    )
    _write_plan(folder, plan)
    _compare(folder, source, options, scenarios, frontier)
    folder.report(source.title, said, doubts)
    folder.close()


def _shown(weight: Any) -> str:
    return ",".join(f"{each:g}" for each in (weight if isinstance(weight, list) else [weight]))


def _source(problem: str | None, starting: Starting, modelling: Modelling) -> _Source:
    if problem is not None and (starting.fit is not None or modelling.asked):
        raise InputError(
            "A named problem has its own model. Leave out --model and --fit, or leave out the name."
        )
    from ...control.papers import PRESETS

    if problem is None:
        if not modelling.asked and starting.fit is None and starting.row is None:
            raise InputError(f"Name a problem ({', '.join(PRESETS)}), or give --model or --fit.")
        outbreak, window = starting.outbreak(modelling)
        if window is None:
            return _Source(f"A plan for {type(outbreak.model).__name__}", outbreak)
        where = f"{window.region} {window.start} to {window.end}".strip()
        cautions = (
            f"The plan starts on {'day ' * isinstance(outbreak.date, int | float)}{outbreak.date}. "
            "--at chooses the date, and --at end is the fit's last.",
            "The plan takes the fitted values as exact, though the data may not fix them.",
            f"The fit found this. {' '.join(window.findings())}",
        )
        return _Source(f"A plan for {where}", outbreak, window.days, cautions=cautions)
    require_names("problem", [problem], PRESETS)
    preset = PRESETS[problem]
    model, initial = (
        preset.kind(**preset.values | modelling.values()),
        preset.initial | modelling.given_start(),
    )
    return _Source(
        f"A plan for the {problem} problem",
        starting.outbreak(modelling, model, initial).outbreak,
        preset.horizon,
        preset.intervals,
        preset.controls,
        preset.weights,
        preset.caps,
        preset.share,
    )


def _controls(texts: list[str] | None, source: _Source) -> dict[str, Any]:
    import numpy as np

    from ...core.parameters import declared

    controls: dict[str, Any] = {}
    for name, (lower, upper) in assignments(texts, "--controls", interval).items():
        if name.endswith("[]"):
            x = source.outbreak.state
            name, upper = name.removesuffix("[]"), np.full(max((v.shape for v in x.values()), key=len), upper)
        if name in controls:
            raise InputError(f"--controls names {name} twice. Give it once.")
        controls[name] = (lower, upper)
    if not controls and not source.controls:
        known = declared(source.outbreak.model)
        likely = [name for name, each in known.items() if not each.fit and each.bounds == (0, 1)]
        raise InputError(
            f"Say what to control, such as --controls {[*likely, 'NAME'][0]}=0:1. "
            f"Choose from: {', '.join(known)}."
        )
    return controls or source.controls


def _write_plan(folder: Folder, plan: "Plan") -> None:
    from ...report import style
    from ...report.control import plot_controls, plot_plan

    schedule, course = plan.to_frame(), plan.trajectory.to_frame()
    without = plan.baseline.to_frame().drop(columns=["date", "time"], errors="ignore")
    course = course.join(without.add_suffix("_without"))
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
        subsets = control.scenarios(source.outbreak, **options)
        write("scenarios", subsets, plot_scenarios, "Every subset of the controls")
    if frontier:
        plans = control.frontier(source.outbreak, weights=_FRONTIER, **options)
        outcome = "infections" if plans[1.0].settings["infections"] else "cost_illness"
        write("frontier", plans, lambda plans, ax: plot_frontier(plans, outcome, ax=ax), "What effort buys")
