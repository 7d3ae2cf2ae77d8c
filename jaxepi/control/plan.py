"""The result of optimal control, and its stored form."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..backend.compiling import compiled_plainly
from ..core.errors import InputError
from ..core.outbreak import Outbreak, day_of, past_of
from ..core.parameters import with_values
from ..core.results.encoding import AbsentModel
from ..core.results.result import Result
from ..core.results.trajectory import Trajectory, outputs_along, total
from ..core.state import State
from ..core.structure.groups import axes_of, group_label
from ..core.time.calendar import DateLike, Day
from ..core.time.schedules import Piecewise, Spliced
from ..dynamics.simulate import advanced
from . import findings

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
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
        costates: At each time of the trajectory, what one more person in a compartment adds to the cost. They
            are NaN in fractional order.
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
    _outbreaks: tuple[Outbreak, ...] = ()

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
        """The schedule: a row for each interval, with its `start`, its `end` and each control or group.

        A plan for an outbreak with a date also has the `date` on which each interval starts.
        """
        import pandas as pd

        day = self.trajectory._day
        columns = {} if day is None else {"date": day.dates(self.edges[:-1])}
        columns |= {"start": self.edges[:-1], "end": self.edges[1:]}
        for name, values in self.controls.items():
            for group in np.ndindex(values.shape[1:]):
                columns[group_label(name, group, axes_of(self.trajectory._labels, name))] = values[:, *group]
        return pd.DataFrame(columns)

    def at(self, date: DateLike | None = None) -> Outbreak:
        """The outbreak on a date under the plan. The controls follow it to its end, and then return to rest.

        Args:
            date: A date, or a number of days if the plan has no date. By default, its end.
        """
        if len(self._outbreaks) != 1:
            cause = (
                "is for several parameter sets, so see `members`"
                if self.members
                else "was stored without its model"
            )
            raise InputError(f"No one outbreak follows from this plan: it {cause}.")
        (outbreak,), horizon = self._outbreaks, float(self.edges[-1])
        if isinstance(outbreak.model, AbsentModel):
            raise outbreak.model.error("Plan")
        day = day_of(outbreak) or Day(0, False)
        days = horizon if date is None else day.until(date)
        if not -1e-9 <= days <= horizon + 1e-9:
            raise InputError(
                f"{date} lies outside this plan, which runs from {day} to {day.after(horizon)}. To go beyond its "
                "end, simulate onward from at()."
            )
        return advanced(self._applied_to(outbreak), max(days, 0))

    def _applied_to(self, outbreak: Outbreak) -> Outbreak:
        schedules = {}
        for name, values in self.controls.items():
            own, planned = getattr(outbreak.model, name), Piecewise(self.edges[:-1], values)
            planned = planned if past_of(outbreak) is None else Spliced(own, planned, np.zeros(()))
            schedules[name] = Spliced(planned, own, np.asarray(self.edges[-1]))
        return with_values(outbreak, {"model": with_values(outbreak.model, schedules)})

    def findings(self) -> list[str]:
        """What the plan does, what it achieves, and which limits bind."""
        return findings.achievements(self)

    def cautions(self) -> list[str]:
        """What to bear in mind before acting on the plan."""
        return findings.cautions(self)

    @classmethod
    def _upgraded(cls, record: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {"dict": [[key, plain(each)] for key, each in value.items()]}
            return {"list": list(map(plain, value))} if isinstance(value, list) else value

        def group(label: str, kind: str = "compartment") -> dict[str, Any]:
            keys = (key for key in arrays if key.startswith(f"{label}/"))
            return {"state": {key.removeprefix(f"{label}/"): {"array": key} for key in keys}, "of": kind}

        def course(label: str) -> dict[str, Any]:
            states = group(f"{label}.states")
            arrays[f"{label}.ok"] = np.isfinite(
                [arrays[each["array"]][-1].sum() for each in states["state"].values()]
            ).all()
            fields = {"times": {"array": "times"}, "states": states, "flows": group(f"{label}.flows", "flow")}
            fields |= {
                "ok": {"scalar": f"{label}.ok"},
                "outputs": group("no outputs", "output"),
                "_day": None,
            }
            roles = {
                "infected": {"tuple": settings["infected"]},
                "_infections": {"tuple": settings["infections"]},
            }
            return {"class": "Trajectory", "fields": fields | roles}

        settings = record["settings"]
        return {
            **{
                name: plain(record[name])
                for name in ("cost", "parts", "baseline_cost", "status", "residual", "settings")
            },
            **{name: {"array": name} for name in ("edges", "history")},
            **{name: course(name) for name in ("trajectory", "baseline")},
            "controls": group("controls", "control"),
            "costates": group("costates"),
            "members": {"tuple": [course(f"member{index}") for index in range(record["members"])]},
            "_outbreaks": {"tuple": []},
        }

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.status}"
        return (
            f"Plan({', '.join(self.controls) or 'no controls'} on {len(self.edges) - 1} intervals, "
            f"cost {self.cost:.7g} against {self.baseline_cost:.7g} without, "
            f"{verdict} after {self.steps} steps)"
        )


def as_trajectory(
    times: Any, states: State, flows: State, roles: Mapping[str, Any], day: Day | None
) -> Trajectory:
    """A checked course. The check marks a failure by NaN in everything from there on."""
    solved: Any = np.isfinite(next(iter(states.values()))[-1]).all()
    return Trajectory(
        times,
        states,
        flows,
        solved,
        infected=tuple(roles["infected"]),
        _infections=tuple(roles["infections"]),
        _labels=tuple((name, tuple(map(tuple, axes))) for name, axes in roles.get("labels", ())),
        _day=day,
    )


def with_outputs(plan: Plan) -> Plan:
    """The plan with the model's outputs along its courses. With many parameter sets the baseline has none."""

    def filled(course: Trajectory, outbreak: Outbreak) -> Trajectory:
        return with_values(
            course, {"outputs": jax.device_get(_outputs(outbreak.model, course.times, course.states))}
        )

    planned = [plan._applied_to(each) for each in plan._outbreaks]
    if not plan.members:
        return dataclasses.replace(
            plan,
            trajectory=filled(plan.trajectory, planned[0]),
            baseline=filled(plan.baseline, plan._outbreaks[0]),
        )
    members = tuple(map(filled, plan.members, planned))
    mean = jax.tree.map(lambda *each: np.mean(each, axis=0), *(member.outputs for member in members))
    return dataclasses.replace(
        plan, members=members, trajectory=with_values(plan.trajectory, {"outputs": mean})
    )


_outputs = compiled_plainly(outputs_along)
