"""Named arrays: the state of a model, or any other set of named values."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jaxtyping import Array

from .errors import unknown_name


@jax.tree_util.register_pytree_node_class
class State(Mapping[str, Array]):
    """An ordered, read-only mapping and pytree whose items are attributes too: `x.I` is `x["I"]`."""

    __slots__ = ("_arrays", "_kind")

    def __init__(self, arrays: Mapping[str, Any], kind: str = "compartment") -> None:
        self._arrays = dict(arrays)
        self._kind = kind

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            raise unknown_name(self._kind, name, self._arrays)
        return self._arrays[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"State({', '.join(f'{name}={value}' for name, value in self._arrays.items())})"

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[tuple[str, ...], str]]:
        return tuple(self._arrays.values()), (tuple(self._arrays), self._kind)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], str], arrays: tuple[Array, ...]) -> "State":
        return cls(dict(zip(static[0], arrays, strict=True)), static[1])
