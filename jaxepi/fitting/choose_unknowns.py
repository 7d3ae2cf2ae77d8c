"""Which quantities a fit estimates, and the coordinates in which it searches for them."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core.equations import flows_at, infection_flows, rates, structure
from ..core.errors import InputError
from ..core.model import Model
from ..estimation.series import Signal
from ..core.parameters import declared, schedules_of, with_values
from ..core.state import State
from ..backend.tracing import by_shape, dependencies
from ..estimation.likelihoods import LOSSES
from ..estimation.network import Network, NetworkLayout
from .request import REST, Request
from ..estimation.varying import Varying

# Stands for the time among the names of compartments, flows and parameters.
TIME = "(t)"
Role = Literal["parameter", "initial", "fraction", "delay", "weekday", "dispersion", "order"]


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One estimated quantity, which may be an array, and its place in the vector `z` of search coordinates.

    A quantity that cannot be negative is `unit * (exp(z) - floor)`: like a logarithm, so that rates and head
    counts share one scale, but able to reach zero. Any other is `unit * z`. The unit belongs to the window.

    Attributes:
        name: Its column in the table: `recovery`, `I(0)`, `delay[cases]`.
        target: The parameter's or compartment's name, or the series' position.
    """

    name: str
    role: Role
    target: Any
    shape: tuple[int, ...]
    floor: float | None
    varying: Varying | NetworkLayout | None = None
    first: int = 0

    @property
    def where(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    def decode(self, z: Any, unit: Any, xp: Any = jnp) -> Any:
        """The quantity, flat, from its own coordinates. `xp` is NumPy on the host."""
        return unit * (z if self.floor is None else xp.exp(z) - self.floor)

    def encode(self, value: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return value / unit if self.floor is None else np.log(value / unit + self.floor)


class Influence(NamedTuple):
    """What the observed series can depend on, and what drives infection."""

    live: frozenset[str]
    susceptible: tuple[str, ...]
    driving: tuple[str, ...]
    infectious: tuple[str, ...]


@by_shape
def influence(model: Model, x: State, signals: tuple[Signal, ...]) -> Influence:
    """Read from the flows which compartments and parameters can reach the signals.

    `driving` are the parameters that act on new infections alone, and `infectious` the infected compartments
    that can lead to one.
    """
    plain = {name: getattr(model, name) for name in declared(model) if name not in schedules_of(model)}

    def flow_rates(values: dict[str, Any]) -> dict[str, Any]:
        changed = with_values(model, {name: values[f".{name}"] for name in plain})
        return dict(rates(flows_at(changed, values[TIME], State({name: values[name] for name in x}))))

    # A parameter may share its name with a flow or a compartment, so it is marked with a dot.
    needs = dependencies(flow_rates, {TIME: 0.0, **x, **{f".{name}": value for name, value in plain.items()}})
    flows = structure(model, x)
    infections = infection_flows(model, flows)
    for name in x:
        needs[name] = {key for key, flow in flows.items() if name in (flow.source, flow.target)}

    def reach(names: set[str]) -> set[str]:
        while more := set().union(*(needs.get(name, set()) for name in names)) - names:
            names = names | more
        return names

    elsewhere = set().union(*(needs[name] for name in flows if name not in infections))
    driving = set().union(*(needs[name] for name in infections)) - elsewhere
    return Influence(
        frozenset(reach({name for signal in signals for name, _ in signal.terms})),
        tuple(name for name in x if name in {flows[key].source for key in infections}),
        tuple(name for name in plain if f".{name}" in driving),
        tuple(name for name in model.infected if name in reach(set(infections))),
    )


def choose_unknowns(
    model: Model, x: State, signals: tuple[Signal, ...], request: Request, found: Influence, days: int
) -> tuple[tuple[Unknown, ...], tuple[str, ...]]:
    """The unknowns, and the names of those that were to be fitted but cannot affect the observed series."""
    chosen, idle = [], []
    for name, declaration in declared(model).items():
        asked = name in request.free or name in request.varying
        if name in request.fixed or name in schedules_of(model) or not (declaration.fit or asked):
            continue
        varying, bounds = request.varying.get(name), request.free.get(name) or declaration.bounds
        if isinstance(varying, Network):
            varying = NetworkLayout(varying, bounds)
        shape = (varying._size(days),) if varying else np.shape(getattr(model, name))
        # Transmission may have to move by orders of magnitude; other rates should reach zero readily.
        wide = varying is not None or name in found.driving or declaration.people < 0
        floor = (
            None if bounds[0] < 0 else 0.0 if isinstance(varying, NetworkLayout) else 1e-9 if wide else 1.0
        )
        if f".{name}" in found.live:
            chosen.append(Unknown(name, "parameter", name, shape, floor, varying))
        else:
            idle.append(name)

    levels = {name for signal in signals if signal.kind == "level" for name, _ in signal.terms}
    for name in x:
        usual = name in (*found.susceptible, *model.infected, *levels) and name not in request.initial
        if name in found.live and (usual or name in request.free):
            chosen.append(Unknown(f"{name}(0)", "initial", name, x[name].shape, 1e-9))
        elif name in request.free:
            idle.append(f"{name}(0)")

    for index, series in enumerate(request.observe.values()):
        for role in ("fraction", "delay"):
            if isinstance(getattr(series, role), tuple):
                chosen.append(Unknown(f"{role}[{series.column}]", role, index, (), 0.0))
        if series.weekday:
            chosen.append(Unknown(f"weekday[{series.column}]", "weekday", index, (6,), 0.0))
        if LOSSES[request.loss].dispersed:
            chosen.append(Unknown(f"dispersion[{series.column}]", "dispersion", index, (), 0.0))
    if isinstance(request.order, tuple):
        chosen.append(Unknown("order", "order", None, (), 0.0))
    if not chosen:
        raise InputError("Nothing is left to estimate. Free a parameter that affects the observed series.")
    if any(np.ndim(x[name]) for name, value in request.initial.items() if value == REST):
        raise InputError(f"{REST!r} cannot be shared among groups. Give that compartment's initial values.")
    firsts = np.cumsum([0, *(math.prod(each.shape) for each in chosen)])
    placed = (
        dataclasses.replace(each, first=int(first)) for each, first in zip(chosen, firsts, strict=False)
    )
    return tuple(placed), tuple(idle)
