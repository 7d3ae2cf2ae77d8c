"""The disease-free and endemic equilibria, and their stability."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx
import jax
import numpy as np

from ...backend.placement import job
from ...core.arrays import as_order, is_traced
from ...core.equations import labels_of
from ...core.errors import InputError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.parameters import schedules_of
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.state import State
from ...core.structure.groups import Labels, axes_of, group_label
from ...core.time.clock import depends_on_time
from ..carriers import with_declared_carriers
from ..flow_graph import model_and_population
from ..reproduction import require_defined, settled_r0, starting_guess
from .endemic import SteadyStateEquations, find_endemic, split_range
from .stability import is_stable, routh_hurwitz, spectrum

if TYPE_CHECKING:
    import pandas as pd


@storable("Equilibrium")
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state.

    Attributes:
        state: The people in each compartment. One that grows for ever, such as the dead, is left out.
        accumulating: For each compartment that is left out, how many people it gains a day.
        eigenvalues: Those of the Jacobian, the least stable first. Accumulators and conserved totals, which
            would each add a zero, have none.
        stable: Whether a small disturbance dies away, at the order that was asked for.
        polynomial: The coefficients of the characteristic polynomial, from the highest power down.
        routh_hurwitz: Whether that passes the Routh-Hurwitz test, which is stability at order 1. It is None
            above degree 20.
    """

    state: State
    accumulating: State
    eigenvalues: np.ndarray
    stable: bool
    polynomial: np.ndarray
    routh_hurwitz: bool | None

    def __repr__(self) -> str:
        return f"Equilibrium({state_text(self.state)}; {'stable' if self.stable else 'unstable'})"


@storable("Equilibria")
@dataclasses.dataclass(frozen=True, eq=False)
class Equilibria(Result):
    """What `equilibria` returns.

    Attributes:
        r0: The basic reproduction number.
        disease_free: The steady state without infection, or None if there is none.
        endemic: The steady state with infection, or None if there is none.
        verdict: The findings in plain words, with the reason for each None.
        order: The order of the derivative at which stability was judged.
    """

    r0: float
    disease_free: Equilibrium | None
    endemic: Equilibrium | None
    verdict: str
    order: float
    _labels: Labels = ()

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return "complete" if np.isfinite(self.r0) else "incomplete"

    def findings(self) -> list[str]:
        """The verdict."""
        return [self.verdict]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each equilibrium, with its stability and then a column for each compartment or group."""
        import pandas as pd

        rows = []
        for kind, each in (("disease-free", self.disease_free), ("endemic", self.endemic)):
            if each is not None:
                leading = each.eigenvalues[0].real if len(each.eigenvalues) else np.nan
                head = {"equilibrium": kind, "stable": each.stable, "routh_hurwitz": each.routh_hurwitz}
                rows.append(head | {"largest_real_part": leading} | entries(each.state, self._labels))
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["equilibrium", "stable"])

    def __repr__(self) -> str:
        return f"{self.verdict}\n  disease_free: {self.disease_free}\n  endemic: {self.endemic}"


def entries(values: Mapping[str, Any], labels: Labels = ()) -> dict[str, float]:
    """Every number in `values`, under its name in a table."""
    return {
        group_label(n, i, axes_of(labels, n)): float(v)
        for n in values
        for i, v in np.ndenumerate(np.asarray(values[n]))
    }


def state_text(x: Mapping[str, Any]) -> str:
    """A state in a line, with groups added up."""
    return ", ".join(f"{name}={np.sum(np.asarray(value)):.6g}" for name, value in x.items())


@job
def equilibria(
    model: Model | Outbreak, disease_free: Mapping[str, Any] | None = None, *, order: float = 1.0
) -> Equilibria:
    """The disease-free and endemic equilibria, with their stability. Schedules are read at time 0.

    Args:
        model: The model, or an `Outbreak`, which also gives the population and any order.
        disease_free: The population without infection, as for `r0`. Where nothing sets its size and R0 does
            not depend on that, the default is a population of 1.
        order: The order α of the Caputo derivative. Stable then means |arg λ| > απ/2 for every eigenvalue.
    """
    if isinstance(model, Outbreak) and model.order is not None and order == 1:
        order = float(model.order)
    order = float(as_order(order))
    model, disease_free = model_and_population(model, disease_free)
    guess, given = starting_guess(model, disease_free)
    model = with_declared_carriers(model, guess)
    if is_traced((model, guess)):
        raise InputError("equilibria cannot run under jit, vmap or grad. Call it outside, or use r0.")
    # The search tells a small number from zero over many orders of magnitude, which float32 cannot.
    with jax.enable_x64(True):
        widened: Any = jax.tree.map(
            lambda leaf: jax.device_put(np.asarray(leaf, float)) if eqx.is_inexact_array(leaf) else leaf,
            (model, guess),
        )
        model, guess = cast(tuple[Model, State], widened)
        settling, value, depends, _ = jax.device_get(settled_r0(model, guess))
        require_defined(model, guess, value, bool(depends) and not given)
        system = SteadyStateEquations(model, settling.state)
        free, about_free = _disease_free(system, bool(settling.found), order)
        endemic, about_endemic = _endemic(system, float(value), order)
    sentences = [f"R0 is {value:.6g}.", about_free, about_endemic]
    if endemic is not None and free is not None and endemic.stable and free.stable:
        sentences.append("Both are stable, so bringing R0 below 1 may not end an established epidemic.")
    if not given and not settling.settled:
        sentences.append("Where nothing sets the size of a population or group, it is taken to be 1.")
    if order < 1:
        sentences.append(f"Stability is judged at fractional order {order:g}.")
    if schedules_of(model):
        sentences.append(f"Values that vary in time ({', '.join(schedules_of(model))}) are those of day 0.")
    elif depends_on_time(model, guess):
        sentences.append("The model depends on time, and all this is for its conditions on day 0.")
    return Equilibria(float(value), free, endemic, " ".join(sentences), order, labels_of(model, guess))


def _disease_free(system: SteadyStateEquations, found: bool, order: float) -> tuple[Equilibrium | None, str]:
    y = system.start
    if system.change(y)[0][system.infected].any():
        return None, "There is no disease-free equilibrium, because infection is brought in from outside."
    if not found:
        return None, (
            "There is no disease-free equilibrium with susceptible people: without infection their number "
            "grows for ever or runs out. R0 is that of the population as it starts."
        )
    # Without infection the Jacobian is block triangular. If the uninfected grow, their shares are judged.
    growth = system.growth(y)
    growth[np.abs(growth) < 1e-12 * system.rate] = 0
    sick, well = system.infected & system.moving, ~system.infected & system.moving
    spread = system.change(y)[1][np.ix_(sick, sick)]
    others = system.change(y, growth != 0)[1][np.ix_(well, well)]
    free = split_range(others, system.rate)[0]
    result = _equilibrium(system, y, spectrum(spread, free.T @ others @ free), order)
    if result.stable:
        text = "The disease-free state is stable: a few cases die out."
    elif np.any(np.real(spectrum(spread)) > 1e-13 * system.rate):
        text = "The disease-free state is unstable: a few cases start an outbreak."
    else:
        text = "The disease-free state is not stable, though a few cases do not grow exponentially."
    if growth.any():
        text += f" Only its shares are steady, as {_trend(growth)}."
    return result, text


def _endemic(system: SteadyStateEquations, r0: float, order: float) -> tuple[Equilibrium | None, str]:
    shares = system.per_person()
    y, converged = find_endemic(system, shares) if shares.any() else (None, False)
    drifting = y
    if y is not None and np.abs(system.growth(y)).max() > 1e-12 * system.rate:
        y = None
    # Unless all populations scale together, one that is fixed can still hold the others at some size.
    if y is None and not shares[system.moving].all():
        y, reached = find_endemic(system)
        converged |= reached
    if y is not None:
        free = system.directions()[0]
        jacobian = system.change(y)[1][np.ix_(system.moving, system.moving)]
        result = _equilibrium(system, y, spectrum(free.T @ jacobian @ free), order)
        text = f"The endemic equilibrium is {'stable' if result.stable else 'unstable'}"
        if len(result.eigenvalues) and result.eigenvalues[0].imag:
            text += (
                f", with oscillations about it of period {2 * np.pi / result.eigenvalues[0].imag:,.0f} days"
            )
        gains = " and ".join(f"{name} gains {np.sum(v):.4g}" for name, v in result.accumulating.items())
        return result, text + (f". There {gains} a day for ever." if gains else ".")
    if drifting is not None:
        steady = system.state(drifting / np.maximum(system.same @ drifting, 1e-300))
        listed = state_text({name: steady[name] for name in system.owners[system.moving]})
        return None, (
            f"There is no endemic equilibrium in numbers of people, as {_trend(system.growth(drifting))}. "
            f"Infection persists, and the shares are steady at {listed}."
        )
    if not converged:
        return None, "No endemic equilibrium was found: the search reached no steady state at all."
    reason = ": an outbreak runs short of susceptible people and ends" if r0 > 1 else ""
    return None, f"There is no endemic equilibrium{reason}."


def _trend(growth: np.ndarray) -> str:
    rate = growth[np.argmax(np.abs(growth))]
    return f"the population {'grows' if rate > 0 else 'shrinks'} by {100 * abs(rate):.3g}% a day"


def _equilibrium(
    system: SteadyStateEquations, y: np.ndarray, eigenvalues: np.ndarray, order: float
) -> Equilibrium:
    eigenvalues = np.where(np.abs(eigenvalues) < 1e-15 * system.rate, 0, eigenvalues)
    gains = system.state(np.where(system.moving, 0, system.change(y)[0]))
    polynomial = np.atleast_1d(np.poly(eigenvalues)).real
    return Equilibrium(
        State({name: value[()] for name, value in system.state(y).items() if not gains[name].any()}),
        State({name: value[()] for name, value in gains.items() if value.any()}),
        eigenvalues,
        is_stable(eigenvalues, order),
        polynomial,
        routh_hurwitz(polynomial),
    )
