"""The cells of a file as they lie, before anything is known about their meaning."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.errors import InputError
from .. import limits


@dataclasses.dataclass(frozen=True, eq=False)
class CellGrid:
    """The rows that are not empty. A cell is trimmed text, a number or a date, and "" when empty."""

    cells: np.ndarray
    lines: np.ndarray  # where each row is in the file, for messages
    fields: np.ndarray | None  # how many fields each row had, if separators decide that


def to_grid(rows: Iterable[tuple[int, Sequence[object]]], *, delimited: bool = False) -> CellGrid:
    """Gather numbered rows of any lengths, stopping as soon as they pass a limit."""
    flat: list[object] = []
    lines: list[int] = []
    lengths: list[int] = []
    width = 0
    for line, row in rows:
        if not row or (row[0] == "" and row.count("") == len(row)):
            continue
        flat += row
        lines.append(line)
        lengths.append(len(row))
        if len(row) > width or len(lines) % 256 == 0:
            width = max(width, len(row))
            limits.enforce_table(len(lines), width)
    if not lines:
        raise InputError("The file is empty: it has no cells with anything in them.")
    fields = np.array(lengths)
    cells = np.full((len(lines), width), "", object)
    cells[np.arange(width) < fields[:, None]] = np.fromiter(flat, object, len(flat))
    return CellGrid(cells, np.array(lines), fields if delimited else None)
