"""R0 and other outcomes over a grid of two parameters, and the value of one at which R0 is 1."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend.placement import job
from ...core.arrays import as_floats
from ...core.errors import InputError
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak
from ...core.parameters import as_bounds, checked_value, declared
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.state import State
from ...core.text import apart_from
from ..flow_graph import model_and_population, wholly_susceptible
from .outcomes import (
    R0,
    Outcome,
    Simulated,
    as_outcome,
    block_size,
    evaluate,
    outcome_label,
    require_parameters,
    warn_of_failures,
)

if TYPE_CHECKING:
    import pandas as pd


@storable("ParameterMap")
@dataclasses.dataclass(frozen=True, eq=False)
class ParameterMap(Result):
    """What `parameter_map` returns.

    Attributes:
        outcome: The name of the outcome.
        axes: The values of the two parameters.
        values: The outcome. `values[i, j]` is at value `i` of the first parameter and `j` of the second.
        r0: R0 at the same points.
    """

    outcome: str
    axes: State
    values: np.ndarray
    r0: np.ndarray

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return "complete" if np.isfinite(self.values).all() else "incomplete"

    def findings(self) -> list[str]:
        """The outcome's range, and how much of the map has R0 below 1."""
        span = f"{self.outcome} runs from {np.nanmin(self.values):.4g} to {np.nanmax(self.values):.4g} over the map."
        return [span, f"R0 is below 1 at {np.mean(self.r0 < 1):.0%} of its points."]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point."""
        import pandas as pd

        columns = apart_from(["r0"], _points(self.axes)) | {"r0": self.r0.ravel()}
        if self.outcome != R0.label:
            columns[self.outcome.replace(" ", "_")] = self.values.ravel()
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        grid = " by ".join(f"{len(values)} values of {name}" for name, values in self.axes.items())
        span = f"from {np.nanmin(self.values):.4g} to {np.nanmax(self.values):.4g}"
        return f"ParameterMap({self.outcome} {span} over {grid})"


def _points(axes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    grids = np.meshgrid(*axes.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}


@job
def parameter_map(
    model: Model | Outbreak,
    axes: Mapping[str, Any],
    outcome: Outcome | None = None,
    *,
    disease_free: Mapping[str, Any] | None = None,
) -> ParameterMap:
    """R0, and optionally another outcome, at every pair of values of two parameters.

    Args:
        model: The model. Its other parameters keep their values.
        axes: The values of each of the two, such as `{"recovery": np.linspace(0.05, 0.2, 50), ...}`.
        outcome: Any function from a model to one number, such as `TotalInfections(initial, times)`.
        disease_free: The population without infection, as for `r0`. With `TotalInfections` or `PeakInfected`
            the default is their initial population, all susceptible.
    """
    model, chosen, disease_free = as_outcome(model, outcome, disease_free)
    require_parameters(model, axes, '{"transmission": [0.1, 0.2], "recovery": [0.05, 0.1]}')
    if len(axes) != 2:
        raise InputError(
            f"A map needs two parameters, not {len(axes)}. For other numbers, use scenario_table."
        )
    values = {name: np.asarray(as_floats(axes[name], f"The values of {name}"), float) for name in axes}
    for name, each in values.items():
        if each.ndim != 1 or len(each) < 2:
            raise InputError(f"A map needs a list of values of {name}, such as np.linspace(0.1, 0.5, 50).")
    if disease_free is None and isinstance(chosen, Simulated):
        disease_free = wholly_susceptible(model, chosen.initial)
    grids = []
    for each in [chosen] if outcome is None else [R0(model, disease_free), chosen]:
        grids.append(evaluate(model, each, _points(values)).reshape([len(v) for v in values.values()]))
        warn_of_failures(grids[-1], each, "They are NaN.")
    return ParameterMap(outcome_label(chosen), State(values, "parameter"), grids[-1], grids[0])


@job
def critical_value(
    model: Model | Outbreak,
    parameter: str,
    *,
    bounds: tuple[float, float] | None = None,
    disease_free: Mapping[str, Any] | None = None,
) -> float | None:
    """The value of a parameter at which R0 is 1, or None if that parameter alone cannot bring it there.

    Of several such values it is the nearest to the model's own. It stands for all groups and times.

    Args:
        model: The model.
        parameter: The name of the parameter.
        bounds: Where to look. By default, within the parameter's declared bounds.
        disease_free: The population without infection, as for `r0`.
    """
    model, disease_free = model_and_population(model, disease_free)
    require_model(model)
    require_parameters(model, {str(parameter): None}, "")
    outcome = R0(model, disease_free)
    low, high = declared(model)[parameter].bounds if bounds is None else as_bounds(bounds, "bounds")
    checked_value(model, parameter, [end for end in (low, high) if np.isfinite(end)])
    own = float(np.clip(np.mean(np.asarray(getattr(model.at(0.0), parameter))), low, high))
    count = block_size(outcome)

    def crossings(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = evaluate(model, outcome, {parameter: grid}) - 1
        signs = np.sign(excess)
        return np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])), excess

    # Rates span many orders of magnitude, and shares lie evenly between their bounds.
    sizes = (abs(own) or 1.0) * np.geomspace(1e-12, 1e12, 49)
    even = np.linspace(low, high, 33) if np.isfinite(high - low) else []
    coarse = np.unique(np.clip([own, 0, *sizes, *-sizes, *even], low, high))
    for index in sorted(crossings(coarse)[0], key=lambda i: np.abs(coarse[i : i + 2] - own).min()):
        # Narrowing by whole blocks reuses the compiled batch, and does not mind infinite values.
        ends, gaps = coarse[index : index + 2], np.full(2, np.inf)
        for _ in range(int(40 / np.log(count)) + 1):
            grid = np.linspace(ends[0], ends[1], count)
            found, excess = crossings(grid)
            if not len(found):
                break
            ends, gaps = grid[found[0] : found[0] + 2], np.abs(excess[found[0] : found[0] + 2])
        if gaps.min() < 1e-4:  # Otherwise R0 jumps past 1, as it can when a rate reaches zero.
            return float(ends[np.argmin(gaps)])
    return None
