"""R0 as a formula, and the equations as LaTeX. These need SymPy, which is an optional extra."""

import dataclasses
import importlib.util
from collections.abc import Mapping
from typing import Any

from ...backend.placement import job
from ...core.equations import initial_state
from ...core.errors import InputError
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak
from ..flow_graph import model_and_population, probe_state
from ..reproduction import starting_guess


@dataclasses.dataclass(frozen=True)
class Formula:
    """What `r0_formula` returns. A notebook typesets it.

    Attributes:
        expression: A SymPy expression whose symbols bear the names of the parameters. `N` is the size of a
            population that nothing else sets.
        text: The same as plain text, in the symbols that the parameters declare.
        latex: The same as LaTeX.
        zero: The parameters that are 0 in the model and had to be 0 in the formula too.
    """

    expression: Any
    text: str
    latex: str
    zero: tuple[str, ...]

    def __repr__(self) -> str:
        return f"R0 = {self.text}" + (f", with {' = '.join(self.zero)} = 0" if self.zero else "")

    def _repr_latex_(self) -> str:
        return f"$R_0 = {self.latex}$"


def _require_sympy() -> None:
    if importlib.util.find_spec("sympy") is None:
        raise InputError('Formulae need SymPy. Install it with: pip install "jaxepi[symbolic]"')


@job
def r0_formula(model: Model | Outbreak, disease_free: Mapping[str, Any] | None = None) -> Formula:
    """R0 in terms of the parameters. The formula is checked against `r0` at the model's values.

    Args:
        model: The model. A schedule stands for its value at time 0.
        disease_free: The population without infection, as for `r0`. It is needed only for the shapes of
            compartments that hold groups.
    """
    _require_sympy()
    from .algebra import Algebra

    model, disease_free = model_and_population(model, disease_free)
    return Formula(*Algebra(model, starting_guess(model, disease_free)[0]).r0())


@job
def equations_latex(model: Model | Outbreak, initial: Mapping[str, Any] | None = None) -> str:
    """The differential equations, as a LaTeX `aligned` environment with one term for each flow.

    Args:
        model: The model. Parameters appear as their declared symbols, and schedules as functions of time.
        initial: Any state. It is needed only for the shapes of compartments that hold groups.
    """
    model, initial = model_and_population(model, initial)
    require_model(model)
    _require_sympy()
    from .algebra import Algebra

    return Algebra(
        model, probe_state(model) if initial is None else initial_state(model, initial)
    ).equations()
