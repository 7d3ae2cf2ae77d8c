"""Running a bank of filters, each with its own settings, on every region."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...backend.batching import Arrays, Runner, in_blocks
from ...backend.devices import on_cpu
from ...core.running import runner_for
from .log_scale_filter import Steps
from .report_grid import usual_length
from .reports import Region, Reports
from .settings import Settings

LANES = 16  # Filters in one call of a kernel on a CPU. A GPU takes them all.
# Gives `kernel(tracker, settings, counts, steps)` for the whole bank, with its filters on the first axis
# and the steps on the second.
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
    # The first region settles which parameters drift, for all of them.
    first = reports.region(0, length, ahead)
    # A block is one region, whose filters' covariances lie side by side.
    width = len(jax.tree.leaves(bank)[0]) * np.size(first.tracker.lower) ** 2
    runner = runner_for(running, lambda: reports.identity() | options | {"noise": settings}, width)
    # With few regions, the cores share each one's bank instead.
    share_cores = len(reports.regions) < 2 * runner.workers

    def one(which: np.ndarray) -> Arrays:
        region = reports.region(int(which[0]), length, ahead) if which[0] else first

        counts, steps = region.reporting.counts, region.steps
        # Each new report would otherwise mean a new shape, and so compiling again.
        more = usual_length(len(counts), 16) - len(counts)
        counts = np.pad(counts, ((0, more), (0, 0)), constant_values=np.nan)
        steps = Steps(
            *(np.concatenate([each, np.repeat(each[-1:], more, axis=0)]) for each in map(np.asarray, steps))
        )

        def run_bank(kernel: Callable[..., Any]) -> Any:
            lanes = LANES if on_cpu() else len(jax.tree.leaves(bank)[0])
            spread = Runner().in_blocks if share_cores else in_blocks
            found = spread(lambda some, _: kernel(region.tracker, some, counts, steps), bank, lanes)
            return jax.tree.map(lambda each: each[:, : len(counts) - more], found)

        return {name: np.asarray(values)[None] for name, values in work(region, run_bank).items()}

    return runner.gathered(one, len(reports.regions), 1)
