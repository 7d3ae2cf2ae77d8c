"""How the fitted curves and the reproduction numbers respond to each unknown: one compiled program."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.batching import Arrays, Runner, in_blocks, take
from ...backend.compiling import Compiled, compiled
from ...backend.devices import cores, narrowed, on_cpu, platform_of
from ...backend.kept_traces import kept
from ...backend.placement import devices_for
from ...optimize.loop import Evaluation
from ..course import Course, course
from ..knowledge.beliefs import Term
from ..objective import SMALL, Learned, Objective, Window, with_jacobian
from ..search.ranges import ranges_for
from ..search.solve import MANY
from ..study import Study
from .growth import Stretch
from .quantities import Quantity

R = TypeVar("R")
# The change in the logarithm of a dispersion or standard deviation over which its curvature is taken.
_SPAN = 0.3
# The most windows in one call of a program on a GPU.
_WIDEST = 4096
# The most refits in one block on a GPU, which is as many problems as its search takes at a time.
GPU_REFITS = 32_768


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
        information: What the data say of each unknown directly, not through the curves: of a noise level.
        log_probs: Each series' log-likelihood, if its loss is one.
        basic: R0.
        course: The course, and then its derivatives.
        priors: For each number that has a prior, its loss, that loss's curvature, and the number's derivatives, all
            on the prior's scale.
    """

    weight: Float[np.ndarray, "windows series rows"]
    score: Float[np.ndarray, "windows series rows"]
    information: Float[np.ndarray, "windows unknowns"]
    log_probs: Float[np.ndarray, "windows series"]
    basic: Quantity
    course: tuple[Any, Any]
    priors: tuple[Any, Any, Any]

    @property
    def jacobian(self) -> Float[np.ndarray, "windows series rows unknowns"]:
        return self.course[1].predictions

    def of_course(self, field: str) -> Quantity:
        """One field of the course with its derivatives."""
        return Quantity(*(getattr(each, field) for each in self.course))


def fitted(study: Study, results: Arrays, which: np.ndarray) -> FittedBlock:
    """The data, answers and bounds of the windows `which`, as the search had them."""
    windows, estimates = study.windows(which), results["estimates"][which]
    ranges, substeps = ranges_for(study, which, windows), results["substeps"][which]
    if study.objective.order is not None:
        # Each number of fractional steps is a program of its own, so all windows take the largest.
        substeps = np.full_like(substeps, results["substeps"][np.isfinite(results["loss"])].max())
    point = np.clip(study.objective.unknowns.encoded(estimates, ranges.unit), ranges.lower, ranges.upper)
    windows, curves = windows._replace(unit=ranges.unit), results["curves"][which]
    if "centre" in results:
        windows = windows._replace(learned=learned_from(study, results, which, ranges.unit))
    return FittedBlock(
        which, windows, estimates, point, ranges.lower, ranges.upper, ranges.centre, curves, substeps
    )


def learned_from(study: Study, results: Arrays, which: np.ndarray, unit: np.ndarray) -> Learned:
    """What a joint fit learned, in the search's coordinates."""
    unknowns = study.objective.unknowns
    signed = unknowns.packing.mask(each.name for each in unknowns if each.floor is None)
    spread = results["spread"][which] / np.where(signed, unit, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        centre, precision = unknowns.encoded(results["centre"][which], unit), spread**-2.0
    pool = (np.where(spread > 0, each, 0) for each in (centre, precision))
    return Learned._make([results["share"][which], *pool, results["smoothing"][which]])


def over_fitted(
    function: Callable[[FittedBlock], R],
    study: Study,
    results: Arrays,
    which: np.ndarray,
    most: int | None = None,
    refits: int = 0,
) -> Iterator[R]:
    """`function` of those of `which` that have a fit, in blocks of bounded memory, on every core.

    It runs in double precision whatever the fit used, since single cannot tell a flat direction from a ridge.

    Args:
        function: What to do with a block.
        study: The windows.
        results: Their fits.
        which: The positions of those to take.
        most: The most windows in a block. On a GPU, `refits` decides that if there are any.
        refits: How many searches `function` runs side by side for each window.
    """
    which, objective = which[np.isfinite(results["loss"][which])], study.objective
    # Without refits a window is solved once, against some hundred times in a search. So it takes more to repay a GPU.
    devices = devices_for(len(which) * objective.size * (refits or 0.1))
    if platform_of(devices[0]) == "cpu":
        numbers = (study.rows * len(objective.signals) + 4 * objective.size) * objective.size
        size = max(1, min(most or 512, 2**19 // numbers))
        if len(which) > 4 * lanes(objective):  # Every core gets a block.
            size = min(size, math.ceil(len(which) / cores()) + lanes(objective) - 1)
        size -= size % lanes(objective) if size > lanes(objective) else 0
    else:
        size = min(GPU_REFITS // refits if refits else most or _WIDEST, _gpu_lanes(objective))
        size = max(1, min(size, math.ceil(len(which) / len(devices))))  # Every GPU gets a block.

    def work(part: np.ndarray) -> R:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(fitted(study, results, part))

    return Runner(devices).map(work, (which[first : first + size] for first in range(0, len(which), size)))


@functools.cache
def run_once(function: Callable[..., Any], optimised: bool = False) -> Compiled:
    """`function` compiled for running once a window, which repays optimising only in a large batch."""
    return compiled(function, optimised=optimised)


def lanes(objective: Objective) -> int:
    """How many windows one call of a program takes on a CPU."""
    return 32 if objective.size <= SMALL else 2


def _gpu_lanes(objective: Objective) -> int:
    numbers = (objective.rows * len(objective.signals) + 4 * objective.size) * objective.size
    return min(_WIDEST, 1 << int(max(np.log2(2**22 / numbers), 1)))


def widened(objective: Objective) -> Objective:
    """`objective` in double precision."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, objective)


def by_step(kernel: Callable[..., Any], objective: Objective, arrays: Any, substeps: np.ndarray) -> Any:
    """`kernel(objective, substeps, *block)` over the first axis of `arrays`, each item at its own step."""
    objective, parts, order = widened(objective), [], np.argsort(substeps, kind="stable")
    for count, windows in zip(*np.unique(substeps, return_counts=True), strict=True):
        # The few windows that needed a step of their own share one program, whatever the device.
        rare = objective.order is None and windows < len(substeps) / 4
        steps = np.int32(count) if rare else objective.steps(count)
        width = lanes(objective) if on_cpu() else narrowed(_gpu_lanes(objective), len(substeps))
        own = take(arrays, np.flatnonzero(substeps == count))
        parts.append(in_blocks(lambda block, _, n=steps: kernel(objective, n, *block), own, width))
    if len(parts) == 1:
        return parts[0]
    return take(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), np.argsort(order))


def evaluated(objective: Objective, points: np.ndarray, windows: Window, substeps: np.ndarray) -> Any:
    """`Objective.evaluate` on the host, with the windows on the first axis."""
    return by_step(run_once(_evaluate), objective, (points, windows), substeps)


def _evaluate(objective: Objective, substeps: Any, z: Array, windows: Window) -> Evaluation:
    return _lanes_first(objective.evaluate(z.T, _lanes_last(windows), substeps))


def _lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def _lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def compiled_linearisation(study: Study) -> Compiled:
    return run_once(linearisation_kernel, len(study) >= MANY)


def linearise(study: Study, fits: FittedBlock, nodes: np.ndarray | None = None) -> Linearisation:
    """The linearisation at `fits.point`, with R at the rows `nodes`: by default those of the windows' stretch."""
    nodes = Stretch.of(study, fits.which, fits.windows).nodes if nodes is None else nodes
    kernel, spreads = compiled_linearisation(study), bool(study.influence.susceptible)
    found = by_step(
        lambda objective, *rest: kernel(objective, spreads, *rest),
        study.objective,
        (fits.point, fits.windows, fits.curves, nodes),
        fits.substeps,
    )
    factor = study.objective.unknowns.per_unit(fits.point, fits.unit)

    def in_own_units(slopes: np.ndarray) -> np.ndarray:
        return slopes * np.expand_dims(factor, tuple(range(1, slopes.ndim - 1)))

    return found._replace(
        information=found.information * factor**2,
        basic=Quantity(found.basic.value, in_own_units(found.basic.gradient)),
        course=(found.course[0], jax.tree.map(in_own_units, found.course[1])),
        priors=(*found.priors[:2], in_own_units(found.priors[2])),
    )


@kept
def linearisation_kernel(
    objective: Objective,
    spreads: bool,
    substeps: Any,
    z: Float[Array, "windows unknowns"],
    windows: Window,
    curves: Array,
    nodes: Array,
) -> Linearisation:
    """`Linearisation` by the search coordinates. It holds no host callback."""
    across = _lanes_last(windows)
    by_series, information = [], jnp.zeros_like(z)
    for index, (likelihood, noise) in enumerate(
        zip(objective.likelihoods, objective.noises(z.T, across), strict=True)
    ):
        mean = curves[:, index].T

        def losses(mean: Array, factor: Any = 1.0, k: int = index, noise: Any = noise) -> Array:
            scaled = noise._replace(level=factor * noise.level)
            return objective.pointwise(objective.likelihoods[k].loss, k, mean, scaled, across)

        each_loss, slope = jax.jvp(losses, (mean,), (jnp.ones_like(mean),))
        log_prob = -each_loss
        if likelihood.level == "sd":  # Its loss leaves out a constant, which the others' do not.
            log_prob = objective.pointwise(likelihood.log_prob, index, mean, noise, across)
        by_series.append((likelihood.curvature(mean, mean, noise).T, -slope.T, log_prob.sum(0)))
        for unknown in objective.unknowns:
            if unknown.role == likelihood.level and unknown.target == index:
                # The curvature over a span like that of an interval, since the loss is far from a parabola.
                down, at, up = jax.vmap(functools.partial(losses, mean))(np.exp([-_SPAN, 0, _SPAN])).sum(1)
                curvature = jnp.maximum(down - 2 * at + up, 0) / _SPAN**2
                information += curvature[:, None] * np.eye(objective.size)[unknown.first]
    weight, score, log_probs = (jnp.stack(part, 1) for part in zip(*by_series, strict=True))

    def derived(z: Array, window: Window, nodes: Array) -> tuple[Course, list[Term], Array]:
        found = course(objective, spreads, substeps, z, window, nodes)
        r0 = objective.r0(objective.at(z, window)) if spreads else jnp.nan * jnp.sum(z)
        return found._replace(state=None), objective.believed(z, window)[0], r0

    (values, terms, r0), (slopes, changes, r0_slopes) = _lanes_first(
        with_jacobian(derived, z.T, across, nodes.T)
    )
    rows = [(jnp.zeros((len(z), 0)), jnp.zeros((len(z), 0)), jnp.zeros((len(z), 0, objective.size)))]
    for belief, term, change in zip(objective.beliefs, terms, changes, strict=True):
        rows.append((term.loss, belief.prior.stiffness(term.scaled), change.scaled))
    priors = tuple(jnp.concatenate(part, axis=1) for part in zip(*rows, strict=True))
    return Linearisation._make(
        [weight, score, information, log_probs, Quantity(r0, r0_slopes), (values, slopes), priors]
    )
