"""Sharing a batch between the processes of `jax.distributed`."""

import io

import jax
import numpy as np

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
    return jax.process_index()


def from_all_processes(arrays: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Every process's `arrays`, on every process. Shapes may differ, and values arrive bit for bit."""
    from jax.experimental.multihost_utils import process_allgather

    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = np.ravel(process_allgather(np.asarray(len(message))))
    messages = process_allgather(np.pad(message, (0, lengths.max() - len(message))))
    return [
        dict(np.load(io.BytesIO(each[:length].tobytes()), allow_pickle=False))
        for each, length in zip(np.reshape(messages, (len(lengths), -1)), lengths, strict=True)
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
