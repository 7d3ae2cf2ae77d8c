"""Reading the observed columns: which report came before which, how many were tested, and what they look like."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.equations import shapes
from ..core.errors import InputError
from ..core.model import Model
from ..core.state import State
from ..data.panel import Panel, Population, to_panel
from .covariates import Covariate
from .series import Series
from .signals import Signal


def observed_panel(
    cases: pd.DataFrame, series: Sequence[Series], covariates: Mapping[str, Covariate], population: Population
) -> Panel:
    """The observed columns on their calendar, with any covariates and numbers tested beside them."""
    extras = [each.trials for each in series if isinstance(each.trials, str)]
    extras += [each.column for each in covariates.values()]
    columns = [each.column for each in series]
    return to_panel(cases, columns, population=population, extras=list(dict.fromkeys(extras)))


def require_suited(
    panel: Panel, series: Sequence[Series], signals: Sequence[Signal], model: Model, x: State
) -> None:
    """Refuse data that lack the dates or the population that a model or a series needs."""
    if shapes(model, x).dated and not panel.dated:
        raise InputError(
            "The model has a schedule or event by date, but the data count time in numbers. Use numbers."
        )
    for each, signal in zip(series, signals, strict=True):
        if each.trials is not None and not signal.of_outputs and np.isnan(panel.population).any():
            raise InputError(
                f"The chance of a positive test in {each.column!r} is {signal.label} over the population. Give "
                "population (--population), or observe an output that is a share."
            )


def previous_report(values: np.ndarray) -> np.ndarray:
    """For each position on the last axis, that of the last value before it, or -1."""
    latest = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(values.shape[1]), -1), axis=1)
    return np.concatenate([np.full((len(values), 1), -1), latest[:, :-1]], axis=1)


def trials_of(panel: Panel, series: Series, index: int) -> np.ndarray | None:
    """The number tested for the series at this place in the panel, by region and day, if it is binomial."""
    if series.trials is None:
        return None
    positives = panel.values[:, :, index]
    trials = (
        panel.extras[series.trials]
        if isinstance(series.trials, str)
        else np.full(positives.shape, series.trials)
    )
    if len(wrong := np.argwhere(np.isfinite(positives) & ~(positives <= trials))):
        region, day = wrong[0]
        where = f" in {panel.regions[region]!r}" if panel.regions[region] else ""
        tested = "no number of" if np.isnan(trials[region, day]) else f"only {trials[region, day]:g}"
        raise InputError(
            f"{series.column!r} has {positives[region, day]:g} positives on {panel.day(panel.days(day))}{where}, "
            f"but {tested} trials. Mend or drop that row."
        )
    return np.where(np.isfinite(positives), trials, np.nan)


def note_if_since_last(panel: Panel, series: Series, index: int) -> list[str]:
    """A note if a column of new counts looks as if each one runs from the report before it.

    Each count whose gap differs from the one before is compared with that count. If counts cover their gaps, the
    logarithms of the two ratios rise together with a slope of 1. If reports are merely missing, the slope is 0.
    """
    if series.since_last or series.trials is not None or panel.months or panel.uneven:
        return []
    region, day = np.nonzero(np.isfinite(panel.values[:, :, index]))
    counts, gaps = panel.values[region, day, index], np.where(np.diff(region) == 0, np.diff(day), 0)
    before, after = counts[1:-1], counts[2:]
    usable = (gaps[:-1] > 0) & (gaps[1:] > 0) & (gaps[:-1] != gaps[1:]) & (np.minimum(before, after) > 0)
    usable &= np.maximum(before, after) >= 20  # Smaller counts differ that much by chance.
    stretch, rise = np.log(gaps[1:][usable] / gaps[:-1][usable]), np.log(after[usable] / before[usable])
    # One change of rhythm, such as from daily to weekly, is enough. One missed day is not.
    if np.abs(stretch).sum() < np.log(6) or not 0.6 < np.median(rise / stretch) < 1.6:
        return []
    return [
        f"{series.column!r} is larger after longer gaps, as if each count ran from the report before it. If so, "
        f"give Series({series.column!r}, since_last=True) (--since-last). As it is, each count is taken for "
        f"{panel.interval * panel.spacing:g} day{'s' * (panel.interval * panel.spacing != 1)}."
    ]
