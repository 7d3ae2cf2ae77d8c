"""All that a user's function or object can read, as a value to compare. In any doubt there is none."""

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.core
import numpy as np

# Their functions and classes are taken not to change while a program runs.
_LIBRARIES = ("jaxepi", "jax", "jaxlib", "equinox", "numpy", "math", "builtins", "abc", "typing")
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, jax.stages.Wrapped, np.ufunc, jax.numpy.ufunc)
# With these, code can read what it does not name.
_INDIRECT = {"open", "input", "getattr", "globals", "vars", "eval", "exec", "__import__", "load", "loadtxt"}
_DEEPEST = 16


class _Opaque(Exception):
    """Something is read whose changes cannot be seen."""


def fingerprint(source: Any) -> Hashable | None:
    """A value that changes whenever anything that `source` reads does, or None if that cannot be told."""
    try:
        return _contents(source, (), ())
    except _Opaque:
        return None


def _from_library(value: Any) -> bool:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] in _LIBRARIES and "<locals>" not in getattr(value, "__qualname__", "")


def _contents(value: Any, names: tuple[str, ...], path: tuple[int, ...]) -> Hashable:
    """`names` are the attributes that the code being read mentions, and `path` what led to `value`."""

    def each(values: Iterable[Any], names: tuple[str, ...] = names) -> Hashable:
        return tuple(_contents(one, names, (*path, id(value))) for one in values)

    kind = type(value)
    if value is None or isinstance(value, float | int | str | np.generic):
        return kind, value
    if id(value) in path:
        return path.index(id(value))
    if len(path) > _DEEPEST or isinstance(value, jax.core.Tracer):
        raise _Opaque
    if (
        isinstance(value, np.ndarray | jax.Array)
        and isinstance(value.dtype, np.dtype)
        and value.dtype != object
    ):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    if kind in (tuple, list):
        return kind, each(value)
    if type(value) is dict:
        return each(value), each(value.values())
    if type(value) is functools.partial:
        return each((value.func, value.args, value.keywords))
    if isinstance(value, types.ModuleType):
        return value, None if _from_library(value) else each(
            vars(value)[n] for n in names if n in vars(value)
        )
    if isinstance(value, type):
        own = [vars(base) for base in value.__mro__ if not _from_library(base)]
        members = (item for base in own for item in base.items())
        return value, each(member for name, member in members if name == "__call__" or not _automatic(name))
    if isinstance(value, (*_FUNCTIONS, jax.custom_jvp)) and _from_library(value):
        return value
    if isinstance(value, types.FunctionType):
        mentioned, scope = _names(value.__code__), value.__globals__
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # A variable that it closes over is not set yet.
            raise _Opaque from None
        read = [scope[name] for name in mentioned if name in scope]
        return value.__code__, each(
            [*cells, *read, value.__defaults__, value.__kwdefaults__], names + mentioned
        )
    if (kind is types.SimpleNamespace or dataclasses.is_dataclass(kind)) and hasattr(value, "__dict__"):
        return each([kind, vars(value)])
    raise _Opaque


def _automatic(name: str) -> bool:
    """Whether a class has this attribute from Python or from being a dataclass."""
    return name.startswith("__") or name == "_abc_impl"


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The global and attribute names in some code, and in the functions that it defines."""
    if _INDIRECT & set(code.co_names) or dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        raise _Opaque
    inner = (name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each))
    return (*code.co_names, *inner)
