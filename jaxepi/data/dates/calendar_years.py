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


def find_calendar_years(
    written: np.ndarray, other: np.ndarray, show: Callable[[int], str], notes: list[str]
) -> np.ndarray:
    """Which rows mean the `other` week. `show` quotes a row's date for a message.

    The evidence is that the week as written does not exist, that only the other continues a sorted file, or that
    as written it is isolated. That the other would leave no week missing is not enough on its own.
    """
    moved = np.isnan(written) & np.isfinite(other)
    doubtful = np.isfinite(written) & np.isfinite(other)
    days = np.where(moved, other, written)
    certain = np.unique(days[np.isfinite(days) & ~doubtful])
    if not len(certain):
        return moved
    adjoins = doubtful & (other >= certain[0] - 14) & (other <= certain[-1] + 14)
    fits_written, fits_other = _continue_sequence(days, other, doubtful)
    kept = doubtful & fits_written & ~fits_other
    moved |= adjoins & fits_other & ~fits_written
    undecided = adjoins & ~np.isin(written, written[kept]) & ~np.isin(other, written[kept])
    if len(certain) >= 0.8 * (np.ptp(certain) / 7 + 1):  # in sparse reports any week may be isolated
        isolated = np.maximum(certain[0] - written, written - certain[-1]) > 8 * 7
        moved |= adjoins & isolated & ~np.isin(written, written[kept])
    # The evidence below is weaker, so it moves no row to a week that has rows already.
    vacant = adjoins & ~np.isin(other, certain)

    def count_gaps(rows: np.ndarray) -> int:
        return int((np.diff(np.unique(np.where(rows, other, written))) > 7).sum())

    # A file keeps to one convention: the year of each week's last day, or that of its first.
    for convention in (~(other > written), other > written):
        if (moved & convention).any():
            moved |= undecided & vacant & convention
        elif moved.any():
            continue
        if count_gaps(moved) and not count_gaps(every := moved | (vacant & convention)):
            if moved.any():
                return every
            row = int(every.argmax())
            doubt = (
                f"the week ending {day_text(written[row], True)}. If its year is the calendar's, it is the one "
                f"ending {day_text(other[row], True)}, which has no row: then mend its year"
            )
            # One gap may be a week that is truly absent. Two that the other reading closes are no coincidence.
            if count_gaps(moved) > 1:
                raise InputError(
                    f"{show(row)} may be {doubt}. Otherwise give {option('stray_dates', 'keep')}."
                )
            notes.append(f"{show(row)} was read as {doubt}.")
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
    if not len(steps) or max((steps == 7).mean(), (steps == -7).mean()) < 0.6:
        return np.zeros(len(written), bool), np.zeros(len(written), bool)
    step = 7 if (steps > 0).mean() >= 0.5 else -7
    padded, at = np.pad(sequence, 2, constant_values=np.nan), np.cumsum(starts) + 1
    # Weeks 52 and 1 may both be in doubt, and then the nearest certain week is two away.
    above, below = (
        np.where(np.isnan(near := padded[at + side]), padded[at + 2 * side] - side * step, near) - side * step
        for side in (-1, 1)
    )
    return (written == above) | (written == below), (other == above) | (other == below)
