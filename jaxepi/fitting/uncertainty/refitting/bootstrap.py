"""A bootstrap that keeps the residuals' persistence: it rebuilds noise from resampled innovations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ....backend.batching import take
from ....backend.devices import on_cpu
from ....estimation.likelihoods import LEAST_COUNT
from ...search.refit import refitted
from ..bands import displaced, noise_size
from ..covariance import Sandwich, all_quantities
from ..linearisation import GPU_REFITS, lanes, linearise
from ..residual_noise import recursed


def replicates(
    sandwich: Sandwich, settings: Mapping[str, Any], samples: int, seed: int
) -> dict[str, Float[np.ndarray, "windows samples"]]:
    """Every quantity of the table, fitted to `samples` resampled series a window. A failed fit gives NaN."""
    study, count = sandwich.study, len(sandwich.fits.which)
    data = _resampled(sandwich, samples, seed)
    data = data.reshape(count * samples, *data.shape[2:])
    parts, size = [], 32 * lanes(study.objective)
    if not on_cpu():
        size = min(32 * size, GPU_REFITS)
    for first in range(0, len(data), size):
        chosen = np.arange(first, min(first + size, len(data)))
        fits = take(sandwich.fits, chosen // samples)
        fits = fits._replace(windows=fits.windows._replace(observed=tuple(data[chosen].swapaxes(0, 1))))
        fits, loss = refitted(study, settings, fits, fits.point[:, None])
        found = all_quantities(study, sandwich.structure, fits, linearise(study, fits))
        parts.append({name: np.where(np.isnan(loss), np.nan, each.value) for name, each in found.items()})
    return {name: np.concatenate([part[name] for part in parts]).reshape(count, samples) for name in parts[0]}


def _resampled(
    sandwich: Sandwich, samples: int, seed: int
) -> Float[np.ndarray, "windows samples series rows"]:
    fits, counts = sandwich.fits, np.array([each.counts for each in sandwich.study.objective.likelihoods])
    sizes = noise_size(sandwich)
    standard = np.full((samples, *fits.curves.shape), np.nan)
    for window, which in enumerate(fits.which):
        # Seeded by the window, so that its samples do not depend on which others are asked for.
        rng = np.random.default_rng([seed, which])
        for series, noise in enumerate(sandwich.noises):
            rows = np.flatnonzero(np.isfinite(fits.windows.observed[series][window]))
            residuals, rho = noise.residuals[window, rows], noise.persistence[window]
            innovations = residuals[1:] - rho * residuals[:-1]
            # A count's residuals are skewed by how small it is, so they cannot be moved to another day.
            if counts[series] or len(rows) < 3 or not innovations.std() > 0:
                drawn = rng.standard_normal((samples, len(rows)))
            else:
                drawn = rng.choice(
                    (innovations - innovations.mean()) / innovations.std(), (samples, len(rows))
                )
            drawn[:, 1:] *= np.sqrt(1 - rho**2)
            drawn = recursed(drawn, np.full(samples, rho))
            if noise.summed[window]:
                drawn = np.cumsum(drawn * noise.spread[window, rows], axis=1) / sizes[window, series, rows]
            standard[:, window, series, rows] = drawn
    # Log-normal with the count's mean and variance: adding noise would give negative counts.
    mean = np.maximum(fits.curves, 0) + LEAST_COUNT
    variance = np.log1p((sizes / mean) ** 2)
    drawn = mean * np.exp(np.sqrt(variance) * standard - variance / 2)
    for series, trials in enumerate(fits.windows.trials):
        if trials is not None:
            drawn[:, :, series] = np.minimum(drawn[:, :, series], trials)
    return np.where(counts[:, None], drawn, displaced(sandwich, standard * sizes)).swapaxes(0, 1)
