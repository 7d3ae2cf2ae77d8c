"""A user's function as it is now: its arithmetic, and the current value of all that it reads.

`jit` knows a function by its identity, so one that reads a global, a closure or an array that is changed in
place would keep the old value. Here a function is recorded as a program and the numbers in it, at each call of
the library. That is skipped only if its `fingerprint` shows that nothing it reads has changed.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Float, PyTree

from .compiling import MOST_REMEMBERED, forget_programs, forget_with_programs
from .fingerprints import fingerprint
from .tracing import is_traced


class Program:
    """A function's operations without its numbers. Equal programs are one object, so identity compares them."""

    def __init__(self, jaxpr: Jaxpr, results: Any, types: list[Any]) -> None:
        self.jaxpr, self.results, self.types = jaxpr, results, types


class Recording(NamedTuple):
    """A recorded function. As an argument of a compiled one, it can bring new numbers without compiling again.

    Attributes:
        constants: The arrays that it reads.
        numbers: The floats that are written in it, or that it reads.
    """

    program: Program
    constants: tuple[Any, ...]
    numbers: Float[np.ndarray, " numbers"]

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        numbers = [self.numbers[index].astype(kind) for index, kind in enumerate(program.types)]
        results = jax.core.eval_jaxpr(
            program.jaxpr, [], *self.constants, *numbers, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(program.results, results)


_PROGRAMS: dict[Hashable, Program] = {}
_RECORDINGS: dict[Hashable, Recording] = {}
_IN_USE: dict[Hashable, Hashable] = {}
# The programs of one fitted model take 20 to 40 MB. JAX keeps a model's class for good, so nothing tells us that
# it has been dropped. Beyond this many classes all programs are dropped, and those in use are compiled again.
MOST_MODEL_CLASSES = 64
_MODEL_CLASSES: set[type] = set()
for _cache in (_RECORDINGS, _MODEL_CLASSES):
    forget_with_programs(_cache.clear)


def record(
    function: Callable[..., PyTree], arguments: Callable[[], tuple[PyTree, ...]], source: Any, key: Hashable
) -> Recording:
    """`function` as it is now.

    Args:
        function: What to trace.
        arguments: Gives arguments of the shapes on which it will be called.
        source: The user's objects that `function` runs.
        key: Tells this use of `source`, with these shapes, from any other.
    """
    reads = fingerprint(source)
    if reads is not None and (recording := _RECORDINGS.get((reads, key))) is not None:
        return recording
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments())
    recording = _with_numbers_as_inputs(closed, jax.tree.structure(shapes))
    return recording if reads is None else _keep(_RECORDINGS, (reads, key), recording)


def forget_if_changed(key: Hashable, recording: Recording) -> bool:
    """Drop all compiled programs if the code under `key` was recorded otherwise before, and say if it was.

    This is for code that is traced into programs as it stands, as a model's is.
    """
    if is_traced(recording.constants):
        return False
    now = (recording.program, *(each.tobytes() for each in (recording.numbers, *recording.constants)))
    changed = _IN_USE.setdefault(key, now) != now
    if changed or len(_IN_USE) > 4 * MOST_REMEMBERED:
        forget_programs()
        _IN_USE.clear()
        _IN_USE[key] = now
    return changed


def limit_programs(model_class: type) -> None:
    """Count a user's model class, and drop all compiled programs if it is one too many."""
    if model_class not in _MODEL_CLASSES and len(_MODEL_CLASSES) >= MOST_MODEL_CLASSES:
        forget_programs()
    _MODEL_CLASSES.add(model_class)


def _keep(cache: dict[Hashable, Any], key: Hashable, value: Any) -> Any:
    if len(cache) > 4 * MOST_REMEMBERED:
        cache.clear()
    return cache.setdefault(key, value)


def _with_numbers_as_inputs(closed: ClosedJaxpr, results: Any) -> Recording:
    jaxpr, numbers, inputs = closed.jaxpr, [], []

    def as_input(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.shape or atom.aval.dtype.kind != "f":  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        numbers.append(float(atom.val))
        inputs.append(Var(atom.aval))
        return inputs[-1]

    equations = [each.replace(invars=[as_input(atom) for atom in each.invars]) for each in jaxpr.eqns]
    outputs = [as_input(atom) for atom in jaxpr.outvars]
    opened = type(jaxpr)(
        [],
        [*jaxpr.constvars, *inputs, *jaxpr.invars],
        outputs,
        equations,
        jaxpr.effects,
        jaxpr.debug_info._replace(arg_names=None),
    )
    program = Program(opened, results, [each.aval.dtype for each in inputs])
    # Copies, since the user's arrays may be changed in place later.
    constants = tuple(each if is_traced(each) else _as_array(each) for each in closed.consts)
    return Recording(_keep(_PROGRAMS, (_comparable(opened), results), program), constants, np.array(numbers))


def _as_array(value: Any) -> np.ndarray:
    is_key = jax.numpy.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.array(jax.random.key_data(value) if is_key else value)


def _comparable(value: Any) -> Hashable:
    """Part of a traced function, as a value that is equal for any two traces of the same arithmetic."""
    if isinstance(value, tuple):
        return tuple(map(_comparable, value))
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants = tuple(_as_array(each).tobytes() for each in getattr(value, "consts", ()))
        return _operations(getattr(value, "jaxpr", value)), constants
    # The rule of a custom derivative is wrapped anew in each trace. The function that it belongs to is compared.
    return type(value) if hasattr(value, "call_wrapped") else value


def _operations(value: Any) -> Hashable:
    places: dict[Any, int] = {}

    def place(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _as_array(atom.val).tobytes()
        return atom.aval, places.setdefault(atom, len(places))

    inputs = tuple(map(place, [*value.constvars, *value.invars]))
    steps = tuple(
        (
            each.primitive,
            _comparable(tuple(each.params.items())),
            tuple(map(place, [*each.invars, *each.outvars])),
        )
        for each in value.eqns
    )
    return inputs, steps, tuple(map(place, value.outvars))
