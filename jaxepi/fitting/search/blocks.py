"""One block of windows, from the data to the estimates in their own units."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...backend.compiling import compiled
from ...optimize.loop import CONVERGED, FAILED
from ..objective import Problem, Window
from .solve import Engine, in_blocks, solve, take
from .starts import Aim, Ranges, aimed, ranges_for, scattered
from ..study import Study

Arrays = dict[str, np.ndarray]


def blank(study: Study, count: int) -> Arrays:
    """The results of `count` windows before any is fitted. `estimates` and `at_bound` are laid out like `z`."""
    size, series = study.problem.size, len(study.problem.signals)
    return {
        "status": np.full(count, "", "U16"),
        "n": np.zeros(count, int),
        "steps": np.zeros(count, int),
        "substeps": np.zeros(count, int),
        "loss": np.full(count, np.nan),
        "rmse": np.full((count, 1 + series), np.nan),
        "estimates": np.full((count, size), np.nan),
        "at_bound": np.zeros((count, size), np.int8),
        "curves": np.full((count, series, study.rows), np.nan),
    }


@compiled
def _aimed(problem: Problem, found: Any, guide: Any, points: Any, windows: Window, aim: Aim) -> Any:
    return jax.vmap(lambda *each: aimed(problem, found, guide, *each))(points, windows, aim)


def prepared(
    study: Study,
    which: np.ndarray,
    windows: Window,
    starts: int,
    seed: int,
    guess: Mapping[str, Any],
    capacity: int,
) -> tuple[Window, Ranges, np.ndarray]:
    """Some windows with their units, their ranges, and their starts `(windows, starts, unknowns)`."""
    problem, ranges = study.problem, ranges_for(study, which, windows)
    windows = windows._replace(unit=ranges.unit)
    points, aim = scattered(study, ranges, starts, seed)
    # Aiming looks at the first day only, so the rows stay behind and any length of window shares its program.
    light = take(windows._replace(observed=(), since=()), np.repeat(np.arange(len(which)), starts))
    arrays = (points.reshape(-1, problem.size), light, Aim(*map(np.ravel, aim)))
    found, guide = study.influence._replace(live=frozenset()), study.guide[:2]
    points = in_blocks(lambda block, _: _aimed(problem, found, guide, *block), arrays, capacity).reshape(
        points.shape
    )
    for unknown in problem.unknowns:
        if unknown.name in guess:
            points[:, 0, unknown.where] = unknown.encode(
                np.ravel(guess[unknown.name]), ranges.unit[:, unknown.where]
            )
    return windows, ranges, np.clip(points, ranges.lower[:, None], ranges.upper[:, None])


def fit_block(
    study: Study, engine: Engine, which: np.ndarray, starts: int, seed: int, guess: Mapping[str, Any]
) -> Arrays:
    """Fit the windows `which`. Those that cannot be fitted get their status and cost nothing."""
    results, windows = blank(study, len(which)), study.windows(which)
    results["status"][:] = study.obstacles(windows)
    results["n"][:] = sum(np.isfinite(each).sum(axis=1) for each in windows.observed)
    usable = np.flatnonzero(results["status"] == "")
    if not len(usable):
        return results
    windows, ranges, points = prepared(
        study, which[usable], take(windows, usable), starts, seed, guess, engine.capacity
    )
    solved: Any = solve(study.problem, engine, windows, points, ranges.lower, ranges.upper)
    conditions = [solved.status == FAILED, ~solved.accurate, solved.status == CONVERGED]
    results["status"][usable] = np.select(conditions, ["failed", "inaccurate", "converged"], "max_steps")
    results["steps"][usable], results["substeps"][usable] = solved.steps, solved.substeps

    errors = (solved.curves - np.stack(windows.observed, axis=1)) ** 2
    seen = np.isfinite(np.stack(windows.observed, axis=1))
    sums, counts = np.where(seen, errors, 0).sum(axis=2), seen.sum(axis=2)
    by_series = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    hair = 1e-4 * np.minimum(1, ranges.upper - ranges.lower)
    at_bound = (solved.point >= ranges.upper - hair).astype(np.int8) - (solved.point <= ranges.lower + hair)
    answers = {
        "loss": solved.loss,
        "rmse": np.sqrt(np.column_stack([sums.sum(axis=1) / counts.sum(axis=1), by_series])),
        "estimates": decoded(study.problem, solved.point, ranges.unit),
        "at_bound": at_bound,
        "curves": solved.curves,
    }
    answered = solved.accurate & (solved.status != FAILED)
    for name, values in answers.items():
        results[name][usable[answered]] = values[answered]
    return results


def decoded(problem: Problem, z: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Search coordinates as values in their own units, with rounding at the bounds tidied away."""
    values, digits = np.empty(z.shape), 10.0 ** (np.finfo(z.dtype).precision - 2)
    for unknown in problem.unknowns:
        own = z[..., unknown.where].astype(float)
        value = unknown.decode(own, unit[..., unknown.where], np)
        if unknown.floor:
            value = np.where(own <= math.log(unknown.floor) + 10 / digits, 0, value)
        # A value on a bound comes back from its logarithm a last digit to either side of it.
        mantissa = 10.0 ** np.floor(np.log10(np.where(value == 0, 1, np.abs(value))))
        values[..., unknown.where] = np.round(value / mantissa * digits) / (digits / mantissa)
    return values


def encoded(problem: Problem, values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The search coordinates of values in their own units."""
    return np.concatenate(
        [u.encode(values[..., u.where], unit[..., u.where]) for u in problem.unknowns], axis=-1
    )
