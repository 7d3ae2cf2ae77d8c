"""SEIR with a hospital and deaths."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SEIHRD")
class SEIHRD(Model):
    """SEIR in which the share `severity` of cases enter hospital, and the share `fatality` of those die there.

    People are infectious for `1 / recovery` days, and in hospital, where they infect nobody, for `1 / discharge`.
    """

    compartments = ("S", "E", "I", "H", "R", "D")
    infected = ("E", "I", "H")
    deaths = ("death",)

    transmission: float = parameter(0.4, symbol="β")
    progression: float = parameter(0.25, symbol="σ")
    recovery: float = parameter(0.2, symbol="α")
    severity: float = parameter(0.03, bounds=(0.0, 1.0), symbol="h")
    discharge: float = parameter(0.1, symbol="ρ")
    fatality: float = parameter(0.15, bounds=(0.0, 1.0), symbol="f")
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        # Those in hospital meet nobody.
        mixing = x.S + x.E + x.I + x.R
        return {
            "infection": Flow("S", "E", (1 - self.distancing) * self.transmission * x.S * x.I / mixing),
            "onset": Flow("E", "I", self.progression * x.E),
            "admission": Flow("I", "H", self.severity * self.recovery * x.I),
            "recovery": Flow("I", "R", (1 - self.severity) * self.recovery * x.I),
            "discharge": Flow("H", "R", (1 - self.fatality) * self.discharge * x.H),
            "death": Flow("H", "D", self.fatality * self.discharge * x.H),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
        }
