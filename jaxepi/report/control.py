"""Plots of plans, scenarios and frontiers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from ..backend.placement import job
from ..control import Comparison, Plan, Trial
from ..control.findings import INTERVAL, totals
from ..control.limits import terms
from ..core.errors import InputError, require_names
from ..core.results.trajectory import Trajectory, total
from ..core.structure.groups import axes_of, group_label
from ..core.text import plot_text
from ..core.time.calendar import as_dates
from . import style


@job
def plot_controls(plan: Plan, names: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """The schedule of some controls, by default all. A control by group has a line for each group."""
    ax = style.axes(ax)
    names = _listed(names or plan.controls)
    lines = {
        group_label(name, group, axes_of(plan.trajectory._labels, name)): plan.controls[name][:, *group]
        for name in names
        for group in np.ndindex(plan.controls[name].shape[1:])
    }
    graded = len(lines) > len(style.PALETTE)
    scale = ScalarMappable(Normalize(0, len(lines) - 1), colormaps[style.SEQUENTIAL])
    colours = scale.to_rgba(np.arange(len(lines))) if graded else style.PALETTE
    for (label, values), colour in zip(lines.items(), colours, strict=False):
        ax.stairs(
            values, on_calendar(plan, plan.edges), baseline=None, color=colour, linewidth=1.5, label=label
        )
    if graded and len(names) == 1:
        ax.figure.colorbar(scale, ax=ax, label="group", ticks=MaxNLocator(integer=True))
    elif len(lines) > 1:
        style.legend(ax, columns=1 + len(lines) // 10)
    # The axis reaches the lower bound, or a control that is always on would seem to be off at its least.
    ax.update_datalim([(0, np.min(plan.settings["bounds"][name][0])) for name in names], updatex=False)
    ax.autoscale_view()
    style.time_axis(ax, on_calendar(plan, plan.edges))
    return style.label(ax, y=names[0] if len(names) == 1 else "control")


@job
def plot_plan(plan: Plan, names: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Compartments, flows or sums such as `"I+Q"`, with the plan and, dashed, without it, and their caps.

    The default is the infected compartments. With draws, the lines are means and the bands hold 95% of them. With a
    list of models, a band shows their range.
    """
    ax = style.axes(ax)
    times = on_calendar(plan, plan.trajectory.times)
    for name, colour in style.colours(_listed(names or _watched(plan))).items():
        ax.plot(times, _total(plan.trajectory, name), color=colour, label=f"{name} with the plan")
        ax.plot(times, _total(plan.baseline, name), "--", color=colour, linewidth=1, label=f"{name} without")
        if plan.members:
            courses = np.array([_total(member, name) for member in plan.members])
            ax.fill_between(times, courses.min(0), courses.max(0), color=colour, alpha=0.2, linewidth=0)
        for paths, alpha in ((plan.paths, 0.25), (plan.baseline_paths, 0.08)):
            if paths is not None:
                band = np.quantile(totals(paths, terms(name)), INTERVAL, axis=0)
                label = "95% of the draws" if paths is plan.paths and not ax.collections else None
                ax.fill_between(times, *band, color=colour, alpha=alpha, linewidth=0, label=label)
        if isinstance(cap := plan.settings["caps"].get(name), float):
            ax.axhline(cap, color=style.DATA, linestyle=":", linewidth=1, label=f"cap on {name}")
    if plan.trajectory.times[-1] > plan.edges[-1]:
        ax.axvline(on_calendar(plan, plan.edges)[-1], color=style.MUTED, linewidth=1, label="the plan ends")
    style.time_axis(ax, times)
    style.count_axis(ax)
    style.legend(ax)
    return ax


@job
def plot_scenarios(comparison: Comparison, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A compartment, flow or sum under each plan of a comparison. The default is all the infected."""
    ax = style.axes(ax)
    name = name or "+".join(_watched(next(iter(comparison.values()))))
    for index, (key, plan) in enumerate(comparison.items()):
        label = str(key) if comparison.part is None else f"weight {key:.3g}"
        times = on_calendar(plan, plan.trajectory.times)
        ax.plot(
            times,
            _total(plan.trajectory, name),
            color=style.DATA if key == "none" else style.PALETTE[index % len(style.PALETTE)],
            linestyle="--" if key == "none" else ("-", "-.", ":")[index // len(style.PALETTE) % 3],
            label=label if plan.converged else f"{label} ({plan.status})",
        )
    style.time_axis(ax, on_calendar(next(iter(comparison.values())), [0]))
    style.count_axis(ax, name)
    style.legend(ax)
    return ax


@job
def plot_schedules(comparison: Comparison, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One control under each plan that converged, as a row of colours. A control by group shows its mean."""
    plans = {key: plan for key, plan in comparison.items() if plan.converged and plan.controls}
    name = name or next((each for plan in plans.values() for each in plan.controls), "")
    if not (plans := {key: plan for key, plan in plans.items() if name in plan.controls}):
        raise InputError(f"No plan that converged has a control {name!r}. See the comparison's to_frame().")
    ax, first = style.axes(ax), next(iter(plans.values()))
    edges = np.unique(np.concatenate([plan.edges for plan in plans.values()]))
    rows = [
        np.reshape(plan.controls[name], (len(plan.edges) - 1, -1)).mean(1)[
            np.searchsorted(plan.edges[1:-1], edges[:-1], side="right")
        ]
        for plan in plans.values()
    ]
    # Plans from different dates share only the days since their start.
    times = (
        on_calendar(first, edges) if len({plan.trajectory._day for plan in plans.values()}) == 1 else edges
    )
    mesh = ax.pcolormesh(times, np.arange(len(rows) + 1) - 0.5, rows, cmap=style.SEQUENTIAL)
    ax.figure.colorbar(mesh, ax=ax, label=plot_text(name))
    every = 1 + len(rows) // 41
    ax.set_yticks(range(0, len(rows), every), [plot_text(key) for key in list(plans)[::every]])
    ax.invert_yaxis()
    ax.grid(False)
    style.time_axis(ax, times)
    return ax


@job
def plot_frontier(comparison: Comparison, outcome: str = "infections", *, ax: Axes | None = None) -> Axes:
    """An outcome, which is any column of the table, against the unweighted part of the cost that buys it.

    Each point is marked with its weight. Plans that did not converge are left out.
    """
    if comparison.part is None:
        raise InputError("These plans are scenarios, not a frontier. Use plot_scenarios.")
    ax, table = style.axes(ax), comparison.to_frame().sort_values("weight")
    require_names("outcome", [outcome], table.columns[2:])
    table = table[table["status"] == "converged"]
    spent, bought = np.asarray(table[f"cost_{comparison.part}"]), np.asarray(table[outcome])
    ax.plot(spent, bought, "o-", color=style.PALETTE[0], markersize=4)
    points, marked = np.column_stack([spent, bought]), np.full(2, np.inf)
    for weight, point in zip(table["weight"], points, strict=True):
        # Weights that give nearly the same plan share one mark.
        if (np.abs(point - marked) > 0.06 * np.ptp(points, axis=0)).any():
            text, marked = plot_text(f"×{float(f'{weight:.3g}'):g}"), point
            ax.annotate(text, tuple(point), xytext=(4, 4), textcoords="offset points", fontsize=8)
    ax.margins(0.08)
    style.count_axis(ax, outcome.replace("_", " "))
    return style.label(ax, x=f"{comparison.part}, before weighting")


@job
def plot_trial(trial: Trial, *, ax: Axes | None = None) -> Axes:
    """How much of the tightest cap each policy takes: the median, and a band that holds 95% of the outbreaks."""
    ax = style.axes(ax)
    times = on_calendar(trial.plan, np.arange(trial.usage["feedback"].shape[1]))
    for (policy, usage), colour in zip(trial.usage.items(), style.PALETTE, strict=False):
        ax.plot(times, np.median(usage, axis=0), color=colour, label=policy)
        ax.fill_between(times, *np.quantile(usage, INTERVAL, axis=0), color=colour, alpha=0.15, linewidth=0)
    ax.axhline(1, color=style.DATA, linestyle=":", linewidth=1, label="the cap")
    style.time_axis(ax, times)
    style.legend(ax)
    return style.label(ax, y="share of the cap")


def on_calendar(plan: Plan, times: Any) -> np.ndarray:
    """Days since a plan's start as dates, with their time of day, if it has a date."""
    day = plan.trajectory._day
    return as_dates(day.number + np.asarray(times), True) if day and day.dated else np.asarray(times)


def _listed(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _watched(plan: Plan) -> list[str]:
    return plan.settings["infected"] or list(plan.trajectory.states)


def _total(course: Trajectory, name: str) -> np.ndarray:
    return total(course, terms(name))
