"""How the fitted curves and the reproduction numbers respond to each unknown: one compiled program."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.effective import effective_number_and_growth
from ...analysis.flow_graph import moved_into, wholly_susceptible
from ...analysis.reproduction import reproduction_number
from ...analysis.steady_states.disease_free import disease_free_state
from ...backend.batching import Arrays, Runner, in_blocks, take
from ...backend.compiling import compiled
from ...core.structure.groups import grouping
from ..objective import SMALL, Objective, Window
from ..search.ranges import ranges_for
from ..study import Study

R = TypeVar("R")
# The change in the logarithm of a dispersion or standard deviation over which its curvature is taken.
_SPAN = 0.3
# From this many windows on, optimised machine code repays the time that it takes to compile.
MANY = 2000
# For each compartment, those whose people it holds once everyone is made susceptible again.
Pooling = tuple[tuple[str, tuple[str, ...]], ...]


class FittedBlock(NamedTuple):
    """Some windows that have a fit, on the first axis. `point` and its bounds are search coordinates."""

    which: np.ndarray
    windows: Window
    estimates: np.ndarray
    point: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    curves: np.ndarray
    substeps: np.ndarray

    @property
    def unit(self) -> np.ndarray:
        return np.asarray(self.windows.unit)


class Linearisation(NamedTuple):
    """The fit linearised, with windows on the first axis. Derivatives are by the unknowns in their own units.

    Attributes:
        weight: The loss's expected curvature in the prediction, on every row.
        score: Minus the loss's derivative in the prediction, and 0 where nothing is observed.
        losses: Each series' part of the loss.
        information: What the data say of each unknown directly, not through the curves: of a noise level.
        numbers: R0, and the effective reproduction number at the initial state.
    """

    jacobian: Float[np.ndarray, "windows series rows unknowns"]
    weight: Float[np.ndarray, "windows series rows"]
    score: Float[np.ndarray, "windows series rows"]
    losses: Float[np.ndarray, "windows series"]
    information: Float[np.ndarray, "windows unknowns"]
    numbers: Float[np.ndarray, "windows 2"]
    gradients: Float[np.ndarray, "windows 2 unknowns"]


def fitted(study: Study, results: Arrays, which: np.ndarray) -> FittedBlock:
    """The data, answers and bounds of the windows `which`, as the search had them."""
    windows, estimates = study.windows(which), results["estimates"][which]
    ranges, substeps = ranges_for(study, which, windows), results["substeps"][which]
    if study.objective.order is not None:
        # Each number of fractional steps is a program of its own, so all windows take the largest.
        substeps = np.full_like(substeps, results["substeps"][np.isfinite(results["loss"])].max())
    point = np.clip(study.objective.unknowns.encoded(estimates, ranges.unit), ranges.lower, ranges.upper)
    windows, curves = windows._replace(unit=ranges.unit), results["curves"][which]
    return FittedBlock(
        which, windows, estimates, point, ranges.lower, ranges.upper, ranges.centre, curves, substeps
    )


def over_fitted(
    function: Callable[[FittedBlock], R], study: Study, results: Arrays, which: np.ndarray, most: int = 512
) -> Iterator[R]:
    """`function` of those of `which` that have a fit, in blocks of bounded memory, on every core.

    It runs in double precision whatever the fit used, since single cannot tell a flat direction from a ridge.
    """
    which, objective = which[np.isfinite(results["loss"][which])], study.objective
    numbers = (study.rows * len(objective.signals) + 4 * objective.size) * objective.size
    size = max(1, min(most, 2**19 // numbers))
    size -= size % lanes(objective) if size > lanes(objective) else 0

    def work(part: np.ndarray) -> R:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(fitted(study, results, part))

    return Runner().map(work, (which[first : first + size] for first in range(0, len(which), size)))


@functools.cache
def run_once(function: Callable[..., Any], optimised: bool = False) -> Callable[..., Any]:
    """`function` compiled for running once a window, which repays optimising only in a large batch."""
    return compiled(function, optimised=optimised)


def lanes(objective: Objective) -> int:
    """How many windows one call of a program takes."""
    return 32 if objective.size <= SMALL else 2


def widened(objective: Objective) -> Objective:
    """`problem` in double precision."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, objective)


def by_step(kernel: Callable[..., Any], objective: Objective, arrays: Any, substeps: np.ndarray) -> Any:
    """`kernel(objective, substeps, *block)` over the first axis of `arrays`, each item at its own step."""
    objective, parts, order = widened(objective), [], np.argsort(substeps, kind="stable")
    for count in np.unique(substeps):
        steps = int(count) if objective.order is not None else np.int32(count)
        own = take(arrays, np.flatnonzero(substeps == count))
        parts.append(in_blocks(lambda block, _, n=steps: kernel(objective, n, *block), own, lanes(objective)))
    if len(parts) == 1:
        return parts[0]
    return take(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), np.argsort(order))


def linearise(study: Study, fits: FittedBlock) -> Linearisation:
    """The linearisation at `fits.point`."""
    pooling = pooling_of(study)
    found = by_step(
        lambda objective, *rest: run_once(linearisation_kernel, len(study) >= MANY)(
            objective, pooling, *rest
        ),
        study.objective,
        (fits.point, fits.windows, fits.curves),
        fits.substeps,
    )
    factor = study.objective.unknowns.per_unit(fits.point, fits.unit)
    return found._replace(
        jacobian=found.jacobian * factor[:, None, None],
        information=found.information * factor**2,
        gradients=found.gradients * factor[:, None],
    )


@functools.lru_cache(2)
def pooling_of(study: Study) -> Pooling:
    """`wholly_susceptible` as a table, which a traced state can follow. It is empty if nobody is infected."""
    if not study.influence.susceptible:
        return ()
    x = study.objective.initial
    # Each compartment is given its own bit, so that a sum shows what went into it.
    groups = grouping(model := study.objective.model)
    bits = {n: np.full(groups.total(n, x[n]).shape, 2.0**k) for k, n in enumerate(x)}
    marked = wholly_susceptible(model, bits)
    return tuple(
        (pool, tuple(name for k, name in enumerate(x) if int(marked[pool].flat[0]) >> k & 1)) for pool in x
    )


def linearisation_kernel(
    objective: Objective,
    pooling: Pooling,
    substeps: Any,
    z: Float[Array, "windows unknowns"],
    windows: Window,
    curves: Array,
) -> Linearisation:
    """`Linearisation` by the search coordinates. It holds no host callback."""
    across = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), windows)
    jacobian = jnp.stack(objective.linearised(z.T, across, substeps)[1])
    weights, scores, totals, information = [], [], [], jnp.zeros_like(z)
    for index, (likelihood, noise) in enumerate(
        zip(objective.likelihoods, objective.noises(z.T, across), strict=True)
    ):
        mean = curves[:, index].T

        def losses(mean: Array, factor: Any = 1.0, k: int = index, noise: Any = noise) -> Array:
            scaled = noise._replace(level=factor * noise.level)
            return objective.pointwise(objective.likelihoods[k].loss, k, mean, scaled, across)

        weights.append(likelihood.curvature(mean, mean, noise).T)
        each_loss, slope = jax.jvp(losses, (mean,), (jnp.ones_like(mean),))
        scores.append(-slope.T)
        totals.append(each_loss.sum(0))
        for unknown in objective.unknowns:
            if unknown.role == likelihood.level and unknown.target == index:
                # The curvature over a span like that of an interval, since the loss is far from a parabola.
                down, at, up = (losses(mean, np.exp(span)).sum(0) for span in (-_SPAN, 0, _SPAN))
                curvature = jnp.maximum(down - 2 * at + up, 0) / _SPAN**2
                information += curvature[:, None] * np.eye(objective.size)[unknown.first]

    def numbers(z: Array, window: Window) -> Array:
        if not pooling:
            return jnp.full(2, jnp.nan)
        model, x, *_, times = objective.at(z, window)
        guess = {
            pool: sum((moved_into(grouping(model), x, name, pool) for name in names), jnp.zeros_like(x[pool]))
            for pool, names in pooling
        }
        basic = reproduction_number(model, disease_free_state(model, guess, times[0])[0], times[0])
        return jnp.stack([basic, effective_number_and_growth(model, x, times[0])[0]])

    def each(function: Callable[[Any], Any], items: Any) -> Any:
        # For a small model on a CPU a loop runs about as fast as a batch, and is traced in half the time.
        small = objective.size <= SMALL and jax.default_backend() == "cpu"
        return jax.lax.map(function, items) if small else jax.vmap(function)(items)

    def differentiated(item: tuple[Array, Window]) -> tuple[Array, Array]:
        at = functools.partial(numbers, window=item[1])
        values, gradients = each(
            lambda direction: jax.jvp(at, item[:1], (direction,)), jnp.eye(objective.size)
        )
        return values[0], gradients.T

    values, gradients = each(differentiated, (z, windows))
    found: Any = (
        jnp.moveaxis(jacobian, -1, 0),
        *(jnp.stack(part, 1) for part in (weights, scores, totals)),
        information,
    )
    return Linearisation._make([*found, values, gradients])
