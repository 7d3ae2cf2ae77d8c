"""The result of optimal control, and its stored form."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..core.errors import InputError
from ..core.model import Model
from ..core.outbreak import Outbreak, day_of, later, past_of
from ..core.parameters import with_values
from ..core.results.encoding import AbsentModel
from ..core.results.result import Result
from ..core.results.stored_names import storable
from ..core.results.trajectory import Trajectory
from ..core.structure.groups import axes_of, group_label
from ..core.time.calendar import DateLike, Day
from ..core.time.schedules import Piecewise, Spliced
from ..dynamics.simulate import advanced, simulate
from ..dynamics.stochastic.paths import Paths
from . import findings

if TYPE_CHECKING:
    import pandas as pd


@storable("Plan")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """A schedule of controls and what it achieves.

    The cost and the trajectories come from an accurate solve that is independent of the optimizer's. With
    draws or many parameter sets they are the means over those.

    Attributes:
        cost: The total cost.
        parts: The cost by part: `running`, `terminal` and `peak`, or the names that the cost functions gave.
        status: `converged`, or why not: `max_steps`, `stalled` (it stopped on a slope), `infeasible` (no
            plan was found within the limits), `risky` (fresh draws break a cap clearly more often than
            `risk`), `inaccurate` (the check disagreed at the shortest step) or `failed` (it met NaN).
        controls: Each control's value on each interval, of shape `(intervals, *groups)`.
        edges: The ends of the intervals, in days: one more than there are intervals. The ends of an active
            span are among them.
        trajectory: The course under the plan, at the edges and at least daily, to the end of any aftermath.
        baseline: The course of the model as it was given, without the plan.
        baseline_cost: The cost of that course.
        costates: At each time of the trajectory, what one more person in a compartment adds to the cost. They
            are NaN in fractional order.
        members: With a list of models, the course of each under the plan.
        history: The objective after each iteration. It includes the penalties on any limits.
        residual: The share of the cost that the best change within the bounds would save, to first order. It
            is 0 at an optimum, and bounds the distance to it if the problem is convex.
        settings: The model's name, the bounds, the limits and the method, as plain data. `active` has the start
            and the end of each span, and `optima` the different costs that several starts found.
        paths: With draws, the course of each under the plan, or of 1,000 evenly spaced among them.
        baseline_paths: The same without the plan.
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
    paths: Paths | None = None
    baseline_paths: Paths | None = None

    @property
    def converged(self) -> bool:
        """Whether the search converged, the check agreed, and every limit holds."""
        return self.status == "converged"

    @property
    def steps(self) -> int:
        """The number of iterations. Each is one solve forwards and one backwards."""
        return len(self.history)

    @property
    def risk(self) -> float | None:
        """Under a stated `risk`, the share of the draws kept from the search in which a limit is broken."""
        fresh = self.settings.get("fresh_draws")
        return self.settings["fresh_broken"] / fresh if fresh else None

    @property
    def rounding_cost(self) -> float | None:
        """With `levels`, how much more the plan costs than the best that was found without them."""
        unrounded = self.settings.get("unrounded_cost")
        return None if unrounded is None else max(self.cost - unrounded, 0.0)

    def outcomes(self) -> dict[str, float]:
        """The `peak` of the infected, `infections` and `deaths`, and how many of each are averted.

        Those that the model does not declare are NaN. With draws each is a mean, and has the ends of its 95%
        interval in `_lower` and `_upper`.
        """
        roles = self.settings
        planned, idle = self.paths or self.trajectory, self.baseline_paths or self.baseline
        each = {"peak": findings.totals(planned, roles["infected"]).max(-1)}
        for kind in ("infections", "deaths"):
            each[kind] = findings.totals(planned, roles[kind])[..., -1]
            each[f"{kind}_averted"] = findings.totals(idle, roles[kind])[..., -1] - each[kind]
        found = {name: float(values.mean()) for name, values in each.items()}
        for name, values in each.items() if self.paths else ():
            found[f"{name}_lower"], found[f"{name}_upper"] = np.quantile(values, findings.INTERVAL).tolist()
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
        days = max(days, 0)
        if outbreak.draws is None:
            return advanced(self._applied_to(outbreak), days)
        planned = eqx.filter_vmap(self._applied_to)(outbreak)
        if days == 0:
            return planned
        # Rounding can leave an empty compartment a hair below zero.
        states = jax.tree.map(lambda each: np.maximum(each[:, -1], 0), simulate(planned, [0.0, days]).states)
        moved = eqx.filter_vmap(lambda one, state: later(one, days, state))(planned, states)
        return with_values(moved, {"_draws": outbreak._draws})

    def _applied_to(self, outbreak: Outbreak) -> Outbreak:
        model = self._controlled(outbreak.model, remembers=past_of(outbreak) is not None)
        return with_values(outbreak, {"model": model})

    def _controlled(self, model: Model, *, remembers: bool) -> Model:
        """A model that follows the plan. One that `remembers` its past keeps its own values there."""
        schedules = {}
        for name, values in self.controls.items():
            own, planned = getattr(model, name), Piecewise(self.edges[:-1], values)
            planned = Spliced(own, planned, np.zeros(())) if remembers else planned
            schedules[name] = Spliced(planned, own, np.asarray(self.edges[-1]))
        return with_values(model, schedules)

    def findings(self) -> list[str]:
        """What to do in the coming weeks, what that buys, and which limits bind."""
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
                "_labels": {"tuple": []},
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
            "paths": None,
            "baseline_paths": None,
        }

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.status}"
        return (
            f"Plan({', '.join(self.controls) or 'no controls'} on {len(self.edges) - 1} intervals, "
            f"cost {self.cost:.7g} against {self.baseline_cost:.7g} without, "
            f"{verdict} after {self.steps} steps)"
        )
