"""The noise variances that make a Kalman filter's observations most likely."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, Bool

from ..backend.compiling import compiled
from ..backend.placement import job
from ..core.arrays import is_traced, require_count
from ..core.results.result import Result
from ..core.results.stored_names import storable
from .filter_inputs import FilterInputs
from .filtered import Filtered, inputs_of
from .maximum_likelihood import most_likely

if TYPE_CHECKING:
    import pandas as pd

# A variance is searched within this factor of where it starts.
_REACH = np.exp(25.0)


@storable("LearnedNoise")
class LearnedNoise(Result, eqx.Module):
    """The variances that `learn_noise` found, each as `kalman_filter` takes it.

    Attributes:
        process_noise: By compartment.
        observation_noise: By series.
        drift: By drifting parameter.
        converged: Whether the search met its tolerance.
    """

    process_noise: dict[str, Array]
    observation_noise: dict[str, Array]
    drift: dict[str, Array]
    converged: Bool[Array, ""]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each variance, averaged over any groups."""
        import pandas as pd

        kinds = ("process_noise", "observation_noise", "drift")
        rows = [(kind, name, float(np.mean(v))) for kind in kinds for name, v in getattr(self, kind).items()]
        return pd.DataFrame(rows, columns=pd.Index(["kind", "name", "variance"]))

    @property
    def status(self) -> Any:
        """`"converged"` or `"max_steps"`."""
        return np.where(np.asarray(self.converged), "converged", "max_steps")[()]

    def findings(self) -> list[str]:
        """Each series' noise as a standard deviation."""
        doubt = "" if self.converged else " The search did not converge."
        sizes = (f"{name}: {float(np.mean(v)) ** 0.5:.3g}" for name, v in self.observation_noise.items())
        return [f"The most likely standard deviations of the observations are {', '.join(sizes)}.{doubt}"]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.converged):
            return "LearnedNoise(...)"
        return f"LearnedNoise(converged={bool(self.converged)})\n{self.to_frame().to_string(index=False)}"


@job
def learn_noise(
    filtered: Filtered,
    *,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-7,
    max_steps: int = 200,
) -> LearnedNoise:
    """The variances that maximise a filter's likelihood. Works under `jit` and `vmap`.

    Args:
        filtered: What `kalman_filter` returned. The search starts from its variances, and those that are zero
            stay zero. A batch of series shares one set.
        optimizer: Any Optax optimizer. By default, Levenberg-Marquardt on the outer product of the scores.
        tolerance: The relative change in the objective at which to stop.
        max_steps: The most evaluations of the likelihood.
    """
    system = inputs_of(filtered).system
    process, observation, converged = _learn(
        filtered._inputs, optimizer, tolerance, require_count(max_steps, "max_steps")
    )
    return LearnedNoise(
        dict(system.unpack(process)[0]),
        {signal.label: observation[k] for k, signal in enumerate(system.signals)},
        dict(zip(system.drifting, system.drifts(process), strict=True)),
        converged,
    )


@compiled
def _learn(
    inputs: FilterInputs, optimizer: Any, tolerance: float, max_steps: int
) -> tuple[Array, Array, Array]:
    start = {"process": inputs.process, "observation": inputs.observation}
    found, converged = most_likely(
        lambda variances: dataclasses.replace(inputs, **variances).run().log_likelihood.ravel(),
        start,
        {name: (value / _REACH, value * _REACH) for name, value in start.items()},
        optimizer,
        tolerance=tolerance,
        max_steps=max_steps,
    )
    return found["process"], found["observation"], converged
