"""Every combination of some choices of parameter values, side by side."""

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...backend.placement import job
from ...core.errors import InputError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.results.trajectory import Trajectory, total
from ...core.text import apart_from
from ...core.time.schedules import Piecewise
from ...dynamics.simulate import simulate
from ...dynamics.simulation_request import SimulationRequest
from ..flow_graph import new_infections, wholly_susceptible
from .outcomes import R0, require_parameters

if TYPE_CHECKING:
    import pandas as pd


@storable("Scenarios")
@dataclasses.dataclass(frozen=True, eq=False)
class Scenarios(Result):
    """What `scenario_table` returns. Each attribute has one item for each scenario.

    Attributes:
        choices: The parameter values.
        trajectories: The simulation.
        outcomes: `r0`, `total_infections`, `peak_infected`, `peak_time`, and `deaths` if the model names any.
    """

    choices: tuple[dict[str, Any], ...]
    trajectories: tuple[Trajectory, ...]
    outcomes: tuple[dict[str, float], ...]

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return (
            "complete"
            if all(np.isfinite(list(each.values())).all() for each in self.outcomes)
            else "incomplete"
        )

    def findings(self) -> list[str]:
        """The scenario with the fewest infections."""
        best = self.to_frame().sort_values("total_infections").iloc[0]
        chosen = ", ".join(f"{name}={best[name]}" for name in self.choices[0])
        return [f"The fewest infections, {best['total_infections']:,.4g}, come with {chosen}."]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario: its choices, then its outcomes."""
        import pandas as pd

        def cell(value: Any) -> Any:
            if not callable(value):
                return float(value) if np.ndim(value) == 0 else str(np.asarray(value).tolist())
            if isinstance(value, Piecewise) and value.values.ndim == 1:
                return ",".join(f"{v:g}@{t:g}" for t, v in zip(value.times, value.values, strict=True))
            return getattr(value, "__name__", type(value).__name__)

        pairs = zip(self.choices, self.outcomes, strict=True)
        return pd.DataFrame(
            [
                apart_from(found, {name: cell(v) for name, v in chosen.items()}) | found
                for chosen, found in pairs
            ]
        )

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)


@job
def scenario_table(
    model: Model | Outbreak, initial: Any = None, times: Any = None, choices: Any = None
) -> Scenarios:
    """Simulate every combination of the choices, and tabulate R0, infections, the peak and deaths.

    R0 is that of the initial population, all susceptible, with schedules read at time 0.

    Args:
        model: The model, or an `Outbreak`. Its other parameters keep their values.
        initial: The state at `times[0]`. An outbreak has its own.
        times: The increasing times, in days, among which the peak is sought.
        choices: For each parameter, the numbers, arrays or schedules to try: `{"distancing": [0, 0.4]}`.
    """
    if isinstance(model, Outbreak) and choices is None:
        initial, times, choices = None, initial, times
    outbreak = SimulationRequest.of(model, initial, times).outbreak
    plain = outbreak.date is None and not isinstance(model, Outbreak)
    model, x = outbreak.model, outbreak.state
    require_parameters(model, choices, '{"distancing": [0, 0.4]}')
    lists = {name: list(values) if np.iterable(values) else [] for name, values in choices.items()}
    for name, values in lists.items():
        if not values:
            raise InputError(f"The choices of {name} must be a list of values, such as [0, 0.4].")
    combinations = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    variants = [outbreak.replace(**values) for values in combinations]
    r0 = R0(model, wholly_susceptible(model, x))
    courses, outcomes = [], []
    for variant in variants:
        courses.append(simulate(variant.model, x, times) if plain else simulate(variant, times=times))
        course = jax.device_get(courses[-1])
        infected = total(course, model.infected)
        found = {
            "r0": r0(variant.model),
            "total_infections": total(course, new_infections(model, x))[-1],
            "peak_infected": infected.max(),
            "peak_time": course.times[infected.argmax()],
        }
        if model.deaths:
            found["deaths"] = total(course, model.deaths)[-1]
        outcomes.append({name: float(value) for name, value in found.items()})
    return Scenarios(tuple(combinations), tuple(courses), tuple(outcomes))
