"""The result of the Kalman filter and of its smoother."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError, require_names
from ..core.results.result import Result
from ..core.results.stored_names import storable
from .errors import error_table, one_step_findings
from .filter_inputs import FilterInputs

if TYPE_CHECKING:
    import pandas as pd


@storable("Filtered")
class Filtered(Result, eqx.Module):
    """A filter's or a smoother's estimates. A batch of series adds a first axis to each.

    `filtered["I"]` is the estimate of a compartment, or of a drifting parameter, at each time.

    Attributes:
        mean: The state: the compartments in order, a count for each observed flow, then the log of the
            factor on each drifting parameter.
        covariance: Its covariance.
        fitted: Each observed series as the estimate has it.
        one_step: Each observed series as it was predicted before its observation was seen.
        log_likelihood: Of all the observations. It is NaN if the filter broke down.
    """

    mean: Float[Array, "*batch times state"]
    covariance: Float[Array, "*batch times state state"]
    fitted: Float[Array, "*batch times series"]
    one_step: Float[Array, "*batch times series"]
    log_likelihood: Float[Array, "*batch"]
    _inputs: FilterInputs
    # A loaded result has no model, so it has its estimates and tables ready made in place of `_inputs`.
    _stored: dict[str, Any] | None = None

    def __getitem__(self, name: str) -> Array:
        require_names("compartment or drifting parameter", [name], self._names())
        if self._stored:
            return self._stored["estimates"][name]
        system = self._inputs.system
        values = self.mean[..., system.packing.places[name]]
        if name not in system.drifting:
            return values.reshape(*values.shape[:-1], *system.packing.shapes[name])

        def at(t: Array, drift: Array) -> Array:
            return getattr(system.model.at(t), name) * jnp.exp(drift)

        times = jnp.broadcast_to(self._inputs.times, values.shape[:-1])
        found = jax.vmap(at)(times.ravel(), values.ravel())
        return found.reshape(*times.shape, *found.shape[1:])

    def _names(self) -> tuple[str, ...]:
        if self._stored:
            return tuple(self._stored["estimates"])
        return (*self._inputs.system.model.compartments, *self._inputs.system.drifting)

    def _batch(self) -> dict[str, Sequence[int]]:
        return {"member": range(int(np.size(self.log_likelihood)))} if np.ndim(self.log_likelihood) else {}

    def errors(self) -> "pd.DataFrame":
        """Each series' errors after the update, one step ahead, and of repeating the last observation."""
        if self._stored:
            return self._stored["errors"].copy()
        labels = {**self._batch(), "series": [signal.label for signal in self._inputs.system.signals]}
        return error_table(labels, self._inputs.observed, self.fitted, self.one_step)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time, with each compartment, summed over any groups, and each drifting parameter."""
        import pandas as pd

        if self._stored:
            return self._stored["table"].copy()
        labels = {
            **self._batch(),
            "time": np.asarray(self._inputs.times).reshape(-1, self.mean.shape[-2])[0],
        }
        index = pd.MultiIndex.from_product([list(each) for each in labels.values()], names=list(labels))
        columns = {name: np.asarray(self[name]).reshape(len(index), -1) for name in self._names()}
        drifting = self._inputs.system.drifting
        table = {name: each.mean(1) if name in drifting else each.sum(1) for name, each in columns.items()}
        return pd.DataFrame(table, index).reset_index()

    @property
    def status(self) -> Any:
        """`"solved"`, or `"failed"` where the filter broke down: one word, or one for each series of a batch."""
        return np.where(np.isfinite(np.asarray(self.log_likelihood)), "solved", "failed")[()]

    def findings(self) -> list[str]:
        """How well the filter predicts each next observation."""
        return one_step_findings(self.errors())

    def _contents(self) -> dict[str, Any]:
        estimates = {name: self[name] for name in self._names()}
        stored = {"estimates": estimates, "errors": self.errors(), "table": self.to_frame()}
        return super()._contents() | {"_inputs": None, "_stored": stored}

    def __repr__(self) -> str:
        return f"Filtered({', '.join(self._names())}; mean of shape {self.mean.shape})"


def inputs_of(filtered: Filtered) -> FilterInputs:
    """What a filter was given, in order to run it again."""
    inputs = getattr(filtered, "_inputs", None) if isinstance(filtered, Filtered) else None
    if inputs is None or inputs.times.ndim != 1:
        raise InputError(
            "Pass what kalman_filter returned, not a loaded result. If it ran under vmap, make this call there too."
        )
    return inputs
