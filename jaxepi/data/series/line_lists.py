"""Line lists, which have a row for each case. Only their counts leave this module."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells import headings
from ..cells.figures import Figures, distinct, readings
from ..dates.options import DateOptions
from ..dates.timeline import CASES, Timeline, to_timeline
from ..files.raw_table import RawTable
from ..names import as_list, counted, folded, listed, option, quoted
from .roles import Role, Roles, column_roles


def refuse_line_list(timeline: Timeline, roles: Roles, wanted: list[str]) -> None:
    """Stop if the rows seem to be people, unless the series `wanted` show that they are not."""
    if not timeline.wide and (signs := _signs_of_people(timeline.rows, roles, wanted, timeline.groups)):
        raise _line_list_error(signs, roles)


def refuse_undated_line_list(table: RawTable, dates: DateOptions, wanted: list[str]) -> None:
    """The same for a table that could not be dated. Line lists often cannot, and what they are matters more."""
    rows = table.rows
    if rows.empty:
        return
    roles = column_roles(rows, np.arange(len(rows)), Figures(rows, table.unit, None, ()))
    if signs := _signs_of_people(rows, roles, wanted, lambda: np.arange(len(rows))):
        try:
            to_timeline(table, dates, True, [])
        except InputError as error:
            raise InputError(f"{_line_list_error(signs, {})} Its dates need attention too. {error}") from None
        raise _line_list_error(signs, roles) from None


def _signs_of_people(
    rows: pd.DataFrame, roles: Roles, wanted: list[str], groups: Callable[[], np.ndarray]
) -> list[str]:
    """The columns that show each row to be a person, if any do. `groups` numbers the rows by region and date."""
    series = [name for name, role in roles.items() if role is Role.SERIES]
    if set(map(folded, wanted)) & set(map(folded, series)):
        return []
    traits = [
        name
        for name in roles
        if headings.is_age(name) or headings.is_sex(name) or headings.is_birth_date(name)
    ]
    variety = {name: rows.loc[:, name].astype(str).nunique() for name in traits}
    traits = [name for name in traits if variety[name] > 1]
    identities = [name for name in roles if _identifies(rows, name)]
    if not (traits or identities) or _tallies(rows, roles):
        return []
    sizes = np.bincount(groups())
    commonest = np.bincount(sizes).argmax()
    # A table of counts by age or sex has the same number of rows on nearly every date.
    if series and commonest > 1 and (sizes == commonest).mean() > 0.7:
        return []
    uneven = (sizes > 1).sum() > max(1, len(sizes) / 10)
    single_years = any(
        roles[name] is Role.CODE and variety[name] > 0.3 * min(len(rows), 100) for name in traits
    )
    only_yes_or_no = all(np.nanmax(_numbers(rows, name), initial=0) <= 1 for name in series)
    if identities:
        return list(dict.fromkeys(identities + traits)) if traits or uneven else []
    return traits if not (series or wanted) or (uneven and (single_years or only_yes_or_no)) else []


def _numbers(rows: pd.DataFrame, name: str) -> np.ndarray:
    values = np.array([readings(cell) for cell in distinct(rows.loc[:, name])[1]], float)
    return np.fmax(*np.where(np.isinf(values), np.nan, values).T)


def _tallies(rows: pd.DataFrame, roles: Roles) -> list[str]:
    """The series that are named as counts, and count more than one person in some row."""
    named = {
        name: _numbers(rows, name)
        for name, role in roles.items()
        if role is Role.SERIES and headings.is_count(name)
    }
    return [name for name, values in named.items() if (values > 1).any() and not (values % 1 > 0).any()]


def _line_list_error(signs: list[str], roles: Roles) -> InputError:
    other = f" If it has counts, name their column with {option('columns')}." * (
        Role.SERIES in roles.values()
    )
    return InputError(
        f"The file looks like a line list, with a row for each person, since it has {listed(signs)}. Give "
        f"{option('count', True)} to count the rows of each date.{other}"
    )


def refuse_personal(rows: pd.DataFrame, names: Iterable[str]) -> None:
    """Stop if an option would put people's names or numbers into the result, or into a message."""
    for name in names:
        if _identifies(rows, name):
            raise InputError(
                f"Column {quoted(name)} seems to identify people, so cases are not counted by it. Choose a column "
                "of places or groups."
            )


def as_cases(timeline: Timeline, roles: Roles, by: str | None, notes: list[str]) -> tuple[Timeline, Roles]:
    """Each row as one case, with none of its columns but the one to count `by`."""
    rows = timeline.rows
    notes.append(f"Counted {counted(len(rows), 'row')} by {quoted(timeline.date_column)}, each as one case.")
    if tallies := _tallies(rows, roles):
        notes.append(
            f"The numbers in {listed(tallies)} were not used. If a row stands for that many cases, give "
            f"{option('repeated', 'sum')} in place of {option('count', True)}."
        )
    serials = [name for name in rows.columns if headings.is_case_number(name) or headings.is_code(name)]
    if any(_identifies(rows, name) for name in serials) and (
        twice := int(rows.astype(str).duplicated().sum())
    ):
        notes.append(f"The count includes {counted(twice, 'row')} that only repeat another person's.")
    cases = rows.loc[:, as_list(by)].assign(**{CASES: 1.0})
    return dataclasses.replace(timeline, rows=cases), dict.fromkeys(as_list(by), Role.TEXT) | {
        CASES: Role.SERIES
    }


def _identifies(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column is named as something personal, and few of its cells are alike."""
    if not headings.identifies_person(name) or headings.is_place(name):
        return False
    return rows.loc[:, name].astype(str).nunique() > max(1, 0.8 * len(rows))
