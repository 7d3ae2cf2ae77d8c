"""The dated rows of several files as one table."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.errors import InputError
from . import limits
from .dates.timeline import Timeline
from .files.sources import Source
from .names import folded, listed, quoted

FILE = "file"  # the column that names each row's file


class NothingSelectedError(InputError):
    """A file has none of the rows that were asked for. Among several files, it is left out."""


def read_as_one(
    source: Source | Sequence[Source], read: Callable[[Source], Timeline], notes: list[str]
) -> Timeline:
    """Read one source, or each of several and join them. An error in one of several names it."""
    sources = (
        list(source) if isinstance(source, Sequence) and not isinstance(source, str | bytes) else [source]
    )
    if len(sources) == 1:
        return read(sources[0])  # pyright: ignore[reportArgumentType]
    if not sources:
        raise InputError("The list of files is empty. Give at least one.")
    paths = [
        Path(each if isinstance(each, str | os.PathLike) else f"table {at}")
        for at, each in enumerate(sources, 1)
    ]
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice. Give each file once.")
    stems = [path.stem for path in paths]
    timelines, unselected = {}, None
    for name, each in zip(stems if len(set(stems)) == len(stems) else map(str, paths), sources, strict=True):
        try:
            timelines[name] = read(each)  # pyright: ignore[reportArgumentType]
        except NothingSelectedError as error:
            unselected = error
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
    if unselected and not timelines:
        raise unselected
    return _joined(timelines, notes)


def _joined(timelines: dict[str, Timeline], notes: list[str]) -> Timeline:
    """One timeline from that of each named file. Columns are matched by name, in any letter case."""
    (first_name, first), *others = timelines.items()
    for name, other in others:
        if other.dated != first.dated or len({other.period, first.period} - {None}) > 1:
            raise InputError(
                f"{quoted(first_name)} is by {_step(first)} and {quoted(name)} by {_step(other)}, so they do not "
                "make one table. Read them apart."
            )
    spelt: dict[str, str] = {}
    tables = []
    for name, timeline in timelines.items():
        rows = timeline.rows.astype(object)
        names = [spelt.setdefault(folded(column), column) for column in rows.columns]
        rows = rows.set_axis(names if len(set(names)) == len(names) else rows.columns, axis=1)
        rows = rows.rename(columns={FILE: f"{FILE} (label)"}).assign(**{FILE: name})
        tables.append(rows.set_axis(rows.index.astype(str) + f" of {name}"))
    columns = list(dict.fromkeys(name for rows in tables for name in rows.columns))
    limits.enforce_table(sum(map(len, tables)), len(columns))
    if partial := [name for name in columns if not all(name in rows for rows in tables)]:
        notes.append(f"Not every file has {listed(partial)}.")
    arrays = {
        field: np.concatenate([getattr(each, field) for each in timelines.values()])
        for field in ("days", "minutes", "codes")
    }
    return dataclasses.replace(
        first,
        rows=pd.concat(tables),
        period=first.period if all(each.period for each in timelines.values()) else None,
        wide=all(each.wide for each in timelines.values()),
        year_supplied=any(each.year_supplied for each in timelines.values()),
        ambiguous_weeks=tuple(week for each in timelines.values() for week in each.ambiguous_weeks),
        **arrays,
    )


def _step(timeline: Timeline) -> str:
    return timeline.period or ("date" if timeline.dated else "day number")
