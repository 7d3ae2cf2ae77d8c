"""A model's named groups and stages, and the names of the entries of its arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

# The labels along each axis of an array. An axis without any is numbered from 0.
Axes = tuple[tuple[str, ...], ...]
# The axes of each named array that has labels. It is a tuple so that compiled programs can hold it.
Labels = tuple[tuple[str, Axes], ...]


class Grouping(NamedTuple):
    """What `stratify` and `with_stages` have made of a model's compartments.

    Attributes:
        strata: The labels of each stratification, in the order of the axes.
        stages: The compartments that have stages, on an axis before those, and how many.
    """

    strata: Axes = ()
    stages: tuple[tuple[str, int], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.strata))

    def shape_of(self, name: str, groups: tuple[int, ...] = ()) -> tuple[int, ...]:
        """A compartment's shape. `groups` is that of a model which holds arrays of its own."""
        return (*(count for each, count in self.stages if each == name), *(self.shape or groups))

    def total(self, name: str, people: Any) -> Any:
        """A compartment summed over its stages."""
        return people.sum(0) if name in dict(self.stages) else people

    def start(self, name: str, people: Any) -> Any:
        """The reverse of `total`: everyone in the first stage."""
        count = dict(self.stages).get(name)
        return (
            people if count is None else (np.arange(count) == 0).reshape(-1, *[1] * np.ndim(people)) * people
        )

    def filled(self, given: Mapping[str, Any], compartments: tuple[str, ...]) -> dict[str, Any]:
        """A whole state from part of one. A compartment that is given without its stages starts in the first."""
        staged = dict(self.stages)
        plain = [np.shape(value) for name, value in given.items() if name not in staged]
        groups, x = self.shape or max(plain, key=len, default=()), {}
        for name in compartments:
            x[name] = value = given.get(name, np.zeros(groups))
            if np.shape(value) == groups:
                x[name] = self.start(name, value)
            elif (self.strata or name in staged) and np.shape(value) != self.shape_of(name, groups):
                each = " and ".join(f"each of {', '.join(labels)}" for labels in self.strata) or "each stage"
                raise InputError(
                    f"The initial {name} has the shape {np.shape(value)}. Give a value for {each}: the shape "
                    f"{self.shape or self.shape_of(name, groups)}."
                )
        return x


def grouping(model: Any) -> Grouping:
    """The model's strata and stages, of which most have none."""
    return getattr(model, "_grouping", Grouping())


def group_label(name: str, group: tuple[int, ...], axes: Axes = ()) -> str:
    """The name of one entry of an array in a table: `I` for a scalar, `I[3]` or `I[old]` for a group."""
    axes = axes if len(axes) == len(group) else ((),) * len(group)
    parts = [labels[index] if labels else str(index) for index, labels in zip(group, axes, strict=True)]
    return f"{name}[{','.join(parts)}]" if group else name


def axes_of(labels: Labels, name: str) -> Axes:
    """The labels along each axis of one array, if it has any."""
    return dict(labels).get(name, ())


def parameter_axes(model: Any, name: str, shape: tuple[int, ...]) -> Axes:
    """The labels of a parameter, whose axes are those of the strata in their order."""
    strata, own = grouping(model).strata, dict(getattr(model, "_matrices", ())).get(name)
    if own is not None:
        return (strata[own],) * 2
    axes = tuple(labels if len(labels) == size else () for labels, size in zip(strata, shape, strict=False))
    return axes if len(axes) == len(shape) else ()
