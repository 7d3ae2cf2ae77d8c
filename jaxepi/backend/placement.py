"""The one rule that says on which devices a job computes.

1. A device that the user names gets the whole job.
2. Otherwise, work that is wide enough to fill a GPU goes to the GPUs.
3. Everything else stays on the CPU. It must not even put a number on a GPU, since JAX reserves 75% of a GPU's
   memory at its first use.

Under `jit`, `vmap` or `grad` the program is the user's own, and JAX places it.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from .devices import ALLOWED_DEVICES, Device, cpu_devices, default_devices, local_devices, on_devices
from .processes import divide_gpus
from .tracing import under_transformation

P = ParamSpec("P")
R = TypeVar("R")

# With fewer numbers than this side by side, a GPU mostly waits for its launches. It is an estimate: about the
# threads that an A100 holds at once when each takes all the registers that it may.
MIN_GPU_WIDTH = 20_000
_IN_JOB = contextvars.ContextVar("in_job", default=False)


def devices_for(width: float) -> list[Device]:
    """The devices for a part of the running job.

    Args:
        width: How many numbers it can compute side by side, such as problems times unknowns.
    """
    if allowed := ALLOWED_DEVICES.get():
        return list(allowed)
    return default_devices() if width >= MIN_GPU_WIDTH else cpu_devices()


def on_suited_device(inputs: PyTree, width: float) -> contextlib.AbstractContextManager[None]:
    """Place a solve that is one program, and no batch of blocks. `width` is as in `devices_for`."""
    return contextlib.nullcontext() if under_transformation(inputs) else on_devices(devices_for(width)[:1])


@contextlib.contextmanager
def job_on(device: str | None = None, inputs: PyTree = None) -> Iterator[None]:
    """Run a job: on the devices that the user named, or else on the CPU but for the parts that ask `devices_for`.

    Args:
        device: A name such as `"gpu:1"`. Without one, the user may have set `jax.default_device`.
        inputs: The job's arguments. Putting one of them on a device names that device too.
    """
    if device is None and _IN_JOB.get():
        yield
        return
    named = _devices_set_in_jax(inputs) if device is None else local_devices(device)
    with _in_job(), on_devices(named or cpu_devices(), exclusive=bool(named)):
        yield


@contextlib.contextmanager
def block_on(device: Device) -> Iterator[None]:
    """In a worker thread, run one block of a job wholly on `device`."""
    with _in_job(), on_devices([device]):
        yield


@contextlib.contextmanager
def _in_job() -> Iterator[None]:
    token = _IN_JOB.set(True)
    try:
        yield
    finally:
        _IN_JOB.reset(token)


def _devices_set_in_jax(inputs: PyTree) -> list[Device]:
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return sorted(leaf.sharding.addressable_devices, key=lambda device: device.id)
    return [] if jax.config.jax_default_device is None else local_devices()  # pyright: ignore[reportAttributeAccessIssue]


def job(function: Callable[P, R]) -> Callable[P, R]:
    """Make each call of a public function one job.

    Its keyword `device` names the device. Failing that, a result that is its first argument may have a
    `_named_device`, so that a table or a refit runs where the user sent the fit.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if kwargs.get("distributed") and jax.distributed.is_initialized():
            divide_gpus()
        device = kwargs.get("device")
        if device is None and (_IN_JOB.get() or _has_one_cpu_only()):
            return function(*args, **kwargs)
        if device is None and args and hasattr(type(args[0]), "_named_device"):
            device = args[0]._named_device  # pyright: ignore[reportAttributeAccessIssue]
        inputs = _array_holders([*args, *kwargs.values()])
        if under_transformation(inputs):
            return function(*args, **kwargs)
        with job_on(device, inputs):  # pyright: ignore[reportArgumentType]
            return function(*args, **kwargs)

    return run


def _has_one_cpu_only() -> bool:
    """There is then nothing to choose, and a call is spared the time of choosing."""
    return [each.platform for each in jax.local_devices()] == ["cpu"]


def _array_holders(value: object) -> list[PyTree]:
    """The values of some arguments. JAX would refuse a dict whose keys it cannot sort, such as 1 and "a"."""
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return [each for item in items for each in _array_holders(item)]
    return [value]


class JobMethods:
    """In jaxepi's subclasses, each public method and property is a `job`, as are calls, indexing and display."""

    __slots__ = ()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("jaxepi."):
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in ("__call__", "__getitem__", "__repr__", "_repr_html_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, job(member))
            elif isinstance(member, classmethod | staticmethod):
                setattr(cls, name, type(member)(job(member.__func__)))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(job(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = job(member.func)
