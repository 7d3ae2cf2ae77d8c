"""Populations by region, from a second file."""

import os
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..core.errors import InputError, warn
from .cells.figures import Figures
from .files.raw_table import to_table
from .files.sources import Source, load
from .names import cell_text, is_population, listed, quoted, resolve, words
from .series.regions import region_key

_A_NAME = re.compile(r"\b(?:name|nama|nome|nombre|nom|denominazione)\b")


def read_populations(
    source: Source,
    regions: Sequence[str],
    *,
    column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> dict[str, float]:
    """Look up the populations of some regions in a table.

    Args:
        source: A file of any kind that `read_cases` opens, or a DataFrame, with a row for each region.
        regions: Their names or codes. They are sought in whichever column has most of them, in any
            letter case and with or without leading zeros.
        column: The column of populations, if it is neither called that nor the only one of numbers.
        decimal: As in `read_cases`, like `sheet`, `encoding` and `separator`.

    Returns:
        The population of each region that was found.
    """
    notes: list[str] = []
    table = to_table(load(source, notes, sheet=sheet, encoding=encoding, separator=separator), notes)
    rows, regions = table.rows, list(dict.fromkeys(map(str, regions)))
    figures = Figures(rows, table.unit, decimal, ())
    names = [str(name) for name in rows.columns]
    column = (
        resolve(column, names)
        if column
        else _population_column(
            names, [name for name in names if figures.kind(rows.loc[:, name]) == "number"]
        )
    )

    matches = {
        name: _matches([cell_text(cell) for cell in rows[name]], regions) for name in names if name != column
    }
    most = max(map(len, matches.values()), default=0)
    if regions == [""]:
        return {"": float(figures.read(rows.loc[:, column])[0])} if len(rows) == 1 else {}
    if not most:
        raise InputError(
            f"None of its columns has the regions {listed(regions)}. Name them alike in both files."
        )
    answers, conflict = {}, ""
    for name, found in matches.items():
        if len(found) < most:
            continue
        used = sorted({row for each in found.values() for row in each})
        value = dict(zip(used, figures.read(rows[column].iloc[used]), strict=True))
        values = {
            region: {value[row] for row in each if np.isfinite(value[row])} for region, each in found.items()
        }
        if several := [region for region, each in values.items() if len(each) > 1]:
            conflict = f"It gives {quoted(several[0])} several populations. Keep one row for each region."
        else:
            answers[name] = {region: float(each.pop()) for region, each in values.items() if each}
    if not answers:
        raise InputError(conflict)
    first, *rest = answers.values()
    if any(other != first for other in rest):
        raise InputError(
            f"The regions are in {listed(list(answers))}, on different rows. Keep one of those columns."
        )
    for note in notes + figures.notes():
        warn(f"Populations: {note}")
    return first


def region_names(population: object, regions: Sequence[str]) -> dict[str, str]:
    """The names that a file of populations gives to regions that go by a code. Anything else gives none."""
    if not (isinstance(population, str | os.PathLike) and os.path.isfile(population)):
        return {}
    rows = to_table(load(population, []), []).rows
    cells = {str(name): [cell_text(cell) for cell in rows[name]] for name in rows.columns}
    matches = {name: _matches(texts, list(regions)) for name, texts in cells.items()}
    codes = max(matches, key=lambda name: len(matches[name]))
    named = [name for name in cells if _A_NAME.search(words(name))]
    if codes in named or not named:
        return {}
    names = {region: cells[named[0]][found[0]] for region, found in matches[codes].items()}
    # A name that several share, such as that of their state, tells none of them apart.
    if len(set(names.values())) < len(names):
        return {}
    return {region: name for region, name in names.items() if name and name != region}


def _population_column(names: list[str], numeric: list[str]) -> str:
    exact = [name for name in names if is_population(name) and words(name).isalpha()]
    alike = [name for name in numeric if is_population(name)]
    candidates = exact or alike or numeric
    if len(candidates) != 1:
        raise InputError(
            f"Which of {listed(candidates or names, 'or')} holds the populations? Call that column "
            "'population', or give column= to read_populations."
        )
    if not exact and re.search(
        r"densit|thousand|million|000|\bper\b|share|percent|rate", words(candidates[0])
    ):
        raise InputError(
            f"Column {quoted(candidates[0])} does not seem to count people. If it does, call it "
            "'population', or give column= to read_populations."
        )
    return candidates[0]


def _matches(cells: list[str], regions: list[str]) -> dict[str, list[int]]:
    """The rows of each region: those with its exact name, or failing that, nearly."""

    def loose(name: str) -> str:
        return name.lstrip("0") if name.isdecimal() else region_key(name)

    exact: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        exact.setdefault(cell, []).append(row)
    near: dict[str, list[int]] = {}
    for cell, found in exact.items():
        if cell:
            near.setdefault(loose(cell), []).extend(found)
    return {region: found for region in regions if (found := exact.get(region) or near.get(loose(region)))}
