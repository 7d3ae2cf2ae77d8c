"""Plots of a tracked outbreak."""

import numpy as np
from matplotlib.axes import Axes

from ..backend.placement import job
from ..core.aliases import QUANTITIES
from ..core.errors import require_names
from ..filtering import Tracking
from . import style


@job
def plot_tracking(
    tracking: Tracking,
    name: str = "reproduction_number",
    *,
    region: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One tracked quantity over time, with its 95% band.

    Args:
        tracking: What `track` returned.
        name: `"r_effective"`, `"growth_rate"`, a compartment, a drifting parameter, or an observed column,
            which is drawn with its reports. Where there is no R, the growth rate stands in for it.
        region: Which region. By default, the first.
        ax: The axes to draw on.
    """
    table, name = tracking.to_frame(), QUANTITIES.get(name, name)
    name = "growth_rate" if name == "r_effective" and name not in table else name
    regions = list(dict.fromkeys(table["region"]))
    region = regions[0] if region is None else region
    require_names("region", [region], regions)
    table = table[table["region"] == region]
    columns = {each.removeprefix("fitted_"): each for each in table.columns if f"{each}_lower" in table}
    require_names("quantity", [name], columns)
    middle, lower, upper = (np.asarray(table[columns[name] + end]) for end in ("", "_lower", "_upper"))

    ax, dates, colour = style.axes(ax), np.asarray(table["date"]), style.PALETTE[0]
    ax.fill_between(dates, lower, upper, color=colour, alpha=0.25, linewidth=0, label="95% band")
    ax.plot(dates, middle, color=colour, linewidth=1.2, label="estimate")
    if name == "r_effective":
        ax.axhline(1, color=style.DATA, linewidth=0.8, linestyle="--")
        style.label(ax, y="reproduction number")
    elif name == "growth_rate":
        ax.axhline(0, color=style.DATA, linewidth=0.8, linestyle="--")
        style.label(ax, y="growth rate a day")
    elif name in tracking.drifting:
        style.label(ax, y=name)
    else:
        style.count_axis(ax, name)
    if f"reported_{name}" in table:
        ax.plot(dates, table[f"reported_{name}"], ".", color=style.DATA, markersize=2.5, label="reported")
    # Where reports are missing the band can be wide enough to flatten all the rest.
    reach = 2 * np.max(np.abs(middle), initial=0, where=np.isfinite(middle)) or np.inf
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, -reach) if name == "growth_rate" else 0, min(top, reach))
    style.time_axis(ax, dates)
    style.label(ax, title=tracking.name_of(region or ""))
    style.legend(ax)
    return ax
