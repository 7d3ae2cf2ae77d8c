"""The cores, devices and memory at hand."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .exceptions import InputError, warn

Device = Any  # `jax.Device` is a class of jaxlib's, which type checkers cannot read.
# Within `AS_GPU(True)`, code takes its branches for a GPU on any device. That is how they are tested and counted.
AS_GPU = jax.make_user_context(False)
# The only devices that the running job or block may use. It is empty if the job is free to choose.
ALLOWED_DEVICES = contextvars.ContextVar[tuple[Device, ...]]("allowed_devices", default=())
_TOO_FEW_GPUS = "A machine runs more processes than it has GPUs. Start one process for each GPU."


class GpuShare(NamedTuple):
    """A process's place among those that see the same GPUs.

    Attributes:
        rank: Its number among them, from 0.
        processes: How many they are.
        enough: Whether every process of the cluster gets a GPU, on every machine that has any.
    """

    rank: int = 0
    processes: int = 1
    enough: bool = True


_gpu_share = GpuShare()


def take_gpu_share(share: GpuShare) -> None:
    """From now on, use only this process's share of the machine's GPUs."""
    global _gpu_share
    _gpu_share = share


def _own_share(devices: list[Device]) -> list[Device]:
    return devices if devices[0].platform == "cpu" else devices[_gpu_share.rank :: _gpu_share.processes]


def default_devices() -> list[Device]:
    """This process's GPUs, or its CPU if it has none."""
    if own := _own_share(jax.local_devices()):
        return own
    warn(f"{_TOO_FEW_GPUS} This one uses the CPU, and the others will wait for it.")
    return cpu_devices()


def local_devices(device: str | None = None) -> list[Device]:
    """This process's devices: all of a kind such as `gpu`, one such as `gpu:1`, or those on which it now computes."""
    if device is None:
        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        if allowed := ALLOWED_DEVICES.get():
            return list(allowed)
        if isinstance(chosen, str | None):
            return _own_share(jax.local_devices(backend=chosen)) or cpu_devices()
        return [chosen]
    if not isinstance(device, str):
        raise InputError(f'device must be a name such as "cpu", "gpu" or "gpu:1", not {device!r}.')
    kind, colon, number = device.lower().partition(":")
    found = []
    with contextlib.suppress(RuntimeError):
        found = jax.local_devices(backend=kind) if kind else []
    if colon and number.isdecimal() and int(number) < len(found):
        return [found[int(number)]]
    if colon or not found:
        missing = kind in ("gpu", "cuda") and not found
        hint = ' For an NVIDIA GPU, install the extra "cuda13" or "cuda12".' if missing else ""
        raise InputError(f"There is no device {device!r}. Choose from: {', '.join(device_names())}.{hint}")
    # Every process refuses, since the others would wait for one that stopped alone.
    if found[0].platform != "cpu" and not _gpu_share.enough:
        raise InputError(_TOO_FEW_GPUS)
    return _own_share(found)


def device_names() -> list[str]:
    """The name that chooses each device: `cpu`, then `gpu:0`, `gpu:1` and so on."""
    others = [each for each in jax.local_devices() if each.platform != "cpu"]
    cpu = ["cpu"] if cpu_devices()[0].platform == "cpu" else []
    return cpu + [f"{each.platform}:{number}" for number, each in enumerate(others)]


def cpu_devices() -> list[Device]:
    """The CPU's devices, or the default ones if JAX was started without it."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return _own_share(jax.local_devices()) or jax.local_devices()


def platform_of(device: Device = None) -> str:
    """The kind of device to tune for. By default it is the one on which this thread now computes."""
    return "gpu" if AS_GPU.value else (device or local_devices()[0]).platform


def on_cpu() -> bool:
    """Whether to tune for a CPU. On a machine with a GPU, JAX's default backend does not say."""
    return platform_of() == "cpu"


def narrowed(width: int, count: int) -> int:
    """The width of a GPU's block for so many items. There are only two, since each is a program to compile."""
    return width // 32 if 0 < count <= width // 32 else width


def full_products() -> contextlib.AbstractContextManager[Any]:
    """Keep a GPU from multiplying float32 matrices in TF32, with its three digits, unless the user asked for that."""
    if on_cpu() or jax.config.jax_default_matmul_precision is not None:  # pyright: ignore[reportAttributeAccessIssue]
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def on_devices(devices: Sequence[Device], *, exclusive: bool = True) -> Iterator[None]:
    """In this thread, compute on the first of `devices`. If `exclusive`, no batch may use any but these."""
    token = ALLOWED_DEVICES.set(tuple(devices) if exclusive else ())
    # Naming the default device would make JAX trace again what has been compiled without naming it.
    first = None if devices[0] == jax.local_devices()[0] else devices[0]
    try:
        with jax.default_device(first), full_products():
            yield
    finally:
        ALLOWED_DEVICES.reset(token)


def describe(devices: list[Device]) -> str:
    """The devices in a few words."""
    if devices[0].platform == "cpu":
        return f"cpu ({cores()} cores{f', {len(devices)} devices' if len(devices) > 1 else ''})"
    return f"{len(devices)} x {devices[0].device_kind}"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def vector_lanes() -> int:
    """How many float64 the CPU's vector registers hold. More lanes than that only stand idle at a batch's end."""
    with contextlib.suppress(OSError):
        return 8 if "avx512f" in Path("/proc/cpuinfo").read_text() else 4
    return 4


def workers(devices: list[Device]) -> int:
    """How many blocks run at once. A CPU device runs one program on one core, but takes several programs."""
    return max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)


def memory_bytes() -> float:
    """The memory of this machine or container, or 16 GB where the system does not say."""
    total = 16e9
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(numbers: float, what: str, fix: str) -> None:
    """Refuse to hold so many numbers. Each is counted three times, as results are copied on their way out."""
    needed, total = 3 * 8 * numbers, memory_bytes()
    if needed > total:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:,.0f} GB. {fix}"
        )
