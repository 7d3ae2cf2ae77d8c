"""A model, its reporting and its drifting parameters as one vector, which is what a filter estimates."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.equations import FlowsAt
from ..core.errors import InputError
from ..core.model import Model
from ..core.packing import Packing
from ..core.parameters import with_values
from ..core.state import State
from ..dynamics.rollout import Equations, equations_of
from ..estimation.signals import Observed, Signal, observed_field, observed_values
from .kalman import Vector

# A filter's cost grows with the cube of its size.
MOST_DELAY_STAGES = 36


class StateVector(eqx.Module):
    """The vector holds the compartments, then each signal's counters, then one drift for each of `drifting`.

    A drift is the logarithm of a factor on its parameter, so it suits arrays and schedules as well as numbers.

    Attributes:
        packing: Compartments and drifts go by their names, and counters by their signal's number.
        cuts: As in `Equations`.
    """

    model: Model
    signals: tuple[Signal, ...]
    packing: Packing = eqx.field(static=True)
    drifting: tuple[str, ...] = eqx.field(static=True)
    cuts: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, signals: tuple[Signal, ...], x: State, drifting: Sequence[str], cuts: int = 0
    ) -> "StateVector":
        for signal in signals:
            if signal.stages > MOST_DELAY_STAGES:
                raise InputError(
                    f"The delay of {signal.label} is too sharp for a filter. Give a delay_sd of at least a sixth of it."
                )
        counters = tuple((k, (signal.stages + (signal.kind != "level"),)) for k, signal in enumerate(signals))
        drifts = tuple((name, ()) for name in drifting)
        return cls(model, signals, Packing.of(x) + Packing(counters + drifts), tuple(drifting), cuts)

    def unpack(self, vector: Vector) -> Observed:
        """The compartments and the signals' counters."""
        places, shapes = self.packing.places, self.packing.shapes
        x = State({name: vector[places[name]].reshape(shapes[name]) for name in self.model.compartments})
        counters = [(vector[places[k]], signal) for k, signal in enumerate(self.signals)]
        return x, tuple(
            (own[: signal.stages] if signal.stages else None, None if signal.kind == "level" else own[-1])
            for own, signal in counters
        )

    def pack(self, y: Observed, drifts: Array) -> Vector:
        counters = (each for own in y[1] for each in own if each is not None)
        return jnp.concatenate([*map(jnp.ravel, (*y[0].values(), *counters)), drifts])

    def drifts(self, vector: Vector) -> Array:
        return vector[len(vector) - len(self.drifting) :]

    def model_at(self, t: Any, drifts: Array) -> Model:
        """The model with its schedules read and its drifts applied."""
        model = self.model.at(t)
        factors = zip(self.drifting, jnp.exp(drifts), strict=True)
        return with_values(model, {name: getattr(model, name) * factor for name, factor in factors})

    def equations(self) -> Equations:
        """Those of the compartments and counters. Their arguments are the drifts."""

        def field(t: Any, y: Observed, drifts: Array, flows: FlowsAt) -> Observed:
            return observed_field(self.model_at(t, drifts), self.signals, t, y, flows)

        x = State({name: np.ones(self.packing.shapes[name]) for name in self.model.compartments})
        return equations_of(field, self.model, x, self.cuts)

    def restarted(self, y: Observed, restart: Any) -> Observed:
        """`y` with the running total of each flow set back to zero, where `restart` says so."""
        pairs = zip(y[1], restart, strict=True)
        return y[0], tuple(
            (stages, None if total is None else jnp.where(again, 0, total))
            for (stages, total), again in pairs
        )

    def read(self, t: Any, vector: Vector) -> Float[Array, " series"]:
        """What each signal reads."""
        model = self.model_at(t, self.drifts(vector))
        return jnp.stack(observed_values(model, self.signals, t, self.unpack(vector)))
