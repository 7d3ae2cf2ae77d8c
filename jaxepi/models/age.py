"""SEIR in groups that mix through a contact matrix."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow


@storable("AgeSEIR")
class AgeSEIR(Model):
    """SEIR by age group or patch. Every compartment holds one number for each group.

    `contacts[i, j]` is how many people of group `j` one person of group `i` meets a day: the row is the
    person who may be infected, the column the people who may infect them. Group `i` is infected at the rate

        (1 - distancing[i]) * transmission[i] * sum(contacts[i, j] * I[j] / N[j] for each j)

    where `N[j]` is the living of group `j`. `transmission` is the chance that a contact infects, and
    `vaccination` the share of the susceptible who are immunised a day. Each rate is one number, or one for
    each group.
    """

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    deaths = ("death",)

    contacts: Float[Array, "groups groups"] = parameter(symbol="C", fit=False)
    transmission: float = parameter(0.02, symbol="β")
    progression: float = parameter(0.2, symbol="σ")
    recovery: float = parameter(0.1, symbol="α")
    fatality: float = parameter(0.0, symbol="μ₁", fit=False)
    vaccination: float = parameter(0.0, bounds=(0.0, 1.0), symbol="δ", fit=False)
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        living = x.S + x.E + x.I + x.R
        if living.ndim != 1 or jnp.shape(self.contacts) != 2 * living.shape:
            raise ValueError(
                f"contacts has shape {jnp.shape(self.contacts)}. It needs a row and a column for each group, "
                "and each compartment a number for each group."
            )
        # A group with nobody in it infects nobody.
        prevalence = x.I / jnp.where(living > 0, living, 1)
        force = (1 - self.distancing) * self.transmission * (self.contacts @ prevalence)
        return {
            "infection": Flow("S", "E", force * x.S),
            "onset": Flow("E", "I", self.progression * x.E),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "death": Flow("I", None, self.fatality * x.I),
            "vaccination": Flow("S", "R", self.vaccination * x.S),
        }
