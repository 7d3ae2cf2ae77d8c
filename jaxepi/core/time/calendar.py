"""Dates as numbers: days since 1970. Data without dates have plain numbers, in the model's own unit of time."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.stored_names import storable

DateLike = str | int | float | datetime.date | np.datetime64 | np.number
_YEAR_FIRST = re.compile(r"\s*(\d{4})([-/.])(\d{1,2})\2(\d{1,2})($|[T\s])")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
_SECONDS = 86400


@storable("Day")
@dataclasses.dataclass(frozen=True)
class Day:
    """A moment, as a date or as a plain number."""

    number: float
    dated: bool

    @classmethod
    def of(cls, date: DateLike, dated: bool | None = None) -> "Day":
        """What the user typed. It must be a date if `dated` is true, and a number if that is false."""
        dated = are_dates(date) if dated is None else dated
        return cls(parse_day(date, dated), dated)

    @property
    def date(self) -> Any:
        """As users see it: a `datetime64`, or a number."""
        date = as_dates(self.number, self.dated)[()]
        return date if self.dated else date.item()

    def after(self, days: float) -> "Day":
        return Day(self.number + float(days), self.dated)

    def until(self, date: DateLike) -> float:
        """The days from this one to `date`."""
        return parse_day(date, self.dated) - self.number

    def dates(self, times: Any) -> np.ndarray:
        """The date on which each of `times` after this moment falls."""
        numbers = self.number + np.asarray(times, float)
        return as_dates(np.floor(numbers + 1e-9) if self.dated else numbers, self.dated)

    def __str__(self) -> str:
        return day_text(self.number, self.dated)


def are_dates(values: Any) -> bool:
    """Whether this is a date, or a list that starts with one."""
    if isinstance(values, str):
        return not _NUMBER.fullmatch(values)
    if isinstance(values, list | tuple):
        return bool(values) and are_dates(values[0])
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind in ("O", "U") and np.size(values):
        return are_dates(np.asarray(values).flat[0])
    return kind == "M" or isinstance(values, datetime.date)


def parse_day(date: DateLike, dated: bool) -> float:
    """The number of a date or a time that the user typed. Only a `datetime64` keeps its time of day."""
    if not dated:
        plain = isinstance(date, str | int | float | np.number) and not isinstance(date, bool)
        if plain and _NUMBER.fullmatch(str(date)) and abs(float(date)) < 1e9:  # pyright: ignore[reportArgumentType]
            return float(date)  # pyright: ignore[reportArgumentType]
        raise InputError(f"Time is counted in plain numbers here, so {date!r} must be one, such as 10.")
    try:
        if isinstance(date, np.datetime64) and not np.isnat(date):
            return int(date.astype("datetime64[s]").astype(np.int64)) / _SECONDS
        # Only year-first text is taken: 03/04/2021 has two readings.
        if isinstance(date, str) and (match := _YEAR_FIRST.match(date)):
            date = datetime.date(int(match[1]), int(match[3]), int(match[4]))
        if isinstance(date, datetime.date):
            return float(date.toordinal() - datetime.date(1970, 1, 1).toordinal())
    except ValueError:
        pass
    raise InputError(f"{date!r} is not a date. Write it as year-month-day, such as 2021-03-04.")


def parse_days(dates: Any) -> np.ndarray:
    """The numbers of one date or of several."""
    if isinstance(dates, str) or not np.iterable(dates):
        return np.asarray(parse_day(dates, True))
    return np.array([parse_day(each, True) for each in dates])


def day_numbers(dates: Any) -> np.ndarray:
    """A clean column of dates or times as numbers. They are integers unless it holds floats."""
    array = np.asarray(dates)
    if array.dtype.kind == "f":
        return array
    return (array.astype("datetime64[D]") if array.dtype.kind == "M" else array).astype(np.int64)


def as_dates(numbers: Any, dated: bool) -> np.ndarray:
    """The reverse of `day_numbers`. Dates have a time of day only if one of them needs it."""
    numbers = np.asarray(numbers)
    whole = bool((np.abs(numbers - np.round(numbers)) < 1e-9).all())
    if not dated:
        return np.asarray(np.round(numbers), np.int64) if whole else numbers
    counted = np.asarray(np.round(numbers * (1 if whole else _SECONDS)), np.int64)
    return counted.astype("datetime64[D]" if whole else "datetime64[s]")


def day_text(day: float, dated: bool) -> str:
    """One of `day_numbers`, for a message."""
    return str(as_dates(day, True)) if dated else f"day {day:.10g}"
