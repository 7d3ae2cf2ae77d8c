"""What `forecast` and `backtest` return. Their columns have the names that forecast hubs use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import require_names
from ..core.results.result import Result
from ..core.results.stored_names import storable
from ..core.text import cell_text
from ..core.time.calendar import DateLike
from .hub import HubTask
from .scores import LEVELS

EVERYWHERE = "all"  # the location of data without regions
KEYS = ["reference_date", "target", "horizon", "target_end_date", "location"]
# A 95% interval that holds less than this share of the outcomes is called too narrow.
LEAST_COVERAGE = 0.88
MEANINGS = {
    "model": "the model under its filter",
    "waves": "the model, slowed by what earlier waves reached",
    "regions": "a regression on all series",
    "season": "that regression with earlier years",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _QuantileResult(Result):
    forecasts: pd.DataFrame
    quantiles: np.ndarray
    reported: pd.DataFrame
    notes: tuple[str, ...]
    _missing: int = 0
    members: pd.DataFrame | None = None
    _names: dict[str, str] | None = None
    # How many draws of an outbreak were run forward as they stand, if that is how it was made.
    _draws: int = 0
    _in_real_time: bool = False

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some forecasts are left out because every filter broke down."""
        return "incomplete" if self._missing else "complete"

    def name_of(self, location: str) -> str:
        """What the population file calls a location, or else the location as the data have it."""
        return (self._names or {}).get(location, location)

    def _with_names(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self._names or "location" not in table:
            return table
        return table.assign(location_name=table["location"].map(self.name_of))

    def contributions(self) -> pd.DataFrame:
        """A row for each `target`, `horizon` and `member`, with its mean `weight`.

        A forecast adds the `change` that the member foresees, in all regions together, as a share of the last
        reports. A backtest adds the mean absolute `error` of its median, over the combined forecast's.
        """
        parts, weights = [], [] if self.members is None else list(self.members.filter(like="_weight"))
        for name in (str(each).removesuffix("_weight") for each in weights):
            own: Any = self.members
            label, above, below = self._compared(own[f"{name}_median"].to_numpy())
            rows = self.forecasts.assign(weight=own[f"{name}_weight"], above=above, below=below + 0 * above)
            means: Any = rows.groupby(["target", "horizon"])[["weight", "above", "below"]].mean()
            ratio = means["above"] / means["below"].where(means["below"] > 0)
            parts.append(
                pd.DataFrame({"member": name, "weight": means["weight"], label: ratio}).reset_index()
            )
        if not parts:
            return pd.DataFrame(columns=pd.Index(["target", "horizon", "member", "weight"]))
        return pd.concat(parts).sort_values(["target", "horizon"], kind="stable", ignore_index=True)

    def _compared(self, medians: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        """The name of what `contributions` adds, and the two quantities of which it is the ratio."""
        raise NotImplementedError

    def member_findings(self) -> list[str]:
        """What each member contributed to each series at the furthest horizon."""
        said = []
        table: Any = self.contributions()
        for target, rows in table[table["horizon"] == table["horizon"].max()].groupby("target"):
            parts = [
                f"{MEANINGS[row['member']]} ({row['member']}) {row['weight']:.0%}"
                + (f", foreseeing {row['change']:+.0%}" if np.isfinite(row.get("change", np.nan)) else "")
                for row in rows.to_dict("records")
                if row["weight"] > 0
            ]
            said.append(
                f"The members' weights for {target}, {table['horizon'].max():g} days ahead: {'; '.join(parts)}."
            )
        return said

    def largest_series(self) -> list[tuple[str, str]]:
        """Each (location, target) that was forecast, the locations with the most cases first."""
        sizes: Any = self.reported.groupby("location")["value"].sum()
        pairs = self.forecasts[["location", "target"]].drop_duplicates().itertuples(index=False, name=None)
        return sorted(pairs, key=lambda pair: -sizes[pair[0]])

    @property
    def levels(self) -> np.ndarray:
        """The 23 levels of the quantiles."""
        return LEVELS.copy()

    def to_hubverse(self) -> pd.DataFrame:
        """A row for each quantile, in the hubs' columns but with `horizon` in days. To submit one, see `to_hub`."""
        rows = self.forecasts[KEYS].iloc[np.repeat(np.arange(len(self.forecasts)), len(LEVELS))]
        return rows.reset_index(drop=True).assign(
            output_type="quantile",
            output_type_id=np.tile(LEVELS, len(self.forecasts)),
            value=self.quantiles.ravel(),
        )


@storable("Forecast")
class Forecast(_QuantileResult):
    """What `forecast` returns.

    Attributes:
        forecasts: A row for each forecast: `reference_date`, `target`, `horizon`, `target_end_date`,
            `location`.
        quantiles: For each of those rows, the value at each of `levels`.
        members: For each of those rows, each member's `NAME_weight` and `NAME_median`.
        reported: The data up to the origin: `location`, `target`, `date`, `value`.
        notes: Repairs to the data, and cautions.
    """

    def to_frame(self) -> pd.DataFrame:
        """`forecasts`, with the median and the ends of the central 50% and 95% intervals."""
        named = {"median": 0.5, "lower_50": 0.25, "upper_50": 0.75, "lower_95": 0.025, "upper_95": 0.975}
        ends = {name: self.quantiles[:, level == LEVELS][:, 0] for name, level in named.items()}
        return self._with_names(self.forecasts.assign(**ends))

    def to_hub(
        self, hub: Any, team: str, *, target: str | None = None, reference_date: DateLike | None = None
    ) -> tuple[str, pd.DataFrame]:
        """The name and the rows of the file that a forecast hub takes, checked against its tasks.

        Args:
            hub: The path of the hub's `tasks.json`, or its contents.
            team: The name under which the hub knows the model, as `TEAM-MODEL`.
            target: Which of the hub's targets this is. By default, its one target of counts.
            reference_date: The round. By default, the first after the data.
        """
        task = HubTask.of(hub, self.forecasts["reference_date"].to_numpy()[0], target, reference_date)
        return task.file_name(team), task.table(self.forecasts, self.quantiles)

    def _compared(self, medians: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        last: Any = self.reported.groupby(["location", "target"])["value"].last()
        last = last.reindex(pd.MultiIndex.from_frame(self.forecasts[["location", "target"]])).to_numpy()  # pyright: ignore[reportArgumentType]
        return "change", medians - last, last

    def findings(self) -> list[str]:
        """For each series, the largest first: its last report, and its forecast at the furthest horizon."""
        ends: Any = self.to_frame().groupby(["location", "target"]).last()
        reported: Any = self.reported.groupby(["location", "target"])["value"].last()
        said = []
        for location, target in self.largest_series():
            place, end = (
                "" if location == EVERYWHERE else f"{self.name_of(location)}: ",
                ends.loc[location, target],
            )
            median, lower, upper, last = (
                f"{each:,.0f}" if each >= 100 else f"{each:.3g}"
                for each in (end["median"], end["lower_95"], end["upper_95"], reported[location, target])
            )
            said.append(
                f"{place}{target} was last {last}, and is forecast at {median} in {end['horizon']:g} days "
                f"(95% interval {lower} to {upper})."
            )
        return said

    def cautions(self) -> list[str]:
        """What a forecast cannot foresee, and the notes."""
        basis = (
            "The forecast carries recent growth forward, as far as such growth has lasted before. It cannot foresee "
            "a new variant, a new measure or a change in reporting. jaxepi backtest shows how it has fared on this "
            "file."
        )
        if self._draws:
            held = "the scatter of reports" + (
                f" and the spread of {self._draws:,} draws"
                if self._draws > 1
                else ", and no doubt about the fit"
            )
            basis = (
                f"This is what the model gives if its rates go on as set. The intervals hold {held}. They allow for "
                "no other change in transmission, so use them to compare choices, and not as a prediction."
            )
        return [basis, *self.notes]

    def __repr__(self) -> str:
        table = self.to_frame().drop(columns="reference_date").to_string(index=False, max_rows=14)
        return "\n".join(["Forecast", table, *self.notes])


@storable("Backtest")
class Backtest(_QuantileResult):
    """What `backtest` returns.

    Attributes:
        forecasts: A row for each forecast that was scored: `reference_date`, `target`, `horizon`,
            `target_end_date`, `location`, then `observed`, `wis`, `baseline_wis`, `covered_50`, `covered_95`.
        quantiles: For each of those rows, the value at each of `levels`.
        members: For each of those rows, each member's `NAME_weight` and `NAME_median`.
        reported: The data: `location`, `target`, `date`, `value`.
        notes: Repairs to the data, and cautions.
    """

    def to_frame(self, *, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """A row for each horizon: `wis`, `relative_wis`, `coverage_50` and `coverage_95`.

        `wis` is the mean score, and `relative_wis` its ratio to the baseline's on the same forecasts.

        Args:
            by: Columns of `forecasts` to score apart, such as `"location"` or `"target"`. Others are pooled.
        """
        by = [by] if isinstance(by, str) else list(by)
        require_names("column", by, KEYS, "by")
        groups = self.forecasts.groupby(list(dict.fromkeys([*by, "horizon"])))
        means: Any = groups[["wis", "baseline_wis", "covered_50", "covered_95"]].mean()
        scores = {
            "wis": means.wis,
            "relative_wis": means.wis / means.baseline_wis.where(means.baseline_wis > 0),
            "coverage_50": means.covered_50,
            "coverage_95": means.covered_95,
        }
        return self._with_names(pd.DataFrame(scores).reset_index())

    def _compared(self, medians: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        observed = self.forecasts["observed"].to_numpy()
        return "error", np.abs(medians - observed), np.abs(self.quantiles[:, len(LEVELS) // 2] - observed)

    def findings(self) -> list[str]:
        """For each horizon, the score against the baseline's and the intervals' coverage."""
        said = []
        apart: Any = self.to_frame(by=("location", "target"))
        for score in self.to_frame().to_dict("records"):
            horizon, relative = score["horizon"], score["relative_wis"]
            verdict = (
                "cannot be compared with the baseline, which made no error"
                if np.isnan(relative)
                else f"score {abs(1 - relative):.0%} {'better' if relative < 1 else 'worse'} than the baseline "
                f"(relative WIS {relative:.2f})"
            )
            own = apart[apart.horizon == horizon]
            several = f" They beat it in {(own.relative_wis < 1).sum()} of {len(own)} series." * (
                len(own) > 1
            )
            said.append(
                f"{horizon:g} days ahead, the forecasts {verdict}.{several} Their 95% intervals held "
                f"{score['coverage_95']:.0%} of the outcomes, and their 50% intervals {score['coverage_50']:.0%}."
            )
        origins = self.forecasts["reference_date"]
        return [
            *said,
            f"There are {len(self.forecasts):,} forecasts, from {origins.nunique():,} origins between "
            f"{cell_text(origins.min())} and {cell_text(origins.max())}. The baseline repeats the last value, "
            "or that of the same weekday if there is a weekly pattern, with intervals from past changes. WIS, the "
            "weighted interval score, is like an absolute error: lower is better.",
            *self.member_findings(),
        ]

    def cautions(self) -> list[str]:
        """Where the intervals were too narrow, what the scores leave out, and the notes."""
        scores = self.to_frame()
        return [
            *(
                f"{horizon:g} days ahead, the intervals were too narrow. Expect more surprises than they imply."
                for horizon in scores["horizon"][scores["coverage_95"] < LEAST_COVERAGE]
            ),
            "Each forecast saw the data as they stood at its release, and is scored against the last release."
            if self._in_real_time
            else "Each forecast uses only earlier dates, but as this file gives them. If they were revised later, "
            "forecasts made at the time would have done worse.",
            "WIS is in the data's units, so the largest waves and series weigh most in the pooled scores.",
            *self.notes,
        ]

    def __repr__(self) -> str:
        title = f"Backtest of {len(self.forecasts):,} forecasts"
        return "\n".join(
            [title, self.to_frame().to_string(index=False, float_format="{:.4g}".format), *self.notes]
        )
