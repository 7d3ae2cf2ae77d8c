"""Bands on the fitted curves, by the delta method."""

import numpy as np
from jaxtyping import Float

from ...estimation.likelihoods import LOG_OFFSET, LOSSES
from .residual_noise import recursed
from .covariance import Local

BANDS = ("observed", "fitted", "lower", "upper", "data_lower", "data_upper")
Curves = Float[np.ndarray, "*samples windows series rows"]


def bands(local: Local, quantile: float) -> dict[str, Curves]:
    """The columns `BANDS`, each band reaching `quantile` standard deviations to either side."""
    curves, jacobian = local.fits.curves, local.slopes.jacobian
    observed = np.stack(local.fits.windows.observed, axis=1)
    error = local.errors(jacobian.reshape(len(curves), -1, jacobian.shape[-1])).reshape(curves.shape)
    spreads = (error, np.hypot(error, noise_size(local)))
    ends = displaced(local, np.array([sign * quantile * spread for spread in spreads for sign in (-1, 1)]))
    # A band goes below zero only where the data or the curve do.
    negative = ((observed < 0) | (curves < -1e-9)).any(axis=2, keepdims=True)
    return dict(zip(BANDS, (observed, curves, *np.where(negative, ends, np.maximum(ends, 0))), strict=True))


def noise_size(local: Local) -> Curves:
    """The standard deviation of a report, in the data's units."""
    sizes = np.stack([each.spread for each in local.noises], axis=1) / np.sqrt(local.slopes.weight)
    for index, noise in enumerate(local.noises):
        if noise.summed.any():
            steps = np.where(np.isfinite(local.fits.windows.observed[index]), noise.spread, 0)
            variance = np.cumsum(steps * (2 * recursed(steps, noise.persistence) - steps), axis=1)
            sizes[noise.summed, index] = np.sqrt(variance)[noise.summed]
    return sizes


def displaced(local: Local, change: Curves) -> Curves:
    """The curves moved by `change` to first order, on the scale on which the loss finds errors symmetric."""
    curves, kind = local.fits.curves, local.study.request.loss
    if kind == "log":
        offset = LOG_OFFSET * np.stack(local.fits.windows.scale, axis=1)[..., None]
        shifted = np.maximum(curves, 0) + offset
        return shifted * np.exp(change / shifted) - offset
    if LOSSES[kind].counts:
        # Counts are skewed, but their power of 2/3 is nearly normal.
        shifted = np.maximum(curves, 0) + 1
        return shifted * np.maximum(1 + change / shifted / 1.5, 0) ** 1.5 - 1
    return curves + change
