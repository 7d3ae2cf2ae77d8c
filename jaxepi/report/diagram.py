"""The flow diagram of any model.

Each population is a row of boxes. Flows between neighbours are straight, other flows run in lanes above the
row, and births and deaths hang below it. Lengths are in inches, so that the text is known to fit.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from ..analysis.flow_graph import infectious_sources, model_and_population, populations, probe_state
from ..backend.placement import job
from ..core.equations import initial_state, structure
from ..core.model import Model, require_model
from ..core.outbreak import Outbreak
from ..core.text import plot_text
from . import style

_LETTER, _HEIGHT, _LANE, _MARGIN = 0.072, 0.5, 0.38, 0.25


@dataclasses.dataclass
class _Arrow:
    name: str
    points: list[tuple[float, float]]
    label: tuple[float, float]
    align: tuple[str, str]


@dataclasses.dataclass
class _Diagram:
    boxes: dict[str, tuple[float, float, float]]  # The centre and the width.
    arrows: list[_Arrow]
    size: tuple[float, float]


def _row(names: list[str], ends: Mapping[str, tuple[Any, Any]], top: float) -> tuple[_Diagram, float]:
    """One population's layout below `top`, and where it ends."""
    place = {name: index for index, name in enumerate(names)}
    straight: dict[int, str] = {}
    laned: dict[str, tuple[int, int]] = {}
    hanging: dict[str, list[str]] = {name: [] for name in names}
    for flow, (source, target) in ends.items():
        if source is None or target is None or source == target:
            hanging[str(source or target)].append(flow)
        elif place[target] == place[source] + 1 and place[source] not in straight:
            straight[place[source]] = flow
        else:
            laned[flow] = min(place[source], place[target]), max(place[source], place[target])

    # Short flows take the low lanes, so that they nest inside long ones.
    lanes: dict[str, int] = {}
    for flow in sorted(laned, key=lambda flow: laned[flow][1] - laned[flow][0]):
        left, right = laned[flow]
        taken = {lane for other, lane in lanes.items() if laned[other][0] < right and left < laned[other][1]}
        lanes[flow] = next(lane for lane in itertools.count() if lane not in taken)
    middle = top - _LANE * len(set(lanes.values())) - _HEIGHT / 2 - 0.1
    roof, floor = middle + _HEIGHT / 2, middle - _HEIGHT / 2

    boxes, ports, arrows, edge = {}, {}, [], _MARGIN
    for index, name in enumerate(names):
        # Flows that run left leave from the left, the lowest outermost, so that few lines cross.
        above = sorted((f for f in laned if laned[f][1] == index), key=lanes.__getitem__)
        above += sorted((f for f in laned if laned[f][0] == index), key=lanes.__getitem__, reverse=True)
        below = sorted(hanging[name], key=lambda flow: ends[flow][0] is not None)
        width = max(0.6, 0.12 * len(name) + 0.2, 0.14 * (max(len(above), len(below)) + 1))
        boxes[name] = edge + width / 2, middle, width
        ports |= {(flow, name): edge + width * (k + 1) / (len(above) + 1) for k, flow in enumerate(above)}
        beside = [straight.get(index, ""), *(f for f in laned if laned[f][0] == index)]
        gap = max(0.6, _LETTER * max(map(len, beside)) + 0.25)
        for k, flow in enumerate(below):
            x, tip = edge + width * (k + 1) / (len(below) + 1), floor - 0.15 - 0.2 * (len(below) - k)
            points = [(x, floor), (x, tip)][:: 1 if ends[flow][0] else -1]
            if ends[flow][0] == ends[flow][1]:  # Between the entries of an array: a loop.
                points = [(x - 0.08, floor), (x - 0.08, tip), (x, tip), (x, floor)]
            arrows.append(_Arrow(flow, points, (x + 0.07, tip + 0.05), ("left", "center")))
            gap = max(gap, x + _LETTER * len(flow) + 0.1 - edge - width)
        if index in straight:
            points = [(edge + width, middle), (edge + width + gap, middle)]
            arrows.append(
                _Arrow(straight[index], points, (edge + width + gap / 2, middle + 0.05), ("center", "bottom"))
            )
        edge += width + gap
    for flow, (left, _) in laned.items():
        y, (start, end) = roof + _LANE * (lanes[flow] + 0.8), (ports[flow, name] for name in ends[flow])
        # The label sits over the first gap, where no line is vertical.
        (x0, _, width0), (x1, _, width1) = boxes[names[left]], boxes[names[left + 1]]
        label = (x0 + width0 / 2 + x1 - width1 / 2) / 2, y + 0.03
        arrows.append(
            _Arrow(flow, [(start, roof), (start, y), (end, y), (end, roof)], label, ("center", "bottom"))
        )
    bottom = floor - 0.2 * max(map(len, hanging.values())) - 0.35
    return _Diagram(boxes, arrows, (edge, -bottom)), bottom


def _layout(model: Model, x: Mapping[str, Any]) -> _Diagram:
    flows, rows, top = structure(model, x), [], -0.1
    for names in populations(model, x):
        ends = {n: (f.source, f.target) for n, f in flows.items() if f.source in names or f.target in names}
        row, top = _row(names, ends, top)
        rows.append(row)
    boxes = {name: box for row in rows for name, box in row.boxes.items()}
    return _Diagram(
        boxes, [arrow for row in rows for arrow in row.arrows], (max(r.size[0] for r in rows), -top)
    )


def _state(model: Model, initial: Mapping[str, Any] | None) -> Any:
    require_model(model)
    return probe_state(model) if initial is None else initial_state(model, initial)


def diagram_size(model: Model, initial: Mapping[str, Any] | None = None) -> tuple[float, float]:
    """The width and height, in inches, that `plot_flows` needs for text of full size."""
    width, height = _layout(model, _state(model, initial)).size
    return width + 0.1, height + 0.1


@job
def plot_flows(
    model: Model | Outbreak, initial: Mapping[str, Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The flow diagram. Infected compartments are shaded, and new infections are orange, with their causes.

    Args:
        model: The model.
        initial: Any state. It is needed only for the shapes of compartments that hold groups.
        ax: The axes to draw on. Text shrinks to fit them.
    """
    model, initial = model_and_population(model, initial)
    x = _state(model, initial)
    layout, causes = _layout(model, x), infectious_sources(model, x)
    width, height = layout.size
    if ax is None:
        ax = style.axes()
        ax.figure.set_size_inches(diagram_size(model, initial))  # pyright: ignore[reportAttributeAccessIssue]
    ax.set_axis_off()
    ax.set(xlim=(0, width), ylim=(-height, 0), aspect="equal")
    ax.figure.draw_without_rendering()  # pyright: ignore[reportAttributeAccessIssue]
    scale = min(1.5, ax.get_window_extent().width / ax.figure.dpi / width)
    orange = style.PALETTE[1]
    for name, (centre, middle, size) in layout.boxes.items():
        face, line = ("#FBE3D0", orange) if name in model.infected else ("#F3F6F9", style.DATA)
        corner = centre - size / 2, middle - _HEIGHT / 2
        ax.add_patch(
            FancyBboxPatch(corner, size, _HEIGHT, "round,pad=0,rounding_size=0.06", fc=face, ec=line)
        )
        ax.text(centre, middle, plot_text(name), ha="center", va="center", fontsize=12 * scale)
    for arrow in layout.arrows:
        colour = orange if arrow.name in causes else "#666666" if arrow.align[0] == "left" else style.DATA
        # A patch fills its whole path, so only the last leg carries the head.
        ax.plot(*zip(*arrow.points[:-1], strict=True), color=colour, linewidth=1.1 * scale)
        head = {"arrowstyle": "-|>", "mutation_scale": 11 * scale, "linewidth": 1.1 * scale}
        ax.add_patch(FancyArrowPatch(*arrow.points[-2:], color=colour, shrinkA=0, shrinkB=0, **head))
        font = {"fontsize": 8.5 * scale, "color": colour, "ha": arrow.align[0]}
        ax.text(*arrow.label, plot_text(arrow.name), va=arrow.align[1], **font)
        if causes.get(arrow.name):
            cause = plot_text(f"by {', '.join(causes[arrow.name])}")
            ax.text(arrow.label[0], arrow.label[1] - 0.09, cause, va="top", style="italic", **font)
    return ax
