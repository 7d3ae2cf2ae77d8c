"""Schedules that close over a value being traced, as in `grad(lambda b: ... lambda t: b * exp(-t) ...)`."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..core.arrays import is_traced
from ..core.model import Model
from ..core.parameters import schedules_of, with_values
from ..core.time.schedules import Function, counting_from


def with_closures_as_leaves(model: Model) -> Model:
    """The model with such values among its leaves, so that `is_traced` and `compiled` see them."""
    opened = {}
    for name, schedule in schedules_of(model).items():
        if isinstance(schedule, Function):
            with counting_from(0.0):
                closed = jax.make_jaxpr(lambda t, schedule=schedule: schedule(t))(np.zeros(()))
            if is_traced(closed.consts):

                def value(consts: list[Any], t: Any, program: Any = closed.jaxpr) -> Any:
                    return jax.core.eval_jaxpr(program, consts, jnp.asarray(t, dtype=float))[0]

                opened[name] = Function(jax.tree_util.Partial(value, closed.consts))
    return with_values(model, opened)
