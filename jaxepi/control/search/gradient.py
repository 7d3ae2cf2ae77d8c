"""The gradient method: reverse-mode differentiation through Diffrax's steps, in the shared Optax loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ...core.state import State
from ...dynamics.pullback import pull_back
from ...dynamics.rollout import rollout
from ...optimize.loop import Evaluation, minimise
from ..limits import Multipliers, capped_flows, excess, penalty
from ..problem import ControlProblem, Found, RatesOfChange, mean_cost
from .fractional import fractional_course


class _CostAndGradient(NamedTuple):
    value: Float[Array, ""]
    cost: Float[Array, ""]
    gradient: Float[Array, "intervals entries"]
    costates: State
    excess: Float[Array, " constraints"] | None


def descend(
    problem: ControlProblem,
    rates_of_change: RatesOfChange,
    guess: Float[Array, "intervals entries"],
    substeps: Any,
    multipliers: Multipliers | None,
    optimizer: optax.GradientTransformation,
    tolerance: Float[Array, ""],
    max_steps: Array,
    length: int,
) -> Found:
    """Minimise the cost plus the penalty on any limits. The optimizer sees each control scaled to [0, 1].

    In fractional order, `substeps` is the static `Resolution` of the solve.
    """
    lower, upper, in_use = problem.box
    width = upper - lower
    movable = (width > 0) & (in_use > 0)
    spans = problem.grid.by_interval(jnp.diff(problem.grid.times))[:, None]
    own_curvature = spans * effort(problem, rates_of_change)

    def controls(point: Array) -> Array:
        share = point.reshape(guess.shape)
        return jnp.where(share >= 1, upper, lower + share * width)

    def evaluate(point: Array) -> Evaluation:
        differentiate = _differentiate if problem.order is None else _differentiate_fractional
        found = differentiate(problem, rates_of_change, controls(point), substeps, multipliers)
        gradient = jnp.where(movable, found.gradient * width, 0)
        # A guess at the Hessian's diagonal. For a control that is costly to use, it is the cost's own curvature.
        # For one that is nearly free, the gradient's size stands in: a first step then stays within the bounds,
        # and late intervals, whose gradients are small, move as readily as early ones.
        slope = jnp.abs(gradient)
        curvature = own_curvature + slope + 1e-3 * spans * (slope.sum(0) / spans.sum())
        return Evaluation(found.value, gradient.ravel(), curvature.ravel(), found)

    start = jnp.where(movable, (guess - lower) / width, 0).ravel()
    top = jnp.broadcast_to(movable, guess.shape).astype(float).ravel()
    over = None if multipliers is None else jnp.zeros_like(multipliers.values)
    blank = _CostAndGradient(jnp.zeros(()), jnp.zeros(()), 0 * guess, problem.blank_course(), over)
    limits: Any = {"tolerance": tolerance, "max_steps": max_steps, "length": length}
    search, history = minimise(evaluate, start, 0 * top, top, optimizer, extras=blank, **limits)
    best = search.extras
    chosen = controls(search.point)
    return Found(
        chosen, best.cost, best.gradient, best.costates, history, search.steps, search.status, best.excess
    )


def effort(problem: ControlProblem, rates_of_change: RatesOfChange) -> Float[Array, " entries"]:
    """How the running cost curves in each control across its bounds, at the initial state."""
    lower, upper, _ = problem.box
    middle, t = (lower + upper) / 2, problem.grid.times[-1] / 2
    shifts = jnp.array([-0.25, 0, 0.25])[:, None, None] * jnp.diag(upper - lower)
    cost = jax.vmap(jax.vmap(lambda shift: mean_cost(rates_of_change(t, problem.initial, middle + shift)[2])))
    below, level, above = cost(shifts)
    second_difference = 16 * (below - 2 * level + above)
    rounding = 1e3 * jnp.finfo(level.dtype).eps * jnp.abs(level)
    return jnp.where(jnp.isfinite(second_difference) & (second_difference > rounding), second_difference, 0)


def _differentiate(
    problem: ControlProblem,
    rates_of_change: RatesOfChange,
    controls: Array,
    substeps: Array,
    multipliers: Multipliers | None,
) -> _CostAndGradient:
    """The objective and its exact gradient."""
    grid, layout, names = problem.grid, problem.layout, capped_flows(problem.layout)
    equations = problem.equations(
        rates_of_change,
        lambda change, flows, parts: (
            change,
            {name: flows[name] for name in names},
            sum(parts[1:], parts[0]),
        ),
        lambda y: y[0],
    )
    flows = {name: jnp.zeros(layout.members + layout.flows.shapes[name]) for name in names}
    rows = controls[grid.owner]
    course = rollout(
        equations, (problem.initial, flows, jnp.zeros(layout.members)), grid.times, substeps, args=rows
    )
    last = jax.tree.map(lambda each: each[-1], course)
    cost, final = jax.value_and_grad(lambda y: jnp.mean(y[2]) + mean_cost(problem.final_parts(y[0])))(last)

    value, over, along, direct = cost, None, None, 0.0
    if multipliers is not None:
        ends = jax.tree.map(lambda each: each[1:], course)
        over, pull = jax.vjp(lambda y, controls: excess(problem, y[0], y[1], controls), ends, controls)
        charge, slope = jax.value_and_grad(penalty)(over, multipliers)
        value, (along, direct) = cost + charge, pull(slope)
    gradient, early = pull_back(equations, course, grid.times, substeps, rows, final, along)
    costates = jax.tree.map(lambda early, end: jnp.concatenate([early, end[None]]), early[0], final[0])
    return _CostAndGradient(value, cost, grid.by_interval(gradient) + direct, costates, over)


def _differentiate_fractional(
    problem: ControlProblem,
    _: RatesOfChange,
    controls: Array,
    resolution: Any,
    multipliers: Multipliers | None,
) -> _CostAndGradient:
    """The same by reverse mode. With a memory, the state at one time does not settle the future: no costates."""

    def objective(controls: Array) -> tuple[Array, tuple[Array, Array | None]]:
        table, parts = fractional_course(problem, controls, resolution)
        if multipliers is None:
            return parts.sum(), (parts.sum(), None)
        over = excess(problem, *problem.layout.course(table[1:]), controls)
        return parts.sum() + penalty(over, multipliers), (parts.sum(), over)

    (value, (cost, over)), gradient = jax.value_and_grad(objective, has_aux=True)(controls)
    return _CostAndGradient(
        value, cost, gradient, jax.tree.map(lambda each: each * jnp.nan, problem.blank_course()), over
    )
