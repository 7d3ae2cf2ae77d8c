"""Normalised sensitivity indices: the per cent change in an outcome for each per cent in a parameter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.compiling import compiled_plainly
from ...backend.placement import job
from ...core.arrays import is_traced
from ...core.errors import SolveError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.parameters import declared, schedules_of, with_values
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.state import State
from ...core.time.schedules import scaled
from ..steady_states.equilibria import entries
from .outcomes import Outcome, Simulated, as_outcome, explain_failure, is_traceable, outcome_label

if TYPE_CHECKING:
    import pandas as pd


@storable("Indices")
@jax.tree_util.register_pytree_node_class
class Indices(Result, State):
    """Sensitivity indices by parameter name. A parameter that is an array has one for each entry."""

    __slots__ = ()

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return "complete" if all(np.isfinite(each).all() for each in self.values()) else "incomplete"

    def findings(self) -> list[str]:
        """The parameter that matters most."""
        name, index = max(entries(self).items(), key=lambda row: round(abs(row[1]), 12))
        return [f"Raising {name} by 1% changes the outcome by {index:+.3g}%, and no parameter matters more."]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter or entry, the most influential first."""
        import pandas as pd

        rows = sorted(entries(self).items(), key=lambda row: -round(abs(row[1]), 12))
        return pd.DataFrame(rows, columns=["parameter", "sensitivity"])

    def _contents(self) -> dict[str, Any]:
        return dict(self)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> "Indices":
        return cls(contents, "parameter")

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<array {np.shape(value)}>" if is_traced(value) or np.ndim(value) else f"{value:.6g}"

        return f"Indices({', '.join(f'{name}={show(value)}' for name, value in self.items())})"


@job
def sensitivity_indices(
    model: Model | Outbreak, outcome: Outcome | None = None, *, disease_free: Mapping[str, Any] | None = None
) -> Indices:
    """(∂y/∂p)(p/y) for each parameter p, where y is R0 or another outcome. Works under `jit` and `vmap`.

    A parameter at zero has index 0, and a schedule is scaled as a whole.

    Args:
        model: The model, or an `Outbreak`.
        outcome: Any function from a model to one number, such as `PeakInfected(initial, times)`. The default
            is R0. Derivatives are exact if JAX can trace it, and central differences otherwise.
        disease_free: The population without infection, as for `r0`.
    """
    model, outcome, _ = as_outcome(model, outcome, disease_free)
    scheduled = schedules_of(model)
    ones = {n: np.ones(() if n in scheduled else np.shape(getattr(model, n))) for n in declared(model)}
    derive = _derivatives if is_traceable(model, outcome) else _differences
    value, slopes = derive(outcome, model, ones)
    if is_traced((value, slopes)):
        return Indices({name: slopes[name] / value for name in ones}, "parameter")
    if not np.isfinite(value):
        explain_failure(model, outcome)
    if float(value) == 0:
        raise SolveError(
            f"{outcome_label(outcome)} is 0, so it has no relative change. Move a parameter off 0."
        )
    indices = {name: np.asarray(slopes[name]) / float(value) for name in ones}
    # What is left of terms that cancel is rounding, not an effect.
    noise = 64 * np.finfo(np.asarray(value).dtype).eps
    return Indices(
        {name: np.where(np.abs(v) < noise, 0.0, v)[()] for name, v in indices.items()}, "parameter"
    )


def _with_factors(model: Model, factors: Mapping[str, Any]) -> Model:
    return with_values(
        model, {name: scaled(getattr(model, name), factor) for name, factor in factors.items()}
    )


@compiled_plainly
def _derivatives(outcome: Outcome, model: Model, ones: dict[str, Any]) -> tuple[Array, dict[str, Array]]:
    def twice(factors: dict[str, Array]) -> tuple[Array, Array]:
        value = jnp.asarray(outcome(_with_factors(model, factors)), dtype=float)
        return value, value

    # Reverse mode suits a contact matrix, but not every solver loop allows it, nor every one forward mode.
    many = sum(map(np.size, ones.values())) > 32 and not isinstance(outcome, Simulated)
    first, second = (jax.jacrev, jax.jacfwd) if many else (jax.jacfwd, jax.jacrev)
    try:
        slopes, value = first(twice, has_aux=True)(ones)
    except (TypeError, ValueError):
        slopes, value = second(twice, has_aux=True)(ones)
    return value, slopes


def _differences(outcome: Outcome, model: Model, ones: dict[str, Any]) -> tuple[float, dict[str, np.ndarray]]:
    step = float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)
    slopes = {name: np.zeros_like(one) for name, one in ones.items()}
    for name, slope in slopes.items():
        for entry in np.ndindex(slope.shape):
            for sign in (1, -1):
                factor = ones[name].copy()
                factor[entry] += sign * step
                slope[entry] += sign * float(outcome(_with_factors(model, {name: factor}))) / (2 * step)
    return float(outcome(model)), slopes
