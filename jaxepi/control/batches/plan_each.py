"""`plan_each`: a plan for every region, window or draw."""

from collections.abc import Mapping
from typing import Any, cast

from ...backend.placement import job
from ...core.errors import InputError, SolveError, require_names, warn
from ...core.outbreak import Outbreak
from ..posing.outbreaks import now_of
from ..posing.pose import pose
from .comparison import Comparison
from .running import solved, split_options
from .sharing import shared_limit, with_shared_limit

# The arguments in which each entry may have a value of its own for each outbreak.
_BY_OUTBREAK = ("caps", "supply", "budgets", "peak")


@job
def plan_each(outbreaks: Any, *, shared: str | None = None, **options: Any) -> Comparison:
    """A plan of its own for each of many outbreaks, each with its own status.

    They share one compilation. On a CPU they run on all cores, and on a GPU as one vmapped program.

    Args:
        outbreaks: A mapping of regions to outbreaks, or a list of windows. Each may be anything that
            `optimal_control` takes without an initial state, such as a fitted window or a posterior. An `Outbreak`
            of draws gives a plan for each draw. A window whose fit failed is left out, with a warning.
        shared: The name of a control with a budget, or of a flow with a cap, that limits the sum over all the
            outbreaks. It goes where it lowers their total cost most.
        **options: The keywords of `optimal_control`, and those of `fit` that say where a batch runs. A cap, a
            supply, a budget or a peak's weight may be a mapping with a value for each outbreak. `guess` may be
            the plans of an earlier call.
    """
    by, members = _members(outbreaks)
    given, searching, running = split_options(options)
    limits = [
        value for name in _BY_OUTBREAK if isinstance(given[name], Mapping) for value in given[name].values()
    ]
    common = given["guess"] is None and not any(isinstance(value, Mapping) for value in limits)
    tasks, unfitted, template = {}, {}, None
    for key, outbreak in members.items():
        try:
            outbreak, own = now_of(outbreak), _own_options(given, key, by)
            alike = template and template.for_another(outbreak)
            tasks[key] = alike or pose(outbreak, None, **own)
            template = tasks[key] if common else None
        except SolveError as error:
            unfitted[key] = error
        except InputError as error:
            raise InputError(f"For {by} {key}: {error}") from None
    if unfitted:
        key, error = next(iter(unfitted.items()))
        reason = (
            f"{len(unfitted):,} of {len(members):,} have no outbreak to plan for. For {by} {key}: {error}"
        )
        if not tasks:
            raise SolveError(reason)
        warn(reason)
    if shared is None:
        return Comparison(solved(tasks, searching, running), by=by)
    plans, price = with_shared_limit(tasks, shared_limit(shared, given, tasks), searching, running)
    return Comparison(plans, by=by, price=price)


def _members(outbreaks: Any) -> tuple[str, Mapping[Any, Any]]:
    """What the keys are, and the outbreak of each."""
    if isinstance(outbreaks, Outbreak) and outbreaks.draws is not None:
        return "draw", {index: outbreaks.draw(index) for index in range(outbreaks.draws)}
    if isinstance(outbreaks, Mapping) and outbreaks:
        return "region", outbreaks
    listed = hasattr(outbreaks, "__getitem__") and hasattr(outbreaks, "__len__")
    if (
        listed
        and not isinstance(outbreaks, str | Mapping)
        and (windows := dict(enumerate(cast(Any, outbreaks))))
    ):
        return "window", windows
    raise InputError(
        'plan_each needs some outbreaks, such as {"north": fits[0], "south": fits[1]}. For one, use optimal_control.'
    )


def _own_options(given: dict[str, Any], key: Any, by: str) -> dict[str, Any]:
    def own(value: Any, what: str) -> Any:
        if not isinstance(value, Mapping):
            return value
        if key not in value:
            require_names(by, [key], value, what)
        return value[key]

    chosen: dict[str, Any] = {
        argument: {name: own(value, f"{argument} of {name}") for name, value in given[argument].items()}
        for argument in _BY_OUTBREAK
        if isinstance(given[argument], Mapping)
    }
    if isinstance(given["guess"], Comparison):
        chosen["guess"] = given["guess"].plans.get(key)
    return given | chosen
