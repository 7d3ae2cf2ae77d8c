"""Plots of a surrogate network. Each compares it with the model's curve, never with the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...backend.placement import job
from ...core.errors import InputError, require_names
from ...fitting.surrogate import PARTS, Surrogate
from .. import style

_COLOURS: dict[str, str] = dict(zip(PARTS, style.PALETTE, strict=False))


@job
def plot_surrogate(surrogate: Surrogate, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The model's curve, and the network's values at the points that it was not trained on.

    Args:
        surrogate: What `train_surrogate` returned.
        name: Which of its curves. By default the first.
        ax: Where to draw.
    """
    (name, table), ax = _curve(surrogate, name), style.axes(ax)
    ax.plot(table["time"], table["curve"], color=style.DATA, linewidth=1, label="fitted model")
    for part in PARTS[1:]:
        _points(ax, table[table["part"] == part], "time", part, f"network, {part}")
    style.count_axis(ax, name)
    style.legend(ax)
    return style.label(ax, x="day")


@job
def plot_regression(surrogate: Surrogate, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The network's values against the model's, with the RMSE of each part of the points.

    Args:
        surrogate: What `train_surrogate` returned.
        name: Which of its curves. By default the first.
        ax: Where to draw.
    """
    (name, table), ax = _curve(surrogate, name), style.axes(ax)
    ends = [table["curve"].min(), table["curve"].max()]
    ax.plot(ends, ends, color=style.MUTED, linewidth=0.8)
    for part in PARTS:
        own = table[table["part"] == part]
        error = np.sqrt(np.mean((own["network"] - own["curve"]) ** 2))
        _points(ax, own, "curve", part, f"{part}: RMSE {error:.2g}")
    style.legend(ax)
    return style.label(ax, x=f"{name} in the fitted model", y=f"{name} by the network")


@job
def plot_training(surrogate: Surrogate, *, ax: Axes | None = None) -> Axes:
    """The training, validation and test errors after each step, and the step whose weights were kept.

    Args:
        surrogate: What `train_surrogate` returned.
        ax: Where to draw.
    """
    history, ax = _required(surrogate).history, style.axes(ax)
    for part in PARTS:
        ax.semilogy(history["step"], history[part], color=_COLOURS[part], linewidth=1.2, label=part)
    ax.axvline(surrogate.step, color=style.DATA, linewidth=0.8, linestyle=":", label="kept")
    style.legend(ax)
    return style.label(ax, x="step", y="MSE against the fitted model")


def _required(surrogate: Any) -> Surrogate:
    if not isinstance(surrogate, Surrogate):
        raise InputError(f"Pass what train_surrogate returned, not {type(surrogate).__name__}.")
    return surrogate


def _curve(surrogate: Surrogate, name: str | None) -> tuple[str, Any]:
    table = _required(surrogate).to_frame()
    name = surrogate.names[0] if name is None else name
    require_names("curve", [name], surrogate.names)
    return name, table[table["name"] == name]


def _points(ax: Axes, table: Any, x: str, part: str, label: str) -> None:
    ax.plot(table[x], table["network"], "o", color=_COLOURS[part], markersize=3, label=label)
