"""The keywords of `read_cases` that say how dates are to be read."""

import dataclasses
import numbers
import re
from collections.abc import Mapping

from ...core.errors import InputError, unknown_name
from ..names import folded, listed, option, words

_FORMATS = ("dmy", "mdy", "ymd", "mixed", "excel", "days")
_PARTS = ("year", "month", "week", "day")


@dataclasses.dataclass(frozen=True)
class DateOptions:
    """Each is None, False or empty unless the user gave it."""

    date_column: str | None = None
    date_parts: Mapping[str, str] | None = None
    date_format: str | None = None
    week_system: str | None = None
    period: str | None = None
    dated_by: str | None = None
    year: int | None = None
    decimal: str | None = None
    sum_into: str | None = None
    keep_strays: bool = False
    combines_rows: bool = False  # the rows of one date are to be counted, summed or averaged
    groups: tuple[str, ...] = ()  # the columns of regions and series, in each of which the dates start again

    def __post_init__(self) -> None:
        form = self.date_format
        if form is not None and form not in _FORMATS and not re.search("%[YyGcx]", str(form)):
            raise InputError(
                f"{option('date_format')} must be {', '.join(map(repr, _FORMATS))} or a format with a year, "
                f"such as '%d/%m/%Y', not {form!r}. Dates that lack a year take {option('year')}."
            )
        if self.year is not None and not (
            isinstance(self.year, numbers.Integral) and 1000 <= self.year <= 2200
        ):
            raise InputError(f"{option('year')} must have four digits, such as 2021, not {self.year!r}.")
        if self.date_parts is not None:
            self._check_parts(self.date_parts)

    @property
    def pattern(self) -> str | None:
        """The `date_format`, if it is one for `strptime`."""
        return self.date_format if "%" in (self.date_format or "") else None

    def is_group(self, name: object) -> bool:
        """Whether the user has named this column as that of the regions or series."""
        return words(str(name)) in map(words, self.groups)

    def _check_parts(self, parts: Mapping[str, str]) -> None:
        keyword = option("date_parts")
        if not isinstance(parts, Mapping) or not parts:
            raise InputError(
                f"{keyword} must map parts of the date to columns, as in {{'year': 'yr', 'week': 'wk'}}, "
                f"not {parts!r}."
            )
        for unit in parts:
            if unit not in _PARTS:
                raise unknown_name("part", unit, _PARTS, keyword)
        if "week" in parts and parts.keys() & {"month", "day"}:
            raise InputError(
                f"{keyword} names {listed(list(parts))}, but a date is a year and a week, or else a year, a "
                "month and a day. Leave out 'week' if the rows are days or months, or else 'month' and 'day'."
            )
        columns = set(map(folded, parts.values()))
        if len(columns) < len(parts):
            raise InputError(
                f"{keyword} names one column twice. If it holds the whole date, give it to "
                f"{option('date_column')} instead."
            )
        if self.date_column is not None and folded(self.date_column) not in columns:
            raise InputError(f"Give {keyword} or {option('date_column')}, not both.")
        if self.pattern or self.date_format in ("excel", "days"):
            raise InputError(
                f"{keyword} says what the columns hold, so leave out {option('date_format', self.date_format)}."
            )
