"""Derivatives at an empty compartment, taken from the side on which people are positive.

At zero, JAX gives `maximum(I, 0)` the mean of its two slopes, a half, which would halve R0.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.compiling import by_shape
from ..backend.tracing import all_equations
from .equations import flows_at, rates
from .model import Model
from .state import State
from .time.schedules import counting_from

_NOT_SMOOTH = (
    *(
        "max",
        "min",
        "abs",
        "clamp",
        "select_n",
        "cond",
        "sign",
        "pow",
        "sqrt",
        "cbrt",
        "reduce_max",
        "reduce_min",
    ),
    *("floor", "ceil", "round", "lt", "le", "gt", "ge", "stop_gradient"),
)


# A trace is the least positive float raised to one of these powers, so that it suits either precision.
FAINTEST = 0.47  # 1e-145 in float64, whose square is still a number.
SECOND_LOOK = 0.36  # 1e-111. A slope that differs here from the faintest has no limit at zero.
NEGLIGIBLE = 0.34  # 1e-105: above both, and far below any real rate.
DIVISOR = 0.33  # 1e-102, whose cube is still a number, as the derivatives of a ratio need.


def trace_of_people(depth: float = FAINTEST) -> float:
    """So few people that no result shows them."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** depth


def just_above_zero(people: PyTree, depth: float = FAINTEST) -> PyTree:
    """`people`, with a trace in each empty entry."""
    return jax.tree.map(lambda each: each + jnp.where(each == 0, trace_of_people(depth), 0), people)


def without_traces(jacobian: Array) -> Array:
    """A Jacobian taken `just_above_zero`, in which what is due to the traces alone is exactly zero again."""
    return jacobian - jax.lax.stop_gradient(
        jnp.where(jnp.abs(jacobian) < trace_of_people(NEGLIGIBLE), jacobian, 0)
    )


@by_shape
def has_kinks(model: Model, x: Mapping[str, Any]) -> bool:
    """Whether the model's own code has a guard, a switch or a power. If not, either side's derivative will do."""
    with counting_from(0.0):
        now = model.at(0.0)
        state = State({name: np.ones(np.shape(x[name])) for name in x})
        program = jax.make_jaxpr(lambda t, x: rates(flows_at(now, t, x)))(0.0, state).jaxpr
    return any(
        each.primitive.name in _NOT_SMOOTH or np.dtype(each.params.get("new_dtype", float)).kind in "iu"
        for each in all_equations(program)
    )
