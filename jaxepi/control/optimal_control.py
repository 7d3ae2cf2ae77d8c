"""`optimal_control`: the one entry point for a plan."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from ..backend.devices import on_devices
from ..backend.placement import devices_for, job
from ..core.arrays import require_count, require_positive
from ..core.equations import has_events
from ..core.errors import InputError, require_names, warn
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..optimize.loop import require_optimizer
from .assembly import as_plan, explanation
from .plan import Plan
from .planning.draws import batch_width, best_plans
from .posing.pose import Posed, is_float64, pose
from .search.rounds import Method

SEARCH_OPTIONS = ("method", "relaxation", "optimizer", "tolerance", "max_steps")


@job
def optimal_control(
    model: Model | Outbreak | Sequence[Model] | Sequence[Outbreak] | Any,
    initial: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    horizon: float,
    intervals: int | Sequence[float] | None = None,
    controls: Mapping[str, Any],
    cost: Callable[..., Any] | None = None,
    terminal: Callable[..., Any] | None = None,
    peak: Mapping[str, Any] | None = None,
    aftermath: float | None = None,
    caps: Mapping[str, Any] | None = None,
    risk: float | None = None,
    supply: Mapping[str, Any] | None = None,
    budgets: Mapping[str, Any] | None = None,
    ramp: Mapping[str, Any] | None = None,
    active: Mapping[str, float] | None = None,
    levels: Mapping[str, Sequence[float]] | None = None,
    stay: Mapping[str, float] | None = None,
    method: str = "gradient",
    relaxation: float | str = "adaptive",
    optimizer: optax.GradientTransformation | None = None,
    guess: Mapping[str, Any] | Plan | None = None,
    starts: int = 1,
    step: float | None = None,
    tolerance: float | None = None,
    max_steps: int = 2000,
    device: str | None = None,
) -> Plan:
    """The schedule of some parameters that minimises a cost. It warns if it did not converge.

    Args:
        model: The model, or an `Outbreak`, whose date is day 0 and whose order is kept. A fitted window, a
            posterior or a track stands for its outbreak on its last date. Draws, or a list of models or outbreaks
            that differ in their values, give the one plan with the least mean cost.
        initial: The state on day 0. With a list of models, it may be a list too. An outbreak has its own.
        horizon: The number of days to plan for.
        intervals: Into how many equal intervals to cut the horizon, or the days on which they start, such as
            `range(0, 150, 7)`. Controls are constant on each. The default is one a day.
        controls: The parameters to choose, each with its bounds `(lower, upper)`. A control has a value for
            each group if the parameter or a bound does. It is at rest at the model's own value.
        cost: The cost of a day, `cost(t, x, u)`, from the time, the compartments (`x.I`) and the controls
            (`u.distancing`). It returns a number, or a dict of named parts to be added up.
        terminal: A cost `terminal(x)` of the last state.
        peak: Weights on the highest value of a compartment or a sum, or on a flow's most people a day. They add
            to the cost, which may then be left out.
        aftermath: Days after the horizon, with every control at rest, in which costs, peaks and caps still
            count. A plan then gains nothing by putting a wave just past the horizon.
        caps: Upper limits that hold at every time of the trajectory and in every parameter set: on a
            compartment (`"I"`), a sum (`"I+Q"`) or a cumulative flow (`"death"`). A number limits the total
            over groups, and an array each group.
        risk: The share of draws in which a cap or a supply may be broken. A third of the draws are kept from the
            search to check it.
        supply: The most people a day who can take a flow, such as `{"vaccination": 5000}`. It may be a schedule.
        budgets: Upper limits on the integrals of controls over time, in total or for each group.
        ramp: How much a control may change for each day since its last chance to, starting from rest.
        active: The length in days of the one span in which a control may leave rest. Its start is chosen too.
        levels: The only values that a control may take.
        stay: The fewest days for which a control with levels holds after a change.
        method: `"gradient"`, or `"sweep"` for Pontryagin's forward-backward sweep, which takes no limits, peak,
            levels, events, order, draws or list of models.
        relaxation: The share of the way to the Hamiltonian's minimiser that a sweep moves, or `"adaptive"`.
        optimizer: An Optax optimizer in place of the gradient method's own, which takes Newton steps for a small
            model and projected L-BFGS steps otherwise. It sees each control scaled to [0, 1].
        guess: Controls to start from, or an earlier plan, which is matched by date. The default is rest.
        starts: From how many guesses to search. The others spread effort over the horizon in different ways.
        step: The longest step of the solver, and so the widest gap in the trajectory: by default a day. The
            solver takes shorter steps when the check calls for them.
        tolerance: The search ends when an iteration promises less than this share of the cost: 1e-8 by
            default, and 1e-6 for draws.
        max_steps: The most iterations of one search. Limits, and a shorter step, start further searches.
        device: As in `fit`. By default the CPU, unless the model and its draws are wide enough for a GPU.
    """
    given = dict(locals())
    searching = {name: given.pop(name) for name in SEARCH_OPTIONS}
    del given["device"]  # `job` has read it.
    posed = pose(**given)
    chosen = choose_method(posed, **searching)
    with on_devices(devices_for(batch_width([posed]))[:1]):
        (outcome,) = best_plans([posed], chosen)
        plan = as_plan(posed, chosen, outcome)
    if not plan.converged:
        warn(explanation(posed, chosen, outcome))
    return plan


def choose_method(
    posed: Posed, method: Any, relaxation: Any, optimizer: Any, tolerance: Any, max_steps: Any
) -> Method:
    """The checked options of the search."""
    require_names("method", [method], ("gradient", "sweep"))
    problem, adaptive = posed.problem, isinstance(relaxation, str) and relaxation == "adaptive"
    if not adaptive and not (isinstance(relaxation, int | float | np.floating) and 0 < relaxation <= 1):
        raise InputError(f'relaxation must be above 0 and at most 1, or "adaptive", not {relaxation!r}.')
    if method == "gradient":
        if not adaptive:
            raise InputError('relaxation belongs to the sweep. Leave it out, or choose the method "sweep".')
        optimizer = None if optimizer is None else require_optimizer(optimizer)
    elif optimizer is not None or problem.limits is not None or problem.layout.sets or posed.rules.levels:
        raise InputError(
            "The sweep takes no caps, budgets, supply, ramp, peak, levels, optimizer, draws or list of models. "
            'Use the method "gradient".'
        )
    elif problem.order is not None or has_events(problem.model, problem.initial):
        raise InputError(
            'The sweep has no costates for events or a fractional order. Use the method "gradient".'
        )
    if tolerance is None:
        tolerance = 1e-8 if is_float64() and not posed.subject.drawn else 1e-6
    share = None if method == "gradient" else 0.0 if adaptive else float(relaxation)
    return Method(
        optimizer, share, require_positive(tolerance, "tolerance"), require_count(max_steps, "max_steps")
    )
