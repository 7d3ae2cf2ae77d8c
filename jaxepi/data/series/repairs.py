"""Gaps, totals that fall or restart, negative counts and late reports: each noted, and mended if asked."""

import bisect

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..cells.headings import is_called_cumulative, is_called_current, is_called_total
from ..names import counted, listed, option
from .counts import Counts


def report_gaps(counts: Counts, policy: str, notes: list[str]) -> None:
    """Say which reports are absent or empty."""
    interval = counts.interval()
    steps = np.where(np.diff(counts.codes) == 0, np.diff(counts.days), interval)
    absent = np.maximum(np.round(steps / interval).astype(int) - 1, 0)
    found = []
    if absent.any():
        longest = steps == steps.max()
        until = day_text(counts.days[1:][longest][0], counts.dated)
        gaps = counted(int((absent > 0).sum()), "gap")
        unit = counts.period or ("day" if interval == 1 else "week" if interval == 7 else "report")
        found.append(
            f"No row is given for {counted(int(absent.sum()), unit)}, in {gaps}; "
            f"the longest is from {counts.place(longest)} to {until}."
        )
    if (empty := np.isnan(counts.values)).any():
        found.append(f"No value is given in {counts.cells(empty)}.")
    if found and policy == "error":
        raise InputError(f"{found[0]} Complete the file, or allow gaps with {option('gaps', 'keep')}.")
    notes += [f"{sentence} Nothing was filled in." for sentence in found]
    if (offbeat := ~_one_interval(steps, interval) & (absent == 0)).any():
        notes.append(
            f"Reports are usually {interval:g} days apart, but not in {counted(int(offbeat.sum()), 'case')}, "
            f"from {counts.place(offbeat)}."
        )


def mend_totals(
    counts: Counts, difference: list[str], falling: str, restarts: str, notes: list[str]
) -> Counts:
    """Apply the policies for running totals, then turn those in `difference` into new counts."""
    values = counts.values.copy()
    fell, restarted, lumped = (np.zeros(values.shape, bool) for _ in range(3))
    interval = counts.interval()
    doubtful = []
    for column, name in enumerate(counts.series):
        rows = np.flatnonzero(np.isfinite(values[:, column]))
        level = values[rows, column]
        follows = np.diff(counts.codes[rows], prepend=-1) == 0
        change = np.where(follows, np.diff(level, prepend=0), 0)
        falls, rises = int((change < 0).sum()), int((change > 0).sum())
        if name in difference and falls > max(2, rises / 3):
            doubtful.append(name)
        if name not in difference and not is_running_total(name, level, counts.codes[rows]):
            continue
        restart = _restarts(level, follows, change)
        restarted[rows, column], fell[rows, column] = restart, (change < 0) & ~restart
        starts = np.flatnonzero(~follows | restart)
        for start, run in zip(starts, np.split(level, starts[1:]), strict=False):  # views into `level`
            if falling in ("lower", "missing") and (np.diff(run) < 0).any():
                run[:] = np.minimum.accumulate(run[::-1])[::-1] if falling == "lower" else _in_order(run)
            if restarts == "join" and restart[start]:
                run += level[:start][np.isfinite(level[:start])][-1]
        if name in difference:
            whole = follows & _one_interval(np.diff(counts.days[rows], prepend=0), interval)
            lumped[rows, column] = follows & ~whole
            level = np.where(
                whole & (~restart | (restarts == "join")), np.diff(level, prepend=np.nan), np.nan
            )
        values[rows, column] = level

    if restarted.any():
        done = {"keep": "The values were kept", "join": "The total before it was added to those after"}
        _report(
            f"A running total restarts (halves for good) in {counts.cells(restarted, 'place')}",
            "restarts",
            restarts,
            done,
            notes,
        )
    if fell.any():
        done = {
            "keep": "The values were kept",
            "lower": "Earlier totals were lowered to the later, corrected ones",
            "missing": "The fewest totals that break the rise were set to missing",
        }
        _report(f"A running total falls in {counts.cells(fell, 'place')}", "falling", falling, done, notes)
    if difference:
        notes.append(
            f"Turned the running totals in {listed(difference)} into new counts. The first is missing"
            + (", as is the one at a restart." if restarted.any() and restarts == "keep" else ".")
        )
    if lumped.any():
        notes.append(f"A new count would span a gap in {counts.cells(lumped, 'place')}, so is missing there.")
    if doubtful:
        notes.append(f"{listed(doubtful)} falls too often for a running total: check {option('difference')}.")
    return counts.with_values(values)


def mend_negatives(counts: Counts, policy: str, notes: list[str]) -> Counts:
    """Apply the policy for negative counts. A constant fraction, such as a latitude, is no count."""
    values = counts.values
    varies = (np.abs(np.diff(values, axis=0)) > 0)[np.diff(counts.codes) == 0].any(axis=0)
    negative = (values < 0) & (varies | ~(values % 1 > 0).any(axis=0))
    if not negative.any():
        return counts
    done = {"keep": "They were kept", "missing": "They were set to missing", "zero": "They were set to zero"}
    _report(f"There are negative values in {counts.cells(negative)}", "negative", policy, done, notes)
    return (
        counts
        if policy == "keep"
        else counts.with_values(np.where(negative, 0.0 if policy == "zero" else np.nan, values))
    )


def caution_last_report(counts: Counts, notes: list[str]) -> None:
    """Warn of a last count far below those before it, as when cases are still being reported."""
    weekly_cycle = counts.interval() == 1  # daily counts dip at weekends, so a whole week is compared
    looked_at = 7 if weekly_cycle else 3
    last = np.flatnonzero(np.diff(counts.codes, append=-1) != 0)
    last = last[(last >= looked_at) & (counts.days[last] == counts.days.max())]
    last = last[counts.codes[last - looked_at] == counts.codes[last]]
    before = counts.values[last[:, None] - np.arange(looked_at, 0, -1)]  # (regions, reports, series)
    latest = counts.values[last]
    with np.errstate(all="ignore"):
        decline = np.minimum(before[:, -1] / before[:, -2], 1)
        expected = np.minimum(before.min(axis=1), before[:, -1] * decline)
        # Four standard deviations of a Poisson count, so that small numbers give no false alarm.
        low = (latest < 0.6 * expected) & (expected - latest > 4 * np.sqrt(expected)) & (latest >= 0)
    # Among many regions, a few dip by chance on any date.
    low &= low.sum(axis=0) >= 0.2 * (expected >= 20).sum(axis=0)
    if low.any():
        marked = np.zeros(counts.values.shape, bool)
        marked[last] = low
        row, column = np.argwhere(low)[0]
        notes.append(
            f"The last report looks incomplete in {counts.cells(marked)}: {latest[row, column]:,.0f} after "
            f"{before[row, -1, column]:,.0f}. If cases are still being reported, end a fit or forecast before it."
        )


def _report(found: str, keyword: str, policy: str, done: dict[str, str], notes: list[str]) -> None:
    if policy == "error":
        raise InputError(f"{found}. Mend the file, or set {option(keyword)} to {listed(list(done), 'or')}.")
    notes.append(f"{found}. {done[policy]}; {option(keyword)} chooses.")


def _one_interval(steps: np.ndarray, interval: float) -> np.ndarray:
    return np.abs(steps - interval) <= interval / 9  # months differ in length


def is_running_total(name: str, level: np.ndarray, codes: np.ndarray) -> bool:
    """Whether a series is a running total, going by its name and its values in the regions `codes`.

    A total seldom falls, and then by a correction that stands alone among rises. Falls that come together are
    an epidemic past its peak.
    """
    if is_called_current(name):
        return False
    change = np.where(np.diff(codes, prepend=-1) == 0, np.diff(level, prepend=0), 0)
    called, falls, rises = is_called_total(name), change < 0, change > 0
    if rises.sum() < (3 if called else 10) * falls.sum():
        return False
    if not falls.any() or is_called_cumulative(name):
        return True
    falls_near, rises_near = (np.convolve(each, np.ones(5))[2:-2] for each in (falls, rises))
    receding = falls & (falls_near >= (3 if called else 2)) & (falls_near >= rises_near)
    if not called:  # a fall in the last report may be the first step down from a peak
        receding |= falls & (np.diff(codes, append=-1) != 0)
    return bool(receding.sum() <= falls.sum() / 3)


def _restarts(level: np.ndarray, follows: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Where a total falls to under half and stays down.

    An old value published again by mistake is no restart, since the total returns at once. Nor is the fall
    after a single value that was too high.
    """
    restart = np.zeros(len(level), bool)
    region = np.cumsum(~follows)
    for at in np.flatnonzero((change < 0) & (level < -change)):
        before, after = (
            level[span][region[span] == region[at]] for span in (slice(max(at - 4, 0), at), slice(at, at + 3))
        )
        usual = np.median(before[:-1]) if len(before) > 2 else before[-1]
        restart[at] = (
            len(after) > 1 and level[at] < usual / 2 and after.max() < before[-1] and before[-1] >= 20
        )
    return restart


def _in_order(run: np.ndarray) -> np.ndarray:
    """A run with NaN outside its longest subsequence that never falls (by patience sorting)."""
    tops: list[float] = []
    depth = []
    for value in run.tolist():
        depth.append(pile := bisect.bisect_right(tops, value))
        tops[pile : pile + 1] = [value]
    kept = np.full(len(run), np.nan)
    wanted = len(tops) - 1
    for at in reversed(range(len(run))):
        if depth[at] == wanted:
            kept[at], wanted = run[at], wanted - 1
    return kept
