"""The papers' control problems, by name.

The Central Java and West Java papers print no weights, so those here are jaxepi's own.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxtyping import ArrayLike, Float

from ..backend.placement import job
from ..core.errors import require_names
from ..core.model import Model
from ..core.parameters import parameter
from ..core.results.stored_names import storable
from ..core.state import State
from ..core.structure.flows import Flow
from ..models import SEQIRD, SIQR, SIR
from ..models.starts import USUAL_STARTS
from .weighted_cost import weighted_cost


@storable("ClosedSIR")
class ClosedSIR(Model):
    """SIR in shares of a fixed population, with distancing."""

    compartments = ("S", "I", "R")
    infected = ("I",)

    transmission: float = parameter(0.3, symbol="β")
    recovery: float = parameter(0.1, symbol="α")
    distancing: float = parameter(0.0, bounds=(0.0, 1.0), symbol="u", fit=False)

    def flows(self, t: Float[ArrayLike, ""], x: State) -> dict[str, Flow]:
        return {
            "infection": Flow("S", "I", (1 - self.distancing) * self.transmission * x.S * x.I),
            "recovery": Flow("I", "R", self.recovery * x.I),
        }


@dataclasses.dataclass(frozen=True)
class Preset:
    """A named problem. Its controls are the weighted parameters, and lie in [0, 1]."""

    kind: type[Model]
    values: dict[str, float]
    initial: dict[str, float]
    horizon: int
    intervals: int
    weights: dict[str, float]
    share: bool = False
    caps: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def controls(self) -> dict[str, tuple[float, float]]:
        return {name: (0.0, 1.0) for name in self.weights if name not in self.kind.compartments}


_SEMARANG = {"birth": 0.01, "transmission": 0.01, "contact": 1.0, "mortality": 3e-5}
_SEMARANG |= {"recovery": 0.03, "isolation": 0.03, "fatality": 0.008, "release": 0.04}
_CENTRAL_JAVA = {"E": 1.0, "I": 1.0, "masks": 1e5, "vaccination": 1e5, "treatment": 1e5}

PRESETS = {
    "semarang": Preset(
        SIQR, _SEMARANG, USUAL_STARTS[SIQR], 150, 150, {"I": 1, "vaccination": 1, "distancing": 1}
    ),
    "central-java": Preset(SEQIRD, {}, USUAL_STARTS[SEQIRD], 20, 200, _CENTRAL_JAVA),
    "west-java": Preset(SIR, {}, USUAL_STARTS[SIR], 200, 200, {"I": 100, "vaccination": 2}, share=True),
    "capped": Preset(
        ClosedSIR, {}, {"S": 0.999, "I": 0.001}, 180, 180, {"I": 0, "distancing": 2}, caps={"I": 0.05}
    ),
}
PAPER_PROBLEMS = tuple(PRESETS)


@job
def paper_problem(name: str, *, weights: Mapping[str, float] | None = None) -> dict[str, Any]:
    """The arguments of a named problem, for `optimal_control(**...)`, `scenarios` or `frontier`.

    Its cost has the parts `illness` and `effort`, and still works if some of its `controls` are removed.

    Args:
        name: `semarang` (SIQR, after Ghani, Norasia and Ningsih, 2023), `central-java` (SEQIRD, after Kartono
            et al., 2024), `west-java` (SIR, after Purwani et al., 2022), or `capped`, a closed SIR under a
            cap.
        weights: Weights to change: on a compartment, or on half the square of a control.
    """
    require_names("problem", [name], PRESETS)
    preset = PRESETS[name]
    model = preset.kind(**preset.values)
    return {
        "model": model,
        "initial": dict(preset.initial),
        "horizon": preset.horizon,
        "intervals": preset.intervals,
        "controls": preset.controls,
        "cost": weighted_cost(
            model, preset.controls, {**preset.weights, **(weights or {})}, share=preset.share
        ),
        "caps": dict(preset.caps),
    }
