"""The days that one column holds, be it dates, weeks, months, a spreadsheet's serial dates or plain times."""

import collections
import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ..calendar import day_text
from ..cells.figures import readings
from ..cells.headings import calendar_unit
from ..cells.spelling import (
    NO_YEAR,
    Spelling,
    civil_day,
    compact,
    formatted_day,
    full_year,
    month_number,
    spelling,
)
from ..names import cell_text, option, quoted, words
from .day_order import ordered_days
from .options import DateOptions
from .periods import PERIOD_DAYS, Periods, numbered_period_end
from .weeks import week_days
from .years import assign_years

_EXCEL_1970 = 25_569  # the serial number that spreadsheets give to 1970-01-01
_IN_A_YEAR = {"day of year": 366, "week": 53, "fortnight": 26, "month": 12, "quarter": 4}
_YEAR_AND_NUMBER = re.compile(r"((?:1[6-9]|20)\d\d)(?:[-_/ ]?(\d\d)|[-_/ ](\d))")
_UNIT_BEFORE_NUMBER = re.compile(r"^([^\W\d]+)\.? ?(?=\d)")
_ABBREVIATIONS = {"d": "day", "w": "week", "ew": "week", "se": "week", "sem": "week", "q": "quarter"}


@dataclasses.dataclass(frozen=True, eq=False)
class DateCells:
    """A column of dates as written. Each distinct cell is held, and read, only once."""

    name: str
    codes: np.ndarray  # each row's position in `cells`
    cells: list[object]
    place: Callable[[int], str]  # where a row is in the file
    clues: str = ""  # the file's title and header, which may name the system of weeks
    one_series: bool = True  # no column names regions or groups, each of which would start the dates again

    def show(self, row: int) -> str:
        return f"{quoted(self.cells[self.codes[row]])} ({self.place(row)})"


class ColumnDays(NamedTuple):
    days: np.ndarray  # of each row, and NaN where it has none
    dated: bool  # days since 1970, or else plain times
    period: str | None = None  # if the cells name whole periods; `days` are then their last days


def column_days(column: DateCells, options: DateOptions, notes: list[str]) -> ColumnDays:
    """Read a column of dates. It is an error if none can be read."""
    if options.pattern:
        found = _from_pattern(column, options.pattern)
    else:
        spellings = [spelling(cell) or compact(cell) for cell in column.cells]
        numeric = options.date_format in ("excel", "days")
        if not numeric:
            spellings = _in_context(column, spellings, options)
        spelt = sum(map(bool, spellings))
        numbers = _time_numbers(column.cells) if numeric or spelt < len(spellings) else np.array([])
        if numeric or spelt < np.isfinite(numbers).sum():
            found = _from_numbers(column, numbers, options, notes)
        else:
            found = _from_spellings(column, spellings, options, notes)
    days = found.days
    if found.dated:  # a year beyond these has been mistyped
        days[(days < civil_day(1000, 1, 1)) | (days > civil_day(2261, 1, 1))] = np.nan
    if not np.isfinite(days).any():
        example = next((cell for cell in column.cells if re.search(r"\d", str(cell))), column.cells[0])
        raise InputError(
            f"Column {quoted(column.name)} has no dates that can be read; one cell is {quoted(example)}. Give the "
            f"{option('date_format')}, such as '%d%m%y' ('days' for plain numbers), or another "
            f"{option('date_column')}."
        )
    return found


def _from_pattern(column: DateCells, pattern: str) -> ColumnDays:
    days = np.array([formatted_day(cell, pattern) for cell in column.cells], float)
    period = None if re.search("%[djUWVcx]", pattern) else "month" if re.search("%[mbB]", pattern) else "year"
    if period:
        known = np.isfinite(days)
        days[known] = Periods(period).end_of(days[known].astype(np.int64))
    return ColumnDays(days[column.codes], True, period)


def _unit(column: DateCells, options: DateOptions) -> str | None:
    """The period that the column's numbers count, if the user, its name or its cells say."""
    prefixes = [_UNIT_BEFORE_NUMBER.match(cell_text(cell)) for cell in column.cells[:3]]
    names = [words(column.name), *(words(match[1]) for match in prefixes if match)]
    units = [_ABBREVIATIONS.get(name) or calendar_unit(name) for name in names]
    named = next((unit for unit in units if unit in (*_IN_A_YEAR, "year")), None)
    return options.period or named


def _in_context(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions
) -> list[Spelling | None]:
    """Read again the cells whose meaning depends on the rest of the column: 2021-05, 202105, Mar-21, March."""
    if sum(bool(each and each.is_day) for each in spellings) > len(spellings) / 2:
        return spellings
    texts = [cell_text(cell) for cell in column.cells]
    unit = _unit(column, options)
    if unit in ("week", "month") and not any(re.fullmatch(r"\d{4}\.\d", text) for text in texts):
        texts = [text.replace(".", "-") if re.fullmatch(r"\d{4}\.\d\d", text) else text for text in texts]
    pairs = {
        at: (int(match[1]), int(match[2] or match[3])) if match else each.parts  # pyright: ignore[reportOptionalMemberAccess]
        for at, (text, each) in enumerate(zip(texts, spellings, strict=True))
        if (match := _YEAR_AND_NUMBER.fullmatch(text)) or (each and re.fullmatch(r"\d\d?[-/]\d{4}", text))
    }
    if len(pairs) >= max(1, sum(any(map(str.isdecimal, text)) for text in texts) / 2):
        unit = _unit_of_pairs(column, list(pairs.values()), texts[next(iter(pairs))], options)
        return [Spelling(unit, pairs[at]) if at in pairs else each for at, each in enumerate(spellings)]
    # Excel shows March 2021 as Mar-21. Those are months if the number stays while the month moves on.
    short = {
        at: each.parts
        for at, each in enumerate(spellings)
        if each
        and each.form == "ymd"
        and re.fullmatch(r"[^\W\d]+\.?[-' ]+\d\d" + r"|\d\d-\D+" * (unit == "month"), texts[at])
    }
    numbers = [parts[2] for parts in short.values()]
    if len(short) > 1 and options.year is None and np.ptp(numbers) <= len(short) / 3:
        return [
            Spelling("month", (full_year(short[at][2]), short[at][1])) if at in short else each
            for at, each in enumerate(spellings)
        ]
    months = [
        None if each else month_number(words(text)) for text, each in zip(texts, spellings, strict=True)
    ]
    if sum(map(bool, months)) > len(months) / 2:
        return [Spelling("month", (NO_YEAR, month)) if month else None for month in months]
    return spellings


def _unit_of_pairs(
    column: DateCells, pairs: list[tuple[int, ...]], example: str, options: DateOptions
) -> str:
    """Whether 2021-05 and 202105 are months or weeks."""
    unit = _unit(column, options)
    if unit in ("week", "fortnight", "month", "quarter"):
        return str(unit)
    if options.week_system:
        return "week"
    years, past_12 = {year for year, _ in pairs}, {number for _, number in pairs if number > 12}
    turns = any((year, 12) in pairs and (year + 1, 1) in pairs for year in years)
    if (turns and len(past_12) < 2) or not (past_12 or example.isdecimal()):
        return "month"
    if not example.isdecimal():
        return "week"
    # Six digits may be neither: 200321 is a day too.
    months = "" if past_12 else f", or {option('period', 'month')} if they are months"
    raise InputError(
        f"Column {quoted(column.name)} has numbers such as {example}. Give {option('week_system', 'iso')} or "
        f"{option('week_system', 'mmwr')} if they are years and weeks{months}."
    )


def _from_spellings(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Cells that are not of the column's commonest kind get no day, so that the caller reports them."""

    def kind(date: Spelling) -> tuple[str, bool]:
        return "day" if date.form in ("ymd", "open") else date.form, date.lacks_year

    kinds = collections.Counter(kind(each) for each in spellings if each)
    unit, lacks_year = kinds.most_common(1)[0][0] if kinds else ("day", False)
    spellings = [each if each and kind(each) == (unit, lacks_year) else None for each in spellings]
    codes = column.codes
    if lacks_year:
        codes, spellings = _with_years(column, spellings, options, notes)
    if unit == "day":
        order = "ymd" if lacks_year else options.date_format
        days = ordered_days(codes, spellings, order, column.show, notes)
        if all(each.starts_week for each in spellings if each) and any(spellings):
            notes.append(
                "The dates are those on which weeks begin. Each count was dated by its week's last day."
            )
            return ColumnDays(days + 6, True, "week")
        return ColumnDays(days, True)
    parts = [each.parts if each else None for each in spellings]
    if unit == "week":
        written = column.cells[column.codes[np.array([bool(each) for each in parts])[codes].argmax()]]
        days = week_days(parts, options.week_system, f"{column.clues} {written}", notes)
        return ColumnDays(
            days[codes], True, None if all(len(each) == 3 for each in parts if each) else "week"
        )
    years, numbers = np.array([each[:2] if each else (1970, 0) for each in parts], np.int64).T
    days = numbered_period_end(years, numbers, unit)[codes]
    if unit == "day of year":
        return ColumnDays(days, True)
    notes.append(f"Each count covers a {unit}, and was dated by its last day.")
    return ColumnDays(days, True, unit)


def _with_years(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions, notes: list[str]
) -> tuple[np.ndarray, list[Spelling | None]]:
    """Complete dates that lack a year. The same cell may mean two years, so the rows get new codes."""
    rows = np.array([bool(each) for each in spellings])[column.codes]
    first = spellings[column.codes[rows.argmax()]]
    assert first is not None
    if options.year is None:
        plain = isinstance(readings(column.cells[column.codes[rows.argmax()]])[0], float)
        raise InputError(
            f"Column {quoted(column.name)} has {column.show(int(rows.argmax()))}, but a date needs a day, a month "
            f"and a year. Give the year of the earliest date, such as {option('year', 2021)}"
            + (f", or {option('date_format', 'days')} to keep the numbers as plain times." if plain else ".")
        )
    if first.form in ("ymd", "open"):
        spellings = _month_and_day(column, spellings, options)
    # Any fraction that rises through the year will do.
    position = np.array(
        [
            np.nan
            if not each
            else ((each.parts[1] - 1) * 31 + each.parts[2] - 1) / 372
            if each.form == "ymd"
            else (each.parts[1] - 1) / _IN_A_YEAR[each.form]
            for each in spellings
        ]
    )[column.codes]
    rows = np.isfinite(position)
    years = np.full(len(rows), options.year, np.int64)
    if rows.any():
        years[rows] = assign_years(position[rows] % 1, options.year, column.one_series)
    if years.max() > options.year:
        notes.append(
            f"The dates have no year, and were read as running from {options.year} into {years.max()}."
        )
    pairs, codes = np.unique(years * len(spellings) + column.codes, return_inverse=True)
    dates = [(spellings[pair % len(spellings)], pair // len(spellings)) for pair in pairs.tolist()]
    return codes, [each._replace(parts=(year, *each.parts[1:])) if each else None for each, year in dates]


def _month_and_day(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions
) -> list[Spelling | None]:
    """Dates such as 3/4 with their order settled as that of full dates is, in a leap year."""
    leap = 4 * -(-(options.year or 2000) // 4)
    full = [
        each and each._replace(parts=(*each.parts, leap) if each.form == "open" else (leap, *each.parts[1:]))
        for each in spellings
    ]
    order = "mdy" if options.date_format == "ymd" else options.date_format
    if not any(each and each.form == "open" for each in spellings):
        order = "ymd"
    days = np.full(len(spellings), np.nan)
    days[column.codes] = ordered_days(column.codes, full, order, column.show, [])
    dates = [np.datetime64(int(day), "D").item() if np.isfinite(day) else None for day in days]
    return [date and Spelling("ymd", (NO_YEAR, date.month, date.day)) for date in dates]


def _time_numbers(cells: list[object]) -> np.ndarray:
    """Cells such as 12, "day 12" or 0,5 as numbers, under the decimal mark that suits the whole column."""

    def bare(cell: object) -> object:
        match = _UNIT_BEFORE_NUMBER.match(cell) if isinstance(cell, str) else None
        known = match and (words(match[1]) in _ABBREVIATIONS or calendar_unit(match[1]))
        return str(cell)[match.end() :] if match and known else cell

    both = np.array([readings(bare(cell)) for cell in cells], float)
    both[np.isinf(both)] = np.nan
    small, large = np.fmin(*both.T), np.fmax(*both.T)
    if not (open_ := small < large).any():
        return large
    # 1.125 is a fraction among 1 and 1.25, but day 1125 among 999 and 1.126.
    others = large[np.isfinite(large) & ~open_]
    fractions = (
        others.max() < 500 if len(others) else np.diff(np.unique(large[open_])).min(initial=0xFFF) > 92
    )
    return small if fractions and open_.sum() + len(others) > 1 else large


def _from_numbers(
    column: DateCells, numbers: np.ndarray, options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Numbers are serial dates, Unix times, years, counted periods or plain times, going by their size."""
    form, name, unit = options.date_format, quoted(column.name), _unit(column, options)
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
    is_day = calendar_unit(column.name) == "day"
    in_header = column.name == "the header" and options.period is None
    if form is None and 1000 <= middle <= 2200 and (unit == "year" or in_header):
        years = [Spelling("year", (int(each), 1)) if 1000 <= each <= 2200 else None for each in numbers]
        return _from_spellings(column, years, options, notes)
    if form or (low > 1000 and not is_day) or middle > 100_000:
        return ColumnDays(np.full(len(column.codes), np.nan), True)
    # Days 7, 14 and 21 of weekly counts are days already, and so are those of a column that says so.
    step = np.diff(np.unique(known)).min(initial=10**9) if len(known) > 1 else 1
    if options.period and (
        step >= 0.9 * PERIOD_DAYS[options.period] or (is_day and words(column.name) != "t")
    ):
        unit = None
    if unit is None and options.year is None:
        if calendar_unit(column.name) not in ("day", "date"):
            notes.append(f"The numbers in {name} were read as day numbers, not as calendar dates.")
        return ColumnDays(numbers[column.codes], False)
    return _counted_periods(column, numbers, unit or "day of year", options, notes)


def _counted_periods(
    column: DateCells, numbers: np.ndarray, unit: str, options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Weeks 1, 2, 3, or other periods: within the user's year, or else as day numbers."""
    known = np.unique(numbers[np.isfinite(numbers)])
    period = "day" if unit == "day of year" else unit
    in_a_year = _IN_A_YEAR.get("day of year" if period == "day" else unit, 1)
    starts_again = known[0] <= 2 and np.diff(known).max(initial=0) > max(4, in_a_year / 13)
    steps = np.diff(numbers[column.codes])
    starts_again |= (
        column.one_series
        and known[-1] >= in_a_year - 1
        and (steps > 0).any()
        and (steps <= 2 - in_a_year).any()
    )
    if options.year is None and period == "day":
        return ColumnDays(numbers[column.codes], False)
    if options.year is None and period in ("week", "fortnight"):
        if starts_again and in_a_year - 4 <= known[-1] <= in_a_year:
            raise InputError(
                f"Column {quoted(column.name)} has {period} numbers that seem to span two years. Give the year of "
                f"the earliest, such as {option('year', 2021)}."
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
        return _from_spellings(column, within, options, notes)
    # The numbers run on past the year's end: month 13 is the next January.
    first = Spelling(form, (options.year or NO_YEAR, 1))
    days = _from_spellings(
        column, [first if np.isfinite(each) else None for each in numbers], options, notes
    ).days
    rows = np.isfinite(days)
    periods = Periods(period, int(days[rows][0]))
    days[rows] = periods.last_day(
        periods.holding(days[rows].astype(np.int64)) + numbers[column.codes][rows].astype(np.int64) - 1
    )
    return ColumnDays(days, True, None if period == "day" else period)
