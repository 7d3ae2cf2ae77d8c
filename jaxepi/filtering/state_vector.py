"""A model, its reporting and its drifting parameters as one vector, which is what a filter estimates."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import is_traced
from ..core.model import Model
from ..estimation.series import Observed, Signal, observed_field, observed_values
from ..core.parameters import with_values
from ..core.state import State
from .kalman import Vector


class System(eqx.Module):
    """The vector holds the compartments, then each signal's memory, then one drift for each of `drifting`.

    A drift is the logarithm of a factor on its parameter, so it suits arrays and schedules as well as
    numbers.
    """

    model: Model
    signals: tuple[Signal, ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    drifting: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, signals: tuple[Signal, ...], x: State, drifting: Sequence[str]) -> "System":
        return cls(model, signals, tuple(np.shape(value) for value in x.values()), tuple(drifting))

    @property
    def places(self) -> dict[str | int, slice]:
        """Where each compartment and drift lies, by name, and each signal's memory, by its number."""
        sizes = {
            **{
                name: math.prod(shape)
                for name, shape in zip(self.model.compartments, self.shapes, strict=True)
            },
            **{k: 2 * (s.delay is not None) + (s.kind != "level") for k, s in enumerate(self.signals)},
            **dict.fromkeys(self.drifting, 1),
        }
        ends = itertools.accumulate(sizes.values())
        return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def size(self) -> int:
        return max(place.stop for place in self.places.values())

    def mask(self, keys: Any) -> np.ndarray:
        """Which variables belong to any of `keys`."""
        chosen = np.zeros(self.size, bool)
        for key in keys:
            chosen[self.places[key]] = True
        return chosen

    def spread(self, values: Mapping[Any, Any]) -> Vector:
        """A vector with `values` in their places, and zero elsewhere."""
        xp: Any = jnp if is_traced(list(values.values())) else np
        return xp.concatenate(
            [
                xp.broadcast_to(xp.ravel(xp.asarray(values.get(key, 0), float)), (place.stop - place.start,))
                for key, place in self.places.items()
                if place.stop > place.start
            ]
        )

    def unpack(self, vector: Vector) -> Observed:
        """The compartments and the signals' memories."""
        places = self.places
        pairs = zip(self.model.compartments, self.shapes, strict=True)
        x = State({name: vector[places[name]].reshape(shape) for name, shape in pairs})
        return x, tuple(tuple(vector[places[k]]) for k in range(len(self.signals)))

    def pack(self, y: Observed, drifts: Array) -> Vector:
        return jnp.concatenate([*(jnp.ravel(leaf) for leaf in jax.tree.leaves(y)), drifts])

    def drifts(self, vector: Vector) -> Array:
        return vector[len(vector) - len(self.drifting) :]

    def model_at(self, t: Float[ArrayLike, ""], drifts: Array) -> Model:
        """The model with its schedules read and its drifts applied."""
        model = self.model.at(t)
        factors = zip(self.drifting, jnp.exp(drifts), strict=True)
        return with_values(model, {name: getattr(model, name) * factor for name, factor in factors})

    def field(self, drifts: Array, t: Float[ArrayLike, ""], y: Observed) -> Observed:
        return observed_field(self.model_at(t, drifts), self.signals, t, y)

    def restarted(self, y: Observed, restart: Any) -> Observed:
        """`y` with the running total of each flow set back to zero, where `restart` says so."""
        memories = tuple(
            memory if signal.kind == "level" else (*memory[:-1], jnp.where(again, 0, memory[-1]))
            for signal, memory, again in zip(self.signals, y[1], restart, strict=True)
        )
        return y[0], memories

    def read(self, vector: Vector) -> Float[Array, " series"]:
        """What each signal reads."""
        return jnp.stack(observed_values(self.signals, self.unpack(vector)))
