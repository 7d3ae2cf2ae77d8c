"""Line lists, which have a row for each case. Only their counts leave this module."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells import headings
from ..dates.timeline import CASES, Timeline
from ..names import counted, listed, option, quoted
from .roles import Role, Roles


def refuse_line_list(rows: pd.DataFrame, roles: Roles, group: np.ndarray | None) -> None:
    """Stop if the rows seem to be people. `group` numbers each row's region and date, if those are known."""
    series = [name for name, role in roles.items() if role is Role.SERIES]
    if any(map(headings.is_count, series)):
        return
    traits = [
        name
        for name in roles
        if headings.is_age(name) or headings.is_sex(name) or headings.is_birth_date(name)
    ]
    traits = [name for name in traits if rows.loc[:, name].astype(str).nunique() > 1]
    identities = [name for name in roles if _identifies(rows, name)]
    sizes = np.bincount(group) if group is not None else np.array([1, 2])
    # A table of counts by age or sex has the same number of rows on nearly every date.
    commonest = np.bincount(sizes).argmax()
    if commonest > 1 and (sizes == commonest).mean() > 0.7 and series:
        return
    ages_in_years = any(
        roles[name] is Role.CODE and rows.loc[:, name].nunique() > 0.3 * min(len(rows), 100)
        for name in traits
    )
    uneven = (sizes > 1).sum() > max(1, len(sizes) / 10)
    if (
        (identities and (traits or (uneven and group is not None)))
        or (traits and not series)
        or (ages_in_years and uneven)
    ):
        other = f" If it has counts, name their column with {option('columns')}." if series else ""
        raise InputError(
            f"The file looks like a line list, with a row for each person, since it has "
            f"{listed(list(dict.fromkeys(identities + traits)))}. Give {option('count', True)} to count the rows "
            f"of each date.{other}"
        )


def refuse_personal(rows: pd.DataFrame, names: Iterable[str]) -> None:
    """Stop if an option would put people's names or numbers into the result, or into a message."""
    for name in names:
        if _identifies(rows, name):
            raise InputError(
                f"Column {quoted(name)} seems to identify people, so cases are not counted by it. Choose a column "
                "of places or groups."
            )


def as_cases(timeline: Timeline, roles: Roles, kept: list[str], notes: list[str]) -> Timeline:
    """Each row as one case, with none of its columns but those `kept`."""
    rows = timeline.rows
    notes.append(f"Counted {counted(len(rows), 'row')} by {quoted(timeline.date_column)}, each as one case.")
    tallies = [name for name, role in roles.items() if role is Role.SERIES and headings.is_count(name)]
    if tallies := [name for name in tallies if (pd.to_numeric(rows.loc[:, name], errors="coerce") > 1).any()]:  # pyright: ignore
        notes.append(
            f"The numbers in {listed(tallies)} were not used. If a row stands for that many cases, give "
            f"{option('repeated', 'sum')} in place of {option('count', True)}."
        )
    serials = [name for name in rows.columns if headings.is_case_number(name) or headings.is_code(name)]
    if any(_identifies(rows, name) for name in serials) and (
        twice := int(rows.astype(str).duplicated().sum())
    ):
        notes.append(f"The count includes {counted(twice, 'row')} that only repeat another person's.")
    return dataclasses.replace(timeline, rows=rows.loc[:, kept].assign(**{CASES: 1.0}))


def _identifies(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column is named as something personal, and few of its cells are alike."""
    if not headings.identifies_person(name) or headings.is_place(name):
        return False
    return rows.loc[:, name].astype(str).nunique() > max(1, 0.8 * len(rows))
