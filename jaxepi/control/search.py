"""Rounds of optimisation, until the check agrees with the optimizer and every limit holds."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..core.compiling import compiled, single_kernel
from ..core.errors import InputError, SolveError
from ..optimize.loop import CONVERGED, FAILED
from .check import follow
from .gradient import MOST_SUBSTEPS, descend, effort
from .limits import Prices, amounts, limits_of
from .problem import Problem, packed, unpacked
from .sweep import sweep

AGREEMENT = (
    1e-4  # Between the optimizer's cost and the check's. The plan's own error is of its square's order.
)
SLACK = 1e-4  # The share by which a converged plan may exceed a limit.
_MOST_ROUNDS = 40


@dataclasses.dataclass(frozen=True)
class Method:
    """How to search. With no `optimizer` it is the sweep, for which a `relaxation` of 0 adapts."""

    optimizer: optax.GradientTransformation | None
    relaxation: float
    tolerance: float
    max_steps: int


class Round(NamedTuple):
    """One search and its check. `courses` and `parts` are the check's: of the plan, then of doing nothing."""

    controls: Any
    costates: Any
    courses: Any
    parts: Any
    history: Any
    excess: Any
    summary: Any  # The optimizer's cost, the first-order gap, the scale of effort, the steps and the status.


class Outcome(NamedTuple):
    """The last round, what became of the search, the cost after every step, and the steps to a piece."""

    last: Round
    status: str
    history: np.ndarray
    substeps: int


def solve_round(
    problem: Problem,
    guess: Float[Array, "intervals entries"],
    settings: Float[Array, " 3"],
    prices: Prices | None,
    static: tuple[Any, int, int],
) -> Round:
    """The pure kernel. `settings` holds substeps, relaxation and tolerance, which can change without compiling.

    `static` holds the optimizer, the sweep's substeps and the most steps.
    """
    (substeps, relaxation, tolerance), (optimizer, sweep_substeps, max_steps) = settings, static
    if optimizer is None:
        found = sweep(problem, guess, sweep_substeps, relaxation, tolerance, max_steps)
    else:
        found = descend(problem, guess, substeps.astype(jnp.int32), prices, optimizer, tolerance, max_steps)
    lower, upper, in_use = problem.box
    courses, parts = jax.lax.map(
        lambda in_use: follow(problem._replace(box=jnp.stack([lower, upper, in_use])), found.controls),
        jnp.stack([in_use, 0 * in_use]),
    )
    room = found.controls - jnp.where(found.gradient > 0, lower, upper)
    gap = jnp.sum(jnp.where(room == 0, 0, found.gradient * room))
    scale = 0.0 if prices is None else problem.grid.times[-1] * jnp.sum(effort(problem))
    costates = packed(list(found.costates.values()), 2 if problem.layout.sets else 1)
    summary = jnp.array([found.cost, gap, scale, found.steps, found.status])
    return Round(found.controls, costates, courses, parts, found.history, found.excess, summary)


_solve_round = compiled(single_kernel(solve_round))


def search(problem: Problem, guess: np.ndarray, method: Method) -> Outcome:
    """Solve a problem from `guess`."""
    rounds = _Rounds(problem, method)
    if problem.limits is None:
        last, status = rounds.checked(guess, None)
    else:
        last, status = _within_limits(rounds, guess)
    return Outcome(last, status, np.concatenate(rounds.history), rounds.substeps)


def magnitude(found: Round) -> float:
    """The size against which errors in the cost are measured. It stays above 0 when parts cancel or vanish."""
    sizes = np.abs(found.parts).reshape(2, -1, found.parts.shape[-1])
    plan, idle = (sizes.sum((1, 2)) / sizes.shape[1]).tolist()
    return max(plan, 1e-6 * idle if idle < math.inf else 0.0, 1e-300)


def measured(problem: Problem, found: Round) -> list[tuple[Any, Any]]:
    """What each cap and then each budget measures on the checked course, with its limit."""
    layout, grid = problem.layout, problem.grid
    course = unpacked(layout.compartments + layout.flows, found.courses[0])
    states = {name: course.pop(name) for name, _ in layout.compartments}
    spans = np.bincount(grid.owner, np.diff(grid.times))
    used = amounts(layout, states, course, found.controls * problem.box[2], spans)
    return list(zip(used, limits_of(problem), strict=True))


class _Rounds:
    """Runs the kernel, and shortens the solver's step whenever the check disagrees with the optimizer."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.substeps, self.history = 1, []

    def run(self, guess: np.ndarray, prices: Prices | None) -> Round:
        method = self.method
        settings = np.array([self.substeps, method.relaxation, method.tolerance])
        static = (method.optimizer, 0 if method.optimizer else self.substeps, method.max_steps)
        found = _solve_round(self.problem, guess, settings, prices, static)  # pyright: ignore[reportArgumentType]
        return Round(*(None if each is None else np.asarray(each) for each in found))

    def checked(self, guess: np.ndarray, prices: Prices | None) -> tuple[Round, str]:
        """One search from `guess`, repeated with shorter steps until it is accurate, and its status."""
        while True:
            found = self.run(guess, prices)
            cost, _, _, steps, code = found.summary.tolist()
            error = abs(cost - found.parts[0].sum() / max(self.problem.layout.sets, 1)) / magnitude(found)
            if found.excess is not None:
                error = max(error, 2 * self._drift(found))
            if code == FAILED and steps == 1 and not self.history:
                self._diagnose(found)
            accurate = error <= AGREEMENT
            if accurate or self.substeps == MOST_SUBSTEPS:
                self.history.append(found.history[: int(steps)])
                status = {CONVERGED: "converged", FAILED: "failed"}.get(int(code), "max_steps")
                return found, status if accurate else "inaccurate"
            # RK4's error falls with the fourth power of the step. A plan made on a far too long one is no guide.
            if error < 0.01:
                guess = found.controls
                self.history.append(found.history[: int(steps)])
            factor = 2 if error < 8 * AGREEMENT else 4
            self.substeps = min(factor * self.substeps, MOST_SUBSTEPS)

    def _drift(self, found: Round) -> float:
        """How far the optimizer and the check differ on the constraints that bind, or nearly."""
        pairs, caps = measured(self.problem, found), len(self.problem.layout.caps)
        # The optimizer has no constraint at the first time, which no control can change.
        later = [
            (amount[1:] if index < caps and len(amount) > 1 else amount) / limit
            for index, (amount, limit) in enumerate(pairs)
        ]
        checked, seen = np.concatenate([np.ravel(each) for each in later]), found.excess + 1
        return float(np.max(np.abs(checked - seen) / np.maximum(checked, 1)))

    def _diagnose(self, found: Round) -> None:
        """Raise if the first evaluation failed for a reason that no shorter step can mend."""
        problem = self.problem
        if not np.isfinite(found.courses[0]).all():
            raise SolveError(
                f"{type(problem.model).__name__} cannot be solved with the controls at their first guess: it became "
                "infinite or NaN, or is too stiff. Check it with simulate, or give another guess."
            )
        names = problem.parts
        for name, value in zip(names, found.parts[0].reshape(-1, len(names)).mean(0), strict=True):
            if not np.isfinite(value):
                raise InputError(
                    f"The cost must be a finite scalar, but its {name} part comes to {value} at the first guess. "
                    "Look for a log of 0 or a division by 0, and keep the bounds away from it."
                )
        if abs(
            found.summary[0] - found.parts[0].sum() / max(problem.layout.sets, 1)
        ) <= AGREEMENT * magnitude(found):
            raise InputError(
                "The cost has no finite slope at the first guess, as with a square root at 0. "
                "Keep the bounds away from that point, or smooth the cost."
            )


def _within_limits(rounds: _Rounds, guess: np.ndarray) -> tuple[Round, str]:
    """The method of multipliers, from the best plan without limits."""
    problem = rounds.problem
    layout, pieces = problem.layout, len(problem.grid.owner)
    nothing = {
        name: np.zeros((pieces, *[layout.sets][: layout.sets], *shape)) for name, shape in layout.compartments
    }
    flows = {name: np.zeros((pieces, *[layout.sets][: layout.sets], *shape)) for name, shape in layout.flows}
    count = sum(np.size(each) for each in amounts(layout, nothing, flows, guess, np.zeros(len(guess))))
    free, status = rounds.checked(guess, Prices(np.zeros(count), np.zeros(())))

    def worst(found: Round) -> float:
        return max(float(np.max(amount / limit)) for amount, limit in measured(problem, found)) - 1

    if status == "inaccurate" or worst(free) <= SLACK / 10:
        return free, status
    scale = max(magnitude(free), free.summary[2]) if max(magnitude(free), free.summary[2]) > 1e-300 else 1.0
    attempts = []
    # The search is local, so limits are called infeasible only if they also fail from both extremes.
    for start in (free.controls, *(np.tile(problem.box[side], (len(guess), 1)) for side in (1, 0))):
        found, status = _multipliers(rounds, start, free.excess, scale)
        if status != "infeasible":
            # What is left to break a cap is the initial state.
            return found, "infeasible" if status == "converged" and worst(found) > SLACK else status
        attempts.append(found)
    return min(attempts, key=worst), "infeasible"


def _multipliers(rounds: _Rounds, guess: np.ndarray, over: np.ndarray, scale: float) -> tuple[Round, str]:
    weight = scale / max(1.0, float(np.sum(np.maximum(over, 0) ** 2)))
    multipliers, before, stalls = np.zeros(len(over)), math.inf, 0
    for _ in range(_MOST_ROUNDS):
        found, status = rounds.checked(guess, Prices(multipliers, np.asarray(weight)))
        if status in ("inaccurate", "failed"):
            return found, status
        # This is 0 when each constraint either binds exactly or has no price.
        off = np.maximum(found.excess, -multipliers / weight)
        distance, guess = float(np.abs(off).max()), found.controls
        multipliers = multipliers + weight * off
        if distance <= SLACK / 2 and abs(multipliers @ off) <= 1e-5 * magnitude(found):
            return found, status
        # An excess that outweighs any cost a thousand times, and still does not shrink, cannot be removed.
        broken = float(np.sum(np.maximum(found.excess, 0) ** 2))
        stalls = stalls + 1 if distance > 0.95 * before and weight * broken > 1e3 * scale else 0
        if stalls >= 2 and found.excess.max() > SLACK:
            return found, "infeasible" if status == "converged" or broken > 1e-4 else status
        if distance > 0.25 * before:
            weight *= 5
        before = distance
    return found, "max_steps"  # pyright: ignore[reportPossiblyUnbound]
