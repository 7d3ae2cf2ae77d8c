"""Named arrays side by side in one vector, which is the form that optimizers and filters work on."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import is_traced


@dataclasses.dataclass(frozen=True)
class Packing:
    """The names and shapes of the arrays, in their order along the last axis. Its methods take NumPy or JAX."""

    blocks: tuple[tuple[Any, tuple[int, ...]], ...]

    @classmethod
    def of(cls, arrays: Mapping[Any, Any]) -> "Packing":
        return cls(tuple((name, np.shape(value)) for name, value in arrays.items()))

    @functools.cached_property
    def shapes(self) -> dict[Any, tuple[int, ...]]:
        return dict(self.blocks)

    @functools.cached_property
    def places(self) -> dict[Any, slice]:
        """Where each array lies."""
        ends = [0, *itertools.accumulate(math.prod(shape) for _, shape in self.blocks)]
        return {name: slice(*pair) for name, pair in zip(self.shapes, itertools.pairwise(ends), strict=True)}

    @functools.cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.blocks)

    def mask(self, names: Iterable[Hashable]) -> np.ndarray:
        """Which entries belong to any of `names`."""
        chosen = np.zeros(self.size, bool)
        for name in names:
            chosen[self.places[name]] = True
        return chosen

    def unpack(self, vector: Any) -> dict[Any, Any]:
        """The named arrays. Any first axes of `vector` stay in front of their own."""
        return {
            name: vector[..., place].reshape(vector.shape[:-1] + shape) if shape else vector[..., place.start]
            for (name, shape), place in zip(self.blocks, self.places.values(), strict=True)
        }

    def pack(self, arrays: Mapping[Any, Any], leading: tuple[int, ...] = ()) -> Any:
        """The vector, with first axes of the shape `leading`. A number fills its place, and what is absent is 0."""
        xp: Any = jnp if is_traced(list(arrays.values())) else np
        parts = [
            xp.broadcast_to(xp.asarray(arrays.get(name, 0), float), leading + shape).reshape(*leading, -1)
            for name, shape in self.blocks
            if math.prod(shape)
        ]
        return xp.concatenate(parts, axis=-1) if parts else xp.zeros((*leading, 0))

    def __add__(self, other: "Packing") -> "Packing":
        return Packing(self.blocks + other.blocks)
