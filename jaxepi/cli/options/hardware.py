"""The options that say where a command runs."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from ..invocation import CLEANUP
from .groups import option

HARDWARE = "Hardware"


@dataclasses.dataclass(frozen=True)
class DeviceChoice:
    device: Annotated[
        str | None,
        option(
            HARDWARE,
            "cpu, gpu or gpu:N. By default wide work goes to the GPUs, and the rest to the CPU.",
            "NAME",
        ),
    ] = None

    def place_command(self) -> None:
        """Make the rest of the command one job, so that its plots and report follow the same rule."""
        from ...backend.placement import job_on

        CLEANUP.get().enter_context(job_on(self.device))


@dataclasses.dataclass(frozen=True)
class Hardware(DeviceChoice):
    distributed: Annotated[
        bool,
        typer.Option("--distributed", help="Share the work in a Slurm or MPI job.", rich_help_panel=HARDWARE),
    ] = False
    coordinator: Annotated[
        str | None,
        option(HARDWARE, "Share the work with other processes; process 0 listens here.", "HOST:PORT"),
    ] = None
    processes: Annotated[int | None, option(HARDWARE, "How many processes share it.")] = None
    process_id: Annotated[int | None, option(HARDWARE, "Which of them this is, from 0.")] = None

    @property
    def shared(self) -> bool:
        return self.distributed or (self.coordinator, self.processes, self.process_id) != (None, None, None)

    def start(self) -> int:
        """Join the other processes, if there are any, choose the devices, and return this process's number."""
        from ...backend.processes import join_cluster

        process = join_cluster(self.coordinator, self.processes, self.process_id) if self.shared else 0
        self.place_command()
        return process

    def arguments(self) -> dict[str, Any]:
        return {"device": self.device, "distributed": self.shared}


@dataclasses.dataclass(frozen=True)
class Checkpointing:
    checkpoint: Annotated[
        Path | None, option(HARDWARE, "Keep each finished region in this folder.", "DIR")
    ] = None
    resume: Annotated[bool, option(HARDWARE, "Go on from those in --checkpoint.", flag="--resume")] = False

    def arguments(self, job: str, overwrite: bool) -> dict[str, Any]:
        """The keywords for one of a command's jobs, each of which has a folder of its own."""
        return {
            "checkpoint": self.checkpoint and self.checkpoint / job,
            "resume": self.resume,
            "overwrite": overwrite,
        }
