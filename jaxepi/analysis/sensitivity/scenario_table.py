"""Every combination of some choices of parameter values, side by side."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...core.equations import initial_state
from ...core.errors import InputError
from ...core.model import Model
from ...core.time.schedules import Piecewise
from ...core.results.trajectory import Trajectory
from ...dynamics.simulate import simulate
from ..flow_graph import new_infections, wholly_susceptible
from .outcomes import R0, require_parameters, total

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Scenarios:
    """What `scenario_table` returns. Each attribute has one item for each scenario.

    Attributes:
        choices: The parameter values.
        trajectories: The simulation.
        outcomes: `r0`, `total_infections`, `peak_infected`, `peak_time`, and `deaths` if the model names any.
    """

    choices: tuple[dict[str, Any], ...]
    trajectories: tuple[Trajectory, ...]
    outcomes: tuple[dict[str, float], ...]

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
            [{name: cell(v) for name, v in chosen.items()} | found for chosen, found in pairs]
        )

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)


def scenario_table(
    model: Model, initial: Mapping[str, Any], times: Any, choices: Mapping[str, Iterable[Any]]
) -> Scenarios:
    """Simulate every combination of the choices, and tabulate R0, infections, the peak and deaths.

    R0 is that of the initial population, all susceptible, with schedules read at time 0.

    Args:
        model: The model. Its other parameters keep their values.
        initial: The state at `times[0]`.
        times: The increasing times, in days, among which the peak is sought.
        choices: For each parameter, the numbers, arrays or schedules to try: `{"distancing": [0, 0.4]}`.
    """
    x = initial_state(model, initial)
    require_parameters(model, choices, '{"distancing": [0, 0.4]}')
    lists = {name: list(values) if np.iterable(values) else [] for name, values in choices.items()}
    for name, values in lists.items():
        if not values:
            raise InputError(f"The choices of {name} must be a list of values, such as [0, 0.4].")
    combinations = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    variants = [model.replace(**values) for values in combinations]
    r0 = R0(model, wholly_susceptible(model, initial))
    courses, outcomes = [], []
    for variant in variants:
        courses.append(simulate(variant, initial, times))
        course = jax.device_get(courses[-1])
        infected = total(course, model.infected)
        found = {
            "r0": r0(variant),
            "total_infections": total(course, new_infections(model, x))[-1],
            "peak_infected": infected.max(),
            "peak_time": course.times[infected.argmax()],
        }
        if model.deaths:
            found["deaths"] = total(course, model.deaths)[-1]
        outcomes.append({name: float(value) for name, value in found.items()})
    return Scenarios(tuple(combinations), tuple(courses), tuple(outcomes))
