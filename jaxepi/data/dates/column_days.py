"""The days that one column holds, however it writes them."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..cells.spelling import (
    civil_day,
    compact,
    formatted_day,
    spelling,
    week_directive,
)
from ..names import option, quoted, unused
from .column import ColumnDays, DateCells
from .numbered_days import from_numbers, time_numbers
from .options import DateOptions
from .periods import Periods
from .spelt_days import from_spellings, in_context


def column_days(column: DateCells, options: DateOptions, notes: list[str]) -> ColumnDays:
    """Read a column of dates. It is an error if none can be read."""
    if options.pattern:
        found = _from_pattern(column, options.pattern, options, notes)
    else:
        spellings = [spelling(cell) or compact(cell) for cell in column.cells]
        numeric = options.date_format in ("excel", "days")
        if not numeric:
            spellings = in_context(column, spellings, options)
        spelt = sum(map(bool, spellings))
        numbers = (
            time_numbers(column.cells, options.decimal) if numeric or spelt < len(spellings) else np.array([])
        )
        if numeric or spelt < np.isfinite(numbers).sum():
            found = from_numbers(column, numbers, options, notes)
        else:
            found = from_spellings(column, spellings, options, notes)
    days = found.days
    if found.dated:  # a year beyond these has been mistyped
        days[(days < civil_day(1000, 1, 1)) | (days > civil_day(2261, 1, 1))] = np.nan
    if not np.isfinite(days).any():
        example = next((cell for cell in column.cells if re.search(r"\d", str(cell))), column.cells[0])
        fix = (
            f"Check the columns named in {option('date_parts')}: each must hold the numbers of its part."
            if options.date_parts
            else f"Give the {option('date_format')}, such as '%d%m%y' ('days' for plain numbers), another "
            f"{option('date_column')}, or {option('date_parts')} if the date is split over several columns."
        )
        raise InputError(
            f"Column {quoted(column.name)} has no dates that can be read; one cell is {quoted(example)}. {fix}"
        )
    if options.year is not None and not found.year_supplied:
        _note_unused_year(column, found, options.year, notes)
    return found


def _note_unused_year(column: DateCells, found: ColumnDays, year: int, notes: list[str]) -> None:
    if not found.dated:
        notes.append(unused("year", year, f"the numbers in {quoted(column.name)} are plain times"))
        return
    first = day_text(np.nanmin(found.days), True)
    other_century = int(first[:4]) != year and int(first[:4]) % 100 == year % 100
    if other_century and not any(first[:4] in str(cell) for cell in column.cells):
        raise InputError(
            f"The dates in {quoted(column.name)} were read as starting on {first}, and {option('year')} cannot "
            "move whole dates to another century. Write their years with four digits, and leave it out."
        )
    notes.append(unused("year", year, f"the dates have their own years, from {first}"))


def _from_pattern(column: DateCells, pattern: str, options: DateOptions, notes: list[str]) -> ColumnDays:
    if options.year not in (None, 1900) and not re.search("%[YyGcx]", pattern):  # strptime assumes 1900
        raise InputError(
            f"{option('year')} cannot add a year to a format that has none. Keep it, and give "
            f"{option('date_format', 'dmy')} or {option('date_format', 'mdy')} instead of the format."
        )
    days = np.array([formatted_day(cell, pattern) for cell in column.cells], float)
    if directive := week_directive(pattern):
        if options.week_system not in (None, "iso" if directive == "%V" else None):
            raise InputError(
                f"{directive} does not number weeks as {options.week_system.upper()} does. Leave out "
                f"{option('date_format')} or {option('week_system')}."
            )
        start = {"%U": "first Sunday", "%W": "first Monday", "%V": "first ISO week"}[directive]
        notes.append(
            f"Weeks were counted from each year's {start}, as {directive} says, and dated by their last day."
        )
        # Week 0 is the rest of the last week of the year before.
        return ColumnDays(
            days[column.codes], True, "week", ambiguous_weeks=tuple(days[pd.Index(days).duplicated()])
        )
    period = None if re.search("%[djUWVcx]", pattern) else "month" if re.search("%[mbB]", pattern) else "year"
    if period:
        known = np.isfinite(days)
        days[known] = Periods(period).end_of(days[known].astype(np.int64))
    return ColumnDays(days[column.codes], True, period)
