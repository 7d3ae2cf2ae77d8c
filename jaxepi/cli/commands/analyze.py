"""`jaxepi analyze`: what follows from a model's flows alone."""

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, require_names
from ..options.hardware import DeviceChoice
from ..options.modelling import Modelling, assignments, interval, number
from ..options.starting import Starting
from ..output import Destination, Folder, print_table

if TYPE_CHECKING:
    from ...core.model import Model

_TABLES = ("equilibria", "eigenvalues", "sensitivity", "prcc", "map", "reproduction", "scenarios")
_PLOTS = ("flows", "eigenvalues", "sensitivity", "prcc", "map", "reproduction", "scenarios")
_FILES = (*(f"{n}.csv" for n in _TABLES), *(f"{n}.png" for n in _PLOTS), "equations.tex", "report.html")


class Measure(enum.StrEnum):
    r0 = "r0"
    infections = "infections"
    peak = "peak"


def command(
    modelling: Modelling,
    starting: Starting,
    destination: Destination,
    device: DeviceChoice,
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
    from ...analysis.overview import overview
    from ...core.arrays import as_order
    from ...models.starts import USUAL_STARTS
    from ...report import analysis as plots
    from ...report.style import panels
    from ...report.summaries.summary import Summary

    device.place_command()
    as_order(order)
    model, start = None if starting.fit else modelling.build(), None
    if (
        model is None
        or starting.dated
        or modelling.initial
        or type(model) in USUAL_STARTS
        or scenario
        or outcome != Measure.r0
    ):
        outbreak = starting.outbreak(modelling, model).outbreak
        model, start = outbreak.model, outbreak.state
        order = float(outbreak.order) if order == 1 and outbreak.order is not None else order
    ranges, limits = _ranges(model, vary, "--vary"), _ranges(model, axes, "--map")
    if len(limits) not in (0, 2):
        raise InputError(f"A map has two axes, so give --map twice, not {len(limits)} time(s).")
    choices = assignments(
        scenario, "--scenario", lambda text, flag: [number(v, flag) for v in text.split(",")]
    )
    _require_values(model, choices, "--scenario")
    folder = destination.open("analyze", _FILES)
    options: Any = {"days": days, "order": order, "lyapunov": lyapunov, "samples": samples, "seed": seed}
    found = overview(
        model, start, outcome=outcome.value, ranges=ranges, axes=limits, choices=choices, **options
    )
    label, findings, cautions = found.label, found.findings, found.cautions

    if found.latex:
        folder.write("equations.tex", "".join(f"\\[\n{block}\n\\]\n" for block in found.latex))
    _diagram(folder, model, found.population)
    folder.table("equilibria.csv", found.equilibria.to_frame())
    drawings: Any = (
        ("eigenvalues", plots.plot_eigenvalues, "Eigenvalues"),
        ("sensitivity", plots.plot_sensitivity, f"Sensitivity of {label}"),
        ("prcc", plots.plot_prcc, f"PRCC of {label}"),
        ("map", plots.plot_parameter_map, f"Map of {label}"),
        ("reproduction", plots.plot_reproduction, "Effective reproduction number"),
        ("scenarios", plots.plot_scenario_table, f"Scenarios over {days} days"),
    )
    for name, plot, caption in drawings:
        if name in found.results:
            folder.table(f"{name}.csv", found.tables[name])
            figure, (ax,) = panels(title=caption)
            plot(found.results[name], ax=ax)
            folder.figure(f"{name}.png", figure, caption)
    summary = Summary.of([*findings, f"The model is {model}."], cautions, "flows.png", min(len(findings), 3))
    folder.report(f"Analysis of {type(model).__name__}", summary)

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


def _diagram(folder: Folder, model: "Model", population: Any) -> None:
    from ...report.diagram import diagram_size, plot_flows
    from ...report.style import panels

    figure, (ax,) = panels(size=diagram_size(model, population))
    plot_flows(model, population, ax=ax)
    folder.figure("flows.png", figure, "Flows")
