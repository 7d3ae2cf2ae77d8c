"""A model's flows as SymPy expressions, by replaying the program that JAX traces from them."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import sympy
from jax.extend.core import Literal

from ...core.equations import flows_at, rates
from ...core.errors import InputError
from ...core.model import Model
from ...core.parameters import with_values
from ...core.state import State

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "square": lambda a: a**2,
    "sqrt": sympy.sqrt,
    "rsqrt": lambda a: 1 / sympy.sqrt(a),
    "exp": sympy.exp,
    "exp2": lambda a: 2**a,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log": sympy.log,
    "log1p": lambda a: sympy.log(1 + a),
    "logistic": lambda a: 1 / (1 + sympy.exp(-a)),
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tan": sympy.tan,
    "tanh": sympy.tanh,
    "atan": sympy.atan,
    "erf": sympy.erf,
    "abs": sympy.Abs,
    "sign": sympy.sign,
    "floor": sympy.floor,
    "max": sympy.Max,
    "min": sympy.Min,
    "lt": sympy.Lt,
    "le": sympy.Le,
    "gt": sympy.Gt,
    "ge": sympy.Ge,
    "eq": sympy.Eq,
    "ne": sympy.Ne,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
    "select_n": lambda condition, no, yes: sympy.Piecewise((yes, condition), (no, True)),
    "convert_element_type": lambda a: (
        a
        if isinstance(a, sympy.Expr)
        else sympy.Piecewise((1, a), (0, True))  # A condition used as a number.
    ),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
_REDUCTIONS = {
    "reduce_sum": sympy.Add,
    "reduce_prod": sympy.Mul,
    "reduce_max": sympy.Max,
    "reduce_min": sympy.Min,
}
# These only move entries about, so JAX itself can say where each goes.
_MOVES = {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "transpose",
    "slice",
    "concatenate",
    "rev",
    "pad",
    "split",
    "stack",
    "unstack",
}
_LOOKUPS = {"gather", "dynamic_slice"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def symbolic_rates(
    model: Model, values: Mapping[str, np.ndarray], t: Any, x: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The rate of each flow, given object arrays of symbols for the parameters and the compartments."""
    symbols = (State(values), np.array(t, dtype=object), State(x))
    program, shapes = jax.make_jaxpr(
        lambda values, t, x: rates(flows_at(with_values(model, values), t, x)), return_shape=True
    )(*jax.tree.map(lambda each: np.zeros(each.shape), symbols))
    results = _replay(type(model).__name__, program, jax.tree.leaves(symbols))
    return dict(zip(shapes, map(_exact, results), strict=True))


def _exact(values: Any) -> np.ndarray:
    """An array of SymPy objects, with 0.5 as 1/2 so that terms cancel exactly."""

    def one(value: Any) -> Any:
        if isinstance(value, float) and np.isfinite(value):
            return sympy.nsimplify(value, rational=True)
        return sympy.sympify(value)

    return np.asarray(np.frompyfunc(one, 1, 1)(np.asarray(values).astype(object)), dtype=object)


def _replay(kind: str, program: Any, arguments: list[Any]) -> list[np.ndarray]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, dtype=variable.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        return np.asarray(known[variable])

    for step in jaxpr.eqns:
        inputs = [read(each) for each in step.invars]
        if step.primitive.name in _CALLS:
            results = _replay(kind, step.params[_CALLS[step.primitive.name]], inputs)
        elif all(each.dtype != object for each in inputs):
            results = _bind(step, inputs)
        else:
            results = _apply(kind, step, inputs)
        known.update(zip(step.outvars, results, strict=True))
    return [read(each) for each in jaxpr.outvars]


def _bind(step: Any, inputs: list[np.ndarray]) -> list[Any]:
    result = step.primitive.bind(*map(jax.device_put, inputs), **step.params)
    return result if step.primitive.multiple_results else [result]


def _apply(kind: str, step: Any, inputs: list[np.ndarray]) -> list[Any]:
    name, options = step.primitive.name, step.params
    exact = [_exact(each) for each in inputs]
    if name in _ELEMENTWISE:
        result = np.frompyfunc(_ELEMENTWISE[name], len(exact), 1)(*exact)
    elif name == "integer_pow":
        result = exact[0] ** options["y"]
    elif name in _REDUCTIONS:
        reduce = np.frompyfunc(_REDUCTIONS[name], 2, 1).reduce
        result = functools.reduce(reduce, sorted(options["axes"], reverse=True), exact[0])
    elif name == "dot_general" and not options["dimension_numbers"][1][0]:
        result = np.tensordot(exact[0], exact[1], options["dimension_numbers"][0])
    elif name in _MOVES or (name in _LOOKUPS and all(each.dtype != object for each in inputs[1:])):
        moved = exact if name in _MOVES else exact[:1]
        pool = np.concatenate([each.ravel() for each in moved])
        starts = np.cumsum([0, *(each.size for each in moved)])
        places = [
            start + np.arange(e.size, dtype=float).reshape(e.shape)
            for start, e in zip(starts, moved, strict=False)
        ]
        results = _bind(step, places + inputs[len(moved) :])
        return [np.asarray(pool[np.asarray(each, dtype=int)], dtype=object) for each in results]
    else:
        raise InputError(
            f"{kind}.flows uses the operation {name!r}, which has no formula here. Write it with arithmetic, "
            "sums, matrix products, jnp.where, exp, log or trigonometric functions, or use the numerical r0."
        )
    return [np.asarray(result, dtype=object)]
