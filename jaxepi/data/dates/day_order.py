"""Which of the numbers in 03/04/2021 is the day, judged by the whole column.

A wrong order shows on the time axis: it scrambles a file that was sorted, and opens gaps in one that had none.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..cells.spelling import Spelling, civil_day, full_year
from ..names import counted, option

Show = Callable[[int], str]  # a row's date as written, with its place in the file

_FEWEST_DATES = 5  # fewer can line up by chance
_MIXED = option("date_format", "mixed")


def ordered_days(
    codes: np.ndarray, spellings: Sequence[Spelling | None], order: str | None, show: Show, notes: list[str]
) -> np.ndarray:
    """Each row's day since 1970, or NaN. `codes` gives the row's position in `spellings`.

    `order` is "dmy", "mdy", "ymd", "mixed" (day and month change places within the column) or None.
    """
    given = order in ("dmy", "mdy", "ymd")
    is_open = np.array([bool(each and each.form == "open") for each in spellings])
    orders = [order] if given else ["dmy", "mdy"] if is_open.any() else ["ymd"]
    if not given and is_open.any() and all(each.short for each in spellings if each and each.form == "open"):
        orders.append("ymd")
    readings = {str(each): _read_as(spellings, str(each)) for each in orders}
    if given:
        days = readings[str(order)][codes]
        if is_open.any() and order != "ymd":
            # The user's order is obeyed, but no one order suits a column that mixes the two.
            other = _read_as(spellings, "mdy" if order == "dmy" else "dmy")[codes]
            rows = np.flatnonzero(np.isfinite(days) & (np.diff(codes, prepend=-1) != 0))
            second = np.where(np.isnan(other), days, other)[rows]
            _caution_if_doubtful(days[rows], second, lambda at: show(int(rows[at])), notes)
        return days
    chosen = _best_order(readings, is_open, lambda cell: show(int((codes == cell).argmax())), notes)
    written = readings[chosen]
    if chosen == "ymd" and is_open.any():
        return written[codes]
    other = readings["mdy" if chosen == "dmy" else "dmy"] if is_open.any() else written
    exchanged = _read_as(spellings, "ymd", swap=True)
    # A date written year first has one reading, unless a spreadsheet wrote it. One that swaps day and month
    # converts only the dates up to the 12th, and leaves the rest as they were.
    year_first = np.isfinite(written) & ~is_open
    if order == "mixed" or (is_open.any() and np.isfinite(exchanged[year_first]).all()):
        swapped = np.where(is_open, other, exchanged)
    elif is_open.any():
        swapped = np.where(is_open, other, np.nan)
    else:
        _caution_if_all_swapped(codes, written, exchanged, show, notes)
        return written[codes]
    return _unmixed(codes, written, swapped, is_open, chosen, order == "mixed", show, notes)


def _caution_if_all_swapped(
    codes: np.ndarray, written: np.ndarray, exchanged: np.ndarray, show: Show, notes: list[str]
) -> None:
    """Point out year-first dates that are far more regular with every possible exchange of day and month."""
    rows = np.flatnonzero(np.isfinite(written)[codes] & (np.diff(codes, prepend=-1) != 0))
    first, second = written[codes[rows]], np.where(np.isnan(exchanged), written, exchanged)[codes[rows]]
    if (np.isfinite(written) & np.isnan(exchanged)).sum() < 2 or (first == second).all():
        return
    plain, new = _disorder(first), _disorder(second)
    closes_gaps = plain.gaps > 3 * new.gaps + 1 and new.span <= plain.span
    if closes_gaps or (new.gaps <= plain.gaps and plain.reversals > 3 * new.reversals + 2):
        at = int((first != second).argmax())
        notes.append(
            f"The dates were kept as written, but a spreadsheet may have swapped day and month in those up to "
            f"the 12th: {show(int(rows[at]))} would fit as {day_text(second[at], True)}. If so, give {_MIXED}."
        )


def _caution_if_doubtful(first: np.ndarray, second: np.ndarray, show: Show, notes: list[str]) -> None:
    """Point out a date that would fit better the other way round, when it is left as it is."""
    if len(first) and (better := _better_reading(first, second, known_mixed=True)) is not None:
        if (better != second).any() and _among_unsorted_rows(first, first == second, better != first):
            return
        at = int((better != first).argmax())
        plain, new = _disorder(first), _disorder(better)
        if new.reversals < plain.reversals or (new.gaps < plain.gaps and new.span < plain.span):
            notes.append(
                f"The date {show(at)} was read as {day_text(first[at], True)}, but would fit its neighbours better "
                f"as {day_text(better[at], True)}. If the file mixes day-first and month-first, give {_MIXED}."
            )


def _read_as(spellings: Sequence[Spelling | None], order: str, swap: bool = False) -> np.ndarray:
    """Each cell's day if open dates are in this order. `swap` exchanges day and month in the other dates."""
    year, month, day = (order.index(letter) for letter in "ymd")

    def read(date: Spelling | None) -> float:
        if date is None or not date.is_day or (date.named and order == "mdy"):
            return math.nan
        parts = date.parts
        if date.form == "open":
            return civil_day(full_year(parts[year]), parts[month], parts[day])
        return civil_day(parts[0], parts[2], parts[1]) if swap else civil_day(*parts)

    return np.array([read(each) for each in spellings], float)


def _best_order(readings: dict[str, np.ndarray], is_open: np.ndarray, show: Show, notes: list[str]) -> str:
    """The order that reads the most cells. Of several that read all, the one that leaves no gaps."""

    def span(order: str) -> float:
        return float(np.ptp(readings[order][is_open]))

    if not is_open.any():
        return "ymd"
    failures = {order: int(np.isnan(days[is_open]).sum()) for order, days in readings.items()}
    possible = [order for order in readings if not failures[order]]
    # Any run of dd/mm/yy dates is also yy/mm/dd, a year apart each. That is no rival reading.
    if "ymd" in possible:
        rivals = [span(order) for order in possible[:-1]]
        if span("ymd") >= min(rivals, default=100 * is_open.sum() + 1):
            possible.remove("ymd")
    if not possible:
        return min(("dmy", "mdy"), key=lambda order: failures[order])
    differs = np.ptp([readings[order] for order in possible], axis=0) > 0
    if not differs.any():
        return possible[0]
    at = int(differs.argmax())
    unbroken = [order for order in possible if _is_regular(readings[order])]
    if len(unbroken) == 1 and is_open.sum() >= _FEWEST_DATES:
        notes.append(
            f"The date {show(at)} was read as {day_text(readings[unbroken[0]][at], True)}, since only that "
            f"order of day and month leaves no gaps; {option('date_format')} chooses."
        )
        return unbroken[0]
    meanings = " or ".join(day_text(readings[order][at], True) for order in possible)
    raise InputError(
        f"The date {show(at)} could be {meanings}, and no other date settles the order of day and "
        f"month. Give {' or '.join(option('date_format', order) for order in possible)}."
    )


class _Disorder(NamedTuple):
    """How far a reading is from a sorted file with no gaps."""

    gaps: int
    reversals: int  # steps from row to row that go against the rest
    span: float
    travel: float  # the sum of the steps' logarithms


def _gaps(days: np.ndarray) -> int:
    steps = np.diff(np.sort(pd.unique(days[np.isfinite(days)])))
    return int((steps > 1.5 * np.median(steps)).sum()) if len(steps) else 0


def _is_regular(days: np.ndarray) -> bool:
    """Whether the dates are every day, week or fortnight, or the first of every month, with none left out."""
    days = np.unique(days[np.isfinite(days)])
    steps = set(np.diff(days).tolist())
    return steps in ({1}, {7}, {14}) or (not _gaps(days) and bool((_day_of_month(days) == 1).all()))


def _reversals(days: np.ndarray) -> int:
    steps = np.diff(days)
    return int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))


def _disorder(days: np.ndarray) -> _Disorder:
    return _Disorder(
        _gaps(days), _reversals(days), float(np.ptp(days)), float(np.log1p(np.abs(np.diff(days))).sum())
    )


def _unmixed(
    codes: np.ndarray,
    written: np.ndarray,
    swapped: np.ndarray,
    is_open: np.ndarray,
    usual_order: str,
    allowed: bool,
    show: Show,
    notes: list[str],
) -> np.ndarray:
    """The rows' days, with day and month exchanged wherever the time axis shows that they must be.

    Spreadsheets cause this: they convert the dates up to the 12th in their own order and leave the rest.
    A date that is written year first is only changed if `allowed`.
    """
    forced = np.isnan(written) & np.isfinite(swapped) & is_open  # 04/14/2021 among day-first dates
    first = np.where(forced, swapped, written)
    second = np.where(np.isfinite(swapped) & np.isfinite(first), swapped, first)
    doubtful = np.isfinite(first) & (first != second)
    rows = np.flatnonzero(np.isfinite(first)[codes])
    days = first[codes]
    if not len(rows) or not (doubtful.any() or forced.any()):
        return days
    # Rows that repeat the date above them say nothing more about the order.
    starts = np.diff(codes[rows], prepend=-1) != 0
    cells = codes[rows][starts]
    better = _better_reading(first[cells], second[cells], known_mixed=allowed or bool(forced.any()))
    if better is not None:
        days[rows] = better[np.cumsum(starts) - 1]
    elif is_open.any() and not forced.any():
        _caution_if_doubtful(first[cells], second[cells], lambda at: show(int(rows[starts][at])), notes)
    changed = np.isfinite(days) & (days != written[codes])
    if not changed.any():
        return days
    at = int(changed.argmax())
    example = f"{show(at)} as {day_text(days[at], True)}"
    if forced.any():
        # Each doubtful date must be pinned down, by the rows around it or by the span of the others.
        both_inside = _inside(first, days[rows]) & _inside(second, days[rows]) & doubtful
        fits = not doubtful.any() or _is_sorted(days[rows][starts], ~doubtful[cells])
        fits = fits or not (both_inside.any() or _gaps(days))
        if not fits or (not allowed and len(np.unique(cells)) < _FEWEST_DATES):
            usual = np.isfinite(written) & np.isnan(swapped) & is_open
            raise InputError(
                f"The dates are written in two ways: {show(int(usual[codes].argmax()))} and "
                f"{show(int(forced[codes].argmax()))} have day and month in opposite orders. Write them all in "
                f"one way{f', or give {_MIXED}' if fits else ''}."
            )
    if not allowed and not is_open[codes[changed]].all():
        if len(np.unique(codes[changed])) == 1:
            return first[codes]  # one date may fit better by chance
        raise InputError(
            "The dates are out of sequence, and a spreadsheet has probably swapped day and month in some: they "
            f"fit only with {example}, and {counted(int(changed.sum()) - 1, 'other')} like it. Give {_MIXED} "
            f"to read them so, or {option('date_format', usual_order)} to take them as they are."
        )
    notes.append(
        f"The dates mix day-first and month-first. To keep them in sequence, the other order was used "
        f"in {counted(int(changed.sum()), 'row')}, such as {example}."
    )
    return days


def _better_reading(first: np.ndarray, second: np.ndarray, known_mixed: bool) -> np.ndarray | None:
    """A choice between two days for each date that is plainly more orderly than `first`, if there is one.

    Any gain is enough if the column is `known_mixed`. Otherwise it must be too large for chance.
    """
    plain = _disorder(first)
    # Without dates past the 12th there is nothing to hold on to: the firsts of the months would pass for days.
    if not (plain.gaps or plain.reversals) or (_day_of_month(pd.unique(first)) > 12).sum() < 2 - known_mixed:
        return None
    certain = first == second
    # Dates up to the 12th may lie a little beyond the first or last that is certain.
    span = first[certain].min() - 20, first[certain].max() + 20
    # Every doubtful date exchanged, as a spreadsheet does; or only those that then fall among the certain ones.
    by_rule = [second, np.where(_inside(second, span) & ~_inside(first, span), second, first)]
    by_sequence = first.copy()
    if (near := _near_jumps(first, second)).any():
        direction = 1 if np.sign(np.diff(first[certain])).sum() >= 0 else -1
        by_sequence[near] = _smoothest(first[near], second[near], span, direction)
    better, was_sorted = [], _is_sorted(first, certain)
    for number, reading in enumerate([*by_rule, by_sequence]):
        changes = len(pd.unique(first[reading != first]))
        if not changes or (was_sorted and _reversals(reading) > plain.reversals):
            continue
        if number > 0 and not known_mixed and _among_unsorted_rows(first, certain, reading != first):
            continue
        new = _disorder(reading)
        if in_sequence := _is_sorted(reading, certain):
            fits = new.travel < plain.travel and (known_mixed or _sorts_better(plain, new, changes))
        else:  # only the gaps tell, and a path through shuffled rows means nothing
            fits = number < len(by_rule) and not was_sorted
            closes_gaps = plain.gaps >= 3 * new.gaps + (1 if known_mixed else 3) and changes > 1
            fits = fits and (closes_gaps or (number == 0 and changes > 2 and new.span < 0.8 * plain.span))
        if fits:
            disorder = new.travel + 2 * new.reversals if in_sequence else new.gaps
            better.append((not in_sequence, disorder, number, reading))
    return min(better)[-1] if better else None


def _among_unsorted_rows(days: np.ndarray, certain: np.ndarray, changed: np.ndarray) -> bool:
    """Whether the certain dates around the changed ones are out of order too, so that order is no evidence."""
    steps = np.sign(np.diff(days[certain]))
    if not len(steps):
        return False
    nearby = np.cumsum(certain)[changed][:, None] + np.arange(-4, 3)
    around = steps[np.unique(np.clip(nearby, 0, len(steps) - 1))]
    # Shuffled rows step back half the time, and sorted ones only where a region starts.
    return min((around < 0).sum(), (around > 0).sum()) > max(1, len(around) / 5)


def _sorts_better(plain: _Disorder, new: _Disorder, changes: int) -> bool:
    """Whether the gain is too large for chance. The fewer dates are changed, the more exactly they must fit."""
    fewer_reversals = new.reversals < plain.reversals
    if changes == 1:
        return fewer_reversals and not new.gaps
    if new.gaps <= plain.gaps and (fewer_reversals or new.gaps < plain.gaps / 2):
        return True
    return (
        fewer_reversals and changes > 2 and (new.span <= plain.span or new.reversals <= plain.reversals - 3)
    )


def _is_sorted(days: np.ndarray, certain: np.ndarray) -> bool:
    """Whether the dates run one way, but for the steps back to the start of each new region."""
    reversals = _reversals(days)
    # With few dates to a region those steps are many, but the dates that are certain have them too.
    return reversals <= len(days) / 8 or reversals <= min(len(days) / 4, _reversals(days[certain]))


def _inside(days: np.ndarray, others: ArrayLike) -> np.ndarray:
    return (days >= np.min(others)) & (days <= np.max(others))


def _day_of_month(days: np.ndarray) -> np.ndarray:
    dates = days.astype(np.int64).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[M]")).astype(np.int64) + 1


def _near_jumps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows around each jump that an exchange would shorten, out to the nearest certain date on each side."""
    steps = [np.abs(after[1:] - before[:-1]) for after in (first, second) for before in (first, second)]
    shrinks = np.minimum.reduce(steps) < np.minimum(steps[0] - 10, 32)
    stretch = np.cumsum(first == second)
    near = (np.bincount(stretch[:-1][shrinks], minlength=stretch[-1] + 1) > 0)[stretch]
    near[1:] |= near[:-1].copy()
    return near


def _smoothest(first: np.ndarray, second: np.ndarray, span: ArrayLike, direction: int) -> np.ndarray:
    """The choice for each date that gives the shortest steps in the file's direction (Viterbi's algorithm).

    A step costs its logarithm, so that one long step, back to the start of the next region, costs little.
    """
    choices = np.stack([first, second], axis=1)
    steps = direction * (choices[1:, None, :] - choices[:-1, :, None])  # (step, from, to)
    # A step back costs more, as does none: two spellings of one day are less likely than two days in a row.
    costs = np.log1p(np.abs(steps)) + 2.0 * (steps <= 0)
    # Where the steps leave a doubt, as between regions, the order tends to stay and the dates to keep in the span.
    costs += 0.5 * (1 - np.eye(2)) * ((first != second)[1:] & (first != second)[:-1])[:, None, None]
    outside = 2.0 * ~_inside(choices, span) + np.array([0.0, 0.01])  # a tie keeps the date as written
    costs += outside[1:, None, :]
    kept, exchanged = outside[0].tolist()
    came_from = []
    for keep_keep, keep_swap, swap_keep, swap_swap in costs.reshape(-1, 4).tolist():
        to_kept, to_exchanged = (
            (kept + keep_keep, exchanged + swap_keep),
            (kept + keep_swap, exchanged + swap_swap),
        )
        came_from.append((to_kept[1] < to_kept[0], to_exchanged[1] < to_exchanged[0]))
        kept, exchanged = min(to_kept), min(to_exchanged)
    path = [exchanged < kept]
    for step in reversed(came_from):
        path.append(step[path[-1]])
    return np.where(path[::-1], second, first)
