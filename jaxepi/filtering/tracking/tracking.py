"""What `track` returns."""

import dataclasses
import math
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
from ...core.results.stored_names import storable
from ...core.state import State
from ...core.text import cell_text
from ...core.time.calendar import DateLike, Day
from ...core.time.schedules import Schedule, scaled
from ...dynamics.simulate import advanced
from ...estimation.knowledge.diseases import Disease
from ...models.building.structured import with_stages
from .tables import ENDS

ASK_FOR_R = (
    "The reproduction number needs the generation time. Give --disease or --generation-time, or in Python "
    "disease= or generation_time=."
)


@storable("Tracking")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracking(Result):
    """What `track` returns.

    Attributes:
        drifting: The parameters that drift.
        noise: A row for each region: its `status`, `log_likelihood` and noise settings. The status is
            `selected` for the best candidate, `converged` or `max_steps` where they are learned, or `failed`.
        notes: What was chosen, repairs to the data, and cautions.
        disease: The `Disease` whose generation time was used, if one was given.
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
    disease: Disease | None = None
    # The stages that the model is given for the disease's sake.
    _stages: dict[str, int] | None = None
    _names: dict[str, str] | None = None
    _has_population: bool = True

    @property
    def status(self) -> np.ndarray:
        """Each region's status, as in `noise`."""
        return self.noise["status"].to_numpy(str)

    def to_frame(self) -> pd.DataFrame:
        """A row for each region and reporting date.

        The columns are `r_effective`, `growth_rate` a day, `fitted_COLUMN` and, if a model was given, each
        compartment and drifting parameter. Each has a 95% band in `_lower` and `_upper`. There are also
        `chance_of_growth` and `reported_COLUMN`. Groups are summed for a compartment and averaged for a
        parameter. A running total appears as its rise since the report before.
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
        if "r_effective" not in self._table:
            raise InputError(f"There is no outbreak to give, since only growth was tracked. {ASK_FOR_R}")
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
        model = with_stages(model, **self._stages) if self._stages else model
        state = jax.tree.map(lambda values: values[index, step], self._states)
        reported = later(outbreak_of(model, state, self._zero), float(self._times[step]), state)
        return advanced(reported, max(float(time - self._times[step]), 0))

    def name_of(self, region: str) -> str:
        """What the population file calls a region, or else the region as the data have it."""
        return (self._names or {}).get(region, region)

    def latest(self) -> pd.DataFrame:
        """Each region's last R, growth rate and chance of growth, with the days to double or, if negative, halve."""
        rows: Any = self._table.groupby("region", sort=False).tail(1).reset_index(drop=True)
        names = [name + end for name in ("r_effective", "growth_rate") for end in ENDS]
        table = rows[[name for name in ("region", "date", *names, "chance_of_growth") if name in rows]]
        return (
            table.assign(doubling_time=math.log(2) / table["growth_rate"])
            if "growth_rate" in table
            else table
        )

    def findings(self) -> list[str]:
        """Each region's last reproduction number, and whether its outbreak is growing."""
        rows = self.latest().to_dict("records")
        newest = max(row["date"] for row in rows)
        return [
            f"{self.name_of(row['region'])}{': ' * bool(row['region'])}{_finding(row)}"
            + f" That is as of {cell_text(row['date'])}." * (row["date"] < newest)
            for row in rows
        ]

    def cautions(self) -> list[str]:
        """What the reproduction number rests on, and the notes."""
        if self.disease is not None:
            mean, doubt = self.disease.generation_time, self.disease.uncertainty
            basis = f"The reproduction number rests on a generation time of {mean:g} days, with a standard "
            basis += f"deviation of {self.disease.sd:g}. " + (
                f"Its band allows for that mean being anywhere from {mean * math.exp(-1.96 * doubt):.2g} to "
                f"{mean * math.exp(1.96 * doubt):.2g} days."
                if doubt > 1e-6
                else "Its band takes that mean as exact. A third number in the generation time is its standard error."
            )
        elif "r_effective" in self._table:
            basis = (
                "The reproduction number rests on the model's other rates, such as recovery, which are taken as "
                "given and not estimated. Its band leaves out any error in them. Set them in the model (--set)."
            )
        else:
            basis = ASK_FOR_R
        return [basis, *self.notes]

    def __repr__(self) -> str:
        latest = self.latest().to_string(index=False, max_rows=10, float_format="{:.3g}".format)
        title = f"Tracking (drifting: {', '.join(self.drifting) or 'nothing'})"
        return "\n".join([title, latest, *self.notes, *[ASK_FOR_R] * ("r_effective" not in self._table)])


def _finding(row: dict[Any, Any]) -> str:
    if "r_effective" in row:
        now, low, high = (row[f"r_effective{end}"] for end in ENDS)
        said, level = f"The reproduction number is {now:.2f} (95% band {low:.2f} to {high:.2f})", 1
    else:
        now, low, high = (row[f"growth_rate{end}"] for end in ENDS)
        said, level = f"The growth rate is {now:+.1%} a day (95% band {low:+.1%} to {high:+.1%})", 0
    if not (low > level or high < level):
        if (chance := row.get("chance_of_growth")) is None:
            return f"{said}: the outbreak could be growing or shrinking."
        trend = f"is probably {'growing' if chance > 0.5 else 'shrinking'}"
        trend = trend if abs(chance - 0.5) > 0.4 else "could be growing or shrinking"
        return f"{said}: the outbreak {trend}. The chance of growth is {chance:.0%}."
    trend, pace = ("growing", "doubles") if low > level else ("shrinking", "halves")
    days = abs(row.get("doubling_time", math.inf))
    every = f", and {pace} every {days:.{int(days < 10)}f} days" if days < 1000 else ""
    return f"{said}: the outbreak is {trend}{every}."
