"""Errors of a filter: after the update, one step ahead, and of repeating the last value."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..backend.placement import job

if TYPE_CHECKING:
    import pandas as pd

ESTIMATES = ("updated", "one_step", "persistence")
MEASURES = ("rmse", "nrmse", "mse", "mape")


@job
def error_measures(estimate: ArrayLike, observed: ArrayLike) -> dict[str, Float[Array, "..."]]:
    """`rmse`, `nrmse`, `mse` and `mape` along the last axis. Works under `jit` and `vmap`.

    `nrmse` is the RMSE over the mean observation. `mape` is in per cent, and leaves out observations of zero.
    A measure with nothing to average is NaN.

    Args:
        estimate: The estimates.
        observed: The observations, with NaN where there is none.
    """
    estimate, observed = jnp.asarray(estimate, float), jnp.asarray(observed, float)
    seen = ~jnp.isnan(observed)
    observed = jnp.where(seen, observed, 0)
    error = jnp.where(seen, estimate, 0) - observed
    mse, size = jnp.mean(error**2, -1, where=seen), jnp.mean(observed, -1, where=seen)
    mape = 100 * jnp.mean(jnp.abs(error / jnp.where(observed == 0, 1, observed)), -1, where=observed != 0)
    nrmse = jnp.sqrt(mse) / jnp.where(size == 0, jnp.nan, size)
    return dict(zip(MEASURES, (jnp.sqrt(mse), nrmse, mse, mape), strict=True))


@jax.jit
def _compared(observed: Array, updated: Array, one_step: Array) -> dict[str, Array]:
    observed, updated, one_step = (jnp.swapaxes(each, -1, -2) for each in (observed, updated, one_step))
    axis = observed.ndim - 1
    latest = jax.lax.cummax(jnp.where(jnp.isnan(observed), 0, jnp.arange(observed.shape[-1])), axis)
    last = jnp.take_along_axis(observed, latest, axis)[..., :-1]
    # The first report has nothing to repeat, so it is left out of all three.
    scored = jnp.where(jnp.isnan(last), jnp.nan, observed[..., 1:])[..., None, :]
    return error_measures(jnp.stack([updated[..., 1:], one_step[..., 1:], last], axis), scored)


def error_table(
    labels: Mapping[str, Sequence[Any]], observed: Any, updated: Any, one_step: Any
) -> "pd.DataFrame":
    """A row for each combination of `labels` and each estimate. The arrays end in (times, series)."""
    import pandas as pd

    index = pd.MultiIndex.from_product([*map(list, labels.values()), ESTIMATES], names=[*labels, "estimate"])
    found = _compared(observed, updated, one_step)
    return pd.DataFrame({name: np.ravel(np.asarray(found[name])) for name in MEASURES}, index).reset_index()


def one_step_findings(errors: "pd.DataFrame") -> list[str]:
    """For each series of an `error_table`, how its predictions compare with repeating the last value."""
    means: Any = errors.groupby(["series", "estimate"], sort=False)["mse"].mean()
    return [
        f"One step ahead, {name} is predicted with an RMSE of {means[name, 'one_step'] ** 0.5:.3g}, against "
        f"{means[name, 'persistence'] ** 0.5:.3g} for repeating the last value."
        for name in dict.fromkeys(errors["series"])
    ]
