"""Each unknown's unit and bounds, and where its starts lie, taken from the scale of each window's data."""

import functools
from typing import NamedTuple

import numpy as np

from ...core.parameters import declared
from ...core.structure.groups import group_label
from ...estimation.likelihoods import LEAST_SD
from ...estimation.reports import previous_report
from ...estimation.unknowns import Unknown
from ..objective import Window
from ..study import Study

# Where a rate has no upper bound the search stops here: at a stay of about five hours.
FASTEST_RATE = 5.0
# A usual time for which people stay infected, in rows, only for turning new counts into head counts.
USUAL_STAY = 7.0


class Guide(NamedTuple):
    """The series that best shows how many are infected.

    Attributes:
        direct: Whether it rises and falls with their number, as opposed to counting new cases or a total.
        activity: By region and day: its level if it is direct, and otherwise its change in a unit of time.
        people: By region: roughly how many people one of its units stands for.
    """

    series: int
    direct: bool
    activity: np.ndarray
    people: np.ndarray


class Sketch(NamedTuple):
    """A rough reading of each window.

    Attributes:
        early: The guide's activity at the start.
        early_infected: How many are infected then.
        growth: The growth rate then.
        infected: How many are infected at the peak.
        susceptible: How many the wave can reach.
    """

    early: np.ndarray
    early_infected: np.ndarray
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
    sketch: Sketch


@functools.lru_cache(2)
def guide_of(study: Study) -> Guide:
    signals, infected, panel = study.objective.signals, study.objective.model.infected, study.panel
    counted = [s.kind == "level" and bool(set(s.names) & set(infected)) for s in signals]
    in_people = [
        not s.of_outputs and each.trials is None
        for s, each in zip(signals, study.request.series, strict=True)
    ]
    index = max(range(len(signals)), key=lambda k: (in_people[k], counted[k]))
    signal, series, values = signals[index], study.request.series[index], study.reported(index)
    positions, people = np.arange(values.shape[1]), np.ones(len(values))
    if (trials := study.trials[index]) is not None:
        values = (
            values
            / np.where(trials > 0, trials, np.nan)
            * (1 if signal.of_outputs else panel.population[:, None])
        )
    direct = counted[index] or (signal.of_outputs and not _only_rises(values))
    if signal.of_outputs and np.nanmax(values, initial=0) <= 1:  # A share, then.
        given = sum(np.sum(each) for each in study.objective.initial.values())
        people = np.where(np.isnan(panel.population), given or 1.0, panel.population)
    if signal.kind == "new" and not series.since_last:
        values = values / (panel.days(positions) - panel.days(panel.periods_later(positions, -1)))
    elif not direct:
        previous = np.maximum(previous_report(values), 0)
        gaps = panel.days(positions) - panel.days(previous)
        rises = (
            values if signal.kind == "new" else np.abs(values - np.take_along_axis(values, previous, axis=1))
        )
        values = rises / np.where(gaps, gaps, np.nan)
    return Guide(index, direct, np.maximum(values, 0) / signal.fraction, people)


def _only_rises(values: np.ndarray) -> bool:
    """Whether a series ends near its highest, as seroprevalence does and prevalence does not."""
    seen = values[np.isfinite(values).sum(axis=1).argmax()]
    seen = seen[np.isfinite(seen)]
    return (
        len(seen) > 3
        and seen[-len(seen) // 4 :].mean() > 0.85 * seen.max()
        and seen[len(seen) // 2] > 0.2 * seen.max()
    )


def sketch_of(study: Study, which: np.ndarray) -> Sketch:
    guide, spacing = guide_of(study), study.panel.spacing
    activity, direct, people = (
        study.cut(guide.activity, which),
        guide.direct,
        guide.people[study.region[which]],
    )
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
    length = study.last[which] - study.first[which] + 1
    head_count = people * (1 if direct else USUAL_STAY * spacing)
    ever = head_count * means.sum(axis=1) / np.maximum((counts > 0).sum(axis=1), 1) * length / USUAL_STAY
    growth = np.where(peak > 1.5 * early, rising, falling) / spacing
    return Sketch(early, head_count * early, growth, head_count * peak, 2 * (ever + head_count * peak))


def ranges_for(study: Study, which: np.ndarray, windows: Window) -> Ranges:
    sketch, objective = sketch_of(study, which), study.objective
    pool = np.fmin(sketch.susceptible, windows.population)
    for name in study.influence.susceptible[:1]:
        if name == objective.rest:
            pool = windows.population
        elif name in study.request.initial:
            pool = np.full(len(which), np.sum(objective.initial[name]) or 1.0)
    sketch = sketch._replace(susceptible=pool)
    columns = np.empty((5, len(which), objective.size))
    for unknown in objective.unknowns:
        find = {"parameter": _parameter_range, "initial": _initial_range}.get(unknown.role, _other_range)
        unit, lower, upper, start, spread = map(np.asarray, find(unknown, study, which, windows, sketch))
        start = np.clip(start, lower, upper)
        if unknown.curve:
            lower, upper = unknown.curve.limits(lower, upper, unit)
        coordinates = (unknown.encode(np.asarray(each), unit) for each in (lower, upper, start))
        for column, value in zip(columns, (unit, *coordinates, spread), strict=True):
            column[:, unknown.where] = value
    return Ranges(*columns, sketch)  # pyright: ignore[reportCallIssue]


# Each of these gives an unknown's unit, lower bound, upper bound and start in its own terms, and how widely its
# starts are spread in its search coordinate.


def _asked(unknown: Unknown, study: Study) -> tuple[float, float] | None:
    """The bounds that `free` gives to an entry of an array, or else to all of it."""
    free = study.request.free
    return free.get(group_label(unknown.target, unknown.entry or ())) or free.get(unknown.target)


def _parameter_range(
    unknown: Unknown, study: Study, which: np.ndarray, windows: Window, sketch: Sketch
) -> tuple:
    model, target = study.objective.model, unknown.target
    declaration, value = declared(model)[target], np.ravel(getattr(model, target)[unknown.entry or ()])
    lower, upper = _asked(unknown, study) or declaration.bounds
    if declaration.people:
        people = 0.02 * sketch.infected if declaration.people > 0 else sketch.susceptible / 0.3
        start = unit = people[:, None] ** declaration.people
    else:
        unit = np.where(value != 0, np.abs(value), min(0.01, upper - lower))
        start = np.where(value != 0, value, unit * (lower >= 0))
    if target in study.influence.infection_only or declaration.people:
        limit = 1e6 * unit
    else:
        limit = np.maximum(FASTEST_RATE / min(study.panel.spacing, 1), 10 * np.maximum(unit, lower))
    lower, upper = (end if np.isfinite(end) else np.sign(end) * limit for end in (lower, upper))
    return unit, lower, np.maximum(upper, lower), start, 2.0


def _initial_range(
    unknown: Unknown, study: Study, which: np.ndarray, windows: Window, sketch: Sketch
) -> tuple:
    objective, target = study.objective, unknown.target
    infected, pool, given = sketch.infected[:, None], sketch.susceptible[:, None], objective.initial[target]
    susceptible = target in study.influence.susceptible
    start = (pool if susceptible else infected) / given.size
    for signal, observed, trials in zip(
        objective.signals, map(np.asarray, windows.observed), windows.trials, strict=True
    ):
        if signal.terms == ((target, None),) and target not in objective.model.infected and trials is None:
            earliest = np.take_along_axis(observed, np.argmax(np.isfinite(observed), axis=1)[:, None], 1)
            start = np.fmax(earliest / signal.fraction, 1e-3 * infected) / given.size
    if target in study.request.initial:
        given = np.ravel(given[unknown.entry or ()])
        start = np.where(given > 0, given, 1e-3 * infected)
    lower, upper = _asked(unknown, study) or (0.0, np.inf)
    everyone = np.where(np.isnan(windows.population[:, None]), 1e4 * pool, windows.population[:, None])
    if target not in objective.counted:  # Vectors and germs may far outnumber the people.
        everyone = 1e4 * everyone
    return (
        start,
        lower,
        np.where(np.isfinite(upper), upper, np.maximum(everyone, lower)),
        start,
        1.0 + susceptible,
    )


def _other_range(unknown: Unknown, study: Study, which: np.ndarray, windows: Window, sketch: Sketch) -> tuple:
    request, role = study.request, unknown.role
    if role in ("weekday", "dispersion", "sd"):
        unit = np.asarray(windows.scale[unknown.target])[:, None] if role == "sd" else 1.0
        least, most, start = {
            "weekday": (1e-3, 1e3, 1),
            "dispersion": (1e-2, 1e4, 5),
            "sd": (LEAST_SD, 1e3, 1),
        }[role]
        lower, upper = request.free.get(unknown.name) or (least * unit, most * unit)
        return (
            unit,
            np.where(lower > 0, lower, least * unit),
            np.where(upper < np.inf, upper, 1e8 * unit),
            start * unit,
            0,
        )
    if role in ("at", "lead"):
        ends = study.leads[which]
        if role == "at":
            ends = (
                study.knots(unknown.target, which)[:, *(unknown.entry or ())]
                + study.model_times(which)[:, None]
            )
        lower, upper = ends[:, :1], ends[:, 1:]
        return (upper - lower) / 2, lower, upper, (lower + upper) / 2, 0.9
    lower, upper = np.asarray(
        request.order if role == "order" else getattr(request.series[unknown.target], role)
    )
    return 1.0, lower, upper, (lower + upper) / 2, np.log(upper / lower) / 2
