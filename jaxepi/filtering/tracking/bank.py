"""Running a bank of filters, each with its own settings, on every region."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...backend.batching import Arrays, Runner, in_blocks
from ...core.running import runner_for
from .reports import Region, Reports
from .settings import Settings

LANES = 16  # filters in one call of a kernel
# Gives `kernel(tracker, settings, counts, steps)` for the whole bank, with its filters on the first axis.
RunBank = Callable[[Callable[..., Any]], Any]


def for_each_region(
    work: Callable[[Region, RunBank], Arrays],
    reports: Reports,
    bank: Settings,
    running: Mapping[str, Any],
    options: dict[str, Any],
    *,
    length: int | None = None,
    ahead: int = 1,
) -> Arrays:
    """The arrays that `work` gives for each region, stacked. `options` is what else they depend on."""
    settings = {name: np.asarray(values).tolist() for name, values in bank._asdict().items()}
    runner = runner_for(running, lambda: reports.identity() | options | {"noise": settings})
    # The first region settles which parameters drift, for all of them.
    first = reports.region(0, length, ahead)
    # With few regions, the cores share each one's bank instead.
    spread = Runner(runner.devices).in_blocks if len(reports.regions) < 2 * runner.workers else in_blocks

    def one(which: np.ndarray) -> Arrays:
        region = reports.region(int(which[0]), length, ahead) if which[0] else first

        def run_bank(kernel: Callable[..., Any]) -> Any:
            return spread(
                lambda some, _: kernel(region.tracker, some, region.counts, region.steps), bank, LANES
            )

        return {name: np.asarray(values)[None] for name, values in work(region, run_bank).items()}

    return runner.gathered(one, len(reports.regions), 1)
