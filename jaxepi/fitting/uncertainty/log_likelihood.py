"""The log-likelihood of one window, as a pure function of values in their own units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, require_names
from ...estimation.likelihoods import LOG_OFFSET, LOSSES
from ..objective import Problem, Window
from .linearisation import widened
from ..study import Study


def log_likelihood(
    study: Study, window: Window, substeps: int, estimates: Mapping[str, Any], values: Mapping[str, Any]
) -> Float[Array, ""]:
    """`window` holds NumPy arrays and units of one. Whatever `values` lacks is taken from `estimates`."""
    loss, columns = LOSSES[study.request.loss], study.panel.columns
    if not isinstance(values, Mapping):
        raise InputError(f'values must be a dict such as {{"recovery": 0.2}}, not {type(values).__name__}.')
    extras = (
        []
        if loss.counts
        else [f"{kind}[{name}]" for name in columns for kind in ("noise", "autocorrelation")]
    )
    require_names("unknown", values, [*estimates, *extras], "the log-likelihood")
    values = {name: jnp.asarray(value, float) for name, value in {**estimates, **values}.items()}
    for name, estimate in estimates.items():
        if values[name].shape != np.shape(estimate):
            raise InputError(
                f"{name} has shape {values[name].shape}. Give {np.shape(estimate)}, or use jax.vmap for many."
            )
    # Without a floor, a coordinate is the value itself.
    plain = tuple(dataclasses.replace(each, floor=None) for each in study.problem.unknowns)
    problem = dataclasses.replace(study.problem, unknowns=plain)
    point = jnp.concatenate([values[each.name].ravel() for each in plain])
    predictions = _predict(problem, point, window, substeps)

    total = jnp.zeros(())
    for index, (name, predicted) in enumerate(zip(columns, predictions, strict=True)):
        observed = np.asarray(window.observed[index])
        rows = np.flatnonzero(np.isfinite(observed))
        observed, predicted = jnp.asarray(observed[rows]), predicted[rows]
        if loss.counts:
            total -= loss.value(
                observed, predicted, window.scale[index], values.get(f"dispersion[{name}]", 1.0)
            ).sum()
        elif len(rows):
            if study.request.loss == "log":
                offset = LOG_OFFSET * window.scale[index]
                observed, predicted = jnp.log(observed + offset), jnp.log(jnp.maximum(predicted, 0) + offset)
                total -= observed.sum()
            total += _normal(
                observed - predicted,
                values.get(f"noise[{name}]"),
                values.get(f"autocorrelation[{name}]", 0.0),
            )
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _normal(errors: Array, noise: Array | None, rho: Any) -> Array:
    """The log-density of a stationary autoregression. Without `noise`, at the size that is most likely."""
    innovations = jnp.append(errors[:1], (errors[1:] - rho * errors[:-1]) / jnp.sqrt(1 - rho**2))
    noise = jnp.sqrt(jnp.mean(innovations**2)) if noise is None else noise
    squares = jnp.sum((innovations / noise) ** 2) + (len(errors) - 1) * jnp.log1p(-(rho**2))
    return -squares / 2 - len(errors) * jnp.log(noise * (2 * np.pi) ** 0.5)


@eqx.filter_jit
def _predict(problem: Problem, point: Array, window: Window, substeps: int) -> tuple[Array, ...]:
    """Compiled, since a bare call would otherwise compile the solver's loop anew each time."""
    return widened(problem).predict(point, window, substeps)
