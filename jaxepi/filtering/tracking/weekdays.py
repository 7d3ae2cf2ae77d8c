"""Weekday factors as they could be known on each day, from the counts until then."""

import numpy as np
import scipy.signal

WEEKDAY_MEMORY = 56.0  # days for a week's weight in the weekday factors to halve


def fading_sum(values: np.ndarray, half_life: float, lag: int = 0) -> np.ndarray:
    """Along the last axis, the fading sum of the values up to `lag` steps before. NaN adds nothing."""
    sums = np.asarray(scipy.signal.lfilter([1], [1, -(0.5 ** (1 / half_life))], np.nan_to_num(values)))
    return np.concatenate([np.zeros((*sums.shape[:-1], lag)), sums], axis=-1)[..., : sums.shape[-1]]


def weekday_factors(counts: np.ndarray) -> np.ndarray:
    """For each day, the factors of the days numbered 0 to 6 modulo 7, from the daily `counts` until then."""
    factors = np.ones((7, len(counts)))
    if len(counts) >= 7:
        # Each day is compared with the week around it, which is complete three days later.
        weeks = np.lib.stride_tricks.sliding_window_view(counts, 7).mean(axis=1)
        weights = weeks / (weeks + 10)  # The pattern of a week with few cases is mostly chance.
        ratios = counts[3:-3] / np.where(weeks > 0, weeks, 1)
        chosen = np.arange(3, len(counts) - 3) % 7 == np.arange(7)[:, None]
        above, below = (fading_sum(chosen * weights * each, WEEKDAY_MEMORY) for each in (ratios, 1))
        factors[:, 6:] = (above + 0.25) / (below + 0.25)
    return (factors / factors.mean(axis=0)).T
