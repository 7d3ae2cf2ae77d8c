"""The extended Kalman filter on a model's own scale, with the noise given: ordinary or fractional."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal, Unpack

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.compiling import compiled, single_kernel
from ..backend.devices import on_cpu, on_devices, platform_of, workers
from ..backend.placement import job, on_suited_device
from ..backend.tracing import under_transformation
from ..core import arrays
from ..core.errors import SolveError, warn
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.results.checkpoints import digest, model_digest
from ..core.running import Running, refuse_running, runner_for
from .filter_inputs import FilterInputs, Variances, checked_inputs
from .filtered import Filtered, inputs_of
from .kalman import Pass, backward

# The series in one call of the kernel. Few keep their covariances in a CPU's nearest cache. But where those hold
# less than `_LIGHT` numbers over all times, so few take no longer than the call itself, and a large batch has more.
_CPU_LANES, _LIGHT_LANES, _LIGHT = 32, 128, 10_000
_GPU_LANES = 32_768
# The most numbers in a GPU block's covariances. It holds a few such arrays, of 1 GB each in float64.
_GPU_NUMBERS = 2**27


@job
def kalman_filter(
    model: Model | Outbreak,
    initial: Any = None,
    times: Any = None,
    observations: Any = None,
    *,
    process_noise: Variances,
    observation_noise: Variances,
    initial_variance: Variances,
    drift: Mapping[str, ArrayLike] | None = None,
    order: ArrayLike | None = None,
    method: Literal["rk4", "euler"] | None = None,
    substeps: int = 1,
    **running: Unpack[Running],
) -> Filtered:
    """The extended Kalman filter, with compartments kept non-negative. Works under `jit`, `vmap` and `grad`.

    Each set of variances is one number for all, a list in order, or a dict by name.

    Args:
        model: The model, or an `Outbreak`, whose times count from its date.
        initial: The state expected at `times[0]`, before that time's observation is seen. An outbreak has its
            own.
        times: The times or dates of the observations.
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
        **running: Where a batch runs, as in `fit`.
    """
    if isinstance(model, Outbreak) and observations is None:
        initial, times, observations = None, initial, times
    inputs = checked_inputs(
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
    return solve(inputs, ("observed",) * (inputs.observed.ndim - 2), running)


@job
def kalman_smoother(filtered: Filtered, **running: Unpack[Running]) -> Filtered:
    """The estimates given the whole series, later observations too. Works under `jit`, `vmap` and `grad`.

    Like the fractional filter, it takes the memory term as known.

    Args:
        filtered: What `kalman_filter` returned.
        **running: Where a batch runs, as in `fit`.
    """
    inputs = inputs_of(filtered)
    return solve(inputs, ("observed",) * (inputs.observed.ndim - 2), running, smooth=True)


def solve(
    inputs: FilterInputs, batched: tuple[str, ...], running: Mapping[str, Any], *, smooth: bool = False
) -> Filtered:
    """Filter `inputs`, in which the fields named in `batched` have a first axis of members."""
    members = {name: getattr(inputs, name) for name in batched}
    shared = dataclasses.replace(inputs, **dict.fromkeys(batched))
    if under_transformation(inputs):
        refuse_running(running)
        return Filtered(*_estimates(shared, members, smooth), _inputs=inputs)

    def identity() -> dict[str, Any]:
        system, numbers = inputs.system, jax.tree.leaves(dataclasses.replace(inputs, system=None))
        settings = [
            smooth,
            inputs.method,
            inputs.substeps,
            system.drifting,
            [each.label for each in system.signals],
        ]
        x = system.unpack(inputs.start.reshape(-1, system.packing.size)[0])[0]
        return {"model": model_digest(system.model, x), "data": digest(*numbers), "settings": settings}

    size = inputs.system.packing.size
    if batched or running:
        count = len(members[batched[0]]) if batched else 1
        whole = jax.device_get(members) if batched else np.zeros(1)

        def block(own: Any, _: Any) -> list[Any]:
            if not batched:
                return [each[None] for each in _estimates(shared, {}, smooth)]
            if not on_cpu() or smooth or batched != ("observed",):
                return list(_estimates(shared, own, smooth))
            # The lanes stay last, as the filter wrote them, until the one copy that joins the blocks.
            return [np.moveaxis(np.asarray(each), -1, 0) for each in _estimates(shared, own, smooth, -1)]

        runner = runner_for(running, identity, count * size**2)
        with on_devices(runner.devices):
            shared = arrays.on_device(shared)  # Once, and not with every block.
        found = runner.in_blocks(block, whole, _lanes(runner.devices, count, len(inputs.times) * size**2))
        found = found if batched else [each[0] for each in found]
    else:
        with on_suited_device(inputs, size**2):
            found = _estimates(shared, members, smooth)
    failed = ~np.isfinite(np.asarray(found[-1]))
    if failed.all():
        raise SolveError(
            "The filter broke down: its state is no longer finite. Take more substeps, check that the "
            "model's parameters suit the size of the observations, or give the observations some noise."
        )
    if failed.any():
        message = f"The filter broke down on {failed.sum()} of {failed.size} series. Their results are NaN."
        warn(message)
    return Filtered(*found, _inputs=inputs)  # pyright: ignore[reportArgumentType]


def _lanes(devices: list[Any], count: int, numbers: int) -> int:
    """How many of `count` series go in a block, if the covariances of each hold so many numbers."""
    if platform_of(devices[0]) == "cpu":
        light = numbers < _LIGHT and count >= 2 * _LIGHT_LANES * workers(devices)
        return _LIGHT_LANES if light else min(count, _CPU_LANES)
    # Each width is a program to compile, so they are powers of two.
    wanted = 2 ** math.ceil(math.log2(math.ceil(count / len(devices))))
    return max(1, min(wanted, _GPU_LANES, _GPU_NUMBERS // numbers))


@compiled
def _estimates(
    shared: FilterInputs, members: dict[str, Array], smooth: bool, axis: int = 0
) -> tuple[Array, ...]:
    """The arrays of a `Filtered`, with any members along `axis`."""
    system = shared.system

    def run(own: dict[str, Array]) -> Pass:
        return dataclasses.replace(shared, **own).run()

    def summary(record: Pass) -> tuple[Array, ...]:
        belief = backward(record, shared.lower, np.inf) if smooth else record.updated
        # A state that fails after the last observation would otherwise leave the likelihood finite.
        total = record.log_likelihood.sum() + 0 * record.updated.mean[-1].sum()
        return (
            *belief,
            jax.vmap(system.read)(shared.times, belief.mean),
            jax.vmap(system.read)(shared.times, record.predicted.mean),
            total,
        )

    def estimates() -> tuple[Array, ...]:
        # Series that share all else run in lanes.
        record = (run if set(members) <= {"observed"} else jax.vmap(run))(members)
        return (jax.vmap(summary, out_axes=axis) if members else summary)(record)

    return estimates() if smooth else single_kernel(estimates)()
