"""Turning a long table's variables into series, and a wide table's columns into regions."""

import dataclasses

import numpy as np
import pandas as pd

from ...core.errors import InputError
from .. import limits
from ..cells.figures import Figures
from ..dates.timeline import CASES, Timeline, stacked
from ..names import counted, is_population, option, quoted
from .labels import labels, series_keys, subdivided
from .roles import Role, Roles, column_roles, label_columns

REGION = "region"


def columns_as_regions(timeline: Timeline, figures: Figures) -> Timeline:
    """Each column of numbers as a region, named in the column REGION, with the one series CASES."""
    rows = timeline.rows.rename(columns={REGION: f"{REGION} (label)"})
    roles = column_roles(timeline.rows, timeline.days, figures)
    across = [at for at, role in enumerate(roles.values()) if role is Role.SERIES]
    if timeline.wide or not across:
        raise InputError(
            f"{option('region_columns', True)} needs a row for each date and a column of numbers for each region. "
            f"If one column names the regions, give {option('region')} instead."
        )
    names = np.tile(np.array(rows.columns[across], object), len(rows))
    repeated = timeline.take(np.repeat(np.arange(len(rows)), len(across)))
    return dataclasses.replace(repeated, rows=stacked(rows, across).assign(**{REGION: names}))


def variables_as_series(
    timeline: Timeline, column: str, roles: Roles, notes: list[str]
) -> tuple[Timeline, Roles]:
    """A series for each value of `column`, and for each column of numbers if there are several."""
    rows = timeline.rows
    variables = labels(rows.loc[:, column])
    if variables.names[0] == "":
        notes.append(
            f"Left out {counted(int((variables.codes == 0).sum()), 'row')} with no {quoted(column)}."
        )
    numeric = [name for name in rows.columns if roles[name] is Role.SERIES and name != column]
    shared = [name for name in numeric if is_population(name)]
    measured = [CASES] if timeline.wide else [name for name in numeric if name not in shared]
    key, needed = series_keys(
        timeline.groups(), variables.codes, label_columns(rows.drop(columns=column), roles)
    )
    # Rows that nothing tells apart stay apart, for the policy on repeated rows to settle.
    cell = subdivided(key, variables.codes)
    key = subdivided(key, pd.Series(cell).groupby(cell).cumcount().to_numpy())
    first = np.unique(key, return_index=True)[1]
    limits.enforce_table(len(first), len(variables.names) * len(measured))
    series = {}
    for code, variable in enumerate(variables.names):
        own = np.flatnonzero(variables.codes == code)
        for name in measured if variable else []:
            cells = np.full(len(first), "", object)
            cells[key[own]] = rows.loc[:, name].iloc[own].to_numpy(object)
            series[variable if len(measured) == 1 else f"{variable} {name}"] = cells
    if not series:
        raise InputError(
            f"{option('series_column')} needs names in {quoted(column)} and a column of numbers beside it."
        )
    kept = [name for name in (*shared, *needed) if name not in series]
    wide = timeline.take(first)
    table = pd.concat([pd.DataFrame(series, wide.rows.index, dtype=object), wide.rows.loc[:, kept]], axis=1)
    new_roles = dict.fromkeys(series, Role.SERIES) | {name: roles[name] for name in kept}
    return dataclasses.replace(wide, rows=table, wide=False), new_roles
