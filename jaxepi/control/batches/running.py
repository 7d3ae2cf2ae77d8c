"""Solving a batch of problems in blocks, on every core, device and process, with progress and resuming."""

import dataclasses
import inspect
import json
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...backend.batching import Arrays, Runner
from ...core.errors import InputError, require_names, warn
from ...core.results.checkpoints import digest, model_digest
from ...core.results.encoding import decode, encode
from ...core.running import Running, checked_running, runner_for
from ...optimize.loop import optimizer_digest
from ..assembly import as_plan
from ..optimal_control import SEARCH_OPTIONS, choose_method, optimal_control
from ..plan import Plan
from ..planning.draws import batch_width, best_plans
from ..posing.pose import Posed
from ..search import rounds
from ..search.rounds import Method

_MOST_LISTED = 10


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The keywords of `optimal_control` with its defaults, for the problem and for the search, and where to run."""
    running = {name: value for name, value in options.items() if name in Running.__annotations__}
    options = {name: value for name, value in options.items() if name not in running}
    checked_running(running)
    signature = inspect.signature(optimal_control)
    require_names("option", options, signature.parameters)
    try:
        bound = signature.bind(None, None, **options)
    except TypeError as error:
        raise InputError(f"The problem is {error}. Give the keywords of optimal_control.") from None
    bound.apply_defaults()
    given = {name: value for name, value in bound.kwargs.items() if name != "device"}
    return given, {name: given.pop(name) for name in SEARCH_OPTIONS}, running


def batch_method(tasks: Sequence[Posed], options: Mapping[str, Any]) -> Method:
    """The search's checked options, for a batch that fills the cores itself."""
    kinds = {(each.problem.layout.sets, each.problem.order is None): each for each in tasks}
    methods = [choose_method(each, **options) for each in kinds.values()]
    return dataclasses.replace(methods[0], threads=False)


def block_size(runner: Runner, count: int) -> int:
    """How many plans to solve together. On a CPU, small blocks share the work out evenly."""
    on_cpu = runner.devices[0].platform == "cpu" and not rounds.side_by_side()
    return int(np.clip(count // (8 * runner.workers), 1, 32)) if on_cpu else -(-count // runner.workers)


def solved(
    variants: Mapping[Any, Posed], options: Mapping[str, Any], running: Mapping[str, Any]
) -> dict[Any, Plan]:
    """The plan of each variant. It warns of those that did not converge."""
    tasks = list(variants.values())
    method = dataclasses.replace(batch_method(tasks, options), forgiving=True)
    runner, plans = runner_for(running, lambda: _identity(tasks, method), batch_width(tasks)), {}

    def solve(which: np.ndarray) -> Arrays:
        block = [tasks[index] for index in which]
        found = [
            as_plan(task, method, each) for task, each in zip(block, best_plans(block, method), strict=True)
        ]
        plans.update(zip(which.tolist(), found, strict=True))
        if runner.store is None and not runner.distributed:
            return {}
        arrays: Arrays = {}
        trees = encode([dataclasses.replace(each, _outbreaks=()) for each in found], arrays)
        return {**arrays, "plans": np.frombuffer(json.dumps(trees).encode(), np.uint8)}

    for which, arrays in runner.blocks(solve, len(tasks), block_size(runner, len(tasks))):
        if int(which[0]) not in plans:  # It comes from the store, or from another process.
            for index, plan in zip(
                which.tolist(), decode(json.loads(arrays["plans"].tobytes()), arrays), strict=True
            ):
                plans[index] = dataclasses.replace(plan, _outbreaks=tuple(tasks[index].subject.outbreaks))
    if not any(plan.steps for plan in plans.values()):  # None could start, and the first will say why.
        best_plans(tasks[:1], dataclasses.replace(method, forgiving=False))
    return with_warning({key: plans[index] for index, key in enumerate(variants)})


def with_warning(plans: dict[Any, Plan]) -> dict[Any, Plan]:
    """That some plan cannot keep a cap is a finding, which the table shows. Any other status is a fault."""
    faults = [
        f"{key} ({plan.status})"
        for key, plan in plans.items()
        if plan.status not in ("converged", "infeasible")
    ]
    if faults:
        more = f" and {len(faults) - _MOST_LISTED:,} more" * (len(faults) > _MOST_LISTED)
        warn(f"These plans did not converge: {', '.join(faults[:_MOST_LISTED])}{more}.")
    return plans


def _identity(tasks: list[Posed], method: Method) -> dict[str, Any]:
    """All that the plans depend on."""
    problem, first = tasks[0].problem, tasks[0].subject.first
    costs = [str(each.recording.program.jaxpr) for each in (problem.cost, problem.terminal) if each]
    numbers = jax.tree.leaves([(each.problem, each.guess) for each in tasks])
    return {
        "model": model_digest(first.model, first.state),
        "problem": digest(repr(problem.layout), repr(tasks[0].rules), *costs, *filter(eqx.is_array, numbers)),
        "method": repr(dataclasses.replace(method, optimizer=None)),
        "optimizer": method.optimizer and optimizer_digest(method.optimizer),
    }
