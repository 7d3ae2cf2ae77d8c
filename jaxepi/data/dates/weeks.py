"""ISO and MMWR weeks."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from ..cells.spelling import civil_day
from ..names import option, quoted


def week_end(year: int, week: int, system: str) -> float:
    """Days since 1970 of a week's last day: Sunday for ISO weeks, Saturday for MMWR. NaN if there is none."""

    def first_day(year: int) -> float:
        # In both systems, week 1 is the week that holds 4 January. Day 0 was a Thursday.
        fourth = civil_day(year, 1, 4)
        return fourth - (fourth + (3 if system == "iso" else 4)) % 7

    end = first_day(year) + 7 * week - 1
    return end if week >= 1 and end < first_day(year + 1) else np.nan


def week_days(
    weeks: Sequence[tuple[int, ...] | None], system: str | None, clues: str, notes: list[str]
) -> np.ndarray:
    """The last days of (year, week) pairs. `clues`, the file's header and title, may name the system."""
    ends = {
        each: np.array([week_end(week[0], week[1], each) if week else np.nan for week in weeks], float)
        for each in ("iso", "mmwr")
    }
    if all(len(week) == 3 for week in weeks if week):  # 2021-W05-3 is ISO's own way to write a day
        return ends["iso"] + [week[2] - 7 if week else 0 for week in weeks]
    reason = ""
    if system is None:
        system, reason = _week_system(ends, clues)
    last = "Sunday" if system == "iso" else "Saturday"
    notes.append(f"Weeks were read as {system.upper()} weeks{reason} and dated by their last day, a {last}.")
    return ends[system]


def _week_system(ends: dict[str, np.ndarray], clues: str) -> tuple[str, str]:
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
    if re.search(r"\d{4}-?W\d\d", clues):
        return "iso", ", as their notation implies,"
    raise InputError(
        "The dates are years and weeks, and the file does not say whether those are ISO weeks (Monday to "
        f"Sunday) or MMWR weeks (Sunday to Saturday). Give {option('week_system', 'iso')} or "
        f"{option('week_system', 'mmwr')}."
    )
