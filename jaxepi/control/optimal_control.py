"""`optimal_control`: the one entry point for a plan."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from ..core.arrays import require_count, require_positive
from ..core.equations import has_events, shapes
from ..core.errors import InputError, JaxepiWarning, require_names
from ..core.model import Model
from ..core.outbreak import Outbreak, day_of
from ..core.results.trajectory import Trajectory
from ..core.state import State
from ..optimize.loop import require_optimizer
from ..optimize.quasi_newton import projected_lbfgs
from .limits import limits_of
from .plan import Plan, as_trajectory, with_outputs
from .pose import Posed, pose
from .search.augmented_lagrangian import Searched, search
from .search.rounds import Method, usage

_LBFGS = projected_lbfgs()


def optimal_control(
    model: Model | Outbreak | Sequence[Model] | Sequence[Outbreak],
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    horizon: float,
    intervals: int | Sequence[float] | None = None,
    controls: Mapping[str, Any],
    cost: Callable[..., Any],
    terminal: Callable[..., Any] | None = None,
    caps: Mapping[str, Any] | None = None,
    budgets: Mapping[str, Any] | None = None,
    method: str = "gradient",
    relaxation: float | str = "adaptive",
    optimizer: optax.GradientTransformation | None = None,
    guess: Mapping[str, Any] | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 2000,
) -> Plan:
    """The schedule of some parameters that minimises a cost. It warns if it did not converge.

    Args:
        model: The model, or an `Outbreak`, whose date is day 0 and whose order is kept. A list of either, which
            differ in their values, gives the one plan with the least mean cost.
        initial: The state on day 0. With a list of models, it may be a list too. An outbreak has its own.
        horizon: The number of days to plan for.
        intervals: Into how many equal intervals to cut the horizon, or the days on which they start, such as
            `range(0, 150, 7)`. Controls are constant on each. The default is one a day.
        controls: The parameters to choose, each with its bounds `(lower, upper)`. A control has a value for
            each group if the parameter or a bound does.
        cost: The cost of a day, `cost(t, x, u)`, from the time, the compartments (`x.I`) and the controls
            (`u.distancing`). It returns a number, or a dict of named parts to be added up.
        terminal: A cost `terminal(x)` of the state at the horizon.
        caps: Upper limits that hold at every time of the trajectory and in every parameter set: on a
            compartment (`"I"`), a sum (`"I+Q"`) or a cumulative flow (`"death"`). A number limits the total
            over groups, and an array each group.
        budgets: Upper limits on the integrals of controls over time, in total or for each group.
        method: `"gradient"`, or `"sweep"` for Pontryagin's forward-backward sweep, which takes no caps,
            budgets, events, order or list of models.
        relaxation: The share of the way to the Hamiltonian's minimiser that a sweep moves, or `"adaptive"`.
        optimizer: An Optax optimizer in place of the gradient method's projected L-BFGS. It sees each control
            scaled to [0, 1].
        guess: Controls to start from, such as another plan's. The default is the model's own values.
        step: The longest step of the solver, and so the widest gap in the trajectory: by default a day. The
            solver takes shorter steps when the check calls for them.
        tolerance: The search ends when an iteration promises less than this share of the cost: 1e-8 by
            default.
        max_steps: The most iterations of one search. Limits, and a shorter step, start further searches.
    """
    posed = pose(model, initial, horizon, intervals, controls, cost, terminal, caps, budgets, guess, step)
    chosen = choose_method(posed, method, relaxation, optimizer, tolerance, max_steps)
    outcome = search(posed.problem, posed.guess, chosen)
    plan = as_plan(posed, chosen, outcome)
    if not plan.converged:
        warnings.warn(_explanation(posed, chosen, outcome), JaxepiWarning, stacklevel=2)
    return plan


def choose_method(
    posed: Posed, method: Any, relaxation: Any, optimizer: Any, tolerance: Any, max_steps: Any
) -> Method:
    """The checked options of the search."""
    require_names("method", [method], ("gradient", "sweep"))
    adaptive = isinstance(relaxation, str) and relaxation == "adaptive"
    if not adaptive and not (isinstance(relaxation, int | float | np.floating) and 0 < relaxation <= 1):
        raise InputError(f'relaxation must be above 0 and at most 1, or "adaptive", not {relaxation!r}.')
    if method == "gradient":
        if not adaptive:
            raise InputError('relaxation belongs to the sweep. Leave it out, or choose the method "sweep".')
        optimizer = _LBFGS if optimizer is None else require_optimizer(optimizer)
    elif optimizer is not None or posed.problem.limits is not None or posed.problem.layout.sets:
        raise InputError(
            'The sweep takes no caps, budgets, optimizer or list of models. Use the method "gradient".'
        )
    elif posed.problem.order is not None or has_events(posed.problem.model, posed.problem.initial):
        raise InputError(
            'The sweep has no costates for events or a fractional order. Use the method "gradient".'
        )
    if tolerance is None:
        tolerance = 1e-8 if posed.wide else 1e-6
    share = 0.0 if adaptive else float(relaxation)
    return Method(
        optimizer, share, require_positive(tolerance, "tolerance"), require_count(max_steps, "max_steps")
    )


def as_plan(posed: Posed, method: Method, outcome: Searched) -> Plan:
    """Name the arrays that the kernel gave."""
    problem, found = posed.problem, outcome.last
    layout, sets = problem.layout, problem.layout.sets

    days = {day_of(each) for each in posed.outbreaks}
    day = days.pop() if len(days) == 1 else None

    def course(table: np.ndarray) -> Trajectory:
        return as_trajectory(problem.grid.times, *layout.course(table), posed.roles, day)

    courses, costates, parts = found.courses, found.costates, found.parts
    if sets:
        # The costates are those of the mean cost, so each set's is already its share.
        courses, costates, parts = courses.mean(2), costates.sum(1), parts.mean(1)
    box, controls = layout.controls.unpack(problem.box), layout.controls.unpack(found.controls)
    used = [name for name in box if box[name][2].any()]
    limits = [each.tolist() for each in limits_of(problem)] if problem.limits is not None else []
    settings = {
        **posed.roles,
        "bounds": {name: box[name][:2].tolist() for name in used},
        "caps": {name: limits.pop(0) for name, _ in layout.caps.blocks},
        "budgets": {name: limits.pop(0) for name, _ in layout.budgets.blocks},
        "method": "gradient" if method.optimizer else "sweep",
        "relaxation": None if method.optimizer else method.relaxation or "adaptive",
        "tolerance": method.tolerance,
        "max_steps": method.max_steps,
        "substeps": outcome.substeps,
    }
    planned, idle = parts.tolist()
    plan = Plan(
        cost=sum(planned),
        parts=dict(zip(problem.parts, planned, strict=True)),
        status=outcome.status,
        controls=State({name: controls[name] for name in used}, "control"),
        edges=posed.edges,
        trajectory=course(courses[0]),
        baseline=course(courses[1]),
        baseline_cost=sum(idle),
        costates=State(layout.compartments.unpack(costates)),
        members=tuple(course(found.courses[0, :, index]) for index in range(sets)),
        history=outcome.history,
        residual=found.summary.gap / found.magnitude,
        settings=settings,
        _outbreaks=tuple(posed.outbreaks),
    )
    first = posed.outbreaks[0]
    return with_outputs(plan) if shapes(first.model, first.state).outputs else plan


def _explanation(posed: Posed, method: Method, outcome: Searched) -> str:
    """Why a plan did not converge, and what to try."""
    problem = posed.problem
    if outcome.status == "infeasible":
        labels = [f"the cap on {name}" for name, _ in problem.layout.caps.blocks]
        labels += [f"the budget of {name}" for name, _ in problem.layout.budgets.blocks]
        shares = dict(zip(labels, usage(problem, outcome.last), strict=True))
        for what in labels[: len(problem.layout.caps.blocks)]:
            if len(shares[what]) > 1 and shares[what][0].max() > 1 + method.slack:
                return f"The limits are infeasible: the initial state already exceeds {what}. Raise it."
        broken = [f"{what} by {s.max() - 1:.2%}" for what, s in shares.items() if s.max() > 1 + method.slack]
        return (
            f"The limits are infeasible: the nearest plan found exceeds {' and '.join(broken)}. "
            "Raise the limits, or widen the bounds of the controls."
        )
    if outcome.status == "inaccurate":
        return "The plan is inaccurate: its check disagrees even at the shortest step. Give a shorter step."
    if outcome.status == "stalled":
        return (
            "The search stalled where the cost still slopes. Smooth any abs, maximum or where in the cost, "
            "state a limit as a cap, or use the default optimizer."
        )
    remedy = "Raise max_steps"
    if not method.optimizer:
        remedy = (
            "Try "
            + ("a smaller or adaptive relaxation, or " if method.relaxation else "")
            + "the gradient method"
        )
    if outcome.status == "failed":
        return f"The search failed: it met a cost or a slope that is not finite. {remedy}."
    return f"The plan did not converge in {len(outcome.history)} steps. {remedy}."
