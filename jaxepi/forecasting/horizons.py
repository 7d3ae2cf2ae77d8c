"""Horizons as numbers of reporting periods, and the tables that say what each forecast is of."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import require_count, require_positive
from ..core.errors import InputError, SolveError
from ..data import limits
from ..filtering.tracking.reports import Reports
from .results import EVERYWHERE, KEYS

LONGEST = 366  # days ahead


def periods_in(days: Any, reports: Reports, what: str) -> int:
    """How many reporting periods make so many days. Months may be a few days off."""
    (require_count if reports.panel.whole_days else require_positive)(days, f"{what}, in days,")
    interval = reports.grid.interval
    count = round(days / interval)
    if count < 1 or abs(days - count * interval) > (2 + count if reports.panel.months else 1e-6 * interval):
        raise InputError(
            f"{what} is in days and the reports are {interval:g} days apart, so {days} will not do. "
            f"Use a multiple, such as {interval:g} or {2 * interval:g}."
        )
    return count


def lead_of(horizon: Any, reports: Reports) -> int:
    """How many reporting periods ahead a horizon is."""
    lead = periods_in(horizon, reports, "A horizon")
    limits.enforce(
        horizon, max(LONGEST, round(4 * reports.grid.interval)), "days ahead", "Choose a shorter horizon."
    )
    return lead


def require_forecastable(reports: Reports) -> None:
    for series in reports.series:
        if series.trials is not None:
            raise InputError(
                f"Positive tests cannot be forecast, since the number to be tested is not known. Leave out "
                f"{series.column!r}, or use track."
            )


def _locations(reports: Reports) -> np.ndarray:
    return np.array([name or EVERYWHERE for name in reports.regions], object)


def keys_of(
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
    panel, ahead = reports.panel, np.array(leads)[lead]
    dates, ends = reports.grid.dates[origins[origin]], reports.grid.later(origins[origin], ahead)
    # Months differ in length. One origin's horizons are the true days, and several origins share the usual ones.
    days = (
        panel.days(ends) - panel.days(reports.grid.positions[origins[0]])
        if len(origins) == 1
        else reports.grid.interval * ahead
    )
    keys = (
        dates,
        np.array(reports.columns, object)[column],
        days,
        panel.dates_at(ends),
        _locations(reports)[region],
    )
    return pd.DataFrame(dict(zip(KEYS, keys, strict=True))), kept


def reported_table(reports: Reports, length: int) -> pd.DataFrame:
    region, step, column = np.nonzero(~np.isnan(reports.grid.values[:, :length]))
    return pd.DataFrame(
        {
            "location": _locations(reports)[region],
            "target": np.array(reports.columns, object)[column],
            "date": reports.grid.dates[step],
            "value": reports.grid.values[region, step, column],
        }
    )
