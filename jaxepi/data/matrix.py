"""Tables of numbers alone, such as contact matrices."""

from typing import Literal

import numpy as np
import pandas as pd

from ..core.errors import InputError, warn
from .cells.figures import Figures, is_missing, is_number
from .files.sources import Source, load
from .names import counted


def read_matrix(
    source: Source,
    *,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> np.ndarray:
    """Read a table of numbers, such as a contact matrix, as a two-dimensional array.

    No header is needed. Labels above the numbers or to their left are skipped, with a warning. Every
    other cell must be a number.

    Args:
        source: A file of any kind that `read_cases` opens, or a DataFrame.
        decimal: As in `read_cases`, like `sheet`, `encoding` and `separator`.
    """
    notes: list[str] = []
    grid = load(source, notes, sheet=sheet, encoding=encoding, separator=separator)
    if isinstance(grid, pd.DataFrame):
        cells, lines = grid.to_numpy(object), np.arange(1, len(grid) + 1)
    else:
        cells, lines = grid.cells[:, (grid.cells != "").any(axis=0)], grid.lines
    numeric = np.vectorize(is_number, otypes=[bool])(cells)
    if not numeric.any():
        raise InputError("The file has no numbers in it.")
    top = int(numeric.any(axis=1).argmax())
    left = int(numeric[top:].any(axis=0).argmax())
    # Labels may be numbers too, such as ages. Then the top left cell is empty.
    if cells[max(top - 1, 0), 0] == "" and left == 0 and min(cells.shape) > 1:
        top, left = max(top, 1), 1
    elif top == 0 and left and cells[0, 0] == "":
        top = 1
    if top or left:
        notes.append(
            f"Skipped {counted(top, 'row')} and {counted(left, 'column')} of labels around the matrix."
        )
    cells, lines = cells[top:, left:], lines[top:]
    flat = pd.Series(
        cells.ravel(), index=np.repeat(lines, cells.shape[1]), dtype=object, name="of the matrix"
    )
    if not numeric[top:, left:].all():
        row, column = np.argwhere(~numeric[top:, left:])[0]
        found = "no value" if is_missing(cells[row, column]) else f"{cells[row, column]!r:.60}"
        raise InputError(
            f"Line {lines[row]} has {found} in column {left + column + 1}, where a number is needed."
        )
    values = Figures(flat.to_frame(), "line", decimal, ()).read(flat)
    if np.isnan(values).any():
        raise InputError(
            f"Line {flat.index[int(np.isnan(values).argmax())]} has a value that is not a finite number."
        )
    for note in notes:
        warn(note)
    return values.reshape(cells.shape)
