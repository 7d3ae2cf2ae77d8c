"""The gradient method: reverse-mode differentiation through Diffrax's steps, in the shared Optax loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ...core.state import State
from ...dynamics.solvers import advance
from ...optimize.loop import RUNNING, Evaluation, Search, begin, proceed
from ..limits import Prices, capped_flows, excess, penalty
from ..problem import Found, Problem, Slopes, mean_cost

MOST_SUBSTEPS = 256


class _Pass(NamedTuple):
    value: Float[Array, ""]
    cost: Float[Array, ""]
    gradient: Float[Array, "intervals entries"]
    costates: State
    excess: Float[Array, " constraints"] | None


def descend(
    problem: Problem,
    slopes: Slopes,
    guess: Float[Array, "intervals entries"],
    substeps: Int[Array, ""],
    prices: Prices | None,
    optimizer: optax.GradientTransformation,
    tolerance: Float[Array, ""],
    max_steps: Array,
    history: Float[Array, " length"],
) -> Found:
    """Minimise the cost plus the penalty on any limits. The optimizer sees each control scaled to [0, 1]."""
    lower, upper, in_use = problem.box
    width = upper - lower
    movable = (width > 0) & (in_use > 0)
    spans = problem.grid.by_interval(jnp.diff(problem.grid.times))[:, None]
    own_curvature = spans * effort(problem, slopes)

    def controls(point: Array) -> Array:
        share = point.reshape(guess.shape)
        return jnp.where(share >= 1, upper, lower + share * width)

    def evaluate(point: Array) -> tuple[Evaluation, _Pass]:
        found = _differentiate(problem, slopes, controls(point), substeps, prices)
        gradient = jnp.where(movable, found.gradient * width, 0)
        # The cost's own curvature scales a control that is dear. The slope scales one that is nearly free:
        # it keeps a first step within the bounds, and brings late, faint intervals up to the pace of early
        # ones.
        slope = jnp.abs(gradient)
        curvature = own_curvature + slope + 1e-3 * spans * (slope.sum(0) / spans.sum())
        return Evaluation(found.value, gradient.ravel(), curvature.ravel()), found

    # This is `minimise`, keeping the best point's costates too: to find them afterwards would compile the
    # solve twice.
    def iterate(carry: tuple[Search, _Pass, Array]) -> tuple[Search, _Pass, Array]:
        search, best, history = carry
        evaluation, found = evaluate(search.trial)
        after = proceed(
            optimizer,
            search,
            evaluation,
            lambda point: evaluate(point)[0],
            0 * top,
            top,
            tolerance,
            max_steps,
        )
        better = (after.value < search.value) | (search.steps == 0)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return after, best, jax.lax.dynamic_update_index_in_dim(history, after.value, search.steps, 0)

    start = jnp.where(movable, (guess - lower) / width, 0).ravel()
    top = jnp.broadcast_to(movable, guess.shape).astype(float).ravel()
    over = None if prices is None else jnp.zeros_like(prices.multipliers)
    blank = _Pass(jnp.zeros(()), jnp.zeros(()), 0 * guess, problem.blank_course(), over)
    search, best, history = jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING,
        iterate,
        (begin(optimizer, start), blank, history),
    )
    chosen = controls(search.point)
    return Found(
        chosen, best.cost, best.gradient, best.costates, history, search.steps, search.status, best.excess
    )


def effort(problem: Problem, slopes: Slopes) -> Float[Array, " entries"]:
    """How the running cost curves in each control across its bounds, at the initial state."""
    lower, upper, _ = problem.box
    middle, t = (lower + upper) / 2, problem.grid.times[-1] / 2
    shifts = jnp.array([-0.25, 0, 0.25])[:, None, None] * jnp.diag(upper - lower)
    cost = jax.vmap(jax.vmap(lambda shift: mean_cost(slopes(t, problem.initial, middle + shift)[2])))
    below, level, above = cost(shifts)
    bend = 16 * (below - 2 * level + above)
    return jnp.where(jnp.isfinite(bend) & (bend > 1e3 * jnp.finfo(bend.dtype).eps * jnp.abs(level)), bend, 0)


def _differentiate(
    problem: Problem, slopes: Slopes, controls: Array, substeps: Array, prices: Prices | None
) -> _Pass:
    """The objective and its exact gradient, by one pass forwards and one backwards.

    `jax.grad` would need the number of steps when it compiles, and would keep every stage of each. Pulling
    back one step at a time keeps only the states, lets `substeps` change freely, and yields the costates too.
    """
    grid, names = problem.grid, capped_flows(problem.layout)
    pieces = (grid.times[:-1], jnp.diff(grid.times) / substeps, controls[grid.owner])

    def step(t: Array, h: Array, y: Any, row: Array) -> tuple[Any, Array]:
        def field(t: Any, carried: Any) -> Any:
            change, flows, parts = slopes(t, carried[0][0], row)
            return (change, {name: flows[name] for name in names}), sum(parts[1:], parts[0])

        y, spent = advance(field, t, (y, jnp.zeros(members)), h)
        return y, jnp.mean(spent)

    def forwards(carry: Any, piece: Any) -> Any:
        t, h, row = piece

        def substep(index: Array, carry: Any) -> Any:
            y, spent = step(t + index * h, h, carry[0], row)
            return y, carry[1] + spent

        return jax.lax.fori_loop(0, substeps, substep, carry), carry[0]

    members, shapes = (problem.layout.sets,) if problem.layout.sets else (), dict(problem.layout.flows)
    first = (problem.initial, {name: jnp.zeros(members + shapes[name]) for name in names})
    (last, running), starts = jax.lax.scan(forwards, (first, jnp.zeros(())), pieces)
    closing, costate = jax.value_and_grad(lambda y: mean_cost(problem.final_parts(y[0])))(last)
    cost = value = running + closing

    over = pushes = direct = None
    if prices is not None:
        ends = jax.tree.map(lambda early, end: jnp.concatenate([early[1:], end[None]]), starts, last)
        over, pull = jax.vjp(lambda y, controls: excess(problem, y[0], y[1], controls), ends, controls)
        fine, slope = jax.value_and_grad(penalty)(over, prices)
        value, (pushes, direct) = cost + fine, pull(slope)

    def backwards(carry: Any, piece: Any) -> Any:
        (costate, trail), ((t, h, row), y, push) = carry, piece
        if push is not None:
            costate = jax.tree.map(jnp.add, costate, push)

        def retrace(index: Array, carry: Any) -> Any:
            y, trail = carry
            trail = jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), trail, y)
            return step(t + index * h, h, y, row)[0], trail

        y, trail = jax.lax.fori_loop(0, substeps - 1, retrace, (y, trail))

        def pull_back(done: Array, carry: Any) -> Any:
            y, costate, total = carry
            index = substeps - 1 - done
            _, pull = jax.vjp(lambda y, row: step(t + index * h, h, y, row), y, row)
            costate, gradient = pull((costate, jnp.ones(())))
            earlier = jax.tree.map(lambda each: each[jnp.maximum(index - 1, 0)], trail)
            return earlier, costate, total + gradient

        _, costate, gradient = jax.lax.fori_loop(0, substeps, pull_back, (y, costate, jnp.zeros_like(row)))
        return (costate, trail), (gradient, costate[0])

    trail = jax.tree.map(lambda each: jnp.zeros((MOST_SUBSTEPS, *each.shape)), first)
    _, (gradient, early) = jax.lax.scan(backwards, (costate, trail), (pieces, starts, pushes), reverse=True)
    gradient = grid.by_interval(gradient)
    costates = jax.tree.map(lambda early, end: jnp.concatenate([early, end[None]]), early, costate[0])
    return _Pass(value, cost, gradient if direct is None else gradient + direct, costates, over)
