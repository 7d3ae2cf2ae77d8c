"""A plan in plain words."""

from typing import TYPE_CHECKING

import numpy as np

from ..core.results.trajectory import total
from ..core.structure.groups import axes_of, group_label
from ..core.text import cell_text
from .limits import terms

if TYPE_CHECKING:
    from .plan import Plan


def achievements(plan: "Plan") -> list[str]:
    """What the plan does, what it achieves, and which limits bind."""
    outcomes, times, when = plan.outcomes(), plan.trajectory.times, plan.trajectory._when
    said = [f"The plan costs {cell_text(plan.cost)}, against {cell_text(plan.baseline_cost)} without it."]
    for kind in ("infections", "deaths"):
        left, averted = outcomes[kind], outcomes[f"{kind}_averted"]
        if left + averted > 0:
            change = f"{'averts' if averted >= 0 else 'adds'} {cell_text(abs(averted))} {kind}"
            share = abs(averted) / (left + averted)
            said.append(f"It {change} by {when(plan.edges[-1])} ({share:.1%}), and leaves {cell_text(left)}.")
    if plan.settings["infected"]:
        with_plan, without = (
            total(each, plan.settings["infected"]) for each in (plan.trajectory, plan.baseline)
        )
        said.append(
            f"The infected ({' + '.join(plan.settings['infected'])}) peak "
            f"at {cell_text(with_plan.max())} on {when(times[with_plan.argmax()])}, "
            f"against {cell_text(without.max())} on {when(times[without.argmax()])} without the plan."
        )
    said += [_use(plan, name) for name in plan.controls]
    for cap, limit in plan.settings["caps"].items():
        course = (
            sum(np.asarray(plan.trajectory[name]) for name in terms(cap))
            if np.ndim(limit)
            else total(plan.trajectory, terms(cap))
        )
        said.append(_binding(f"The cap on {cap}", np.max(course / np.asarray(limit))))
    for name, limit in plan.settings["budgets"].items():
        used = np.tensordot(np.diff(plan.edges), plan.controls[name], 1)
        said.append(
            _binding(
                f"The budget of {name}", np.max((used if np.ndim(limit) else used.sum()) / np.asarray(limit))
            )
        )
    return said


def cautions(plan: "Plan") -> list[str]:
    """What to bear in mind before acting on the plan."""
    said = [
        "The plan is optimal for this model and these weights only, and the search is local. "
        "The weights are a judgement of what effort is worth: see how much the plan changes with them."
    ]
    if plan.settings["infected"]:
        infected = total(plan.trajectory, plan.settings["infected"])
        if infected[-1] > infected[-2] and infected[-1] > 0.01 * infected.max():
            said.append(
                f"Infection is rising on {plan.trajectory._when(plan.edges[-1])}, and the cost ignores all that "
                "follows. Some of what the plan averts may only be put off: try a longer horizon."
            )
    return said


def _use(plan: "Plan", name: str) -> str:
    values, spans = plan.controls[name], np.diff(plan.edges)
    means = np.tensordot(spans, values, 1) / spans.sum()
    if means.size > 1:
        order = np.argsort(-means, axis=None, kind="stable")[:3]
        groups = [tuple(map(int, np.unravel_index(index, means.shape))) for index in order]
        axes = axes_of(plan.trajectory._labels, name)
        listed = ", ".join(f"{group_label(name, group, axes)} ({means[group]:.3g})" for group in groups)
        return f"By group, {name} is highest on average in {listed}."
    values = values.ravel()
    if np.ptp(values) == 0:
        return f"The plan holds {name} at {values[0]:.3g} throughout."
    high = np.flatnonzero(values >= values.max() - 0.01 * np.ptp(values))
    first, last = (plan.trajectory._when(plan.edges[edge]) for edge in (high[0], high[-1] + 1))
    return (
        f"The plan sets {name} highest, at {values.max():.3g}, from {first} to {last}. "
        f"Its mean is {means.item():.3g}."
    )


def _binding(what: str, share: float) -> str:
    return f"{what} binds." if share > 0.999 else f"{what} does not bind: the plan reaches {share:.0%} of it."
