"""The days that one column holds, however it writes them."""

import re

import numpy as np

from ...core.errors import InputError
from ..cells.spelling import (
    civil_day,
    compact,
    formatted_day,
    spelling,
)
from ..names import option, quoted
from .numbered_days import from_numbers, time_numbers
from .options import DateOptions
from .periods import Periods
from .spelt_days import ColumnDays, DateCells, from_spellings, in_context


def column_days(column: DateCells, options: DateOptions, notes: list[str]) -> ColumnDays:
    """Read a column of dates. It is an error if none can be read."""
    if options.pattern:
        found = _from_pattern(column, options.pattern)
    else:
        spellings = [spelling(cell) or compact(cell) for cell in column.cells]
        numeric = options.date_format in ("excel", "days")
        if not numeric:
            spellings = in_context(column, spellings, options)
        spelt = sum(map(bool, spellings))
        numbers = time_numbers(column.cells) if numeric or spelt < len(spellings) else np.array([])
        if numeric or spelt < np.isfinite(numbers).sum():
            found = from_numbers(column, numbers, options, notes)
        else:
            found = from_spellings(column, spellings, options, notes)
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
