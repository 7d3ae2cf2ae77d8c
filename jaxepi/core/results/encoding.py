"""A result's contents as JSON and arrays, and back. Only storable classes are rebuilt, and no code is stored."""

import dataclasses
from collections.abc import Container, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..arrays import on_device
from ..errors import InputError, warn
from ..model import Model, require_model
from ..parameters import declared, with_values
from ..state import State
from ..time import schedules
from ..time.clock import with_offset, without_clock
from .stored_names import is_ours, is_storable, stored_class, stored_name

Arrays = dict[str, np.ndarray]


class IncompleteFile(Exception):
    """A file lacks something that it must hold. `Result.load` adds the file's name."""


def require_fields(owner: str, needed: Iterable[str], stored: Container[str]) -> None:
    """Refuse a file that lacks a field. A default in its place could change the result unnoticed."""
    if missing := [name for name in needed if name not in stored]:
        raise IncompleteFile(f"{owner} has no {', '.join(missing)}")


@dataclasses.dataclass(frozen=True)
class AbsentModel:
    """Stands for a stored model that could not be rebuilt, since its code is the user's."""

    name: str

    def error(self, result: str) -> InputError:
        return InputError(
            f"This result is of {self.name}, whose code is not stored. Pass the model that was used: "
            f"{result}.load(path, model={self.name}(...)), or --model file.py:{self.name}."
        )


def encode(value: Any, arrays: Arrays) -> Any:
    """`value` as JSON, in which each array is a key of `arrays`."""
    import pandas as pd

    def each(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: encode(item, arrays) for name, item in values.items()}

    if isinstance(value, np.ndarray) and value.dtype == object:
        codes, levels = pd.factorize(value, use_na_sentinel=False)
        return {
            "codes": encode(codes, arrays),
            "levels": [None if pd.isna(v) else v for v in levels.tolist()],
        }
    if eqx.is_array(value):
        arrays[key := str(len(arrays))] = np.asarray(value)
        return {"scalar" if isinstance(value, np.generic) else "array": key}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, pd.DataFrame):
        return {"table": [[name, encode(column.to_numpy(), arrays)] for name, column in value.items()]}
    if isinstance(value, State):
        return {"state": each(value), "of": value.tree_flatten()[1][1]}
    if isinstance(value, Model):
        return _encode_model(value, arrays)
    if isinstance(value, AbsentModel):
        raise value.error("Result")
    if isinstance(value, schedules.Function):
        return {"code": "Function"}
    if is_storable(type(value)) or is_ours(type(value)):
        return {"class": stored_name(type(value)), "fields": each(stored_fields(value))}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if type(value) in (tuple, list):
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    name = getattr(value, "__name__", type(value).__name__)
    if not callable(value):
        warn(f"A {name} cannot be stored, so the file holds only that word. Use numbers, text or arrays.")
    return {"code": name}


def stored_fields(value: Any) -> dict[str, Any]:
    """The fields of a storable object. One declared with `metadata={"stored": False}` comes back as None."""
    if isinstance(value, tuple):
        return value._asdict()  # pyright: ignore[reportAttributeAccessIssue]
    fields = dataclasses.fields(value)
    return {
        each.name: getattr(value, each.name) if each.metadata.get("stored", True) else None for each in fields
    }


def _encode_model(model: Model, arrays: Arrays) -> dict[str, Any]:
    model, shift, epoch = without_clock(model)
    values = {each.name: getattr(model, each.name) for each in dataclasses.fields(model)}
    plain = {key: v for key, v in values.items() if eqx.is_array_like(v) or isinstance(v, str)}
    return {
        "model": _model_name(model),
        "catalogue": is_storable(type(model)),
        "parameters": {key: encode(values[key], arrays) for key in declared(model)},
        "fields": {
            key: encode(np.asarray(v), arrays) for key, v in plain.items() if key not in declared(model)
        },
        "clock": None if isinstance(shift, float) else encode((shift, epoch), arrays),
    }


def _model_name(model: Model) -> str:
    kind = type(model)
    # `stratify` and `with_stages` make a class at run time. It is passed again on loading, as a user's own is.
    return kind.__name__ if "_recipe" in vars(kind) else stored_name(kind)


def _class_named(name: str) -> type:
    if (kind := stored_class(name)) is None:
        raise IncompleteFile(f"this version of jaxepi has no class {name}")
    return kind


class _NeedsCode(Exception):
    """A parameter was a function, and no model that has one was given."""


def decode(tree: Any, arrays: Arrays, model: Model | None = None, code: Any = None) -> Any:
    """What `encode` was given. `model` supplies a stored model's code, and `code` that of one parameter."""
    import pandas as pd

    def inner(item: Any) -> Any:
        return decode(item, arrays, model, code)

    match tree:
        case {"array": key}:
            return arrays[key]
        case {"scalar": key}:
            return arrays[key][()]
        case {"codes": codes, "levels": levels}:
            return np.asarray(levels, object)[inner(codes)]
        case {"table": columns}:
            return pd.DataFrame({name: inner(column) for name, column in columns})
        case {"state": values, "of": kind}:
            return State({name: inner(item) for name, item in values.items()}, kind)
        case {"model": _}:
            return _decode_model(tree, arrays, model)
        case {"class": name, "fields": fields}:
            return rebuilt(_class_named(name), {key: inner(item) for key, item in fields.items()})
        case {"dict": pairs}:
            return {inner(key): inner(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(inner, items))
        case {"list": items}:
            return list(map(inner, items))
        case {"code": name}:
            return name if code is None else code()
    return tree


def rebuilt(kind: Any, fields: dict[str, Any]) -> Any:
    """A storable object from its fields, which were checked when it was first made."""
    if issubclass(kind, tuple):
        require_fields(kind.__name__, kind._fields, fields)  # pyright: ignore[reportAttributeAccessIssue]
        return kind(**fields)
    declared_fields = {each.name: each for each in dataclasses.fields(kind)}
    # A user cannot write a migration, so a field that their subclass has gained since takes its default.
    ours = {
        name for base in filter(is_ours, kind.__mro__) for name in getattr(base, "__dataclass_fields__", ())
    }
    defaults = {
        name: each.default
        for name, each in declared_fields.items()
        if name not in fields and name not in ours and each.default is not dataclasses.MISSING
    }
    require_fields(kind.__name__, declared_fields, fields | defaults)
    _warn_of_new_fields(kind.__name__, list(defaults))
    made = object.__new__(kind)
    vars(made).update(defaults | fields)
    return made


def _warn_of_new_fields(owner: str, names: list[str]) -> None:
    if names:
        warn(f"{owner} was stored without {', '.join(names)}, so the value in your code is used.")


def _decode_model(about: dict[str, Any], arrays: Arrays, given: Model | None) -> Model | AbsentModel:
    """The model with the values that it had when it was stored."""
    name = about["model"]
    if given is not None:
        require_model(given)
        given = without_clock(given)[0]
        if _model_name(given) != name:
            raise InputError(f"This result is of {name}, not {type(given).__name__}. Pass that model.")
    elif not about["catalogue"]:
        return AbsentModel(name)

    kind: Any = _class_named(name) if given is None else type(given)
    if is_storable(kind):
        fields = (each.name for each in dataclasses.fields(kind))
        require_fields(name, fields, about["parameters"] | about["fields"])
    elif given is not None:
        _warn_of_new_fields(name, [each for each in declared(given) if each not in about["parameters"]])

    def code_of(parameter: str) -> Any:
        value = getattr(given, parameter, None)
        while isinstance(value, schedules.Shifted | schedules.Scaled):
            value = value.schedule
        if not callable(value):
            raise _NeedsCode(parameter)
        return value

    try:
        values = {
            key: decode(item, arrays, code=lambda key=key: code_of(key))
            for key, item in about["parameters"].items()
        }
    except _NeedsCode as missing:
        if given is None:
            return AbsentModel(name)
        raise InputError(f"{missing} was a function of time. Pass the model with that function.") from None
    values = on_device(values)
    model = kind(**values) if given is None else given.replace(**values)
    fields = {key: decode(item, arrays) for key, item in about["fields"].items() if hasattr(model, key)}
    model = with_values(
        model, {k: v if eqx.is_array(getattr(model, k)) else v.item() for k, v in fields.items()}
    )
    return model if about["clock"] is None else with_offset(model, *decode(about["clock"], arrays))
