"""Susceptible, exposed, infectious, recovered."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SEIR")
class SEIR(Model):
    """SIR with a latent stage: `progression` is one over the latent period, and `birth` is per person.

    New cases are the flow `infection` when counted at exposure, and `onset` when counted at symptoms.
    """

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    deaths = ("death",)

    transmission: float = parameter(0.3, symbol="β")
    progression: float = parameter(0.2, symbol="σ")
    recovery: float = parameter(0.1, symbol="α")
    fatality: float = parameter(0.0, symbol="μ₁", fit=False)
    birth: float = parameter(0.0, symbol="Λ", fit=False)
    mortality: float = parameter(0.0, symbol="μ", fit=False)
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        living = x.S + x.E + x.I + x.R
        return {
            "infection": Flow("S", "E", (1 - self.distancing) * self.transmission * x.S * x.I / living),
            "onset": Flow("E", "I", self.progression * x.E),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "death": Flow("I", None, self.fatality * x.I),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
            "birth": Flow(None, "S", self.birth * living),
            **{f"mortality_{name}": Flow(name, None, self.mortality * x[name]) for name in x},
        }
