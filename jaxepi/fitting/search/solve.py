"""The compiled fit of a block of problems, and the refinement of those whose solver step was too long."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...backend.batching import in_blocks, take
from ...backend.compiling import compiled, single_kernel
from ...backend.devices import AS_GPU, cpu_devices, narrowed, on_cpu, on_devices, platform_of, vector_lanes
from ...backend.kept_traces import kept
from ...backend.kernel.launch import has_warp
from ...backend.kernel.program import Unsupported
from ...core.errors import InputError, require_names, warn
from ...estimation.likelihoods import SCALE_SHARE
from ...optimize.loop import CONVERGED, FAILED
from ...optimize.marquardt import MarquardtState, levenberg_marquardt
from ...optimize.queue import Minima, minimise_many
from ..objective import SMALL, Objective, Window
from ..one_pass import suited_to
from .generated import search_in_threads

MARQUARDT = levenberg_marquardt()
MOST_SUBSTEPS = 128
# An answer stands if halving the step moves its curve by less than this share of its residuals, or, where
# the fit is all but exact, by less than the second share of the data's largest value.
AGREEMENT = 0.003
EXACT = 1e-5
# The share of the loss that a finer step must promise to gain, where starts are spent sparingly.
_WORTH_REFINING = 1e-3
# From this many windows on, a program that is slower to compile and faster to run repays itself.
MANY = 2000
_WIDE_LANES = 16
# With up to this many problems, most vector lanes would stand idle. Scalar code is then as fast, and
# compiles in half the time.
_FEW = 16
_FALLING_BACK = threading.Lock()


class Solved(NamedTuple):
    """Problems after a search, on the first axis. `searched` is the loss at the search's own step;
    `loss` and `curves` come from half that step.
    """

    point: Float[Array, "problems unknowns"]
    searched: Float[Array, " problems"]
    loss: Float[Array, " problems"]
    steps: Int[Array, " problems"]
    status: Int[Array, " problems"]
    accurate: Any
    substeps: Int[Array, " problems"]
    curves: Float[Array, "problems series rows"]


@dataclasses.dataclass(frozen=True)
class Engine:
    """How problems are solved: a program takes `capacity` of them and works on `lanes` at a time.

    Attributes:
        generated: Whether to search by the generated kernel.
        notes: Why it could not be used, once that has been found.
    """

    optimizer: optax.GradientTransformation
    tolerance: float
    max_steps: int
    substeps: int
    lanes: int
    capacity: int
    generated: bool = False
    notes: list[str] = dataclasses.field(default_factory=list, compare=False)

    @classmethod
    def sized(
        cls,
        objective: Objective,
        platform: str,
        engine: str | None = "jax",
        windows: int = 0,
        starts: int = 1,
        **settings: Any,
    ) -> "Engine":
        """The engine whose blocks suit the device, and so many `windows` with `starts` at a time, if that is known."""
        if engine is not None:
            require_names("engine", [engine], ("jax", "kernel"))
        if engine == "kernel" and not has_warp():
            raise InputError(
                'The engine "kernel" needs NVIDIA Warp. Install it with: pip install "jaxepi[kernel]"'
            )
        if platform == "cpu":
            # Problems fill a vector register. With many unknowns those fill it instead.
            lanes, capacity = (vector_lanes(), 512) if objective.size <= SMALL else (1, 32)
            if 0 < windows * starts <= _FEW:
                lanes, capacity = 1, 32
            elif windows >= MANY and _gains_from_width(objective):
                lanes, capacity = _WIDE_LANES, 2048
        else:
            # No array has more than 2²⁵ numbers. The Jacobian is stored only where there is no single pass.
            columns = 1 if objective.size <= SMALL and objective.order is None else objective.size
            numbers = objective.rows * len(objective.signals) * columns + objective.size**2
            lanes = capacity = 1 << int(np.clip(np.log2(2**25 / numbers), 0, 15 if columns == 1 else 12))
        return cls(lanes=lanes, capacity=capacity, generated=engine == "kernel", **settings)

    def windows_in_a_block(self, starts: int) -> int:
        """How many windows are fitted, and kept for resuming, together.

        A block ends with its few stiff problems and most lanes idle. So it is made long where each window brings the
        queue little work.
        """
        calls = 4 if 1 < self.lanes < self.capacity and starts <= 2 else 1
        return max(1, calls * self.capacity // starts)

    def describe(self) -> str:
        """What to add to the name of the device."""
        return ", generated kernel" if self.generated and not self.notes else ""

    def fall_back(self, reason: object) -> None:
        """Go on with JAX. Several blocks may fail at once, and only the first says so."""
        with _FALLING_BACK:
            if not self.notes:
                self.notes.append(
                    f"The generated kernel is not used, because {reason}. JAX does the search instead."
                )
                warn(self.notes[0])


def _gains_from_width(objective: Objective) -> bool:
    """Whether a step is long scalar arithmetic. That of two or three compartments is short, by `by_rows`."""
    states = len(objective.live) + sum(each.kind != "level" for each in objective.signals)
    scalars = all(np.ndim(objective.initial[name]) == 0 for name in objective.live)
    return scalars and objective.order is None and objective.size <= min(SMALL, 2 * states) and states > 3


def fit_kernel(
    objective: Objective,
    windows: Window,
    start: Float[Array, "problems unknowns"],
    lower: Float[Array, "problems unknowns"],
    upper: Float[Array, "problems unknowns"],
    count: Int[ArrayLike, ""],
    substeps: Any,
    tolerance: Float[ArrayLike, ""],
    max_steps: Int[ArrayLike, ""],
    optimizer: optax.GradientTransformation = MARQUARDT,
    lanes: int = 8,
) -> Solved:
    """Fit the first `count` problems, and solve each answer again at half the step. It holds no host callback."""
    windows, start, lower, upper = jax.tree.map(jnp.asarray, (windows, start, lower, upper))
    searching = dataclasses.replace(objective, wide_lanes=lanes >= _WIDE_LANES and on_cpu())

    def search() -> Any:
        evaluate = single_kernel(lambda z, data: searching.evaluate(z, data, substeps))
        limits = {"count": count, "lanes": lanes, "tolerance": tolerance, "max_steps": max_steps}
        return minimise_many(
            lambda index: _in_lanes(windows, index), evaluate, start, lower, upper, optimizer, **limits
        )

    # Other optimizers, and large systems, use operations that a single kernel cannot hold.
    plain = objective.size <= SMALL and isinstance(jax.eval_shape(optimizer.init, start[0]), MarquardtState)
    outcome = single_kernel(search)() if plain else search()
    return check_kernel(objective, windows, outcome, count, substeps, lanes)


def _in_lanes(windows: Window, index: Array) -> Window:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[index], 0, -1), windows)


def check_kernel(
    objective: Objective,
    windows: Window,
    outcome: Minima,
    count: Int[ArrayLike, ""],
    substeps: Any,
    lanes: int,
) -> Solved:
    """Solve each of the first `count` answers again at half the step."""
    problems = len(outcome.point)

    def check(index: Array) -> tuple[Array, Array, Array]:
        z, data = outcome.point[index].T, _in_lanes(windows, index)
        predict = jax.vmap(objective.predict, (-1, -1, None), -1)
        if isinstance(substeps, int):
            coarse, fine = predict(z, data, substeps), predict(z, data, 2 * substeps)
        else:  # One copy of the solver to trace and compile.
            both = jax.lax.map(lambda steps: predict(z, data, steps), jnp.stack([substeps, 2 * substeps]))
            coarse, fine = take(both, 0), take(both, 1)
        accurate = jnp.ones(lanes, bool)
        for series, noise in enumerate(objective.noises(z, data)):
            weight = objective.pointwise(
                objective.likelihoods[series].curvature, series, fine[series], noise, data
            )

            def size(difference: Array, weight: Array = weight) -> Array:
                return jnp.sum(jnp.where(weight != 0, weight * difference**2, 0), axis=0)

            allowed = AGREEMENT**2 * size(fine[series] - data.observed[series])
            accurate &= size(fine[series] - coarse[series]) <= allowed + size(
                EXACT / SCALE_SHARE * data.scale[series]
            )
        loss = objective.misfit(z, fine, data) + objective.penalty(z, data)
        return loss, accurate & jnp.isfinite(loss), jnp.moveaxis(jnp.stack(fine), -1, 0)

    def checks() -> tuple[Array, ...]:
        groups = jnp.arange(problems).reshape(-1, lanes)
        blank = (
            jnp.zeros(lanes),
            jnp.zeros(lanes, bool),
            jnp.zeros((lanes, len(objective.signals), objective.rows)),
        )
        found = jax.lax.map(
            lambda index: jax.lax.cond(index[0] < count, check, lambda _: blank, index), groups
        )
        return tuple(each.reshape(problems, *each.shape[2:]) for each in found)

    loss, accurate, curves = single_kernel(checks)()
    used = jnp.full(problems, substeps, jnp.int32)
    return Solved(outcome.point, outcome.value, loss, outcome.steps, outcome.status, accurate, used, curves)


compiled_fit, _compiled_check = compiled(kept(fit_kernel)), compiled(check_kernel)


def searched(
    objective: Objective,
    engine: Engine,
    windows: Window,
    start: Float[np.ndarray, "problems unknowns"],
    lower: Float[np.ndarray, "problems unknowns"],
    upper: Float[np.ndarray, "problems unknowns"],
) -> Solved:
    """One search for each problem at the engine's step, as NumPy arrays."""
    problems, limits = (
        (windows, start, lower, upper),
        (np.asarray(engine.tolerance), np.int32(engine.max_steps)),
    )
    if engine.generated or not on_cpu():
        objective = suited_to(objective, windows)
    width = engine.capacity if on_cpu() else narrowed(engine.capacity, len(start))
    lanes, traced = min(engine.lanes, width), np.int32(engine.substeps)

    def by_jax(few: Any, max_steps: int) -> Any:
        settings = {"optimizer": engine.optimizer, "tolerance": engine.tolerance, "substeps": engine.substeps}
        with AS_GPU(False), on_devices(cpu_devices()[:1]):
            plain = Engine.sized(objective, platform_of(), max_steps=max_steps, **settings)
            return searched(dataclasses.replace(objective, disjoint=False), plain, *few).searched

    if engine.generated and not engine.notes:
        try:
            outcome = search_in_threads(engine.optimizer, (objective, traced, *limits), problems, by_jax)
        except Unsupported as reason:
            engine.fall_back(reason)
        else:
            # The check runs once for a whole search, so its syncs cost less than a program for each step would.
            return in_blocks(
                lambda block, count: _compiled_check(objective, block[0], block[1], count, traced, lanes),
                (windows, outcome),
                width,
            )

    def kernel(block: Any, count: Any) -> Solved:
        (data, first, low, high), (tolerance, most), steps = block, limits, objective.steps(engine.substeps)
        return compiled_fit(
            objective, data, first, low, high, count, steps, tolerance, most, engine.optimizer, lanes
        )

    return in_blocks(kernel, problems, width)


def solve(
    objective: Objective,
    engine: Engine,
    windows: Window,
    starts: Float[np.ndarray, "windows starts unknowns"],
    lower: Float[np.ndarray, "windows unknowns"],
    upper: Float[np.ndarray, "windows unknowns"],
    chosen: Bool[np.ndarray, "windows starts"] | None = None,
    taken: Int[np.ndarray, "windows starts"] | None = None,
) -> Solved:
    """The best answer for each window that holds at half the step, as NumPy arrays.

    An optimizer will exploit the error of a coarse step. So a start whose answer does not hold, and which may
    yet beat its window's best, goes on from there with twice the steps.

    Only the starts that are `chosen` are used, at least one of each window. `taken` counts their steps so far.
    Of those, only a window's two most hopeful go on with finer steps.
    """
    most, margin = (starts.shape[1], 0) if chosen is None else (2, _WORTH_REFINING)
    chosen = np.ones(starts.shape[:2], bool) if chosen is None else chosen
    owner = np.nonzero(chosen)[0]

    def run(which: np.ndarray, points: np.ndarray, steps: Any) -> Solved:
        data, low, high = take((windows, lower, upper), owner[which])
        found = searched(objective, engine, data, points, low, high)
        return found._replace(steps=found.steps + steps)

    def trusted(handicap: Any = 0) -> np.ndarray:
        """The loss of each start whose answer holds, by window."""
        losses = np.full(chosen.shape, np.nan)
        losses[chosen] = np.where(solved.accurate & (solved.status != FAILED), solved.loss + handicap, np.inf)
        return losses

    solved: Any = run(np.arange(len(owner)), starts[chosen], 0 if taken is None else taken[chosen])
    while 2 * engine.substeps <= MOST_SUBSTEPS:
        engine = dataclasses.replace(engine, substeps=2 * engine.substeps)
        best = np.nanmin(trusted(), axis=1)[owner]
        hopes = np.nan_to_num(np.fmin(solved.searched, solved.loss), nan=np.inf)
        hopeful = ~solved.accurate & ((hopes < best * (1 - margin)) | np.isinf(best))
        order = np.lexsort((hopes, ~hopeful, owner))
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        pending = np.sort(order[hopeful[order] & (place < most)])
        if not len(pending):
            break
        for whole, part in zip(
            solved, run(pending, solved.point[pending], solved.steps[pending]), strict=True
        ):
            whole[pending] = part
    # A start that converged is preferred to one that is a hair lower but still on its way.
    ranks = trusted(
        np.where(solved.status == CONVERGED, 0, 1e3 * engine.tolerance * np.abs(np.nan_to_num(solved.loss)))
    )
    order = np.lexsort((ranks[chosen], owner))
    return take(solved, order[np.searchsorted(owner, np.arange(len(starts)))])
