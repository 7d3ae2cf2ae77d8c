"""The name under which each class is stored. It is part of the file format, whatever the class is called in Python."""

import importlib
from collections.abc import Callable
from typing import TypeVar

from ..errors import InputError

T = TypeVar("T", bound=type)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
# A result can hold classes of these modules without importing them, as a plan holds its model.
_LAZY_MODULES = ("jaxepi.models", "jaxepi.estimation.network", "jaxepi.control.papers")


def storable(name: str) -> Callable[[T], T]:
    """A class decorator that lets a class be stored as `name`. Its fields' names become part of the format too."""

    def register(kind: T) -> T:
        other = _CLASSES.get(name, kind)
        # A module that is reloaded defines its classes again.
        if (other.__module__, other.__qualname__) != (kind.__module__, kind.__qualname__):
            raise ValueError(f"{other.__qualname__} is already stored as {name!r}. Choose another name.")
        if _NAMES.get(kind, name) != name:
            raise ValueError(f"{kind.__qualname__} is already stored as {_NAMES[kind]!r}. Keep that name.")
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


def is_storable(kind: type) -> bool:
    """Whether this very class has a stored name. A subclass does not inherit one."""
    return kind in _NAMES


def is_ours(kind: type) -> bool:
    """Whether jaxepi defines a class."""
    return kind.__module__.startswith("jaxepi.")


def stored_name(kind: type) -> str:
    """The fixed name of one of our classes, or the Python name of any other."""
    if is_ours(kind) and not is_storable(kind):
        raise InputError(
            f"jaxepi's class {kind.__name__} has no stored name, so a result that holds one cannot be saved. Put "
            "plain values in its place or, if jaxepi put it there, report this as a bug."
        )
    return _NAMES.get(kind, kind.__name__)


def stored_class(name: str) -> type | None:
    """The class that is stored as `name`, if there is one."""
    for module in _LAZY_MODULES:
        if name not in _CLASSES:
            importlib.import_module(module)
    return _CLASSES.get(name)
