"""All that follows from a model's flows alone, with defaults that suit any model. `jaxepi analyze` writes it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, JaxepiError, SolveError
from ..core.model import Model
from ..core.parameters import declared
from ..dynamics.simulate import simulate
from .effective import effective_reproduction
from .flow_graph import wholly_susceptible
from .sensitivity.indices import sensitivity_indices
from .sensitivity.outcomes import PeakInfected, TotalInfections
from .sensitivity.parameter_map import critical_value, parameter_map
from .sensitivity.prcc import prcc
from .sensitivity.scenario_table import scenario_table
from .steady_states.equilibria import Equilibria, equilibria
from .steady_states.lyapunov import check_lyapunov
from .symbolic.formulae import equations_latex, r0_formula

_MAP_POINTS = 60
Ranges = dict[str, tuple[float, float]]


@dataclasses.dataclass
class Overview:
    """The results by name, each with its table. One that cannot be had is left out, with a caution.

    Attributes:
        population: The start with everyone susceptible, if there is a start.
        label: What the indices, the PRCC and the map measure.
        latex: The equations and R0, where they could be derived.
    """

    population: Any
    equilibria: Equilibria
    label: str
    results: dict[str, Any] = dataclasses.field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    latex: list[str] = dataclasses.field(default_factory=list)
    findings: list[str] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)

    def attempt(self, name: str, what: str, compute: Callable[[], Any]) -> Any:
        """Add one result. Each can fail alone, as sensitivity does where R0 is 0, without spoiling the others."""
        try:
            self.results[name] = result = compute()
        except SolveError as error:
            self.cautions.append(f"There is no {what}. {error}")
            return None
        self.tables[name] = result.to_frame()
        return result


def overview(
    model: Model,
    start: Any,
    *,
    outcome: str,
    days: int,
    ranges: Ranges,
    axes: Ranges,
    choices: Mapping[str, Any],
    order: float,
    lyapunov: bool,
    samples: int,
    seed: int,
) -> Overview:
    """The analysis of a model. The arguments are the command's options; `ranges` and `axes` may be empty."""
    population, times = None if start is None else wholly_susceptible(model, start), range(days + 1)
    measure = (
        None
        if start is None or outcome == "r0"
        else (PeakInfected if outcome == "peak" else TotalInfections)(start, times)
    )
    steady = _equilibria(model, population, order)
    found = Overview(population, steady, "R0" if measure is None else f"{measure.label} in {days} days")
    found.findings += steady.findings()
    if steady.disease_free or steady.endemic:
        found.results["eigenvalues"], found.tables["eigenvalues"] = steady, _eigenvalues(steady)

    indices = found.attempt(
        "sensitivity", "sensitivity", lambda: sensitivity_indices(model, measure, disease_free=population)
    )
    if indices is not None:
        found.tables["sensitivity"] = _with_thresholds(model, indices.to_frame(), population)
    if varied := ranges or _around(model, _rates(model), 0.75, 1.25):
        options: Any = {"disease_free": population, "samples": samples, "seed": seed}
        if found.attempt("prcc", "PRCC", lambda: prcc(model, varied, measure, **options)) and not ranges:
            found.cautions.append(
                "PRCC varies each rate by 25% either way. Give ranges that you believe with --vary."
            )
    if len(axes := axes or _around(model, _strongest(model, indices), 0.1, 2.0)) == 2:
        points = {name: np.linspace(*ends, _MAP_POINTS) for name, ends in axes.items()}
        found.attempt("map", "map", lambda: parameter_map(model, points, measure, disease_free=population))
    if start is None:
        found.cautions.append(
            "Without --initial nothing is simulated, so there is no effective reproduction number."
        )
    elif course := found.attempt(
        "reproduction", "simulation", lambda: effective_reproduction(model, simulate(model, start, times))
    ):
        found.findings += course.findings()
    if choices:
        found.attempt("scenarios", "scenario table", lambda: scenario_table(model, start, times, choices))
    if order < 1:
        found.cautions.append(
            "--order changes only the test of stability. Simulations use ordinary derivatives."
        )
    if lyapunov:
        _check_lyapunov(found, model, seed)
    _derive_formulae(found, model)
    return found


def _equilibria(model: Model, population: Any, order: float) -> Equilibria:
    if population is not None and not any(each.any() for each in population.values()):
        raise InputError(
            f"The start holds nobody. Give people, such as --initial {model.compartments[0]}=990."
        )
    try:
        return equilibria(model, population, order=order)
    except InputError as error:
        if population is not None or "disease_free" not in str(error):
            raise
        raise InputError(
            f"R0 of {type(model).__name__} depends on a population that its births and deaths do not settle. "
            f"Give it with --initial, such as --initial {model.compartments[0]}=990, or a list by group."
        ) from None


def _check_lyapunov(found: Overview, model: Model, seed: int) -> None:
    steady = found.equilibria.endemic or found.equilibria.disease_free
    if steady is None:
        found.cautions.append("There is no equilibrium at which to check a Lyapunov function.")
    elif check := found.attempt(
        "lyapunov", "Lyapunov check", lambda: check_lyapunov(model, steady, seed=seed)
    ):
        found.findings.append(
            f"About the {'endemic' if found.equilibria.endemic else 'disease-free'} state: {check.verdict}"
        )


def _derive_formulae(found: Overview, model: Model) -> None:
    try:
        found.latex.append(equations_latex(model, found.population))
        formula = r0_formula(model, found.population)
        found.latex.append(f"R_0 = {formula.latex}")
        found.findings.append(
            f"{formula}." if len(formula.text) < 200 else "The formula of R0 is in equations.tex."
        )
    except JaxepiError as error:
        found.cautions.append(f"There is no formula for R0. {error}")


def _constants(model: Model) -> dict[str, float]:
    """The parameters that are one number."""
    values = {name: getattr(model, name) for name in declared(model)}
    return {name: float(value) for name, value in values.items() if getattr(value, "shape", None) == ()}


def _rates(model: Model) -> list[str]:
    """The parameters that a percentage can vary."""
    free = [name for name, each in declared(model).items() if each.bounds[0] < each.bounds[1]]
    return [name for name, value in _constants(model).items() if value and name in free]


def _strongest(model: Model, indices: Any) -> list[str]:
    """The rates that most raise and most lower the outcome."""
    names = sorted(_rates(model), key=lambda name: round(float(indices[name]), 6)) if indices else []
    return [names[-1], names[0]] if len(names) > 1 else []


def _around(model: Model, names: list[str], low: float, high: float) -> dict[str, tuple[float, float]]:
    """Ranges between two multiples of each parameter's value, cut to its bounds."""
    ranges = {}
    for name in names:
        value, (least, most) = _constants(model)[name], declared(model)[name].bounds
        ranges[name] = max(least, min(low * value, high * value)), min(most, max(low * value, high * value))
    return ranges


def _with_thresholds(model: Model, frame: pd.DataFrame, population: Any) -> pd.DataFrame:
    values = _constants(model)
    critical = {name: critical_value(model, name, disease_free=population) for name in values}
    frame.insert(1, "value", [values.get(name, float("nan")) for name in frame["parameter"]])
    return frame.assign(critical_value=[critical.get(name) for name in frame["parameter"]])


def _eigenvalues(found: Equilibria) -> pd.DataFrame:
    both = (("disease-free", found.disease_free), ("endemic", found.endemic))
    rows = [(kind, value.real, value.imag) for kind, each in both if each for value in each.eigenvalues]
    return pd.DataFrame(rows, columns=pd.Index(["equilibrium", "real", "imaginary"]))
