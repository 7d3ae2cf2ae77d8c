"""Forecasts from every origin at once: a bank of filters, weighted and calibrated by their past errors.

Each filter passes once through the series and forecasts from each step as it goes. Every sum here runs over
earlier steps only, so a forecast is the same whether or not later data exist.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Array

from ..backend.batching import Arrays
from ..backend.compiling import compiled, single_kernel
from ..filtering.tracking.bank import RunBank, for_each_region
from ..filtering.tracking.log_scale_filter import LogScaleFilter, Steps
from ..filtering.tracking.reports import FEWEST, Region, Reports
from ..filtering.tracking.settings import Settings, candidates
from ..filtering.tracking.weekdays import fading_sum
from .scores import LEVELS

MEMBERS = 32
SKILL_MEMORY = 365.0  # days for an error's say in a filter's weight to halve
SPREAD_MEMORY = 60.0  # and for its say in the width of the intervals
TRUST = 7.0  # the days of errors that the filters' own variance counts for
WIDEST = 3.0  # a standard deviation on the log scale beyond which a filter has lost its way
# Student's t with four degrees of freedom has a mean absolute value of 1.
_SHAPE = scipy.stats.t.ppf(LEVELS, 4)


@compiled
def bank_forecasts(
    tracker: LogScaleFilter, noise: Settings, counts: Array, steps: Steps, leads: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Means and variances of shape (members, origins, leads, series), and each step's log-likelihood."""

    def member(noise: Settings) -> tuple[Array, Array, Array]:
        def from_origin(origin: tuple) -> tuple[Array, ...]:
            return tuple(each[np.array(leads) - 1] for each in tracker.ahead(noise, origin[0], origin[1]))

        record = tracker.filter(noise, counts, steps)
        means, variances = jax.lax.map(from_origin, (record.updated, steps))
        return means, variances, record.log_likelihood

    return single_kernel(jax.vmap(member))(noise)


def forecast_regions(
    reports: Reports, noise: Any, leads: tuple[int, ...], origins: np.ndarray, running: Mapping[str, Any]
) -> np.ndarray:
    """Quantiles of shape (regions, origins, leads, series, levels), with NaN where none can be given."""

    def work(region: Region, run_bank: RunBank) -> Arrays:
        means, variances, likelihoods = run_bank(functools.partial(bank_forecasts, leads=leads))
        found = np.empty((len(origins), len(leads), len(reports.columns), len(LEVELS)))
        for j, k in np.ndindex(found.shape[1:3]):
            members = (means[..., j, k], variances[..., j, k], likelihoods)
            found[:, j, k] = _quantiles(region, reports.grid.interval, k, leads[j], *members)[origins]
        return {"quantiles": found}

    bank, options = (
        candidates(MEMBERS, reports.likelihoods[0], noise),
        {"horizons": leads, "origins": origins.tolist()},
    )
    return for_each_region(work, reports, bank, running, options, length=origins[-1] + 1, ahead=max(leads))[
        "quantiles"
    ]


def _quantiles(
    region: Region,
    interval: float,
    k: int,
    lead: int,
    means: np.ndarray,
    variances: np.ndarray,
    likelihoods: np.ndarray,
) -> np.ndarray:
    """The forecast of series `k` from each step, `lead` steps ahead, in the data's units."""
    tracker, values = region.tracker, region.values[:, k]
    unit, kind = float(tracker.unit), tracker.system.signals[k].kind  # pyright: ignore[reportArgumentType]
    origins = np.arange(len(values))
    # A running total is forecast by its rise, which takes in every day on the way.
    base = pd.Series(values).ffill().to_numpy() if kind == "cumulative" else np.zeros(len(values))
    days = origins[:, None] + (np.arange(1, lead + 1) if kind == "cumulative" else lead)
    weekday = region.factors[origins[:, None], k, days % 7].mean(axis=1)
    # A count that runs from an earlier report than the one before says nothing of one interval's count.
    single = np.append(True, np.asarray(region.steps.restart)[:-1, k]) | (kind != "new")
    rise = np.append(np.where(single, values, np.nan), np.full(lead, np.nan))[lead:] - base
    outcomes = np.log1p(np.where(rise >= 0, rise, np.nan) / unit)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        means = np.log1p(weekday * np.expm1(np.maximum(means, 0)))
        centre, spread = _pooled(means, variances, likelihoods, outcomes, lead, interval)

    # Errors are more nearly symmetric in the cube root of a count than in its logarithm, whose upper tail
    # would run to absurd numbers.
    errors = np.minimum(np.abs(3 * np.expm1((outcomes - centre) / 3)) / spread, 6)
    errors[~np.asarray(region.steps.begun)] = np.nan
    total, count = (fading_sum(each, SPREAD_MEMORY / interval, lead) for each in (errors, errors >= 0))
    prior = TRUST / interval
    scale = spread * (total + prior * np.sqrt(2 / np.pi)) / (count + prior)
    roots = np.exp(centre / 3)[:, None] * (1 + scale[:, None] * _SHAPE / 3)
    quantiles = np.maximum(unit * (roots**3 - 1), 0)

    seen = ~np.isnan(values)
    if not np.isnan(region.population):
        quantiles = np.minimum(quantiles, np.fmax(region.population, np.fmax.accumulate(values))[:, None])
    whole = np.logical_and.accumulate(~seen | (values % 1 == 0))
    quantiles = base[:, None] + np.where(whole[:, None], np.rint(quantiles), quantiles)
    return np.where((np.cumsum(seen) >= FEWEST)[:, None], quantiles, np.nan)


def _pooled(
    means: np.ndarray,
    variances: np.ndarray,
    likelihoods: np.ndarray,
    outcomes: np.ndarray,
    lead: int,
    interval: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the members' mixture at each origin, on the log scale."""
    finite = np.isfinite(means + variances + likelihoods) & (variances >= 0)
    least = np.where(finite, variances, np.inf).min(axis=0)
    sound = finite & (variances <= np.maximum(WIDEST**2, 2 * least))
    memory = SKILL_MEMORY / interval
    misses = np.minimum(np.abs(outcomes - np.where(finite, means, np.inf)), WIDEST)
    # The first term is a Laplace likelihood of the forecasts at this lead, of which only one in `lead` is
    # new. Both terms are tempered, since the filter that was best so far is seldom the best next.
    evidence = (
        -0.5
        * fading_sum(outcomes >= 0, memory, lead)
        / lead
        * np.log(fading_sum(misses, memory, lead) + 1e-9)
    )
    evidence = np.where(
        sound, evidence + 0.02 * fading_sum(np.where(finite, likelihoods, -50), memory), -np.inf
    )
    weights = np.exp(evidence - evidence.max(axis=0))
    weights /= weights.sum(axis=0)
    means, variances = np.where(sound, means, 0), np.where(sound, variances, 0)
    centre = np.sum(weights * means, axis=0)
    return centre, np.clip(
        np.sqrt(np.sum(weights * (variances + (means - centre) ** 2), axis=0)), 1e-9, WIDEST
    )
