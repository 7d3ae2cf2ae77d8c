"""The user's cost functions, recorded so that new weights need no new compilation.

Costs that differ only in their numbers share a program, and with it the compiled solver.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.recording import Recording, record
from ..core.arrays import is_traced
from ..core.errors import InputError
from ..core.state import State


class Cost(NamedTuple):
    """A recorded cost, which gives its parts when called, each times its factor."""

    recording: Recording
    factors: Float[np.ndarray, " parts"]

    @property
    def parts(self) -> tuple[str, ...]:
        """The parts' names."""
        results = self.recording.program.results
        return tuple(jax.tree.unflatten(results, [0] * results.num_leaves))

    def __call__(self, *arguments: Any) -> list[Float[Array, ""]]:
        return [self.factors[index] * part for index, part in enumerate(self.recording(*arguments).values())]

    def weighted(self, part: str, factor: float) -> "Cost":
        """This cost with one part multiplied by `factor`."""
        return self._replace(factors=self.factors * np.where(np.array(self.parts) == part, factor, 1))


def recorded_cost(function: Any, what: str, shapes: Hashable, example: Callable[[], tuple[Any, ...]]) -> Cost:
    """`function` as a `Cost`. `example()` gives arguments of the `shapes` on which it will be called."""
    if not callable(function):
        sample = "lambda x: x.I" if what == "terminal" else "lambda t, x, u: x.I + u.distancing**2"
        raise InputError(f"{what} must be a function such as {sample}, not {function!r}.")

    def parts(*arguments: Any) -> State:
        value = function(*arguments)
        found: Any = value if isinstance(value, Mapping) else {"running" if what == "cost" else what: value}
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
        return State({name: jnp.asarray(part, dtype=float) for name, part in found.items()}, "part")

    try:
        recording = record(parts, example, function, (what, shapes))
    except InputError:
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{what} uses `if`, `max`, `math` or NumPy on a traced value. Use jax.numpy: jnp.where."
        ) from error
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        call = "terminal(x)" if what == "terminal" else "cost(t, x, u)"
        raise InputError(f"Calling {call} failed: {str(error).splitlines()[0]}") from error
    if is_traced(recording.constants):
        raise InputError(
            "optimal_control cannot run under jit, vmap or grad. For many weights, use frontier."
        )
    return Cost(recording, np.ones(recording.program.results.num_leaves))
