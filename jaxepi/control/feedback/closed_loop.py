"""`closed_loop`: feedback, a fixed plan and a threshold rule, tried on stochastic outbreaks."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...backend.placement import job
from ...core.arrays import require_count, require_positive
from ...core.errors import InputError, SolveError, require_names
from ...core.outbreak import Outbreak
from ..assembly import as_plan, explanation
from ..batches.running import split_options
from ..limits import label, terms
from ..optimal_control import choose_method
from ..planning.draws import best_plans
from ..posing.outbreaks import now_of
from ..posing.pose import Posed, pose
from ..problem import LOWER, REST, UPPER, ControlProblem
from ..search.rounds import Method, search
from .trial import Trial
from .world import Surveillance, World

# From the world so far and an interval's number, to each outbreak's controls for that interval.
Policy = Callable[[World, int], np.ndarray]
# These would have to be carried from each plan to the next, and the threshold rule could not keep them.
_REFUSED = ("peak", "supply", "budgets", "ramp", "active", "levels", "stay")
_USUAL_RISK, _WEEK = 0.05, 7
_THRESHOLDS, _STRENGTHS = np.geomspace(0.01, 1.5, 12), np.linspace(0.3, 1, 8)


@job
def closed_loop(
    outbreak: Any,
    *,
    observe: str,
    fraction: float = 1.0,
    dispersion: float = 20.0,
    delay: int = 3,
    truth: Any = None,
    paths: int = 200,
    seed: int = 0,
    **options: Any,
) -> Trial:
    """Try planning again at each report, beside the fixed plan and a threshold rule, on stochastic outbreaks.

    At the start of each interval, feedback tracks the state and the rates from the reports so far, plans for the rest
    of the horizon from a cautious reading of them, and applies that plan's first interval.

    Args:
        outbreak: What the planner believes at first: a posterior, or an `Outbreak` of draws.
        observe: The flow or the compartment that is reported each day.
        fraction: The share of it that is reported.
        dispersion: The size of the reports' negative binomial noise.
        delay: How many days late the reports come.
        truth: Draws from which the outbreaks take their true rates and starts. By default, the planner's own.
        paths: How many outbreaks each policy is tried on.
        seed: Chooses the outbreaks and the reports.
        **options: The keywords of `optimal_control`, with caps on compartments as the only limits. Intervals must be
            whole days. `risk` is 0.05 by default.
    """
    import pandas as pd

    given, searching, running = split_options(options)
    posed = _posed(outbreak, given, running)
    layout = posed.problem.layout
    require_names("compartment or flow", [observe], layout.columns.shapes, "observe")
    if require_positive(fraction, "fraction") > 1:
        raise InputError(
            f"fraction is the share that is reported, so it cannot be above 1, and it is {fraction:g}."
        )
    noise = require_positive(dispersion, "dispersion")
    reporting = Surveillance(observe, float(fraction), noise, require_count(delay, "delay", 0))
    drawn, paths = _truth(truth, posed), require_count(paths, "paths", 2)
    order = np.random.default_rng(require_count(seed, "seed", 0)).permutation(drawn.draws or 0)
    which = np.resize(order, paths)

    method = choose_method(posed, **searching)
    (fixed,) = best_plans([posed], method)
    if fixed.status != "converged":
        raise SolveError(f"There is no fixed plan to compare with. {explanation(posed, method, fixed)}")

    def tried(policy: Policy, copies: int = 1) -> tuple[World, np.ndarray]:
        return _run(World(drawn.draw(np.tile(which, copies)), posed.problem, reporting, seed), posed, policy)

    single = pose(posed.subject.first, None, **given | {"risk": None, "guess": None}).problem
    feedback = _Replanning(posed, single, fixed.last.controls, reporting, paths, method, fixed.substeps)
    runs = {
        "feedback": tried(feedback),
        "fixed plan": tried(lambda _, k: np.tile(fixed.last.controls[k], (paths, 1))),
    }
    outcomes = {
        name: (world.total_cost(), np.transpose(world.usage), rows) for name, (world, rows) in runs.items()
    }

    # The thresholds range about the most reports a day that a well-run outbreak has.
    usual = max(float(np.median(runs["feedback"][0].reports.max(1, initial=0))), 1.0)
    settings = np.array(list(itertools.product(usual * _THRESHOLDS, _STRENGTHS)))
    world, rows = tried(_threshold_rule(posed, *np.repeat(settings, paths, axis=0).T), len(settings))
    each = [
        v.reshape(len(settings), paths, *v.shape[1:])
        for v in (world.total_cost(), np.transpose(world.usage), rows)
    ]
    costs, broken = each[0].mean(1), (each[1].max(2) > 1).mean(1)
    # The best is the cheapest that keeps the risk, or is as safe as feedback. If none does, it is the safest.
    allowed = max(posed.rules.risk or 0, np.mean(outcomes["feedback"][1].max(1) > 1))
    best = np.lexsort((costs, np.maximum(broken, allowed)))[0]
    outcomes["threshold rule"] = each[0][best], each[1][best], each[2][best]
    table = {"threshold": settings[:, 0], "strength": settings[:, 1], "cost": costs, "broken": broken}
    return Trial(
        costs={name: found[0] for name, found in outcomes.items()},
        usage={name: found[1] for name, found in outcomes.items()},
        controls={name: layout.controls.unpack(found[2]) for name, found in outcomes.items()},
        thresholds=pd.DataFrame(table | {"best": np.arange(len(settings)) == best}),
        plan=as_plan(posed, method, fixed),
        replans=dict(feedback.statuses),
        settings=reporting._asdict() | {"risk": posed.rules.risk, "seed": seed},
    )


def _posed(outbreak: Any, given: dict[str, Any], running: Mapping[str, Any]) -> Posed:
    if refused := [
        *(name for name in running if name != "device"),
        *(name for name in _REFUSED if given[name]),
    ]:
        raise InputError(
            f"closed_loop takes no {' or '.join(refused)}. Its only limits are caps on compartments."
        )
    outbreak = now_of(outbreak)
    if not isinstance(outbreak, Outbreak) or outbreak.draws is None or not given["caps"]:
        raise InputError(
            "closed_loop needs caps, and the draws of a posterior or of Outbreak.stack(outbreaks)."
        )
    posed = pose(outbreak, None, **given | {"risk": _USUAL_RISK if given["risk"] is None else given["risk"]})
    for key in posed.asked:
        if not set(terms(key[1])) <= set(posed.problem.initial):
            raise InputError(f"closed_loop takes only caps on compartments. Leave out {label(*key)}.")
    days = np.append(posed.edges, posed.ends[-1])
    if np.abs(days - days.round()).max() > 1e-9:
        raise InputError(
            "Reports come daily, so intervals and any aftermath must be whole days, such as range(0, 180, 7)."
        )
    return posed


def _truth(truth: Any, posed: Posed) -> Outbreak:
    believed = posed.subject.outbreaks[0]
    truth = believed if truth is None else now_of(truth)
    if isinstance(truth, Outbreak) and truth.draws is None:
        truth = Outbreak.stack([truth])
    if (
        not isinstance(truth, Outbreak)
        or not isinstance(truth.model, type(believed.model))
        or truth.date != believed.date
    ):
        raise InputError(
            "truth must be an Outbreak of the same model and date as the planner's, with other values."
        )
    return truth


def _run(world: World, posed: Posed, policy: Policy) -> tuple[World, np.ndarray]:
    """The world at the end, and the controls that each outbreak had in each interval."""
    chosen = []
    for interval, days in enumerate(np.diff(posed.edges)):
        chosen.append(policy(world, interval))
        world.advance(chosen[-1], round(days))
    if aftermath := round(posed.ends[-1] - posed.edges[-1]):
        world.advance(np.broadcast_to(posed.problem.box[REST], chosen[-1].shape), aftermath)
    return world, np.stack(chosen, axis=1)


def _threshold_rule(posed: Posed, thresholds: np.ndarray, strengths: np.ndarray) -> Policy:
    """A share of full effort while the last week's reports average over a threshold, and rest otherwise."""
    box = np.asarray(posed.problem.box)
    rest = box[REST].clip(box[LOWER], box[UPPER])
    furthest = np.where(box[UPPER] - rest >= rest - box[LOWER], box[UPPER], box[LOWER])

    def policy(world: World, _: int) -> np.ndarray:
        recent = world.reports[:, -_WEEK:]
        on = recent.sum(1) > thresholds * recent.shape[1]
        return rest + (on * strengths)[:, None] * (furthest - rest)

    return policy


class _Replanning:
    """Model predictive control over a shrinking horizon, from a cautious reading of the tracked outbreak."""

    def __init__(
        self,
        posed: Posed,
        single: ControlProblem,
        first_plan: np.ndarray,
        reporting: Surveillance,
        count: int,
        method: Method,
        substeps: int,
    ) -> None:
        from scipy.stats import norm

        from .beliefs import Beliefs  # It needs the filters, which a plan alone does not.

        self.edges, self.single = posed.edges.round().astype(int), single
        self.beliefs = Beliefs(posed.problem, reporting, count, 2 * substeps)
        self.plans, self.statuses = np.repeat(first_plan[None], count, axis=0), collections.Counter()
        self.method = dataclasses.replace(method, rough=True, tolerance=max(method.tolerance, 1e-5))
        # A cap can be broken in any interval, so each gets its share of the risk (Bonferroni).
        self.deviations = float(norm.isf((posed.rules.risk or _USUAL_RISK) / len(first_plan)))

    def __call__(self, world: World, interval: int) -> np.ndarray:
        (now, until), problem = self.edges[interval : interval + 2], self.single
        daily = np.repeat(self.plans, np.diff(self.edges), axis=1)
        self.beliefs.read(world.reports, daily)
        # The days gone by become pieces of no length, so that every plan has the same shapes and one program.
        times, limits = problem.grid.times, problem.limits
        assert limits is not None
        problem = problem._replace(
            grid=problem.grid._replace(times=np.maximum(times, now)),
            limits=limits._replace(ceilings=np.where(times[1:, None] > now, limits.ceilings, np.inf)),
        )
        readings = self.beliefs.cautious(daily, now, until, self.deviations)
        tasks = [
            (problem._replace(model=model, initial=x), plan)
            for (model, x), plan in zip(readings, self.plans, strict=True)
        ]
        for plan, found in zip(self.plans, search(tasks, self.method), strict=True):
            self.statuses[found.status] += 1
            # If a cap can no longer be kept, the nearest miss is the best that can be done.
            if found.status not in ("failed", "inaccurate"):
                plan[interval:] = found.last.controls[interval:]
        return self.plans[:, interval].copy()
