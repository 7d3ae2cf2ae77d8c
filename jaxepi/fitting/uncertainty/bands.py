"""Bands on the fitted curves, by the delta method."""

import numpy as np
from jaxtyping import Float

from ...estimation.likelihoods import LOG_OFFSET
from .covariance import Sandwich
from .residual_noise import recursed

BANDS = ("observed", "fitted", "lower", "upper", "data_lower", "data_upper")
Curves = Float[np.ndarray, "*samples windows series rows"]


def bands(sandwich: Sandwich, quantile: float) -> dict[str, Curves]:
    """The columns `BANDS`, each band reaching `quantile` standard deviations to either side."""
    curves, jacobian = sandwich.fits.curves, sandwich.linearisation.jacobian
    observed = np.stack(sandwich.fits.windows.observed, axis=1)
    error = sandwich.errors(jacobian.reshape(len(curves), -1, jacobian.shape[-1])).reshape(curves.shape)
    spreads = (error, np.hypot(error, noise_size(sandwich)))
    ends = displaced(sandwich, np.array([sign * quantile * spread for spread in spreads for sign in (-1, 1)]))
    # A band goes below zero only where the data or the curve do.
    negative = ((observed < 0) | (curves < -1e-9)).any(axis=2, keepdims=True)
    return dict(zip(BANDS, (observed, curves, *np.where(negative, ends, np.maximum(ends, 0))), strict=True))


def noise_size(sandwich: Sandwich) -> Curves:
    """The standard deviation of a report, in the data's units."""
    sizes = np.stack([each.spread for each in sandwich.noises], axis=1) / np.sqrt(
        sandwich.linearisation.weight
    )
    for index, noise in enumerate(sandwich.noises):
        if noise.summed.any():
            steps = np.where(np.isfinite(sandwich.fits.windows.observed[index]), noise.spread, 0)
            variance = np.cumsum(steps * (2 * recursed(steps, noise.persistence) - steps), axis=1)
            sizes[noise.summed, index] = np.sqrt(variance)[noise.summed]
    return sizes


def displaced(sandwich: Sandwich, change: Curves) -> Curves:
    """The curves moved by `change` to first order, on the scale on which the loss finds errors symmetric."""
    moved = sandwich.fits.curves + change
    for k, likelihood in enumerate(sandwich.study.objective.likelihoods):
        curve, step = np.maximum(sandwich.fits.curves[:, k], 0), change[..., k, :]
        if likelihood.name == "log":
            offset = LOG_OFFSET * sandwich.fits.windows.scale[k][:, None]
            moved[..., k, :] = (curve + offset) * np.exp(step / (curve + offset)) - offset
        elif likelihood.counts:
            # Counts are skewed, but their power of 2/3 is nearly normal (Anscombe, 1953).
            moved[..., k, :] = (curve + 1) * np.maximum(1 + step / (curve + 1) / 1.5, 0) ** 1.5 - 1
        if (trials := sandwich.fits.windows.trials[k]) is not None:
            moved[..., k, :] = np.where(trials > 0, np.minimum(moved[..., k, :], trials), np.nan)
    return moved
