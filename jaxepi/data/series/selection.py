"""Dating a file's rows when `where` or `only` picks some of them, so that faults in the others do not matter."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ...core.errors import InputError
from ..dates.options import DateOptions
from ..dates.timeline import Timeline, to_timeline
from ..files.raw_table import RawTable
from ..names import as_list, cell_text, resolve
from ..several_files import NothingSelectedError
from .labels import conditions, labels, matching, rows_where
from .regions import region_key

Conditions = Mapping[str, str | Sequence[str]]


def date_selected_rows(
    table: RawTable,
    where: Conditions,
    only: Conditions,
    options: DateOptions,
    line_list: bool,
    notes: list[str],
) -> Timeline:
    """The timeline of a table. `only` gives the regions that are wanted under their column's name, or is empty."""
    own_notes: list[str] = []
    try:
        timeline = _date_rows(table, where, options, line_list, own_notes)
    except InputError:
        # The other regions are left out only if they are at fault, which saves dating most files twice.
        if not (regions := _region_spellings(table, only)):
            raise
        return _date_rows(table, {**where, **regions}, options, line_list, notes)
    notes += own_notes
    return timeline


def _region_spellings(table: RawTable, only: Conditions) -> dict[str, list[str]]:
    """Each spelling that the table has of the wanted regions, under their column's name."""
    found = {}
    for name in _pick_rows(table, only)[1]:
        keys = {region_key(cell_text(each)) for regions in only.values() for each in as_list(regions)}
        found[name] = [each for each in labels(table.rows.loc[:, name]).names if region_key(each) in keys]
    return found if all(found.values()) else {}


def _date_rows(
    table: RawTable, where: Conditions, options: DateOptions, line_list: bool, notes: list[str]
) -> Timeline:
    """A timeline with the rows that `where` picks, dated on their own if the others cannot be dated alike.

    Otherwise the other rows stay, since they show the file's span and its decimal mark. They also settle what
    the picked rows leave open, such as the order of day and month.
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
    if whole and _dates_alike(whole, part):
        days = whole.days[whole.rows.index.isin(part.rows.index)]
        # `year` is that of the file's earliest date, unless `where` picks the rows of that very year.
        picks_year = any(
            str(options.year) in cell_text(each) for values in where.values() for each in as_list(values)
        )
        if np.array_equal(days, part.days):
            part = dataclasses.replace(whole, likely_parts=part.likely_parts)
        elif whole.year_supplied and not (picks_year or whole.likely_parts):
            part, notes_on_part = whole, notes_on_whole
    notes += notes_on_part
    return _with_columns(part, table, names)


def _explain_no_rows(table: RawTable, where: Conditions) -> None:
    """Raise the error for a value that the file lacks. It stops the reading only if no other file has rows."""
    try:
        rows_where(table.rows, conditions(table.rows, where))
    except InputError as error:
        raise NothingSelectedError(str(error)) from None


def _dates_alike(whole: Timeline, part: Timeline) -> bool:
    """Whether the picked rows have dates of the same kind among all the rows as on their own."""
    alike = all(getattr(whole, name) == getattr(part, name) for name in ("dated", "period", "date_column"))
    return alike and bool(part.rows.index.isin(whole.rows.index).all())


def _pick_rows(table: RawTable, where: Conditions) -> tuple[np.ndarray, list[str]]:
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
