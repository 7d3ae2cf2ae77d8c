"""The result of optimal control, and its stored form."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.results import storage
from ..core.errors import InputError
from ..core.state import State
from ..core.results.trajectory import Trajectory, group_label

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = ("cost", "parts", "baseline_cost", "status", "residual", "settings")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A schedule of controls and what it achieves.

    The cost and the trajectories come from an accurate solve that is independent of the optimizer's. With
    many parameter sets they are the means over the sets.

    Attributes:
        cost: The total cost.
        parts: The cost by part: `running` and `terminal`, or the names that the cost functions gave.
        status: `converged`, or why not: `max_steps`, `stalled` (it stopped on a slope), `infeasible` (no
            plan was found within the caps and budgets), `inaccurate` (the check disagreed at the shortest
            step) or `failed` (it met NaN).
        controls: Each control's value on each interval, of shape `(intervals, *groups)`.
        edges: The ends of the intervals, in days: one more than there are intervals.
        trajectory: The course under the plan, at the edges and at least daily.
        baseline: The course of the model as it was given, without the plan.
        baseline_cost: The cost of that course.
        costates: At each time of the trajectory, what one more person in a compartment adds to the cost.
        members: With many parameter sets, the course of each under the plan.
        history: The objective after each iteration. It includes the penalties on any caps and budgets.
        residual: The share of the cost that the best change within the bounds would save, to first order. It
            is 0 at an optimum, and bounds the distance to it if the problem is convex.
        settings: The model's name, the bounds, the limits and the method, as plain data.
    """

    cost: float
    parts: dict[str, float]
    status: str
    controls: Mapping[str, Any]
    edges: np.ndarray
    trajectory: Trajectory
    baseline: Trajectory
    baseline_cost: float
    costates: Mapping[str, Any]
    members: tuple[Trajectory, ...]
    history: np.ndarray
    residual: float
    settings: dict[str, Any]

    @property
    def converged(self) -> bool:
        """Whether the search converged, the check agreed, and every cap and budget holds."""
        return self.status == "converged"

    @property
    def steps(self) -> int:
        """The number of iterations. Each is one solve forwards and one backwards."""
        return len(self.history)

    def outcomes(self) -> dict[str, float]:
        """The `peak` of the infected, `infections` and `deaths`, and how many of each are averted.

        Those that the model does not declare are NaN.
        """
        roles = self.settings
        found = {"peak": float(total(self.trajectory, roles["infected"]).max())}
        for kind in ("infections", "deaths"):
            found[kind] = float(total(self.trajectory, roles[kind])[-1])
            found[f"{kind}_averted"] = float(total(self.baseline, roles[kind])[-1]) - found[kind]
        return found

    def to_frame(self) -> "pd.DataFrame":
        """The schedule: a row for each interval, with its `start`, its `end` and each control or group."""
        import pandas as pd

        columns = {"start": self.edges[:-1], "end": self.edges[1:]}
        for name, values in self.controls.items():
            for group in np.ndindex(values.shape[1:]):
                columns[group_label(name, group)] = values[:, *group]
        return pd.DataFrame(columns)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the plan with its settings in one `.npz` file. The model and the cost are not stored."""
        arrays = {"edges": self.edges, "times": self.trajectory.times, "history": self.history}
        groups = {"controls": self.controls, "costates": self.costates}
        courses = {"trajectory": self.trajectory, "baseline": self.baseline}
        for label, course in (courses | {f"member{i}": each for i, each in enumerate(self.members)}).items():
            groups |= {f"{label}.states": course.states, f"{label}.flows": course.flows}
        arrays |= {
            f"{label}/{name}": value for label, group in groups.items() for name, value in group.items()
        }
        record = {name: getattr(self, name) for name in _PLAIN} | {"members": len(self.members)}
        storage.save(path, "plan", record, arrays, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Plan":
        """The plan that `save` stored."""
        record, arrays = storage.load(path, "plan")

        def group(label: str, kind: str = "compartment") -> State:
            found = {
                key.removeprefix(f"{label}/"): v for key, v in arrays.items() if key.startswith(f"{label}/")
            }
            return State(found, kind)

        def course(label: str) -> Trajectory:
            return as_trajectory(arrays["times"], group(f"{label}.states"), group(f"{label}.flows", "flow"))

        try:
            return cls(
                controls=group("controls", "control"),
                edges=arrays["edges"],
                trajectory=course("trajectory"),
                baseline=course("baseline"),
                costates=group("costates"),
                members=tuple(course(f"member{index}") for index in range(record["members"])),
                history=arrays["history"],
                **{name: record[name] for name in _PLAIN},
            )
        except (KeyError, StopIteration):
            raise InputError(f"{path} lacks part of a plan. Give the plan.npz of a run.") from None

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.status}"
        return (
            f"Plan({', '.join(self.controls) or 'no controls'} on {len(self.edges) - 1} intervals, "
            f"cost {self.cost:.7g} against {self.baseline_cost:.7g} without, "
            f"{verdict} after {self.steps} steps)"
        )


def total(course: Trajectory, names: Sequence[str]) -> np.ndarray:
    """The sum of some compartments or flows over their groups, at each time. It is NaN if there are none."""
    columns = [np.reshape(course[name], (len(course.times), -1)).sum(1) for name in names]
    return np.sum(columns, axis=0) if columns else np.full(len(course.times), np.nan)


def as_trajectory(times: Any, states: State, flows: State) -> Trajectory:
    """A checked course. The check marks a failure by NaN in everything from there on."""
    solved: Any = np.isfinite(next(iter(states.values()))[-1]).all()
    return Trajectory(times, states, flows, solved)
