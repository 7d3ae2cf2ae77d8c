"""A batch of fits as tables."""

from typing import Any

import numpy as np
import pandas as pd

from ..backend.batching import Arrays
from ..core.parameters import constants_of, declared
from .study import Study
from .uncertainty.covariance import Sandwich
from .uncertainty.identifiability import Structure
from .uncertainty.linearisation import FittedBlock, over_fitted
from .uncertainty.quantities import NUMBERS, column_name, estimated, labels

STATUSES = {
    "converged": "the search converged",
    "max_steps": "the search was still improving when it ran out of steps; raise max_steps",
    "stalled": "the optimizer came to rest short of a minimum; use the default one, or smooth the model's switches",
    "unmoved": "the loss is flat at the start, so the search never moved; give a guess at which the model has cases",
    "no_derivative": "a derivative of the model is infinite or missing; smooth its roots, roundings and thresholds",
    "inaccurate": "the solver could not follow the model, even at its finest step; bound the fastest rates",
    "failed": "the model was infinite or NaN at every start; check its rates and bounds",
    "no_data": "nothing was reported in it",
    "all_zero": "all its counts are zero",
    "too_few_points": "it has fewer points than unknowns; lengthen it or fix some parameters",
    "over_population": "its counts exceed the population; check that both are in the same unit",
}


def fits_frame(study: Study, results: Arrays, structure: Structure) -> pd.DataFrame:
    """A row for each region and window. Where there is no fit, every value is missing."""
    objective, answered, everything = study.objective, np.isfinite(results["loss"]), np.arange(len(study))
    combined = [each.name for each in structure.combinations]
    names = [*estimated(study), *NUMBERS, *combined]
    # For each name a value and a standard error, and last the AIC and the autocorrelation.
    found = np.full((len(study), len(names) + 1, 2), np.nan)

    def examine(fits: FittedBlock) -> tuple[np.ndarray, ...]:
        sandwich = Sandwich.of(study, results, structure, fits)
        last = (
            sandwich.aic(results["loss"][fits.which]),
            np.max([each.persistence for each in sandwich.noises], axis=0),
        )
        verdicts = np.moveaxis(np.array([*(sandwich.verdicts[name] for name in names), last]), -1, 0)
        return fits.which, verdicts, names_where(sandwich.doubts)

    cautions = np.full(len(study), "", object)
    for which, part, doubted in over_fitted(examine, study, results, everything):
        found[which], cautions[which] = part, doubted
    values, errors = (dict(zip(names, found[:, :-1, k].T, strict=True)) for k in (0, 1))

    columns: dict[str, Any] = {
        **spans(study, everything),
        "status": results["status"].astype(object),
        "n": results["n"],
        "rmse": results["rmse"][:, 0],
    }
    held: Any = dict.fromkeys(declared(objective.model)) | constants_of(objective.model)
    held |= dict.fromkeys(study.request.covariates)
    held |= {f"{name}(0)": objective.initial[name] for name in objective.initial}
    held |= {name: value for name, value in study.request.held.items() if name not in study.request.fixed}
    unknowns = {unknown.name: unknown for unknown in objective.unknowns}
    for name in {**held, **unknowns}:
        if name in unknowns:
            columns |= {label: values[label] for label in labels(unknowns[name])}
        elif (value := held[name]) is not None and np.ndim(value) == 0:
            columns[column_name(name)] = np.where(answered, value, np.nan)
    columns |= values
    doubts = {name: answered & np.isnan(error) for name, error in errors.items()}
    doubts |= dict.fromkeys(structure.idle, answered)
    order = [name for name in {**columns, **doubts} if name in doubts]
    columns["undetermined"] = names_where({name: doubts[name] for name in order})
    columns["combinations"] = names_where(
        {"": answered & False} | {n: np.isfinite(errors[n]) for n in combined}
    )
    columns |= {f"{name}_se": errors[name] for name in order if name in errors}
    if len(objective.signals) > 1:
        columns |= {f"rmse[{name}]": results["rmse"][:, 1 + k] for k, name in enumerate(study.panel.columns)}
    flags = {u.name: results["at_bound"][:, u.where].any(axis=1) for u in objective.unknowns}
    columns |= {
        "aic": found[:, -1, 0],
        "autocorrelation": found[:, -1, 1],
        "at_bound": names_where(flags),
        "loss": results["loss"],
        "steps": results["steps"],
        "step": np.where(answered, study.panel.spacing / np.maximum(results["substeps"], 1), np.nan),
        "caution": cautions,
    }
    return pd.DataFrame(columns)


def spans(study: Study, which: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that say which window each row is of."""
    return {
        "region": np.asarray(study.panel.regions, object)[study.region[which]],
        "start": study.panel.dates_at(study.first[which]),
        "end": study.panel.dates_at(study.last[which]),
    }


def days_of(study: Study, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every day of some windows: the window's place in `which`, the row of its arrays, and the date."""
    rows = np.arange(study.rows) - study.objective.lead_rows
    window, row = np.nonzero((rows >= 0) & (rows <= (study.last - study.first)[which, None]))
    return window, row, study.panel.dates_at(study.first[which][window] + rows[row])


def names_where(flags: dict[str, Any]) -> np.ndarray:
    """For each window, the names whose flag is set, as one text."""
    patterns, which = np.unique(np.column_stack(list(flags.values())), axis=0, return_inverse=True)
    texts = ["; ".join(name for name, flag in zip(flags, row, strict=True) if flag) for row in patterns]
    return np.asarray(texts, object)[which.ravel()]


def curves_frame(study: Study, results: Arrays, which: np.ndarray) -> pd.DataFrame:
    """What was fitted, and the fitted value, on every day of some windows.

    A running total that was fitted by its increments appears as those.
    """
    window, row, dates = days_of(study, which)
    windows, curves = study.windows(which), results["curves"][which]
    for index, trials in enumerate(windows.trials):
        if trials is not None:
            curves[:, index][trials == 0] = np.nan
    parts = [
        pd.DataFrame(
            {
                "date": dates,
                "series": name,
                "observed": observed[window, row],
                "fitted": curves[window, index, row],
            }
        )
        for index, (name, observed) in enumerate(zip(study.panel.columns, windows.observed, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)
