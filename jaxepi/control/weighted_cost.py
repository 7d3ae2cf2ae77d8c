"""The usual cost: illness, linear in some compartments, plus effort, quadratic in the controls."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, require_names
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.state import State
from ..dynamics.simulate import simulate
from .pose import control_box, finite_numbers


def weighted_cost(
    model: Model, controls: Mapping[str, Any], weights: Mapping[str, Any], *, share: bool = False
) -> Callable[..., dict[str, Any]]:
    """The cost with parts `illness`, Σ weight × compartment, and `effort`, Σ weight × (control − rest)² / 2.

    A control is at rest at the model's own value, or at the bound nearest to that. With `share`, illness is a
    share of the living.
    """
    require_names("compartment or control", weights, [*model.compartments, *controls], "the weights")
    checked = {name: finite_numbers(value, f"The weight of {name}") for name, value in weights.items()}
    for name, weight in checked.items():
        if (weight < 0).any():
            raise InputError(f"The weight of {name} is negative. Use 0 or more.")
    rest = {name: rows[2] for name, rows in _ranges(model, controls).items()}

    def cost(t: Any, x: State, u: Mapping[str, Any]) -> dict[str, Any]:
        for name, value in {**x, **u}.items():
            if name in checked and checked[name].shape not in ((), value.shape):
                raise InputError(f"The weight of {name} must be one number, or one for each of its groups.")
        illness = sum(jnp.sum(checked[name] * x[name]) for name in x if name in checked)
        return {
            "illness": illness / sum(jnp.sum(each) for each in x.values()) if share else illness,
            "effort": sum(jnp.sum(checked[n] * (u[n] - rest[n]) ** 2) / 2 for n in u if n in checked),
        }

    return cost


def balanced_weights(
    outbreak: Outbreak,
    horizon: float,
    controls: Mapping[str, Any],
    given: Mapping[str, Any],
    *,
    share: bool = False,
) -> dict[str, Any]:
    """The `given` weights, and defaults for the rest that suit a state of any scale.

    With no weight on any compartment, each infected one counts 1. A control held at its furthest for the
    whole horizon costs as much as all the illness that there would be without a plan.
    """
    model, weights = outbreak.model, dict(given)
    if not any(name in model.compartments for name in weights):
        if not model.infected:
            raise InputError(f"{type(model).__name__} declares no infected compartments. Give one a weight.")
        weights = dict.fromkeys(model.infected, 1.0) | weights
    missing = {name: rows for name, rows in _ranges(model, controls).items() if name not in weights}
    if missing:
        course = simulate(outbreak, times=np.linspace(0, horizon, 201))
        illness = weighted_cost(model, controls, weights, share=share)
        daily = float(jax.vmap(lambda x: illness(0.0, x, {})["illness"])(course.states).mean())
        for name, (lower, upper, rest) in missing.items():
            furthest = np.sum(np.maximum(upper - rest, rest - lower) ** 2) / 2
            weights[name] = float(f"{(daily or 1) / (furthest or 1):.3g}")
    return weights


def _ranges(model: Model, controls: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each control's lower bound, upper bound and value at rest."""
    shapes, box, own = control_box(model, controls)
    return shapes.unpack(np.stack([box[0], box[1], own.clip(box[0], box[1])]))
