"""The user's cost functions, recorded so that new weights need no new compilation.

`jit` knows a function by its identity. A lambda written afresh in a loop would compile each time, and a
function that reads a global weight would keep the old weight. So a cost is recorded as a program and the
numbers in it. Costs that differ only in those numbers share the program, and with it the compiled solver.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array, Float

from ..core.arrays import is_traced
from ..core.errors import InputError

_LIBRARIES = ("jax", "jaxlib", "numpy", "math", "builtins")
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType, jax.stages.Wrapped, np.ufunc)
_MOST_KEPT = 256


class Program:
    """A cost's operations without its numbers. Equal programs are one object, so identity compares them."""

    def __init__(self, jaxpr: Any, parts: tuple[str, ...], lifted: list[Any]) -> None:
        self.jaxpr, self.parts, self.lifted = jaxpr, parts, lifted


class Cost(NamedTuple):
    """A recorded cost, as a tree of arrays that gives the cost's parts when called.

    `numbers` holds the floats that were written in it, and then a factor for each part.
    """

    program: Program
    constants: tuple[Any, ...]
    numbers: Float[np.ndarray, " numbers"]

    def __call__(self, *arguments: Any) -> list[Float[Array, ""]]:
        program = self.program
        numbers = [self.numbers[index].astype(kind) for index, kind in enumerate(program.lifted)]
        parts = jax.core.eval_jaxpr(program.jaxpr, [], *self.constants, *numbers, *jax.tree.leaves(arguments))
        return [self.numbers[len(numbers) + index] * part for index, part in enumerate(parts)]

    def weighted(self, part: str, factor: float) -> "Cost":
        """This cost with one part multiplied by `factor`."""
        numbers = self.numbers.copy()
        numbers[len(self.program.lifted) + self.program.parts.index(part)] *= factor
        return self._replace(numbers=numbers)


_PROGRAMS: dict[Hashable, Program] = {}
_RECORDED: dict[Hashable, Cost] = {}


def record(function: Any, what: str, shapes: Hashable, example: Callable[[], tuple[Any, ...]]) -> Cost:
    """`function` as a `Cost`. `example()` gives arguments of the `shapes` on which it will be called."""
    if not callable(function):
        sample = "lambda x: x.I" if what == "terminal" else "lambda t, x, u: x.I + u.distancing**2"
        raise InputError(f"{what} must be a function such as {sample}, not {function!r}.")
    # Recording takes longer than a small solve, so it is skipped if nothing the function reads has changed.
    cost = _RECORDED.get((_fingerprint(function), what, shapes))
    if cost is None:
        cost = _lifted(*_traced(function, what, example()), shapes)
        if (fingerprint := _fingerprint(function)) is not None:
            _keep(_RECORDED, (fingerprint, what, shapes), cost)
    return cost


def _keep(cache: dict[Hashable, Any], key: Hashable, value: Any) -> Any:
    if len(cache) > _MOST_KEPT:
        cache.clear()
    return cache.setdefault(key, value)


def _traced(function: Callable[..., Any], what: str, example: tuple[Any, ...]) -> tuple[Any, tuple[str, ...]]:
    names: list[str] = []

    def parts(*arguments: Any) -> list[Array]:
        value = function(*arguments)
        found = value if isinstance(value, Mapping) else {"running" if what == "cost" else what: value}
        if not found or not all(isinstance(name, str) for name in found):
            raise InputError(f'{what} must return a number, or named parts such as {{"illness": x.I}}.')
        for part in found.values():
            if not eqx.is_array_like(part) or jnp.iscomplexobj(part):
                raise InputError(f"{what} must return a finite scalar, not {type(part).__name__}.")
            if np.shape(part):
                raise InputError(
                    f"{what} must return a finite scalar, not an array of shape {np.shape(part)}. "
                    "Add its entries up with .sum()."
                )
        names.extend(found)
        return [jnp.asarray(part, dtype=float) for part in found.values()]

    try:
        return jax.make_jaxpr(parts)(*example), tuple(names)
    except InputError:
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{what} uses `if`, `max`, `math` or NumPy on a traced value. Use jax.numpy: jnp.where."
        ) from error
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        call = "terminal(x)" if what == "terminal" else "cost(t, x, u)"
        raise InputError(f"Calling {call} failed: {str(error).splitlines()[0]}") from error


def _lifted(closed: Any, parts: tuple[str, ...], shapes: Hashable) -> Cost:
    """Turn the floats in a traced function into inputs, and look its operations up among those seen."""
    jaxpr, numbers, inputs = closed.jaxpr, [], []
    arguments = [*jaxpr.constvars, *jaxpr.invars]
    places = {variable: index for index, variable in enumerate(arguments)}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.shape or atom.aval.dtype.kind != "f":  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        numbers.append(float(atom.val))
        inputs.append(Var(atom.aval))
        return inputs[-1]

    def place(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, places.setdefault(atom, len(places))

    equations = [each.replace(invars=[lift(atom) for atom in each.invars]) for each in jaxpr.eqns]
    results = [lift(atom) for atom in jaxpr.outvars]
    steps = tuple(
        (each.primitive, tuple(each.params.items()), tuple(map(place, [*each.invars, *each.outvars])))
        for each in equations
    )
    key = (parts, shapes, tuple(map(place, arguments)), steps, tuple(map(place, results)))
    opened = type(jaxpr)(
        [],
        [*jaxpr.constvars, *inputs, *jaxpr.invars],
        results,
        equations,
        jaxpr.effects,
        jaxpr.debug_info._replace(arg_names=None),
    )
    program = _keep(_PROGRAMS, key, Program(opened, parts, [each.aval.dtype for each in inputs]))
    return Cost(
        program, tuple(np.array(each) for each in closed.consts), np.array(numbers + [1.0] * len(parts))
    )


class _Opaque(Exception):
    """A function reads something whose changes cannot be seen."""


def _fingerprint(function: Any) -> Hashable:
    """All that a function's result depends on besides its arguments, or None if that cannot be told."""
    try:
        return _contents(function, (), 0)
    except _Opaque:
        return None


def _contents(value: Any, names: tuple[str, ...], depth: int) -> Hashable:
    def each(values: Any, names: tuple[str, ...] = names) -> Hashable:
        return tuple(_contents(one, names, depth + 1) for one in values)

    kind = type(value)
    if depth > 8:
        raise _Opaque
    if value is None or isinstance(value, float | int | str | np.generic):
        return kind, value
    if isinstance(value, np.ndarray | jax.Array):
        if is_traced(value):
            raise InputError(
                "optimal_control cannot run under jit, vmap or grad. For many weights, use frontier."
            )
        return value.shape, value.dtype, np.asarray(value).tobytes()
    if kind in (tuple, list):
        return kind, each(value)
    if kind is dict:
        return each(value), each(value.values())
    if kind is functools.partial:
        return each((value.func, value.args, value.keywords))
    if isinstance(value, types.ModuleType):
        library = value.__name__.partition(".")[0] in _LIBRARIES
        return value, None if library else each(vars(value)[name] for name in names if name in vars(value))
    if isinstance(value, type) and issubclass(value, Exception):
        return value
    if kind is types.SimpleNamespace or (dataclasses.is_dataclass(kind) and not callable(value)):
        # A record of settings, or a model. A method or a property could read anything.
        if not hasattr(value, "__dict__") or any(
            name not in vars(value) and hasattr(kind, name) for name in names
        ):
            raise _Opaque
        return kind, each([vars(value)])
    if (
        isinstance(value, _FUNCTIONS)
        and str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES
    ):
        return value
    if isinstance(value, types.FunctionType):
        names, scope = _names(value.__code__), value.__globals__
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # A variable that it closes over is not set yet.
            raise _Opaque from None
        read = [scope[name] for name in names if name in scope]
        return value.__code__, each([*cells, *read, value.__defaults__, value.__kwdefaults__], names)
    raise _Opaque


@functools.lru_cache(_MOST_KEPT)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The global and attribute names in some code, and in the functions that it defines."""
    inner = (name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each))
    return (*code.co_names, *inner)
