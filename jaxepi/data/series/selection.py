"""Dating a file's rows when `where` picks some of them, so that faults in the others do not matter."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ...core.errors import InputError
from ..dates.options import DateOptions
from ..dates.timeline import Timeline, to_timeline
from ..files.raw_table import RawTable
from ..names import as_list, resolve
from ..several_files import NothingSelectedError
from .labels import conditions, labels, matching, rows_where


def date_selected_rows(
    table: RawTable,
    where: Mapping[str, str | Sequence[str]],
    options: DateOptions,
    line_list: bool,
    notes: list[str],
) -> Timeline:
    """A timeline in which the rows that `where` picks were dated on their own.

    The other rows stay if they can be dated in the same way, since they show the file's span and its decimal
    mark. They also settle what the picked rows leave open, such as the order of day and month.
    """
    picked, names = _pick_rows(table, where)
    if picked.all() or not picked.any():
        try:
            return _with_columns(to_timeline(table, options, line_list, notes), table, names)
        except InputError:
            if not picked.any():
                _explain_no_rows(table, where)
            raise
    whole, notes_on_whole, notes_on_part = None, [], []
    with contextlib.suppress(InputError):
        whole = to_timeline(table, options, line_list, notes_on_whole)
    selection = dataclasses.replace(table, rows=table.rows.loc[picked])
    try:
        part = to_timeline(selection, options, line_list, notes_on_part)
    except InputError:
        if whole is None:
            raise
        notes += notes_on_whole
        return _with_columns(whole, table, names)
    notes += notes_on_part
    if whole and _agree(whole, whole.rows.index.isin(selection.rows.index), part):
        part = dataclasses.replace(whole, likely_parts=part.likely_parts)
    return _with_columns(part, table, names)


def _explain_no_rows(table: RawTable, where: Mapping[str, str | Sequence[str]]) -> None:
    """Raise the error for a value that the file lacks. It stops the reading only if no other file has rows."""
    try:
        rows_where(table.rows, conditions(table.rows, where))
    except InputError as error:
        raise NothingSelectedError(str(error)) from None


def _agree(whole: Timeline, picked: np.ndarray, part: Timeline) -> bool:
    """Whether the picked rows have the same dates among all the rows as on their own."""
    alike = all(getattr(whole, name) == getattr(part, name) for name in ("dated", "period", "date_column"))
    return alike and np.array_equal(whole.days[picked], part.days)


def _pick_rows(table: RawTable, where: Mapping[str, str | Sequence[str]]) -> tuple[np.ndarray, list[str]]:
    """The rows that `where` picks, and its columns. What this file lacks may be in another, so is no error."""
    picked, names = np.ones(len(table.rows), bool), []
    for written, values in where.items():
        try:
            names.append(resolve(written, map(str, table.rows.columns)))
        except InputError:
            continue
        column, matches = labels(table.rows.loc[:, names[-1]]), np.zeros(len(picked), bool)
        for value in as_list(values):
            with contextlib.suppress(InputError):
                matches |= matching(column, [value], "value", "the file")
        picked &= matches
    return picked, names


def _with_columns(timeline: Timeline, table: RawTable, names: list[str]) -> Timeline:
    """The timeline with those of the named columns that went into the date, as a year does."""
    rows = timeline.rows
    columns = {name: table.rows.loc[rows.index, name].to_numpy() for name in names if name not in rows}
    return dataclasses.replace(timeline, rows=rows.assign(**columns)) if columns else timeline
