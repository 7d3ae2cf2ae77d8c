"""A column of dates as written, and the days that it is read as."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ..names import quoted

HEADER = "the header"  # in place of a column's name, when the dates run across

Parts = dict[str, str]  # the column for each unit, as in {"year": "Jahr", "week": "KW"} or {"date": "Datum"}


class MissingYearError(InputError):
    """The dates need a year. Another column may hold it."""


@dataclasses.dataclass(frozen=True, eq=False)
class DateCells:
    """A column of dates as written. Each distinct cell is held, and read, only once."""

    name: str
    codes: np.ndarray  # each row's position in `cells`
    cells: list[object]
    place: Callable[[int], str]  # where a row is in the file
    clues: str = ""  # the file's title and header, which may name the system of weeks
    one_series: bool = True  # no column names regions or groups, each of which would start the dates again
    unit: str | None = None  # what its numbers count, if the user has said so

    def show(self, row: int) -> str:
        return f"{quoted(self.cells[self.codes[row]])} ({self.place(row)})"


class ColumnDays(NamedTuple):
    days: np.ndarray  # of each row, and NaN where it has none
    dated: bool  # days since 1970, or else plain times
    period: str | None = None  # if the cells name whole periods; `days` are then their last days
    year_supplied: bool = False  # the cells have no year, so it came from the option
    ambiguous_weeks: tuple[
        float, ...
    ] = ()  # ends of weeks at New Year whose rows may be of two calendar years
