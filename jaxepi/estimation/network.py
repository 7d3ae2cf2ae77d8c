"""A neural network as a rate that changes within a window. It is trained through the solver by `fit`."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import require_count
from ..core.errors import InputError
from ..core.results.stored_names import storable
from ..core.time.schedules import Schedule
from .unknowns import Curve

# The most that a weight, or the logarithm of the rate, can move. Exponentials of it are finite in float32.
REACH = 30.0


@dataclasses.dataclass(frozen=True)
class Network:
    """A fitted parameter as a network of time: `fit(..., varying={"transmission": Network()})`.

    It has one hidden layer of tanh units. Each is a smooth step whose day, steepness and height are learned.
    The table gives the parameter's value on the window's first date, and `over_time()` its curve.

    Attributes:
        every: The network has a hidden unit for each stretch of this many days, and each starts on its own.
        penalty: Weight decay: the loss gains `penalty / 2` times the sum of the squared changes in the
            weights from their start, where the rate is constant. It is on the scale of `Varying.penalty`.
    """

    every: int = 14
    _: dataclasses.KW_ONLY
    penalty: float = 1.0

    def __post_init__(self) -> None:
        require_count(self.every, "The days for each hidden unit")
        if isinstance(self.penalty, str) or not 0 <= self.penalty < math.inf:
            raise InputError(f"The network's penalty must be a number, 0 or more, not {self.penalty!r}.")


@storable("NetworkSchedule")
class NetworkSchedule(Schedule):
    """A positive rate that starts at `first`. The network's output multiplies its odds within `bounds`."""

    first: Float[Array, ""]
    weights: Float[Array, " units"]
    biases: Float[Array, " units"]
    heights: Float[Array, " units"]
    bounds: tuple[float, float] = eqx.field(static=True)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, ""]:
        hidden = jnp.tanh(self.weights * t + self.biases) - jnp.tanh(self.biases)
        factor = jnp.exp(jnp.clip(jnp.sum(self.heights * hidden), -REACH, REACH))
        lower, upper = self.bounds
        above = self.first - lower
        # Without an upper bound this is `lower + above * factor`.
        share = above / (upper - lower) if math.isfinite(upper) else 0.0
        return lower + above * factor / (1 - share + share * factor)


@dataclasses.dataclass(frozen=True)
class Weights(Curve):
    """A `Network` as unknowns.

    The first is the rate at time 0. Each weight is the logarithm of another's ratio to that one, so that scaling
    them all scales the rate, as a `Curve` must.
    """

    size: int
    penalty: float
    every: int
    bounds: tuple[float, float]

    @classmethod
    def of(cls, network: Network, days: float, bounds: tuple[float, float]) -> "Weights":
        """A unit for each stretch of windows that last so many days."""
        return cls(1 + 3 * max(1, math.ceil(days / network.every)), network.penalty, network.every, bounds)

    def schedule(self, values: Float[Array, " unknowns"], times: Any = None) -> Schedule:
        steeper, earlier, rises = (jnp.log(values[1:]) - jnp.log(values[0])).reshape(3, -1)
        middles = np.arange(len(rises)) + 0.5
        weights, biases = (1 + steeper) / self.every, earlier - (1 + steeper) * middles
        return NetworkSchedule(values[0], weights, biases, rises / 2, self.bounds)

    def contrasts(self) -> np.ndarray:
        return np.eye(self.size)[1:] - np.eye(self.size)[0]

    def summarised(self, first: np.ndarray, last: np.ndarray, times: Any = None) -> np.ndarray:
        return np.broadcast_to(np.arange(self.size) == 0, (len(first), self.size))

    def limits(self, lower: np.ndarray, upper: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only the first unknown has to keep the rate's bounds."""
        room = np.where(np.arange(self.size) == 0, 1, math.exp(REACH))
        return np.maximum(lower, 1e-9 * unit) / room, upper * room
