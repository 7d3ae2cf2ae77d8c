"""How far a prediction is from the data. Each loss is a negative log-likelihood, up to constants and scale."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array

# A series' scale is this share of its largest value in the window. Dividing by it makes several series count
# alike and the fit independent of the unit, and it is where the Huber loss turns from squared to linear.
SCALE_SHARE = 0.05
# The log loss adds this share of the scale, a thousandth of the largest value, so that zeros can be fitted.
LOG_OFFSET = 0.02
# An expected count stays above this, so that one case where none was expected is not infinitely unlikely.
LEAST_COUNT = 1e-6

Pointwise = Callable[[Array, Array, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss as functions of `(observed, predicted, scale, dispersion)`, point by point.

    Attributes:
        value: The loss, which is never negative.
        weight: Its curvature in the prediction, or a positive stand-in such as the expected curvature.
        counts: Whether the data must be independent counts. The loss is then a full log-likelihood, with no
            unknown noise level, and a running total is fitted by its increments.
        signed: Whether negative data can be fitted.
        dispersed: Whether each series has a dispersion to estimate.
    """

    value: Pointwise
    weight: Pointwise
    counts: bool = False
    signed: bool = False
    dispersed: bool = False


def _shifted(value: Array, scale: Array) -> Array:
    return jnp.maximum(value, 0) + LOG_OFFSET * scale


def _expected(mean: Array) -> Array:
    return jnp.maximum(mean, 0) + LEAST_COUNT


def _huber(y: Array, mean: Array, scale: Array, _: Array) -> Array:
    size = jnp.abs(mean - y) / scale
    return jnp.where(size < 1, size**2 / 2, size - 0.5)


def _poisson(y: Array, mean: Array, *_: Array) -> Array:
    mean = _expected(mean)
    return mean - xlogy(y, mean) + gammaln(y + 1)


def _negative_binomial(y: Array, mean: Array, _: Array, k: Array) -> Array:
    """With variance `mean + mean**2 / k`."""
    mean = _expected(mean)
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return k * jnp.log1p(mean / k) + y * jnp.log1p(k / mean) - ways


def _negative_binomial_weight(y: Array, mean: Array, _: Array, k: Array) -> Array:
    # The observed curvature in the log of the mean, which is always positive. Outliers make it far larger
    # than the expected one, with which steps would overshoot.
    mean = _expected(mean)
    return k * (y + k) / (mean * (mean + k) ** 2)


LOSSES = {
    "squared": Loss(
        lambda y, mean, scale, _: (mean - y) ** 2 * (0.5 / scale**2),
        lambda y, mean, scale, _: jnp.ones_like(mean) * (1 / scale**2),
        signed=True,
    ),
    "log": Loss(
        # A difference of 0.05 in logarithms counts as one scale does in the squared loss.
        lambda y, mean, scale, _: (
            (jnp.log(_shifted(mean, scale) / _shifted(y, scale)) / SCALE_SHARE) ** 2 / 2
        ),
        lambda y, mean, scale, _: (SCALE_SHARE * _shifted(mean, scale)) ** -2,
    ),
    "huber": Loss(
        _huber, lambda y, mean, scale, _: 1 / (scale * jnp.maximum(scale, jnp.abs(mean - y))), signed=True
    ),
    "poisson": Loss(_poisson, lambda y, mean, *_: 1 / _expected(mean), counts=True),
    "negative_binomial": Loss(_negative_binomial, _negative_binomial_weight, counts=True, dispersed=True),
}
