"""From a user's arguments to a checked `ControlProblem`. It is NumPy throughout, to stay quicker than a solve."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.arrays import as_numbers, is_traced, require_count, require_positive
from ..core.equations import infection_flows, labels_of, structure
from ..core.errors import InputError, require_names
from ..core.model import Model, require_model
from ..core.outbreak import Outbreak, as_outbreak, past_of, warn_beyond_covariates
from ..core.packing import Packing
from ..core.parameters import declared, with_values
from ..core.state import State
from ..core.structure.flows import Flow, end_shapes
from ..core.time.jumps import jump_times
from ..dynamics.fractional.simulate_fractional import refuse_events
from ..dynamics.time_grid import step_counts, subdivided, with_jumps
from .costs import recorded_cost
from .limits import terms
from .problem import ControlProblem, Layout, Pieces

_MOST_DAILY_PIECES = 4000


class Posed(NamedTuple):
    """A problem, the ends of its intervals, where to start, what its names mean, if it is float64, and the
    outbreak of each parameter set.
    """

    problem: ControlProblem
    edges: np.ndarray
    guess: np.ndarray
    roles: dict[str, Any]
    wide: bool
    outbreaks: list[Outbreak]


def pose(
    model: Any,
    initial: Any,
    horizon: Any,
    intervals: Any,
    controls: Any,
    cost: Any,
    terminal: Any,
    caps: Any,
    budgets: Any,
    guess: Any,
    step: Any,
) -> Posed:
    """Check the arguments of `optimal_control` that describe the problem, and turn them into arrays."""
    many = isinstance(model, list | tuple)
    outbreaks = _members(model, initial)
    first, x, order = outbreaks[0].model, outbreaks[0].state, outbreaks[0].order
    edges = _edges(require_positive(horizon, "horizon"), intervals)
    shapes, box, resting = control_box(first, controls)
    warn_beyond_covariates(outbreaks[0], edges[-1])
    compartments = Packing.of(x)
    links = _flows(first, x, shapes)
    flows = Packing.of({name: flow.rate for name, flow in links.items()})
    roles = {"model": type(first).__name__, "infected": list(first.infected), "deaths": list(first.deaths)}
    roles["infections"] = list(infection_flows(first, x))
    roles["labels"] = labels_of(first, x)
    capped, ceilings = _caps(caps, (compartments + flows).shapes)
    budgeted, allowances = _budgets(budgets, shapes.shapes)

    def example(shapes: Packing, kind: str) -> State:
        return State({name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.blocks}, kind)

    def arguments() -> tuple[Any, State, State]:
        return (
            jax.ShapeDtypeStruct((), float),
            example(compartments, "compartment"),
            example(shapes, "control"),
        )

    wide = jax.dtypes.canonicalize_dtype(float) == np.float64
    key = (compartments, shapes, wide)
    running = recorded_cost(cost, "cost", key, arguments)
    closing = None if terminal is None else recorded_cost(terminal, "terminal", key, lambda: arguments()[1:2])
    if closing is not None and (shared := set(running.parts) & set(closing.parts)):
        raise InputError(f"cost and terminal both have a part named {min(shared)!r}. Rename one.")
    if many:
        first, x = jax.tree.map(
            lambda *leaves: np.stack(leaves), *((each.model, each.state) for each in outbreaks)
        )
    layout = Layout(shapes, compartments, flows, capped, budgeted, len(outbreaks) if many else 0)
    limits = np.concatenate(ceilings + allowances) if ceilings or allowances else None
    grid = _pieces(edges, outbreaks, step)
    problem = ControlProblem(
        layout, first, x, grid, box, running, closing, limits, order, past_of(outbreaks[0])
    )
    start = _guess(guess, shapes, resting, len(edges) - 1).clip(box[0], box[1])
    return Posed(problem, edges, start, roles, wide, outbreaks)


def finite_numbers(value: Any, what: str) -> np.ndarray:
    """`value` as a NumPy array of finite floats."""
    try:
        numbers = as_numbers(value, what)
    except InputError:
        numbers = np.zeros(0)
    if is_traced(numbers) or not numbers.size:
        raise InputError(f"{what} must be a finite number or an array of them, not {value!r}.")
    return numbers


def _mapping(value: Any, what: str, sample: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"{what} must be a dict such as {sample}, not {value!r}.")
    return value


def _members(model: Any, initial: Any) -> list[Outbreak]:
    """Each parameter set with its initial state."""
    many = isinstance(model, list | tuple)
    models = list(model) if many else [model]
    if not models:
        raise InputError("The list of models is empty. Give one model for each parameter set.")
    initials = list(initial) if many and isinstance(initial, list | tuple) else [initial] * len(models)
    if len(initials) != len(models):
        raise InputError(
            f"There are {len(models)} models but {len(initials)} initial states. Give one, or one each."
        )
    outbreaks = [as_outbreak(each, start) for each, start in zip(models, initials, strict=True)]
    if is_traced(outbreaks):
        raise InputError(
            "optimal_control cannot run under jit, vmap or grad. For a batch, pass a list of models."
        )
    if any(each.order is not None for each in outbreaks):
        if many:
            raise InputError("A plan in fractional order is for one outbreak. Give one, not a list.")
        refuse_events(outbreaks[0].model, outbreaks[0].state)
    if many:
        forms = [jax.tree.flatten((each.model, each.state)) for each in outbreaks]
        if len({(tree, tuple(map(np.shape, leaves))) for leaves, tree in forms}) > 1:
            raise InputError(
                "The models must differ only in their numbers: give them one class, and parameters, "
                "schedules and initial states of the same shapes."
            )
    return outbreaks


def _edges(horizon: float, intervals: Any) -> np.ndarray:
    if intervals is None:
        intervals = math.ceil(horizon)
    if np.ndim(intervals) == 0:
        edges = np.arange(require_count(intervals, "intervals") + 1) * horizon / intervals
        edges[-1] = horizon
        return edges
    starts = finite_numbers(intervals, "intervals")
    if starts.ndim != 1 or starts[0] != 0 or starts[-1] > horizon or (np.diff(starts) <= 0).any():
        raise InputError(
            "intervals must be a count, or the increasing days on which they start, from 0 to the horizon, "
            f"such as range(0, {math.ceil(horizon)}, 7)."
        )
    return np.append(starts[starts < horizon], horizon)


def _pieces(edges: np.ndarray, outbreaks: list[Outbreak], step: Any) -> Pieces:
    """Pieces no longer than `step` that end on every interval's end and on every jump of the model."""
    horizon = edges[-1]
    step = max(1.0, horizon / _MOST_DAILY_PIECES) if step is None else require_positive(step, "step")
    if horizon / step > 1e7:
        raise InputError(f"A step of {step:g} cuts the horizon into over ten million pieces. Lengthen it.")
    ends = with_jumps(edges, np.concatenate([jump_times(each.model, each.state) for each in outbreaks]))
    spans = ends[1:] - ends[:-1]
    if len(ends) == len(edges) and spans.max() <= step * (1 + 1e-9):
        owner = np.arange(len(spans), dtype=np.int32)
        return Pieces(edges, owner, owner[:, None])  # pyright: ignore[reportArgumentType]
    times = subdivided(ends, step_counts(spans, step).astype(int))
    owner = np.searchsorted(edges, times[:-1], side="right") - 1
    sizes = np.bincount(owner)[:, None]
    places = np.arange(sizes.max())
    pieces = np.where(places < sizes, sizes.cumsum(0) - sizes + places, -1)
    return Pieces(times, owner.astype(np.int32), pieces.astype(np.int32))  # pyright: ignore[reportArgumentType]


def control_box(model: Model, controls: Any) -> tuple[Packing, Any, np.ndarray]:
    """The controls' shapes, their `box`, and the values that the model gives them on the first day."""
    require_model(model)
    known, kind = declared(model), type(model).__name__
    if not _mapping(controls, "controls", '{"distancing": (0, 1)}'):
        raise InputError(
            f"controls is empty. Name a parameter of {kind} with its bounds: {', '.join(known)}."
        )
    require_names("control", controls, known, f"the parameters of {kind}")
    shapes, columns, now = [], [], model.at(0.0)
    for name, bounds in controls.items():
        what = f"The bounds of {name}"
        if (
            not isinstance(bounds, tuple | list | np.ndarray)
            or getattr(bounds, "ndim", 1) == 0
            or len(bounds) != 2
        ):
            raise InputError(f"{what} must be a pair (lower, upper), not {bounds!r}.")
        lower, upper = (finite_numbers(end, f"Each bound of {name}") for end in bounds)
        own = np.asarray(getattr(now, name))
        try:
            shape = np.broadcast(lower, upper, own).shape
        except ValueError:
            raise InputError(
                f"{what} have shapes {lower.shape} and {upper.shape}, but {name} has shape {own.shape}. "
                "Give one number, or one for each group."
            ) from None
        column = np.ones((4, *shape))
        column[0], column[1], column[3] = lower, upper, own
        column = column.reshape(4, -1)
        least, most = known[name].bounds
        for low, high in zip(*column[:2].tolist(), strict=True):
            if low > high:
                raise InputError(f"{what} are reversed: ({low:g}, {high:g}). Put the lower one first.")
            if low < least or high > most:
                raise InputError(
                    f"{what}, ({low:g}, {high:g}), go beyond what {kind} allows. "
                    f"Keep within [{least:g}, {most:g}]."
                )
        shapes.append((name, shape))
        columns.append(column)
    table = np.concatenate(columns, axis=1)
    return Packing(tuple(shapes)), table[:3], table[3]


def _flows(model: Model, x: State, controls: Packing) -> dict[str, Flow]:
    """The structure of the flows, once each control has the shape of its bounds."""
    widened = {name: np.zeros(shape) for name, shape in controls.blocks if shape}
    flows = structure(with_values(model, widened) if widened else model, x)
    for name, flow in flows.items() if widened else ():
        if any(shape != x[end].shape for end, shape in end_shapes(flow)):
            raise InputError(
                f"Bounds by group give flow {name!r} the shape {flow.rate.shape}, which its compartments "
                "lack. Give each control one pair of numbers, or the initial state one value for each group."
            )
    return flows


def _limit(value: Any, what: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    limit = finite_numbers(value, what)
    if (limit <= 0).any():
        raise InputError(f"{what} must be above zero, not {limit.min():g}.")
    if limit.shape and any(shape != limit.shape for shape in shapes):
        raise InputError(f"{what} has shape {limit.shape}. Give one total, or one number for each group.")
    return limit


def _caps(caps: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[Packing, list[np.ndarray]]:
    limits = {}
    for cap, value in _mapping({} if caps is None else caps, "caps", '{"I": 5000}').items():
        require_names("compartment or flow", terms(cap), shapes, "caps")
        limits[cap] = _limit(value, f"The cap on {cap}", [shapes[name] for name in terms(cap)])
    return Packing.of(limits), [each.ravel() for each in limits.values()]


def _budgets(budgets: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[Packing, list[np.ndarray]]:
    limits = {}
    for name, value in _mapping(
        {} if budgets is None else budgets, "budgets", '{"vaccination": 0.5}'
    ).items():
        require_names("control", [name], shapes, "budgets")
        limits[name] = _limit(value, f"The budget of {name}", [shapes[name]])
    return Packing.of(limits), [each.ravel() for each in limits.values()]


def _guess(guess: Any, shapes: Packing, resting: np.ndarray, intervals: int) -> np.ndarray:
    rows = np.repeat(resting[None], intervals, axis=0)
    if guess is None:
        return rows
    require_names("control", _mapping(guess, "guess", '{"distancing": 0.5}'), shapes.shapes, "guess")
    for name, shape in shapes.blocks:
        if name in guess:
            values, wanted = finite_numbers(guess[name], f"The guess of {name}"), (intervals, *shape)
            if values.shape not in ((), shape, wanted):
                raise InputError(
                    f"The guess of {name} has shape {values.shape}. Give a number, or shape {wanted}."
                )
            rows[:, shapes.places[name]] = np.broadcast_to(values, wanted).reshape(intervals, -1)
    return rows
