"""The varying parameters and the effective reproduction number on each day of a window."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.effective import effective_number_and_growth
from ..objective import Objective, Window
from ..study import Study
from .covariance import WIDE, Sandwich
from .identifiability import Structure
from .linearisation import MANY, by_step, run_once
from .quantities import Quantity, column_name


def over_time_columns(study: Study, structure: Structure) -> list[str]:
    """The columns of `over_time`, each followed by its standard error."""
    varying = [column_name(u.name) for u in study.objective.unknowns if u.curve]
    combined = [each.name for each in structure.combinations if set(each.weights) & set(varying)]
    names = [*varying, *combined, "r_effective"]
    return [name + suffix for name in names for suffix in ("", "_se")]


def over_time(sandwich: Sandwich) -> dict[str, Float[np.ndarray, "windows rows"]]:
    """The values on each row, and their standard errors where they are determined."""
    study, fits = sandwich.study, sandwich.fits
    spreads = bool(study.influence.susceptible)
    gradients, values = by_step(
        lambda objective, *rest: run_once(_over_time, len(study) >= MANY)(objective, spreads, *rest),
        study.objective,
        (fits.point, fits.windows),
        fits.substeps,
    )
    gradients = gradients * study.objective.unknowns.per_unit(fits.point, fits.unit)[:, None, None]
    # Rows go before windows here, so that a constant member of a combination is repeated for each.
    daily = [*(column_name(u.name) for u in study.objective.unknowns if u.curve), "r_effective"]
    found = {name: Quantity(values[:, k].T, gradients[:, k].swapaxes(0, 1)) for k, name in enumerate(daily)}
    found |= {each.name: each.of(sandwich.quantities | found) for each in sandwich.structure.combinations}
    columns = {}
    for name in over_time_columns(study, sandwich.structure)[::2]:
        value, gradient = found[name].value.T, found[name].gradient.swapaxes(0, 1)
        if name == "r_effective":
            error = sandwich.derived_errors(value, gradient)
        else:
            error = sandwich.errors(gradient)
            error[~(WIDE * error < np.abs(value)) | (name in sandwich.structure.confounded)] = np.nan
        columns |= {name: np.where(np.isfinite(value), value, np.nan), f"{name}_se": error}
    return columns


def _over_time(
    objective: Objective, spreads: bool, substeps: Any, z: Array, windows: Window
) -> tuple[Array, Array]:
    def values(z: Array, window: Window) -> tuple[Array, ...]:
        setting = objective.at(z, window)
        times = setting.times
        rows = [jax.vmap(getattr(setting.model, u.target))(times) for u in objective.unknowns if u.curve]
        number = jnp.full(len(times), jnp.nan)
        if spreads:
            states = objective.integrate(setting, window, substeps, lambda t, y: y[0])
            number = jax.vmap(lambda x, t: effective_number_and_growth(setting.model, x, t)[0])(states, times)
        return (jnp.stack([*rows, number]),) * 2

    return jax.vmap(jax.jacfwd(values, has_aux=True))(z, windows)
