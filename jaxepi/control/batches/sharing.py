"""One budget for many regions, by dual decomposition (Everett, 1963).

Each region plans alone, and pays a price for what it uses. If at some price they together use just what there is,
then no other way to share it costs less. That price is found by a bracketed search, each trial of which is a batch.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, require_names
from ...core.running import runner_for
from ..assembly import as_plan
from ..limits import label, terms, usage
from ..plan import Plan
from ..planning.draws import batch_width, best_plans
from ..posing.pose import Posed
from ..search.rounds import Method, Searched, rank
from .running import batch_method, block_size, with_warning

_MOST_PRICES, _FACTOR = 60, 8.0


class _Market(NamedTuple):
    """The plans at one price, and the share of the limit that each uses."""

    price: float
    found: list[Searched]
    shares: np.ndarray

    @property
    def over(self) -> float:
        return float(self.shares.sum()) - 1


def shared_limit(name: Any, given: Mapping[str, Any], tasks: Mapping[Any, Posed]) -> tuple[str, str]:
    """The key of the limit that is to be shared."""
    first = next(iter(tasks.values()))
    flows = set(first.problem.layout.flows.shapes)
    keys = [
        key for key in first.asked if key[0] == "budget" or (key[0] == "cap" and set(terms(key[1])) <= flows)
    ]
    require_names("budget or cap on a flow", [name], [key[1] for key in keys], "shared")
    key, *others = (key for key in keys if key[1] == name)
    if others:
        raise InputError(f"{name} has both a cap and a budget, and only one can be shared. Leave one out.")
    if (
        isinstance(given["budgets" if key[0] == "budget" else "caps"][name], Mapping)
        or first.asked[key].shape
    ):
        raise InputError(f"To be shared, {label(*key)} must be one number: the total for all.")
    return key


def with_shared_limit(
    variants: Mapping[Any, Posed],
    key: tuple[str, str],
    options: Mapping[str, Any],
    running: Mapping[str, Any],
) -> tuple[dict[Any, Plan], float]:
    """The plans with the least total cost that together keep one limit, and its price."""
    if running.get("checkpoint") is not None or running.get("distributed"):
        raise InputError(
            "Plans that share a limit are found together, so leave out checkpoint and distributed."
        )
    tasks = list(variants.values())
    method, runner = batch_method(tasks, options), runner_for(running, dict, batch_width(tasks))
    size, total = block_size(runner, len(tasks)), float(tasks[0].asked[key])

    def market(price: float, near: _Market | None) -> _Market:
        warm = tasks if near is None else map(_warm, tasks, near.found)
        priced, found = [_priced(each, key, price) for each in warm], {}

        def solve(which: np.ndarray) -> dict[str, np.ndarray]:
            found.update(
                zip(which.tolist(), best_plans([priced[index] for index in which], method), strict=True)
            )
            return {}

        list(runner.blocks(solve, len(tasks), size))
        ordered = [found[index] for index in range(len(tasks))]
        return _Market(price, ordered, np.array([_share(each, key) for each in ordered]))

    cheap = dear = market(0.0, None)
    if cheap.over > method.slack:
        # At the first price, all that would be used for free costs as much as it saves.
        saved = sum(abs(each.problem.expected(each.last.parts[1]).sum() - each.cost) for each in cheap.found)
        price = max(saved, 1e-6 * sum(each.last.magnitude for each in cheap.found)) / (
            total * cheap.shares.sum()
        )
        cheap, dear = _bracket(market, cheap, price, method, label(*key))
    found = (
        dear.found
        if dear.over >= -method.slack or not dear.price
        else _leftover(tasks, key, cheap, dear, method)
    )
    plans = {}
    for name, task, each in zip(variants, tasks, found, strict=True):
        plan = as_plan(task, method, each)
        own = {what: share for what, share in plan.settings["usage"].items() if what != label(*key)}
        argument = "budgets" if key[0] == "budget" else "caps"
        others = {name: limit for name, limit in plan.settings[argument].items() if name != key[1]}
        # What was noted of rounding and of other optima includes the price, which the plan's own cost does not.
        changes = {
            "usage": own,
            argument: others,
            "share": _share(each, key),
            "unrounded_cost": None,
            "optima": None,
        }
        plans[name] = dataclasses.replace(plan, settings=plan.settings | changes)
    return with_warning(plans), dear.price


def _bracket(market: Any, cheap: _Market, price: float, method: Method, what: str) -> tuple[_Market, _Market]:
    """Prices at which too much is used and enough is left, as close as they can come."""
    dear, first, sides = None, price, []
    for _ in range(_MOST_PRICES):
        tried = market(price, dear or cheap)
        sides.append(tried.over > method.slack / 2)
        cheap, dear = (tried, dear) if sides[-1] else (cheap, tried)
        if dear is None:
            if price > 1e7 * first:
                raise InputError(
                    f"T{what[1:]} contradicts the bounds and the other limits: to keep those, the outbreaks together "
                    f"need {cheap.shares.sum():.3g} times as much. Raise it, or loosen them."
                )
            price *= _FACTOR
        elif dear.over >= -method.slack or dear.price - cheap.price <= 1e-4 * dear.price:
            break
        elif not cheap.price:
            price /= _FACTOR
        else:
            # False position in the logarithm of the price, with bisection whenever one end has stuck.
            way = (
                0.5
                if len(set(sides[-3:])) == 1
                else np.clip(cheap.over / (cheap.over - dear.over), 0.01, 0.99)
            )
            price = float(cheap.price * (dear.price / cheap.price) ** way)
    assert dear is not None
    return cheap, dear


def _leftover(
    tasks: list[Posed], key: tuple[str, str], cheap: _Market, dear: _Market, method: Method
) -> list[Searched]:
    """Share out what is left when use jumps at the price, as it does between two optima or two levels."""
    found, left, wanted = list(dear.found), -dear.over, cheap.shares - dear.shares
    for index in np.argsort(-wanted):
        if 0 < wanted[index] <= left:
            found[index], left, wanted[index] = cheap.found[index], left - wanted[index], 0
    if wanted.max() > 0 and left > method.slack and not tasks[index := int(wanted.argmax())].rules.risk:
        task = tasks[index]
        own = _warm(task.with_limit(key, task.asked[key] * (dear.shares[index] + left)), cheap.found[index])
        (better,) = best_plans([_priced(own, key, None)], method)
        before = dear.found[index]
        unpriced = before._replace(problem=_priced(task._replace(problem=before.problem), key, 0.0).problem)
        if rank(better, method) < rank(unpriced, method):
            found[index] = better.noting(allowance=float(dear.shares[index] + left))
    return found


def _warm(posed: Posed, found: Searched) -> Posed:
    return posed._replace(guess=found.last.controls)


def _priced(posed: Posed, key: tuple[str, str], price: float | None) -> Posed:
    """The problem with a price in place of one limit. With None, it keeps the limit, and has the same shapes."""
    limits, column = posed.problem.limits, posed.problem.layout.limits.mask([key])
    assert limits is not None
    shares = limits.shares if price is None else limits.shares * ~column
    limits = limits._replace(shares=shares, prices=column * float(price or 0))
    return posed._replace(problem=posed.problem._replace(limits=limits))


def _share(found: Searched, key: tuple[str, str]) -> float:
    """How much of the whole limit a plan uses, on average over any draws."""
    problem = found.problem
    taken = usage(problem, found.last.amounts)[1:, ..., problem.layout.limits.places[key].start].max(0)
    return float(problem.expected(taken)) * found.notes.get("allowance", 1.0)
