"""Fits as a file. Estimates are stored by name and in their own units, so that no coordinate is frozen."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from .. import models
from ..core.results import storage
from ..core.errors import InputError
from ..core.model import Model, require_model
from ..core.parameters import declared, with_values
from ..core.time.schedules import Piecewise, Schedule, Spline, Tabulated
from ..data.panel import Panel
from .search.blocks import Arrays, blank
from .search.identity import data_digest
from .request import Request
from .study import Study

_SCHEDULES = {"Piecewise": Piecewise, "Spline": Spline}
_BY_UNKNOWN = ("estimates", "at_bound")


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands for the model of loaded fits when it could not be rebuilt."""

    name: str

    def error(self) -> InputError:
        return InputError(
            f"These fits are of {self.name}, whose code is not stored. Pass the model that was fitted: "
            f"Fits.load(path, model={self.name}(...)), or --model file.py:{self.name}."
        )


def save(
    path: str | os.PathLike[str],
    study: Study,
    results: Arrays,
    table: pd.DataFrame,
    record: dict[str, Any],
    overwrite: bool,
) -> None:
    panel, model = study.panel, study.problem.model
    arrays = {f"result/{name}": values for name, values in results.items() if name not in _BY_UNKNOWN}
    arrays |= {
        f"{kind}/{k}": results[kind][:, u.where]
        for kind in _BY_UNKNOWN
        for k, u in enumerate(study.problem.unknowns)
    }
    arrays |= {f"data/{name}": getattr(panel, name) for name in ("dates", "values", "population")}
    arrays |= {f"windows/{name}": getattr(study, name) for name in ("region", "first", "last")}
    texts = {}
    for index, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            arrays[f"table/{index}"], levels = pd.factorize(column, use_na_sentinel=False)
            texts[str(index)] = [str(level) for level in levels]
        else:
            arrays[f"table/{index}"] = column.to_numpy()
    parameters = {}
    for name in declared(model):
        value = getattr(model, name)
        parameters[name] = "array" if not isinstance(value, Schedule) else type(value).__name__
        if isinstance(value, Tabulated) and type(value) in _SCHEDULES.values():
            arrays |= {f"model/{name}/times": value.times, f"model/{name}": value.values}
        elif not isinstance(value, Schedule):
            arrays[f"model/{name}"] = value
    fields = _plain_fields(model)
    arrays |= {f"field/{name}": value for name, value in fields.items()}
    kind = type(model).__name__
    about = {
        "model": {
            "name": kind,
            "catalogue": getattr(models, kind, None) is type(model),
            "parameters": parameters,
        },
        "data": {"regions": panel.regions, "columns": panel.columns, "interval": int(panel.interval)},
        "data_sha256": data_digest(study),
        "unknowns": [unknown.name for unknown in study.problem.unknowns],
        "table": {"columns": list(table.columns), "texts": texts},
    }
    storage.save(path, "fits", record | about, arrays, overwrite=overwrite)


def load(
    path: str | os.PathLike[str], model: Model | None
) -> tuple[Study | Absent, Arrays, pd.DataFrame, dict[str, Any]]:
    record, arrays = storage.load(path, "fits")
    layout, columns = record.pop("table"), {}
    for index, name in enumerate(layout["columns"]):
        values, levels = arrays[f"table/{index}"], layout["texts"].get(str(index))
        columns[name] = values if levels is None else np.asarray(levels, object)[values]
    results = {
        name.removeprefix("result/"): values for name, values in arrays.items() if name.startswith("result/")
    }
    model = _model(record["model"], arrays, model)
    if model is None:
        return Absent(record["model"]["name"]), results, pd.DataFrame(columns), record

    data = record["data"]
    panel = Panel(
        regions=tuple(data["regions"]),
        columns=tuple(data["columns"]),
        interval=data["interval"],
        notes=tuple(record["notes"]),
        **{name: arrays[f"data/{name}"] for name in ("dates", "values", "population")},
    )
    spans = tuple(arrays[f"windows/{name}"] for name in ("region", "first", "last"))
    study = Study.of(model, Request.from_record(record["settings"]), panel, spans)
    names = [unknown.name for unknown in study.problem.unknowns]
    if sorted(names) != sorted(record["unknowns"]):
        raise InputError(
            f"{path} estimates {record['unknowns']}, but this model gives {names}. Pass the one that was fitted."
        )
    for kind in _BY_UNKNOWN:
        results[kind] = np.concatenate(
            [arrays[f"{kind}/{record['unknowns'].index(name)}"] for name in names], axis=1
        )
    curves, rows = blank(study, len(study))["curves"], min(study.rows, results["curves"].shape[2])
    curves[:, :, :rows] = results["curves"][:, :, :rows]
    return study, results | {"curves": curves}, pd.DataFrame(columns), record


def _model(about: dict[str, Any], arrays: dict[str, np.ndarray], given: Model | None) -> Model | None:
    """The model with the values that it had in the fit."""
    values: dict[str, Any] = {}
    for name, kind in about["parameters"].items():
        if f"model/{name}" in arrays:
            value = arrays[f"model/{name}"]
            values[name] = (
                value if kind == "array" else _SCHEDULES[kind](arrays[f"model/{name}/times"], value)
            )
    if given is None:
        whole = about["catalogue"] and len(values) == len(about["parameters"])
        return getattr(models, about["name"])(**values) if whole else None
    require_model(given)
    if type(given).__name__ != about["name"]:
        raise InputError(f"These fits are of {about['name']}, not {type(given).__name__}. Pass that model.")
    fields = {
        name: stored if eqx.is_array(value) else stored.item()
        for name, value in _plain_fields(given).items()
        if (stored := arrays.get(f"field/{name}")) is not None
    }
    return with_values(given.replace(**values), fields)


def _plain_fields(model: Model) -> dict[str, Any]:
    """The numbers, arrays and texts among a model's fields that are not declared as parameters."""
    values = {each.name: getattr(model, each.name) for each in dataclasses.fields(model)}
    others = {name: value for name, value in values.items() if name not in declared(model)}
    return {
        name: value for name, value in others.items() if eqx.is_array_like(value) or isinstance(value, str)
    }
