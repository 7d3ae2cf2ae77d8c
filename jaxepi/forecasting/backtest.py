"""`backtest`: forecasts from many past origins, scored against a baseline."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..backend.batching import Progress
from ..core.errors import InputError
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.running import Placement, checked_running
from ..core.time.calendar import DateLike
from ..data import limits
from ..estimation.covariates import Covariate
from ..filtering.tracking.reports import FEWEST, Reports
from .ensemble import forecast_regions
from .horizons import keys_of, lead_of, periods_in, reported_table, require_forecastable
from .results import Backtest
from .scores import LEVELS, baseline, covered, weighted_interval_score

WARM_UP = 28  # days of reports before the first origin


def backtest(
    model: Model | Outbreak,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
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
    progress: Progress | None = None,
    **running: Unpack[Placement],
) -> Backtest:
    """Make `forecast`'s forecast from each past origin, and score it against the forecast hubs' baseline.

    A forecast is scored if its series was reported both at the origin and on the date forecast.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
            An `Outbreak` also gives the initial state and its date.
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
        epoch: As in `track`.
        covariates: These are refused, since each forecast would see their later values.
        progress: As in `track`.
        **running: Where the batch runs, as in `fit`.
    """
    checked_running(running)
    if covariates:
        raise InputError(
            "A backtest cannot use covariates, since each forecast would see their later values. Use forecast."
        )
    options = {"observe": observe, "population": population, "initial": initial, "drift": drift, "loss": loss}
    reports = Reports(model, cases, epoch=epoch, covariates=None, **options)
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
    size = len(reports.regions) * len(origins) * len(leads) * len(reports.columns) * len(LEVELS)
    limits.enforce(
        size, limits.CELLS, "quantiles", "Take fewer regions or horizons, or a longer step between origins."
    )

    values = np.pad(reports.grid.values, ((0, 0), (0, leads[-1]), (0, 0)), constant_values=np.nan)
    observed = values[:, origins[:, None] + leads]
    ready = ~np.isnan(values) & (np.cumsum(~np.isnan(values), axis=1) >= FEWEST)
    wanted = ready[:, origins, None] & ~np.isnan(observed)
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

    quantiles = forecast_regions(reports, noise, leads, origins, {**running, "progress": progress})
    naive = np.full(wanted.shape, np.nan)
    for index in range(len(reports.regions)):
        for j, k in np.argwhere(wanted[index].any(axis=1)):
            flat = baseline(values[index, : origins[j] + 1, k], leads)
            naive[index, j, :, k] = weighted_interval_score(flat, observed[index, j, :, k])
    table, kept = keys_of(reports, origins, leads, wanted, quantiles)
    quantiles, observed = quantiles[kept], observed[kept]
    table = table.assign(
        observed=observed,
        wis=weighted_interval_score(quantiles, observed),
        baseline_wis=naive[kept],
        covered_50=covered(quantiles, observed, 0.5),
        covered_95=covered(quantiles, observed, 0.95),
    )
    return Backtest(
        table, quantiles, reported_table(reports, length), tuple(reports.notes), int((wanted & ~kept).sum())
    )
