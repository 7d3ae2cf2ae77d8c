"""Plots of a particle filter."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..backend.placement import job
from ..core.errors import InputError, require_names
from ..fitting.particles.particles import THIN, Particles
from . import style

_WITHOUT_BANDS = {
    "extinction": "chance that nobody is infected",
    "effective_size": "effective number of particles",
}


@job
def plot_particles(
    filtered: Particles,
    name: str | None = None,
    *,
    forecast: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One filtered quantity over time, with its 95% band. The date of any collapse is marked.

    Args:
        filtered: What `particle_filter` returned, or one filter of several, such as `filtered[0]`.
        name: An observed column, which is drawn with its reports, `"r_effective"`, a compartment, an output,
            `"extinction"` or `"effective_size"`. By default, the first observed column.
        forecast: What `filtered.forecast()` returned, to draw after an observed column or the extinction.
        ax: The axes to draw on.
    """
    if not isinstance(filtered, Particles) or len(filtered) > 1:
        raise InputError(
            "This plot is of one filter. Pass what particle_filter returned, or one of it: filtered[0]."
        )
    table, summary = filtered.to_frame(), filtered.summary().iloc[0]
    observed = [each.removeprefix("reported_") for each in table if each.startswith("reported_")]
    columns = {each: each for each in table if f"{each}_lower" in table or each in _WITHOUT_BANDS}
    columns |= {each: f"fitted_{each}" for each in observed}
    name = observed[0] if name is None else name
    require_names("quantity", [name], columns)
    if forecast is not None and name not in (*observed, "extinction"):
        raise InputError(f"A forecast is of the observed columns and the extinction, not of {name}.")

    ax, dates, colour = style.axes(ax), np.asarray(table["date"]), style.PALETTE[0]
    shown = table[columns[name]].notna().to_numpy()
    if name not in _WITHOUT_BANDS:
        lower, upper = (table[columns[name] + end][shown] for end in ("_lower", "_upper"))
        ax.fill_between(dates[shown], lower, upper, color=colour, alpha=0.25, linewidth=0, label="95% band")
    label = None if name in _WITHOUT_BANDS else "filtered mean"
    ax.plot(dates[shown], table[columns[name]][shown], color=colour, linewidth=1.2, label=label)
    if name in observed:
        size = 4.5 if len(dates) < 60 else 2.5
        ax.plot(dates, table[f"reported_{name}"], ".", color=style.DATA, markersize=size, label="reported")
    if forecast is not None:
        _draw_forecast(ax, forecast[forecast["target"] == (name if name in observed else observed[0])], name)
    if summary["status"] in ("collapsed", "failed"):
        ax.axvline(summary["hardest_date"], color=style.PALETTE[6], linewidth=1, label=summary["status"])

    if name == "r_effective":
        ax.axhline(1, color=style.DATA, linewidth=0.8, linestyle="--")
        style.label(ax, y="reproduction number")
    elif name == "effective_size":
        ax.axhline(THIN, color=style.DATA, linewidth=0.8, linestyle="--", label="too few")
        ax.set_yscale("log")
        style.count_axis(ax, _WITHOUT_BANDS[name])
    elif name == "extinction":
        ax.set_ylim(-0.02, 1.02)
        style.label(ax, y=_WITHOUT_BANDS[name])
    else:
        style.count_axis(ax, name)
    style.time_axis(ax, dates)
    style.label(ax, title=summary["region"] or None)
    style.legend(ax)
    return ax


def _draw_forecast(ax: Axes, rows: pd.DataFrame | pd.Series, name: str) -> None:
    dates, colour = np.asarray(rows["target_end_date"]), style.PALETTE[1]
    if name != "extinction":
        for level, alpha in ((95, 0.15), (50, 0.3)):
            ends = rows[f"lower_{level}"], rows[f"upper_{level}"]
            ax.fill_between(
                dates, *ends, color=colour, alpha=alpha, linewidth=0, label=f"{level}% of reports"
            )
    ax.plot(
        dates,
        rows[name if name == "extinction" else "median"],
        ".-",
        color=colour,
        linewidth=1.2,
        label="forecast",
    )
