"""Many plans side by side: every subset of the controls, or a range of weights."""

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..backend.batching import Arrays
from ..core.errors import InputError, JaxepiWarning, require_names, unknown_name
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.results.checkpoints import digest, model_digest
from ..core.results.result import Result
from ..core.running import Running, runner_for
from ..core.text import cell_text
from ..optimize.loop import optimizer_digest
from .optimal_control import as_plan, choose_method, optimal_control
from .plan import Plan
from .pose import Posed, finite_numbers, pose
from .search.augmented_lagrangian import Searched, search
from .search.rounds import Round

if TYPE_CHECKING:
    import pandas as pd

_MOST_CONTROLS = 10
_SEARCH_OPTIONS = ("method", "relaxation", "optimizer", "tolerance", "max_steps")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result, Mapping[Any, Plan]):
    """Plans by scenario, such as `"masks+treatment"` and `"none"`, or by weight.

    Attributes:
        plans: The plans, which are also this mapping's items.
        part: For a frontier, the part of the cost that the weights multiply.
    """

    plans: dict[Any, Plan]
    part: str | None = None

    def __getitem__(self, key: Any) -> Plan:
        if key not in self.plans:
            raise unknown_name("scenario" if self.part is None else "weight", key, self.plans)
        return self.plans[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.plans)

    def __len__(self) -> int:
        return len(self.plans)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each plan: `scenario` or `weight`, `status`, `cost`, parts as `cost_NAME`, and outcomes.

        A frontier's weighted part is shown before weighting, so that its rows can be compared.
        """
        import pandas as pd

        rows = []
        for key, plan in self.plans.items():
            parts = {f"cost_{n}": value / key if n == self.part else value for n, value in plan.parts.items()}
            first = {
                "scenario" if self.part is None else "weight": key,
                "status": plan.status,
                "cost": plan.cost,
            }
            rows.append(first | (parts if len(parts) > 1 or self.part else {}) | plan.outcomes())
        return pd.DataFrame(rows)

    @property
    def status(self) -> np.ndarray:
        """Each plan's status."""
        return np.array([plan.status for plan in self.plans.values()])

    def findings(self) -> list[str]:
        """Each plan's cost and the infections that it averts, or why there is none."""
        said = []
        for key, plan in self.plans.items():
            name = f"With {key}" if self.part is None else f"At weight {key:g}"
            averted = plan.outcomes()["infections_averted"]
            gain = f" and averts {cell_text(averted)} infections" if np.isfinite(averted) else ""
            outcome = (
                f"the best plan costs {cell_text(plan.cost)}{gain}"
                if plan.converged
                else f"the search ended as {plan.status}"
            )
            said.append(f"{name}, {outcome}.")
        return said

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)


def scenarios(model: Model | Outbreak | Sequence[Model], initial: Any = None, **options: Any) -> Comparison:
    """The best plan for every subset of the controls, from `"none"` to all of them.

    A control that is left out keeps the model's own value. The subsets share one compilation and run on all
    cores.

    Args:
        model: As in `optimal_control`.
        initial: As in `optimal_control`.
        **options: The keywords of `optimal_control`, and those of `fit` that say where a batch runs.
    """
    problem_options, search_options = _split(model, initial, options)
    whole = pose(**problem_options)
    controls = whole.problem.layout.controls
    names = list(controls.shapes)
    if len(names) > _MOST_CONTROLS:
        raise InputError(
            f"{len(names)} controls have {2 ** len(names):,} subsets. Give {_MOST_CONTROLS} at most."
        )
    variants = {}
    for size in range(len(names) + 1):
        for subset in itertools.combinations(names, size):
            box: Any = np.array(whole.problem.box)
            box[2] = controls.mask(subset)
            variants["+".join(subset) or "none"] = whole._replace(problem=whole.problem._replace(box=box))
    return Comparison(_solved(variants, search_options))


def frontier(
    model: Model | Outbreak | Sequence[Model],
    initial: Any = None,
    *,
    weights: Sequence[float],
    part: str = "effort",
    **options: Any,
) -> Comparison:
    """The best plan at each of some weights on one part of the cost: what each level of effort can buy.

    The weights share one compilation and run on all cores.

    Args:
        model: As in `optimal_control`.
        initial: As in `optimal_control`.
        weights: The positive numbers by which to multiply that part, such as `np.geomspace(0.01, 100, 9)`.
        part: Its name. The cost must return named parts, such as `{"illness": x.I, "effort": u.masks**2}`.
        **options: The keywords of `optimal_control`, and those of `fit` that say where a batch runs.
    """
    factors = finite_numbers(weights, "weights")
    if factors.ndim != 1 or (factors <= 0).any():
        raise InputError(
            f"weights must be a list of numbers above zero, such as [0.1, 1, 10], not {weights!r}."
        )
    problem_options, search_options = _split(model, initial, options)
    posed = pose(**problem_options)
    problem, parts = posed.problem, posed.problem.cost.parts
    if parts == ("running",):
        raise InputError(f'A frontier needs a cost in named parts: return {{"illness": ..., "{part}": ...}}.')
    require_names("part", [part], parts, "the cost")
    variants = {
        factor: posed._replace(problem=problem._replace(cost=problem.cost.weighted(part, factor)))
        for factor in factors.tolist()
    }
    return Comparison(_solved(variants, search_options), part)


def _split(model: Any, initial: Any, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `optimal_control`, with its defaults: the problem's, and the search's."""
    running = {name: options.pop(name) for name in Running.__annotations__ if name in options}
    signature = inspect.signature(optimal_control)
    require_names("option", options, signature.parameters)
    try:
        bound = signature.bind(model, initial, **options)
    except TypeError as error:
        raise InputError(f"The problem is {error}. Give the keywords of optimal_control.") from None
    bound.apply_defaults()
    given = dict(bound.arguments)
    searching = {name: given.pop(name) for name in _SEARCH_OPTIONS}
    return given, searching | {"running": running}


def _solved(variants: dict[Any, Posed], options: dict[str, Any]) -> dict[Any, Plan]:
    # Each variant stops when it has converged. Under `vmap` all would wait for the slowest.
    running, posed = options.pop("running"), list(variants.values())
    method = choose_method(posed[0], **options)

    def identity() -> dict[str, Any]:
        problem = posed[0].problem
        costs = [str(each.recording.program.jaxpr) for each in (problem.cost, problem.terminal) if each]
        numbers = jax.tree.leaves([(each.problem._replace(model=None), each.guess) for each in posed])
        return {
            "model": [model_digest(each.model, each.state) for each in posed[0].outbreaks],
            "problem": digest(repr(problem.layout), *costs, *filter(eqx.is_array, numbers)),
            "method": repr(dataclasses.replace(method, optimizer=None)),
            "optimizer": method.optimizer and optimizer_digest(method.optimizer),
        }

    def solve(which: np.ndarray) -> Arrays:
        last, *rest = search(posed[which[0]].problem, posed[which[0]].guess, method)
        found = last._asdict() | dict(zip(("status", "whole_history", "substeps"), rest, strict=True))
        return {name: np.asarray(value) for name, value in found.items() if value is not None}

    solved = {}
    for which, found in runner_for(running, identity).blocks(solve, len(posed), 1):
        last = Round._make(found.get(name) for name in Round._fields)
        searched = Searched(last, str(found["status"]), found["whole_history"], int(found["substeps"]))
        solved[int(which[0])] = as_plan(posed[which[0]], method, searched)
    plans = {key: solved[index] for index, key in enumerate(variants)}
    # That some scenario cannot keep a cap is a finding, which the table shows. Any other status is a fault.
    faults = [
        f"{key} ({plan.status})"
        for key, plan in plans.items()
        if plan.status not in ("converged", "infeasible")
    ]
    if faults:
        warnings.warn(f"These plans did not converge: {', '.join(faults)}.", JaxepiWarning, stacklevel=3)
    return plans
