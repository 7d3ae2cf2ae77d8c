"""Variants of one problem: every subset of the controls, or a range of weights."""

import itertools
from collections.abc import Sequence
from typing import Any

from ...backend.placement import job
from ...core.errors import InputError, require_names
from ..posing.arguments import finite_numbers
from ..posing.pose import pose
from ..problem import IN_USE
from .comparison import Comparison
from .running import solved, split_options

_MOST_CONTROLS = 10


@job
def scenarios(model: Any, initial: Any = None, **options: Any) -> Comparison:
    """The best plan for every subset of the controls, from `"none"` to all of them.

    A control that is left out keeps the model's own value. The subsets share one compilation and run on all
    cores.

    Args:
        model: As in `optimal_control`.
        initial: As in `optimal_control`.
        **options: The keywords of `optimal_control`, and those of `fit` that say where a batch runs.
    """
    problem_options, search_options, running = split_options(options)
    whole = pose(model, initial, **problem_options)
    controls = whole.problem.layout.controls
    names = list(controls.shapes)
    if len(names) > _MOST_CONTROLS:
        raise InputError(
            f"{len(names)} controls have {2 ** len(names):,} subsets. Give {_MOST_CONTROLS} at most."
        )
    variants = {}
    for size in range(len(names) + 1):
        for subset in itertools.combinations(names, size):
            problem = whole.problem.with_row(IN_USE, controls.mask(subset))
            variants["+".join(subset) or "none"] = whole._replace(problem=problem)
    return Comparison(solved(variants, search_options, running))


@job
def frontier(
    model: Any,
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
    problem_options, search_options, running = split_options(options)
    posed = pose(model, initial, **problem_options)
    problem, parts = posed.problem, posed.problem.cost.parts
    if parts == ("running",):
        raise InputError(f'A frontier needs a cost in named parts: return {{"illness": ..., "{part}": ...}}.')
    require_names("part", [part], parts, "the cost")
    variants = {
        factor: posed._replace(problem=problem._replace(cost=problem.cost.weighted(part, factor)))
        for factor in factors.tolist()
    }
    return Comparison(solved(variants, search_options, running), part)
