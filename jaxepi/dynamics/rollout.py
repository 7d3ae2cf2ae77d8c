"""The one fixed-step integration. Fits, filters, plans and diffusion all step with it.

It steps the Diffrax solver `RK4` directly, so its programs hold no host callback. A Python int for `substeps`
allows reverse-mode gradients. A traced one allows only forward mode, but can change without compiling again.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend.rewriting import by_rows, specialised
from ..core.equations import FlowsAt, balance, events_between, flows_at, has_events, rates
from ..core.model import Model
from ..core.state import State
from ..core.time.jumps import inset, jump_times
from .fractional.caputo import Method, solve_caputo

# The fractional scheme is of lower order than RK4, so it takes this many steps for each of those.
FRACTIONAL_STEPS = 4
# From the time, the state and the interval's own arguments, such as its controls, to the rate of change.
Field = Callable[[Any, PyTree, Any], PyTree]
# A `Field` with a fourth argument: the function by which it is to read the model's flows.
ModelField = Callable[[Any, PyTree, Any, FlowsAt], PyTree]


class Equations(NamedTuple):
    """What is integrated.

    Attributes:
        field: The rate of change.
        events: From `(start, end, y, args)` to `y` after the events of that span, if the model has any.
        jumps: The times at which the rates jump or events happen. They may be traced and differentiated.
        cuts: The most jumps in one interval; see `cuts_needed`. With 0, all must lie on the intervals' ends.
    """

    field: Field
    events: Callable[[Any, Any, PyTree, Any], PyTree] | None = None
    jumps: Float[Array, " jumps"] | None = None
    cuts: int = 0


def equations_of(field: ModelField, model: Model, x: Mapping[str, Any], cuts: int = 0) -> Equations:
    """The equations of a field that is linear in the rates of a model's flows, as any balance of people is."""

    def events(start: Any, end: Any, y: PyTree, args: Any) -> PyTree:
        # What the field adds for an event's people, less what it adds with no flow at all.
        moved, idle = (field(start, y, args, events_between(start, stop)) for stop in (end, start))
        return jax.tree.map(lambda value, moved, idle: value + (moved - idle), y, moved, idle)

    return Equations(
        lambda t, y, args: field(t, y, args, flows_at),
        events if has_events(model, x) else None,
        jnp.asarray(jump_times(model, x)) if cuts else None,
        cuts,
    )


def counting_flows(model: Model, t: Any, x: State, cuts: int = 0) -> tuple[Equations, tuple[State, State]]:
    """The equations of the compartments and of each flow's running total, and their start at time `t`."""

    def field(t: Any, y: tuple[State, State], _: Any, flows: FlowsAt) -> tuple[State, State]:
        found = flows(model, t, y[0])
        return balance(found, y[0]), rates(found)

    return equations_of(field, model, x, cuts), (
        x,
        jax.tree.map(jnp.zeros_like, rates(flows_at(model, t, x))),
    )


def after_events(equations: Equations, t: Any, span: Any, y: PyTree, args: Any = None) -> PyTree:
    """`y` after the events that open the step from `t`."""
    if equations.events is None:
        return y
    # Both ends are moved back a little, so that rounding neither repeats an event nor loses it.
    start, end = (each - 1e-2 * inset() * (1 + jnp.abs(each)) for each in (t, t + span))
    return equations.events(start, end, y, args)


def step(equations: Equations, t: Any, span: Any, y: PyTree, args: Any = None) -> PyTree:
    """`y` after any events at `t`, and one step of RK4."""
    # Diffrax takes a third of a second to import, and a command whose traces are kept never comes here.
    with jax.ensure_compile_time_eval():  # Any array that a module makes must outlive this trace.
        from diffrax import ODETerm

        from .solvers import RK4

    y = after_events(equations, t, span, y, args)
    if equations.cuts:
        # A jump on a reporting time leaves a piece of no length before it, which still carries the derivative by
        # the jump's time. It must read the rates from before the jump.
        t = t - jnp.where(span == 0, inset() * (1 + jnp.abs(t)), 0)
    term = ODETerm(lambda since, y, args: equations.field(t + since, y, args))
    return RK4().step(term, 0.0, span, y, args, None, False)[0]


def _pieces(equations: Equations, start: Any, span: Any) -> tuple[Array, Array]:
    """The starts and lengths of an interval's pieces between its jumps. Those left over have no length."""
    jumps, end = jnp.asarray(equations.jumps), start + span
    waiting, ends = jnp.where((jumps >= start) & (jumps < end), jumps, jnp.inf), [start]
    for _ in range(equations.cuts):
        first = jnp.min(waiting, initial=jnp.inf)
        waiting = jnp.where(waiting == first, jnp.inf, waiting)
        ends.append(jnp.where(first < end, first, end))
    bounds = jnp.stack([*ends, end])
    return bounds[:-1], jnp.diff(bounds)


def cross(
    equations: Equations,
    start: Any,
    span: Any,
    y: PyTree,
    substeps: Any = 1,
    args: Any = None,
    *,
    take: Any = None,
) -> PyTree:
    """`y` at the end of one interval, by `substeps` steps in each piece between its jumps.

    `take(t, span, y, args)` may stand in for `step`.
    """
    take = take or (lambda *arguments: step(equations, *arguments))

    def piece(y: PyTree, start: Any, span: Any) -> PyTree:
        if isinstance(substeps, int) and substeps == 1:
            return take(start, span, y, args)
        h = span / jnp.asarray(substeps, float)
        return jax.lax.fori_loop(0, substeps, lambda k, y: take(start + k * h, h, y, args), y)

    if not equations.cuts:
        return piece(y, start, span)
    return jax.lax.scan(lambda y, each: (piece(y, *each), None), y, _pieces(equations, start, span))[0]


def _specialised(equations: Equations, y0: PyTree, wide_lanes: bool) -> Equations:
    field = specialised(lambda t, y: equations.field(t, y, None), jnp.zeros(()), y0, wide_lanes=wide_lanes)
    return equations._replace(field=lambda t, y, _: field(t, y))


def crossing(
    equations: Equations, y0: PyTree, substeps: Any, directions: int | None = None, wide_lanes: bool = False
) -> Callable[[Any, Any, PyTree, Any], PyTree]:
    """`cross` as a function of `(start, span, y, args)`, for states like `y0`. `rollout` describes the rest."""
    take, zero = None, jnp.zeros(())
    if directions is not None:
        equations = _specialised(equations, y0, wide_lanes)
        if 2 * len(jax.tree.leaves(y0)) < directions and equations.events is None:
            faster = by_rows(lambda t, span, y: step(equations, t, span, y), zero, zero, y0)
            take = lambda t, span, y, _: faster(t, jnp.asarray(span, float), y)  # noqa: E731
    return lambda start, span, y, args: cross(equations, start, span, y, substeps, args, take=take)


def rollout(
    equations: Equations,
    y0: PyTree,
    times: Float[Array, " times"],
    substeps: Any = 1,
    *,
    args: PyTree = None,
    read: Callable[[Any, PyTree], PyTree] = lambda t, y: y,
    spacing: float | None = None,
    order: Any = None,
    directions: int | None = None,
    wide_lanes: bool = False,
) -> PyTree:
    """`read(t, y)` at each of `times`, from `y0` at the first.

    Args:
        equations: What to integrate.
        y0: Any tree of arrays.
        times: They never decrease.
        substeps: The steps in each interval.
        args: The field's arguments in each interval, on the first axis.
        read: What to keep.
        spacing: The gap between the times, if it is constant. That makes a step cheaper.
        order: The order of a Caputo derivative in place of the ODE. `substeps` must then be a Python int.
        directions: For a search that differentiates in this many directions, in forward mode, over and over.
            The arithmetic is then rewritten for speed. `args` must be None.
        wide_lanes: Rewrite it for 16 lanes or more of a CPU.
    """
    if order is not None:
        equations = equations if directions is None else _specialised(equations, y0, wide_lanes)
        every = FRACTIONAL_STEPS * substeps
        steps = (len(times) - 1) * every
        return jax.vmap(read)(
            times, caputo_rollout(equations, y0, times, order, steps, even=spacing is not None)
        )

    across = crossing(equations, y0, substeps, directions, wide_lanes)

    def interval(y: PyTree, given: tuple[Array, Any, Any]) -> tuple[PyTree, PyTree]:
        t, span, index = given
        own = None if args is None else jax.tree.map(lambda each: each[index], args)
        return across(t, spacing or span, y, own), read(t, y)

    # The last time starts an interval of no length, which spares joining the last state to the others.
    spans = None if spacing else jnp.diff(times, append=times[-1:])
    indices = None if args is None else np.minimum(np.arange(len(times)), len(times) - 2)
    return jax.lax.scan(interval, y0, (times, spans, indices))[1]


def caputo_rollout(
    equations: Equations,
    y0: PyTree,
    times: Float[Array, " times"],
    order: Any,
    steps: int,
    *,
    even: bool,
    method: Method = "trapezoid",
    fast: bool = True,
) -> PyTree:
    """`y` at each of `times` in fractional order, by so many equal steps from the first to the last.

    The memory sum needs equal steps. So times that are not `even` are interpolated, and a step that holds a jump
    takes the mean of the rates over its pieces.
    """
    start, h = times[0], (times[-1] - times[0]) / max(steps, 1)

    def field(t: Any, y: PyTree) -> PyTree:
        if not equations.cuts:
            return equations.field(t, y, None)
        starts, spans = _pieces(equations, start + h * jnp.floor((t - start) / h), h)
        margin = inset() * (1 + jnp.abs(t))
        within = jnp.minimum(jnp.maximum(t, starts + margin), starts + spans - margin)
        slopes = jax.vmap(lambda t: equations.field(t, y, None))(within)
        return jax.tree.map(lambda slope: jnp.sum(slope.T * spans / h, axis=-1).T, slopes)

    every = max(steps // max(len(times) - 1, 1), 1) if even else 1
    saved = solve_caputo(field, y0, order, h, steps, every=every, start=start, method=method, fast=fast)
    if even:
        return saved
    position = (times - start) / h
    before = jnp.clip(position.astype(int), 0, steps - 1)
    between = jax.vmap(lambda a, b, share: a + share * (b - a))
    return jax.tree.map(lambda y: between(y[before], y[before + 1], position - before), saved)
