"""Traced programs that are kept on disk, so that a later command need not trace them again.

JAX keeps the machine code of a program, but must trace the program to look that up, and tracing a fit takes seconds.
A trace is kept under a digest of jaxepi's source, the libraries' versions and all of the call but its arrays' values.
A call that holds any code but jaxepi's own, such as a user's model, has no such digest and is traced each time.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.core
import jax.export
import numpy as np

from .compiling import is_tuned

P = ParamSpec("P")
R = TypeVar("R")

# The command names the folder in this variable. A library call keeps nothing.
FOLDER = "JAXEPI_TRACES"
_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy")


class _NoDigest(Exception):
    """Something cannot be told from its likes in another process."""


def kept(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, for `compiled`. It must read nothing but its arguments, and give tuples and lists of arrays."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> R:
        if not (folder := os.environ.get(FOLDER)) or not is_tuned():
            return function(*args, **kwargs)
        try:
            call = repr([_release(), jax.dtypes.canonicalize_dtype(float), _spelt((function, args, kwargs))])
        except _NoDigest:
            return function(*args, **kwargs)
        path = Path(folder, f"trace_{function.__name__}-{_digest(call.encode()).decode()}-cache")
        leaves, structure = jax.tree.flatten((args, kwargs))
        places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        arrays, layouts = [leaves[place] for place in places], []

        def flat(*arrays: Any) -> list[Any]:
            given = dict(zip(places, arrays, strict=True))
            args, kwargs = jax.tree.unflatten(structure, [given.get(*each) for each in enumerate(leaves)])
            layouts.append(_layout(results := cast(Any, function)(*args, **kwargs)))
            return jax.tree.leaves(results)

        if (stored := _read(path)) is None:
            # A tuned program runs on the CPU, whatever JAX's default backend is.
            shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays)
            program = jax.export.export(jax.jit(flat), platforms=["cpu"])(*shapes).serialize()
            _write(path, stored := json.dumps(layouts[0]).encode() + b"\n" + program)
        layout, _, program = stored.partition(b"\n")
        results = jax.export.deserialize(bytearray(program)).call(*arrays)
        return _laid_out(json.loads(layout), iter(results))

    return traced


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _read(path: Path) -> bytes | None:
    """What `_write` stored, if it is there and whole."""
    with contextlib.suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        return content if digest == _digest(content) else None
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # The next command then traces again.
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as partial:
            partial.write(_digest(content) + b"\n" + content)
        os.replace(partial.name, path)


@functools.cache
def _release() -> list[Any]:
    """All that a trace depends on besides the call."""
    source = _digest(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "EQX_")))
    return [source, sys.version, settings, *map(importlib.metadata.version, _LIBRARIES)]


def _name(kind: Any) -> list[str]:
    """Where a class can be imported from. One that is made at run time, as for a model with stages, cannot."""
    module = sys.modules.get(kind.__module__)
    ours = Path(getattr(module, "__file__", None) or "").resolve().is_relative_to(_PACKAGE)
    if not (ours or kind.__module__.startswith("optax.")) or getattr(module, kind.__name__, None) is not kind:
        raise _NoDigest
    return [kind.__module__, kind.__name__]


def _spelt(value: Any) -> Any:
    """All that tracing can see of a value, as lists whose text is the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, slice) or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, jax.core.Tracer):
        return [value.shape, value.dtype, value.weak_type]
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return [value.shape, value.dtype, _digest(np.asarray(value).tobytes())]
    if isinstance(value, tuple | list):
        return [kind.__name__ if kind in (tuple, list) else _name(kind), *map(_spelt, value)]
    if type(value) is dict:
        return ["dict", *map(_spelt, value.items())]
    if type(value) is frozenset:
        return ["set", *sorted(repr(_spelt(each)) for each in value)]
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, types.FunctionType):
        code = value.__code__
        if not Path(code.co_filename).resolve().is_relative_to(_PACKAGE):
            raise _NoDigest
        read = [*(cell.cell_contents for cell in value.__closure__ or ()), value.__defaults__]
        return [value.__module__, code.co_qualname, code.co_code, [*code.co_positions()], _spelt(read)]
    return [_name(kind), _spelt(_attributes(value))]


def _attributes(value: Any) -> dict[str, Any]:
    """An object's own attributes. A cached property follows from the others, and may or may not be there yet."""
    kind = type(value)
    slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    return {
        name: getattr(value, name)
        for name in sorted([*getattr(value, "__dict__", ()), *slots])
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _layout(results: Any) -> Any:
    """How results are nested, as JSON values: 1 for an array, and a list for a tuple of any kind."""
    if not isinstance(results, tuple | list):
        assert results is None or hasattr(results, "shape"), f"a kept trace cannot give a {type(results)}"
        return None if results is None else 1
    kind = type(results)
    return [kind.__name__ if kind in (tuple, list) else _name(kind), *map(_layout, results)]


def _laid_out(layout: Any, arrays: Any) -> Any:
    if not isinstance(layout, list):
        return layout and next(arrays)
    kind, parts = layout[0], [_laid_out(each, arrays) for each in layout[1:]]
    if isinstance(kind, str):
        return tuple(parts) if kind == "tuple" else parts
    return getattr(sys.modules[kind[0]], kind[1])._make(parts)
