"""The varying parameters and the effective reproduction number on each day of a window."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.effective import effective_number_and_growth
from .identifiability import Structure
from ..objective import Problem, Window
from .quantities import Quantity, column_name
from .linearisation import MANY, by_step, hastily, per_unit
from ..study import Study
from .covariance import WIDE, Local


def course_names(study: Study, structure: Structure) -> list[str]:
    """The columns of `course`, each followed by its standard error."""
    varying = [column_name(u.name) for u in study.problem.unknowns if u.varying]
    combined = [each.name for each in structure.combinations if set(each.weights) & set(varying)]
    names = [*varying, *combined, "r_effective"]
    return [name + suffix for name in names for suffix in ("", "_se")]


def course(local: Local) -> dict[str, Float[np.ndarray, "windows rows"]]:
    """The values on each row, and their standard errors where they are determined."""
    study, fits = local.study, local.fits
    spreads = bool(study.influence.susceptible)
    gradients, values = by_step(
        lambda problem, *rest: hastily(_course, len(study) >= MANY)(problem, spreads, *rest),
        study.problem,
        (fits.point, fits.windows),
        fits.substeps,
    )
    gradients = gradients * per_unit(study.problem, fits.point, fits.unit)[:, None, None]
    # Rows go before windows here, so that a constant member of a combination is repeated for each.
    daily = [*(column_name(u.name) for u in study.problem.unknowns if u.varying), "r_effective"]
    found = {name: Quantity(values[:, k].T, gradients[:, k].swapaxes(0, 1)) for k, name in enumerate(daily)}
    found |= {each.name: each.of(local.quantities | found) for each in local.structure.combinations}
    columns = {}
    for name in course_names(study, local.structure)[::2]:
        value, gradient = found[name].value.T, found[name].gradient.swapaxes(0, 1)
        if name == "r_effective":
            error = local.derived_errors(value, gradient)
        else:
            error = local.errors(gradient)
            error[~(WIDE * error < np.abs(value)) | (name in local.structure.confounded)] = np.nan
        columns |= {name: np.where(np.isfinite(value), value, np.nan), f"{name}_se": error}
    return columns


def _course(problem: Problem, spreads: bool, substeps: Any, z: Array, windows: Window) -> tuple[Array, Array]:
    times = jnp.arange(windows.observed[0].shape[1], dtype=float)

    def values(z: Array, window: Window) -> tuple[Array, ...]:
        setting = problem.setting(problem.values(z, window), window.population)
        rows = [jax.vmap(getattr(setting.model, u.target))(times) for u in problem.unknowns if u.varying]
        number = jnp.full(len(times), jnp.nan)
        if spreads:
            states = problem.integrate(setting, len(times), substeps, lambda y: y[0])
            number = jax.vmap(lambda x, t: effective_number_and_growth(setting.model, x, t)[0])(states, times)
        return (jnp.stack([*rows, number]),) * 2

    return jax.vmap(jax.jacfwd(values, has_aux=True))(z, windows)
