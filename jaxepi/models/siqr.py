"""Susceptible, infectious, quarantined, recovered."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SIQR")
class SIQR(Model):
    """SIQR with mass-action transmission, after Ghani, Norasia and Ningsih (2023).

    The defaults are those of Ghani and Rantini (2024), for a start of (S, I) = (4, 3). `birth` is in people
    a day, `vaccination` is the share of the newborn who are immunised, and `distancing` cuts transmission.
    """

    compartments = ("S", "I", "Q", "R")
    infected = ("I", "Q")
    deaths = ("death_I", "death_Q")

    birth: float = parameter(0.07, symbol="Λ", people=1)
    transmission: float = parameter(0.057, symbol="β", people=-1)
    contact: float = parameter(0.4, symbol="δ")
    mortality: float = parameter(0.0019, symbol="μ")
    recovery: float = parameter(0.057, symbol="r")
    isolation: float = parameter(0.03, symbol="ε")
    fatality: float = parameter(0.001, symbol="d")
    release: float = parameter(0.7, symbol="φ")
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u₁", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u₂", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        return {
            "infection": Flow("S", "I", (1 - self.distancing) * self.transmission * self.contact * x.S * x.I),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "isolation": Flow("I", "Q", self.isolation * x.I),
            "release": Flow("Q", "R", self.release * x.Q),
            "death_I": Flow("I", None, self.fatality * x.I),
            "death_Q": Flow("Q", None, self.fatality * x.Q),
            "birth": Flow(None, "S", (1 - self.vaccination) * self.birth),
            "vaccination": Flow(None, "R", self.vaccination * self.birth),
            **{f"mortality_{name}": Flow(name, None, self.mortality * x[name]) for name in x},
        }
