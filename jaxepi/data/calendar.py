"""Days as integers: since 1970 for dates, and as they are for plain day numbers."""

import datetime
import numbers
import re

import numpy as np
import pandas as pd

from ..core.errors import InputError

Day = str | int | float | datetime.date | np.datetime64 | np.integer


def day_numbers(dates: pd.Series | np.ndarray) -> np.ndarray:
    """A clean date column as integers."""
    array = np.asarray(dates)
    return (array.astype("datetime64[D]") if array.dtype.kind == "M" else array).astype(np.int64)


def day_text(day: int, dated: bool) -> str:
    """One of `day_numbers`, for a message."""
    return str(np.datetime64(int(day), "D")) if dated else f"day {day}"


def parse_day(day: Day, dated: bool) -> int:
    """The integer for a date or day number that the user typed."""
    if not dated:
        try:
            if (
                isinstance(day, str | numbers.Real | np.integer)
                and abs(number := float(day)) < 1e9
                and number % 1 == 0
            ):
                return int(number)
        except ValueError:
            pass
        raise InputError(f"The data are by day number, so {day!r} must be a whole number such as 10.")
    # Only year-first text is taken: 03/04/2021 has two readings.
    year_first = isinstance(day, str) and re.match(r"\s*\d{4}([-/.])\d{1,2}\1\d{1,2}($|[T\s])", day)
    if year_first or isinstance(day, datetime.date | np.datetime64):
        try:
            return int(np.datetime64(pd.Timestamp(day).date().isoformat(), "D").astype(np.int64))
        except (ValueError, TypeError, NotImplementedError):
            pass
    raise InputError(f"{day!r} is not a date. Write it as year-month-day, such as 2021-03-04.")


def usual_interval(days: np.ndarray, groups: np.ndarray) -> int:
    """The commonest number of days between a group's reports. Both arrays are sorted by group, then day."""
    steps = np.diff(days)[groups[1:] == groups[:-1]]
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(sizes[counts.argmax()]) if len(sizes) else 1
