"""What `track` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...core.aliases import with_released_columns
from ...core.errors import InputError, SolveError, require_names
from ...core.model import Model
from ...core.outbreak import Outbreak, later, outbreak_of
from ...core.parameters import with_values
from ...core.results.encoding import AbsentModel
from ...core.results.result import Result
from ...core.state import State
from ...core.time.calendar import DateLike, Day
from ...core.time.schedules import Schedule, scaled
from ...dynamics.simulate import advanced


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracking(Result):
    """What `track` returns.

    Attributes:
        drifting: The parameters that drift.
        noise: A row for each region: its `status`, `log_likelihood` and noise settings. The status is
            `selected` for the best candidate, `converged` or `max_steps` after learning, or `failed`.
        notes: Repairs to the data, and cautions.
    """

    drifting: tuple[str, ...]
    noise: pd.DataFrame
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _errors: pd.DataFrame
    # The model with t counted from `_zero`, each region's covariates, and the time of each step.
    _model: Model | AbsentModel
    _covariates: tuple[dict[str, Schedule], ...]
    _zero: Day
    _times: np.ndarray
    # By region and step: the compartments, which are NaN where nothing was tracked, and the parameters' factors.
    _states: State
    _factors: dict[str, np.ndarray]

    @property
    def status(self) -> np.ndarray:
        """Each region's status, as in `noise`."""
        return self.noise["status"].to_numpy(str)

    def to_frame(self) -> pd.DataFrame:
        """A row for each region and reporting date.

        The columns are `r_effective`, each compartment, each drifting parameter and `fitted_COLUMN`, each with
        a 95% band in `_lower` and `_upper`, and `reported_COLUMN`. Groups are summed for a compartment and
        averaged for a parameter. A running total appears as its rise since the report before.
        """
        return with_released_columns(self._table)

    def errors(self) -> pd.DataFrame:
        """Each series' errors after the update, one step ahead, and of repeating the last report."""
        return self._errors.copy()

    def at(self, date: DateLike | None = None, *, region: str | None = None) -> Outbreak:
        """The tracked outbreak on a date, with each drifting parameter held at its value then.

        Args:
            date: By default, the last.
            region: Which region, if there are several.
        """
        if isinstance(self._model, AbsentModel):
            raise self._model.error("Tracking")
        regions = list(self.noise["region"])
        if region is None and len(regions) > 1:
            raise InputError(
                f"This tracks {len(regions):,} regions. Choose one, such as region={regions[0]!r}."
            )
        require_names("region", [region or regions[0]], regions)
        index = regions.index(region or regions[0])
        people = next(iter(self._states.values()))[index]
        times = self._times[np.isfinite(people.reshape(len(people), -1)).all(axis=1)]
        if not len(times):
            raise SolveError(
                "Nothing could be tracked in this region: it has no reports, or every filter broke down."
            )
        time = times[-1] if date is None else self._zero.until(date)
        if not times[0] - 1e-9 <= time <= times[-1] + 1e-9:
            first, last = (self._zero.after(each) for each in times[[0, -1]])
            raise InputError(
                f"{date} lies outside what was tracked, {first} to {last}. To go beyond its end, simulate onward "
                "from at()."
            )
        step = int(np.searchsorted(self._times, time + 1e-9)) - 1
        model = with_values(self._model, self._covariates[index])
        factors = {name: each[index, step] for name, each in self._factors.items() if each[index, step] != 1}
        model = with_values(
            model, {name: scaled(getattr(model, name), np.asarray(f)) for name, f in factors.items()}
        )
        state = jax.tree.map(lambda values: values[index, step], self._states)
        reported = later(outbreak_of(model, state, self._zero), float(self._times[step]), state)
        return advanced(reported, max(float(time - self._times[step]), 0))

    def findings(self) -> list[str]:
        """Each region's last reproduction number, and whether its outbreak is growing."""
        said = []
        rows: Any = self._table.groupby("region", sort=False).tail(1)
        for row in rows.to_dict("records"):
            now, low, high = (row[f"r_effective{end}"] for end in ("", "_lower", "_upper"))
            trend = (
                "is growing" if low > 1 else "is shrinking" if high < 1 else "could be growing or shrinking"
            )
            said.append(
                f"{row['region']}{': ' * bool(row['region'])}The reproduction number is {now:.2f} (95% band "
                f"{low:.2f} to {high:.2f}): the outbreak {trend}."
            )
        return said

    def cautions(self) -> list[str]:
        """What the reproduction number rests on, and the notes."""
        return [
            "The reproduction number rests on the model's other rates, such as recovery, which are taken as "
            "given and not estimated. Its band leaves out any error in them. Set them in the model (--set).",
            *self.notes,
        ]

    def __repr__(self) -> str:
        names = ["region", "date", *(f"r_effective{end}" for end in ("", "_lower", "_upper"))]
        latest = self._table.groupby("region").tail(1)[names].to_string(index=False, max_rows=10)  # pyright: ignore[reportAttributeAccessIssue]
        return "\n".join(
            [f"Tracking (drifting: {', '.join(self.drifting) or 'nothing'})", latest, *self.notes]
        )
