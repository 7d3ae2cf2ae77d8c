"""The whole search: one round, or as many as it takes the method of multipliers to keep every limit."""

import math
from typing import NamedTuple

import numpy as np

from ..limits import Multipliers, constraint_count
from ..problem import ControlProblem
from .rounds import Method, Round, Rounds, usage

_MOST_ROUNDS = 40


class Searched(NamedTuple):
    """The last round, what became of the search, the objective after every step, and the steps to a piece."""

    last: Round
    status: str
    history: np.ndarray
    substeps: int


def search(problem: ControlProblem, guess: np.ndarray, method: Method) -> Searched:
    """Solve a problem from `guess`."""
    rounds = Rounds(problem, method)
    last, status = rounds.run(guess, None) if problem.limits is None else _within_limits(rounds, guess)
    return Searched(last, status, np.concatenate(rounds.history), rounds.substeps)


def _within_limits(rounds: Rounds, guess: np.ndarray) -> tuple[Round, str]:
    """Start from the best plan without limits, which is the answer if it keeps them."""
    problem, slack = rounds.problem, rounds.method.slack
    free, status = rounds.run(guess, Multipliers(np.zeros(constraint_count(problem)), np.zeros(())))

    def worst(found: Round) -> float:
        return max(float(np.max(share)) for share in usage(problem, found)) - 1

    if status == "inaccurate" or worst(free) <= slack / 10:
        return free, status
    # The first penalty is of the size of the cost, or of full effort if doing nothing is free.
    scale = max(float(np.abs(free.parts[0]).mean()), free.summary.effort) or 1.0
    attempts = []
    # The search is local, so limits are called infeasible only if they also fail from both extremes.
    for start in (free.controls, *(np.tile(problem.box[side], (len(guess), 1)) for side in (1, 0))):
        found, status = _multipliers(rounds, start, free.excess, scale)
        if status != "infeasible":
            # All that can still break a cap is the initial state.
            return found, "infeasible" if status == "converged" and worst(found) > slack else status
        attempts.append(found)
    return min(attempts, key=worst), "infeasible"


def _multipliers(rounds: Rounds, guess: np.ndarray, over: np.ndarray, scale: float) -> tuple[Round, str]:
    """Raise the multiplier of each broken constraint, and the penalty's weight when that alone is too slow.

    This is the method of multipliers (Nocedal and Wright, 2006, framework 17.3).
    """
    slack = rounds.method.slack
    weight = scale / max(1.0, float(np.sum(np.maximum(over, 0) ** 2)))
    multipliers, before, stalls, left = np.zeros(len(over)), math.inf, 0, _MOST_ROUNDS
    while True:
        found, status = rounds.run(guess, Multipliers(multipliers, np.asarray(weight)))
        if status in ("inaccurate", "failed"):
            return found, status
        # This is 0 when each constraint either binds exactly or has no multiplier.
        off = np.maximum(found.excess, -multipliers / weight)
        distance, guess = float(np.abs(off).max()), found.controls
        multipliers = multipliers + weight * off
        if distance <= slack / 2 and abs(multipliers @ off) <= slack / 10 * found.magnitude:
            return found, status
        # An excess that outweighs any cost a thousand times, and still does not shrink, cannot be removed.
        broken = float(np.sum(np.maximum(found.excess, 0) ** 2))
        stalls = stalls + 1 if distance > 0.95 * before and weight * broken > 1e3 * scale else 0
        if stalls >= 2 and found.excess.max() > slack and status != "max_steps":
            return found, "infeasible"
        if (left := left - 1) == 0:
            return found, "max_steps"
        if distance > 0.25 * before:
            weight *= 5
        before = distance
