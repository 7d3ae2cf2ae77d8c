"""The periods that counts cover, from days to years, and the arithmetic of their last days."""

import dataclasses

import numpy as np

# The mean length of each, in days.
PERIOD_DAYS = {"day": 1, "week": 7, "fortnight": 14, "month": 30.44, "quarter": 91.31, "year": 365.25}
PERIOD_MONTHS = {"month": 1, "quarter": 3, "year": 12}


@dataclasses.dataclass(frozen=True)
class Periods:
    """Periods of one kind laid end to end, and numbered in order.

    Months, quarters and years follow the calendar. The others are placed by `one_end`, the last day of any
    one of them. All days are counted from 1970.
    """

    length: str | int  # a name in PERIOD_DAYS, or a number of days
    one_end: int = 0

    def holding(self, days: np.ndarray) -> np.ndarray:
        """The number of the period that each day falls in."""
        if isinstance(self.length, str) and self.length in PERIOD_MONTHS:
            months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
            return months // PERIOD_MONTHS[self.length]
        return -((self.one_end - days) // self._days)

    def last_day(self, numbers: np.ndarray) -> np.ndarray:
        """The last day of each numbered period."""
        if isinstance(self.length, str) and self.length in PERIOD_MONTHS:
            next_month = ((numbers + 1) * PERIOD_MONTHS[self.length]).astype("datetime64[M]")
            return next_month.astype("datetime64[D]").astype(np.int64) - 1
        return self.one_end + numbers * self._days

    def end_of(self, days: np.ndarray) -> np.ndarray:
        """The last day of the period that each day falls in."""
        return self.last_day(self.holding(days))

    @property
    def _days(self) -> int:
        return int(PERIOD_DAYS[self.length]) if isinstance(self.length, str) else self.length


def numbered_period_end(years: np.ndarray, numbers: np.ndarray, unit: str) -> np.ndarray:
    """The last day of month 3, fortnight 20 or day 65 of each year, and NaN if the year has no such one."""
    year_before = Periods("year").last_day(years - 1971)
    year_end = Periods("year").last_day(years - 1970)
    if unit in PERIOD_MONTHS:
        ends = Periods(unit).last_day(Periods(unit).holding(year_before) + numbers)
    elif unit == "fortnight":  # a year has 26, and the last takes its odd day or two
        ends = np.where(numbers == 26, year_end, year_before + 14 * numbers)
    else:
        ends = year_before + numbers
    return np.where((numbers >= 1) & (ends <= year_end), ends, np.nan)
