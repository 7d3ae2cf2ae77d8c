"""Running independent blocks of work on every core and device at hand."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from ..core.errors import InputError

B = TypeVar("B")
R = TypeVar("R")


def local_devices(device: str | None = None) -> list[Any]:
    """This process's devices: all of the default kind, all of a kind such as `gpu`, or one such as `gpu:1`."""
    if device is None:
        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    kind, _, number = device.lower().partition(":")
    try:
        found = jax.local_devices(backend=kind)
        return [found[int(number)]] if number else found
    except (RuntimeError, ValueError, IndexError):
        hint = ' For an NVIDIA GPU, install the "cuda" extra.' if kind in ("gpu", "cuda") else ""
        raise InputError(
            f"There is no device {device!r}. JAX sees {describe(jax.local_devices())}; choose that.{hint}"
        ) from None


def describe(devices: list[Any]) -> str:
    """The devices in a few words."""
    if devices[0].platform == "cpu":
        return f"cpu ({cores()} cores{f', {len(devices)} devices' if len(devices) > 1 else ''})"
    return f"{len(devices)} x {devices[0].device_kind}"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers(devices: list[Any]) -> int:
    """How many blocks run at once. A CPU device runs one program on one core, but takes several programs."""
    return max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)


def map_blocks(function: Callable[[B], R], blocks: Iterable[B], device: str | None = None) -> Iterator[R]:
    """`function` of each block, in order, with its arrays as NumPy arrays.

    Blocks go to the local devices in turn and run in threads. Only a few are taken from `blocks` ahead of the
    one being waited for, so memory stays bounded. Call it outside any JAX transformation.
    """
    devices = local_devices(device)
    count = workers(devices)
    wide = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def run(block: B, target: Any) -> R:
        # JAX's settings belong to a thread, so the caller's precision is handed on.
        # Naming the default device would make JAX trace again what the caller's thread has compiled.
        with jax.enable_x64(wide), jax.default_device(None if target == jax.local_devices()[0] else target):
            return jax.device_get(function(block))

    pending: collections.deque[Future[R]] = collections.deque()
    pool = ThreadPoolExecutor(count)
    try:
        for index, block in enumerate(blocks):
            pending.append(pool.submit(run, block, devices[index % len(devices)]))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
