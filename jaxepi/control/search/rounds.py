"""One round: a search and its check in one compiled kernel, repeated until the two agree."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ...backend.compiling import compiled, single_kernel
from ...core.errors import InputError, SolveError
from ...dynamics.pullback import MOST_SUBSTEPS
from ...optimize.loop import CONVERGED, FAILED
from ..limits import Multipliers, amounts, limits_of
from ..problem import ControlProblem
from .check import follow
from .fractional import MOST_FRACTIONAL_SUBSTEPS, Resolution, fractional_course
from .gradient import descend, effort
from .sweep import sweep

# How far the optimizer's cost may be from the check's. The plan's own error is of the order of its square.
AGREEMENT = 1e-4


@dataclasses.dataclass(frozen=True)
class Method:
    """How to search. With no `optimizer` it is the sweep, for which a `relaxation` of 0 adapts."""

    optimizer: optax.GradientTransformation | None
    relaxation: float
    tolerance: float
    max_steps: int

    @property
    def slack(self) -> float:
        """The share by which a converged plan may exceed a limit. A loose search cannot place it closer."""
        return min(max(math.sqrt(self.tolerance), 1e-4), 1e-3)


class Summary(NamedTuple):
    """A round's numbers.

    `gap` is what the best move within the bounds would save to first order, and `predicted_reduction` is the same
    allowing for the cost's own curvature. `effort` is the scale of the cost of using every control in full.
    """

    cost: Any
    gap: Any
    predicted_reduction: Any
    effort: Any
    steps: Any
    status: Any


class Round(NamedTuple):
    """A search and its check. `courses` and `parts` are the check's: of the plan, then of doing nothing."""

    controls: Any
    costates: Any
    courses: Any
    parts: Any
    history: Any
    excess: Any
    numbers: Any  # The summary, as one array because each result of a kernel costs a call some microseconds.

    @property
    def summary(self) -> Summary:
        return Summary(*self.numbers.tolist())

    @property
    def magnitude(self) -> float:
        """The size against which errors in the cost count. It stays above 0 when parts cancel or vanish."""
        sizes = np.abs(self.parts).reshape(2, -1, self.parts.shape[-1])
        plan, idle = (sizes.sum((1, 2)) / sizes.shape[1]).tolist()
        return max(plan, 1e-6 * idle if idle < math.inf else 0.0, 1e-300)


def solve_round(
    problem: ControlProblem,
    guess: Float[Array, "intervals entries"],
    settings: Float[Array, " 4"],
    multipliers: Multipliers | None,
    static: tuple[Any, Any, int],
) -> Round:
    """The pure kernel.

    `settings` holds the substeps, the relaxation, the tolerance and the most steps, which can change without
    compiling. `static` holds the optimizer, the sweep's substeps or a fractional `Resolution`, and the length of
    the history.
    """
    (substeps, relaxation, tolerance, max_steps), (optimizer, fixed_steps, length) = settings, static
    rates_of_change = jax.jit(problem.rates_of_change)  # Traced once, for the many stages that call it.
    if optimizer is None:
        found = sweep(problem, rates_of_change, guess, fixed_steps, relaxation, tolerance, max_steps, length)
    else:
        substeps = substeps.astype(jnp.int32) if problem.order is None else fixed_steps
        found = descend(
            problem, rates_of_change, guess, substeps, multipliers, optimizer, tolerance, max_steps, length
        )
    (lower, upper, in_use), grid = problem.box, problem.grid
    check = (
        follow
        if problem.order is None
        else functools.partial(fractional_course, resolution=fixed_steps.finer())
    )
    courses, parts = jax.lax.map(
        lambda in_use: check(problem._replace(box=jnp.stack([lower, upper, in_use])), found.controls),
        jnp.stack([in_use, 0 * in_use]),
    )
    room = jnp.abs(found.controls - jnp.where(found.gradient > 0, lower, upper))
    slope, effort_curvature = (
        jnp.where(room > 0, jnp.abs(found.gradient), 0),
        effort(problem, rates_of_change),
    )
    curvature = grid.by_interval(jnp.diff(grid.times))[:, None] * effort_curvature / (upper - lower) ** 2
    move = jnp.where(curvature > 0, jnp.minimum(slope / curvature, room), room)
    gap, predicted_reduction, full = (
        jnp.sum(slope * room),
        jnp.sum(slope * move),
        grid.times[-1] * jnp.sum(effort_curvature),
    )
    numbers = jnp.array(Summary(found.cost, gap, predicted_reduction, full, found.steps, found.status))
    costates = problem.layout.compartments.pack(found.costates, grid.times.shape + problem.layout.members)
    return Round(found.controls, costates, courses, parts, found.history, found.excess, numbers)


compiled_round: Any = compiled(single_kernel(solve_round))
# Reverse mode through the memory sum scatters, which a single kernel cannot.
_fractional_round: Any = compiled(solve_round)


def usage(problem: ControlProblem, found: Round) -> list[np.ndarray]:
    """What each cap and then each budget measures on the checked course, as a share of its limit."""
    layout, grid = problem.layout, problem.grid
    states, flows = layout.course(found.courses[0])
    spans = np.bincount(grid.owner, np.diff(grid.times))
    used = amounts(layout, states, flows, found.controls * problem.box[2], spans)
    return [amount / limit for amount, limit in zip(used, limits_of(problem), strict=True)]


class Rounds:
    """Runs the kernel, and shortens the solver's step whenever the check disagrees with the optimizer."""

    def __init__(self, problem: ControlProblem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.substeps, self.history = 1, []

    def run(self, guess: np.ndarray, multipliers: Multipliers | None) -> tuple[Round, str]:
        """One search from `guess`, repeated with shorter steps until it is accurate, and its status."""
        method, fractional = self.method, self.problem.order is not None
        most = MOST_FRACTIONAL_SUBSTEPS if fractional else MOST_SUBSTEPS
        while True:
            settings = np.array([self.substeps, method.relaxation, method.tolerance, method.max_steps])
            fixed_steps = (
                Resolution.of(self.problem, self.substeps)
                if fractional
                else 0
                if method.optimizer
                else self.substeps
            )
            static = (method.optimizer, fixed_steps, max(method.max_steps, 2000))
            arrays = (_fractional_round if fractional else compiled_round)(
                self.problem, guess, settings, multipliers, static
            )
            found = Round._make(None if each is None else np.asarray(each) for each in arrays)
            summary, error = found.summary, self._error(found)
            if summary.status == FAILED and summary.steps == 1 and not self.history:
                self._diagnose(found, error)
            last = error <= AGREEMENT or self.substeps == most
            # A plan made with far too long a step is no guide to the next.
            if last or error < 0.01:
                guess = found.controls
                self.history.append(found.history[: int(summary.steps)])
            if last:
                return found, self._status(found) if error <= AGREEMENT else "inaccurate"
            # Halving the step cuts RK4's error sixteen times.
            self.substeps = min((2 if error < 8 * AGREEMENT else 4) * self.substeps, most)

    def _status(self, found: Round) -> str:
        summary = found.summary
        if summary.status != CONVERGED:
            return "failed" if summary.status == FAILED else "max_steps"
        # An optimizer can come to rest far from any minimum: on a kink, or with too small a step.
        allowed = max(0.05, 10 * math.sqrt(self.method.tolerance)) * found.magnitude
        return "stalled" if self.method.optimizer and summary.predicted_reduction > allowed else "converged"

    def _error(self, found: Round) -> float:
        """How far the optimizer and the check differ on the cost and the constraints. It may be NaN."""
        problem = self.problem
        checked = float(found.parts[0].sum()) / max(problem.layout.sets, 1)
        error = abs(found.summary.cost - checked) / found.magnitude
        if found.excess is None:
            return error
        # The optimizer has no constraint at the first time, which no control can change.
        shares, caps = usage(problem, found), len(problem.layout.caps.blocks)
        later = [each[1:] if len(each) > 1 else each for each in shares[:caps]] + shares[caps:]
        checked = np.concatenate([np.ravel(each) for each in later])
        mismatch = np.max(np.abs(checked - 1 - found.excess) / np.maximum(checked, 1))
        return float(np.maximum(error, 2 * mismatch))

    def _diagnose(self, found: Round, error: float) -> None:
        """Raise if the first evaluation failed for a reason that no shorter step can mend."""
        if not np.isfinite(found.courses[0]).all():
            raise SolveError(
                f"{type(self.problem.model).__name__} cannot be solved at the first guess: "
                "it became infinite or NaN, or is too stiff. Check it with simulate, or give another guess."
            )
        names = self.problem.parts
        for name, value in zip(names, found.parts[0].reshape(-1, len(names)).mean(0), strict=True):
            if not np.isfinite(value):
                raise InputError(
                    f"The cost must be a finite scalar, but its {name} part is not finite at the first "
                    "guess. Look for a NaN, a log of 0 or a division by 0, and keep the bounds away from it."
                )
        if error <= AGREEMENT:
            raise InputError(
                "The cost has no finite slope at the first guess, as with a square root at 0. "
                "Keep the bounds away from that point, or smooth the cost."
            )
