"""Reading a function's traced arithmetic: what depends on what, and at which times it switches."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float, PyTree

from .devices import cpu_devices

_COMPARISONS = ("lt", "le", "gt", "ge", "sign")
# Operations that keep a straight line in time straight.
_LINEAR = ("add", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "copy")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`, so that it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation(tree: Any = None) -> bool:
    """Whether this runs inside `jit`, where even a constant is traced, or `tree` holds a traced value."""
    with jax.default_device(cpu_devices()[0]):  # Asking must not allocate on a GPU.
        constant = jax.device_put(0)
    return is_traced((tree, constant))


def operation(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """One step of a traced function, as a function of its operands."""

    def apply(*operands: Any) -> list[Any]:
        primitive = equation.primitive
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return result if primitive.multiple_results else [result]

    return apply


def all_equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every step of a traced function, those inside its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from all_equations(getattr(inner, "jaxpr", inner))


def dependencies(
    function: Callable[[dict[str, Any]], dict[str, Any]], inputs: dict[str, Any]
) -> dict[str, set[str]]:
    """For each named output, the named inputs that may affect it. It can list too many, never too few."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    sources = {var: {name} for var, name in zip(closed.jaxpr.invars, sorted(inputs), strict=True)}

    def read(var: Any) -> set[str]:
        return set() if isinstance(var, Literal) else sources.get(var, set())

    for equation in closed.jaxpr.eqns:
        sources |= dict.fromkeys(equation.outvars, set().union(*map(read, equation.invars)))
    return {name: read(var) for name, var in zip(sorted(shapes), closed.jaxpr.outvars, strict=True)}


def switch_times(function: Callable[[Any, PyTree], PyTree], state: PyTree) -> Float[Array, " switches"]:
    """The times at which a comparison such as `t < day` changes its answer in `function(t, state)`.

    It finds the comparisons whose two sides differ by a straight line in `t`, whatever the state. The times
    are differentiable in all that `function` closes over. One that never comes is infinite.
    """
    closed = jax.make_jaxpr(function)(jnp.zeros(()), state)
    unknown = [None] * (len(closed.jaxpr.invars) - 1)

    def differences(t: Array) -> Array:
        found: list[Array] = []
        _follow_time(closed, [(t, True), *unknown], found)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(each).astype(float) for each in found)])

    at_zero, slope = jax.jvp(differences, (jnp.zeros(()),), (jnp.ones(()),))
    return jnp.where(slope != 0, -at_zero / jnp.where(slope != 0, slope, 1), jnp.inf)


def _follow_time(closed: ClosedJaxpr, arguments: list[Any], found: list[Array]) -> list[Any]:
    """Evaluate what is constant or linear in time, and add each such comparison's difference to `found`.

    A value is a pair of its array and whether it changes with time, or None if it is neither of the two.
    """
    jaxpr = closed.jaxpr
    known: dict[Any, Any] = {
        var: (each, False) for var, each in zip(jaxpr.constvars, closed.consts, strict=True)
    }
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(var: Any) -> Any:
        return (var.val, False) if isinstance(var, Literal) else known.get(var)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(var) for var in equation.invars]
        if name in ("jit", "pjit"):
            known |= zip(
                equation.outvars, _follow_time(equation.params["jaxpr"], operands, found), strict=True
            )
        elif all(each is not None for each in operands):
            values, timed = [each[0] for each in operands], [each[1] for each in operands]
            if any(timed) and name in _COMPARISONS:
                found.append(jnp.subtract(*values) if len(values) == 2 else values[0])
            elif not any(timed) or _stays_linear(equation, timed):
                results = operation(equation)(*values)
                known |= {
                    var: (each, any(timed)) for var, each in zip(equation.outvars, results, strict=True)
                }
    return [read(var) for var in jaxpr.outvars]


def _stays_linear(equation: JaxprEqn, timed: list[bool]) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
    return name in _LINEAR or (name == "mul" and not all(timed)) or (name == "div" and not timed[1])
