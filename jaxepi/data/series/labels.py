"""Columns that label the rows, as regions and age groups do: choosing rows by them, and telling rows apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..cells.figures import distinct
from ..names import as_list, cell_text, quoted, resolve


class Labels(NamedTuple):
    """A column as its sorted texts, and each row's position among them."""

    codes: np.ndarray
    names: list[str]

    def take(self, rows: np.ndarray) -> "Labels":
        return Labels(self.codes[rows], self.names)

    def present(self) -> list[str]:
        """The texts that some row has."""
        return [self.names[code] for code in np.flatnonzero(np.bincount(self.codes))]


def labels(column: pd.Series) -> Labels:
    """A column as labels. `NA` stays a name and `01` keeps its zero."""
    codes, cells = distinct(column)
    texts = [cell_text(cell) for cell in cells]
    names = sorted(set(texts))
    position = {name: code for code, name in enumerate(names)}
    return Labels(np.array([position[text] for text in texts], int)[codes], names)


def subdivided(group: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Groups of rows split further by the codes in some columns, and numbered from 0 as they appear."""
    for codes in columns:
        group = pd.factorize(group * (codes.max() + 1) + codes)[0]
    return group


def telling_apart(group: np.ndarray, columns: Mapping[str, Labels]) -> list[str]:
    """The few columns that between them best tell apart the rows of each group. Earlier ones win a tie."""
    chosen: list[str] = []
    group, left = pd.factorize(group)[0], dict(columns)
    while left and group.max() + 1 < len(group):
        split = {name: subdivided(group, column.codes) for name, column in left.items()}
        best = max(split, key=lambda name: split[name].max())
        if split[best].max() == group.max():
            break
        chosen.append(best)
        left = {
            name: column for name, column in left.items() if name != best and split[name].max() > group.max()
        }
        group = split[best]
    return chosen


def series_keys(
    group: np.ndarray, versions: np.ndarray, columns: Mapping[str, Labels]
) -> tuple[np.ndarray, list[str]]:
    """A number for each row, shared by the rows that are the same report in different `versions`.

    The versions may be releases, files or variables. A group is split only by the columns that are needed to
    tell its rows apart within one version, and those are returned too.
    """
    needed = telling_apart(subdivided(group, versions), columns)
    return subdivided(pd.factorize(group)[0], *(columns[name].codes for name in needed)), needed


def matching(column: Labels, wanted: Sequence[str], kind: str, where: str) -> np.ndarray:
    """Which rows have one of the `wanted` names. A code of -1 is no name."""
    present = column.take(column.codes >= 0).present()
    names = [resolve(cell_text(name), present, kind, where) for name in wanted]
    return np.isin(column.codes, [column.names.index(name) for name in names])


def conditions(rows: pd.DataFrame, where: Mapping[str, str | Sequence[str]] | None) -> dict[str, list[str]]:
    """The `where` keyword, with its columns spelt as in the file."""
    names = [str(name) for name in rows.columns]
    return {resolve(name, names, where="the file"): as_list(values) for name, values in (where or {}).items()}


def rows_where(rows: pd.DataFrame, where: Mapping[str, list[str]]) -> np.ndarray:
    """Which rows have, in each of the columns named, one of the values given for it."""
    keep = np.ones(len(rows), bool)
    for name, values in where.items():
        keep &= matching(labels(rows.loc[:, name]), values, "value", f"column {quoted(name)}")
    return keep
