"""Doubts about a solve that succeeded: negative people, and an epidemic that returns from below the tolerance."""

import jax
import numpy as np

from ..core.equations import balance, flows_at, has_events, structure
from ..core.model import Model
from ..core.results.trajectory import Trajectory, total
from ..core.state import State
from ..core.structure.flows import leaving, with_rate


def doubts_about(model: Model, course: Trajectory, absolute_tolerance: float) -> list[str]:
    """A sentence on each, with the flow or the day."""
    found = (check(model, course, absolute_tolerance) for check in (_negative_people, _return_from_nothing))
    return [sentence for sentence in found if sentence]


def _negative_people(model: Model, course: Trajectory, tolerance: float) -> str | None:
    rounding = float(np.finfo(course.times.dtype).eps) ** 0.4
    for name, people in course.states.items():
        people = np.asarray(people)
        negative = np.argwhere(people < -rounding * np.abs(people).max() - 1e3 * tolerance)
        if len(negative):
            row, *entry = negative[0]
            flows = structure(model, jax.tree.map(lambda values: values[0], course.states))
            taken = {
                key: leaving(with_rate(flow, np.diff(course.flows[key][row - 1 : row + 1], axis=0)[0]))[
                    *entry
                ]
                for key, flow in flows.items()
                if flow.source == name
            }
            cause = (
                f"The flow {max(taken, key=taken.__getitem__)!r} takes" if taken else "A negative flow takes"
            )
            return (
                f"{name} is negative from {course._when(course.times[row])}, and falls to {people.min():.4g}. {cause} "
                f"more people than there are. Make its rate vanish with {name}, as in jnp.minimum(rate, x.{name})."
            )
    return None


def _return_from_nothing(model: Model, course: Trajectory, tolerance: float) -> str | None:
    for name in model.infected:
        ill = np.abs(total(course, [name]))
        clear = ill > 1e6 * tolerance
        lost = (
            (ill < 100 * tolerance)
            & np.logical_or.accumulate(clear)
            & np.logical_or.accumulate(clear[::-1])[::-1]
        )
        if lost.any() and not _is_imported(model, course, int(lost.argmax())):
            return (
                f"On {course._when(course.times[lost.argmax()])}, {name} falls below what the solver can resolve, and "
                "later it comes back, so the later waves may be mistimed. Give a smaller absolute_tolerance, such as "
                "1e-100. A real outbreak would have died out there, unless cases are imported."
            )
    return None


def _is_imported(model: Model, course: Trajectory, row: int) -> bool:
    """Whether infection arrives from outside at any time from that row on."""

    def arrivals(t: jax.Array, x: State) -> list[jax.Array]:
        clear = State({name: x[name] * (name not in model.infected) for name in x})
        change = balance(flows_at(model, t, clear), clear)
        return [change[name] for name in model.infected]

    times, states = jax.tree.map(lambda values: values[row:], (course.times, course.states))
    if has_events(model, jax.tree.map(lambda values: values[0], states)):
        return True
    return any(bool((each > 0).any()) for each in jax.vmap(arrivals)(times, states))
