"""The days of a column of numbers: serial dates, Unix times, years, counted periods or plain times."""

import numpy as np

from ...core.time.calendar import day_text
from ..cells.figures import readings
from ..cells.headings import calendar_unit
from ..cells.spelling import (
    NO_YEAR,
    Spelling,
)
from ..names import option, quoted, words
from .column import HEADER, ColumnDays, DateCells, MissingYearError
from .options import DateOptions
from .periods import PERIOD_DAYS, Periods
from .spelt_days import IN_A_YEAR, counted_unit, from_spellings, split_unit

_EXCEL_1970 = 25_569  # the serial number that spreadsheets give to 1970-01-01


def time_numbers(cells: list[object], decimal: str | None = None) -> np.ndarray:
    """Cells such as 12, "day 12" or 0,5 as numbers, under the `decimal` mark or one that suits the whole column."""
    both = np.array([readings(split_unit(cell)[0]) for cell in cells], float)
    both[np.isinf(both)] = np.nan
    small, large = np.fmin(*both.T), np.fmax(*both.T)
    if not (open_ := small < large).any():
        return large
    if decimal and (np.isfinite(given := both[:, int(decimal == ",")]) == np.isfinite(large)).all():
        return given
    # 1.125 is a fraction among 1 and 1.25, but day 1125 among 999 and 1.126.
    others = large[np.isfinite(large) & ~open_]
    if len(others):
        return small if others.max() < 500 else large
    # With nothing to compare, 1.000 and 1.500 are fractions, since reports are not hundreds of days apart.
    steps = np.diff(np.unique(large[open_]))
    return small if len(steps) and steps.min() > 100 else large


def from_numbers(
    column: DateCells, numbers: np.ndarray, options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Numbers are serial dates, Unix times, years, counted periods or plain times, going by their size."""
    form, name, unit = options.date_format, quoted(column.name), counted_unit(column, options)
    name = HEADER if column.name == HEADER else name
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return ColumnDays(numbers[column.codes], False)
    low, middle, whole = known.min(), np.median(known), not (known % 1).any()
    if form == "excel" or (form is None and _EXCEL_1970 <= middle < 73_051):  # 1970 to 2099
        if form is None:
            notes.append(
                f"The numbers in {name} were read as Excel dates, so {middle:.0f} is "
                f"{day_text(round(middle) - _EXCEL_1970, True)}; "
                f"{option('date_format', 'days')} keeps them as they are."
            )
        days = np.where(numbers > (60 if form else 10_000), np.floor(numbers) - _EXCEL_1970, np.nan)
        return ColumnDays(days[column.codes], True)
    for per_day, tick in ((86_400, "seconds"), (86_400_000, "milliseconds")):
        if form is None and 3_650 < low / per_day < 47_000:
            notes.append(f"The numbers in {name} were read as {tick} since 1970, in UTC.")
            return ColumnDays(np.floor(numbers / per_day)[column.codes], True)
    numbers = np.where(np.abs(numbers) < 1e9, numbers, np.nan)
    # 2021.1 in a column of months is January or October, but no time in the model's own unit.
    own_unit = not whole and middle < (1000 if unit in ("week", "month") else 10_000)
    if form == "days" or (form is None and own_unit):
        return ColumnDays(numbers[column.codes], False)
    is_day = calendar_unit(column.name) == "day" or column.unit == "day"
    in_header = column.name == HEADER and options.period is None
    if form is None and 1000 <= middle <= 2200 and (unit == "year" or in_header):
        years = [Spelling("year", (int(each), 1)) if 1000 <= each <= 2200 else None for each in numbers]
        return from_spellings(column, years, options, notes)
    if form or (low > 1000 and not is_day) or middle > 100_000:
        return ColumnDays(np.full(len(column.codes), np.nan), True)
    # Days 7, 14 and 21 of weekly counts are days already, and so are those of a column that says so.
    step = np.diff(np.unique(known)).min(initial=10**9) if len(known) > 1 else 1
    if options.period and (
        step >= 0.9 * PERIOD_DAYS[options.period] or (is_day and words(column.name) != "t")
    ):
        unit = column.unit
    said_days = options.period or (is_day and words(column.name) != "t") or split_unit(column.cells[0])[1]
    may_be_weeks = unit is None and not said_days and known.max() <= IN_A_YEAR["week"] and step < 7
    if may_be_weeks and options.week_system and options.sum_into != "week":
        raise MissingYearError(
            f"{option('week_system')} is for weeks, but the numbers in {name} would be read as days. If they are "
            f"weeks, give {option('period', 'week')}, and the year of the earliest with {option('year')}. If they are "
            "days, leave the week system out."
        )
    if unit is None and options.year is None:
        if calendar_unit(column.name) not in ("day", "date"):
            weeks = f" If they are weeks, give {option('period', 'week')}." if may_be_weeks else ""
            notes.append(f"The numbers in {name} were read as day numbers, not as calendar dates.{weeks}")
        return ColumnDays(numbers[column.codes], False)
    return _counted_periods(column, numbers, unit or "day of year", options, notes)


def _counted_periods(
    column: DateCells, numbers: np.ndarray, unit: str, options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Weeks 1, 2, 3, or other periods: within the user's year, or else as day numbers."""
    known = np.unique(numbers[np.isfinite(numbers)])
    period = "day" if unit == "day of year" else unit
    in_a_year = IN_A_YEAR.get("day of year" if period == "day" else unit, 1)
    if options.year is None and period == "day":
        return ColumnDays(numbers[column.codes], False)
    if options.year is None and period in ("week", "fortnight"):
        if _crosses_new_year(numbers[column.codes], known, in_a_year, column.one_series):
            raise MissingYearError(
                f"Column {quoted(column.name)} has {period} numbers that seem to span two years. Name a column of "
                f"years in {option('date_parts')}, or give the year of the earliest, such as {option('year', 2021)}."
            )
        length = PERIOD_DAYS[period]
        notes.append(
            f"Column {quoted(column.name)} has {period}s but no year, so {period} 1 is day {length}, {period} 2 is "
            f"day {2 * length}, and so on."
        )
        return ColumnDays(length * numbers[column.codes], False, period)
    form = "day of year" if period == "day" else unit
    if period != "year" and known[0] >= 1 and known[-1] <= in_a_year:
        within = [Spelling(form, (NO_YEAR, int(each))) if np.isfinite(each) else None for each in numbers]
        return from_spellings(column, within, options, notes)
    # The numbers run on past the year's end: month 13 is the next January.
    first = Spelling(form, (options.year or NO_YEAR, 1))
    days = from_spellings(
        column, [first if np.isfinite(each) else None for each in numbers], options, notes
    ).days
    rows = np.isfinite(days)
    periods = Periods(period, int(days[rows][0]))
    later_by = numbers[column.codes][rows].astype(np.int64) - 1
    days[rows] = periods.last_day(periods.holding(days[rows].astype(np.int64)) + later_by)
    return ColumnDays(days, True, None if period == "day" else period, True)


def _crosses_new_year(numbers: np.ndarray, known: np.ndarray, in_a_year: int, one_series: bool) -> bool:
    """Whether numbers such as 51, 52, 1, 2 start again. `known` has each of them once, in order."""
    if known[0] > 2 or not in_a_year - 4 <= known[-1] <= in_a_year:
        return False
    steps = np.diff(numbers)
    # Either part of the year is absent, or a single series steps back from its end to its start.
    return bool(
        np.diff(known).max() > 4 or (one_series and (steps > 0).any() and (steps <= 2 - in_a_year).any())
    )
