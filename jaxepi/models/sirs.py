"""SIR in which immunity wanes."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("SIRS")
class SIRS(Model):
    """SIR in which immunity lasts `1 / waning` days on average, whether it came from illness or a vaccine."""

    compartments = ("S", "I", "R")
    infected = ("I",)

    transmission: float = parameter(0.3, symbol="β")
    recovery: float = parameter(0.1, symbol="α")
    waning: float = parameter(0.005, symbol="ω")
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        living = x.S + x.I + x.R
        return {
            "infection": Flow("S", "I", (1 - self.distancing) * self.transmission * x.S * x.I / living),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "waning": Flow("R", "S", self.waning * x.R),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
        }
