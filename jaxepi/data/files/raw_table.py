"""Finding the header among a file's title lines, and naming the columns."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.figures import is_missing, is_number
from ..cells.headings import calendar_unit, is_event, mentions_date
from ..cells.spelling import compact, spelling
from ..names import cell_text, counted, header_text, listed, option, quoted, words
from .cell_grid import CellGrid


@dataclasses.dataclass(frozen=True, eq=False)
class RawTable:
    """Rows under named columns, still as written. The index holds each row's place in the source."""

    rows: pd.DataFrame
    header: list[str]  # as written, where `rows.columns` are made unique
    unit: str  # what the index counts: "line" or "row"
    title: str = ""
    uneven: tuple[int, ...] = ()  # lines with more or fewer fields than the header and most rows


def has_figures(row: Iterable[object]) -> bool:
    """Whether a row could be data: it has a number and something else."""
    filled = [cell for cell in row if cell != ""]
    return len(filled) > 1 and any(map(is_number, filled))


def to_table(source: CellGrid | pd.DataFrame, notes: list[str]) -> RawTable:
    """Split what `load` gave into the columns' names and the rows below them."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, notes)
    top = source.cells[:300]
    kind = functools.cache(_kind)
    kinds = np.array([list(map(kind, row)) for row in top[: max(30, 100_000 // top.shape[1])].tolist()])
    at, usual = _header_row(top, kinds, source.lines)
    header, first, last = _header(top, kinds, usual, at)
    title = [" ".join(cell_text(cell) for cell in row if cell != "") for row in top[:first]]
    if title:
        notes.append(f"Skipped {counted(len(title), 'line')} above the header, from {quoted(title[0])}.")
    cells, lines = source.cells[last + 1 :], source.lines[last + 1 :]
    # Files joined end to end repeat their header.
    again = np.flatnonzero(cells[:, (top[at] != "").argmax()] == top[at][(top[at] != "").argmax()])
    keep = np.ones(len(cells), bool)
    keep[again] = ~(cells[again] == top[at]).all(axis=1)
    if not keep.all():
        notes.append(f"Skipped {counted(int((~keep).sum()), 'repeat')} of the header.")
    uneven = () if source.fields is None else _uneven(source, at, last + 1, header)
    used = [column for column, name in enumerate(header) if name or (cells[:, column] != "").any()]
    header = [header[column] for column in used]
    rows = pd.DataFrame(cells[keep][:, used], index=lines[keep], dtype=object)
    rows.columns = _unique(header, notes)
    return RawTable(rows, header, "row" if source.fields is None else "line", " ".join(title), uneven)


def _kind(cell: object) -> str:
    if isinstance(cell, str) and cell.isdecimal():
        return "n"
    if is_missing(cell):
        return " "
    return "n" if is_number(cell) else "d" if spelling(cell) else "t"


def _header_row(top: np.ndarray, kinds: np.ndarray, lines: np.ndarray) -> tuple[int, np.ndarray]:
    """The row that differs most from the columns below it, and the kind of cell usual in each column.

    `kinds` has "n" for a number, "d" for a date, "t" for other text and " " for a missing value.
    """
    body = ((kinds == "n") | (kinds == "d")).any(axis=1) & ((top[: len(kinds)] != "").sum(axis=1) > 1)
    if not body.any() and (kinds == "d").sum() > len(kinds) / 2:  # a line list may have the dates alone
        body = (kinds == "d").any(axis=1)
    if not body.any():
        if top.shape[1] == 1:
            raise InputError(
                f"The file has one column, starting with {quoted(top[0, 0])}, where a date and a count are "
                f"needed. If it has more, give the {option('separator')}."
            )
        raise InputError("The file has no rows of data: no line has both a date and a number.")
    votes = np.array([(kinds[body] == kind).sum(axis=0) for kind in "ndt"])
    usual = np.where(votes.any(axis=0), np.array(list("ndt"))[votes.argmax(axis=0)], " ")
    # "X" and "NA" are marks for missing in the body, but names in a header.
    named = (kinds == "t") | ((kinds == " ") & (top[: len(kinds)] != ""))
    dates, numbers = kinds == "d", kinds == "n"
    # A row scores for each name over numbers or dates, and for a run of dates over numbers.
    dates_across = (dates & (usual == "n")).sum(axis=1)
    labels = (named & (usual != "t") & (usual != " ")).sum(axis=1) + np.where(
        dates_across > 1, dates_across, 0
    )
    # Rows of data are no headers, whatever marks for missing or stray words they hold.
    labels[(dates & (usual == "d")).sum(axis=1) > dates_across] = 0
    labels[
        (numbers & (usual == "n")).any(axis=1) & ~(dates | (kinds == "t") & (usual != "t")).any(axis=1)
    ] = 0
    labels[~(dates | (kinds == "t")).any(axis=1)] = 0
    # A header of day numbers or years looks like a row of data, except that its numbers rise in even steps.
    steps = [
        row
        for row in np.flatnonzero(body)[:5]
        if is_day_run(names := list(map(cell_text, top[row][kinds[row] == "n"])))
        or (all(map(str.isdecimal, names)) and is_numbered_run(list(map(int, names)), 4))
    ]
    if steps and not (usual == "d").any():
        labels[steps[0]] += (kinds[steps[0]] == "n").sum() * (labels.max() <= labels[steps[0]] + 1)
    # A line such as "Exported, 2024-01-31" fills too few of the columns to be their header.
    labels[(top[: len(kinds), usual != " "] != "").mean(axis=1) < 0.3] = 0
    below = body.sum() - np.cumsum(body)
    candidates = np.flatnonzero((labels > 0) & (below >= max(1, body.sum() // 3)))
    if not len(candidates):
        if body.sum() == 1 and (kinds[body] == "d").sum() > 1:
            raise InputError("The file has a header but no rows of data.")
        raise InputError(
            f"The file has no header: line {lines[body.argmax()]} is already data. Add a line above it that "
            "names the columns, such as date,cases."
        )

    def merit(row: int) -> tuple[int, ...]:
        names = [cell_text(cell) for cell in top[row] if cell != ""]
        units = any(
            re.match(r"[#(\[]|yyyy|dd\W?mm|mm\W?dd|:?--", name, re.IGNORECASE) for name in names[1:] or names
        )
        dated = any(calendar_unit(name) or mentions_date(name) or is_event(words(name)) for name in names)
        # In a line list, a row with "pending" for its date is all text, as a header is. But dates precede it.
        above_the_dates = (dates[:row] & (usual == "d")).any(axis=1).sum() < 2
        first_of_its_kind = not (top[:row] == top[row]).all(axis=1).any()
        return labels[row], not units, len(set(names)), dated, above_the_dates, first_of_its_kind, row

    at = max(map(int, candidates), key=merit)
    alike = ((kinds == usual) & (dates | numbers)).sum(axis=1)
    if (alike[:at] > max(1, np.isin(usual, ["n", "d"]).sum() / 2)).sum() > 1:
        raise second_table(f"line {lines[at]}")
    return at, usual


def second_table(place: str) -> InputError:
    """The error for a header below rows of data, after which the columns may mean other things."""
    return InputError(f"A second table, with another header, starts at {place}. Give each its own file.")


def is_day_run(names: list[str]) -> bool:
    """Whether column names are day numbers from 0 or 1, years, serial dates, or dates like 20210304."""
    if len(set(names)) > 2 and all(map(compact, names)):
        return True
    if len(names) < 4 or not all(name.isdecimal() and len(name) < 6 for name in names):
        return False
    days = np.array([int(name) for name in names])
    steps = set(np.diff(np.sort(days)).tolist())
    years = days.min() >= 1800 and days.max() <= 2100
    return bool(
        ((days.min() <= 1 or years) and steps == {1}) or (days.min() > 25_000 and steps in ({1}, {7}))
    )


def is_numbered_run(numbers: list[int], fewest: int) -> bool:
    """Whether numbers count on by one, but for a return to 1 after the last week or month of a year."""
    return len(numbers) >= fewest and all(
        later == number + 1 or (later == 1 and number in (12, 52, 53))
        for number, later in itertools.pairwise(numbers)
    )


def _header(top: np.ndarray, kinds: np.ndarray, usual: np.ndarray, at: int) -> tuple[list[str], int, int]:
    """The names, completed from a second header row where they repeat or are blank, and the rows used."""
    names = [header_text(cell) for cell in top[at]]
    count = collections.Counter(names)
    wanting = [
        column for column, name in enumerate(names) if usual[column] != " " and (not name or count[name] > 1)
    ]
    for other in (at - 1, at + 1):
        if not wanting or not 0 <= other < len(kinds) or np.isin(kinds[other], ["n", "d"]).any():
            continue
        if (top[other, 1:] == "").all():  # a title
            continue
        upper, lower = ([header_text(cell) for cell in top[row]] for row in sorted((at, other)))
        # In "Cases, , Deaths, " above "New, Total, New, Total", each upper name holds until the next.
        groups = itertools.accumulate(upper, lambda group, name: name or group)
        joined = [
            f"{group} {name}".strip() if name and name != own else own
            for group, own, name in zip(groups, upper, lower, strict=True)
        ]
        if len({joined[column] for column in wanting}) < len(wanting):
            continue
        if other > at:
            return joined, at, other
        return [joined[column] if column in wanting else name for column, name in enumerate(names)], other, at
    return names, at, at


def _uneven(grid: CellGrid, at: int, start: int, header: list[str]) -> tuple[int, ...]:
    """The lines whose cells may have slipped sideways. One that spills past the header certainly has."""
    assert grid.fields is not None
    fields, cells, lines = grid.fields[start:], grid.cells[start:], grid.lines[start:]
    width = int(grid.fields[at])
    named = max(column for column, name in enumerate(header) if name) + 1
    for row in np.flatnonzero((fields > width) & (cells[:, named:] != "").any(axis=1)):
        if has_figures(cells[row]) and (
            is_number(cells[row, 0]) or any(map(spelling, cells[row])) or row < len(cells) - 5
        ):
            raise InputError(
                f"Line {lines[row]} has {fields[row]} fields where the header has {width}. Put quotes round "
                f"any number or name that holds the separator, name every column, or give the "
                f"{option('separator')}."
            )
    usual = np.bincount(fields).argmax() if len(fields) else width
    return tuple(lines[(fields != width) & ((fields != usual) | (fields < named))].tolist())


def _from_frame(frame: pd.DataFrame, notes: list[str]) -> RawTable:
    if frame.empty:
        raise InputError("The table has no rows of data.")
    header = [
        " ".join(map(header_text, name)).strip() if isinstance(name, tuple) else header_text(name)
        for name in frame.columns
    ]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        # An unnamed index of integers only counts the rows.
        if (labels.name is not None or labels.dtype.kind not in "iu") and str(labels.name) not in header:
            header.insert(0, "" if labels.name is None else header_text(labels.name))
            columns.insert(0, pd.Series(labels))
    plain = {}
    for name, column in zip(_unique(header, notes), columns, strict=True):
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.end_time.dt.floor("D")
        elif column.dtype.kind == "m":
            column = column / pd.Timedelta(days=1)
        plain[name] = column.array
    return RawTable(pd.DataFrame(plain, index=pd.RangeIndex(1, len(frame) + 1)), header, "row")


def _unique(header: list[str], notes: list[str]) -> list[str]:
    names: dict[str, None] = {}
    renamed = []
    for position, written in enumerate(header, 1):
        name = written or f"column {position}"
        if name in names:
            name = f"{name} (column {position})"
            renamed += [] if spelling(written) else [name]
        names[name] = None
    if renamed:
        notes.append(f"Some columns share a name; the later ones are called {listed(renamed)}.")
    return list(names)
