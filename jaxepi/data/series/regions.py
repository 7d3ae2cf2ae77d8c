"""The names of regions, with slips of typing set right."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..dates.timeline import Timeline
from ..names import as_list, counted, folded, listed, option, quoted
from .labels import Labels, labels, matching


def region_key(name: str) -> str:
    """A name without the slips of typing: letter case, curly apostrophes, long dashes, a final stop."""
    return re.sub("[‐-―]", "-", re.sub("[‘’]", "'", folded(name))).rstrip(".")


def with_regions(
    timeline: Timeline,
    keep: np.ndarray,
    region: str | None,
    only: str | Sequence[str] | None,
    notes: list[str],
) -> tuple[Timeline, np.ndarray]:
    """The timeline with the regions of the rows in `keep`, and which of those rows have a region that is wanted."""
    codes = np.where(keep, 0, -1)
    if region is None or not keep.any():
        return dataclasses.replace(timeline, codes=codes), keep
    column = timeline.rows.loc[:, region].loc[keep]
    codes[keep], names = _read_regions(column, timeline.days[keep], timeline.wide, timeline.unit, notes)
    keep = codes >= 0 if only is None else matching(Labels(codes, names), as_list(only), "region", "the file")
    rows = timeline.rows.drop(columns=region)
    return dataclasses.replace(timeline, rows=rows, codes=codes, regions=names), keep


def _read_regions(
    column: pd.Series, days: np.ndarray, wide: bool, unit: str, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's region as a code into the names, or -1 if it has none."""
    codes, names = labels(column)
    rows = np.bincount(codes, minlength=len(names))
    spellings: dict[str, list[int]] = {}
    for code in np.argsort(-rows, kind="stable"):
        spellings.setdefault(region_key(names[code]), []).append(int(code))
    target = np.arange(len(names))
    merged, apart = [], []
    for main, *others in spellings.values():
        for other in others:
            # Two spellings on one date may be two places, unless the region comes in parts anyway.
            own = np.unique(days[codes == main])
            if np.isin(days[codes == other], own).any() and rows[main] < 1.5 * len(own):
                apart += [names[main], names[other]]
            else:
                target[other] = main
                merged.append((names[other], names[main]))
    if merged:
        notes.append(
            f"Merged {counted(len(merged), 'variant spelling')} of a region with the usual one, such as "
            f"{quoted(merged[0][0])} with {quoted(merged[0][1])}."
        )
    if apart:
        notes.append(f"The regions {listed(apart)} are spelt alike but share dates, so were kept apart.")
    if names[0] == "":
        lines = column.index[codes == 0].unique()
        if rows[0] == len(codes) or (
            rows[0] > len(codes) / 2 and not wide and len(lines) > rows[1:].sum() * 2
        ):
            raise InputError(
                f"Column {quoted(column.name)} is empty in most rows, from {unit} {lines[0]}. Write the "
                f"region on every row (undo any merged cells), or name another {option('region')}."
            )
        notes.append(
            f"Left out {counted(len(lines), 'row')} with no {quoted(column.name)}, from {unit} {lines[0]}."
        )
        target[0] = -1
    return target[codes], names
