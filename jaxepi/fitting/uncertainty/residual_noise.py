"""What the residuals say about the noise: its size, how that follows the curve, and how long it persists.

Each series is given a first-order autoregression whose variance is a power of the fitted curve. A fit absorbs
the slow part of such noise, so residuals look smaller and less persistent than the noise is. Both are
corrected for that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...estimation.likelihoods import SCALE_SHARE
from ...estimation.reports import previous_report
from ..search.solve import EXACT

_POWERS = np.arange(-2, 2.1, 0.5)
# A power other than 0 must raise the log-likelihood by this much.
_EVIDENCE = 3.0
# The fit is taken to leave at least this share of the noise's variance: no data could show that it left less.
_LEAST_LEFT = 0.25
# A window cannot show a memory that is longer than its own length over this.
_MEMORIES = 8
_LAGS = np.arange(1, 8)
_GRID = np.linspace(0, 0.99, 34)
# Candidates for one less the persistence, evenly spaced in the logarithm.
_FADING = np.exp(-np.arange(-0.35, 5.3, 0.35))


class ResidualNoise(NamedTuple):
    """The noise of one series in some windows, in the units of its standardised residuals.

    Attributes:
        spread: Its standard deviation on each row, widened for the doubt about its own size.
        persistence: The correlation of one report's noise with the next's.
        residuals: Those of the fit, divided by the shape of `spread`. They are 0 where nothing is observed.
        score_covariance: The covariance that it gives the score, in the directions of the basis.
        summed: Whether this is the noise of a running total's increments. It is then in the data's units.
    """

    spread: Float[np.ndarray, "windows rows"]
    persistence: Float[np.ndarray, " windows"]
    residuals: Float[np.ndarray, "windows rows"]
    score_covariance: Float[np.ndarray, "windows directions directions"]
    summed: Bool[np.ndarray, " windows"]


def noise_of(
    residuals: Float[np.ndarray, "windows rows"],
    seen: Bool[np.ndarray, "windows rows"],
    curve: Float[np.ndarray, "windows rows"],
    basis: Float[np.ndarray, "windows rows directions"],
    exact: bool,
    influence: Float[np.ndarray, "windows rows directions"] | None = None,
) -> ResidualNoise:
    """The noise behind `residuals`. `basis` holds this series' rows of orthonormal changes to the fit.

    Under an `exact` likelihood it is never taken to be less than that says. `influence` is what the noise on
    each row adds to the score, if that is not `basis`.
    """
    n = seen.sum(axis=1)
    # The reports are moved to the front, so that a lag is one report, whatever the interval and the gaps.
    order = np.argsort(~seen, axis=1, kind="stable")[:, : max(2, n.max())]
    each, present = np.arange(len(n))[:, None], np.arange(order.shape[1]) < n[:, None]
    height = np.abs(np.nan_to_num(curve))
    height = np.log(height / np.maximum((height * seen).max(axis=1, keepdims=True), 1e-300) + 0.01)
    packed = residuals[each, order] * present
    shape = np.exp(_power(packed, height[each, order], present)[:, None] * height / 2)
    own = shape[each, order] * present
    basis = basis[each, order] * present[:, :, None]
    persistence = _persistence(packed / shape[each, order], basis, shape[each, order], n)
    spare, total = n - (basis**2).sum(axis=(1, 2)), np.maximum((own**2).sum(axis=1), 1e-300)

    def covariance_of_score(rows: np.ndarray) -> np.ndarray:
        rows = rows * own[:, :, None]
        half = rows.transpose(0, 2, 1) @ (recursed(rows, persistence) - rows / 2)
        return half + half.transpose(0, 2, 1)

    score_covariance = covariance_of_score(basis)
    left = np.maximum(1 - np.trace(score_covariance, axis1=1, axis2=2) / total, _LEAST_LEFT)
    variance = np.maximum((packed**2).sum(axis=1) / (left * total), (EXACT / SCALE_SHARE) ** 2)
    # Student's t in place of the normal. A long-run variance estimated from n points with persistence ρ has about
    # n / (1 + 2(1 + ρ)/(1 - ρ)) degrees of freedom ν. By the Cornish-Fisher expansion (Abramowitz and Stegun,
    # 26.7.5) its quantile is the normal's z times 1 + (z² + 1)/4ν + (5z⁴ + 16z² + 3)/96ν², here at z = 1.96.
    freedom = np.maximum(n / (1 + 2 * (1 + persistence) / (1 - persistence)), 6)
    freedom = np.minimum(freedom, np.maximum(spare, 0.5))
    variance *= (1 + 1.21 / freedom + 1.44 / freedom**2) ** 2
    if exact:
        variance = np.maximum(variance, n / total)
    else:
        # A curve that can pass through every point leaves the noise open: it may be as large as the data.
        variance = np.where(spare < 0.5, np.maximum(variance, SCALE_SHARE**-2), variance)
    score_covariance = variance[:, None, None] * (
        score_covariance if influence is None else covariance_of_score(influence[each, order])
    )
    spread = np.sqrt(variance)[:, None] * shape
    return ResidualNoise(
        spread, persistence, np.where(seen, residuals / shape, 0), score_covariance, np.zeros(len(n), bool)
    )


def running_noise(
    level: ResidualNoise,
    observed: Float[np.ndarray, "windows rows"],
    curve: Float[np.ndarray, "windows rows"],
    since: np.ndarray,
    changes: Float[np.ndarray, "windows rows directions"],
    weight: Float[np.ndarray, "windows rows"],
) -> ResidualNoise:
    """The noise of a running total, whose errors pile up for good. `changes` are those of the curve.

    `level` takes each error to be in the total alone. It stands where the next report tends to undo an error.
    """
    seen, each = np.isfinite(observed), np.arange(len(observed))[:, None]
    before = np.maximum(previous_report(observed), since)
    errors, changes = np.where(seen, observed - curve, 0), np.where(seen[..., None], changes, 0)
    steps, rises, moves = (x - x[each, before] for x in (errors, curve, changes))
    steps, moves = steps * seen, moves * seen[..., None]
    unit = SCALE_SHARE * np.maximum(np.where(seen, np.abs(rises), 0).max(axis=1, keepdims=True), 1e-100)
    sizes, directions = np.linalg.eigh(np.nan_to_num(moves.transpose(0, 2, 1) @ moves))
    basis = moves @ (directions / np.sqrt(sizes + 1e-10 * sizes[:, -1:] + 1e-300)[:, None])
    # An error in one increment is in every later total.
    influence = np.cumsum((changes * np.where(seen, weight, 0)[..., None])[:, ::-1], axis=1)[:, ::-1]
    noise = noise_of(steps / unit, seen, rises, basis, False, influence * unit[..., None])
    # Errors in the total alone give increments with a correlation of -1/2 and twice their own variance. Errors that
    # pile up give a correlation of 0 and less variance than the total's. The thresholds lie between the two.
    even = noise.residuals
    piling = (even * even[each, before]).sum(axis=1) > -0.3 * (even**2).sum(axis=1)
    piling |= (steps**2).sum(axis=1) < 1.3 * (errors**2).sum(axis=1)
    noise = noise._replace(spread=noise.spread * unit, summed=piling)
    return ResidualNoise(*(np.where(piling, a.T, b.T).T for a, b in zip(noise, level, strict=True)))


def recursed(
    values: Float[np.ndarray, "windows rows ..."], factor: Float[np.ndarray, " windows"]
) -> np.ndarray:
    """Each row plus `factor` times the result for the row before it."""
    result = np.moveaxis(values, (1, 0), (0, -1)).copy()
    for row in range(1, len(result)):
        result[row] += factor * result[row - 1]
    return np.ascontiguousarray(np.moveaxis(result, (0, -1), (1, 0)))


def _power(residuals: np.ndarray, height: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The power p in variance ∝ curve^p that makes the innovations e[t] - ρ e[t-1] most likely."""
    before, after, pairs = residuals[:, :-1], residuals[:, 1:], present[:, 1:]
    rho = (before * after).sum(axis=1) / np.maximum((residuals**2).sum(axis=1), 1e-300)
    squares, height = (after - rho[:, None] * before) ** 2 * pairs, height[:, 1:] * pairs
    fits = [
        pairs.sum(axis=1) * np.log((squares * np.exp(-power * height)).sum(axis=1) + 1e-300) / 2
        + power * height.sum(axis=1) / 2
        + _EVIDENCE * max(abs(power), 1) * (power != 0)
        for power in _POWERS
    ]
    return _POWERS[np.argmin(fits, axis=0)]


def _persistence(residuals: np.ndarray, basis: np.ndarray, shape: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The persistence of residuals that were divided by `shape`."""
    size = basis.shape[2]
    # What this series does not tell of a direction is told by other series or a penalty, or is of no effect.
    elsewhere = np.eye(size) * (1 + 1e-9) - basis.transpose(0, 2, 1) @ basis
    used, basis = size - np.trace(elsewhere, axis1=1, axis2=2), basis / shape[:, :, None]
    # Where the noise is small, residuals mostly show the fit's error, which weighting by `shape` takes out.
    across = basis.transpose(0, 2, 1)
    residuals = (
        residuals
        - (basis @ np.linalg.solve(across @ basis + elsewhere, across @ residuals[..., None]))[..., 0]
    )
    residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-150)
    first = _restricted(residuals, basis, elsewhere, n, np.maximum(n - used, 0))
    # A slow misfit under daily scatter shows only in longer lags, and over seven a weekly pattern cancels.
    # Their mean is raised by the share that the fit absorbed, and lowered by its own standard error.
    week = np.mean([np.einsum("wr,wr->w", residuals[:, lag:], residuals[:, :-lag]) for lag in _LAGS], axis=0)
    count = np.maximum(n, 1)
    week += (1 - week) * used / count - 1 / np.sqrt(len(_LAGS) * count)
    longer = np.interp(week, (_GRID[:, None] ** _LAGS).mean(axis=1), _GRID)
    return np.minimum(np.maximum(first, longer), np.exp(-_MEMORIES / count))


def _restricted(
    residuals: np.ndarray, basis: np.ndarray, elsewhere: np.ndarray, n: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """The persistence by restricted likelihood (Patterson and Thompson, 1971), which allows for the fit."""
    columns = np.concatenate([basis, residuals[:, :, None]], axis=2)
    elsewhere = np.pad(elsewhere, ((0, 0), (0, 1), (0, 1)))
    # The inverse of an autoregression's correlation matrix is tridiagonal, so three products serve any value.
    same = columns.transpose(0, 2, 1) @ columns
    next_to = columns[:, 1:].transpose(0, 2, 1) @ columns[:, :-1]
    next_to = next_to + next_to.transpose(0, 2, 1)
    ends = np.stack([columns[:, 0], columns[np.arange(len(n)), np.maximum(n - 1, 0)]], axis=1)
    inner, scores = same - ends.transpose(0, 2, 1) @ ends, []
    for rho in 1 - _FADING:
        matrix = (same - rho * next_to + rho**2 * inner) / (1 - rho**2) + elsewhere
        whole, part = (np.linalg.slogdet(square)[1] for square in (matrix, matrix[:, :-1, :-1]))
        scores.append(-(spare * (whole - part) + part + (n - 1) * np.log(1 - rho**2)) / 2 + np.log(1 - rho))
    # The mean under a flat prior, which is steadier than the maximum when there are few points.
    scores = np.nan_to_num(scores, nan=0, posinf=0, neginf=0)
    weights = np.exp(scores - scores.max(axis=0))
    return np.maximum(1 - np.exp(np.log(_FADING) @ weights / weights.sum(axis=0)), 0)
