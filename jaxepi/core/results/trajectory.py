"""The result of a simulation."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import is_traced
from ..errors import SolveError, unknown_name
from ..state import State

if TYPE_CHECKING:
    import pandas as pd


class Trajectory(eqx.Module):
    """A model's course. `trajectory["I"]` is a compartment, `trajectory["infection"]` a cumulative flow.

    Attributes:
        times: The times, in days.
        states: The compartments, each of shape `(times, *groups)`.
        flows: How many people have taken each flow since the first time.
        ok: Whether the solve succeeded. A failure raises `SolveError`, except under `jit`, `vmap` or
            `grad`, where this is false and the values are NaN.
    """

    times: Float[Array, " times"]
    states: State
    flows: State
    ok: Bool[Array, "..."]

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        for group in (self.states, self.flows):
            if name in group:
                return group[name]
        raise unknown_name("compartment or flow", name, [*self.states, *self.flows])

    def to_frame(self, *, flows: bool = False) -> "pd.DataFrame":
        """A row for each time and a column for each compartment or group, and for each flow if asked."""
        import pandas as pd

        columns = {"time": np.asarray(self.times)}
        for name, values in {**self.states, **(self.flows if flows else {})}.items():
            values = np.asarray(values)
            for group in np.ndindex(values.shape[1:]):
                columns[group_label(name, group)] = values[:, *group]
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        span = "" if is_traced(self.times) else f" from {np.min(self.times):g} to {np.max(self.times):g}"
        return f"{type(self).__name__}({', '.join(self.states)} at {self.times.shape[-1]} times{span})"


def group_label(name: str, group: tuple[int, ...]) -> str:
    """The name of one entry of an array in a table: `I` for a scalar, `I[3]` for a group."""
    return f"{name}[{','.join(map(str, group))}]" if group else name


def require_solved(ok: Bool[Array, "..."], remedy: str) -> None:
    """Raise `SolveError` for a failed solve. Under a transformation the flag has to speak for itself."""
    if not is_traced(ok) and not np.all(ok):
        raise SolveError(remedy)
