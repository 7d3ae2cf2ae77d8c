"""`forecast`: quantiles of the coming reports."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..backend.batching import Progress
from ..backend.placement import job
from ..core.errors import InputError
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.running import Placement, checked_running
from ..core.time.calendar import DateLike, parse_day
from ..estimation.covariates import Covariate
from ..estimation.knowledge.diseases import Disease
from ..estimation.series import Series
from ..filtering.tracking.choices import Choices, known_disease
from ..filtering.tracking.reporting import FEWEST
from ..filtering.tracking.reports import Reports
from .horizons import keys_of, lead_of, reported_table, require_forecastable
from .members.history import history_tables
from .projection import is_projected, projected, projection_start
from .quantiles import ForecastMethod, forecast_regions
from .releases import Vintages, as_last_released
from .results import Forecast


@job
def forecast(
    model: Model | Outbreak | pd.DataFrame | None,
    cases: pd.DataFrame | None = None,
    *,
    observe: Mapping[str, Any] | str | Series,
    disease: str | Disease | None = None,
    generation_time: float | Sequence[float] | None = None,
    population: Any = None,
    horizon: int | None = None,
    origin: DateLike | None = None,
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
) -> Forecast:
    """Quantiles of what will be reported, for each region and series, at each reporting date up to `horizon`.

    Args:
        model: The model. Its transmission is estimated, and its other parameters are taken as given.
            An `Outbreak` also gives the initial state and its date. One from the end of the data, such as
            `fits[i].at()` or `plan.at(date)`, or one of many draws, is instead run forward as it stands.
        cases: What `read_cases` returned, which may hold `releases`.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`. A column alone is taken
            as in `track`.
        disease: It sets the rates that make up the model's generation time. With it or without, the model can be
            left out, and is then SEIR.
        generation_time: As in `track`.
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
        members: Some of `"model"`, `"waves"`, `"regions"` and `"season"`. By default the last three, or the
            model alone if it changes over time or the data are too few to learn from.
        history: Tables of older or related series, with the same time between reports, to learn from.
        nowcast: If `cases` holds releases that show a steady delay, scale the latest counts up for it.
        progress: As in `track`.
        **running: Where the batch runs, as in `fit`.
    """
    checked_running(running)
    chosen = Choices.of(
        model, cases, observe, initial, known_disease(disease, generation_time), as_last_released
    )
    subject, cases, observe = chosen.paced.model, chosen.cases, chosen.observe
    if (releases := Vintages.of(cases)) is not None:
        releases = releases if origin is None else _known_at(releases, origin)
        cases = releases.table()
    options = {"observe": observe, "population": population, "loss": loss}
    if isinstance(subject, Outbreak) and is_projected(subject, cases, observe, origin):
        unused = {
            "initial": initial,
            "drift": drift,
            "noise": noise,
            "epoch": epoch,
            "covariates": covariates,
        }
        unused |= {
            "members": members,
            "disease": (disease, generation_time) != (None, None) or None,
            "history": len(history_tables(history)) or None,
            "checkpoint": running.get("checkpoint"),
        }
        if given := [
            name for name, value in unused.items() if value is not None and np.size(value) and value != {}
        ]:
            raise InputError(
                f"This outbreak is run forward as it stands, so {given[0]} has no part. Leave it out."
            )
        return _projection(subject, *projection_start(subject, cases, origin, **options), horizon)

    options |= {"initial": initial, "drift": drift, "epoch": epoch, "covariates": covariates}
    reports = Reports(subject, cases, origin=origin, find_weekdays=True, **options)
    require_forecastable(reports)
    reports.notes[:0] = chosen.notes
    method = ForecastMethod.of(reports, members, history_tables(history), noise)
    leads, last = _leads(reports, horizon), len(reports.grid.dates) - 1
    step = last if origin is None else reports.grid.step_of(origin)
    if not 0 <= step <= last:
        raise InputError(
            f"The origin {origin} lies outside the data, {reports.grid.dates[0]} to {reports.grid.dates[-1]}."
        )
    enough, reported = _checked_reports(reports, step), reported_table(reports, step + 1)
    doubts = releases.nowcast(reports) if releases and nowcast and step == last else 0.0
    origins = np.array([step])
    found = forecast_regions(reports, method, leads, origins, {**running, "progress": progress}, doubts)
    wanted = np.broadcast_to(enough[:, None, None, :], found.values.shape[:-1])
    table, kept = keys_of(reports, origins, leads, wanted, found.values)
    missing = int((wanted & ~kept).sum())
    return Forecast(
        table, found.values[kept], reported, tuple(reports.notes), missing, found.members(kept), reports.names
    )


def _known_at(releases: Vintages, origin: DateLike) -> Vintages:
    """Up to the first release that reaches the origin, so that later revisions are not seen."""
    ends = releases.ends
    reaching = ends.index[ends >= parse_day(origin, releases.rows["date"].dtype.kind == "M")]
    return releases.until(reaching[0]) if len(reaching) else releases


def _leads(reports: Reports, horizon: int | None) -> tuple[int, ...]:
    return tuple(
        range(1, 1 + ((14 if reports.grid.daily else 4) if horizon is None else lead_of(horizon, reports)))
    )


def _checked_reports(reports: Reports, step: int) -> np.ndarray:
    """Which regions' series have enough reports up to a step. Any doubts about them are noted."""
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
    return enough


def _projection(outbreak: Outbreak, reports: Reports, step: int, horizon: int | None) -> Forecast:
    require_forecastable(reports)
    leads, enough = _leads(reports, horizon), _checked_reports(reports, step)
    quantiles = projected(outbreak, reports, step, len(leads))[None, None]
    wanted = np.broadcast_to(enough[:, None, None, :], quantiles.shape[:-1])
    table, kept = keys_of(reports, np.array([step]), leads, wanted, quantiles)
    reported = reported_table(reports, step + 1)
    return Forecast(
        table, quantiles[kept], reported, tuple(reports.notes), 0, None, reports.names, outbreak.draws or 1
    )
