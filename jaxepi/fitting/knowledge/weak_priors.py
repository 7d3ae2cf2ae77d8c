"""The weak priors that come with a disease or a generation time."""

import math
from typing import NamedTuple

from ...estimation.knowledge.priors import LogNormal, Normal, Prior


class WeakPriors(NamedTuple):
    """Priors for what the user gave none. A stored fit holds them, under these names.

    All but `r_at_start` are on logarithms.

    Attributes:
        rates_apart: How the generation time divides among the rates that make it up.
        latent_apart: The same for two rates, where a disease gives the latent period.
        stages_apart: How the initial infected divide among their stages.
        parameter: Any other parameter, about its start.
        initial: Any other initial value, about its start.
        pool: The susceptible pool. Its unit is about the least that the wave needs, and it may be far more.
        r_at_start: The reproduction number at the initial state.
    """

    rates_apart: Prior
    latent_apart: Prior
    stages_apart: Prior
    parameter: Prior
    initial: Prior
    pool: Prior
    r_at_start: Prior


DEFAULT_WEAK_PRIORS = WeakPriors(
    rates_apart=Normal(0, 0.7),
    latent_apart=Normal(0, 0.35),
    stages_apart=Normal(0, 1.0),
    parameter=Normal(0, 1.5),
    initial=Normal(0, 2.5),
    pool=Normal(math.log(10), 2.0),
    r_at_start=LogNormal(1.5, 1.5),
)
