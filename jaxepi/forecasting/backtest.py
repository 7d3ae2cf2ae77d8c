"""`backtest`: forecasts from many past origins, scored against a baseline."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from ..backend.batching import Progress
from ..backend.placement import job
from ..core.errors import InputError, JaxepiWarning
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.running import Placement, checked_running
from ..core.time.calendar import DateLike
from ..data import limits
from ..estimation.covariates import Covariate
from ..estimation.knowledge.diseases import Disease
from ..estimation.series import Series
from ..filtering.tracking.choices import Choices, known_disease
from ..filtering.tracking.reporting import FEWEST
from ..filtering.tracking.reports import Reports
from .horizons import keys_of, lead_of, periods_in, reported_table, require_forecastable
from .members.history import history_tables
from .quantiles import ForecastMethod, forecast_regions
from .releases import Vintages, as_last_released
from .results import Backtest
from .scores import LEVELS, baseline, covered, weekday_baseline, weighted_interval_score

WARM_UP = 28  # days of reports before the first origin


@job
def backtest(
    model: Model | Outbreak | pd.DataFrame | None,
    cases: pd.DataFrame | None = None,
    *,
    observe: Mapping[str, Any] | str | Series,
    disease: str | Disease | None = None,
    generation_time: float | Sequence[float] | None = None,
    population: Any = None,
    horizons: int | Sequence[int] = (7, 14),
    first: DateLike | None = None,
    last: DateLike | None = None,
    step: int | None = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    epoch: DateLike | None = None,
    covariates: Mapping[str, str | Covariate] | None = None,
    members: str | Sequence[str] | None = None,
    history: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    nowcast: bool = True,
    progress: Progress | None = None,
    **running: Unpack[Placement],
) -> Backtest:
    """Make `forecast`'s forecast from each past origin, and score it against the forecast hubs' baseline.

    A forecast is scored if its series was reported both at the origin and on the date forecast. If
    `cases` holds releases, each is an origin that sees the data as they then stood, and the last is the truth.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
            An `Outbreak` also gives the initial state and its date.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`. A column alone is taken
            as in `track`.
        disease: It sets the rates that make up the model's generation time. With it or without, the model can be
            left out, and is then SEIR.
        generation_time: As in `track`.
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
        epoch: As in `track`.
        covariates: These are refused, since each forecast would see their later values.
        members: As in `forecast`.
        history: As in `forecast`. An origin sees only its earlier dates.
        nowcast: As in `forecast`.
        progress: As in `track`.
        **running: Where the batch runs, as in `fit`.
    """
    checked_running(running)
    chosen = Choices.of(
        model, cases, observe, initial, known_disease(disease, generation_time), as_last_released
    )
    subject, cases, observe = chosen.paced.model, chosen.cases, chosen.observe
    if covariates:
        raise InputError(
            "A backtest cannot use covariates, since each forecast would see their later values. Use forecast."
        )
    options = {"observe": observe, "population": population, "initial": initial, "drift": drift, "loss": loss}

    def read(table: pd.DataFrame) -> Reports:
        return Reports(subject, table, epoch=epoch, covariates=None, find_weekdays=True, **options)

    releases = Vintages.of(cases)
    reports = read(cases if releases is None else releases.table())
    reports.notes[:0] = chosen.notes
    method = ForecastMethod.of(reports, members, history_tables(history), noise)
    require_forecastable(reports)
    if reports.since_last.any():
        raise InputError(
            "A backtest scores counts over equal periods, and these each run from the report before. Observe their "
            "running total instead."
        )
    interval, length = reports.grid.interval, len(reports.grid.dates)
    leads = tuple(sorted({lead_of(each, reports) for each in np.atleast_1d(horizons).tolist()}))
    if not leads:
        raise InputError("horizons is empty. Give at least one, such as [7, 14].")
    start = (
        min(int(WARM_UP // interval), length // 3)
        if first is None
        else reports.grid.step_of(first, after=True)
    )
    stop = length if last is None else reports.grid.step_of(last) + 1
    every = 1 if step is None else periods_in(step, reports, "The step between origins")
    origins = np.arange(start if start >= 0 else start % every, min(stop, length - leads[0]), every)
    if releases is not None:
        dates = _first_releases(
            releases, reports, origins[0] if first is not None and len(origins) else 0, stop, every
        )
        origins = np.array([each for each in dates if each < length - leads[0]], int)
    else:
        dates = {}
    size = len(reports.regions) * len(origins) * len(leads) * len(reports.columns) * len(LEVELS)
    limits.enforce(
        size, limits.CELLS, "quantiles", "Take fewer regions or horizons, or a longer step between origins."
    )

    values = np.pad(reports.grid.values, ((0, 0), (0, leads[-1]), (0, 0)), constant_values=np.nan)
    observed = values[:, np.add.outer(origins, leads).astype(int)]
    wanted = _wanted(reports, origins, observed)
    for lead in np.array(leads)[~wanted.any(axis=(0, 1, 3))]:
        raise InputError(
            f"No forecast {lead * interval:g} days ahead can be scored. An origin needs {FEWEST} reports up "
            f"to it and one at the horizon, and the data run from {reports.grid.dates[0]} to "
            f"{reports.grid.dates[-1]}. Choose a shorter horizon, or other first and last origins."
        )
    reports.check_weekdays()
    if reports.cumulative.any():
        reports.notes.append(
            "The baseline expects a running total to stand still, so it is easily beaten. "
            "Backtest the new counts for a sterner test."
        )

    if releases is None:
        parts = [_scored(reports, method, leads, origins, observed, {**running, "progress": progress}, 0.0)]
    else:
        parts = []
        for done, origin in enumerate(origins):
            then = releases.until(dates[int(origin)])
            outcomes = dict(zip(reports.regions, observed[:, done], strict=True))
            parts += _from_release(then, read, method, leads, outcomes, nowcast, running)
            if progress:
                progress(done + 1, len(origins))
        if not parts:
            raise InputError(f"No release has {FEWEST} reports and a later outcome. Give more releases.")
    weights = pd.concat([each.members for each in parts], ignore_index=True)
    return Backtest(
        pd.concat([each.table for each in parts], ignore_index=True),
        np.concatenate([each.quantiles for each in parts]),
        reported_table(reports, length),
        tuple(reports.notes),
        sum(each.missing for each in parts),
        weights.fillna({name: 0.0 for name in weights if name.endswith("_weight")}),
        reports.names,
        _in_real_time=releases is not None,
    )


class _Scored(NamedTuple):
    table: pd.DataFrame
    quantiles: np.ndarray
    members: pd.DataFrame
    missing: int


def _wanted(reports: Reports, origins: np.ndarray, observed: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(reports.grid.values)
    return (seen & (np.cumsum(seen, axis=1) >= FEWEST))[:, origins, None] & ~np.isnan(observed)


def _scored(
    reports: Reports,
    method: ForecastMethod,
    leads: tuple[int, ...],
    origins: np.ndarray,
    observed: np.ndarray,
    running: Mapping[str, Any],
    doubts: Any,
    naive: np.ndarray | None = None,
) -> _Scored:
    """`observed` and the baseline's scores, `naive`, have the shape (regions, origins, leads, series)."""
    wanted = _wanted(reports, origins, observed)
    naive = _baseline_scores(reports, leads, origins, observed) if naive is None else naive
    found = forecast_regions(reports, method, leads, origins, running, doubts)
    table, kept = keys_of(reports, origins, leads, wanted, found.values)
    quantiles, observed = found.values[kept], observed[kept]
    table = table.assign(
        observed=observed,
        wis=weighted_interval_score(quantiles, observed),
        baseline_wis=naive[kept],
        covered_50=covered(quantiles, observed, 0.5),
        covered_95=covered(quantiles, observed, 0.95),
    )
    return _Scored(table, quantiles, found.members(kept), int((wanted & ~kept).sum()))


def _baseline_scores(
    reports: Reports, leads: tuple[int, ...], origins: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    scores, wanted = np.full(observed.shape, np.nan), _wanted(reports, origins, observed)
    for index in range(len(reports.regions)):
        reporting = reports.reporting(index)
        for j, k in np.argwhere(wanted[index].any(axis=1)):
            by_weekday = np.ptp(reporting.factors[origins[j], k]) > 0.1 and not reports.cumulative[k]
            flat = (weekday_baseline if by_weekday else baseline)(
                reporting.values[: origins[j] + 1, k], leads
            )
            scores[index, j, :, k] = weighted_interval_score(flat, observed[index, j, :, k])
    return scores


def _first_releases(
    releases: Vintages, reports: Reports, start: int, stop: int, every: int
) -> dict[int, Any]:
    """By step, the date of the first release that ends on it. The steps are at least `every` apart."""
    found: dict[int, Any] = {}
    for as_of, end in releases.ends.items():
        step = int(np.searchsorted(reports.grid.days, end))
        if max(found, default=start - every) + every <= step < stop:
            found[step] = as_of
    return found


def _from_release(
    then: Vintages,
    read: Callable[[pd.DataFrame], Reports],
    method: ForecastMethod,
    leads: tuple[int, ...],
    outcomes: Mapping[str, np.ndarray],
    nowcast: bool,
    running: Mapping[str, Any],
) -> list[_Scored]:
    """The forecast from the end of one release, if there is any to score."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)  # The last release has given its notes.
        reports = read(then.table())
    origins = np.array([len(reports.grid.dates) - 1])
    observed = np.stack([outcomes[name] for name in reports.regions])[:, None]
    if not _wanted(reports, origins, observed).any():
        return []
    naive = _baseline_scores(reports, leads, origins, observed)  # The baseline sees the counts as published.
    doubts = then.nowcast(reports) if nowcast else 0.0
    if (folder := running.get("checkpoint")) is not None:
        running = {**running, "checkpoint": Path(folder) / str(reports.grid.dates[-1])}
    return [_scored(reports, method, leads, origins, observed, running, doubts, naive)]
