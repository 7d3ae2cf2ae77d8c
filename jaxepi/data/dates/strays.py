"""Dates that cannot be right, going by the dates around them: a mistyped year or month."""

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..names import counted, option
from .timeline import Timeline

_YEAR = 365.25


def without_strays(timeline: Timeline, wanted: np.ndarray, policy: str, notes: list[str]) -> np.ndarray:
    """Which rows to go on with. Only a stray date among the `wanted` rows is an error, or reported."""
    known = np.unique(timeline.days)
    if not timeline.dated or policy == "keep" or len(known) < 3:
        return np.ones(len(wanted), bool)
    step = float(np.quantile(np.diff(known), 0.5, method="lower"))
    stray = _years_away(timeline, known, step) | _out_of_sequence(timeline, step)
    if (stray & wanted).any() and not stray.all():
        row = int((stray & wanted).argmax())
        usual = np.flatnonzero(~stray)
        neighbour = int(usual[max(np.searchsorted(usual, row) - 1, 0)])
        found = (
            f"The date in {timeline.place(row)} is {day_text(timeline.days[row], True)}, far from the dates "
            f"around it, such as {day_text(timeline.days[neighbour], True)}"
        )
        if policy == "error":
            raise InputError(
                f"{found}. Mend it, leave out such rows with {option('stray_dates', 'drop')}, or give "
                f"{option('stray_dates', 'keep')} if it is right."
            )
        notes.append(f"{found}. Left out {counted(int((stray & wanted).sum()), 'row')} with such a date.")
    return ~stray | stray.all()


def _years_away(timeline: Timeline, known: np.ndarray, step: float) -> np.ndarray:
    """The rows of a few dates that lie most of a year or more from all the rest.

    A first case may well come a year before the outbreak. So a date within three years is stray only if it
    would fit among the rest with another year.
    """
    stray = np.zeros(len(timeline.days), bool)
    breaks = np.flatnonzero(np.diff(known) > max(200, 20 * step)) + 1
    clusters = np.split(known, breaks)
    if len(clusters) == 1:
        return stray
    # However many they are, dates that lie decades from a short outbreak are not part of it.
    largest = max(clusters, key=len)
    distance = np.maximum(largest[0] - timeline.days, timeline.days - largest[-1])
    if len(largest) >= 2 / 3 * len(known):
        stray = distance > max(8 * _YEAR, 10 * np.ptp(largest))
    few = max(2, len(known) // 20)
    main = [cluster for cluster in clusters if len(cluster) > few]
    # In the records of a rare disease, many dates stand alone.
    if not main or sum(map(len, main)) < max(3, 0.75 * len(known), len(known) - 40):
        return stray
    rest = np.concatenate(main)
    far = np.isin(timeline.days, rest, invert=True)
    # The rows of a date stand together, so the first of them speaks for all.
    for row in np.flatnonzero(far)[np.unique(timeline.days[far], return_index=True)[1]]:
        day = int(timeline.days[row])
        month = np.datetime64(day, "D").astype("datetime64[M]")
        other_years = (month + 12 * np.array([-3, -2, -1, 1, 2, 3])).astype("datetime64[D]")
        moved = day + (other_years - month.astype("datetime64[D]")).astype(np.int64)
        own = np.flatnonzero((timeline.codes == timeline.codes[row]) & ~far)
        if np.abs(rest - day).min() > 3 * _YEAR:
            fits = True
        elif len(own) and own[0] < row < own[-1]:
            taken = np.unique(timeline.days[own])
            if len(taken) == len(own):  # with one row a date, its true date must be one that is absent
                moved = np.setdiff1d(moved, taken)
            fits = any(((moved >= part[0] - step) & (moved <= part[-1] + step)).any() for part in main)
        else:  # at the top or the foot of the file, where it would have to adjoin the row next to it
            beside = timeline.days[own[[0 if row < own[0] else -1]]] if len(own) else rest[[0, -1]]
            fits = (np.abs(moved[:, None] - beside) <= 1.1 * step).any()
        stray[timeline.days == day] |= fits
    return stray


def _out_of_sequence(timeline: Timeline, step: float) -> np.ndarray:
    """In a sorted series, the few rows that jump away by a month or more from just the place that they fill."""
    order = np.argsort(timeline.codes, kind="stable")
    days, same_region = timeline.days[order], np.diff(timeline.codes[order]) == 0
    steps = np.diff(days)
    stray = np.zeros(len(days), bool)
    jumps = np.flatnonzero(same_region & (np.abs(steps) > max(25, 3.5 * step)))
    if len(jumps) < 2:
        return stray
    small = np.delete(np.where(same_region, np.sign(steps), 0), jumps)
    direction = np.sign(small.sum())
    if not direction or (small == -direction).sum() > 0.02 * len(small) or len(jumps) > 2 + len(days) / 5:
        return stray
    before, last = jumps[:-1], jumps[1:]  # the row before a run, and the run's last row
    length = last - before
    hole = direction * (days[last + 1] - days[before]) / step - 1  # how many dates the run could stand for
    runs = (
        (timeline.codes[order][before] == timeline.codes[order][last])
        & (steps[before] * steps[last] < 0)
        & (length <= 31)
        & (np.abs(hole - length) < 0.5)
    )
    for first, final in zip(before[runs] + 1, last[runs], strict=True):
        # Where a date has many rows, those of different groups can line up like this by chance.
        if not stray[order[first - 1]] and (steps[max(first - 10, 0) : final + 10] != 0).mean() > 0.8:
            stray[order[first : final + 1]] = True
    return stray
