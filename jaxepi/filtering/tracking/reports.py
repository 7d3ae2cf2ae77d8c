"""A table of cases as the filter reads it: one step for each reporting interval, using only the past."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal

from ...core.errors import InputError, JaxepiWarning
from ...core.model import Model
from ...estimation.series import as_series
from ...data.calendar import Day, day_numbers, parse_day
from ...data.names import listed
from ...data.panel import to_panel
from .log_scale_filter import Outbreak, Steps
from .starting_states import Prior

FEWEST = 4  # reports of a series before it is forecast
WEEKDAY_MEMORY = 56.0  # days for a week's weight in the weekday factors to halve


def remembered(values: np.ndarray, half_life: float, lag: int = 0) -> np.ndarray:
    """Along the last axis, the fading sum of the values up to `lag` steps before. NaN adds nothing."""
    sums = np.asarray(scipy.signal.lfilter([1], [1, -(0.5 ** (1 / half_life))], np.nan_to_num(values)))
    return np.concatenate([np.zeros((*sums.shape[:-1], lag)), sums], axis=-1)[..., : sums.shape[-1]]


def weekday_factors(counts: np.ndarray) -> np.ndarray:
    """For each day, the factors of the days numbered 0 to 6 modulo 7, from the daily `counts` until then."""
    factors = np.ones((7, len(counts)))
    if len(counts) >= 7:
        # Each day is compared with the week around it, which is complete three days later.
        weeks = np.lib.stride_tricks.sliding_window_view(counts, 7).mean(axis=1)
        weights = weeks / (weeks + 10)  # The pattern of a week with few cases is mostly chance.
        ratios = counts[3:-3] / np.where(weeks > 0, weeks, 1)
        chosen = np.arange(3, len(counts) - 3) % 7 == np.arange(7)[:, None]
        above, below = (remembered(chosen * weights * each, WEEKDAY_MEMORY) for each in (ratios, 1))
        factors[:, 6:] = (above + 0.25) / (below + 0.25)
    return (factors / factors.mean(axis=0)).T


def _one_case(early: np.ndarray) -> float:
    """What one case amounts to, from the first reports: 1, or else the last decimal place that they use."""
    early = early[early > 0]
    for places in range(5):
        if np.allclose(early, early.round(places), rtol=1e-12, atol=0):
            return 10.0**-places
    return min(1.0, early.min() / 30)  # Rescaled or averaged counts leave only a guess.


@dataclasses.dataclass(frozen=True)
class Region:
    """One region's filter and what it reads.

    Attributes:
        values: The reports, of shape (steps, series).
        counts: The same, with each running total as its rise since the report before.
        factors: The weekday factors known at each step, of shape (steps, series, 7).
    """

    outbreak: Outbreak
    values: np.ndarray
    counts: np.ndarray
    steps: Steps
    factors: np.ndarray
    population: float


class Reports:
    """The arguments that `track`, `forecast` and `backtest` share, checked and put on one calendar."""

    def __init__(
        self,
        model: Model,
        cases: pd.DataFrame,
        observe: Any,
        population: Any,
        initial: Mapping[str, Any] | None,
        drift: str | Sequence[str] | None,
        loss: str,
    ) -> None:
        series = list(as_series(observe).values())
        if any(np.ndim(each.fraction) or np.ndim(each.delay) for each in series):
            raise InputError(
                "A filter does not estimate the reporting fraction or delay. Give one number for each."
            )
        self.prior, self.loss = Prior(model, observe, initial, drift), loss
        panel = to_panel(cases, [each.column for each in series], population=population)
        if len(set(panel.columns)) < len(series):
            raise InputError("observe names one column twice. Give each column one meaning.")
        self.regions, self.columns, self.interval = panel.regions, panel.columns, panel.interval
        self.populations, self.notes = panel.population, list(panel.notes)
        self.cumulative = np.array([each.cumulative for each in series])
        self.weekday = np.array([each.weekday and self.interval == 1 for each in series])

        values = np.where(panel.values < 0, np.nan, panel.values)
        if negative := int((panel.values < 0).sum()):
            self.note(f"{negative:,} negative values are treated as missing.")
        region, day, column = np.nonzero(~np.isnan(values))
        if not len(day):
            raise InputError(f"There are no values in {listed(list(self.columns))}. Observe another column.")
        phase = int(np.bincount(day % self.interval).argmax())
        step = -((phase - day) // self.interval)
        if moved := int(((day - phase) % self.interval != 0).sum()):
            self.note(
                f"{moved:,} reports fall between the usual dates, {self.interval} days apart, and count for "
                "the next."
            )
        self.times = phase + self.interval * np.arange(step.min(), step.max() + 1)
        self.dates = panel.dates[0] + self.times
        self.values = np.full((len(self.regions), len(self.times), len(series)), np.nan)
        self.values[region, step - step.min(), column] = values[region, day, column]

        if np.isnan(self.populations).all() and not initial:
            self.notes.append("No population was given, so the susceptible never run out.")
        over = np.nan_to_num(self.values).max(axis=(1, 2)) > self.populations
        if over.any():
            self.note(
                f"The counts exceed the population{self.where(over)}. Check that both are in the same unit."
            )
        if any(each.weekday for each in series) and self.interval > 1:
            self.note(f"Reports are {self.interval} days apart, so they have no weekday effect to allow for.")

    def note(self, text: str) -> None:
        """Record a caution, and warn of it."""
        self.notes.append(text)
        warnings.warn(text, JaxepiWarning, stacklevel=4)

    def where(self, chosen: Any) -> str:
        """Some of the regions, to end a phrase with."""
        names = [name for name, each in zip(self.regions, chosen, strict=True) if each and name]
        return f" in {listed(names)}" if names else ""

    def position(self, date: Day) -> float:
        """How many steps a date lies after the first."""
        return (
            parse_day(date, self.dates.dtype.kind == "M") - int(day_numbers(self.dates[:1])[0])
        ) / self.interval

    def region(self, index: int, length: int | None = None) -> Region:
        """The first `length` steps of a region."""
        values = self.values[index, :length]
        seen = ~np.isnan(values)
        before = pd.DataFrame(values).ffill().shift().to_numpy()
        # A total that falls was revised, which says nothing of that day's cases.
        counts = np.where(self.cumulative, np.where(values >= before, values - before, np.nan), values)
        restart = ~self.cumulative | seen
        positions = np.arange(len(values))
        unit = _one_case(values[seen.any(axis=1)][:FEWEST])

        factors, weekday = np.ones((*values.shape, 7)), np.ones(values.shape)
        for k in np.flatnonzero(self.weekday):
            single = np.append(True, restart[:-1, k])
            factors[:, k] = weekday_factors(np.where(single, counts[:, k] / unit, np.nan))
            # A report is judged by the factors of the day before. One that spans a gap has none.
            weekday[1:, k] = np.where(single[1:], factors[positions[:-1], k, positions[1:] % 7], 1)

        population = float(self.populations[index])
        begun = np.logical_or.accumulate(~np.isnan(counts).all(axis=1))
        steps = Steps(self.times[:length].astype(float), begun, restart, weekday)
        outbreak = self.prior.outbreak(population, unit, loss=self.loss, interval=self.interval)
        return Region(outbreak, values, counts, steps, factors, population)

    def check_weekdays(self, length: int | None = None) -> None:
        """Point out a weekly pattern that the filter was not told to allow for."""
        for k in np.flatnonzero(~self.weekday) if self.interval == 1 else ():
            values = self.values[:, :length, k]
            values = np.diff(values) if self.cumulative[k] else values
            busiest = np.maximum(values[np.nansum(values, axis=1).argmax()], 0)
            if (
                len(busiest) > 56
                and np.nanmedian(np.append(busiest, 0)) > 50
                and np.median(weekday_factors(busiest).std(axis=1)) > 0.1
            ):
                self.note(
                    f"{self.columns[k]} has a weekly pattern. Allow for it with --weekday, or with "
                    "Series(..., weekday=True) in Python."
                )
