"""Models that are not in the catalogue, and have closed forms."""

from types import SimpleNamespace

import pytest

import jaxepi as je
from jaxepi import Flow, parameter


class SIRS(je.Model):
    """A closed population with mass action and waning immunity."""

    compartments = ("S", "I", "R")
    infected = ("I",)

    transmission: float = parameter(3e-4, symbol="β")
    recovery: float = parameter(0.1)
    waning: float = parameter(0.01)

    def flows(self, t, x):
        return {
            "infection": Flow("S", "I", self.transmission * x.S * x.I),
            "recovery": Flow("I", "R", self.recovery * x.I),
            "waning": Flow("R", "S", self.waning * x.R),
        }


class Dengue(je.Model):
    """SIR hosts and SEI vectors, both with constant recruitment."""

    compartments = ("Sh", "Ih", "Rh", "Sv", "Ev", "Iv")
    infected = ("Ih", "Ev", "Iv")

    biting: float = parameter(0.5, symbol="a")
    to_host: float = parameter(0.4, symbol="b")
    to_vector: float = parameter(0.3, symbol="c")
    recovery: float = parameter(0.14, symbol="γ")
    incubation: float = parameter(0.1, symbol="σ")
    birth: float = parameter(0.4, symbol="Λ_h")
    mortality: float = parameter(4e-5, symbol="μ_h")
    emergence: float = parameter(5000.0, symbol="Λ_v")
    vector_mortality: float = parameter(0.08, symbol="μ_v")

    def flows(self, t, x):
        bites = self.biting / (x.Sh + x.Ih + x.Rh)
        return {
            "host_infection": Flow("Sh", "Ih", bites * self.to_host * x.Sh * x.Iv),
            "recovery": Flow("Ih", "Rh", self.recovery * x.Ih),
            "vector_infection": Flow("Sv", "Ev", bites * self.to_vector * x.Sv * x.Ih),
            "incubation": Flow("Ev", "Iv", self.incubation * x.Ev),
            "birth": Flow(None, "Sh", self.birth),
            "emergence": Flow(None, "Sv", self.emergence),
            **{f"death_{n}": Flow(n, None, self.mortality * x[n]) for n in ("Sh", "Ih", "Rh")},
            **{f"death_{n}": Flow(n, None, self.vector_mortality * x[n]) for n in ("Sv", "Ev", "Iv")},
        }


class Logistic(je.Model):
    """Wildlife with a carrying capacity, and an equilibrium at zero too. Saturation makes it cycle."""

    compartments = ("S", "I")
    infected = ("I",)

    growth: float = parameter(0.05)
    capacity: float = parameter(5000.0)
    transmission: float = parameter(1e-4)
    fatality: float = parameter(0.2)
    saturation: float = parameter(0.0)

    def flows(self, t, x):
        return {
            "growth": Flow(None, "S", self.growth * x.S * (1 - x.S / self.capacity)),
            "infection": Flow("S", "I", self.transmission * x.S * x.I / (1 + self.saturation * x.S)),
            "death": Flow("I", None, self.fatality * x.I),
        }


class TwoStrains(je.Model):
    """Two strains that compete for one population, so that the weaker dies out."""

    compartments = ("S", "A", "B")
    infected = ("A", "B")

    first: float = parameter(0.3)
    second: float = parameter(0.2)

    def flows(self, t, x):
        share = x.S / (x.S + x.A + x.B)
        return {
            "infection_A": Flow("S", "A", self.first * share * x.A),
            "infection_B": Flow("S", "B", self.second * share * x.B),
            "recovery_A": Flow("A", "S", 0.1 * x.A),
            "recovery_B": Flow("B", "S", 0.1 * x.B),
        }


class Backward(je.Model):
    """SIS in which cases reinforce each other: at R0 < 1 it can have a stable endemic state too."""

    compartments = ("S", "I")
    infected = ("I",)

    transmission: float = parameter(0.08)

    def flows(self, t, x):
        share = x.I / (x.S + x.I)
        return {
            "infection": Flow("S", "I", self.transmission * (1 + 5 * share) * share * x.S),
            "recovery": Flow("I", "S", 0.1 * x.I),
        }


@pytest.fixture(scope="session")
def own():
    return SimpleNamespace(**{c.__name__: c for c in (SIRS, Dengue, Logistic, TwoStrains, Backward)})


@pytest.fixture(scope="session")
def set_a():
    """SIQR with the values of Ghani, Norasia and Ningsih (2023)."""
    return je.models.SIQR(
        birth=0.01, transmission=0.01, contact=1, mortality=3e-5, recovery=0.03, fatality=0.008, release=0.04
    )
