"""ISO and MMWR weeks."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..cells.spelling import civil_day
from ..names import counted, option, quoted
from .calendar_years import find_calendar_years
from .column import DateCells
from .options import DateOptions

Week = tuple[int, ...] | None  # a year, a week and perhaps a weekday, or None for a cell that is no week

LAST_WEEKDAY = {"iso": 3, "mmwr": 2}  # Sunday and Saturday, as remainders of days since 1970
_ISO_NOTATION = re.compile(r"\d{4}-?W\d\d")
_WEEK_YEAR = re.compile(r"(?:iso|epi|mmwr)[-_ ]?year|year[-_ ]?iso", re.IGNORECASE)


def week_end(year: int, week: int, system: str) -> float:
    """Days since 1970 of a week's last day: Sunday for ISO weeks, Saturday for MMWR. NaN if there is none."""

    def first_day(year: int) -> float:
        # In both systems, week 1 is the week that holds 4 January.
        fourth = civil_day(year, 1, 4)
        return fourth - (fourth - LAST_WEEKDAY[system] - 1) % 7

    end = first_day(year) + 7 * week - 1
    return end if week >= 1 and end < first_day(year + 1) else np.nan


def week_days(
    column: DateCells,
    weeks: Sequence[Week],
    codes: np.ndarray,
    options: DateOptions,
    has_years: bool,
    notes: list[str],
) -> tuple[np.ndarray, tuple[float, ...]]:
    """The last day of each row's week, and `ColumnDays.ambiguous_weeks`. `codes` indexes `weeks` for each row."""
    ends = {
        each: np.array([week_end(week[0], week[1], each) if week else np.nan for week in weeks], float)
        for each in LAST_WEEKDAY
    }
    if all(len(week) == 3 for week in weeks if week):  # 2021-W05-3 is ISO's own way to write a day
        return (ends["iso"] + [week[2] - 7 if week else 0 for week in weeks])[codes], ()
    example = str(column.cells[column.codes[np.array([bool(each) for each in weeks])[codes].argmax()]])
    system, reason = options.week_system, ""
    if system is None:
        system, reason = _week_system(ends, f"{column.clues} {example}")
    last = "Sunday" if system == "iso" else "Saturday"
    notes.append(f"Weeks were read as {system.upper()} weeks{reason} and dated by their last day, a {last}.")
    written = ends[system][codes]
    if not has_years or _ISO_NOTATION.search(example):
        return written, ()
    other = np.array([_end_by_calendar_year(week, system) for week in weeks])[codes]
    moved = np.isnan(written) & np.isfinite(other)
    if _WEEK_YEAR.search(column.name):
        other[~moved] = np.nan
    if np.isfinite(other).any() and not options.keep_strays:
        moved = find_calendar_years(written, other, column.show, notes)
    if moved.any():
        row = int(moved.argmax())
        undo = f" {option('stray_dates', 'keep')} takes the year as written." * bool(
            np.isfinite(written[moved]).all()
        )
        notes.append(
            f"The year of {counted(int(moved.sum()), 'row')} at New Year is the calendar's and not the week's: "
            f"{column.show(row)} was read as the week ending {day_text(other[row], True)}.{undo}"
        )
    days = np.where(moved, other, written)
    known = days[np.isfinite(days)]
    in_span = (other >= known.min(initial=np.inf) - 7) & (other <= known.max(initial=-np.inf) + 7)
    return days, tuple(np.unique(days[in_span]))


def _end_by_calendar_year(week: Week, system: str) -> float:
    """The end of the week with this number that belongs to another year but has days in this one, or NaN."""
    if week is None or 1 < week[1] < 52:
        return np.nan
    year, number = week[:2]
    end = week_end(year + (1 if number == 1 else -1), number, system)
    return end if civil_day(year, 1, 1) <= end <= civil_day(year, 12, 31) + 6 else np.nan


def _week_system(ends: dict[str, np.ndarray], clues: str) -> tuple[str, str]:
    """The system and the reason for it. `clues`, the file's header and title, may name it."""
    known = {system: np.unique(days[np.isfinite(days)]) for system, days in ends.items()}
    if len(known["iso"]) != len(known["mmwr"]):
        return max(known, key=lambda system: len(known[system])), ", which alone have that week 53,"
    for system, pattern in (
        ("mmwr", r"mmwr|epi[-_ ]?week|fluview|\bcdc\b|ilitotal|weighted ili|region type"),
        ("iso", r"iso[-_ ]?(?:week|year)|(?:year|week)[-_ ]?iso|\bkw\b|woche|\becdc\b"),
    ):
        if clue := re.search(pattern, clues, re.IGNORECASE):
            return system, f", going by {quoted(clue[0])} in the file,"
    unbroken = [system for system, days in known.items() if (np.diff(days) == 7).all()]
    if len(unbroken) == 1:
        return unbroken[0], ", in which alone no week is missing,"
    if _ISO_NOTATION.search(clues):
        return "iso", ", as their notation implies,"
    raise InputError(
        "The dates are years and weeks, and the file does not say whether those are ISO weeks (Monday to "
        f"Sunday) or MMWR weeks (Sunday to Saturday). Give {option('week_system', 'iso')} or "
        f"{option('week_system', 'mmwr')}."
    )
