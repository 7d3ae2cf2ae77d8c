"""What a column of data measures in a model. Fits, filters and forecasts share this."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.equations import balance, flows_at, structure
from ..core.errors import InputError, require_names
from ..core.model import Flow, Model
from ..core.parameters import as_bounds
from ..core.state import State

SHORTEST_DELAY = 1.0


@dataclasses.dataclass(frozen=True)
class Series:
    """A column of data and how it was reported. Where the defaults do, the column's name is enough.

    Attributes:
        column: The column's name.
        cumulative: For a flow: the column is a running total, not the count in each reporting interval.
        fraction: The share that is reported. A pair of bounds makes `fit` estimate it.
        delay: The mean delay to reporting in days, gamma distributed with shape 2. It is 0 or at least 1.
            A pair of bounds makes `fit` estimate it.
        weekday: Estimate a reporting factor for each day of the week.
    """

    column: str
    _: dataclasses.KW_ONLY
    cumulative: bool = False
    fraction: float | tuple[float, float] = 1.0
    delay: float | tuple[float, float] = 0.0
    weekday: bool = False

    def __post_init__(self) -> None:
        for name in ("fraction", "delay"):
            value = getattr(self, name)
            ends = as_bounds(value if np.ndim(value) else (value, value), f"The {name} of {self.column!r}")
            object.__setattr__(self, name, ends if np.ndim(value) else ends[0])
        if not 0 < np.min(self.fraction) <= np.max(self.fraction) <= 1:
            raise InputError(f"The reporting fraction must lie in (0, 1], not {self.fraction}.")
        if self.delay != 0 and not SHORTEST_DELAY <= np.min(self.delay) <= np.max(self.delay) < np.inf:
            raise InputError(f"The reporting delay must be 0, or one day or more, not {self.delay}.")


class Signal(eqx.Module):
    """A sum of compartments or of flows, delayed and scaled as it is reported.

    A signal adds its own few variables, its memory, to the ODE: two stages of delay, and for flows a
    running total. Reporting is then part of the state, which is what a filter needs.
    """

    label: str = eqx.field(static=True)
    terms: tuple[tuple[str, tuple[int, int] | None], ...] = eqx.field(static=True)
    kind: Literal["level", "new", "cumulative"] = eqx.field(static=True)
    weekday: bool = eqx.field(static=True)
    fraction: Float[ArrayLike, ""]
    delay: Float[ArrayLike, ""] | None

    def source(self, x: State, flows: Mapping[str, Flow]) -> Float[Array, ""]:
        """The level or rate before any reporting effect."""
        parts = []
        for name, groups in self.terms:
            value = jnp.asarray(x[name] if self.kind == "level" else flows[name].rate, dtype=float)
            parts.append(jnp.sum(value[slice(*groups)] if groups else value) if value.ndim else value)
        return sum(parts[1:], parts[0])

    def start(self, x: State, flows: Mapping[str, Flow]) -> tuple[Float[Array, ""], ...]:
        """The memory at the start, as if the source had been steady until then."""
        stages = () if self.delay is None else (self.source(x, flows),) * 2
        return stages if self.kind == "level" else (*stages, jnp.zeros(()))

    def change(self, x: State, flows: Mapping[str, Flow], memory: tuple[Array, ...]) -> tuple[Array, ...]:
        """The time derivative of the memory."""
        source, stages = self.source(x, flows), ()
        if self.delay is not None:
            speed = 2 / jnp.asarray(self.delay)
            source, stages = memory[1], (speed * (source - memory[0]), speed * (memory[0] - memory[1]))
        return stages if self.kind == "level" else (*stages, source)

    def read(self, x: State, memory: tuple[Array, ...]) -> Float[Array, ""]:
        """The reported level or, for flows, the reported total since the start."""
        return jnp.asarray(self.fraction) * (memory[-1] if memory else self.source(x, {}))


Observed = tuple[State, tuple[tuple[Array, ...], ...]]
"""A model's state together with the memory of each signal."""


def observed_start(model: Model, signals: tuple[Signal, ...], t: Float[ArrayLike, ""], x: State) -> Observed:
    """The state `x` with each signal's memory added."""
    flows = flows_at(model, t, x)
    return x, tuple(signal.start(x, flows) for signal in signals)


def observed_field(
    model: Model, signals: tuple[Signal, ...], t: Float[ArrayLike, ""], y: Observed
) -> Observed:
    """The time derivative of the state and the memories."""
    x, memories = y
    flows = flows_at(model, t, x)
    return balance(flows, x), tuple(s.change(x, flows, m) for s, m in zip(signals, memories, strict=True))


def observed_values(signals: tuple[Signal, ...], y: Observed) -> tuple[Float[Array, ""], ...]:
    """What each signal reads."""
    return tuple(signal.read(y[0], memory) for signal, memory in zip(signals, y[1], strict=True))


def as_series(observe: Any) -> dict[str, Series]:
    """An `observe` argument with every plain column name made a `Series`."""
    if not isinstance(observe, Mapping) or not observe:
        raise InputError('observe must map a compartment or flow to a column, such as {"I": "active"}.')
    return {key: each if isinstance(each, Series) else Series(str(each)) for key, each in observe.items()}


def signals_for(model: Model, x: State, observe: Any) -> tuple[Signal, ...]:
    """The signals of an `observe` argument, whose keys are like `I`, `I+Q`, `I[3]`, `I[0:4]`, `infection`.

    A fraction or delay that is given as bounds starts at their midpoint.
    """
    flows = structure(model, x)
    shapes = {name: np.shape(x[name]) for name in x} | {name: flow.rate.shape for name, flow in flows.items()}
    signals = []
    for label, series in as_series(observe).items():
        terms = tuple(_term(part.strip(), shapes) for part in str(label).split("+"))
        levels = [name in x for name, _ in terms]
        if any(levels) and not all(levels):
            raise InputError(f"{label!r} adds a compartment to a flow. Observe them as separate series.")
        if all(levels) and series.cumulative:
            raise InputError(
                f"{label!r} is a compartment; only a flow can be cumulative: {', '.join(flows)}."
            )
        kind = "level" if all(levels) else "cumulative" if series.cumulative else "new"
        delay = None if series.delay == 0 else np.asarray(np.mean(series.delay))
        signals.append(
            Signal(label, terms, kind, series.weekday, np.asarray(np.mean(series.fraction)), delay)
        )
    return tuple(signals)


def _term(text: str, shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, tuple[int, int] | None]:
    match = re.fullmatch(r"(.+)\[(\d+)(?::(\d+))?\]", text)
    name = match[1] if match else text
    require_names("compartment or flow", [name], shapes, "observe")
    if not match:
        return name, None
    first, stop = int(match[2]), int(match[3] or int(match[2]) + 1)
    groups = shapes[name][0] if shapes[name] else 0
    if not first < stop <= groups:
        raise InputError(f"{text!r} in observe is out of range: {name} has {groups} groups, counted from 0.")
    return name, (first, stop)
