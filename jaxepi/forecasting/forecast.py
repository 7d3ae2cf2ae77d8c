"""`forecast`: quantiles of the coming reports."""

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
from ..estimation.covariates import Covariate
from ..filtering.tracking.reports import FEWEST, Reports
from .ensemble import forecast_regions
from .horizons import keys_of, lead_of, reported_table, require_forecastable
from .results import Forecast


def forecast(
    model: Model | Outbreak,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
    population: Any = None,
    horizon: int | None = None,
    origin: DateLike | None = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    epoch: DateLike | None = None,
    covariates: Mapping[str, str | Covariate] | None = None,
    progress: Progress | None = None,
    **running: Unpack[Placement],
) -> Forecast:
    """Quantiles of what will be reported, for each region and series, at each reporting date up to `horizon`.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
            An `Outbreak` also gives the initial state and its date.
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
        epoch: As in `track`.
        covariates: As in `fit`. Each is held at its value at the origin.
        progress: As in `track`.
        **running: Where the batch runs, as in `fit`.
    """
    checked_running(running)
    options = {"observe": observe, "population": population, "initial": initial, "drift": drift, "loss": loss}
    reports = Reports(model, cases, epoch=epoch, covariates=covariates, origin=origin, **options)
    require_forecastable(reports)
    lead = (14 if reports.grid.daily else 4) if horizon is None else lead_of(horizon, reports)
    leads, step = (
        tuple(range(1, lead + 1)),
        len(reports.grid.dates) - 1 if origin is None else reports.grid.step_of(origin),
    )
    if not 0 <= step < len(reports.grid.dates):
        raise InputError(
            f"The origin {origin} lies outside the data, {reports.grid.dates[0]} to {reports.grid.dates[-1]}."
        )
    seen = ~np.isnan(reports.grid.values[:, : step + 1])
    enough = seen.sum(axis=1) >= FEWEST
    if not enough.any():
        raise InputError(f"A forecast needs at least {FEWEST} reports up to its origin. Give more data.")
    if not enough.all():
        reports.note(
            f"Series with fewer than {FEWEST} reports{reports.where(~enough.all(axis=1))} have no forecast."
        )
    stale = (enough & ~seen[:, -max(int(7 // reports.grid.interval), 1) :].any(axis=1)).any(axis=1)
    if stale.any():
        reports.note(f"The last report{reports.where(stale)} is a week or more before the origin.")
    reports.check_weekdays(step + 1)
    if reports.since_last.any():
        reports.notes.append(
            f"Each forecast count covers {reports.grid.interval:g} day(s), however the reports will be spaced."
        )
    if reports.covariates:
        reports.notes.append(
            f"The forecast holds {', '.join(reports.covariates)} at its value at the origin."
        )

    origins = np.array([step])
    quantiles = forecast_regions(reports, noise, leads, origins, {**running, "progress": progress})
    wanted = np.broadcast_to(enough[:, None, None, :], quantiles.shape[:-1])
    table, kept = keys_of(reports, origins, leads, wanted, quantiles)
    return Forecast(
        table,
        quantiles[kept],
        reported_table(reports, step + 1),
        tuple(reports.notes),
        int((wanted & ~kept).sum()),
    )
