"""A neural network as a rate that changes within a window. It is trained through the solver by `fit`."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import require_count
from ..core.errors import InputError
from ..core.time.schedules import Schedule

# The most that a weight, or the logarithm of the rate, can move. Exponentials of it are finite in float32.
REACH = 30.0


@dataclasses.dataclass(frozen=True)
class Network:
    """A fitted parameter as a network of time: `fit(..., varying={"transmission": Network()})`.

    It has one hidden layer of tanh units. Each is a smooth step whose day, steepness and height are learned.
    The table gives the parameter's value at time 0, and `over_time()` its curve.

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
        if not 0 <= self.penalty < math.inf:
            raise InputError(f"The network's penalty must be 0 or more, not {self.penalty}.")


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
class NetworkLayout:
    """A `Network` as the unknowns of a search, with the interface of `Varying`.

    A fit aims its starts, and finds what is confounded, by scaling all of a varying parameter's unknowns
    together. So the first unknown is the rate at time 0, and each weight is the logarithm of another's ratio to
    it: scaling them all then scales the rate, and equal unknowns give a constant one.
    """

    network: Network
    bounds: tuple[float, float]
    # The table averages the unknowns that lie this far apart within a window, so it takes only the first.
    every = 10**9

    @property
    def penalty(self) -> float:
        return self.network.penalty

    def _size(self, days: int) -> int:
        return 1 + 3 * max(1, math.ceil(days / self.network.every))

    def _schedule(self, values: Float[Array, " unknowns"]) -> Schedule:
        steeper, earlier, rises = (jnp.log(values[1:]) - jnp.log(values[0])).reshape(3, -1)
        middles = np.arange(len(rises)) + 0.5
        weights, biases = (1 + steeper) / self.network.every, earlier - (1 + steeper) * middles
        return NetworkSchedule(values[0], weights, biases, rises / 2, self.bounds)

    def _roughness(self, size: int) -> Float[np.ndarray, "unknowns unknowns"]:
        """The Hessian of the penalty."""
        weights = np.eye(size)[1:] - np.eye(size)[0]
        return self.penalty * weights.T @ weights

    def _limits(self, lower: np.ndarray, upper: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the unknowns from those of the rate, which only the first has to keep."""
        room = np.where(np.arange(size) == 0, 1, math.exp(REACH))
        return lower / room, upper * room
