"""Sharing a batch between the processes of `jax.distributed`."""

import functools
import io
import os
import socket

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .devices import GpuShare, cpu_devices, on_devices, take_gpu_share
from .exceptions import InputError


def join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> int:
    """Start `jax.distributed` and return this process's number. A cluster's environment fills any gaps."""
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(f"--process-id counts from 0, so it must be below --processes, not {process_id}.")
    # JAX listens on every interface by default. A run on one machine should not be open to the network.
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:", "[::1]"))
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator if local else None
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Could not join a cluster ({str(error).splitlines()[0]}) Run under Slurm or MPI, or give "
            "--coordinator HOST:PORT, --processes and --process-id."
        ) from error
    divide_gpus()
    return process_index()


def process_index() -> int:
    """This process's number, from 0."""
    return cpu_devices()[0].process_index


def process_count() -> int:
    """How many processes the cluster has, or 1 without one."""
    return jax.process_count(cpu_devices()[0].client)


@functools.cache
def divide_gpus() -> None:
    """Deal out a machine's GPUs among the processes that see the same ones. Every process must call this.

    Slurm and MPI show each process only its own GPU, but processes that are started by hand see them all.
    """
    gpus = [each.local_hardware_id for each in jax.local_devices() if each.platform != "cpu"]
    seen = repr((socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES"), gpus))
    reports = from_all_processes({"seen": np.asarray(seen), "gpus": np.asarray(len(gpus))})
    everyone = [str(each["seen"]) for each in reports]
    enough = not any(0 < each["gpus"] < everyone.count(str(each["seen"])) for each in reports)
    take_gpu_share(GpuShare(everyone[: process_index()].count(seen), everyone.count(seen), enough))


def _all_gather(values: np.ndarray) -> np.ndarray:
    """Every process's `values`, stacked. They travel between the CPUs, so that no GPU is needed or reserved."""
    own = cpu_devices()[0]
    first = {each.process_index: each for each in reversed(jax.devices(own.client))}
    mesh = Mesh(np.array([first[number] for number in sorted(first)]), "process")
    split, whole = NamedSharding(mesh, PartitionSpec("process")), NamedSharding(mesh, PartitionSpec())
    with on_devices([own]):
        part = jax.device_put(values[None], own)
        stacked = jax.make_array_from_single_device_arrays((len(first), *values.shape), split, [part])
        return np.asarray(jax.jit(_identity, out_shardings=whole)(stacked).addressable_data(0))


def _identity(values: jax.Array) -> jax.Array:
    return values


def from_all_processes(arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Every process's `arrays`, on every process. Shapes may differ, and values arrive bit for bit."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = _all_gather(np.asarray(len(message)))
    messages = _all_gather(np.pad(message, (0, lengths.max() - len(message))))
    return [
        dict(np.load(io.BytesIO(each[:length].tobytes()), allow_pickle=False))
        for each, length in zip(messages, lengths, strict=True)
    ]


def require_same_job(digests: dict[str, str]) -> None:
    """Refuse to share work with processes whose `digests` of the data and settings differ from this one's."""
    jobs = from_all_processes({name: np.asarray(value) for name, value in digests.items()})
    differing = [name for name in digests if any(job.get(name) != jobs[0].get(name) for job in jobs)]
    if differing or any(job.keys() != jobs[0].keys() for job in jobs):
        raise InputError(
            f"The processes differ in their {', '.join(differing) or 'settings'}, so their results cannot be "
            "merged. Give every process the same files and the same call."
        )
