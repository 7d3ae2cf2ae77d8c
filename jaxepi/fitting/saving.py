"""Fits as a file. Estimates are stored by name and in their own units, so that no coordinate is frozen."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..backend.batching import Arrays
from ..core.errors import InputError
from ..core.results.encoding import AbsentModel, require_fields
from ..data.panel import Panel
from ..estimation.knowledge.priors import LogNormal, Normal
from .knowledge.weak_priors import WeakPriors
from .request import Request
from .search.blocks import blank
from .study import Study

_BY_UNKNOWN = ("estimates", "at_bound")
# Only windows that were fitted together, or learned their smoothness, have these too.
_LEARNED = ("centre", "spread", "smoothing")
_DATA = tuple(each.name for each in dataclasses.fields(Panel) if each.name != "notes")
# The weak priors of the releases that did not store them. They are part of the file format: never change them.
_UNSTORED_WEAK_PRIORS = {
    "rates_apart": Normal(0, 0.7),
    "latent_apart": Normal(0, 0.35),
    "stages_apart": Normal(0, 1.0),
    "parameter": Normal(0, 1.5),
    "initial": Normal(0, 2.5),
    "pool": Normal(math.log(10), 2.0),
    "r_at_start": LogNormal(1.5, 1.5),
}


def study_contents(study: Study, results: Arrays) -> dict[str, Any]:
    """What is stored of a study and its results."""
    by_name = {
        kind: {u.name: results[kind][:, u.where] for u in study.objective.unknowns}
        for kind in (*_BY_UNKNOWN, *_LEARNED)
        if kind in results
    }
    return inputs_of(study) | {"results": results | by_name}


def inputs_of(study: Study) -> dict[str, Any]:
    """What is stored of the study itself."""
    data = {name: getattr(study.panel, name) for name in _DATA}
    windows = (study.region, study.first, study.last)
    # The longest window sets the number of knots, and it may not be among those that are stored.
    shape = {"longest": study.longest, "lead_rows": study.objective.lead_rows}
    priors = {"weak_priors": study.knowledge.weak_priors._asdict()}
    return {"model": study.objective.model, "data": data, "windows": windows} | shape | priors


def study_of(contents: dict[str, Any], record: dict[str, Any]) -> Study | AbsentModel:
    """The reverse of `inputs_of`."""
    if isinstance(model := contents["model"], AbsentModel):
        return model
    require_fields("the data", _DATA, contents["data"])
    panel = Panel(**contents["data"], notes=tuple(record["notes"]))
    request, shape = Request.from_record(record["settings"]), (contents["longest"], contents["lead_rows"])
    return Study.of(model, request, panel, contents["windows"], *shape, _weak_priors(contents, record))


def _weak_priors(contents: dict[str, Any], record: dict[str, Any]) -> WeakPriors:
    """The weak priors that a stored fit was made with. Format version 1 has none, and version 2 gained them later."""
    unstored = record["format_version"] <= 2 and "weak_priors" not in contents
    priors = _UNSTORED_WEAK_PRIORS if unstored else contents["weak_priors"]
    require_fields("weak_priors", WeakPriors._fields, priors)
    return WeakPriors(**priors)


def study_from(contents: dict[str, Any], record: dict[str, Any]) -> tuple[Study | AbsentModel, Arrays]:
    """The reverse of `study_contents`."""
    study, results = study_of(contents, record), contents["results"]
    require_fields("the record", ("settings", "device", "notes"), record)
    if isinstance(study, AbsentModel):
        return study, results
    require_fields("the record", ["priors"] if study.objective.beliefs else [], record)
    unfitted = blank(study, len(study))
    require_fields("the fit", unfitted, results)
    names, stored = [unknown.name for unknown in study.objective.unknowns], list(results["estimates"])
    if sorted(names) != sorted(stored):
        raise InputError(
            f"These fits estimate {stored}, but this model gives {names}. Pass the one that was fitted."
        )
    kinds = [kind for kind in (*_BY_UNKNOWN, *_LEARNED) if kind in results]
    results |= {kind: np.concatenate([results[kind][name] for name in names], axis=1) for kind in kinds}
    curves, rows = unfitted["curves"], min(study.rows, results["curves"].shape[2])
    curves[:, :, :rows] = results["curves"][:, :, :rows]
    return study, results | {"curves": curves}


def upgraded(record: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The encoded contents of fits of format version 1, whose arrays lay under names such as `result/loss`."""

    def under(prefix: str) -> dict[str, Any]:
        return {key.removeprefix(prefix): {"array": key} for key in arrays if key.startswith(prefix)}

    def mapping(items: dict[str, Any]) -> dict[str, Any]:
        return {"dict": list(items.items())}

    def parameter(name: str, kind: str) -> Any:
        values, times = {"array": f"model/{name}"}, {"array": f"model/{name}/times"}
        if f"model/{name}" not in arrays:
            return {"code": kind}
        return values if kind == "array" else {"class": kind, "fields": {"times": times, "values": values}}

    def column(index: int) -> Any:
        values, levels = {"array": f"table/{index}"}, table["texts"].get(str(index))
        return values if levels is None else {"codes": values, "levels": levels}

    record["settings"]["zero_at_origin"] = True
    model, data, table = record["model"], record["data"], record.pop("table")
    names = {
        "regions": {"tuple": data["regions"]},
        "columns": {"tuple": data["columns"]},
        "interval": data["interval"],
        "months": 0,
        "extras": mapping({}),
    }
    by_name = {
        kind: mapping({name: {"array": f"{kind}/{k}"} for k, name in enumerate(record["unknowns"])})
        for kind in _BY_UNKNOWN
    }
    return {
        "model": {
            "model": model["name"],
            "catalogue": model["catalogue"],
            "parameters": {name: parameter(name, kind) for name, kind in model["parameters"].items()},
            "fields": under("field/"),
            "clock": None,
        },
        "data": mapping(under("data/") | names),
        "windows": {"tuple": [under("windows/")[name] for name in ("region", "first", "last")]},
        "longest": 0.0,
        "lead_rows": 0,
        "results": mapping(under("result/") | by_name),
        "table": {"table": [[name, column(index)] for index, name in enumerate(table["columns"])]},
    }
