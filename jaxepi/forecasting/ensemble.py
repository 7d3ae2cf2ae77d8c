"""Forecasts from every origin at once: a bank of filters, weighted and calibrated by their past errors.

Each filter passes once through the series and forecasts from each step as it goes. Every sum here runs over
earlier steps only, so a forecast is the same whether or not later data exist.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Array

from ..backend.compiling import compiled, single_kernel
from ..backend.devices import map_blocks
from ..filtering.tracking.settings import Noise
from ..filtering.tracking.log_scale_filter import Outbreak, Steps
from ..filtering.tracking.reports import FEWEST, Region, Reports, remembered
from .scores import LEVELS

MEMBERS = 32
LANES = 16  # filters in one call of the kernel
SKILL_MEMORY = 365.0  # days for an error's say in a filter's weight to halve
SPREAD_MEMORY = 60.0  # and for its say in the width of the intervals
TRUST = 7.0  # the days of errors that the filters' own variance counts for
WIDEST = 3.0  # a standard deviation on the log scale beyond which a filter has lost its way
# Student's t with four degrees of freedom has a mean absolute value of 1.
_SHAPE = scipy.stats.t.ppf(LEVELS, 4)

Progress = Callable[[int, int], None] | None


def in_banks(
    kernel: Callable[..., tuple[Array, ...]],
    reports: Reports,
    bank: Noise,
    length: int | None,
    progress: Progress,
) -> Iterator[tuple[Region, list[np.ndarray]]]:
    """Each region, with `kernel(outbreak, noise, counts, steps)` for the whole bank, run on all cores."""
    firsts, total = range(0, len(bank.level), LANES), len(reports.regions)
    waiting: list[Region] = []

    def blocks() -> Iterator[tuple[Region, int]]:
        for index in range(total):
            waiting.append(region := reports.region(index, length))
            yield from ((region, first) for first in firsts)

    def run(block: tuple[Region, int]) -> tuple[Array, ...]:
        region, first = block
        noise = Noise(*(each[first : first + LANES] for each in bank))
        return kernel(region.outbreak, noise, region.counts, region.steps)

    parts = []
    for done, part in enumerate(map_blocks(run, blocks()), 1):
        parts.append(part)
        if len(parts) == len(firsts):
            yield waiting.pop(0), [np.concatenate(each) for each in zip(*parts, strict=True)]
            parts = []
        if progress:
            progress(done, total * len(firsts))


@compiled
def bank_forecasts(
    outbreak: Outbreak, noise: Noise, counts: Array, steps: Steps, leads: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Means and variances of shape (members, origins, leads, series), and each step's log-likelihood."""

    def member(noise: Noise) -> tuple[Array, Array, Array]:
        def from_origin(origin: tuple) -> tuple[Array, ...]:
            return tuple(
                each[np.array(leads) - 1] for each in outbreak.ahead(noise, origin[0], origin[1], max(leads))
            )

        record = outbreak.filter(noise, counts, steps)
        means, variances = jax.lax.map(from_origin, (record.updated, steps))
        return means, variances, record.log_likelihood

    return single_kernel(jax.vmap(member))(noise)


def forecast_regions(
    reports: Reports, bank: Noise, leads: tuple[int, ...], origins: np.ndarray, progress: Progress
) -> Iterator[np.ndarray]:
    """For each region, quantiles of shape (origins, leads, series, levels). NaN where none can be given."""

    def kernel(outbreak: Outbreak, noise: Noise, counts: Array, steps: Steps) -> tuple[Array, ...]:
        return bank_forecasts(outbreak, noise, counts, steps, leads)

    for region, (means, variances, likelihoods) in in_banks(kernel, reports, bank, origins[-1] + 1, progress):
        found = np.empty((len(origins), len(leads), len(reports.columns), len(LEVELS)))
        for j, k in np.ndindex(found.shape[1:3]):
            found[:, j, k] = _quantiles(
                region, k, leads[j], means[..., j, k], variances[..., j, k], likelihoods
            )[origins]
        yield found


def _quantiles(
    region: Region, k: int, lead: int, means: np.ndarray, variances: np.ndarray, likelihoods: np.ndarray
) -> np.ndarray:
    """The forecast of series `k` from each step, `lead` steps ahead, in the data's units."""
    outbreak, values = region.outbreak, region.values[:, k]
    unit, kind = float(outbreak.unit), outbreak.system.signals[k].kind  # pyright: ignore[reportArgumentType]
    origins = np.arange(len(values))
    # A running total is forecast by its rise, which takes in every day on the way.
    base = pd.Series(values).ffill().to_numpy() if kind == "cumulative" else np.zeros(len(values))
    days = origins[:, None] + (np.arange(1, lead + 1) if kind == "cumulative" else lead)
    weekday = region.factors[origins[:, None], k, days % 7].mean(axis=1)
    rise = np.append(values, np.full(lead, np.nan))[lead:] - base
    outcomes = np.log1p(np.where(rise >= 0, rise, np.nan) / unit)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        means = np.log1p(weekday * np.expm1(np.maximum(means, 0)))
        centre, spread = _pooled(means, variances, likelihoods, outcomes, lead, outbreak.interval)

    # Errors are more nearly symmetric in the cube root of a count than in its logarithm, whose upper tail
    # would run to absurd numbers.
    errors = np.minimum(np.abs(3 * np.expm1((outcomes - centre) / 3)) / spread, 6)
    errors[~np.asarray(region.steps.begun)] = np.nan
    total, count = (
        remembered(each, SPREAD_MEMORY / outbreak.interval, lead) for each in (errors, errors >= 0)
    )
    prior = TRUST / outbreak.interval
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
    interval: int,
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
        * remembered(outcomes >= 0, memory, lead)
        / lead
        * np.log(remembered(misses, memory, lead) + 1e-9)
    )
    evidence = np.where(
        sound, evidence + 0.02 * remembered(np.where(finite, likelihoods, -50), memory), -np.inf
    )
    weights = np.exp(evidence - evidence.max(axis=0))
    weights /= weights.sum(axis=0)
    means, variances = np.where(sound, means, 0), np.where(sound, variances, 0)
    centre = np.sum(weights * means, axis=0)
    return centre, np.clip(
        np.sqrt(np.sum(weights * (variances + (means - centre) ** 2), axis=0)), 1e-9, WIDEST
    )
