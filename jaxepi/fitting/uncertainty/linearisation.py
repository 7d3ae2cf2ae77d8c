"""How the fitted curves and the reproduction numbers respond to each unknown: one compiled program."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.steady_states.disease_free import disease_free_state
from ...analysis.effective import effective_number_and_growth
from ...analysis.flow_graph import wholly_susceptible
from ...analysis.reproduction import reproduction_number
from ...backend.compiling import compiled
from ...backend.devices import map_blocks
from ..search.blocks import Arrays, encoded
from ...estimation.likelihoods import LOSSES
from ..objective import SMALL, Problem, Window
from ..search.solve import in_blocks, take
from ..search.starts import ranges_for
from ..study import Study

R = TypeVar("R")
# The change in a dispersion's logarithm over which its curvature is taken.
_SPAN = 0.3
# From this many windows on, optimised machine code repays the time that it takes to compile.
MANY = 2000
# For each compartment, those whose people it holds once everyone is susceptible again.
Homes = tuple[tuple[str, tuple[str, ...]], ...]


class Fitted(NamedTuple):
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


class Slopes(NamedTuple):
    """The fit linearised, with windows on the first axis. Derivatives are by the unknowns in their own units.

    Attributes:
        weight: The loss's expected curvature in the prediction, on every row.
        score: Minus the loss's derivative in the prediction, and 0 where nothing is observed.
        information: What the data say of each unknown directly, not through the curves: of a dispersion.
        numbers: R0, and the effective reproduction number at time 0.
    """

    jacobian: Float[np.ndarray, "windows series rows unknowns"]
    weight: Float[np.ndarray, "windows series rows"]
    score: Float[np.ndarray, "windows series rows"]
    information: Float[np.ndarray, "windows unknowns"]
    numbers: Float[np.ndarray, "windows 2"]
    gradients: Float[np.ndarray, "windows 2 unknowns"]


def fitted(study: Study, results: Arrays, which: np.ndarray) -> Fitted:
    """The data, answers and bounds of the windows `which`, as the search had them."""
    windows, estimates = study.windows(which), results["estimates"][which]
    ranges, substeps = ranges_for(study, which, windows), results["substeps"][which]
    if study.problem.order is not None:
        # Each number of fractional steps is a program of its own, so all windows take the largest.
        substeps = np.full_like(substeps, results["substeps"][np.isfinite(results["loss"])].max())
    point = np.clip(encoded(study.problem, estimates, ranges.unit), ranges.lower, ranges.upper)
    windows, curves = windows._replace(unit=ranges.unit), results["curves"][which]
    return Fitted(
        which, windows, estimates, point, ranges.lower, ranges.upper, ranges.centre, curves, substeps
    )


def over_fitted(
    function: Callable[[Fitted], R], study: Study, results: Arrays, which: np.ndarray, most: int = 512
) -> Iterator[R]:
    """`function` of those of `which` that have a fit, in blocks of bounded memory, on every core.

    It runs in double precision whatever the fit used, since single cannot tell a flat direction from a ridge.
    """
    which, problem = which[np.isfinite(results["loss"][which])], study.problem
    numbers = (study.rows * len(problem.signals) + 4 * problem.size) * problem.size
    size = max(1, min(most, 2**19 // numbers))
    size -= size % lanes(problem) if size > lanes(problem) else 0

    def work(part: np.ndarray) -> R:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(fitted(study, results, part))

    return map_blocks(work, (which[first : first + size] for first in range(0, len(which), size)))


@functools.cache
def hastily(function: Callable[..., Any], optimised: bool = False) -> Callable[..., Any]:
    """`function` compiled for running once a window, which repays optimising only in a large batch."""
    return compiled(function, hasty=not optimised)


def lanes(problem: Problem) -> int:
    """How many windows one call of a program takes."""
    return 32 if problem.size <= SMALL else 2


def widened(problem: Problem) -> Problem:
    """`problem` in double precision."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, problem)


def by_step(kernel: Callable[..., Any], problem: Problem, arrays: Any, substeps: np.ndarray) -> Any:
    """`kernel(problem, substeps, *block)` over the first axis of `arrays`, each item at its own step."""
    problem, parts, order = widened(problem), [], np.argsort(substeps, kind="stable")
    for count in np.unique(substeps):
        steps = int(count) if problem.order is not None else np.int32(count)
        own = take(arrays, np.flatnonzero(substeps == count))
        parts.append(in_blocks(lambda block, _, n=steps: kernel(problem, n, *block), own, lanes(problem)))
    if len(parts) == 1:
        return parts[0]
    return take(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), np.argsort(order))


def per_unit(problem: Problem, point: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """How much each search coordinate moves for one of its unknown's own units."""
    logarithmic = np.concatenate(
        [np.full(u.where.stop - u.first, u.floor is not None) for u in problem.unknowns]
    )
    return np.exp(-np.where(logarithmic, point, 0)) / unit


def slopes(study: Study, fits: Fitted) -> Slopes:
    """The linearisation at `fits.point`."""
    homes = homes_of(study)
    found = by_step(
        lambda problem, *rest: hastily(slopes_kernel, len(study) >= MANY)(problem, homes, *rest),
        study.problem,
        (fits.point, fits.windows, fits.curves),
        fits.substeps,
    )
    factor = per_unit(study.problem, fits.point, fits.unit)
    return found._replace(
        jacobian=found.jacobian * factor[:, None, None],
        information=found.information * factor**2,
        gradients=found.gradients * factor[:, None],
    )


def homes_of(study: Study) -> Homes:
    """`wholly_susceptible` as a table, which a traced state can follow. It is empty if nobody is infected."""
    if not study.influence.susceptible:
        return ()
    if "_homes" not in vars(study):
        x = study.problem.initial
        # Each compartment is given its own bit, so that a sum shows what went into it.
        marked = wholly_susceptible(
            study.problem.model, {n: np.full(x[n].shape, 2.0**k) for k, n in enumerate(x)}
        )
        vars(study)["_homes"] = tuple(
            (home, tuple(name for k, name in enumerate(x) if int(marked[home].flat[0]) >> k & 1))
            for home in x
        )
    return vars(study)["_homes"]


def slopes_kernel(
    problem: Problem,
    homes: Homes,
    substeps: Any,
    z: Float[Array, "windows unknowns"],
    windows: Window,
    curves: Array,
) -> Slopes:
    """`Slopes` by the search coordinates. It holds no host callback."""
    across = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), windows)
    jacobian = jnp.stack(problem.linearised(z.T, across, substeps)[1])
    loss, weights, scores, information = LOSSES[problem.loss], [], [], jnp.zeros_like(z)
    for index, k in enumerate(problem.dispersions(z.T)):
        mean = curves[:, index].T

        def losses(mean: Array, k: Any, index: int = index) -> Array:
            return problem.pointwise(loss.value, index, mean, k, across)

        weights.append(loss.weight(mean, mean, across.scale[index], k).T)
        scores.append(-jax.jvp(lambda mean, k=k: losses(mean, k), (mean,), (jnp.ones_like(mean),))[1].T)
        for unknown in problem.unknowns:
            if unknown.role == "dispersion" and unknown.target == index:
                # The curvature over a span like that of an interval, since the loss is far from a parabola.
                down, at, up = (losses(mean, k * np.exp(span)).sum(0) for span in (-_SPAN, 0, _SPAN))
                curvature = jnp.maximum(down - 2 * at + up, 0) / _SPAN**2
                information += curvature[:, None] * np.eye(problem.size)[unknown.first]

    def numbers(z: Array, window: Window) -> Array:
        if not homes:
            return jnp.full(2, jnp.nan)
        model, x = problem.setting(problem.values(z, window), window.population)[:2]
        guess = {home: sum((x[name] for name in names), jnp.zeros_like(x[home])) for home, names in homes}
        basic = reproduction_number(model, disease_free_state(model, guess)[0])
        return jnp.stack([basic, effective_number_and_growth(model, x)[0]])

    def each(function: Callable[[Any], Any], items: Any) -> Any:
        # For a small model on a CPU a loop runs about as fast as a batch, and is traced in half the time.
        small = problem.size <= SMALL and jax.default_backend() == "cpu"
        return jax.lax.map(function, items) if small else jax.vmap(function)(items)

    def differentiated(item: tuple[Array, Window]) -> tuple[Array, Array]:
        at = functools.partial(numbers, window=item[1])
        values, gradients = each(lambda direction: jax.jvp(at, item[:1], (direction,)), jnp.eye(problem.size))
        return values[0], gradients.T

    values, gradients = each(differentiated, (z, windows))
    found: Any = (jnp.moveaxis(jacobian, -1, 0), jnp.stack(weights, 1), jnp.stack(scores, 1), information)
    return Slopes._make([*found, values, gradients])
