"""`forecast` and `backtest`: quantiles from one origin, and their scores from many."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import require_count
from ..core.errors import InputError, SolveError, require_names
from ..core.model import Model
from ..data import limits
from ..data.calendar import Day
from .ensemble import MEMBERS, Progress, forecast_regions
from ..filtering.tracking.settings import candidates
from ..filtering.tracking.reports import FEWEST, Reports
from .scores import LEVELS, baseline, covered, weighted_interval_score

LONGEST = 366  # days ahead
WARM_UP = 28  # days of reports before a backtest's first origin
EVERYWHERE = "all"  # the location of data without regions
_KEYS = ["reference_date", "target", "horizon", "target_end_date", "location"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Quantiles:
    forecasts: pd.DataFrame
    quantiles: np.ndarray
    reported: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def levels(self) -> np.ndarray:
        """The 23 levels of the quantiles."""
        return LEVELS.copy()

    def to_hubverse(self) -> pd.DataFrame:
        """A row for each quantile, as forecast hubs take them. `horizon` is in days."""
        rows = self.forecasts[_KEYS].iloc[np.repeat(np.arange(len(self.forecasts)), len(LEVELS))]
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
        require_names("column", by, _KEYS, "by")
        groups = self.forecasts.groupby(list(dict.fromkeys([*by, "horizon"])))
        means: Any = groups[["wis", "baseline_wis", "covered_50", "covered_95"]].mean()
        scores = {
            "wis": means.wis,
            "relative_wis": means.wis / means.baseline_wis.where(means.baseline_wis > 0),
            "coverage_50": means.covered_50,
            "coverage_95": means.covered_95,
        }
        return pd.DataFrame(scores).reset_index()

    def __repr__(self) -> str:
        title = f"Backtest of {len(self.forecasts):,} forecasts"
        return "\n".join(
            [title, self.to_frame().to_string(index=False, float_format="{:.4g}".format), *self.notes]
        )


def forecast(
    model: Model,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
    population: Any = None,
    horizon: int | None = None,
    origin: Day | None = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    progress: Progress = None,
) -> Forecast:
    """Quantiles of what will be reported, for each region and series, at each reporting date up to `horizon`.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`.
        population: A number, a column, a mapping by region, or a file. Without it the susceptible never run
            out.
        horizon: How many days ahead: by default 14, or four reporting intervals if the data are not daily.
        origin: The last date whose data are used. By default, the last with a report.
        initial: As in `track`.
        drift: As in `track`.
        loss: As in `track`.
        noise: As in `track`.
        progress: Called with the work done and the work in all.
    """
    bank = candidates(MEMBERS, loss, noise)
    reports = Reports(model, cases, observe, population, initial, drift, loss)
    horizon = horizon if horizon is not None else 14 if reports.interval == 1 else 4 * reports.interval
    leads = tuple(range(1, _lead(horizon, reports.interval) + 1))
    step = len(reports.dates) - 1 if origin is None else math.floor(reports.position(origin))
    if not 0 <= step < len(reports.dates):
        raise InputError(
            f"The origin {origin} lies outside the data, {reports.dates[0]} to {reports.dates[-1]}."
        )
    seen = ~np.isnan(reports.values[:, : step + 1])
    enough = seen.sum(axis=1) >= FEWEST
    if not enough.any():
        raise InputError(f"A forecast needs at least {FEWEST} reports up to its origin. Give more data.")
    if not enough.all():
        reports.note(
            f"Series with fewer than {FEWEST} reports{reports.where(~enough.all(axis=1))} have no forecast."
        )
    stale = (enough & ~seen[:, -max(7 // reports.interval, 1) :].any(axis=1)).any(axis=1)
    if stale.any():
        reports.note(f"The last report{reports.where(stale)} is a week or more before the origin.")
    reports.check_weekdays(step + 1)

    origins = np.array([step])
    quantiles = np.stack(list(forecast_regions(reports, bank, leads, origins, progress)))
    wanted = np.broadcast_to(enough[:, None, None, :], quantiles.shape[:-1])
    table, kept = _rows(reports, origins, leads, wanted, quantiles)
    return Forecast(table, quantiles[kept], _reported(reports, step + 1), tuple(reports.notes))


def backtest(
    model: Model,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
    population: Any = None,
    horizons: int | Sequence[int] = (7, 14),
    first: Day | None = None,
    last: Day | None = None,
    step: int | None = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    progress: Progress = None,
) -> Backtest:
    """Make `forecast`'s forecast from each past origin, and score it against the forecast hubs' baseline.

    A forecast is scored if its series was reported both at the origin and on the date forecast.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`.
        population: A number, a column, a mapping by region, or a file. Without it the susceptible never run
            out.
        horizons: How many days ahead to score. For weekly data, multiples of 7.
        first: The first origin. By default 28 days into the data, or a third of the way if that is sooner.
        last: The last origin. By default, the last that can be scored.
        step: The days from one origin to the next. By default, the reporting interval.
        initial: As in `track`.
        drift: As in `track`.
        loss: As in `track`.
        noise: As in `track`.
        progress: Called with the work done and the work in all.
    """
    bank = candidates(MEMBERS, loss, noise)
    reports = Reports(model, cases, observe, population, initial, drift, loss)
    interval, length = reports.interval, len(reports.dates)
    leads = tuple(sorted({_lead(each, interval) for each in np.atleast_1d(horizons).tolist()}))
    if not leads:
        raise InputError("horizons is empty. Give at least one, such as [7, 14].")
    start = min(WARM_UP // interval, length // 3) if first is None else math.ceil(reports.position(first))
    stop = length if last is None else math.floor(reports.position(last)) + 1
    every = 1 if step is None else _steps(step, interval, "The step between origins")
    origins = np.arange(start if start >= 0 else start % every, min(stop, length - leads[0]), every)
    size = len(reports.regions) * len(origins) * len(leads) * len(reports.columns) * len(LEVELS)
    limits.enforce(
        size, limits.CELLS, "quantiles", "Take fewer regions or horizons, or a longer step between origins."
    )

    values = np.pad(reports.values, ((0, 0), (0, leads[-1]), (0, 0)), constant_values=np.nan)
    observed = values[:, origins[:, None] + leads]
    ready = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=1) >= FEWEST)
    wanted = ready[:, origins, None] & ~np.isnan(observed)
    for lead in np.array(leads)[~wanted.any(axis=(0, 1, 3))]:
        raise InputError(
            f"No forecast {lead * interval} days ahead can be scored. An origin needs {FEWEST} reports up "
            f"to it and one at the horizon, and the data run from {reports.dates[0]} to "
            f"{reports.dates[-1]}. Choose a shorter horizon, or other first and last origins."
        )
    reports.check_weekdays()
    if reports.cumulative.any():
        reports.notes.append(
            "The baseline expects a running total to stand still, so it is easily beaten. "
            "Backtest the new counts for a sterner test."
        )

    quantiles, naive = np.empty((*wanted.shape, len(LEVELS))), np.full(wanted.shape, np.nan)
    for index, found in enumerate(forecast_regions(reports, bank, leads, origins, progress)):
        quantiles[index] = found
        for j, k in np.argwhere(wanted[index].any(axis=1)):
            flat = baseline(values[index, : origins[j] + 1, k], leads)
            naive[index, j, :, k] = weighted_interval_score(flat, observed[index, j, :, k])
    table, kept = _rows(reports, origins, leads, wanted, quantiles)
    quantiles, observed = quantiles[kept], observed[kept]
    table = table.assign(
        observed=observed,
        wis=weighted_interval_score(quantiles, observed),
        baseline_wis=naive[kept],
        covered_50=covered(quantiles, observed, 0.5),
        covered_95=covered(quantiles, observed, 0.95),
    )
    return Backtest(table, quantiles, _reported(reports, length), tuple(reports.notes))


def _steps(days: Any, interval: int, what: str) -> int:
    if require_count(days, f"{what}, in days,") % interval:
        raise InputError(
            f"{what} is in days and the reports are {interval} days apart, so {days} will not do. "
            f"Use a multiple, such as {interval} or {2 * interval}."
        )
    return days // interval


def _lead(horizon: Any, interval: int) -> int:
    lead = _steps(horizon, interval, "A horizon")
    limits.enforce(horizon, max(LONGEST, 4 * interval), "days ahead", "Choose a shorter horizon.")
    return lead


def _locations(reports: Reports) -> np.ndarray:
    return np.array([name or EVERYWHERE for name in reports.regions], object)


def _rows(
    reports: Reports, origins: np.ndarray, leads: tuple[int, ...], wanted: np.ndarray, quantiles: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The keys of the wanted forecasts that could be made, and which those are."""
    kept = wanted & np.isfinite(quantiles).all(axis=-1)
    if not kept.any():
        raise SolveError(
            "Every filter broke down. Check that the model's rates and the population suit the data."
        )
    if (lost := wanted & ~kept).any():
        where = reports.where(lost.any(axis=(1, 2, 3)))
        reports.note(f"{lost.sum():,} forecasts{where} are left out, because every filter had broken down.")
    region, origin, lead, column = np.nonzero(kept)
    dates, days = reports.dates[origins[origin]], reports.interval * np.array(leads)[lead]
    keys = (dates, np.array(reports.columns, object)[column], days, dates + days, _locations(reports)[region])
    return pd.DataFrame(dict(zip(_KEYS, keys, strict=True))), kept


def _reported(reports: Reports, length: int) -> pd.DataFrame:
    region, step, column = np.nonzero(~np.isnan(reports.values[:, :length]))
    return pd.DataFrame(
        {
            "location": _locations(reports)[region],
            "target": np.array(reports.columns, object)[column],
            "date": reports.dates[step],
            "value": reports.values[region, step, column],
        }
    )
