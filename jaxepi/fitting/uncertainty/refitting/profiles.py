"""Profile likelihoods: hold one quantity at other values and fit the rest again."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....backend.batching import take
from ...search.refit import refitted
from ...study import Study
from ..covariance import Sandwich, normal_quantile
from ..identifiability import Structure
from ..quantities import positions, quantities

# Where the profile is taken, in halves of the 95% interval that the curvature gives.
_OFFSETS = np.array([0, 0.3, 0.6, 0.85, 1.1, 1.4, 1.8, 2.5, 3.5, 5, 7, 10])
# That half is held to this many natural logarithms, so that each fit starts near the last.
_WIDEST = 0.8
# The searches that one profile runs at a time: down and up, from two starts each.
PROFILE_SEARCHES = 4


class Profiles(NamedTuple):
    """Each quantity walked down and up from its estimate, with NaN after the walk's end.

    Attributes:
        deviance: Twice the rise in the loss, scaled to be chi-squared with one degree of freedom.
        bounded: Whether the walk ended on a bound.
    """

    value: Float[np.ndarray, "windows names 2 points"]
    deviance: Float[np.ndarray, "windows names 2 points"]
    bounded: Bool[np.ndarray, "windows names 2"]

    def ends(self, quantile: float) -> Float[np.ndarray, "windows names 2"]:
        """Where the deviance first reaches `quantile` squared, or else the bound, or else NaN."""
        root = np.sqrt(self.deviance)
        crossed = (root >= quantile).any(axis=-1)
        after = np.where(crossed, np.argmax(root >= quantile, axis=-1), np.isfinite(root).sum(axis=-1) - 1)
        (r0, r1), (v0, v1) = (
            [np.take_along_axis(each, (after - back)[..., None], -1)[..., 0] for back in (1, 0)]
            for each in (root, self.value)
        )
        between = v0 + (v1 - v0) * (quantile - r0) / (r1 - r0)
        return np.where(crossed, between, np.where(self.bounded, v1, np.nan))


def directions(study: Study, structure: Structure) -> dict[str, np.ndarray]:
    """What can be profiled, and the way in which each coordinate that it holds moves to raise it.

    The members of a combination are all held: how it is shared between them changes no curve.
    """
    identity = np.eye(study.objective.size)
    found = {name: identity[where[0]] for name, where in positions(study).items() if len(where) == 1}
    for each in structure.combinations:
        if all(name in found for name in each.weights):
            found[each.name] = np.sum([np.sign(w) * found[name] for name, w in each.weights.items()], axis=0)
    return found


def profiles(
    sandwich: Sandwich, settings: Mapping[str, Any], losses: np.ndarray, names: Sequence[str], limit: float
) -> Profiles:
    """Every window's walks at once, a step at a time, each until its deviance passes `limit`."""
    study, fits, count = sandwich.study, sandwich.fits, len(sandwich.fits.which)
    moves = np.array([directions(study, sandwich.structure)[name] for name in names])
    gradients = np.stack([sandwich.quantities[name].gradient for name in names], axis=1)
    errors = sandwich.errors(gradients)
    # The loss knows neither the noise's size nor its persistence. The ratio of the variance that allows for
    # both to the one that the curvature alone implies puts it on the scale of a log-likelihood.
    scale = errors**2 / ((gradients @ sandwich.root) ** 2).sum(axis=2)
    response = (gradients * moves / study.objective.unknowns.per_unit(fits.point, fits.unit)[:, None]).sum(
        axis=2
    )
    width = np.fmin(normal_quantile(0.95) * errors / np.abs(response), _WIDEST)

    shape = (count, len(names), 2)
    window, name, side = (each.ravel() for each in np.indices(shape))
    stride = (width[window, name] * (2 * side - 1))[:, None] * moves[name]
    value, loss = np.full((2, len(window), len(_OFFSETS)), np.nan)
    value[:, 0] = np.stack([sandwich.quantities[each].value for each in names], axis=1)[window, name]
    loss[:, 0], bounded = losses[window], np.zeros(len(window), bool)
    last, trend = fits.point[window], np.zeros_like(stride)
    for point in range(1, len(_OFFSETS)):
        risen = 2 * (loss[:, point - 1] - loss[:, 0]) / scale[window, name]
        target = np.clip(
            fits.point[window] + _OFFSETS[point] * stride, fits.lower[window], fits.upper[window]
        )
        held = moves[name] != 0
        bounded |= (risen < limit) & (np.abs(target - last) * held < 1e-9).all(axis=1)
        going = np.flatnonzero((risen < limit) & ~bounded)
        if not len(going):
            break
        part, gap = take(fits, window[going]), _OFFSETS[point] - _OFFSETS[point - 1]
        lower, upper = (np.where(held[going], target[going], end) for end in (part.lower, part.upper))
        starts = np.stack([last[going], last[going] + gap * trend[going]], axis=1)
        starts = np.clip(starts, lower[:, None], upper[:, None])
        part, loss[going, point] = refitted(study, settings, part._replace(lower=lower, upper=upper), starts)
        trend[going], last[going] = (part.point - last[going]) / gap, part.point
        found = quantities(study, part.which, part.estimates)
        found |= {each.name: each.of(found) for each in sandwich.structure.combinations}
        value[going, point] = np.array([found[each].value for each in names])[
            name[going], np.arange(len(going))
        ]
    deviance = 2 * (loss - loss[:, :1]) / scale[window, name, None]
    # Along a ridge a walk may find a slightly better fit, which is as good as the best.
    deviance = np.maximum(deviance, 0).reshape(*shape, -1)
    return Profiles(
        np.where(np.isnan(deviance), np.nan, value.reshape(deviance.shape)), deviance, bounded.reshape(shape)
    )
