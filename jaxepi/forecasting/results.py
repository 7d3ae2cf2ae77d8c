"""What `forecast` and `backtest` return. Their columns have the names that forecast hubs use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import require_names
from ..core.results.result import Result
from ..core.text import cell_text
from ..filtering import Tracking
from .scores import LEVELS

EVERYWHERE = "all"  # the location of data without regions
KEYS = ["reference_date", "target", "horizon", "target_end_date", "location"]
# A 95% interval that holds less than this share of the outcomes is called too narrow.
LEAST_COVERAGE = 0.88


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Quantiles(Result):
    forecasts: pd.DataFrame
    quantiles: np.ndarray
    reported: pd.DataFrame
    notes: tuple[str, ...]
    _missing: int = 0

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some forecasts are left out because every filter broke down."""
        return "incomplete" if self._missing else "complete"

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
        """A row for each quantile, as forecast hubs take them. `horizon` is in days."""
        rows = self.forecasts[KEYS].iloc[np.repeat(np.arange(len(self.forecasts)), len(LEVELS))]
        return rows.reset_index(drop=True).assign(
            output_type="quantile",
            output_type_id=np.tile(LEVELS, len(self.forecasts)),
            value=self.quantiles.ravel(),
        )


class Forecast(_Quantiles):
    """What `forecast` returns.

    Attributes:
        forecasts: A row for each forecast: `reference_date`, `target`, `horizon`, `target_end_date`,
            `location`.
        quantiles: For each of those rows, the value at each of `levels`.
        reported: The data up to the origin: `location`, `target`, `date`, `value`.
        notes: Repairs to the data, and cautions.
    """

    def to_frame(self) -> pd.DataFrame:
        """`forecasts`, with the median and the ends of the central 50% and 95% intervals."""
        named = {"median": 0.5, "lower_50": 0.25, "upper_50": 0.75, "lower_95": 0.025, "upper_95": 0.975}
        return self.forecasts.assign(
            **{name: self.quantiles[:, level == LEVELS][:, 0] for name, level in named.items()}
        )

    def findings(self) -> list[str]:
        """For each series, the largest first: its last report, and its forecast at the furthest horizon."""
        ends: Any = self.to_frame().groupby(["location", "target"]).last()
        reported: Any = self.reported.groupby(["location", "target"])["value"].last()
        said = []
        for location, target in self.largest_series():
            place, end = "" if location == EVERYWHERE else f"{location}: ", ends.loc[location, target]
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
        return [
            "The forecast carries recent growth forward and lets it fade. It cannot foresee a new variant, a "
            "new measure or a change in reporting. jaxepi backtest shows how it has fared on this file.",
            *self.notes,
        ]

    def __repr__(self) -> str:
        table = self.to_frame().drop(columns="reference_date").to_string(index=False, max_rows=14)
        return "\n".join(["Forecast", table, *self.notes])


class Backtest(_Quantiles):
    """What `backtest` returns.

    Attributes:
        forecasts: A row for each forecast that was scored: `reference_date`, `target`, `horizon`,
            `target_end_date`, `location`, then `observed`, `wis`, `baseline_wis`, `covered_50`, `covered_95`.
        quantiles: For each of those rows, the value at each of `levels`.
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
        return pd.DataFrame(scores).reset_index()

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
            "with intervals from past changes. WIS, the weighted interval score, is like an absolute error: "
            "lower is better.",
        ]

    def cautions(self) -> list[str]:
        """Where the intervals were too narrow, what the scores leave out, and the notes."""
        scores = self.to_frame()
        return [
            *(
                f"{horizon:g} days ahead, the intervals were too narrow. Expect more surprises than they imply."
                for horizon in scores["horizon"][scores["coverage_95"] < LEAST_COVERAGE]
            ),
            "Each forecast uses only earlier dates, but as this file gives them. If they were revised later, "
            "forecasts made at the time would have done worse.",
            "WIS is in the data's units, so the largest waves and series weigh most in the pooled scores.",
            *self.notes,
        ]

    def __repr__(self) -> str:
        title = f"Backtest of {len(self.forecasts):,} forecasts"
        return "\n".join(
            [title, self.to_frame().to_string(index=False, float_format="{:.4g}".format), *self.notes]
        )


def findings_by_region(forecast: Forecast, tracking: Tracking) -> list[str]:
    """The forecast's findings, with each region's reproduction number after its first series."""
    regions = (region or EVERYWHERE for region in dict.fromkeys(tracking.to_frame()["region"]))
    trends, said = dict(zip(regions, tracking.findings(), strict=True)), []
    for (location, _), finding in zip(forecast.largest_series(), forecast.findings(), strict=True):
        said += [finding, trends.pop(location)] if location in trends else [finding]
    return said
