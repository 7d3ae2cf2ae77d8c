"""The keywords that say where any batch runs, and the runner that they stand for."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import jax

from ..backend.batching import Progress, Runner
from ..backend.placement import devices_for
from ..backend.processes import process_index, require_same_job
from .errors import InputError, require_names
from .results.checkpoints import Checkpoint


class Placement(TypedDict, total=False):
    """The keywords that say where a batch runs and keeps its blocks. `fit` describes them."""

    device: str | None
    distributed: bool
    checkpoint: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool


class Running(Placement, total=False):
    """The keywords of every batched job."""

    progress: Progress | None


def checked_running(running: Mapping[str, Any]) -> None:
    """Refuse any mistake in the keywords, before any work is done. `job` has checked the device."""
    require_names("keyword", running, Running.__annotations__)
    if running.get("resume") and running.get("checkpoint") is None:
        raise InputError("resume=True needs checkpoint, the folder that the stopped run was given.")
    if running.get("distributed") and not jax.distributed.is_initialized():
        raise InputError("distributed=True needs a cluster. Call jax.distributed.initialize() first.")


def refuse_running(running: Mapping[str, Any]) -> None:
    """For a call under a JAX transformation, which is one program and no batch of blocks."""
    checked_running(running)
    if given := [name for name, value in running.items() if value]:
        raise InputError(f"{given[0]} cannot be used under jit, vmap or grad. Leave it out there.")


def runner_for(running: Mapping[str, Any], identity: Callable[[], dict[str, Any]], width: float) -> Runner:
    """The runner of a job.

    Args:
        running: The job's keywords.
        identity: Gives all that its results depend on, as JSON values by name.
        width: How many numbers it can compute side by side, which decides between the CPU and the GPUs.
    """
    checked_running(running)
    devices, distributed, folder = (
        devices_for(width),
        bool(running.get("distributed")),
        running.get("checkpoint"),
    )
    job = json.loads(json.dumps(identity())) if distributed or folder is not None else {}
    if distributed:
        require_same_job({name: json.dumps(value, sort_keys=True) for name, value in job.items()})
    store = None
    if folder is not None:
        store = Checkpoint(Path(folder), job, process_index() if distributed else 0)
        if running.get("resume"):
            store.require_same_run()
        else:
            store.clear(bool(running.get("overwrite")))
    return Runner(devices, distributed, running.get("progress"), store, bool(running.get("resume")))
