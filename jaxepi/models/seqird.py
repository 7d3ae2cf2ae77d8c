"""Susceptible, exposed, quarantined, infectious, recovered, dead."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SEQIRD")
class SEQIRD(Model):
    """SEQIRD with three controls, after Kartono et al. (2024), with their Central Java values.

    People leave E, Q and I at a rate of one a day. `progression`, `breakthrough` and `fatality` are the
    shares that go on to I, to I and to D.
    """

    compartments = ("S", "E", "Q", "I", "R", "D")
    infected = ("E", "Q", "I")
    deaths = ("death",)

    birth: float = parameter(22825792 / 25550, symbol="Λ", people=1)
    transmission: float = parameter(2.06e-6, symbol="β", people=-1)
    progression: float = parameter(0.0358, bounds=(0.0, 1.0), symbol="ρ")
    breakthrough: float = parameter(0.0271, bounds=(0.0, 1.0), symbol="γ")
    fatality: float = parameter(0.076, bounds=(0.0, 1.0), symbol="δ")
    mortality: float = parameter(1 / 25550, symbol="μ", fit=False)
    masks: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u₁", fit=False)
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u₂", fit=False)
    treatment: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u₃", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        return {
            "infection": Flow("S", "E", (1 - self.masks) * self.transmission * x.S * x.I),
            "progression": Flow("E", "I", self.progression * x.E),
            "quarantine": Flow("E", "Q", (1 - self.progression) * x.E),
            "breakthrough": Flow("Q", "I", self.breakthrough * x.Q),
            "release": Flow("Q", "R", (1 - self.breakthrough) * x.Q),
            "recovery": Flow("I", "R", (1 - self.fatality + self.treatment) * x.I),
            "death": Flow("I", "D", self.fatality * x.I),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
            "birth": Flow(None, "S", self.birth),
            **{f"mortality_{name}": Flow(name, None, self.mortality * x[name]) for name in "SEQIR"},
        }
