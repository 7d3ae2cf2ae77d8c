"""A whole search as one launch: the kernel that is generated from the fit's own model, step and optimizer."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...backend.batching import take
from ...backend.compiling import by_shape
from ...backend.devices import local_devices, on_cpu
from ...backend.kernel.launch import Kernel
from ...backend.kernel.program import Unsupported
from ...optimize.loop import Evaluation, minimise
from ...optimize.queue import Minima
from ..one_pass import in_one_pass

# On a GPU a new kernel first takes so many steps on so many problems, and JAX does the same on the CPU. Whole
# searches are not compared, since rounding alone can lead one to another minimum.
_STEPS, _PROBLEMS = 4, 8
_LOCK = threading.Lock()


def search_one(optimizer: optax.GradientTransformation, shared: Any, problem: Any) -> Minima:
    """What each thread does. Its steps are traced, so that one kernel serves every length of step."""
    (objective, substeps, tolerance, max_steps), (window, start, lower, upper) = shared, problem
    lane = jax.tree.map(lambda leaf: leaf[..., None], window)

    def evaluate(z: Any) -> Evaluation:
        return jax.tree.map(
            lambda leaf: leaf[..., 0], in_one_pass(objective, jnp.asarray(z)[:, None], lane, substeps)
        )

    ended = minimise(
        evaluate, start, lower, upper, optimizer, tolerance=tolerance, max_steps=max_steps, length=1
    )[0]
    return Minima(ended.point, ended.value, ended.steps, ended.status)


@dataclasses.dataclass
class Built:
    """A kernel, or why there is none, and the devices on which it has agreed with JAX."""

    kernel: Kernel | None = None
    refusal: str = ""
    trusted: set[Any] = dataclasses.field(default_factory=set)


@by_shape
def built(optimizer: optax.GradientTransformation, shared: Any, problem: Any, precision: str) -> Built:
    """The kernel for problems like this one. `precision` only tells one from another."""
    if obstacle := shared[0].obstacle_to_one_pass():
        return Built(refusal=obstacle)
    try:
        return Built(Kernel(functools.partial(search_one, optimizer), shared, problem))
    except Unsupported as error:
        return Built(refusal=str(error))


def search_in_threads(
    optimizer: optax.GradientTransformation, shared: Any, problems: Any, by_jax: Callable[[Any, int], Any]
) -> Minima:
    """Search for the minimum of each problem. The arguments are those of `search_one`, with problems stacked.

    `by_jax(problems, max_steps)` gives the losses that JAX reaches, by which a new kernel is checked on a GPU.

    Raises:
        Unsupported: If there is no kernel to be trusted.
    """
    device, real = local_devices()[0], jax.dtypes.canonicalize_dtype(float)
    with _LOCK:
        found = built(optimizer, shared, take(problems, 0), real.name)
        if found.kernel and not on_cpu() and device not in found.trusted:
            few = take(problems, np.unique(np.linspace(0, len(problems[1]) - 1, _PROBLEMS).astype(int)))
            own = found.kernel((*shared[:-1], np.int32(_STEPS)), few, device).value
            share = float(np.finfo(real).eps) ** (1 / 3)
            agrees = np.allclose(own, by_jax(few, _STEPS), rtol=share, atol=share, equal_nan=True)
            if agrees and np.isfinite(own).any():
                found.trusted.add(device)
            else:
                found.kernel, found.refusal = (
                    None,
                    "its losses differ from JAX's in a trial of a few problems",
                )
        if found.kernel is None:
            raise Unsupported(found.refusal)
        kernel = found.kernel
    return kernel(shared, problems, device)
