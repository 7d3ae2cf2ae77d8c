"""Rewriting a model's traced arithmetic into what one would write by hand for speed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from .tracing import operation


class _Sum(dict[Any, Any]):
    """A value that varies: fixed coefficients by the node that each multiplies. `None` is the node for 1."""


def staged(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` of arrays, traced plainly and pruned before any `vmap` or derivative around it sees it.

    Those then transform only the operations that the results need, and not each function of `jax.numpy` as a
    program of its own, which takes them several times as long.
    """

    def replayed(*arguments: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        needed = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        results = _inlined(needed, closed.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replayed


def _inlined(jaxpr: Any, consts: Any, arguments: list[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        operands = [read(var) for var in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _inlined(inner.jaxpr, inner.consts, operands)
        else:
            results = operation(equation)(*operands)
        known |= zip(equation.outvars, results, strict=True)
    return [read(var) for var in jaxpr.outvars]


def specialised(
    function: Callable[..., PyTree], *examples: PyTree, wide_lanes: bool = False
) -> Callable[..., PyTree]:
    """`function`, with all work on the values it closes over done now and its like terms collected.

    A model is written for reading: `r*I + ε*I + d*I`, with `(1-u)*β*δ` formed anew in every stage of every
    step. This gives what one would write for speed, `c*I`.

    With `wide_lanes` it is to run on 16 lanes or more of a CPU, and stores each result; see `_computed_once`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    known: dict[Any, Any] = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    known |= {var: _Sum({var: 1.0}) for var in jaxpr.invars}
    program: list[tuple[list[Any], Callable[..., list[Any]], list[Any]]] = []

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        operands = [read(var) for var in equation.invars]
        if not any(isinstance(each, _Sum) for each in operands):
            known |= zip(equation.outvars, operation(equation)(*operands), strict=True)
        elif (collected := _collected(equation, operands, program)) is not None:
            known[equation.outvars[0]] = collected
        else:
            program.append((list(equation.outvars), operation(equation), operands))
            known |= {var: _Sum({var: 1.0}) for var in equation.outvars}
    results = [read(var) for var in jaxpr.outvars]

    def faster(*arguments: PyTree) -> PyTree:
        nodes: dict[Any, Any] = dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))

        def value(each: Any) -> Any:
            if not isinstance(each, _Sum):
                return each
            terms = [c if node is None else _times(c, nodes[node]) for node, c in each.items()]
            return sum(terms[1:], terms[0])

        kept = _computed_once(jax.tree.leaves(arguments)[0]) if wide_lanes else lambda each: each
        for outputs, apply, operands in program:
            nodes |= zip(outputs, map(kept, apply(*map(value, operands))), strict=True)
        return jax.tree.unflatten(jax.tree.structure(shapes), [kept(value(each)) for each in results])

    return faster


def _computed_once(any_number: Any) -> Callable[[Any], Any]:
    """The identity, in a form that makes XLA store its argument and not work it out again for each use.

    XLA copies sums and products into every loop that reads them, so each compartment's loop would repeat all four
    stages of a step. It never copies a division. This one is by 1, which XLA cannot see and LLVM can, so it is free.
    The many short loops that result pay only if they are long enough for vector instructions.
    """
    one = (jnp.asarray(any_number > 0).astype(np.int32) | 1).astype(float)
    return lambda value: value / one if jnp.result_type(value) == one.dtype else value


def _times(coefficient: Any, value: Any) -> Any:
    if type(coefficient) is float and coefficient == 1:
        return value
    return coefficient * value


def _collected(equation: JaxprEqn, operands: list[Any], program: list[Any]) -> _Sum | None:
    """The result of scalar floating-point arithmetic as a sum of terms, or None for any other operation."""
    kinds: list[Any] = [var.aval for var in (*equation.invars, *equation.outvars)]
    if not all(getattr(kind, "shape", None) == () and kind.dtype == jnp.result_type(float) for kind in kinds):
        return None

    def scaled(terms: _Sum, factor: Any) -> _Sum:
        return _Sum({node: _times(c, factor) for node, c in terms.items()})

    name = equation.primitive.name
    sums = [each if isinstance(each, _Sum) else _Sum({None: each}) for each in operands]
    if name in ("convert_element_type", "neg"):
        return scaled(sums[0], -1.0) if name == "neg" else sums[0]
    if name in ("add", "sub"):
        total = _Sum(sums[0])
        for node, c in (sums[1] if name == "add" else scaled(sums[1], -1.0)).items():
            total[node] = total[node] + c if node in total else c
        return total
    if name != "mul" or len(sums[0]) > 1 or len(sums[1]) > 1:
        return None
    (left, a), (right, b) = (next(iter(each.items())) for each in sums)
    if left is None or right is None:
        return _Sum({right if left is None else left: _times(a, b)})
    program.append(([equation.outvars[0]], lambda x, y: [x * y], [_Sum({left: 1.0}), _Sum({right: 1.0})]))
    return _Sum({equation.outvars[0]: _times(a, b)})


def by_rows(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`function` of a few scalars, differentiated in forward mode by first forming its Jacobian row by row.

    That takes one reverse pass for each result, however many directions follow, so it pays when there are two
    or three results and more directions. A function that involves arrays is returned as it is.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    inputs = (*closed.consts, *jax.tree.leaves(examples))
    if any(jnp.ndim(each) or jnp.result_type(each) != jnp.result_type(float) for each in inputs):
        return function

    def evaluate(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs[: len(closed.consts)], *inputs[len(closed.consts) :])

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        results, pull = jax.vjp(evaluate, *primals)
        changes = []
        for row in np.eye(len(results)):
            pairs = zip(pull([jnp.asarray(each, float) for each in row]), tangents, strict=True)
            terms = [slope * change for slope, change in pairs if not isinstance(change, SymbolicZero)]
            changes.append(sum(terms, jnp.zeros(())))
        return results, changes

    faster = jax.custom_jvp(evaluate)
    faster.defjvp(derivative, symbolic_zeros=True)
    tree = jax.tree.structure(shapes)
    return lambda *arguments: jax.tree.unflatten(tree, faster(*closed.consts, *jax.tree.leaves(arguments)))
