"""Weeks at New Year that stand beside the calendar's year and not their own.

1 January 2022 is in week 52 of the ISO year 2021, but many files label it 2022, week 52. Such a label may have
two readings: the week as `written`, and the `other` week of that number with days in the same calendar year.
Both arrays hold the last day of each row's week, or NaN if there is no such week.
"""

from collections.abc import Callable

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..names import option


def find_calendar_years(written: np.ndarray, other: np.ndarray, show: Callable[[int], str]) -> np.ndarray:
    """Which rows mean the `other` week. `show` quotes a row's date for a message.

    The evidence is that the week as written does not exist, that only the other continues a sorted file, or that
    as written it is isolated. If all that speaks for the other is that it leaves no week missing, reading stops.
    """
    moved = np.isnan(written) & np.isfinite(other)
    doubtful = np.isfinite(written) & np.isfinite(other)
    days = np.where(moved, other, written)
    certain = np.unique(days[np.isfinite(days) & ~doubtful])
    if not len(certain):
        return moved
    # The other week must have no rows of its own, and must adjoin the rest.
    possible = doubtful & ~np.isin(other, certain) & (other >= certain[0] - 14) & (other <= certain[-1] + 14)
    fits_written, fits_other = _continue_sequence(days, other, doubtful)
    kept = doubtful & fits_written & ~fits_other
    moved |= possible & fits_other & ~fits_written
    undecided = possible & ~np.isin(written, written[kept]) & ~np.isin(other, written[kept])
    if len(certain) >= 0.8 * (np.ptp(certain) / 7 + 1):  # in sparse reports any week may be isolated
        moved |= undecided & (np.maximum(certain[0] - written, written - certain[-1]) > 8 * 7)

    def has_gaps(rows: np.ndarray) -> bool:
        return bool((np.diff(np.unique(np.where(rows, other, written))) > 7).any())

    # A file keeps to one convention: the year of each week's last day, or that of its first.
    for convention in (~(other > written), other > written):
        if (moved & convention).any():
            moved |= undecided & convention
        if has_gaps(moved) and not has_gaps(every := moved | (possible & convention)):
            if not moved.any():  # the file may as well lack that one week
                row = int(every.argmax())
                raise InputError(
                    f"{show(row)} may be the week ending {day_text(written[row], True)}, or, if its year is the "
                    f"calendar's, the one ending {day_text(other[row], True)}, which has no row. Give "
                    f"{option('stray_dates', 'keep')} for the first, or mend its year for the second."
                )
            return every
    return moved


def _continue_sequence(
    written: np.ndarray, other: np.ndarray, doubtful: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each reading, the rows at which it continues the certain weeks above or below. None do if unsorted."""
    # Adjacent rows of one week, as of several regions, count as one.
    starts = np.diff(written, prepend=np.nan) != 0
    sequence = np.where(doubtful, np.nan, written)[starts]
    steps = np.diff(sequence)
    steps = steps[np.isfinite(steps)]
    if not len(steps) or (np.abs(steps) == 7).mean() < 0.8:
        return np.zeros(len(written), bool), np.zeros(len(written), bool)
    step = 7 if (steps > 0).mean() >= 0.5 else -7
    padded, at = np.pad(sequence, 2, constant_values=np.nan), np.cumsum(starts) + 1
    # Weeks 52 and 1 may both be in doubt, and then the nearest certain week is two away.
    above, below = (
        np.where(np.isnan(near := padded[at + side]), padded[at + 2 * side] - side * step, near) - side * step
        for side in (-1, 1)
    )
    return (written == above) | (written == below), (other == above) | (other == below)
