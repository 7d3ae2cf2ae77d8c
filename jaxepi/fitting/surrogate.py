"""A network that imitates a model's curves, after Ghani, Norasia and Ningsih (2023)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from ..backend.placement import job
from ..core.arrays import require_count
from ..core.errors import InputError, require_names
from ..core.results.result import Result
from ..core.results.stored_names import storable
from ..core.state import State
from ..optimize.loop import Evaluation, Search, minimise
from .search.solve import MARQUARDT
from .window_fit import WindowFit

PARTS = ("training", "validation", "test")
HELD_OUT = 0.15
# Each step factorises a square matrix of this order.
MOST_WEIGHTS = 4000


@storable("Surrogate")
@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate(Result):
    """A network that imitates a fitted model's curves. Its errors say nothing about the data.

    `surrogate(t)["I"]` is its value on day `t` of the window. That works under `jit`, `vmap` and `grad`.
    Outside the window it means nothing.

    Attributes:
        network: The Equinox network, from time to the curves, each mapped onto [-1, 1].
        names: The compartments or cumulative flows that it imitates, summed over any groups.
        history: The mean squared error on each part of the points after each `step`, in people squared.
        step: The step with the least validation error, whose weights were kept.
    """

    network: eqx.nn.MLP
    names: tuple[str, ...]
    history: pd.DataFrame
    step: int
    _times: np.ndarray
    _curves: np.ndarray
    _parts: np.ndarray

    def __call__(self, t: Float[ArrayLike, "..."]) -> State:
        (middle, half), t = _span(self._curves), jnp.asarray(t, float)
        values = middle + half * jax.vmap(self.network)(2 * t.ravel() / self._times[-1] - 1)
        return State({name: values[:, k].reshape(t.shape) for k, name in enumerate(self.names)})

    def to_frame(self) -> pd.DataFrame:
        """A row for each `name` and `time`: its `part`, the model's `curve` and the `network`'s value."""
        values = self(self._times)
        points = {"time": self._times, "part": np.asarray(PARTS)[self._parts]}
        return pd.concat(
            [
                pd.DataFrame({"name": name, **points, "curve": curve, "network": np.asarray(values[name])})
                for name, curve in zip(self.names, self._curves.T, strict=True)
            ],
            ignore_index=True,
        )

    def errors(self) -> pd.DataFrame:
        """The `mse` and `rmse` against the model's curve, in people, for each `name` and `part`."""
        table: Any = self.to_frame()
        table["mse"] = (table["network"] - table["curve"]) ** 2
        index = pd.MultiIndex.from_product([self.names, PARTS], names=["name", "part"])
        errors = table.groupby(["name", "part"])[["mse"]].mean().reindex(index).reset_index()
        return errors.assign(rmse=np.sqrt(errors["mse"]))

    @property
    def status(self) -> str:
        """`"trained"`."""
        return "trained"

    def findings(self) -> list[str]:
        """How closely the network follows the curves at the points that it never saw."""
        errors = self.errors()
        worst = errors[errors["part"] == PARTS[-1]].sort_values("rmse").iloc[-1]  # pyright: ignore[reportCallIssue]
        return [
            f"On the test points the network is furthest from the model in {worst['name']}, by an RMSE of "
            f"{worst['rmse']:.3g}. That is against the model's curve, not the data."
        ]

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {
            "network": [(layer.weight, layer.bias) for layer in self.network.layers]
        }

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> "Surrogate":
        layers = contents["network"]
        blank = _first_network(
            len(contents["names"]), len(layers[0][1]), len(layers) - 1, np.random.default_rng(0)
        )
        weights = [jnp.asarray(array) for layer in layers for array in layer]
        network = eqx.tree_at(
            lambda n: [a for each in n.layers for a in (each.weight, each.bias)], blank, weights
        )
        return cls(**contents | {"network": network})

    def __repr__(self) -> str:
        heading = "Surrogate of the fitted curves. These errors are against the model, not the data."
        return f"{heading}\n{self.errors().to_string(index=False)}"


@job
def train_surrogate(
    window: WindowFit,
    names: Sequence[str] | None = None,
    *,
    width: int = 10,
    depth: int = 2,
    points: int = 300,
    max_steps: int = 1000,
    seed: int = 0,
) -> Surrogate:
    """Train a tanh network with a linear output on a window's fitted curves, by Levenberg-Marquardt.

    The network never sees the data, so it can be no closer to them than the fit is. A random 15% of the points
    choose the step whose weights are kept, and another 15% test them. The two ends are always trained on.

    Args:
        window: One window of a batch, `fits[i]`.
        names: The compartments or cumulative flows to imitate. By default, every compartment.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        points: At how many evenly spaced times the curves are sampled.
        max_steps: The most steps of the optimizer.
        seed: Chooses the first weights, and which points are held out.
    """
    if not isinstance(window, WindowFit):
        raise InputError("A surrogate imitates one window. Pass one, such as fits[0].")
    outbreak = window.at(window.origin)
    from ..dynamics.simulate import simulate  # It imports Diffrax; see `rollout.step`.

    if outbreak.order is not None:
        raise InputError("A surrogate imitates an ODE's curves. Fit the window without an order.")
    times = np.linspace(0, max(window.days, 1), require_count(points, "points", 10))
    course = simulate(outbreak, times=times)
    names = tuple(dict.fromkeys([names] if isinstance(names, str) else names or course.states))
    require_names("compartment or flow", names, [*course.states, *course.flows])
    width, depth = require_count(width, "width"), require_count(depth, "depth")
    weights = 2 * width + (width + 1) * ((depth - 1) * width + len(names))
    if weights > MOST_WEIGHTS:
        raise InputError(f"{weights:,} weights are above the limit of {MOST_WEIGHTS:,}. Lower the width.")
    curves = np.column_stack([np.asarray(course[name]).reshape(points, -1).sum(axis=1) for name in names])

    random, held = np.random.default_rng(require_count(seed, "seed", 0)), round(HELD_OUT * points)
    parts = np.zeros(points, int)
    parts[1 + random.permutation(points - 2)[: 2 * held]] = np.repeat([1, 2], held)
    inputs, (middle, half) = 2 * times / times[-1] - 1, _span(curves)
    samples = [(inputs[parts == k], ((curves - middle) / half)[parts == k]) for k in range(len(PARTS))]
    first = _first_network(len(names), width, depth, random)
    network, best, errors = _trained(first, samples, half, require_count(max_steps, "max_steps"))
    history = pd.DataFrame(dict(zip(PARTS, np.asarray(errors).T, strict=True))).dropna()
    return Surrogate(network, names, history.reset_index(names="step"), int(best), times, curves, parts)


def _span(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each curve's range, and half its width."""
    low, high = curves.min(axis=0), curves.max(axis=0)
    return (low + high) / 2, np.maximum((high - low) / 2, 1e-9 * np.abs(curves).max() + 1e-30)


def _first_network(outputs: int, width: int, depth: int, random: np.random.Generator) -> eqx.nn.MLP:
    """An untrained network whose first layer has its steps spread over the window (Nguyen and Widrow, 1990)."""
    key = jax.random.key(random.integers(2**31))
    network = eqx.nn.MLP("scalar", outputs, width, depth, activation=jnp.tanh, key=key)
    slopes = 0.3 * width * random.choice([-1.0, 1.0], width)
    spread = (jnp.asarray(slopes[:, None]), jnp.asarray(slopes * np.linspace(-1, 1, width)))
    return eqx.tree_at(lambda each: (each.layers[0].weight, each.layers[0].bias), network, spread)


@eqx.filter_jit
def _trained(
    network: eqx.nn.MLP, samples: list[tuple[Any, Any]], scale: Any, max_steps: int
) -> tuple[eqx.nn.MLP, Array, Float[Array, "steps parts"]]:
    """The network at its best validation error, that step, and every step's errors in the curves' units."""
    arrays, rest = eqx.partition(network, eqx.is_array)
    start, unravel = ravel_pytree(arrays)

    def residual(point: Array, time: Array, target: Array) -> Array:
        return scale * (eqx.combine(unravel(point), rest)(time) - target)

    residuals = jax.vmap(residual, (None, 0, 0))

    def evaluate(point: Array) -> Evaluation:
        errors = residuals(point, *samples[0]).ravel()
        jacobian = jax.vmap(jax.jacrev(residual), (None, 0, 0))(point, *samples[0]).reshape(len(errors), -1)
        return Evaluation(errors @ errors / 2, errors @ jacobian, jacobian.T @ jacobian)

    def record(search: Search) -> Array:
        errors = [jnp.mean(residuals(search.point, *each) ** 2) for each in samples]
        return jnp.append(jnp.stack(errors), search.point)

    far = jnp.full_like(start, jnp.inf)
    _, history = minimise(
        evaluate, start, -far, far, MARQUARDT, tolerance=1e-9, max_steps=max_steps, record=record
    )
    best = jnp.nanargmin(history[:, 1])
    return eqx.combine(unravel(history[best, len(PARTS) :]), rest), best, history[:, : len(PARTS)]
