"""The largest inputs accepted. Each is checked before the memory for it is taken."""

from ..core.errors import InputError

FILE_BYTES = 250_000_000  # on disk, and again once unpacked
ROWS = 5_000_000
COLUMNS = 20_000
CELLS = 50_000_000  # of a table, and of regions x days x series
WIDE_VALUES = 10_000_000  # rows x dates, when the dates are columns
DAYS = 100_000
WINDOWS = 1_000_000  # regions x windows
WINDOW_DAYS = 100_000_000  # regions x windows x the days of the longest

SPLIT = "Split the file, or cut it down to the regions and columns that you need."


def enforce(amount: int, limit: int, what: str, fix: str) -> None:
    """Stop if `amount` of `what` is over `limit`."""
    if amount > limit:
        raise InputError(f"Too many {what}: {amount:,}, where the limit is {limit:,}. {fix}")


def enforce_table(rows: int, columns: int) -> None:
    """Stop if a table of this shape is too large."""
    enforce(rows, ROWS, "rows", SPLIT)
    enforce(columns, COLUMNS, "columns", SPLIT)
    enforce(rows * columns, CELLS, "cells", SPLIT)
