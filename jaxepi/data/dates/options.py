"""The keywords of `read_cases` that say how dates are to be read."""

import dataclasses
import numbers
import re

from ...core.errors import InputError
from ..names import option

_FORMATS = ("dmy", "mdy", "ymd", "mixed", "excel", "days")


@dataclasses.dataclass(frozen=True)
class DateOptions:
    """Each is None unless the user gave it."""

    date_column: str | None = None
    date_format: str | None = None
    week_system: str | None = None
    period: str | None = None
    year: int | None = None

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

    @property
    def pattern(self) -> str | None:
        """The `date_format`, if it is one for `strptime`."""
        return self.date_format if "%" in (self.date_format or "") else None
