"""Counts on an unbroken calendar: zeros for the rows that an agency leaves out, and sums over longer periods."""

import dataclasses

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.time.calendar import day_text
from .. import limits
from ..cells.headings import is_called_total, is_rate
from ..dates.periods import PERIOD_DAYS, PERIOD_MONTHS, Periods
from ..dates.weeks import LAST_WEEKDAY
from ..names import counted, is_population, listed, option
from .counts import Counts
from .repairs import is_running_total


def with_zeros(
    counts: Counts, first: int, last: int, totals: list[str], line_list: bool, notes: list[str]
) -> Counts:
    """A row for every region and period from `first` to `last`, with no cases where the file had no row.

    No new cases leave a running total as it was, so totals, like populations, are carried forward.
    """
    if counts.days.dtype.kind == "f":
        raise InputError(
            "The times are not whole days, so there is no telling which are absent. Round them, or leave out "
            f"{option('count', True) if line_list else option('gaps', 'zero')}."
        )
    step = 1 if line_list else int(np.gcd.reduce(counts.days - counts.days[0])) or 1
    period = counts.period or (None if not counts.dated else "day" if step % 7 else "week")
    periods = Periods(period or step, int(counts.days[0]))
    numbers = periods.holding(counts.days)
    if (off := periods.last_day(numbers) != counts.days).any():
        raise InputError(
            f"The {period}s do not all end on the same day of the week, from {counts.place(off)}, so there is no "
            f"telling which are absent. Leave out {option('gaps', 'zero')}, or read one region at a time."
        )
    low, high = periods.holding(np.array([first, last]))
    # A week that ends after the file's last date has not been reported yet.
    high -= period not in PERIOD_MONTHS and periods.last_day(high) > last
    full = _on_calendar(counts, periods, min(low, numbers.min()), max(high, numbers.max()), 0.0)
    values = full.values
    for column, name in enumerate(counts.series):
        if is_population(name) or name in totals or _is_total(counts, column):
            empty = values[:, column] == 0
            held = pd.Series(np.where(empty, np.nan, values[:, column])).groupby(full.codes).ffill()
            held = held.groupby(full.codes).bfill() if is_population(name) else held.fillna(0)
            values[:, column] = np.where(empty, held, values[:, column])
    if not line_list:
        notes.append(
            f"Took empty cells and {counted(len(values) - len(counts.values), 'absent row')} to mean no new cases."
        )
    return dataclasses.replace(full, period=period)


def sum_into_periods(
    counts: Counts,
    period: str,
    week_system: str | None,
    differenced: list[str],
    line_list: bool,
    notes: list[str],
) -> Counts:
    """Counts added up by week, month, quarter or year. A period that lacks any of its reports is missing."""
    if counts.period == period:
        return counts
    short = counts.period or "day"
    nests = short == "day" or (short in PERIOD_MONTHS and PERIOD_DAYS[short] < PERIOD_DAYS[period])
    if counts.days.dtype.kind == "f" or not nests or (period in PERIOD_MONTHS and not counts.dated):
        have = f"{short}s" if counts.period else "times"
        raise InputError(
            f"The file's {have} do not add up to whole {period}s. Leave out {option('sum_into')}."
        )
    last_weekday = LAST_WEEKDAY[week_system or "iso"] if counts.dated else 0
    periods, reports = Periods(period, last_weekday), Periods(short)
    # Every report of the first and last period gets a row, so that those that are absent show in the sum.
    low, high = periods.holding(np.array([counts.days.min(), counts.days.max()]))
    first, last = reports.holding(periods.last_day(np.array([low - 1, high])) + np.array([1, 0]))
    full = _on_calendar(counts, reports, first, last, 0.0 if line_list else np.nan)
    ends = periods.end_of(full.days)
    starts = np.flatnonzero(
        (np.diff(ends, prepend=ends[0] - 1) != 0) | (np.diff(full.codes, prepend=-1) != 0)
    )
    sums = np.add.reduceat(full.values, starts)
    latest = full.values[np.append(starts[1:], len(ends)) - 1]
    levels = [
        name
        for column, name in enumerate(counts.series)
        if is_population(name) or (name not in differenced and _is_total(counts, column))
    ]
    rates = [name for name in counts.series if is_rate(name) and name not in levels]
    sums = np.where(
        np.isin(counts.series, levels), latest, np.where(np.isin(counts.series, rates), np.nan, sums)
    )
    whole = np.asarray(np.isfinite(sums).any(axis=1))
    if not whole.any():
        raise InputError(
            f"No {period} has a count for each of its {short}s. If absent {short}s had no cases, give "
            f"{option('gaps', 'zero')}."
            if len(rates) < len(counts.series)
            else f"Rates such as {listed(rates)} cannot be added. Leave out {option('sum_into')}."
        )
    summed = dataclasses.replace(full.take(starts), days=ends[starts], values=sums, period=period)
    ending = f", ending on {'Saturday' if week_system == 'mmwr' else 'Sunday'}s" * (
        period == "week" and counts.dated
    )
    notes.append(
        f"Summed the {short}s into {period}s{ending}. Sums suit new counts, not numbers of current cases."
    )
    if levels:
        notes.append(f"{listed(levels)} cannot be added, so each {period} has its last value.")
    if rates:
        notes.append(f"Rates cannot be added, so the sums of {listed(rates)} are missing.")
    rising = [
        name
        for column, name in enumerate(counts.series)
        if name not in levels + differenced + rates and len(counts.days) > 20 and _never_falls(counts, column)
    ]
    if rising and not line_list:
        notes.append(
            f"{listed(rising)} never falls. If it is a running total, give {option('difference', rising[0])}."
        )
    if (partial := ~whole & np.logical_or.reduceat(np.isfinite(full.values).any(axis=1), starts)).any():
        notes.append(
            f"Left out {counted(int(partial.sum()), period)} with {short}s missing, from {summed.place(partial)}."
        )
    if line_list and counts.days.max() < ends.max():
        notes.append(
            f"The last {period} may be incomplete: the last case is of {day_text(counts.days.max(), counts.dated)}."
        )
    return summed.take(whole)


def _on_calendar(counts: Counts, periods: Periods, first: int, last: int, absent: float) -> Counts:
    """The counts with a row for every region and every period numbered from `first` to `last`."""
    regions, region = np.unique(counts.codes, return_inverse=True)
    shape = len(regions), int(last - first) + 1, len(counts.series)
    fix = f"Check for a mistyped date, or keep fewer regions with {option('only')}."
    limits.enforce(shape[1], limits.DAYS, "days", fix)
    limits.enforce(shape[0] * shape[1] * shape[2], limits.CELLS, "values (regions x days x series)", fix)
    values = np.full(shape, absent)
    values[region, periods.holding(counts.days) - first] = counts.values
    days = np.tile(periods.last_day(np.arange(first, last + 1)), len(regions))
    return dataclasses.replace(
        counts, codes=regions.repeat(shape[1]), days=days, values=values.reshape(-1, shape[2])
    )


def _reported(counts: Counts, column: int) -> tuple[np.ndarray, np.ndarray]:
    """A series and its regions' codes, without zeros and missing values."""
    rows = np.flatnonzero(np.nan_to_num(counts.values[:, column]))
    return counts.values[rows, column], counts.codes[rows]


def _is_total(counts: Counts, column: int) -> bool:
    name = counts.series[column]
    return is_called_total(name) and is_running_total(name, *_reported(counts, column))


def _never_falls(counts: Counts, column: int) -> bool:
    level, codes = _reported(counts, column)
    changes = np.diff(level)[np.diff(codes) == 0]
    return bool((changes > 0).sum() > 20 * max((changes < 0).sum(), 0.5))
