"""Two strains that compete for the same people."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("TwoStrain")
class TwoStrain(Model):
    """SIR with a resident strain and a variant, which is `advantage` times as transmissible.

    The variant infects those who have had the resident strain at the share `escape` of its usual rate. It leaves
    immunity to both.
    """

    compartments = ("S", "I1", "R1", "I2", "R2")
    infected = ("I1", "I2")

    transmission: float = parameter(0.2, symbol="β")
    advantage: float = parameter(1.5, symbol="a")
    recovery: float = parameter(0.1, symbol="α")
    escape: float = parameter(0.0, bounds=(0.0, 1.0), symbol="ε", fit=False)
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        contact = (1 - self.distancing) * self.transmission / (x.S + x.I1 + x.R1 + x.I2 + x.R2)
        return {
            "infection_1": Flow("S", "I1", contact * x.I1 * x.S),
            "recovery_1": Flow("I1", "R1", self.recovery * x.I1),
            "infection_2": Flow("S", "I2", self.advantage * contact * x.I2 * x.S),
            "reinfection": Flow("R1", "I2", self.escape * self.advantage * contact * x.I2 * x.R1),
            "recovery_2": Flow("I2", "R2", self.recovery * x.I2),
            "vaccination": Flow("S", "R2", self.vaccination * x.S),
        }
