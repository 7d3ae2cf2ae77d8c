"""The result of a stochastic simulation."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import as_floats, is_traced
from ...core.errors import InputError
from ...core.results.stored_names import storable
from ...core.results.trajectory import Simulation, Trajectory, peak_and_size

if TYPE_CHECKING:
    import pandas as pd


@storable("Paths")
class Paths(Simulation):
    """Paths of a Markov chain or of draws. `paths["I"]` is a compartment, `paths["infection"]` a cumulative flow.

    A failed path is NaN from the time it failed, and so is every summary from then on. The paths that run out
    of events are the large outbreaks, so leaving them out would bias it.

    Attributes:
        times: The times, in days.
        states: The compartments, each of shape `(paths, times, *groups)`.
        flows: How many people have taken each flow since the first time.
        outputs: The model's outputs.
        ok: Whether each path reached the last time.
        infected: The names of the compartments that hold infected people.
    """

    _axes_before_time: ClassVar[int] = 1

    infected: tuple[str, ...] = eqx.field(default=(), static=True)

    def mean(self) -> Trajectory:
        """The mean over the paths."""
        return self._summary(lambda numbers, values: numbers.mean(values, axis=0))

    def quantile(self, level: float) -> Trajectory:
        """A quantile over the paths, such as 0.5 for the median, of everything at each time."""
        if as_floats(level, "level").ndim or not 0 <= level <= 1:
            raise InputError(f"A quantile's level must be one number from 0 to 1, not {level!r}.")
        return self._summary(lambda numbers, values: numbers.quantile(values, level, axis=0))

    def extinction(self) -> Float[Array, " times"]:
        """The share of the paths in which nobody is infected, at each time."""
        if not self.infected:
            raise InputError('Extinction needs the infected compartments. Declare them: infected = ("I",).')
        numbers = jnp if is_traced(self) else np
        each = (numbers.asarray(self[name]) for name in self.infected)
        infected: Any = sum(values.reshape(*values.shape[:2], -1).sum(-1) for values in each)
        # Unlike a comparison, this keeps a failed path's NaN.
        return jnp.asarray(1 - numbers.minimum(infected, 1).mean(0))

    def to_frame(self, *, flows: bool = False, quantiles: Sequence[float] | None = None) -> "pd.DataFrame":
        """A row for each path and time, and a column for each compartment or group, and each flow if asked.

        With `quantiles`, such as `[0.025, 0.5, 0.975]`, those take the place of the paths.
        """
        import pandas as pd

        if quantiles is not None:
            frames = [self.quantile(level).to_frame(flows=flows) for level in quantiles]
            table = pd.concat(frames, ignore_index=True)
            table.insert(0, "quantile", np.repeat(quantiles, len(self.times)))
            return table
        return self._columns({"path": np.arange(len(self.ok)), "time": self.times}, flows)

    def findings(self) -> list[str]:
        """The peak and the size of the mean outbreak, and the chance that it is over by the last time."""
        said = peak_and_size(self.mean(), mean=True)
        if self.infected and np.all(self.ok):
            said.append(
                f"Nobody is infected on {self._when(float(self.times[-1]))} in {self.extinction()[-1]:.1%} of "
                f"the {len(self.ok):,} paths."
            )
        return said

    def _summary(self, reduce: Callable[[Any, Any], Any]) -> Trajectory:
        # NumPy sorts far faster on a CPU, and compiles nothing.
        numbers = jnp if is_traced(self) else np
        return self._reduced(
            lambda values: jax.device_put(reduce(numbers, numbers.asarray(values))),
            jax.device_put(numbers.asarray(self.ok).all()),
        )

    def __repr__(self) -> str:
        failed = 0 if is_traced(self.ok) else int(np.sum(~np.asarray(self.ok)))
        return (
            f"Paths({self.ok.shape[-1]} paths of {', '.join(self.states)} at {self.times.shape[-1]} times"
            f"{f', {failed} unfinished' if failed else ''})"
        )
