"""Parameters that change within a window."""

import dataclasses
import math

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import require_count
from ..core.errors import InputError
from ..core.time.schedules import Piecewise, Schedule, Spline


@dataclasses.dataclass(frozen=True)
class Varying:
    """How a fitted parameter may change within a window: `fit(..., varying={"transmission": Varying(14)})`.

    Attributes:
        every: The days between knots, counted from the start of the window.
        smooth: A cubic spline on the knots. If false, the parameter is constant from one knot to the next.
        penalty: The price of roughness: the loss gains `penalty / 2` times the sum of the squared changes in
            the parameter's logarithm from knot to knot. One unit of loss is a likelihood ratio of e for
            counts, and otherwise two points that are off by 5% of the series' largest value.
    """

    every: int = 14
    _: dataclasses.KW_ONLY
    smooth: bool = True
    penalty: float = 1.0

    def __post_init__(self) -> None:
        require_count(self.every, "The days between knots")
        if not 0 <= self.penalty < math.inf:
            raise InputError(f"The roughness penalty must be 0 or more, not {self.penalty}.")

    def _size(self, days: int) -> int:
        """How many unknowns cover a run of `days` days."""
        return max(1, math.ceil(days / self.every)) + self.smooth

    def _schedule(self, values: Float[Array, " knots"]) -> Schedule:
        return (Spline if self.smooth else Piecewise)(self.every * np.arange(len(values)), values)

    def _roughness(self, size: int) -> Float[np.ndarray, "knots knots"]:
        """The Hessian of the penalty."""
        changes = np.diff(np.eye(size), axis=0)
        return self.penalty * changes.T @ changes
