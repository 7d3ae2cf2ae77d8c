"""A disease that passes between people and mosquitoes."""

from jaxtyping import ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("HostVector")
class HostVector(Model):
    """The Ross-Macdonald model, with immunity in people and incubation in the vectors (Macdonald, 1957).

    A vector bites `biting` people a day. A bite infects a person with the chance `to_host`, and a vector with the
    chance `to_vector`. Vectors live `1 / mortality` days, and as many hatch as die. `nets` is the share of bites
    that is prevented.
    """

    compartments = ("S", "I", "R", "Sv", "Ev", "Iv")
    infected = ("I", "Ev", "Iv")

    biting: float = parameter(0.4, symbol="a")
    to_host: float = parameter(0.5, bounds=(0.0, 1.0), symbol="b", fit=False)
    to_vector: float = parameter(0.5, bounds=(0.0, 1.0), symbol="c", fit=False)
    recovery: float = parameter(0.14, symbol="α")
    incubation: float = parameter(0.1, symbol="σ", fit=False)
    mortality: float = parameter(0.1, symbol="μ", fit=False)
    nets: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        bites = (1 - self.nets) * self.biting / (x.S + x.I + x.R)
        return {
            "infection": Flow("S", "I", self.to_host * bites * x.Iv * x.S),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "vector_infection": Flow("Sv", "Ev", self.to_vector * bites * x.Sv * x.I),
            "incubation": Flow("Ev", "Iv", self.incubation * x.Ev),
            "hatching": Flow(None, "Sv", self.mortality * (x.Sv + x.Ev + x.Iv)),
            **{
                f"mortality_{name}": Flow(name, None, self.mortality * x[name]) for name in ("Sv", "Ev", "Iv")
            },
        }
