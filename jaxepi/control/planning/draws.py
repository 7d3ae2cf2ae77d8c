"""One plan for many draws: the least expected cost, with caps that hold in all but a share `risk` of them.

It is the scenario approach with discarding (Campi and Garatti, 2011). The caps are imposed on some draws, of which
the hardest few are excused. If j of n draws then break a cap or bind it, the chance that a new draw breaks one is
about Beta(j, n - j + 1), which says how many may be excused. Choosing the hardest is greedy, and the problem is not
convex, so that is no proof: the risk is then measured on draws that were kept from the search.

Few draws decide a plan. So the search sees only some that stand for the cost and some that are near a cap. All the
others are then followed under its plan, and those that break a cap join the next search.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ...backend.batching import take
from ...core.errors import SolveError
from ..limits import UNCERTAIN, usage
from ..posing.pose import Posed
from ..posing.rules import CONFIDENCE, SEARCHED
from ..problem import ControlProblem
from ..search.kernel import Round
from ..search.rounds import Method, Searched, check
from .timing import well_timed

# The draws in one search, and how many of them stand for the cost when the rest must guard the caps.
MEMBERS, _COSTED = 64, 40
# After so many searches no more draws are excused, so that those which must hold can only grow.
_OPEN_SEARCHES, _MOST_SEARCHES = 8, 24
MOST_PATHS = 1000


def batch_width(tasks: Sequence[Posed]) -> int:
    """How many numbers the searches compute side by side: every compartment, in each parameter set of each plan."""
    layouts = [each.problem.layout for each in tasks]
    return sum(max(layout.sets, 1) * layout.compartments.size for layout in layouts)


def best_plans(tasks: Sequence[Posed], method: Method) -> list[Searched]:
    """Each task's best plan. They must have the same rules."""
    sampled = [
        each.subject.drawn and (each.subject.sets > MEMBERS or bool(each.rules.risk)) for each in tasks
    ]
    whole = [each for each, alone in zip(tasks, sampled, strict=True) if not alone]
    found = iter(well_timed(whole, method) if whole else ())
    return [
        _over_draws(each, method) if alone else next(found)
        for each, alone in zip(tasks, sampled, strict=True)
    ]


def _over_draws(posed: Posed, method: Method) -> Searched:
    from scipy.stats import binom

    count, risk = posed.subject.sets, posed.rules.risk
    shuffled = np.random.default_rng(0).permutation(count)
    searched, fresh = np.split(shuffled, [round(SEARCHED * count) if risk else count])
    allowed = int(binom.ppf(1 - CONFIDENCE, len(searched), risk)) if risk else 0
    draws = _Draws(posed, min(MEMBERS, len(searched)), method)
    found = _search(posed, draws, searched, allowed)

    notes = {}
    if risk:
        broken = int(np.sum(draws.outcomes(found.problem, found.last.controls, fresh)[1] > 1 + method.slack))
        notes = {"searched_draws": len(searched), "fresh_draws": len(fresh), "fresh_broken": broken}
        if found.status == "converged" and binom.sf(broken - 1, len(fresh), risk) < 0.01:
            found = found._replace(status="risky")
    return draws.reported(
        found, np.linspace(0, count - 1, min(count, MOST_PATHS)).round().astype(int)
    ).noting(**notes)


def _search(posed: Posed, draws: "_Draws", searched: np.ndarray, allowed: int) -> Searched:
    """The cheapest plan found under which at most `allowed` of the `searched` draws break a cap or bind it."""
    method, limited = draws.method, draws.uncertain.any()
    costs, reach = draws.outcomes(posed.problem, posed.guess, searched)
    size = _COSTED if limited and len(searched) > MEMBERS else draws.width
    best, least, found, history = None, np.inf, None, []
    costed = excused = binding = searched[:0]
    weights, support = np.zeros(0), 1
    for turn in range(_MOST_SEARCHES):
        hardest, before = searched[np.argsort(-reach, kind="stable")], excused
        excused = hardest if turn < _OPEN_SEARCHES else hardest[np.isin(hardest, excused)]
        excused = excused[: max(allowed - support, 0)]
        if found is not None and found.status != "converged" and set(excused) == set(before):
            break
        if turn < 2:  # The first plan shows which draws are costly under a plan.
            costed, weights = _representatives(searched, costs, size)
        known = binding[~np.isin(binding, [*excused, *costed])][: 2 * (draws.width - size) // 3]
        others = hardest[~np.isin(hardest, [*excused, *costed, *known])]
        members = np.concatenate([costed, known, others, excused])[: draws.width]
        problem = draws.some(
            posed.problem, members, np.pad(weights, (0, draws.width - size)), ~np.isin(members, excused)
        )
        (found,) = well_timed([posed._replace(problem=problem)], method)
        history.append(found.history)
        if found.status in ("failed", "inaccurate"):
            break
        rules = posed.rules._replace(starts=1)
        posed = posed._replace(guess=found.last.controls, placed=found.notes.get("placed"), rules=rules)
        costs, reach = draws.outcomes(found.problem, found.last.controls, searched)
        if found.status != "converged":
            continue
        pressed = members[(found.last.multipliers[..., draws.uncertain] > 0).any((0, 2)) if limited else []]
        binding, support = np.array([*dict.fromkeys([*pressed, *binding])], int), max(len(pressed), 1)
        broken = int(np.sum(reach > 1 + method.slack))
        if broken == 0 or broken + support <= allowed:
            gain = least - (cost := costs.mean() + found.price_paid)
            best, least = (found, cost) if gain > 0 else (best, least)
            spent = broken + support >= allowed - allowed // 10
            if turn and (spent or gain <= 1e-3 * found.last.magnitude):
                break
    assert found is not None
    if best is None and found.status == "converged":
        found = found._replace(status="max_steps")
    return (best or found)._replace(history=np.concatenate(history))


def _representatives(which: np.ndarray, costs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws that stand for the mean cost, and their weights: the most typical of each stratum of like cost."""
    strata = np.array_split(np.argsort(costs, kind="stable"), count)
    typical = [each[np.abs(costs[each] - costs[each].mean()).argmin()] for each in strata]
    return which[typical], np.array([len(each) for each in strata]) / len(which)


class _Draws:
    """All the draws of a problem, from which it makes problems of one `width`, so that one kernel serves."""

    def __init__(self, posed: Posed, width: int, method: Method) -> None:
        self.whole, self.width, self.method = posed.problem, width, method
        limits = posed.problem.layout.limits
        self.uncertain = limits.mask(key for key in limits.shapes if key[0] in UNCERTAIN)
        self.peaks = limits.mask(key for key in limits.shapes if key[0] == "peak")
        if self.whole.limits is not None:
            self.uncertain &= self.whole.limits.shares[0] > 0

    def some(
        self, problem: ControlProblem, which: np.ndarray, weights: np.ndarray, guarded: np.ndarray
    ) -> ControlProblem:
        """`problem` for some draws, with their weights in the cost, and with the caps on those that are `guarded`."""
        limits = problem.limits
        if limits is not None and self.whole.limits is not None:
            shares = np.where(self.uncertain, guarded[:, None], self.whole.limits.shares[: len(which)])
            limits = limits._replace(shares=np.where(self.peaks, weights[:, None], shares))
        model, initial = take((self.whole.model, self.whole.initial), which)
        layout = dataclasses.replace(problem.layout, sets=len(which))
        return problem._replace(layout=layout, model=model, initial=initial, limits=limits, weights=weights)

    def _alike(self, problem: ControlProblem, which: np.ndarray) -> ControlProblem:
        return self.some(problem, which, np.full(len(which), 1 / len(which)), np.ones(len(which), bool))

    def _followed(self, problem: ControlProblem, controls: np.ndarray, which: np.ndarray) -> Iterator[Round]:
        """The checked course of each block of draws. The last is filled up with its last draw."""
        blocks = np.pad(which, (0, -len(which) % self.width), "edge").reshape(-1, self.width)
        for several in np.array_split(blocks, 1 + len(blocks) // 16):
            rounds = check([self._alike(problem, block) for block in several], controls, self.method)
            for block, found in zip(several, rounds, strict=True):
                if len(failed := block[~np.isfinite(found.courses[0, -1]).all(-1)]):
                    raise SolveError(
                        f"Some draws cannot be solved, among them one of {sorted(set(failed.tolist()))}: it became "
                        "infinite or NaN, or is too stiff. Check them with simulate(outbreak.draw(i), ...)."
                    )
                yield found

    def outcomes(
        self, problem: ControlProblem, controls: np.ndarray, which: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's cost, and the most that it takes of any cap or supply."""
        costs, reach = [], []
        for found in self._followed(problem, controls, which):
            costs.append(found.parts[0].sum(-1))
            taken = usage(problem, found.amounts) if self.uncertain.any() else np.zeros((1, self.width, 0))
            reach.append(np.max(taken[..., self.uncertain[: taken.shape[-1]]], axis=(0, 2), initial=0))
        return np.concatenate(costs)[: len(which)], np.concatenate(reach)[: len(which)]

    def reported(self, found: Searched, which: np.ndarray) -> Searched:
        """A search with the courses and costs of these draws in place of its own."""
        rounds = list(self._followed(found.problem, found.last.controls, which))
        joined = {
            name: np.concatenate([getattr(each, name) for each in rounds], axis).take(range(len(which)), axis)
            for name, axis in (("courses", 2), ("parts", 1), ("amounts", 1))
            if getattr(rounds[0], name) is not None
        }
        return found._replace(problem=self._alike(found.problem, which), last=found.last._replace(**joined))
