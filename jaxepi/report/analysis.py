"""Plots of what follows from a model's flows: sensitivity, maps, stability and the reproduction number."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.patheffects import withStroke

from ..backend.placement import job
from ..core.text import cell_text, plot_text
from . import style

if TYPE_CHECKING:
    from ..analysis.effective import Reproduction
    from ..analysis.sensitivity.indices import Indices
    from ..analysis.sensitivity.parameter_map import ParameterMap
    from ..analysis.sensitivity.prcc import Correlations
    from ..analysis.sensitivity.scenario_table import Scenarios
    from ..analysis.steady_states.equilibria import Equilibria
    from ..analysis.steady_states.lyapunov import LyapunovCheck

MOST_BARS = 20


def bars(ax: Axes, names: Any, values: Any, texts: Any, colours: Any = None) -> None:
    """Horizontal bars from the top down, each with its text at the tip."""
    values = np.asarray(values)
    colours = np.where(values > 0, style.PALETTE[1], style.PALETTE[0]) if colours is None else colours
    drawn = ax.barh(range(len(values)), values, color=colours, height=0.7)
    ax.bar_label(drawn, list(texts), padding=3, fontsize=8)
    ax.set_yticks(range(len(values)), [plot_text(name) for name in names])
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.axvline(0, color=style.DATA, linewidth=0.8)
    ax.grid(False, axis="y")
    ax.margins(x=0.15)


@job
def plot_sensitivity(indices: "Indices", *, ax: Axes | None = None) -> Axes:
    """The largest sensitivity indices as bars."""
    ax, frame = style.axes(ax), indices.to_frame().head(MOST_BARS)
    bars(ax, frame["parameter"], frame["sensitivity"], (f"{value:.3g}" for value in frame["sensitivity"]))
    return style.label(ax, x="% change in the outcome for 1% more of the parameter")


@job
def plot_prcc(correlations: "Correlations", *, ax: Axes | None = None) -> Axes:
    """Partial rank correlations as bars. Those with a p-value of 0.01 or more are grey."""
    ax, frame = style.axes(ax), correlations.to_frame().head(MOST_BARS)
    signs = np.where(frame["prcc"] > 0, style.PALETTE[1], style.PALETTE[0])
    colours = np.where(frame["p_value"] < 0.01, signs, style.MUTED)
    bars(ax, frame["parameter"], frame["prcc"], (f"{value:.2f}" for value in frame["prcc"]), colours)
    ax.set_xlim(-1.15, 1.15)
    return style.label(ax, x=f"partial rank correlation with {correlations.outcome} (grey: p ≥ 0.01)")


@job
def plot_parameter_map(grid: "ParameterMap", *, ax: Axes | None = None) -> Axes:
    """An outcome over two parameters, with the line on which R0 is 1."""
    ax = style.axes(ax)
    ax.grid(False)
    (across, xs), (up, ys) = grid.axes.items()
    columns, rows = np.argsort(xs), np.argsort(ys)
    xs, ys = xs[columns], ys[rows]
    values, r0 = (np.ma.masked_invalid(each[np.ix_(columns, rows)].T) for each in (grid.values, grid.r0))
    crosses = r0.count() > 0 and r0.min() < 1 < r0.max()
    colouring: dict[str, Any] = {"cmap": style.SEQUENTIAL}
    if grid.outcome == "R0" and crosses:
        # R0 soars as a rate of removal nears zero, which would leave one colour for all the rest.
        top = max(float(np.quantile(r0.compressed(), 0.95)), min(float(r0.max()), 2.0))
        colouring = {"cmap": style.DIVERGING, "norm": TwoSlopeNorm(1, float(r0.min()), top)}
    mesh = ax.pcolormesh(xs, ys, values, shading="nearest", rasterized=True, **colouring)
    bar = ax.figure.colorbar(mesh, ax=ax, extend="max" if values.max() > mesh.norm.vmax else "neither")
    bar.set_label(plot_text(grid.outcome), fontsize=9)
    if "norm" in colouring:
        low, high = mesh.get_clim()
        ticks = [low, (low + 1) / 2, 1, (1 + high) / 2, high]
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
    bar.ax.yaxis.get_offset_text().set_fontsize(8)
    bar.ax.tick_params(labelsize=8)
    if crosses:
        outline = [withStroke(linewidth=3, foreground="white")]
        ax.contour(xs, ys, r0, [1], colors="black", linewidths=1.2).set(path_effects=outline)
        ax.plot([], [], color="black", linewidth=1.2, label="R0 = 1")
        style.legend(ax)
    elif r0.count():
        style.label(ax, title=f"R0 is {'at least' if r0.min() >= 1 else 'at most'} 1 throughout")
    ax.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
    return style.label(ax, x=across, y=up)


@job
def plot_eigenvalues(found: "Equilibria", *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of each equilibrium. One in the shaded region makes it unstable."""
    ax = style.axes(ax)
    every = [np.zeros(1)]
    for name, each, marker, colour in (
        ("disease-free", found.disease_free, "o", style.PALETTE[0]),
        ("endemic", found.endemic, "x", style.PALETTE[1]),
    ):
        if each is not None:
            label = f"{name}: {'stable' if each.stable else 'unstable'}"
            ax.plot(
                np.real(each.eigenvalues),
                np.imag(each.eigenvalues),
                marker,
                color=colour,
                fillstyle="none",
                label=label,
            )
            every.append(each.eigenvalues)
    values = np.concatenate(every)
    sizes = np.abs(values[values != 0]) if values.any() else np.ones(1)
    # Demography and disease work on very different time scales.
    near = 10 ** np.floor(np.log10(sizes.min()))
    wide = sizes.max() > 100 * sizes.min()
    reach = sizes.max() * (3 if wide else 1.2)
    if wide:
        ax.set_xscale("symlog", linthresh=near)
        ax.set_yscale("symlog", linthresh=near)
    heights = np.geomspace(near / 10, reach, 200)
    heights = np.concatenate([-heights[::-1], [0], heights])
    edge = np.minimum(np.abs(heights) / np.tan(found.order * np.pi / 2), reach)
    ax.fill_betweenx(heights, edge, reach, color=style.MUTED, alpha=0.2, linewidth=0, label="unstable region")
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    style.legend(ax)
    return style.label(ax, x="real part, a day", y="imaginary part")


@job
def plot_reproduction(course: "Reproduction", *, ax: Axes | None = None) -> Axes:
    """The effective reproduction number over time, against the threshold of 1."""
    ax = style.axes(ax)
    times = np.asarray(course.times)
    ax.plot(times, np.asarray(course.number), color=style.PALETTE[1])
    ax.axhline(1, color=style.DATA, linewidth=0.8, linestyle="--")
    ax.set_ylim(bottom=0)
    style.time_axis(ax, times)
    return style.label(ax, y="effective reproduction number")


@job
def plot_scenario_table(scenarios: "Scenarios", *, ax: Axes | None = None) -> Axes:
    """Total infections in each scenario, the fewest first, with its R0."""
    ax = style.axes(ax)
    frame = scenarios.to_frame().sort_values("total_infections").head(MOST_BARS)
    chosen = frame[list(scenarios.choices[0])].to_dict("records")  # pyright: ignore[reportCallIssue]
    names = [", ".join(f"{name} {cell_text(value)}" for name, value in row.items()) for row in chosen]
    bars(ax, names, frame["total_infections"], (f"R0 {r0:.3g}" for r0 in frame["r0"]), style.PALETTE[0])
    return style.label(ax, x="total infections")


def plot_lyapunov(check: "LyapunovCheck", *, ax: Axes | None = None) -> Axes:
    """The candidate's rate of change against its value, at each sampled state. Any above the line refutes it."""
    ax, rising = style.axes(ax), check.slopes > 0
    colours = np.where(rising, style.PALETTE[1], style.PALETTE[0])
    ax.scatter(check.values, check.slopes, s=4, c=colours, rasterized=True)
    ax.axhline(0, color=style.DATA, linewidth=0.8, linestyle="--")
    return style.label(ax, x="the candidate, less its value at the equilibrium", y="its change a day")
