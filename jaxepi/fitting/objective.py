"""The fit as pure array functions: from search coordinates to predictions, the loss and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.model import Model
from ..estimation.series import Observed, Signal, observed_field, observed_start, observed_values
from ..core.parameters import with_values
from ..core.state import State
from ..backend.tracing import by_rows, specialised
from ..dynamics.fractional.caputo import solve_caputo
from ..dynamics.solvers import advance
from ..optimize.loop import Evaluation
from ..estimation.likelihoods import LOSSES
from .choose_unknowns import Unknown

# The fractional scheme is of lower order than RK4, so it takes this many steps for each of those.
FRACTIONAL_STEPS = 4
# Up to this many unknowns, problems share the vector lanes and the whole search is one kernel.
SMALL = 24


class Window(NamedTuple):
    """One window's data, with an item in each tuple for each series. Row `r` is `r` days after the start.

    Attributes:
        observed: NaN where nothing is fitted.
        since: For a flow, the row from which each value counts.
        base: For a running total, its value at that row.
        scale: The size of a notable error in each series.
        unit: The unit of each search coordinate.
        weekday: The day of the week of row 0, Monday being 0.
    """

    observed: tuple[Float[Array, " rows"], ...]
    since: tuple[Int[Array, " rows"] | None, ...]
    base: tuple[Float[Array, ""], ...]
    scale: tuple[Float[Array, ""], ...]
    unit: Float[Array, " unknowns"]
    population: Float[Array, ""]
    weekday: Int[Array, ""]


class Setting(NamedTuple):
    """All that one point of the search stands for."""

    model: Model
    initial: State
    signals: tuple[Signal, ...]
    weekdays: dict[int, Float[Array, " 7"]]
    order: Float[Array, ""] | None


class Problem(eqx.Module):
    """What all windows of a fit share. Its arrays are the values that are not estimated.

    Attributes:
        live: The compartments that the observed series depend on. No other is integrated.
        rest: The compartment, if any, that starts as the rest of the population.
    """

    model: Model
    initial: State
    signals: tuple[Signal, ...]
    order: Float[Array, ""] | None
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)
    live: tuple[str, ...] = eqx.field(static=True)
    rest: str | None = eqx.field(static=True)
    loss: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.unknowns[-1].where.stop

    def values(self, z: Float[Array, " unknowns"], window: Window) -> dict[str, Array]:
        """The unknowns by name, in their own units."""
        return {u.name: u.decode(z[u.where], window.unit[u.where]).reshape(u.shape) for u in self.unknowns}

    def setting(self, values: dict[str, Array], population: Float[Array, ""]) -> Setting:
        """The model, initial state and reporting that these values of the unknowns give."""
        parameters, initial, signals = {}, dict(self.initial), list(self.signals)
        weekdays, order = {}, self.order
        for unknown in self.unknowns:
            value, target = values[unknown.name], unknown.target
            if unknown.role == "parameter":
                parameters[target] = unknown.varying._schedule(value) if unknown.varying else value
            elif unknown.role == "initial":
                initial[target] = value
            elif unknown.role in ("fraction", "delay"):
                signals[target] = with_values(signals[target], {unknown.role: value})
            elif unknown.role == "weekday":
                # The six unknowns are relative to Sunday, and the seven factors average one.
                weekdays[target] = 7 * jnp.append(value, 1) / (1 + jnp.sum(value))
            elif unknown.role == "order":
                order = value
        if self.rest is not None:
            others = sum(value.sum() for name, value in initial.items() if name != self.rest)
            initial[self.rest] = jnp.maximum(population - others, 0)
        return Setting(with_values(self.model, parameters), State(initial), tuple(signals), weekdays, order)

    def integrate(
        self, setting: Setting, rows: int, substeps: Any, read: Callable[[Observed], PyTree]
    ) -> PyTree:
        """`read` of the state on each of `rows` days. Compartments that are not live keep their start."""
        model, x, signals = setting[:3]

        def whole(y: Any) -> Observed:
            return State({**x, **y[0]}), y[1]

        def live(y: Observed) -> Any:
            return {name: y[0][name] for name in self.live}, y[1]

        start = live(observed_start(model, signals, 0.0, x))
        field = specialised(
            lambda t, y: live(observed_field(model, signals, t, whole(y))), jnp.zeros(()), start
        )
        if setting.order is not None:
            every = FRACTIONAL_STEPS * substeps
            course = solve_caputo(field, start, setting.order, 1 / every, (rows - 1) * every, every=every)
            return jax.vmap(lambda y: read(whole(y)))(course)

        h = 1 / jnp.asarray(substeps, float)
        step = functools.partial(advance, field, span=h)
        if 2 * len(jax.tree.leaves(start)) < self.size:
            step = by_rows(step, jnp.zeros(()), start)

        def day(y: Any, t: Array) -> tuple[Any, PyTree]:
            return jax.lax.fori_loop(0, substeps, lambda k, y: step(t + k * h, y), y), read(whole(y))

        return jax.lax.scan(day, start, jnp.arange(rows, dtype=float))[1]

    def predict(self, z: Float[Array, " unknowns"], window: Window, substeps: Any) -> tuple[Array, ...]:
        """What each series should read on each row, with `substeps` solver steps a day."""
        setting, rows = self.setting(self.values(z, window), window.population), len(window.observed[0])
        readings = self.integrate(setting, rows, substeps, lambda y: observed_values(setting.signals, y))
        predictions = []
        for index, (value, since) in enumerate(zip(readings, window.since, strict=True)):
            if index in setting.weekdays:
                factors = setting.weekdays[index][(window.weekday + jnp.arange(rows)) % 7]
                value = factors * value if since is None else jnp.cumsum(factors * jnp.diff(value, prepend=0))
            predictions.append(value if since is None else window.base[index] + value - value[since])
        return tuple(predictions)

    # The methods below take one window, or many with the lanes as the last axis of every array.

    def dispersions(self, z: Array) -> list[Any]:
        """The negative binomial's size for each series, whose unit is always one."""
        found = {u.target: jnp.exp(z[u.first]) for u in self.unknowns if u.role == "dispersion"}
        return [found.get(index, 1.0) for index in range(len(self.signals))]

    def pointwise(
        self, function: Any, index: int, predicted: Array, dispersion: Any, window: Window
    ) -> Array:
        """One of the loss's functions on each row of a series, and 0 where nothing is observed."""
        seen = ~jnp.isnan(window.observed[index])
        # Masked on the way in too, since a NaN there would reach the derivatives.
        y, mean = jnp.where(seen, window.observed[index], 1), jnp.where(seen, predicted, 1)
        return jnp.where(seen, function(y, mean, window.scale[index], dispersion), 0)

    def misfit(self, z: Array, predictions: tuple[Array, ...], window: Window) -> Any:
        """The loss of the predictions, without the roughness penalty."""
        pairs = enumerate(zip(predictions, self.dispersions(z), strict=True))
        return sum(
            self.pointwise(LOSSES[self.loss].value, index, *pair, window).sum(0) for index, pair in pairs
        )

    def roughness(self) -> Float[np.ndarray, "unknowns unknowns"]:
        """The penalty is half this quadratic form in `z`."""
        matrix = np.zeros((self.size, self.size))
        for unknown in self.unknowns:
            if unknown.varying:
                matrix[unknown.where, unknown.where] = unknown.varying._roughness(unknown.shape[0])
        return matrix

    def penalty(self, z: Array) -> Any:
        matrix = self.roughness()
        return jnp.sum(z * jnp.tensordot(matrix, z, 1), axis=0) / 2 if matrix.any() else 0.0

    def linearised(
        self, z: Float[Array, "unknowns lanes"], windows: Window, substeps: Any
    ) -> tuple[Any, Any]:
        """For each series the predictions `(rows, lanes)` and their Jacobian `(rows, unknowns, lanes)`."""

        def predict(z: Array) -> tuple[Array, ...]:
            return jax.vmap(lambda z, window: self.predict(z, window, substeps), -1, -1)(z, windows)

        # Directions outside lanes, unlike `vmap(jacfwd(...))`, so that the lanes stay innermost in memory.
        directions = jnp.broadcast_to(jnp.eye(self.size)[:, :, None], (self.size, *z.shape))
        return jax.vmap(lambda direction: jax.jvp(predict, (z,), (direction,)), out_axes=(None, 1))(
            directions
        )

    def evaluate(self, z: Float[Array, "unknowns lanes"], windows: Window, substeps: Any) -> Evaluation:
        """The penalised loss with its gradient and Gauss-Newton matrix."""
        loss, matrix = LOSSES[self.loss], self.roughness()
        value = self.penalty(z)
        gradient = jnp.tensordot(matrix, z, 1) if matrix.any() else jnp.zeros_like(z)
        curvature = jnp.broadcast_to(jnp.asarray(matrix)[:, :, None], (self.size, *z.shape))
        series = zip(*self.linearised(z, windows, substeps), self.dispersions(z), strict=True)
        for index, (predicted, jacobian, k) in enumerate(series):

            def losses(predicted: Array, k: Any = k, index: int = index) -> Array:
                return self.pointwise(loss.value, index, predicted, k, windows)

            each, slope = jax.jvp(losses, (predicted,), (jnp.ones_like(predicted),))
            weight = self.pointwise(loss.weight, index, predicted, k, windows)
            value, gradient, curvature = _accumulate(
                (value, gradient, curvature), each, slope, weight, jacobian
            )
            for unknown in self.unknowns:
                if unknown.role == "dispersion" and unknown.target == index:
                    # The dispersion is orthogonal to the mean, and its squared scores stand in for its curvature.
                    score = jax.jvp(lambda k, mean=predicted: losses(mean, k), (k,), (k,))[1]
                    own = np.eye(self.size)[unknown.first][:, None]
                    gradient += own * score.sum(0)
                    curvature += own[:, None] * own * (score**2).sum(0)
        return Evaluation(value, gradient, curvature)


def _accumulate(totals: Any, each: Array, slope: Array, weight: Array, jacobian: Array) -> tuple[Array, ...]:
    """Add one series to the loss and the normal equations. Rows without data may hold anything, even NaN."""
    value, gradient, curvature = totals
    if jacobian.shape[1] > SMALL:
        jacobian = jnp.where(weight[:, None] != 0, jacobian, 0)
        gradient += jnp.einsum("rl,rul->ul", slope, jacobian)
        curvature += jnp.einsum("rul,rvl->uvl", weight[:, None] * jacobian, jacobian)
        return value + each.sum(0), gradient, curvature

    def add(totals: Any, row: Any) -> tuple[Any, None]:
        each, slope, weight, jacobian = row
        jacobian = jnp.where(weight != 0, jacobian, 0)
        outer = weight * jacobian[:, None] * jacobian
        return (totals[0] + each, totals[1] + slope * jacobian, totals[2] + outer), None

    # Unrolled because LLVM turns a short loop body over the lanes into scalar code, and vectorises a long one.
    totals = (value + 0 * each[0], gradient, curvature)
    return jax.lax.scan(add, totals, (each, slope, weight, jacobian), unroll=8)[0]
