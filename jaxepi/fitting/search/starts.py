"""Units, bounds and starting points, taken from the scale of each window's data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.reproduction import reproduction_number
from ...core.equations import balance, flows_at, infection_flows
from ...core.parameters import declared
from ...core.state import State
from ...estimation.network import NetworkLayout
from ..objective import Problem, Window
from ..study import Study
from ..choose_unknowns import Influence, Unknown

# Where a rate has no upper bound the search stops here: at a stay of about five hours.
FASTEST_RATE = 5.0
# A usual time for which people stay infected, only for turning daily counts into head counts.
USUAL_STAY = 7.0


class Course(NamedTuple):
    """A rough reading of each window, in the terms of `Study.guide`."""

    early: np.ndarray
    growth: np.ndarray
    infected: np.ndarray
    susceptible: np.ndarray


class Ranges(NamedTuple):
    """For each window and search coordinate: its unit, its bounds, and where and how widely starts lie."""

    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    course: Course


class Aim(NamedTuple):
    """What a start is adjusted to show on the first day. NaN leaves it as it is."""

    activity: Float[Array | np.ndarray, "..."]
    growth: Float[Array | np.ndarray, "..."]


def read_course(study: Study, which: np.ndarray) -> Course:
    _, direct, activity = study.guide
    activity = study.cut(activity, which)
    seen, rows = np.isfinite(activity), np.arange(len(which))
    # Daily counts are noisy, so they are averaged over about a week.
    width = 2 if direct else 8
    counts = seen.reshape(len(which), -1, width).sum(axis=2)
    means = np.where(seen, activity, 0).reshape(len(which), -1, width).sum(axis=2) / np.maximum(counts, 1)
    first, top = np.argmax(counts > 0, axis=1), np.argmax(means, axis=1)
    last = counts.shape[1] - 1 - np.argmax(counts[:, ::-1] > 0, axis=1)
    peak = np.where(means[rows, top] > 0, means[rows, top], 1.0)
    early, late = (np.maximum(means[rows, at], 1e-3 * peak) for at in (first, last))
    # Growth slows towards a peak, so it starts faster than its average.
    rising = 1.5 * np.log(peak / early) / (width * np.maximum(top - first, 1))
    falling = np.log(late / early) / (width * np.maximum(last - first, 1))
    days = study.last[which] - study.first[which] + 1
    total = means.sum(axis=1) / np.maximum((counts > 0).sum(axis=1), 1) * days / (USUAL_STAY if direct else 1)
    infected = peak if direct else USUAL_STAY * peak
    return Course(early, np.where(peak > 1.5 * early, rising, falling), infected, 2 * (total + infected))


def ranges_for(study: Study, which: np.ndarray, windows: Window) -> Ranges:
    course = read_course(study, which)
    problem, everyone = study.problem, windows.population
    pool = np.fmin(course.susceptible, everyone)
    for name in study.influence.susceptible[:1]:
        if name == problem.rest:
            pool = everyone
        elif name in study.request.initial:
            pool = np.full(len(which), np.sum(problem.initial[name]) or 1.0)
    course = course._replace(susceptible=pool)
    columns = np.empty((5, len(which), problem.size))
    for unknown in problem.unknowns:
        unit, lower, upper, start, spread = _range(unknown, study, windows, course)
        start = np.clip(start, lower, upper)
        if isinstance(unknown.varying, NetworkLayout):
            lower, upper = unknown.varying._limits(np.maximum(lower, 1e-9 * unit), upper, unknown.shape[0])
        coordinates = (unknown.encode(np.asarray(each), unit) for each in (lower, upper, start))
        for column, value in zip(columns, (unit, *coordinates, spread), strict=True):
            column[:, unknown.where] = value
    return Ranges(*columns, course)  # pyright: ignore[reportCallIssue]


def _range(unknown: Unknown, study: Study, windows: Window, course: Course) -> tuple[np.ndarray, ...]:
    """The unit, lower bound, upper bound and start of one unknown in its own terms, and its starts' spread."""
    problem, request, target = study.problem, study.request, unknown.target
    infected, pool = course.infected[:, None], course.susceptible[:, None]
    everyone = np.where(np.isnan(windows.population[:, None]), 1e4 * pool, windows.population[:, None])
    if unknown.role == "parameter":
        declaration, value = declared(problem.model)[target], np.ravel(getattr(problem.model, target))
        lower, upper = request.free.get(target) or declaration.bounds
        if declaration.people:
            start = unit = (0.02 * infected if declaration.people > 0 else pool / 0.3) ** declaration.people
        else:
            unit = np.where(value != 0, np.abs(value), min(0.01, upper - lower))
            start = np.where(value != 0, value, unit * (lower >= 0))
        if target in study.influence.driving or declaration.people:
            limit = 1e6 * unit
        else:
            limit = np.maximum(FASTEST_RATE, 10 * np.maximum(unit, lower))
        lower, upper = (end if np.isfinite(end) else np.sign(end) * limit for end in (lower, upper))
        found = (unit, lower, np.maximum(upper, lower), start, 2.0)
    elif unknown.role == "initial":
        susceptible = target in study.influence.susceptible
        lower, upper = request.free.get(target) or (0.0, np.inf)
        start = (pool if susceptible else infected) / problem.initial[target].size
        for signal, observed in zip(problem.signals, map(np.asarray, windows.observed), strict=True):
            if (
                signal.kind == "level"
                and signal.terms == ((target, None),)
                and target not in problem.model.infected
            ):
                earliest = np.take_along_axis(observed, np.argmax(np.isfinite(observed), axis=1)[:, None], 1)
                start = np.fmax(earliest / signal.fraction, 1e-3 * infected) / problem.initial[target].size
        if target in request.initial:
            given = np.ravel(problem.initial[target])
            start = np.where(given > 0, given, 1e-3 * infected)
        found = (
            start,
            lower,
            np.where(np.isfinite(upper), upper, np.maximum(everyone, lower)),
            start,
            1.0 + susceptible,
        )
    elif unknown.role == "weekday":
        found = (1.0, 1e-3, 1e3, 1.0, 0.0)
    elif unknown.role == "dispersion":
        found = (1.0, 1e-2, 1e4, 5.0, 0.0)
    else:
        bounds = (
            request.order
            if unknown.role == "order"
            else getattr(list(request.observe.values())[target], unknown.role)
        )
        lower, upper = np.asarray(bounds)
        found = (1.0, lower, upper, (lower + upper) / 2, np.log(upper / lower) / 2)
    return tuple(map(np.asarray, found))


def scattered(study: Study, ranges: Ranges, count: int, seed: int) -> tuple[np.ndarray, Aim]:
    """`count` starts for each window, and their aims. The first is the centre, and all windows share the rest."""
    unknowns = study.problem.unknowns
    # Roberts' additive recurrence: evenly spread in any dimension and for any count. The seed shifts it.
    size, ratio = len(unknowns) + 1, 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    shift = np.random.default_rng(seed).random(size)
    offsets = 2 * ((shift + np.arange(count)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1) - 1
    offsets[0] = 0
    each = np.repeat(offsets[:, :-1], [u.where.stop - u.first for u in unknowns], axis=1)
    points = ranges.centre[:, None] + each * ranges.spread[:, None]
    points = np.clip(points, ranges.lower[:, None], ranges.upper[:, None])
    growth = ranges.course.growth[:, None] * 2 ** offsets[:, -1] + 0.02 * offsets[:, -1]
    return points, Aim(np.repeat(ranges.course.early[:, None], count, axis=1), growth)


def aimed(
    problem: Problem,
    found: Influence,
    guide: tuple[int, bool],
    z: Float[Array, " unknowns"],
    window: Window,
    aim: Aim,
) -> Float[Array, " unknowns"]:
    """A start with transmission and the infected rescaled so that it begins as the data do.

    Rates drawn independently give outbreaks that explode or vanish at once, where the loss is flat.
    """

    def mask(role: str, names: list[str] | tuple[str, ...]) -> np.ndarray:
        chosen = np.zeros(problem.size)
        for unknown in problem.unknowns:
            chosen[unknown.where] = (
                unknown.role == role and unknown.target in names and unknown.floor is not None
            )
        return chosen

    def look(z: Array) -> Array:
        model, x, signals, *_ = problem.setting(problem.values(z, window), window.population)
        flows, signal = flows_at(model, 0.0, x), signals[guide[0]]
        changing = signal.kind == "level" and not guide[1]
        activity = jnp.abs(signal.source(balance(flows, x) if changing else x, flows))
        infections = sum(jnp.sum(flows[name].rate) for name in infection_flows(model, flows))
        number = reproduction_number(model, State(x))
        generation = number * sum(jnp.sum(x[name]) for name in found.infectious) / infections
        return jnp.stack([jnp.log(number), generation, jnp.log(activity)])

    if not found.infectious or not found.susceptible:
        return z
    estimated = [u.target for u in problem.unknowns if u.role == "parameter" and u.target in found.driving]
    driver, seeds = mask("parameter", estimated[:1]), mask("initial", problem.model.infected)
    (number, generation, activity), (pull, _, side_effect) = jax.jvp(look, (z,), (jnp.asarray(driver),))
    wanted = jnp.clip(aim.growth * generation, -1.5, 2.0)
    drive = jnp.where(pull > 0.1, (wanted - number) / pull, 0)
    drive = jnp.where(jnp.isfinite(drive), drive, 0)
    seed = jnp.log(aim.activity) - activity - side_effect * drive
    return z + drive * driver + jnp.where(jnp.isfinite(seed), seed, 0) * seeds
