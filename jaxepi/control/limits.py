"""Caps and budgets: how far a plan exceeds them, and the augmented Lagrangian's penalty on the excess."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.packing import Packing
from .problem import ControlProblem, Layout


class Multipliers(NamedTuple):
    """A Lagrange multiplier for each constraint, and the weight on squared excess. A weight of 0 lifts every limit."""

    values: Any
    weight: Any


def terms(cap: str) -> list[str]:
    """The compartments or flows that a cap such as `"I+Q"` adds up."""
    return [name.strip() for name in cap.split("+")]


def capped_flows(layout: Layout) -> list[str]:
    """The cumulative flows that caps need."""
    named = {name for cap, _ in layout.caps.blocks for name in terms(cap)}
    return [name for name, _ in layout.flows.blocks if name in named]


def amounts(
    layout: Layout, states: Mapping[str, Any], flows: Mapping[str, Any], controls: Any, spans: Any
) -> list[Any]:
    """What each cap and then each budget measures, in NumPy or JAX. It ends in the limit's shape."""

    def gathered(values: Any, leading: int, shape: tuple[int, ...]) -> Any:
        return values if shape else values.reshape(*values.shape[:leading], -1).sum(-1)

    found, leading = [], 2 if layout.sets else 1
    for cap, shape in layout.caps.blocks:
        names = terms(cap)
        total: Any = sum(gathered((states if n in states else flows)[n], leading, shape) for n in names)
        # A cumulative flow only grows, so its last value stands for all.
        found.append(total if any(name in states for name in names) else total[-1:])
    used = layout.controls.unpack(spans @ controls)
    return found + [gathered(used[name], 0, shape) for name, shape in layout.budgets.blocks]


def excess(
    problem: ControlProblem, states: Mapping[str, Array], flows: Mapping[str, Array], controls: Array
) -> Float[Array, " constraints"]:
    """Each constraint's excess as a share of its limit, given the course at the ends of the pieces."""
    layout, grid = problem.layout, problem.grid
    spans = grid.by_interval(jnp.diff(grid.times))
    found = amounts(layout, states, flows, controls * problem.box[2], spans)
    return jnp.concatenate(
        [(amount / limit - 1).ravel() for amount, limit in zip(found, limits_of(problem), strict=True)]
    )


def constraint_count(problem: ControlProblem) -> int:
    """The length of `excess`."""
    layout, count = problem.layout, 0
    for cap, shape in layout.caps.blocks:
        times = len(problem.grid.owner) if set(terms(cap)) & set(problem.initial) else 1
        count += times * max(layout.sets, 1) * math.prod(shape)
    return count + sum(math.prod(shape) for _, shape in layout.budgets.blocks)


def limits_of(problem: ControlProblem) -> list[Any]:
    """The caps and then the budgets."""
    # A cap on a flow and a budget on a control may share a name.
    shapes = [shape for _, shape in (problem.layout.caps + problem.layout.budgets).blocks]
    return list(Packing(tuple(enumerate(shapes))).unpack(problem.limits).values())


def penalty(over: Float[Array, " constraints"], multipliers: Multipliers) -> Float[Array, ""]:
    """The Powell-Hestenes-Rockafellar term for inequalities. It vanishes once the multipliers are right."""
    floor = -multipliers.values / jnp.where(multipliers.weight > 0, multipliers.weight, 1)
    shifted = jnp.maximum(over, floor)
    return shifted @ (multipliers.values + multipliers.weight / 2 * shifted)
