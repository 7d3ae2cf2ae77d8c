"""Dates far outside the span of all the others, as a mistyped year makes them. The order of rows is not used."""

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..names import counted, option
from .timeline import Timeline

_YEAR = 365.25


def without_strays(timeline: Timeline, wanted: np.ndarray, policy: str, notes: list[str]) -> np.ndarray:
    """Which rows to go on with. Only a stray date among the `wanted` rows is an error, or reported."""
    if not timeline.dated or policy == "keep":
        return np.ones(len(wanted), bool)
    stray = _find_strays(timeline.days)
    if (stray & wanted).any():
        # The rows that are wanted may simply cover other years than the rest.
        stray[wanted] &= _find_strays(timeline.days[wanted])
    if (stray & wanted).any():
        row, usual = int((stray & wanted).argmax()), timeline.days[wanted & ~stray]
        found = (
            f"The date in {timeline.place(row)} is {day_text(timeline.days[row], True)}, far from the others, "
            f"which run from {day_text(usual.min(), True)} to {day_text(usual.max(), True)}"
        )
        if policy == "error":
            raise InputError(
                f"{found}. Mend it, leave out such rows with {option('stray_dates', 'drop')}, or give "
                f"{option('stray_dates', 'keep')} if it is right."
            )
        notes.append(f"{found}. Left out {counted(int((stray & wanted).sum()), 'row')} with such a date.")
    return ~stray


def _find_strays(days: np.ndarray) -> np.ndarray:
    """Which days lie far outside the span of the rest."""
    known = np.unique(days)
    if len(known) < 3:
        return np.zeros(len(days), bool)
    step = float(np.quantile(np.diff(known), 0.5, method="lower"))
    clusters = np.split(known, np.flatnonzero(np.diff(known) > max(200, 20 * step)) + 1)
    main = [cluster for cluster in clusters if len(cluster) > max(2, len(known) // 20)]
    # In the records of a rare disease many dates stand alone, and none of them is stray.
    if sum(map(len, main)) >= max(3, 0.75 * len(known), len(known) - 40):
        first, last = main[0][0], main[-1][-1]
        distance = np.maximum(first - days, days - last)
        # A first case may come long before the outbreak. So within three years a date is stray only if it is
        # further away than the rest are long, and would fall among them with another year.
        margin = step + 2  # 52 weeks are up to two days short of a year
        fits_another_year = (days - first + margin) % _YEAR <= last - first + 2 * margin
        stray = (distance > 3 * _YEAR) | ((distance > last - first) & fits_another_year)
    else:
        stray = np.zeros(len(days), bool)
    # However many they are, dates that lie decades from a short outbreak are not part of it.
    largest = max(clusters, key=len)
    if len(largest) >= 2 / 3 * len(known):
        stray |= np.maximum(largest[0] - days, days - largest[-1]) > max(8 * _YEAR, 10 * np.ptp(largest))
    return stray
