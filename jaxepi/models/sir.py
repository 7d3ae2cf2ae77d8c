"""Susceptible, infectious, recovered."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SIR")
class SIR(Model):
    """SIR with frequency-dependent transmission, after Purwani et al. (2022), with their West Java rates.

    `birth` is per person. Only `transmission` and `recovery` are fitted unless others are freed.
    """

    compartments = ("S", "I", "R")
    infected = ("I",)
    deaths = ("death",)

    transmission: float = parameter(0.075981685, symbol="β")
    recovery: float = parameter(0.044286322, symbol="α")
    fatality: float = parameter(0.001173315, symbol="μ₁", fit=False)
    birth: float = parameter(0.0, symbol="Λ", fit=False)
    mortality: float = parameter(0.0, symbol="μ", fit=False)
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        living = x.S + x.I + x.R
        return {
            "infection": Flow("S", "I", self.transmission * x.S * x.I / living),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "death": Flow("I", None, self.fatality * x.I),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
            "birth": Flow(None, "S", self.birth * living),
            **{f"mortality_{name}": Flow(name, None, self.mortality * x[name]) for name in x},
        }
