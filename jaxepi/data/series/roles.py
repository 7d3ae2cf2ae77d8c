"""What each column is for, and so which are the series."""

import enum
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells import headings
from ..cells.figures import Figures
from ..dates.timeline import CASES, Timeline
from ..names import is_population, listed, option, quoted, resolve, words
from ..several_files import FILE
from .labels import Labels, labels, subdivided

_REMARKS = re.compile(r"\b(?:notes?|comments?|remarks?)\b")
_PLACE_CODES = re.compile(
    r"region|reg|dep|state|county|district|province|country|location|area|municipio|uf|geo value"
)


class Role(enum.Enum):
    SERIES = enum.auto()
    TEXT = enum.auto()
    CODE = enum.auto()  # numbers that name things: a postcode, a sex, an age
    CALENDAR = enum.auto()  # the date again, or a part of it
    SERIAL = enum.auto()  # the number of the row, or of the person
    EMPTY = enum.auto()


Roles = dict[str, Role]


def column_roles(
    rows: pd.DataFrame, days: np.ndarray, figures: Figures, labelling: Sequence[str] = ()
) -> Roles:
    """The role of each column, from its name and its cells. The user has picked rows by those in `labelling`."""
    names = [str(name) for name in rows.columns]
    kinds = {"text": Role.TEXT, "code": Role.CODE, "empty": Role.EMPTY}
    return {
        name: kinds.get(figures.kind(column))
        or (Role.CODE if name in labelling else _role_of_numbers(name, column, days, names))
        for name, (_, column) in zip(names, rows.items(), strict=True)
    }


def _role_of_numbers(name: str, column: pd.Series, days: np.ndarray, names: list[str]) -> Role:
    personal = headings.is_age(name) or headings.is_sex(name) or headings.is_birth_date(name)
    if personal or headings.is_code(name) or _PLACE_CODES.fullmatch(words(name)):
        return Role.CODE
    if _repeats_date(name, column, days):
        return Role.CALENDAR
    return Role.SERIAL if len(names) > 1 and _numbers_rows(name, column, names) else Role.SERIES


def _first_numbers(column: pd.Series) -> np.ndarray:
    return np.asarray(pd.to_numeric(column.iloc[:2000].astype(object), errors="coerce"), float)


def _repeats_date(name: str, column: pd.Series, days: np.ndarray) -> bool:
    """Whether a column is a part of the date, or a count of days.

    Most names leave no doubt. But T may be a compartment, SE a standard error, and report_dt the cases by date
    of report. Those must also move as a calendar does.
    """
    unit, event = headings.unit_and_event(name)
    if words(name) in ("se", "sem"):
        unit, event = "week", "epidemiological"
    elif unit is None or (event and not headings.is_event(event)):
        return False
    if not event and (unit not in ("date", "day") or words(name) in ("day", "day of month")):
        return True
    values = _first_numbers(column)
    dates, first, date = np.unique(days[: len(values)], return_index=True, return_inverse=True)
    steps, moves = np.diff(dates), np.diff(values[first])
    if len(steps) < 2 or (values != values[first][date]).mean() > 0.1:
        return False
    in_step = (moves == steps) | (moves == 1) | (moves == 86_400 * steps)
    if unit not in ("date", "day"):
        in_step |= (moves == 0) & (values[first][1:] >= 1) & (values[first][1:] % 1 == 0)
    # The day of the month and the week of the year start again now and then.
    return bool(in_step.mean() >= 0.75)


def _numbers_rows(name: str, column: pd.Series, names: list[str]) -> bool:
    """Whether a column is named as a serial number, and behaves as one."""
    of_people = headings.is_case_number(name)
    # R calls the row numbers that it reads back "X", which is also a name for a compartment.
    if not (of_people or headings.is_row_number(name) or (name == "X" == names[0] and len(column) > 7)):
        return False
    values = _first_numbers(column)
    steps = np.diff(values)
    if (np.abs(steps) == 1).mean() > 0.8 and (steps != 0).all() if len(steps) else values[0] in (0, 1):
        return True
    # A table that was filtered or sorted keeps its old row numbers, and people keep their case numbers.
    each_its_own = len(np.unique(values)) == len(values) > 7 and not (values % 1).any()
    beyond_doubt = (
        any(map(headings.is_age, names)) if of_people else words(name) not in ("x", "number", "num", "obs")
    )
    return each_its_own and beyond_doubt


def with_coded_groups(timeline: Timeline, roles: Roles) -> Roles:
    """The roles, with columns such as 0, 1, 2 for "both", "men" and "women" known as codes.

    Such a column has the same few values on every date, and tells apart rows that no text does.
    """
    group = timeline.groups()
    series = [name for name, role in roles.items() if role is Role.SERIES and not is_population(name)]
    if timeline.wide or len(series) < 2 or group.max() + 1 > 0.7 * len(group):
        return roles
    group = subdivided(group, *(column.codes for column in label_columns(timeline.rows, roles).values()))
    coded = []
    for name in series:
        if (sizes := np.bincount(group)).max() == 1 or len(coded) + 1 == len(series):
            break
        column = labels(timeline.rows.loc[:, name])
        few = 1 < len(column.names) <= min(sizes.max(), len(group) / 3) and all(
            map(str.isdecimal, column.names)
        )
        split = subdivided(group, column.codes)
        if (
            few
            and not headings.is_count(name)
            and split.max() + 1 >= 0.9 * len(column.names) * (sizes > 1).sum()
        ):
            coded.append(name)
            group = split
    return roles | dict.fromkeys(coded, Role.CODE)


def label_columns(rows: pd.DataFrame, roles: Roles) -> dict[str, Labels]:
    """The columns that may say how rows of one date differ, with the easiest to understand first."""
    names = [
        name
        for name, role in roles.items()
        if role in (Role.TEXT, Role.CODE, Role.CALENDAR) and name in rows and not _REMARKS.search(words(name))
    ]
    names.sort(key=lambda name: (name == FILE, roles[name] is not Role.TEXT, not headings.is_place(name)))
    columns = {name: labels(rows.loc[:, name]) for name in names}
    # What differs on nearly every row is a record's number or a person's name. Neither is a group.
    most = max(6, 0.8 * len(rows))
    return {
        name: each
        for name, each in columns.items()
        if len(each.names) <= most or headings.is_place(name) or name == FILE
    }


def choose_series(roles: Roles, wanted: list[str], wide: bool, notes: list[str]) -> list[str]:
    """The columns to read as numbers: those `wanted`, or else all that hold counts."""
    if wanted:
        series = list(dict.fromkeys(resolve(name, roles, where="the file") for name in wanted))
        if clash := [name for name in series if name in ("date", "region")]:
            raise InputError(f"A series cannot be called {quoted(clash[0])}. Rename that column.")
        return series
    series = [name for name, role in roles.items() if role is Role.SERIES]
    if wide:
        series = [CASES, *filter(is_population, series)]
    if not series:
        found = (
            f"there is text, a code or nothing in {listed(list(roles))}" if roles else "there are only dates"
        )
        raise InputError(
            f"The file has no column of numbers: {found}. If each row is one case, give {option('count', True)}. "
            f"Otherwise, naming the series with {option('columns')} shows which cell is at fault."
        )
    reasons = {
        Role.EMPTY: "have no values",
        Role.CALENDAR: "only give the date again",
        Role.SERIAL: "number the rows",
    }
    left_out: dict[str, list[str]] = {}
    for name, role in roles.items():
        if name not in series and name != FILE:
            left_out.setdefault(reasons.get(role, "hold text or labels, not counts"), []).append(name)
    notes += [
        f"Left out the columns that {reason}: {listed(names, most=8)}." for reason, names in left_out.items()
    ]
    return series
