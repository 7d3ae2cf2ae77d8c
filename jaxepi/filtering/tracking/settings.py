"""The settings of the outbreak filter, and the bank of candidates among which the data choose."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from ...core.errors import InputError, require_names

LOSSES = ("huber", "negative_binomial", "poisson", "log", "squared")


class Noise(NamedTuple):
    """One filter's settings, or an array of each for a bank of filters.

    Attributes:
        observation: The relative error of a report. With the squared loss, its error in cases.
        level: The relative change in the infected over one day that the model does not explain.
        chance: The same, as a multiple of the square root of their number.
        drift: The change over one day in the daily growth rate, through transmission.
        damping: The daily rate at which transmission returns to the level that holds the outbreak steady.
        brake: How much of the growth rate is added to `damping`.
        renewal: 1 if the susceptible are held at their starting number, and 0 if they are used up.
    """

    observation: Any
    level: Any
    chance: Any
    drift: Any
    damping: Any
    brake: Any
    renewal: Any


def ranges(loss: str) -> dict[str, tuple[float, float]]:
    """The span of the candidates, for each setting but `renewal`."""
    return {
        "observation": (1.0, 3e4) if loss == "squared" else (0.005, 0.4),
        "level": (0.003, 0.08),
        "chance": (0.1, 2.0),
        "drift": (0.0015, 0.05),
        "damping": (0.003, 0.15),
        "brake": (0.15, 1.5),
    }


def candidates(count: int, loss: str, fixed: Mapping[str, float] | None) -> Noise:
    """`count` settings, a power of two, spread evenly in their logarithms. They do not depend on the data."""
    require_names("loss", [loss], LOSSES)
    if not isinstance(fixed, Mapping | None):
        raise InputError('noise must be a dict of the settings to hold, such as {"damping": 0}.')
    fixed = fixed or {}
    require_names("setting", fixed, Noise._fields, "noise")
    for name, value in fixed.items():
        if (
            not isinstance(value, Real)
            or not 0 <= float(value) < math.inf
            or (name == "renewal" and value not in (0, 1))
        ):
            raise InputError(
                f"The noise setting {name} must be 0 or {'1' if name == 'renewal' else 'more'}, not "
                f"{value!r}."
            )
    *shares, last = (qmc.Sobol(len(Noise._fields), scramble=False).random(count) + 0.5 / count).T
    spread = (
        low * (high / low) ** share for (low, high), share in zip(ranges(loss).values(), shares, strict=True)
    )
    return Noise._make([*spread, np.rint(last)])._replace(
        **{name: np.full(count, float(v)) for name, v in fixed.items()}
    )
