"""A batch of fits as tables."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.parameters import declared, schedules_of
from ..core.trajectory import group_label
from .blocks import Arrays
from .study import Study
from .unknowns import Unknown

STATUSES = {
    "converged": "the search converged",
    "max_steps": "the search was still improving when it ran out of steps; raise max_steps",
    "inaccurate": "the solver could not follow the model, even at its finest step; bound the fastest rates",
    "failed": "the model was infinite or NaN at every start; check its rates and bounds",
    "no_data": "nothing was reported in it",
    "all_zero": "all its counts are zero",
    "too_few_points": "it has fewer points than unknowns; lengthen it or fix some parameters",
    "over_population": "its counts exceed the population; check that both are in the same unit",
}
_RESERVED = ("region", "start", "end", "status", "n", "rmse", "at_bound", "loss", "steps", "step")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def fits_frame(study: Study, results: Arrays) -> pd.DataFrame:
    """A row for each region and window. Where there is no fit, every value is missing."""
    problem, answered = study.problem, np.isfinite(results["loss"])
    columns: dict[str, Any] = {
        "region": np.asarray(study.panel.regions, object)[study.region],
        "start": study.dates(study.first),
        "end": study.dates(study.last),
        "status": results["status"].astype(object),
        "n": results["n"],
        "rmse": results["rmse"][:, 0],
    }
    estimated = {unknown.name: unknown for unknown in problem.unknowns}
    held = {name: getattr(problem.model, name) for name in declared(problem.model)}
    held = {name: None if name in schedules_of(problem.model) else value for name, value in held.items()}
    held |= {f"{name}(0)": problem.initial[name] for name in problem.initial}
    for name in {**held, **estimated}:
        if name in estimated:
            found = _estimate_columns(study, estimated[name], results["estimates"][:, estimated[name].where])
        elif held[name] is not None and np.ndim(held[name]) == 0:
            found = {name: np.where(answered, held[name], np.nan)}
        else:
            found = {}
        columns |= {f"{key}_" if key in _RESERVED else key: value for key, value in found.items()}
    if problem.rest is not None:
        others = [u for u in problem.unknowns if u.role == "initial"]
        given = sum(
            np.sum(x) for name, x in problem.initial.items() if name not in [u.target for u in others]
        )
        taken = given + sum(results["estimates"][:, u.where].sum(axis=1) for u in others)
        rest = np.maximum(study.panel.population[study.region] - taken, 0)
        columns[f"{problem.rest}(0)"] = np.where(answered, rest, np.nan)
    if len(problem.signals) > 1:
        columns |= {f"rmse[{name}]": results["rmse"][:, 1 + k] for k, name in enumerate(study.panel.columns)}
    flags = {u.name: results["at_bound"][:, u.where].any(axis=1) for u in problem.unknowns}
    columns |= {
        "at_bound": names_where(flags),
        "loss": results["loss"],
        "steps": results["steps"],
        "step": np.where(answered, 1 / np.maximum(results["substeps"], 1), np.nan),
    }
    return pd.DataFrame(columns)


def names_where(flags: dict[str, np.ndarray]) -> np.ndarray:
    """For each window, the names whose flag is set, as one text."""
    patterns, which = np.unique(np.column_stack(list(flags.values())), axis=0, return_inverse=True)
    texts = ["; ".join(name for name, flag in zip(flags, row, strict=True) if flag) for row in patterns]
    return np.asarray(texts, object)[which.ravel()]


def _estimate_columns(study: Study, unknown: Unknown, values: np.ndarray) -> dict[str, np.ndarray]:
    if unknown.varying:
        # The mean of the knots that lie in the window. `over_time` gives the curve.
        inside = (
            unknown.varying.every * np.arange(values.shape[1])
            <= (study.last - study.first + study.lead)[:, None]
        )
        return {unknown.name: np.where(inside, values, 0).sum(axis=1) / inside.sum(axis=1)}
    if unknown.role == "weekday":
        values = np.column_stack([values, np.ones(len(values))])
        factors = values / values.mean(axis=1, keepdims=True)
        return {f"{unknown.name[:-1]},{day}]": factors[:, k] for k, day in enumerate(_WEEKDAYS)}
    return {
        group_label(unknown.name, group): values[:, k] for k, group in enumerate(np.ndindex(unknown.shape))
    }


def curves_frame(study: Study, results: Arrays, which: np.ndarray) -> pd.DataFrame:
    """What was fitted, and the fitted value, on every day of some windows.

    A running total that was fitted by its increments appears as those.
    """
    window, row = np.nonzero(
        (np.arange(study.rows) >= study.lead)
        & (np.arange(study.rows) <= (study.last - study.first)[which, None] + study.lead)
    )
    parts = [
        pd.DataFrame(
            {
                "date": study.dates(study.first[which][window] - study.lead + row),
                "series": name,
                "observed": observed[window, row],
                "fitted": results["curves"][which[window], index, row],
            }
        )
        for index, (name, observed) in enumerate(
            zip(study.panel.columns, study.windows(which).observed, strict=True)
        )
    ]
    return pd.concat(parts, ignore_index=True)
