"""The days of a column whose cells spell dates, weeks, months or quarters, with or without a year."""

import collections
import re

import numpy as np

from ...core.errors import InputError
from ..cells.figures import is_number
from ..cells.headings import calendar_unit
from ..cells.spelling import (
    NO_YEAR,
    Spelling,
    full_year,
    month_number,
)
from ..names import cell_text, option, quoted, unused, words
from .column import ColumnDays, DateCells, MissingYearError
from .day_order import ordered_days
from .options import DateOptions
from .periods import numbered_period_end
from .weeks import week_days
from .years import assign_years

IN_A_YEAR = {"day of year": 366, "week": 53, "fortnight": 26, "month": 12, "quarter": 4}
_YEAR_AND_NUMBER = re.compile(r"((?:1[6-9]|20)\d\d)(?:[-_/ ]?(\d\d)|[-_/ ](\d))")
_NUMBER_WITH_UNIT = re.compile(r"([^\W\d]*)\.? ?(\d.*?)\.? ?([^\W\d]*)")
_ABBREVIATIONS = {"d": "day", "w": "week", "ew": "week", "se": "week", "sem": "week", "q": "quarter"}


def named_unit(word: str) -> str | None:
    """The part of the calendar that a name, or a word beside a number, stands for."""
    return _ABBREVIATIONS.get(words(word)) or calendar_unit(word)


def split_unit(cell: object) -> tuple[object, str | None]:
    """A cell such as "day 12", "W05" or "5週" as its number and its unit. Other cells have no unit."""
    match = _NUMBER_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) and not cell.isdecimal() else None
    if match and (unit := named_unit(match[1]) or named_unit(match[3])):
        return match[2], unit
    return cell, None


def counted_unit(column: DateCells, options: DateOptions) -> str | None:
    """The period that the column's numbers count, if the user, its name or its cells say."""
    units = [named_unit(column.name), *(split_unit(cell)[1] for cell in column.cells[:3])]
    named = next((unit for unit in units if unit in (*IN_A_YEAR, "year")), None)
    return column.unit or options.period or named


def in_context(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions
) -> list[Spelling | None]:
    """Read again the cells whose meaning depends on the rest of the column: 2021-05, 202105, Mar-21, March."""
    if sum(bool(each and each.is_day) for each in spellings) > len(spellings) / 2:
        return spellings
    texts = [cell_text(cell) for cell in column.cells]
    unit = counted_unit(column, options)
    if unit in ("week", "month") and not any(re.fullmatch(r"\d{4}\.\d", text) for text in texts):
        texts = [text.replace(".", "-") if re.fullmatch(r"\d{4}\.\d\d", text) else text for text in texts]
    pairs: dict[int, tuple[int, ...]] = {}  # a year and a number within it
    for at, (text, each) in enumerate(zip(texts, spellings, strict=True)):
        if match := _YEAR_AND_NUMBER.fullmatch(text):
            pairs[at] = int(match[1]), int(match[2] or match[3])
        elif each and re.fullmatch(r"\d\d?[-/]\d{4}", text):
            pairs[at] = each.parts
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
    unit = counted_unit(column, options)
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


def from_spellings(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions, notes: list[str]
) -> ColumnDays:
    """Cells that are not of the column's commonest kind get no day, so that the caller reports them."""

    def kind(date: Spelling) -> tuple[str, bool]:
        return "day" if date.form in ("ymd", "open") else date.form, date.lacks_year

    kinds = collections.Counter(kind(each) for each in spellings if each)
    unit, lacks_year = kinds.most_common(1)[0][0] if kinds else ("day", False)
    spellings = [each if each and kind(each) == (unit, lacks_year) else None for each in spellings]
    codes, written = column.codes, spellings
    if lacks_year:
        codes, spellings = _with_years(column, spellings, options, notes)
    order = options.date_format
    has_order = any(
        each and (each.form == "open" or (order in ("ymd", "mixed") and each.is_day)) for each in written
    )
    if order and not has_order:
        notes.append(
            unused("date_format", order, f"the dates in {quoted(column.name)} have only one reading")
        )
    parts = [each.parts if each else None for each in spellings]
    period, ambiguous_weeks = None, ()
    if unit == "day":
        days = ordered_days(codes, spellings, "ymd" if lacks_year else order, column.show, notes)
        if all(each.starts_week for each in spellings if each) and any(spellings):
            notes.append(
                "The dates are those on which weeks begin. Each count was dated by its week's last day."
            )
            days, period = days + 6, "week"
    elif unit == "week":
        days, ambiguous_weeks = week_days(column, parts, codes, options, not lacks_year, notes)
        period = None if all(len(each) == 3 for each in parts if each) else "week"
    else:
        years, numbers = np.array([each[:2] if each else (1970, 0) for each in parts], np.int64).T
        days = numbered_period_end(years, numbers, unit)[codes]
        if unit != "day of year":
            period = unit
            notes.append(f"Each count covers a {unit}, and was dated by its last day.")
    return ColumnDays(days, True, period, lacks_year, ambiguous_weeks)


def _with_years(
    column: DateCells, spellings: list[Spelling | None], options: DateOptions, notes: list[str]
) -> tuple[np.ndarray, list[Spelling | None]]:
    """Complete dates that lack a year. The same cell may mean two years, so the rows get new codes."""
    rows = np.array([bool(each) for each in spellings])[column.codes]
    first = spellings[column.codes[rows.argmax()]]
    assert first is not None
    if options.year is None:
        plain = is_number(column.cells[column.codes[rows.argmax()]])
        by_parts = f"Name a column of years in {option('date_parts')}, or give" if plain else "Give"
        raise MissingYearError(
            f"Column {quoted(column.name)} has {column.show(int(rows.argmax()))}, but a date needs a day, a month "
            f"and a year. {by_parts} the year of the earliest date, such as {option('year', 2021)}"
            + (
                f", or {option('date_format', 'days')} to keep the numbers as plain times."
                if plain and not column.unit
                else "."
            )
        )
    if first.form in ("ymd", "open"):
        spellings = _month_and_day(column, spellings, options)
    position = np.array([_position_in_year(each) if each else np.nan for each in spellings])[column.codes]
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


def _position_in_year(date: Spelling) -> float:
    """A fraction that rises through the year. Only its order matters, so every month is given 31 days."""
    if date.form == "ymd":
        return ((date.parts[1] - 1) * 31 + date.parts[2] - 1) / (12 * 31)
    return (date.parts[1] - 1) / IN_A_YEAR[date.form]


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
