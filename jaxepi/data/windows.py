"""The date ranges to fit: listed, rolling, or found wave by wave."""

import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.time.calendar import DateLike
from . import limits
from .names import option
from .panel import Panel


@dataclasses.dataclass(frozen=True)
class Rolling:
    """Windows of equal length at equal steps. Made by `rolling`."""

    days: int
    step: int = 1

    def __post_init__(self) -> None:
        _require_days(self.days, "The length of a rolling window")
        _require_days(self.step, "The step between rolling windows")


@dataclasses.dataclass(frozen=True)
class Waves:
    """One window for each wave. Made by `waves`."""

    min_days: int = 28
    smooth: int = 14
    prominence: float = 0.05

    def __post_init__(self) -> None:
        _require_days(self.min_days, "min_days")
        _require_days(self.smooth, "smooth")
        if not isinstance(self.prominence, numbers.Real) or not 0 < self.prominence <= 1:
            raise InputError(f"prominence must be above 0 and at most 1, not {self.prominence!r}.")


Windows = Rolling | Waves | Sequence[tuple[DateLike, DateLike]] | None


def rolling(days: int, *, step: int = 1) -> Rolling:
    """Windows that slide along the calendar, from the first day of the data while they fit.

    Args:
        days: The calendar days in a window, both ends included.
        step: The days from the start of one window to the start of the next.
    """
    return Rolling(days, step)


def waves(*, min_days: int = 28, smooth: int = 14, prominence: float = 0.05) -> Waves:
    """Windows from trough to trough of the first observed series, found for each region.

    The windows cover the region's whole series and do not overlap. A running total has no troughs,
    so its waves are those of its increments.

    Args:
        min_days: The fewest days in a wave.
        smooth: The days of the moving average on which peaks and troughs are found.
        prominence: How far a peak must stand above the troughs beside it, as a share of the highest
            peak. Lower it to find smaller waves.
    """
    return Waves(min_days, smooth, prominence)


def resolve_windows(panel: Panel, windows: Windows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The region, first day and last day of every window, as positions in `panel`, region by region.

    Args:
        panel: From `to_panel`.
        windows: None for each region's whole series, (start, end) pairs, `rolling(...)` or `waves(...)`.
            Both ends are included. A listed window is kept as given, even outside the data.
    """
    regions, days = panel.values.shape[:2]
    if windows is None or isinstance(windows, Waves):
        found = [
            (region, *span) for region in range(regions) for span in _own_windows(panel, region, windows)
        ]
        region, first, last = np.array(found, int).T
        _enforce_batch(len(region), int((last - first).max()) + 1)
        return region, first, last
    if isinstance(windows, Rolling):
        if not panel.whole_days:
            raise InputError(
                "Rolling windows count whole days, and these times are not whole. List the windows."
            )
        if windows.days > days:
            raise InputError(
                f"A rolling window of {windows.days} days is longer than the data, which cover {days} days "
                f"({panel.dates[0]} to {panel.dates[-1]}). Shorten it: rolling(days) (--rolling)."
            )
        first = np.arange(0, days - int(windows.days) + 1, min(int(windows.step), days))
        last = first + int(windows.days) - 1
    else:
        first, last = _listed(panel, windows)
    _enforce_batch(regions * len(first), int((last - first).max()) + 1)
    return np.repeat(np.arange(regions), len(first)), np.tile(first, regions), np.tile(last, regions)


def _require_days(value: object, what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < 1 or value % 1 != 0:
        raise InputError(f"{what} must be a whole number of days, 1 or more, not {value!r}.")


def _enforce_batch(count: int, longest: int) -> None:
    fix = f"Take a longer {option('step')} or shorter windows, or keep fewer regions with {option('only')}."
    limits.enforce(longest, limits.DAYS, "days in a window", "Check its start and end.")
    limits.enforce(count, limits.WINDOWS, "windows (regions x windows)", fix)
    limits.enforce(count * longest, limits.WINDOW_DAYS, "days in one batch (windows x the longest)", fix)


def _listed(panel: Panel, windows: object) -> tuple[np.ndarray, np.ndarray]:
    form = 'windows must be rolling(...), waves() or a list of pairs such as [("2021-01-01", "2021-03-31")]'
    if isinstance(windows, str) or not isinstance(windows, Iterable):
        raise InputError(f"{form}, not {windows!r}.")
    spans = []
    for pair in windows:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{form}. {pair!r} is not a pair.")
        spans.append((panel.index(pair[0], after=True), panel.index(pair[1])))
        if spans[-1][0] > spans[-1][1]:
            raise InputError(
                f"The window {pair[0]} to {pair[1]} ends before it starts. Put the earlier date first."
            )
    if not spans:
        raise InputError("The list of windows is empty. Leave it out to use the whole series.")
    first, last = np.array(spans, int).T
    return first, last


def _own_windows(panel: Panel, region: int, rule: Waves | None) -> list[tuple[int, int]]:
    """One region's whole series, cut at its troughs if there is a rule for finding them."""
    reported = np.flatnonzero(np.isfinite(panel.values[region]).any(axis=1))
    if not len(reported):
        return [(0, len(panel.dates) - 1)]
    first, last = int(reported[0]), int(reported[-1])
    cuts = [] if rule is None else _troughs(panel.values[region, first : last + 1, 0], panel.interval, rule)
    edges = [first, *(first + cut for cut in cuts), last + 1]
    return [(start, stop - 1) for start, stop in itertools.pairwise(edges)]


def _troughs(series: np.ndarray, interval: int, rule: Waves) -> list[int]:
    from scipy.signal import find_peaks

    days = np.flatnonzero(np.isfinite(series))
    if len(days) < 5:
        return []
    level, steps = series[days], np.diff(series[days])
    if (steps < 0).sum() <= 0.05 * (steps > 0).sum() and level[-1] > level[0]:
        days, level = days[1:], np.maximum(steps, 0) / np.diff(days)
    # The median removes one-day dumps of a backlog, which would otherwise pass for waves.
    reports = max(1, round(rule.smooth / interval))
    steady = pd.Series(level).rolling(3, center=True, min_periods=1).median()
    curve = np.asarray(steady.rolling(reports, center=True, min_periods=1).mean())
    height = np.ptp(curve)
    if height <= 0:
        return []
    # Padding lets a wave that is cut off by either end of the data count as a peak.
    padded = np.pad(curve, 1, constant_values=curve.min())
    peaks, found = find_peaks(padded, prominence=rule.prominence * height)
    # A dip of under a third is a wobble within a wave, however tall the wave.
    peaks = peaks[found["prominences"] >= (padded[peaks] - curve.min()) / 3] - 1
    troughs = [left + int(curve[left:right].argmin()) for left, right in itertools.pairwise(peaks)]
    cuts: list[int] = []
    for trough in sorted(troughs, key=lambda each: curve[each]):
        if all(abs(days[trough] - edge) >= rule.min_days for edge in (0, len(series), *cuts)):
            cuts.append(int(days[trough]))
    return sorted(cuts)
