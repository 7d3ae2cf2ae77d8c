"""The results of simulations: what they share, and the trajectory of an ODE."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import is_traced
from ..equations import infection_flows, labels_of, outputs_at, shapes
from ..errors import SolveError, unknown_name
from ..model import Model
from ..state import State
from ..structure.groups import Labels, axes_of, group_label
from ..text import cell_text
from ..time.calendar import Day
from .result import Result
from .stored_names import storable

if TYPE_CHECKING:
    import pandas as pd


class Simulation(Result, eqx.Module):
    """A model's course, however it was solved."""

    # How many axes of each array come before the time.
    _axes_before_time: ClassVar[int] = 0

    times: Float[Array, " times"]
    states: State
    flows: State
    ok: Bool[Array, "..."]
    outputs: State = eqx.field(default_factory=lambda: State({}, "output"), kw_only=True)
    infected: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    _infections: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    _labels: Labels = eqx.field(default=(), static=True, kw_only=True)
    _day: Day | None = eqx.field(default=None, static=True, kw_only=True)

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        for group in (self.states, self.flows, self.outputs):
            if name in group:
                return group[name]
        raise unknown_name("compartment or flow", name, [*self.states, *self.flows, *self.outputs])

    @property
    def status(self) -> Any:
        """`"solved"` or `"failed"`: one word, or one for each path."""
        return np.where(np.asarray(self.ok), "solved", "failed")[()]

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each time, if the simulation started from an `Outbreak` that has one."""
        return None if self._day is None else self._day.dates(self.times)

    def _columns(self, index: Mapping[str, Any], flows: bool) -> "pd.DataFrame":
        """A table with the columns `index`, which stand for as many first axes, and then one for each group."""
        import pandas as pd

        places = np.meshgrid(*map(np.asarray, index.values()), indexing="ij")
        columns = [(name, values.ravel()) for name, values in zip(index, places, strict=True)]
        if self._day is not None:
            columns.insert(0, ("date", self._day.dates(dict(columns)["time"])))
        for name, values in {**self.states, **self.outputs, **(self.flows if flows else {})}.items():
            values = np.asarray(values)
            groups = np.ndindex(values.shape[len(index) :])
            columns += [
                (group_label(name, group, axes_of(self._labels, name)), values[..., *group].ravel())
                for group in groups
            ]
        # Not a dict: a compartment may have the name of an axis, such as x.
        return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)

    def _reduced(self, reduce: Any, ok: Any) -> "Trajectory":
        """The trajectory of `reduce` of every array."""
        states, flows, outputs = jax.tree.map(reduce, (self.states, self.flows, self.outputs))
        roles = {name: getattr(self, name) for name in ("infected", "_infections", "_labels", "_day")}
        return Trajectory(self.times, states, flows, ok, outputs=outputs, **roles)

    def _when(self, time: Any) -> str:
        return moment_text(self._day, float(time))

    def _span(self) -> str:
        span = "" if is_traced(self.times) else f" from {np.min(self.times):g} to {np.max(self.times):g}"
        return f"{self.times.shape[-1]} times{span}"


@storable("Trajectory")
class Trajectory(Simulation):
    """A model's course. `trajectory["I"]` is a compartment or output, `trajectory["infection"]` a flow's total.

    Attributes:
        times: The times, in days.
        states: The compartments, each of shape `(times, *groups)`.
        flows: How many people have taken each flow since the first time.
        outputs: The model's outputs.
        ok: Whether the solve succeeded. A failure raises `SolveError`, except under `jit`, `vmap` or
            `grad`, where this is false and the values are NaN.
    """

    def to_frame(self, *, flows: bool = False) -> "pd.DataFrame":
        """A row for each time and a column for each compartment or group, and for each flow if asked."""
        return self._columns({"time": self.times}, flows)

    def summary(self) -> "pd.DataFrame":
        """A row for each `compartment`, summed over any groups: its `start`, `peak`, `peak_day` and `end`."""
        import pandas as pd

        rows = []
        for name in self.states:
            people = total(self, [name])
            # After a failure the peak may lie in the part that is missing.
            peak = (people.max(), float(self.times[people.argmax()])) if self.ok else (np.nan, np.nan)
            rows.append((name, people[0], *peak, people[-1]))
        return pd.DataFrame(rows, columns=pd.Index(["compartment", "start", "peak", "peak_day", "end"]))

    def findings(self) -> list[str]:
        """When the number infected peaks, and how many are infected in all."""
        return peak_and_size(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.states)} at {self._span()})"


def peak_and_size(course: Trajectory, *, mean: bool = False) -> list[str]:
    """The findings of a trajectory, which may be the `mean` of many paths."""
    if not course.ok:
        return ["The solve did not reach the last time, so the peak and the totals are not known."]
    if not course.infected:
        return [f"The model names no infected compartments. It was solved at {course._span()}."]
    ill = total(course, course.infected)
    said = [
        f"The {'mean ' * mean}number infected ({' + '.join(course.infected)}) is highest on "
        f"{course._when(float(course.times[ill.argmax()]))}, at {cell_text(float(ill.max()))}."
    ]
    if course.flows and course._infections:
        new, end = float(total(course, course._infections)[-1]), course._when(float(course.times[-1]))
        said.append(f"There are {cell_text(new)} new infections{' on average' * mean} by {end}.")
    return said


def moment_text(day: Day | None, time: float) -> str:
    """A time after `day` for a sentence: its date, or `day 12`."""
    return f"day {time:.4g}" if day is None or not day.dated else str(day.dates(time))


def total(course: Simulation, names: Iterable[str]) -> Any:
    """The sum of some compartments or flows over their groups, at each time. It is NaN if there are none."""
    columns = [course[name] if is_traced(course[name]) else np.asarray(course[name]) for name in names]
    sums = [column.reshape(len(course.times), -1).sum(1) for column in columns]
    return sum(sums[1:], sums[0]) if sums else np.full(len(course.times), np.nan)


def described(model: Model, x: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a simulation that say which names are the infected and the new infections, and label the groups."""
    return {
        "infected": tuple(model.infected),
        "_infections": infection_flows(model, x),
        "_labels": labels_of(model, x),
    }


def outputs_along(model: Model, times: Float[Array, " times"], states: State) -> State:
    """The model's outputs at each time."""
    if not shapes(model, jax.tree.map(lambda value: value[0], states)).outputs:
        return State({}, "output")
    return jax.vmap(lambda t, x: outputs_at(model, t, x))(times, states)


def require_solved(ok: Bool[Array, "..."], remedy: str) -> None:
    """Raise `SolveError` for a failed solve. Under a transformation the flag has to speak for itself."""
    if not is_traced(ok) and not np.all(ok):
        raise SolveError(remedy)
