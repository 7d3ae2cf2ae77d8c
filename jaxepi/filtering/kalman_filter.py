"""The extended Kalman filter on a model's own scale, with the noise given: ordinary or fractional."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.arrays import is_traced, require_count
from ..backend.compiling import compiled, single_kernel
from ..backend.devices import map_blocks
from ..core.errors import InputError, JaxepiWarning, SolveError, require_names
from ..core.model import Model
from .kalman import Pass, backward
from .maximum_likelihood import most_likely
from .errors import error_table
from .filter_inputs import Problem, Variances, pose

if TYPE_CHECKING:
    import pandas as pd

_LANES = 32  # series in one call of the kernel


class Filtered(eqx.Module):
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
    _problem: Problem

    def __getitem__(self, name: str) -> Array:
        system = self._problem.system
        require_names("compartment or drifting parameter", [name], self._names())
        values = self.mean[..., system.places[name]]
        if name not in system.drifting:
            return values.reshape(*values.shape[:-1], *system.shapes[system.model.compartments.index(name)])

        def at(t: Array, drift: Array) -> Array:
            return getattr(system.model.at(t), name) * jnp.exp(drift)

        times = jnp.broadcast_to(self._problem.times, values.shape[:-1])
        found = jax.vmap(at)(times.ravel(), values.ravel())
        return found.reshape(*times.shape, *found.shape[1:])

    def _names(self) -> tuple[str, ...]:
        return (*self._problem.system.model.compartments, *self._problem.system.drifting)

    def _batch(self) -> dict[str, Sequence[int]]:
        return {"member": range(int(np.size(self.log_likelihood)))} if np.ndim(self.log_likelihood) else {}

    def errors(self) -> "pd.DataFrame":
        """Each series' errors after the update, one step ahead, and of repeating the last observation."""
        labels = {**self._batch(), "series": [signal.label for signal in self._problem.system.signals]}
        return error_table(labels, self._problem.observed, self.fitted, self.one_step)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time, with each compartment, summed over any groups, and each drifting parameter."""
        import pandas as pd

        labels = {
            **self._batch(),
            "time": np.asarray(self._problem.times).reshape(-1, self.mean.shape[-2])[0],
        }
        index = pd.MultiIndex.from_product([list(each) for each in labels.values()], names=list(labels))
        columns = {name: np.asarray(self[name]).reshape(len(index), -1) for name in self._names()}
        drifting = self._problem.system.drifting
        table = {name: each.mean(1) if name in drifting else each.sum(1) for name, each in columns.items()}
        return pd.DataFrame(table, index).reset_index()

    def __repr__(self) -> str:
        return f"Filtered({', '.join(self._names())}; mean of shape {self.mean.shape})"


def kalman_filter(
    model: Model,
    initial: Mapping[str, Any],
    times: Any,
    observations: Mapping[str, Any],
    *,
    process_noise: Variances,
    observation_noise: Variances,
    initial_variance: Variances,
    drift: Mapping[str, ArrayLike] | None = None,
    order: ArrayLike | None = None,
    method: Literal["rk4", "euler"] | None = None,
    substeps: int = 1,
) -> Filtered:
    """The extended Kalman filter, with compartments kept non-negative. Works under `jit`, `vmap` and `grad`.

    Each set of variances is one number for all, a list in order, or a dict by name.

    Args:
        model: The model.
        initial: The state expected at `times[0]`, before that time's observation is seen.
        times: The times of the observations.
        observations: A value for each time, NaN where missing, by what it measures: `"I"`, `"I+Q"`, or a
            flow, counted since the time before. Arrays of shape (batch, times) are filtered as a batch, on
            all cores.
        process_noise: The variance added to each compartment from one time to the next.
        observation_noise: The variance of each observed series.
        initial_variance: The variance of each compartment of `initial`.
        drift: Parameters whose logarithm follows a random walk, each with the variance of one step. The
            logarithm starts with a variance of 1.
        order: A Caputo order in (0, 1], for the fractional filter of Ghani and Rantini (2024). It takes one
            L1 step from each time to the next, so the times must be evenly spaced.
        method: `"rk4"`, the default, or `"euler"`, which is what the L1 step becomes at order 1.
        substeps: How many steps of `method` lead from one time to the next.
    """
    problem = pose(
        model,
        initial,
        times,
        observations,
        process_noise,
        observation_noise,
        initial_variance,
        drift,
        order,
        method,
        substeps,
    )
    return solve(problem, ("observed",) * (problem.observed.ndim - 2))


def kalman_smoother(filtered: Filtered) -> Filtered:
    """The estimates given the whole series, later observations too. Works under `jit`, `vmap` and `grad`.

    Like the fractional filter, it takes the memory term as known.

    Args:
        filtered: What `kalman_filter` returned.
    """
    problem = _problem_of(filtered)
    return solve(problem, ("observed",) * (problem.observed.ndim - 2), smooth=True)


def _problem_of(filtered: Filtered) -> Problem:
    if not isinstance(filtered, Filtered) or filtered._problem.times.ndim != 1:
        raise InputError("Pass what kalman_filter returned. If it ran under vmap, make this call there too.")
    return filtered._problem


class LearnedNoise(eqx.Module):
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

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.converged):
            return "LearnedNoise(...)"
        return f"LearnedNoise(converged={bool(self.converged)})\n{self.to_frame().to_string(index=False)}"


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
    system = _problem_of(filtered).system
    process, observation, converged = _learn(
        filtered._problem, optimizer, tolerance, require_count(max_steps, "max_steps")
    )
    return LearnedNoise(
        dict(system.unpack(process)[0]),
        {signal.label: observation[k] for k, signal in enumerate(system.signals)},
        dict(zip(system.drifting, system.drifts(process), strict=True)),
        converged,
    )


@compiled
def _learn(problem: Problem, optimizer: Any, tolerance: float, max_steps: int) -> tuple[Array, Array, Array]:
    size = len(problem.process)

    def moved(point: Array) -> dict[str, Array]:
        factors = jnp.exp(point)
        return {
            "process": problem.process * factors[:size],
            "observation": problem.observation * factors[size:],
        }

    def terms(point: Array) -> Array:
        return dataclasses.replace(problem, **moved(point)).run().log_likelihood.ravel()

    reach = 25.0 * (jnp.concatenate([problem.process, problem.observation]) > 0)
    point, converged = most_likely(
        terms, 0 * reach, -reach, reach, optimizer, tolerance=tolerance, max_steps=max_steps
    )
    return moved(point)["process"], moved(point)["observation"], converged


def solve(problem: Problem, batched: tuple[str, ...], *, smooth: bool = False) -> Filtered:
    """Filter `problem`, in which the fields named in `batched` have a first axis of members."""
    members = {name: getattr(problem, name) for name in batched}
    shared = dataclasses.replace(problem, **dict.fromkeys(batched))
    if is_traced((problem, jax.device_put(0))):
        return Filtered(*_estimates(shared, members, smooth), _problem=problem)
    if not batched:
        found = _estimates(shared, members, smooth)
    else:
        members, count = jax.device_get(members), len(members[batched[0]])
        lanes = min(count, _LANES)

        def block(first: int) -> tuple[Array, ...]:
            # The last block overlaps the one before, so that all have one shape and one compilation.
            return _estimates(
                shared, {name: each[first : first + lanes] for name, each in members.items()}, smooth
            )

        firsts, found = [min(first, count - lanes) for first in range(0, count, lanes)], []
        for first, parts in zip(firsts, map_blocks(block, firsts), strict=True):
            found = found or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            for whole, part in zip(found, parts, strict=True):
                whole[first : first + lanes] = part
    failed = ~np.isfinite(np.asarray(found[-1]))
    if failed.all():
        raise SolveError(
            "The filter broke down: its state is no longer finite. Take more substeps, check that the "
            "model's parameters suit the size of the observations, or give the observations some noise."
        )
    if failed.any():
        message = f"The filter broke down on {failed.sum()} of {failed.size} series. Their results are NaN."
        warnings.warn(message, JaxepiWarning, stacklevel=3)
    return Filtered(*found, _problem=problem)  # pyright: ignore[reportArgumentType]


@compiled
def _estimates(shared: Problem, members: dict[str, Array], smooth: bool) -> tuple[Array, ...]:
    system = shared.system

    def run(own: dict[str, Array]) -> Pass:
        return dataclasses.replace(shared, **own).run()

    def summary(record: Pass) -> tuple[Array, ...]:
        belief = backward(record, shared.lower, np.inf) if smooth else record.updated
        # A state that fails after the last observation would otherwise leave the likelihood finite.
        total = record.log_likelihood.sum() + 0 * record.updated.mean[-1].sum()
        return (
            *belief,
            jax.vmap(system.read)(belief.mean),
            jax.vmap(system.read)(record.predicted.mean),
            total,
        )

    def estimates() -> tuple[Array, ...]:
        # Series that share all else run in lanes.
        record = (run if set(members) <= {"observed"} else jax.vmap(run))(members)
        return (jax.vmap(summary) if members else summary)(record)

    return estimates() if smooth else single_kernel(estimates)()
