"""Parameters that follow a column of the data, by region and date."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.errors import InputError, require_names
from ..core.model import Model
from ..core.parameters import checked_value, declared
from ..core.time.schedules import Interpolated, Piecewise, Tabulated
from ..data.panel import Panel

# A straight line bridges a gap of up to this many days, or of this many of the column's usual intervals.
LONGEST_GAP, MOST_INTERVALS = 14, 4


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A column that a parameter follows. Where the default does, the column's name is enough.

    Attributes:
        column: The column's name.
        smooth: Go in a straight line from each report to the next. If false, each holds until the next.
    """

    column: str
    _: dataclasses.KW_ONLY
    smooth: bool = True


def as_covariates(model: Model, covariates: Any) -> dict[str, Covariate]:
    """A `covariates` argument, checked."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping) or not all(
        isinstance(c, str | Covariate) for c in covariates.values()
    ):
        raise InputError(
            'covariates must map a parameter to a column of the cases, such as {"travel": "mobility"}.'
        )
    require_names("parameter", covariates, declared(model), "covariates")
    return {name: Covariate(each) if isinstance(each, str) else each for name, each in covariates.items()}


def schedule_kind(covariate: Covariate) -> type[Tabulated]:
    return Interpolated if covariate.smooth else Piecewise


def reports_of(panel: Panel, covariate: Covariate, region: int) -> tuple[np.ndarray, np.ndarray]:
    """The days on which a covariate was reported in a region, and its values."""
    values = panel.extras[covariate.column][region]
    seen = np.flatnonzero(np.isfinite(values))
    return panel.days(seen), values[seen]


def schedule_of(panel: Panel, covariate: Covariate, region: int, zero: Any) -> Tabulated:
    """A covariate's reports in a region, with t counted from the day `zero`."""
    days, values = reports_of(panel, covariate, region)
    return schedule_kind(covariate)(days - zero, values)


def values_on(panel: Panel, covariate: Covariate, region: int, days: np.ndarray) -> np.ndarray:
    """A covariate's value on any days. It is constant outside its reports, and 0 if there are none."""
    reported, values = reports_of(panel, covariate, region)
    if not len(values):
        return np.zeros(days.shape)
    if covariate.smooth:
        return np.interp(days, reported, values)
    return values[np.maximum(np.searchsorted(reported, days + 1e-9, side="right") - 1, 0)]


def require_reported(
    model: Model, panel: Panel, covariates: Mapping[str, Covariate], regions: Any, first: Any, last: Any
) -> None:
    """Refuse a covariate that is out of bounds, or is missing where a model runs from `first` to `last`."""
    for name, covariate in covariates.items():
        for region in np.unique(regions):
            own, (days, values) = regions == region, reports_of(panel, covariate, region)
            starts, ends = first[own, None], last[own, None]
            gaps = _gaps(days, covariate.smooth)
            hit = ((gaps[:, 0] < ends) & (gaps[:, 1] > starts)).any(axis=0)
            if hit.any():
                begin, end = np.clip(gaps[hit.argmax()], starts.min(), ends.max())
                begin, end = (round(begin), round(end)) if panel.whole_days else (begin, end)
                where = f" in {panel.regions[region]!r}" if panel.regions[region] else ""
                raise InputError(
                    f"The covariate {covariate.column!r} has a gap{where} from {panel.day(begin)} to "
                    f"{panel.day(end)}, where {name} needs it. Fill the gap, or keep to dates that it covers."
                )
            try:
                checked_value(model, name, values[(days >= starts.min()) & (days <= ends.max())])
            except InputError as error:
                raise InputError(
                    f"The covariate {covariate.column!r} does not suit its parameter. {error}"
                ) from None


def _gaps(days: np.ndarray, smooth: bool) -> np.ndarray:
    """The spans that reports on these days do not cover. A step holds until the next, however long that is."""
    if not len(days):
        return np.array([[-np.inf, np.inf]])
    if not smooth:
        return np.array([[-np.inf, days[0] - 1e-9]])
    steps = np.diff(days)
    usual = float(np.median(steps)) if len(steps) else 1e-9
    long = steps > max(LONGEST_GAP, MOST_INTERVALS * usual)
    # The first and last reports also stand for less than one usual interval beyond them.
    ends = [(-np.inf, days[0] - 0.999 * usual), (days[-1] + 0.999 * usual, np.inf)]
    return np.array([*ends, *zip(days[:-1][long], days[1:][long], strict=True)])
