"""`jaxepi analyze`: what follows from a model's flows alone."""

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiError, SolveError, require_names
from ..modelling import Modelling, assignments, interval, number
from ..output import Destination, Folder, print_table

if TYPE_CHECKING:
    import pandas as pd

    from ...core.model import Model

_TABLES = ("equilibria", "eigenvalues", "sensitivity", "prcc", "map", "reproduction", "scenarios")
_PLOTS = ("flows", "eigenvalues", "sensitivity", "prcc", "map", "reproduction", "scenarios")
_FILES = (*(f"{n}.csv" for n in _TABLES), *(f"{n}.png" for n in _PLOTS), "equations.tex", "report.html")
_MAP_POINTS = 60


class Measure(enum.StrEnum):
    r0 = "r0"
    infections = "infections"
    peak = "peak"


def command(
    modelling: Modelling,
    destination: Destination,
    outcome: Annotated[
        Measure, typer.Option(help="What the indices, PRCC and map measure: R0, total or peak infections.")
    ] = Measure.r0,
    days: Annotated[int, typer.Option(min=1, help="How long to simulate from the start.")] = 365,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A range for PRCC. Repeat for each. By default, every rate within 25% of its value.",
        ),
    ] = None,
    axes: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="NAME=LOW:HIGH",
            help="An axis of the map. Give two. By default, the rates that most raise and lower the outcome.",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B", help="Values to compare. Repeat to tabulate every combination."),
    ] = None,
    order: Annotated[float, typer.Option(help="Judge stability at this fractional order, in (0, 1].")] = 1.0,
    lyapunov: Annotated[
        bool, typer.Option("--lyapunov", help="Check the Volterra function for evidence of global stability.")
    ] = False,
    samples: Annotated[int, typer.Option(min=1, help="How many parameter sets PRCC draws.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random draws.")] = 0,
) -> None:
    """Find a model's R0, equilibria and stability, and which parameters matter.

    Example: jaxepi analyze --model siqr --scenario vaccination=0,0.5 --scenario distancing=0,0.4
    """
    from ... import analysis
    from ...analysis.flow_graph import wholly_susceptible
    from ...core.arrays import as_order
    from ...core.equations import depends_on_time, initial_state
    from ...models.starts import USUAL_STARTS
    from ...report import analysis as plots

    model = modelling.build()
    as_order(order)
    ranges, limits = _ranges(model, vary, "--vary"), _ranges(model, axes, "--map")
    if len(limits) not in (0, 2):
        raise InputError(f"A map has two axes, so give --map twice, not {len(limits)} time(s).")
    choices = assignments(
        scenario, "--scenario", lambda text, flag: [number(v, flag) for v in text.split(",")]
    )
    _require_values(model, choices, "--scenario")
    has_start = modelling.initial or type(model) in USUAL_STARTS or choices or outcome != Measure.r0
    start, times = modelling.start(model) if has_start else None, range(days + 1)
    population = None if start is None else wholly_susceptible(model, start)
    if population is not None and not any(each.any() for each in population.values()):
        raise InputError(
            f"The start holds nobody. Give people, such as --initial {model.compartments[0]}=990."
        )
    folder = destination.open("analyze", _FILES)

    try:
        found = analysis.equilibria(model, population, order=order)
    except InputError as error:
        if start is not None or "disease_free" not in str(error):
            raise
        raise InputError(
            f"R0 of {type(model).__name__} depends on a population that its births and deaths do not settle. "
            f"Give it with --initial, such as --initial {model.compartments[0]}=990, or a list by group."
        ) from None
    findings, cautions = [found.verdict], []
    if start is not None and depends_on_time(model, initial_state(model, start)):
        findings.append("The model depends on time. R0 and the equilibria are for its conditions on day 0.")
    measure = None
    if start is not None and outcome != Measure.r0:
        measure = (analysis.PeakInfected if outcome == Measure.peak else analysis.TotalInfections)(
            start, times
        )
    label = "R0" if measure is None else f"{measure.label} in {days} days"

    # Each of the rest can fail alone, as sensitivity does where R0 is 0, without spoiling the others.
    def attempt(what: str, function: Any, *args: Any, **options: Any) -> Any:
        try:
            return function(*args, **options)
        except SolveError as error:
            cautions.append(f"There is no {what}. {error}")

    indices = attempt("sensitivity", analysis.sensitivity_indices, model, measure, disease_free=population)
    ranges = ranges or _around(model, _rates(model), 0.75, 1.25)
    limits = limits or _around(model, _strongest(model, indices), 0.1, 2.0)
    correlations = grid = course = table = None
    if ranges:
        options = {"disease_free": population, "samples": samples, "seed": seed}
        correlations = attempt("PRCC", analysis.prcc, model, ranges, measure, **options)
        if correlations and not vary:
            cautions.append(
                "PRCC varies each rate by 25% either way. Give ranges that you believe with --vary."
            )
    if len(limits) == 2:
        import numpy as np

        points = {name: np.linspace(*ends, _MAP_POINTS) for name, ends in limits.items()}
        grid = attempt("map", analysis.parameter_map, model, points, measure, disease_free=population)
    if start is None:
        cautions.append(
            "Without --initial nothing is simulated, so there is no effective reproduction number."
        )
    else:
        from ...dynamics.simulate import simulate

        course = attempt(
            "simulation", lambda: analysis.effective_reproduction(model, simulate(model, start, times))
        )
    if course is not None:
        first, last = (float(course.number[index]) for index in (0, -1))
        findings.append(
            f"The effective reproduction number goes from {first:.4g} to {last:.4g} on day {days}."
        )
    if choices:
        table = attempt("scenario table", analysis.scenario_table, model, start, times, choices)
    if order < 1:
        cautions.append("--order changes only the test of stability. Simulations use ordinary derivatives.")
    if lyapunov:
        steady = found.endemic or found.disease_free
        check = steady and attempt("Lyapunov check", analysis.check_lyapunov, model, steady, seed=seed)
        where = "endemic" if found.endemic else "disease-free"
        findings += [f"About the {where} state: {check.verdict}"] if check else []
        cautions += [] if steady else ["There is no equilibrium at which to check a Lyapunov function."]

    _formulae(folder, model, population, findings, cautions)
    _diagram(folder, model, population)
    folder.table("equilibria.csv", found.to_frame())
    if found.disease_free or found.endemic:
        _save(folder, "eigenvalues", _eigenvalues(found), plots.plot_eigenvalues, found, "Eigenvalues")
    if indices is not None:
        frame = _with_thresholds(model, indices.to_frame(), population)
        _save(folder, "sensitivity", frame, plots.plot_sensitivity, indices, f"Sensitivity of {label}")
    for name, result, plot, caption in (
        ("prcc", correlations, plots.plot_prcc, f"PRCC of {label}"),
        ("map", grid, plots.plot_parameter_map, f"Map of {label}"),
        ("reproduction", course, plots.plot_reproduction, "Effective reproduction number"),
        ("scenarios", table, plots.plot_scenario_table, f"Scenarios over {days} days"),
    ):
        if result is not None:
            _save(folder, name, result.to_frame(), plot, result, caption)
    folder.report(f"Analysis of {type(model).__name__}", [*findings, f"The model is {model}."], cautions)

    print("\n".join(findings))
    for name, title in (
        ("equilibria.csv", "Equilibria"),
        ("sensitivity.csv", f"Sensitivity of {label}, and the critical value at which R0 is 1"),
        ("scenarios.csv", f"Scenarios over {days} days"),
    ):
        if len(folder.tables.get(name, ())):
            print_table(folder.tables[name].iloc[:, :14], title=title)
    print("".join(f"\nCaution: {each}" for each in cautions))
    folder.close()


def _require_values(model: "Model", values: Mapping[str, Any], flag: str) -> None:
    from ...core.parameters import checked_value, declared

    require_names("parameter", values, declared(model), flag)
    for name, each in values.items():
        checked_value(model, name, each)


def _ranges(model: "Model", texts: list[str] | None, flag: str) -> dict[str, tuple[float, float]]:
    ranges = assignments(texts, flag, interval)
    _require_values(model, ranges, flag)
    for name, (low, high) in ranges.items():
        if low >= high:
            raise InputError(f"{flag} {name} needs LOW below HIGH, not {low:g}:{high:g}.")
    return ranges


def _constants(model: "Model") -> dict[str, float]:
    """The parameters that are one number."""
    from ...core.parameters import declared

    values = {name: getattr(model, name) for name in declared(model)}
    return {name: float(value) for name, value in values.items() if getattr(value, "shape", None) == ()}


def _rates(model: "Model") -> list[str]:
    """The parameters that a percentage can vary."""
    from ...core.parameters import declared

    free = [name for name, each in declared(model).items() if each.bounds[0] < each.bounds[1]]
    return [name for name, value in _constants(model).items() if value and name in free]


def _strongest(model: "Model", indices: Any) -> list[str]:
    """The rates that most raise and most lower the outcome."""
    names = sorted(_rates(model), key=lambda name: round(float(indices[name]), 6)) if indices else []
    return [names[-1], names[0]] if len(names) > 1 else []


def _around(model: "Model", names: list[str], low: float, high: float) -> dict[str, tuple[float, float]]:
    """Ranges between two multiples of each parameter's value, cut to its bounds."""
    from ...core.parameters import declared

    ranges = {}
    for name in names:
        value, (least, most) = _constants(model)[name], declared(model)[name].bounds
        ranges[name] = max(least, min(low * value, high * value)), min(most, max(low * value, high * value))
    return ranges


def _with_thresholds(model: "Model", frame: "pd.DataFrame", population: Any) -> "pd.DataFrame":
    from ...analysis import critical_value

    values = _constants(model)
    critical = {name: critical_value(model, name, disease_free=population) for name in values}
    frame.insert(1, "value", [values.get(name, float("nan")) for name in frame["parameter"]])
    return frame.assign(critical_value=[critical.get(name) for name in frame["parameter"]])


def _eigenvalues(found: Any) -> "pd.DataFrame":
    import pandas as pd

    both = (("disease-free", found.disease_free), ("endemic", found.endemic))
    rows = [(kind, value.real, value.imag) for kind, each in both if each for value in each.eigenvalues]
    return pd.DataFrame(rows, columns=["equilibrium", "real", "imaginary"])


def _formulae(
    folder: Folder, model: "Model", population: Any, findings: list[str], cautions: list[str]
) -> None:
    from ...analysis import equations_latex, r0_formula

    blocks = []
    try:
        blocks.append(equations_latex(model, population))
        formula = r0_formula(model, population)
        blocks.append(f"R_0 = {formula.latex}")
        findings.append(
            f"{formula}." if len(formula.text) < 200 else "The formula of R0 is in equations.tex."
        )
    except JaxepiError as error:
        cautions.append(f"There is no formula for R0. {error}")
    if blocks:
        folder.write("equations.tex", "".join(f"\\[\n{block}\n\\]\n" for block in blocks))


def _diagram(folder: Folder, model: "Model", population: Any) -> None:
    from ...report.diagram import diagram_size, plot_flows
    from ...report.style import panels

    figure, (ax,) = panels(size=diagram_size(model, population))
    plot_flows(model, population, ax=ax)
    folder.figure("flows.png", figure, "Flows")


def _save(folder: Folder, name: str, frame: "pd.DataFrame", plot: Any, result: Any, caption: str) -> None:
    from ...report.style import panels

    folder.table(f"{name}.csv", frame)
    figure, (ax,) = panels(title=caption)
    plot(result, ax=ax)
    folder.figure(f"{name}.png", figure, caption)
