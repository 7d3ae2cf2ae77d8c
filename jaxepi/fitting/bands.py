"""Bands on the fitted curves, by the delta method."""

import numpy as np
from jaxtyping import Float

from .losses import LOG_OFFSET, LOSSES
from .uncertainty import Local

BANDS = ("observed", "fitted", "lower", "upper", "data_lower", "data_upper")


def bands(local: Local, quantile: float) -> dict[str, Float[np.ndarray, "windows series rows"]]:
    """The columns `BANDS`, each band reaching `quantile` standard deviations to either side."""
    curves, jacobian, kind = local.fits.curves, local.slopes.jacobian, local.study.request.loss
    observed = np.stack(local.fits.windows.observed, axis=1)
    error = local.errors(jacobian.reshape(len(curves), -1, jacobian.shape[-1])).reshape(curves.shape)
    noise = np.stack([each.spread for each in local.noises], axis=1) / np.sqrt(local.slopes.weight)
    # A band goes below zero only where the data or the curve do.
    negative = ((observed < 0) | (curves < 0)).any(axis=2, keepdims=True)
    ends = []
    for spread in (error, np.hypot(error, noise)):
        for reach in (-quantile * spread, quantile * spread):
            if kind == "log":
                offset = LOG_OFFSET * np.stack(local.fits.windows.scale, axis=1)[..., None]
                shifted = np.maximum(curves, 0) + offset
                end = shifted * np.exp(reach / shifted) - offset
            elif LOSSES[kind].counts:
                # Counts are skewed, and their power of 2/3 is nearly normal.
                shifted = np.maximum(curves, 0) + 1
                end = shifted * np.maximum(1 + reach / shifted / 1.5, 0) ** 1.5 - 1
            else:
                end = curves + reach
            ends.append(np.where(negative, end, np.maximum(end, 0)))
    return dict(zip(BANDS, (observed, curves, *ends), strict=True))
