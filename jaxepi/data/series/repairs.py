"""Gaps, running totals that fall or restart, and negative counts: each reported, and mended if asked."""

import bisect
import re

import numpy as np

from ...core.errors import InputError
from ..calendar import day_text, usual_interval
from ..names import counted, listed, option
from .counts import Counts


def report_gaps(counts: Counts, policy: str, notes: list[str]) -> None:
    """Say which reports are absent or empty. None is ever filled in."""
    interval = _interval(counts)
    steps = np.where(np.diff(counts.codes) == 0, np.diff(counts.days), interval)
    absent = np.maximum(np.round(steps / interval).astype(int) - 1, 0)
    found = []
    if absent.any():
        longest = steps == steps.max()
        until = day_text(counts.days[1:][longest][0], counts.dated)
        gaps = counted(int((absent > 0).sum()), "gap")
        unit = "day" if interval == 1 else "week" if interval == 7 else "report"
        found.append(
            f"No row is given for {counted(int(absent.sum()), unit)}, in {gaps}; "
            f"the longest is from {counts.place(longest)} to {until}."
        )
    if (empty := np.isnan(counts.values)).any():
        found.append(f"No value is given in {_cells(counts, empty, 'cell')}.")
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
    interval = _interval(counts)
    doubtful = []
    for column, name in enumerate(counts.series):
        rows = np.flatnonzero(np.isfinite(values[:, column]))
        level = values[rows, column]
        follows = np.diff(counts.codes[rows], prepend=-1) == 0
        change = np.where(follows, np.diff(level, prepend=0), 0)
        falls, rises = int((change < 0).sum()), int((change > 0).sum())
        if name in difference and falls > max(2, rises / 3):
            doubtful.append(name)
        if name not in difference and not _is_running(name, change):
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
            f"A running total restarts (halves for good) in {_cells(counts, restarted, 'place')}",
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
        _report(f"A running total falls in {_cells(counts, fell, 'place')}", "falling", falling, done, notes)
    if difference:
        notes.append(
            f"Turned the running totals in {listed(difference)} into new counts. The first is missing"
            + (", as is the one at a restart." if restarted.any() and restarts == "keep" else ".")
        )
    if lumped.any():
        notes.append(
            f"A new count would span a gap in {_cells(counts, lumped, 'place')}, so is missing there."
        )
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
    _report(
        f"There are negative values in {_cells(counts, negative, 'cell')}", "negative", policy, done, notes
    )
    return (
        counts
        if policy == "keep"
        else counts.with_values(np.where(negative, 0.0 if policy == "zero" else np.nan, values))
    )


def _report(found: str, keyword: str, policy: str, done: dict[str, str], notes: list[str]) -> None:
    if policy == "error":
        raise InputError(f"{found}. Mend the file, or set {option(keyword)} to {listed(list(done), 'or')}.")
    notes.append(f"{found}. {done[policy]}; {option(keyword)} chooses.")


def _cells(counts: Counts, marked: np.ndarray, noun: str) -> str:
    rows, columns = np.nonzero(marked)
    names = [counts.series[column] for column in np.unique(columns)]
    return (
        f"{counted(len(rows), noun)} of {listed(names)}, from {counts.place(np.asarray(marked.any(axis=1)))}"
    )


def _interval(counts: Counts) -> float:
    if counts.days.dtype.kind == "i":
        return usual_interval(counts.days, counts.codes)
    steps = np.diff(counts.days)[np.diff(counts.codes) == 0]
    return float(np.median(steps)) if len(steps) else 1


def _one_interval(steps: np.ndarray, interval: float) -> np.ndarray:
    return np.abs(steps - interval) <= interval / 9  # months differ in length


def _is_running(name: str, change: np.ndarray) -> bool:
    """Whether a series is a running total: it hardly ever falls, or seldom and is called one.

    Corrections to a total come singly. In a series not called one, falls in a row are a wave past its peak.
    """
    called, falls = re.search(r"cum|kumul|total", name, re.IGNORECASE), change < 0
    receding = not called and 2 * (falls[1:] & falls[:-1]).sum() > falls.sum()
    return bool((change > 0).sum() >= (3 if called else 10) * falls.sum() and not receding)


def _restarts(level: np.ndarray, follows: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Lasting falls to under half. A stale row is soon made good, and a fall after a spike only undoes it."""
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
