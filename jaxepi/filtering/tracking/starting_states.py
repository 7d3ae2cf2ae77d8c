"""Where a filter starts: any model, brought to a region's population and to a steady outbreak.

No count enters here. The number infected is left so uncertain that the first report settles it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Array

from ...analysis.flow_graph import new_infections, susceptible
from ...core.equations import flows_at, initial_state
from ...core.errors import InputError, require_names
from ...core.model import Model, require_model
from ...estimation.series import signals_for
from ...core.parameters import declared, schedules_of, with_values
from ...core.time.schedules import Function
from ...core.state import State
from ..kalman import Gaussian
from .log_scale_filter import Outbreak
from ..state_vector import System

ENDLESS = 1e10  # reported cases' worth of people, when no population is given
UNKNOWN = 10.0  # the standard deviation of the log of a count that nothing is known about
STEADY = 1e-4  # a daily growth rate; not zero, which a compartment that nobody leaves always has
FASTEST = 100.0  # a day; the cost of a filter grows with its fastest rate
REACH = 5.0  # how far the log of a drifting parameter may go from its start


@eqx.filter_jit
def _probe(system: System, vector: Array) -> tuple[Array, Array]:
    """The field, then each signal's source, then all new infections; and the Jacobian of these."""

    def rates(vector: Array) -> Array:
        y, drifts = system.unpack(vector), system.drifts(vector)
        flows = flows_at(system.model_at(0.0, drifts), 0.0, y[0])
        infections = sum(jnp.sum(flows[name].rate) for name in new_infections(system.model, y[0]))
        sources = [signal.fraction * signal.source(y[0], flows) for signal in system.signals]
        return jnp.append(
            system.pack(system.field(drifts, 0.0, y), 0 * drifts), jnp.stack([*sources, infections])
        )

    return rates(vector), jax.jacfwd(rates)(vector)


def _root(function: Callable[[float], float], reach: float = 40.0) -> float | None:
    ends = function(-reach) * function(reach)
    return float(scipy.optimize.brentq(function, -reach, reach, xtol=1e-9)) if ends < 0 else None  # pyright: ignore[reportArgumentType]


class Prior:
    """What the regions share: the model, what is observed of it, and which of its parameters drift."""

    def __init__(
        self, model: Model, observe: Any, initial: Mapping[str, Any] | None, drift: str | Sequence[str] | None
    ) -> None:
        require_model(model)
        self.model, self.given = model, dict(initial or {})
        self.x = _uninfected_start(model, self.given)
        self.signals = signals_for(model, self.x, observe)
        self.values = {name: np.asarray(getattr(model.at(0.0), name)) for name in declared(model)}
        # Here every parameter drifts, so that one Jacobian holds the effect of each.
        self.names = [name for name, value in self.values.items() if value.any()]
        self.system = System.of(model, self.signals, self.x, self.names)
        self.infected = self.system.mask(model.infected)
        self.asked = (
            None if drift is None else list(dict.fromkeys([drift] if isinstance(drift, str) else drift))
        )
        require_names("parameter", self.asked or (), declared(model), "drift")
        for name in set(self.asked or ()) - set(self.names):
            raise InputError(
                f"{name} is 0, and a parameter drifts by a factor. Give it a rough value to start from."
            )
        self.drifting: list[str] | None = None
        self.transmission: str | None = None

    def outbreak(self, population: float, unit: float, *, loss: str, interval: int) -> Outbreak:
        """The filter for a region. `unit` is one reported case, and `population` may be NaN."""
        vector = self._peopled(population, unit)
        if self.drifting is None:
            self._choose_transmission(vector)
        response = 1.0
        if self.transmission:
            vector = self._steady(vector, self.transmission)
            response = (
                self._growth(self._with(vector, self.transmission, 0.01))[0] - self._growth(vector)[0]
            ) / 0.01
        if self.drifting is None:
            self.drifting = self._choose_others(vector)
        mix, reports = self._reports(vector)
        reports = reports * [1 if signal.kind == "level" else interval for signal in self.signals]

        factors = dict(zip(self.names, np.exp(vector[len(vector) - len(self.names) :]), strict=True))
        system = System.of(_scaled(self.model, factors), self.signals, self.x, self.drifting)
        counts = system.size - len(self.drifting)
        infected = self.infected[: system.size]
        units, mean = np.full(system.size, unit), np.zeros(system.size)
        units[infected] = np.maximum(mix, 1e-6) * unit / (reports.max() if reports.max() > 1e-9 else 1)
        known = system.mask(self.model.compartments) & ~infected
        seeded = bool(set(self.given) & set(self.model.infected))
        mean[known] = np.log1p(vector[: system.size][known] / units[known])
        if seeded:
            given = np.concatenate([np.ravel(self.x[name]) for name in self.x if name in self.model.infected])
            mean[infected] = np.log1p(given / units[infected])

        # What the first report leaves open moves together, as it would in a steady outbreak.
        together = np.where(infected, 0.1 if seeded else UNKNOWN, 0.0)
        covariance = np.diag(np.where(infected, 0.01, 1e-10))
        for k, signal in enumerate(self.signals):
            memory = system.mask([k])
            units[memory] = unit / signal.fraction
            if signal.kind != "level":
                units[system.places[k]][:-1] /= interval
            if k == reports.argmax() and not seeded:
                together[memory] = UNKNOWN
            else:
                covariance += UNKNOWN**2 * np.outer(memory, memory)
            for name, _ in signal.terms:
                if signal.kind == "level" and name not in self.model.infected:
                    covariance += UNKNOWN**2 * np.outer(*[system.mask([name])] * 2)
        covariance += np.outer(together, together)

        lower, upper = np.zeros(system.size), np.log1p(100 * vector[: system.size][known].sum() / units)
        for place, name in enumerate(self.drifting, counts):
            covariance[place, place] = min(0.1 / response, 1.0) ** 2 if name == self.transmission else 1.0
            lower[place], upper[place] = self._reach(name, factors[name])
        fastest = np.abs(np.linalg.eigvals(self._probe(vector)[1][:counts, :counts])).max()
        if fastest > FASTEST:
            raise InputError(
                f"At this population {type(self.model).__name__} has a rate of {fastest:.3g} a day, too "
                "fast to filter. Set its parameters to suit the population, widen their bounds, or declare "
                "their dimension with parameter(people=...)."
            )
        return Outbreak(
            system,
            Gaussian(mean, covariance),  # pyright: ignore[reportArgumentType]
            units[:counts],
            np.asarray(unit),
            lower,
            upper,
            np.asarray(max(response, 1e-3)),
            damped=self.transmission is not None,
            loss=loss,
            interval=interval,
            # RK4 is accurate while a step is shorter than the fastest time scale, which drift may shorten.
            substeps=math.ceil(interval * max(fastest, 0.4)),
        )

    def _probe(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_probe(self.system, vector))  # pyright: ignore[reportArgumentType]

    def _with(self, vector: np.ndarray, name: str, change: float) -> np.ndarray:
        return vector + change * self.system.mask([name])

    def _peopled(self, population: float, unit: float) -> np.ndarray:
        """The probe's vector for a population with a trace of infection, and the parameters scaled to it."""
        model, system = self.model, self.system
        vector = np.zeros(system.size)
        for name in set(self.x) - set(model.infected):
            vector[system.places[name]] = np.ravel(self.x[name])
        if not np.isnan(population):
            vector *= (
                max(population - sum(np.sum(self.given.get(n, 0)) for n in model.infected), unit)
                / vector.sum()
            )
        elif not set(self.given) - set(model.infected):
            vector *= ENDLESS * unit / vector.sum()
        vector[self.infected] = 1e-9 * vector.sum()

        # Default values in people suit some other population: the one in which births balance deaths.
        defaults = {field.name: field.default_factory for field in dataclasses.fields(model)}
        powers = np.zeros(system.size)
        for name in set(self.names) - set(schedules_of(model)):
            if callable(defaults[name]) and np.array_equal(defaults[name](), self.values[name]):  # pyright: ignore[reportCallIssue]
                powers[system.places[name]] = declared(model)[name].people
        people = system.mask(model.compartments)
        scale = (
            _root(lambda s: self._probe(vector + s * powers)[0][: system.size][people].sum())
            if powers.max() > 0
            else None
        )
        return vector + scale * powers if scale and abs(scale) > math.log(2) else vector

    def _growth(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The daily growth rate of a small outbreak, and the mix of the infected that it tends to."""
        block = self._probe(vector)[1][: len(vector)][np.ix_(self.infected, self.infected)]
        if not np.isfinite(block).all():
            raise InputError(
                f"The flows of {type(self.model).__name__} are not finite in a wholly susceptible "
                "population. Give a start at which they are, as the initial state."
            )
        rates, vectors = np.linalg.eig(block)
        mix = np.abs(vectors[:, np.real(rates).argmax()])
        return float(np.real(rates).max()), mix / mix.sum()

    def _reports(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mix of the infected, and each signal's source for one infected person."""
        mix = self._growth(vector)[1]
        return mix, self._probe(vector)[1][len(vector) : -1, self.infected] @ mix

    def _steady(self, vector: np.ndarray, name: str) -> np.ndarray:
        change = _root(lambda change: self._growth(self._with(vector, name, change))[0] - STEADY, 30.0)
        return self._with(vector, name, float(np.clip(change or 0.0, *self._reach(name, 1.0, np.inf))))

    def _reach(self, name: str, factor: float, most: float = REACH) -> tuple[float, float]:
        """The drifts that keep a parameter within its bounds, which bind only if they do not count people."""
        declaration, size = declared(self.model)[name], factor * self.values[name]
        (low, high), size = declaration.bounds, size[size > 0]
        if declaration.people or not size.size:
            return -most, most
        return (
            max(math.log(low / size.min()), -most) if low > 0 else -most,
            min(math.log(high / size.max()), most),
        )

    def _choose_transmission(self, vector: np.ndarray) -> None:
        """The transmission is the first parameter to which new infections are most nearly proportional."""
        values, jacobian = self._probe(vector)
        effects = {
            name: jacobian[-1, self.system.places[name].start] / max(values[-1], 1e-300)
            for name in self.names
        }
        names = [name for name in (self.names if self.asked is None else self.asked) if effects[name] > 0.2]
        self.transmission = max(
            names, key=lambda name: (declared(self.model)[name].fit, round(effects[name], 2)), default=None
        )

    def _choose_others(self, vector: np.ndarray) -> list[str]:
        """One more parameter for each further series: those that best move the series against each other."""
        first = [self.transmission] if self.transmission else []
        others = [name for name in (self.names if self.asked is None else self.asked) if name not in first]

        def sizes(vector: np.ndarray) -> np.ndarray:
            # A tally such as the recovered is known by how fast it fills.
            mix, reports = self._reports(vector)
            filling = self._probe(vector)[1][: len(vector), self.infected] @ mix
            for k, signal in enumerate(self.signals):
                if signal.kind == "level" and reports[k] == 0:
                    reports[k] = filling[self.system.mask(name for name, _ in signal.terms)].sum()
            return np.abs(reports)

        base = sizes(vector)
        for signal in (signal for signal, size in zip(self.signals, base, strict=True) if size == 0):
            zero = ", ".join(name for name in self.values if name not in self.names)
            hint = f", or set the rate that it needs (these are 0: {zero})" if zero else ""
            raise InputError(
                f"{signal.label} does not respond directly to the infected compartments of this "
                f"{type(self.model).__name__}, so it cannot be tracked. If people reach it through another "
                f"stage, such as a hospital, list that in `infected` too. Or observe something else{hint}."
            )
        if self.asked is not None or len(base) == 1 or not others:
            return first + (others if self.asked is not None else [])
        effects = np.stack([np.log(sizes(self._with(vector, name, 0.01)) / base) for name in others], axis=1)
        _, triangle, order = scipy.linalg.qr(effects - effects.mean(axis=0), pivoting=True)  # pyright: ignore[reportAssignmentType]
        useful = int((np.abs(np.diag(triangle)) > 1e-3).sum())
        return first + [others[k] for k in order[:useful]]


class _Times(eqx.Module):
    """A schedule times a factor."""

    schedule: Any
    factor: Any

    def __call__(self, t: Any) -> Array:
        return self.factor * self.schedule(t)


def _scaled(model: Model, factors: Mapping[str, float]) -> Model:
    schedules = schedules_of(model)
    return with_values(
        model,
        {
            name: Function(_Times(schedules[name], np.asarray(factor)))
            if name in schedules
            else np.asarray(factor * np.asarray(getattr(model, name)))
            for name, factor in factors.items()
        },
    )


def _uninfected_start(model: Model, given: Mapping[str, Any]) -> State:
    """The state as given. If it holds nobody uninfected, one person in each susceptible compartment."""
    if any(np.any(value) for name, value in given.items() if name not in model.infected):
        x = initial_state(model, given)
    else:
        try:
            people = susceptible(model, dict.fromkeys(model.compartments, 1.0))
            x = initial_state(model, {**given, **dict.fromkeys(people or model.compartments[:1], 1.0)})
        except InputError as error:
            require_names("compartment", given, model.compartments, "the initial state")
            raise InputError(
                f"{type(model).__name__} seems to hold groups. Give the size of each in the initial state, "
                f"such as {model.compartments[0]}=400,600. ({error})"
            ) from error
    new_infections(model, x)
    return x
