"""A header that numbers the weeks, months or days and has no year: W1, W2, W3, or Jan, Feb, Mar."""

import re
from typing import NamedTuple

from ...core.errors import InputError
from ..cells.headings import calendar_unit, mentions_date
from ..cells.spelling import month_number, spelling
from ..files.raw_table import RawTable, is_day_run, is_numbered_run
from ..names import listed, option, words
from .options import DateOptions
from .spelt_days import IN_A_YEAR, named_unit

_NUMBERED = re.compile(r"(\D*)(\d{1,3})(\D*)")


class NumberedHeader(NamedTuple):
    unit: str
    numbers: dict[int, int]  # by the column's position


def find_numbered_header(table: RawTable, options: DateOptions) -> NumberedHeader | None:
    """The columns that each hold one week, month or day, if the rows have no finer dates of their own."""
    parts = options.date_parts or {}
    if options.date_column or options.pattern or parts.keys() - {"year"}:
        return None
    units = set(map(calendar_unit, table.header))
    has_years = bool(parts or units & {"year", "season"})
    months = {at: month for at, name in enumerate(table.header) if (month := month_number(words(name)))}
    if len(months) >= 6 and has_years and "month" not in units:
        return NumberedHeader("month", months)
    # The same words around different numbers, in whatever language.
    patterns: dict[tuple[str, str], dict[int, int]] = {}
    for at, name in enumerate(table.header):
        if match := _NUMBERED.fullmatch(name):
            patterns.setdefault((words(match[1]), words(match[3])), {})[at] = int(match[2])
    affixes, numbers = max(patterns.items(), key=lambda each: len(each[1]), default=((), {}))
    if max(len(numbers), len(months)) < 2 or units & {*IN_A_YEAR, "date", "day"}:
        return None
    # A season such as 2018/19 is spelt like a month, but is no date of the row's own.
    middle = [
        cell
        for name, cell in table.rows.iloc[len(table.rows) // 2].items()
        if calendar_unit(str(name)) not in ("year", "season")
        and words(str(name)) not in map(words, parts.values())
    ]
    if any(map(mentions_date, table.header)) or any(map(spelling, [*table.header, *middle])):
        return None
    if len(months) > max(2, len(numbers)):
        return NumberedHeader("month", months)
    names = [table.header[at] for at in numbers]
    if unit := next(filter(None, map(named_unit, affixes)), None):
        # Q1, Q2 and D1, D2 may be compartments, or yearly counts of serotypes.
        word = "".join(affixes)
        plain = (
            len(word) > 1 or not word.isascii() or (len(numbers) > 3 and (unit == "week" or not has_years))
        )
        if (plain or options.year or options.week_system) and unit in (*IN_A_YEAR, "day"):
            return NumberedHeader(unit, numbers)
    if not is_numbered_run(list(numbers.values()), 2 if options.period else 4):
        return None
    if options.period in (*IN_A_YEAR, "day"):
        return NumberedHeader(options.period, numbers)
    if (
        options.period
        or options.date_format
        or (is_day_run(names) and not (has_years and _divides_years(table, list(numbers.values()), options)))
    ):
        return None
    if has_years and any(affixes) and not options.week_system:
        return None  # yearly counts of several types
    unit = "month" if max(numbers.values()) == 12 and not options.week_system else "week"
    days = f" If they are day numbers, give {option('date_format', 'days')}." if is_day_run(names) else ""
    raise InputError(
        f"The header numbers its columns, as in {listed(names, most=3)}, but does not say what they count. If "
        f"they are {unit}s, give {option('period', unit)}.{days} If the dates are in a column, name it "
        f"with {option('date_column')} or {option('date_parts')}."
    )


def _divides_years(table: RawTable, numbers: list[int], options: DateOptions) -> bool:
    """Whether bare numbers beside a column of years are likelier to be its weeks or months than day numbers."""
    if max(numbers) > IN_A_YEAR["week"]:
        return False
    if options.week_system or options.date_parts or (min(numbers) == 1 and max(numbers) in (12, 52, 53)):
        return True
    # Day numbers would put the rows of a region's several years on the same days.
    names = [str(name) for name in table.rows.columns]
    groups = [name for name in names if options.is_group(name)]
    years = [name for name in names if calendar_unit(name) in ("year", "season") and name not in groups]
    labels = table.rows.loc[:, [*groups, *years]].drop_duplicates()
    return bool(labels.duplicated(groups).any()) if groups else len(labels) > 1
