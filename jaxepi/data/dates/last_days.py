"""Finding the period that each row covers from the spacing of the dates, and dating it by its last day."""

import dataclasses

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..cells.headings import calendar_unit, period_edge, unit_and_event
from ..names import option, quoted, unused
from .column import HEADER
from .options import DateOptions
from .periods import PERIOD_DAYS, PERIOD_MONTHS, Periods
from .timeline import Timeline

_MONDAY, _SUNDAY = 4, 3  # as remainders of days since 1970, which began on a Thursday


def to_last_days(timeline: Timeline, options: DateOptions, line_list: bool, notes: list[str]) -> Timeline:
    """The timeline with its period, if that can be told, and with each row dated by that period's last day."""
    period, dated_by = options.period, options.dated_by
    column = HEADER if timeline.date_column == HEADER else quoted(timeline.date_column)
    fractional = timeline.days.dtype.kind == "f"
    if period and PERIOD_DAYS[period] < PERIOD_DAYS[timeline.period or "day"]:
        notes.append(
            f"The dates in {column} name whole {timeline.period}s, but each row was taken to cover only the last "
            f"{period} of one, as {option('period', period)} says."
        )
    if fractional and period:
        notes.append(
            unused("period", period, f"the times in {column} are not whole, and keep their own unit")
        )
    named = timeline.period and period in (None, timeline.period)
    # A few cases may fall whole weeks apart by chance.
    if fractional or named or (line_list and period is None and len(np.unique(timeline.days)) < 6):
        if dated_by:
            reason = f"{column} names whole {timeline.period}s" if named else "the times mark no periods"
            notes.append(unused("dated_by", dated_by, reason))
        return timeline
    width = int(np.ptp(timeline.days)) + 1
    region, days = np.divmod(np.unique(timeline.codes * width + timeline.days - timeline.days.min()), width)
    days, follows = days + timeline.days.min(), np.diff(region) == 0
    edge = dated_by or period_edge(timeline.date_column)
    unit = unit_and_event(timeline.date_column)[0]
    if period:
        _refuse_overlap(days, follows, period, timeline.dated, column)
    elif timeline.dated:
        period = _spacing(days, follows, edge, unit)
    if period is None or period == "day":
        if (
            edge == "first"
            and period is None
            and not line_list
            and (np.diff(days)[follows] > 1).sum() > follows.sum() / 2
        ):
            notes.append(
                f"The dates in {column} are first days, but too uneven to show how long each period is, so they were "
                f"not moved to its last day; {option('period')} gives the length."
            )
        elif dated_by == "first":
            notes.append(unused("dated_by", dated_by, f"{column} shows no period longer than a day"))
        return dataclasses.replace(timeline, period=period)

    if period in PERIOD_MONTHS:
        moved = Periods(period).end_of(timeline.days)
        if edge == "last" and (moved != timeline.days).any():
            return timeline  # these periods are not the calendar's
    else:
        # No system of weeks ends them on a Monday. A Sunday ends an ISO week but starts an MMWR week.
        units = {unit, *(calendar_unit(str(name)) for name in timeline.rows.columns)}
        names_weeks = edge is None and timeline.dated and ("week" in units or options.week_system is not None)
        weekday = _SUNDAY if options.week_system == "mmwr" else _MONDAY
        first = edge == "first" or (names_weeks and (days % 7 == weekday).all())
        moved = timeline.days + (int(PERIOD_DAYS[period]) - 1 if first else 0)
        if names_weeks and options.week_system is None and (days % 7 == _SUNDAY).all():
            notes.append(
                f"The Sundays in {column} were taken as the last day of each {period}. If they are the first, "
                f"give {option('dated_by', 'first')}."
            )
    if (changed := moved != timeline.days).any():
        row = int(changed.argmax())
        notes.append(
            f"Each count covers a {period}, and was moved from the date in {column} to that {period}'s last day: "
            f"{day_text(timeline.days[row], timeline.dated)} became {day_text(moved[row], timeline.dated)}. "
            f"{option('dated_by', 'last')} keeps the dates as they are."
        )
    return dataclasses.replace(timeline, days=moved, period=period)


def _spacing(days: np.ndarray, follows: np.ndarray, edge: str | None, unit: str | None) -> str | None:
    """The period that the dates are spaced by. `follows` marks the steps that stay within a region."""
    steps = np.diff(days)[follows]
    # Two dates can be a week or a month apart by chance, unless the column's name says that they are.
    if len(steps) < (1 if edge or unit in PERIOD_DAYS else 2):
        return unit if edge == "first" and unit in PERIOD_DAYS else None
    if (steps == 1).all():
        return "day"
    # The period that the column is named for needs less proof. The others are tried longest first.
    for period in sorted(["year", "quarter", "month", "fortnight", "week"], key=lambda each: each != unit):
        if period in PERIOD_MONTHS:
            if steps.min() < 28 and period != unit:
                continue
            periods = Periods(period)
            apart = np.diff(periods.holding(days))[follows]
            on_edges = any((periods.end_of(each) == each).all() for each in (days, days - 1))
            even = on_edges or (period == unit and (apart > 0).all())
        else:
            apart = steps / PERIOD_DAYS[period]
            # Some agencies cut a week short at the new year. It still starts where its column says.
            even = (apart % 1 == 0).mean() >= (0.9 if edge == "first" else 1)
        if even and ((apart == 1).mean() >= 0.5 or period == unit):
            return period
    return None


def _refuse_overlap(days: np.ndarray, follows: np.ndarray, period: str, dated: bool, column: str) -> None:
    if period in PERIOD_MONTHS and not dated:
        raise InputError(
            f"The times in {column} have no {period}s. Give the year of the first with {option('year')}."
        )
    steps = (
        np.diff(Periods(period).holding(days)) * PERIOD_DAYS[period]
        if period in PERIOD_MONTHS
        else np.diff(days)
    )
    if (close := follows & (steps < PERIOD_DAYS[period])).any():
        at = int(close.argmax())
        summed = (
            f" To add them up, give {option('sum_into', period)} instead." if period != "fortnight" else ""
        )
        raise InputError(
            f"{option('period')} says that each row covers a {period}, but {column} has both "
            f"{day_text(days[at], dated)} and {day_text(days[at + 1], dated)}.{summed}"
        )
