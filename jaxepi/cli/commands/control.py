"""`jaxepi control`: the best schedule of interventions."""

import enum
import functools
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiWarning, SolveError
from ...core.text import cell_text
from ..options.groups import flags
from ..options.hardware import DeviceChoice
from ..options.modelling import Modelling, assignments, interval, number, numbers
from ..options.policy import Feedback, Policy
from ..options.starting import Starting
from ..output import Destination, Folder
from ..plan_files import FILES, write_comparison, write_plan, write_plans
from ..plan_sources import Source, source_of

if TYPE_CHECKING:
    from ...report.summaries.summary import Summary

_FRONTIER = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)


class MethodName(enum.StrEnum):
    gradient = "gradient"
    sweep = "sweep"


class Each(enum.StrEnum):
    region = "region"
    window = "window"


def command(
    modelling: Modelling,
    starting: Starting,
    policy: Policy,
    feedback: Feedback,
    destination: Destination,
    device: DeviceChoice,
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
    peak: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT=WEIGHT",
            help="Add a weight times the peak of a compartment, a sum or a flow's people a day. The infected then "
            "count only if --weights says so, and so does a control that has --active or --budgets.",
        ),
    ] = None,
    aftermath: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS", help="Count costs and caps for so long after the horizon, with no controls."
        ),
    ] = None,
    starts: Annotated[int, typer.Option(min=1, help="From how many guesses to search.")] = 1,
    method: Annotated[
        MethodName, typer.Option(help="The sweep takes no limits, peak or posterior.")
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
    each: Annotated[
        Each | None, typer.Option(help="Plan for every window of --fit, or for each region's latest.")
    ] = None,
    shared: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="With --each, a budget or a cap on a flow that is the total for all."
        ),
    ] = None,
) -> None:
    """Find the schedule of interventions with the least cost of illness and effort.

    Example: jaxepi control central-java --scenarios

    Example: jaxepi control --model seir --controls distancing=0:0.8 --horizon 180 --every 7 --caps I=2000

    Example: jaxepi control --fit posterior.npz --controls distancing=0:0.8 --every 7 --caps I=2000 --risk 0.05
    """
    import numpy as np

    from ...core.arrays import require_positive

    if shared is not None and each is None:
        raise InputError("--shared divides a limit among plans. Give --each region too, or leave it out.")
    reporting = feedback.arguments()
    if each is not None and (scenarios or frontier or reporting):
        raise InputError(
            "--scenarios, --frontier and --closed-loop are for one outbreak. Choose it with --row, not --each."
        )
    device.place_command()
    source = source_of(problem, starting, modelling, each and each.value)
    horizon = source.horizon if horizon is None else require_positive(horizon, "--horizon")
    controls = _controls(control, source)
    if horizon is None:
        raise InputError("Say how many days to plan for, such as --horizon 180.")
    if every is None and source.horizon and source.intervals:
        every = source.horizon / source.intervals
    every = 1.0 if every is None else require_positive(every, "--every")
    if horizon / every > 1e6:
        raise InputError("That makes over a million intervals. Shorten --horizon, or lengthen --every.")
    options = policy.arguments() | {
        "horizon": horizon,
        "intervals": np.arange(max(np.ceil(horizon / every - 1e-9), 1)) * every,
        "controls": controls,
        "peak": assignments(peak, "--peak", numbers),
        "aftermath": aftermath,
        "starts": starts,
        "method": method.value,
        "relaxation": relaxation if relaxation == "adaptive" else number(relaxation, "--relaxation"),
        "max_steps": max_steps,
    }
    options["caps"] = source.caps | options["caps"]
    options["cost"], weights, told = _cost(source, options, assignments(weight, "--weights", numbers))
    folder = destination.open("control", FILES)
    if each is None:
        summary = _one_plan(folder, source, options, weights, told, reporting)
        _compare(folder, source, options, scenarios, frontier)
    else:
        summary = _each_plan(folder, source, options | {"shared": shared}, each.value, told)
    folder.report(source.title, summary)
    folder.close()


def _cost(source: Source, options: dict[str, Any], given: dict[str, Any]) -> tuple[Any, dict[str, Any], str]:
    """The cost of a day, its weights, and those in a sentence."""
    from ...control.weighted_cost import balanced_weights, people_in, weighted_cost

    model, controls, peak = source.single.model, options["controls"], options["peak"]
    usual = {
        name: value for name, value in source.weights.items() if name in (*controls, *model.compartments)
    }
    rationed = {name: 0.0 for name in controls if peak and name in (*options["active"], *options["budgets"])}
    outbreaks = list(source.outbreaks.values()) or [source.outbreak]
    given = rationed | usual | given
    weights = balanced_weights(outbreaks, options["horizon"], controls, given, share=source.share, peak=peak)
    people = people_in(outbreaks) if source.outbreaks else None
    listed = ", ".join(f"{name}={_shown(each)}" for name, each in weights.items())
    scaled = (
        f" Those of the controls are for {cell_text(people)} people, and grow with the population."
        if people
        else ""
    )
    cost = weighted_cost(model, controls, weights, share=source.share, people=people)
    return cost, weights, f"The weights are {listed}.{scaled}"


def _one_plan(
    folder: Folder,
    source: Source,
    options: dict[str, Any],
    weights: dict[str, Any],
    told: str,
    reporting: Any,
) -> "Summary":
    from ...control import closed_loop, optimal_control
    from ...report.control import plot_trial
    from ...report.summaries.plans import summarise

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxepiWarning)
        trial = reporting and closed_loop(source.outbreak, **options, **reporting)
        plan = trial.plan if trial else optimal_control(source.outbreak, **options)
    notes = [str(each.message) for each in caught if issubclass(each.category, JaxepiWarning)]
    if not plan.converged:
        raise SolveError(notes[-1].replace("max_steps", "--max-steps"))
    plan.settings["weights"] = weights
    said, doubts = [*plan.findings(), told], [*source.cautions, *notes, *plan.cautions()]
    if trial:
        said, doubts = said + trial.findings(), doubts + trial.cautions()
    print(
        f"{source.title}: converged in {plan.steps} steps.",
        *said,
        *(f"Caution: {d}" for d in doubts),
        sep="\n",
    )
    write_plan(folder, plan)
    if trial:
        write_comparison(folder, "closed_loop", trial, plot_trial, "Three policies on stochastic outbreaks")
    summary = summarise(plan)
    summary.details, summary.trust = said[len(summary.answer) :], doubts
    return summary


def _each_plan(folder: Folder, source: Source, options: dict[str, Any], by: str, told: str) -> "Summary":
    from ...control import plan_each
    from ...core.progress import progress_bar
    from ...report.summaries.plans import summarise

    with progress_bar("Planning") as progress:
        plans = plan_each(source.outbreaks, **options, progress=progress)
    said, doubts = [*plans.findings(), told], [*source.cautions, *plans.cautions()]
    print(
        f"{source.title}.",
        *said[: 1 + bool(options["shared"])],
        told,
        *(f"Caution: {d}" for d in doubts),
        sep="\n",
    )
    write_plans(folder, plans, by)
    summary = summarise(plans)
    summary.details, summary.trust = [told], doubts
    return summary


def _shown(weight: Any) -> str:
    return ",".join(f"{each:g}" for each in (weight if isinstance(weight, list) else [weight]))


def _controls(texts: list[str] | None, source: Source) -> dict[str, Any]:
    import numpy as np

    from ...core.parameters import declared

    controls: dict[str, Any] = {}
    for name, (lower, upper) in assignments(texts, "--controls", interval).items():
        if name.endswith("[]"):
            x = source.single.state
            name, upper = name.removesuffix("[]"), np.full(max((v.shape for v in x.values()), key=len), upper)
        if name in controls:
            raise InputError(f"--controls names {name} twice. Give it once.")
        controls[name] = (lower, upper)
    if not controls and not source.controls:
        known = declared(source.single.model)
        likely = [name for name, each in known.items() if not each.fit and each.bounds == (0, 1)]
        raise InputError(
            f"Say what to control, such as --controls {[*likely, 'NAME'][0]}=0:1. "
            f"Choose from: {', '.join(known)}."
        )
    return controls or source.controls


def _compare(
    folder: Folder, source: Source, options: dict[str, Any], scenarios: bool, frontier: bool
) -> None:
    from ... import control
    from ...report.control import plot_frontier, plot_scenarios

    if scenarios:
        subsets = control.scenarios(source.outbreak, **options)
        write_comparison(folder, "scenarios", subsets, plot_scenarios, "Every subset of the controls")
    if frontier:
        plans = control.frontier(source.outbreak, weights=_FRONTIER, **options)
        outcome = "infections" if plans[1.0].settings["infections"] else "cost_illness"
        plot = functools.partial(plot_frontier, outcome=outcome)
        write_comparison(folder, "frontier", plans, plot, "What effort buys")
