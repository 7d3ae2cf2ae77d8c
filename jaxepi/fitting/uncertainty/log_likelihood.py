"""The log-likelihood of one window, as a pure function of values in their own units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.compiling import compiled_plainly
from ...core.aliases import current_unknown
from ...core.errors import InputError, require_names
from ...estimation.likelihoods import LIKELIHOODS, Likelihood, Noise, plus_offset
from ..objective import Objective, Window
from ..study import Study
from .linearisation import widened


def log_likelihood(
    study: Study, window: Window, substeps: int, estimates: Mapping[str, Any], values: Mapping[str, Any]
) -> Float[Array, ""]:
    """`window` holds NumPy arrays and units of one. Whatever `values` lacks is taken from `estimates`."""
    objective, columns = study.objective, study.panel.columns
    if not isinstance(values, Mapping):
        raise InputError(f'values must be a dict such as {{"recovery": 0.2}}, not {type(values).__name__}.')
    values = {name if name in estimates else current_unknown(name): value for name, value in values.items()}
    open_noise = [name for name, each in zip(columns, objective.likelihoods, strict=True) if not each.exact]
    extras = [f"{kind}[{name}]" for name in open_noise for kind in ("sd", "autocorrelation")]
    require_names("unknown", values, [*estimates, *extras], "the log-likelihood")
    values = {name: jnp.asarray(value, float) for name, value in {**estimates, **values}.items()}
    for name, estimate in estimates.items():
        if values[name].shape != np.shape(estimate):
            raise InputError(
                f"{name} has shape {values[name].shape}. Give {np.shape(estimate)}, or use jax.vmap for many."
            )
    objective = dataclasses.replace(objective, unknowns=objective.unknowns.in_own_units())
    point = objective.unknowns.packing.pack(values)
    series = zip(
        objective.likelihoods,
        _predict(objective, point, window, substeps),
        objective.noises(point, window),
        strict=True,
    )

    total = jnp.zeros(())
    for name, observed, (likelihood, predicted, noise) in zip(columns, window.observed, series, strict=True):
        rows = np.flatnonzero(np.isfinite(observed))
        y, mean = jnp.asarray(observed[rows]), predicted[rows]
        if likelihood.exact:
            trials = None if noise.trials is None else noise.trials[rows]
            total += likelihood.log_prob(y, mean, noise._replace(trials=trials)).sum()
        elif len(rows):
            sd, rho = values.get(f"sd[{name}]"), values.get(f"autocorrelation[{name}]", 0.0)
            total += _autoregression(likelihood, y, mean, noise, sd, rho)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _autoregression(likelihood: Likelihood, y: Array, mean: Array, noise: Noise, sd: Any, rho: Any) -> Array:
    """The log-density of errors that follow a stationary AR(1). Without `sd`, at the size that is most likely.

    Given the error before it, each report is expected `rho` times that error off the curve, with the standard
    deviation sd √(1 - rho²).
    """
    logarithmic = likelihood.name == "log"
    errors = jnp.log(plus_offset(y, noise) / plus_offset(mean, noise)) if logarithmic else y - mean
    carried, narrowing = (
        jnp.append(0, rho * errors[:-1]),
        jnp.append(1, jnp.full(len(y) - 1, jnp.sqrt(1 - rho**2))),
    )
    sd = jnp.sqrt(jnp.mean(((errors - carried) / narrowing) ** 2)) if sd is None else sd
    density = LIKELIHOODS["normal"].log_prob(errors, carried, Noise(sd * narrowing)).sum()
    # The density is that of the data, not of their logarithms.
    return density - jnp.log(plus_offset(y, noise)).sum() if logarithmic else density


@compiled_plainly
def _predict(objective: Objective, point: Array, window: Window, substeps: int) -> tuple[Array, ...]:
    """Compiled, since a bare call would otherwise compile the solver's loop anew each time."""
    return widened(objective).predict(point, window, substeps)
