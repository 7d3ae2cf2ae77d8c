"""`read_cases`: a published file to a clean table."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..core.errors import InputError, JaxepiWarning, unknown_name
from .cells.figures import Figures
from .dates.column_days import DateOptions
from .dates.timeline import WIDE_SERIES, to_timeline
from .files.raw_table import to_table
from .files.sources import Source, load
from .names import as_list, is_population, listed, option, quoted, resolve, words
from .series.counts import Counts
from .series.regions import matching, read_regions, rows_where
from .series.repairs import mend_negatives, mend_totals, report_gaps
from .series.repeats import settle_repeats

_CHOICES = {
    "week_system": (None, "iso", "mmwr"),
    "repeated": ("auto", "first", "last", "sum", "mean", "error"),
    "negative": ("keep", "missing", "zero", "error"),
    "falling": ("keep", "missing", "lower", "error"),
    "restarts": ("keep", "join", "error"),
    "gaps": ("keep", "error"),
}
_IDENTIFIER = re.compile(r"\b(?:id|uid|code|fips|zip|codice|codigo|kode)\b|^(?:region|date|unnamed 0)$")


def read_cases(
    source: Source,
    *,
    region: str | None = None,
    only: str | Sequence[str] | None = None,
    where: Mapping[str, str | Sequence[str]] | None = None,
    columns: str | Sequence[str] | None = None,
    difference: str | Sequence[str] | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    week_system: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    repeated: Literal["auto", "first", "last", "sum", "mean", "error"] = "auto",
    negative: Literal["keep", "missing", "zero", "error"] = "keep",
    falling: Literal["keep", "missing", "lower", "error"] = "keep",
    restarts: Literal["keep", "join", "error"] = "keep",
    gaps: Literal["keep", "error"] = "keep",
) -> pd.DataFrame:
    """Read case counts as they were published into a clean table.

    Where the file does not settle how it is to be read, an `InputError` names the keyword that does.
    Names of columns and regions match in any letter case.

    Args:
        source: A CSV, TSV, xlsx, HTML or Parquet file, which may be zipped, or a DataFrame. It has a
            row for each date, or dates across the header; the latter gives one series, "cases".
        region: The column that names the regions.
        only: The regions to keep.
        where: Keep the rows that have these values in these columns, as in `{"age": "all"}`.
        columns: The series to read. Faults in the others are then ignored. By default, every
            column of numbers.
        difference: The running totals to turn into new counts.
        date_column: The column of dates, weeks or day numbers.
        date_format: The order in dates like 03/04/2021 ("dmy", "mdy" or "ymd"), what numbers mean
            ("excel" or "days"), or a `strptime` format.
        week_system: How weeks are numbered. A week is dated by its last day.
        decimal: The decimal mark. The other of point and comma then marks thousands.
        missing: More marks for a missing value, such as "<5" or "-999".
        sheet: The sheet of a workbook or the table of a page, by name or by number from 1.
        encoding: The text's encoding, such as "cp1251".
        separator: The character between fields, or "tab" or "space".
        repeated: What to do with several rows for a region and date. "auto" keeps the last of an
            occasional repeat, sums parts of a region that another column tells apart, and else stops.
        negative: What to do with negative values, after any `difference`.
        falling: What to do where a running total falls. "missing" drops the fewest values that leave
            it rising, and "lower" lowers earlier values to later ones.
        restarts: What to do where a running total starts again. "join" carries the old total on.
        gaps: Whether absent dates and empty cells are allowed. They are never filled in.

    Returns:
        The columns "date" (midnights, integers for day numbers, or floats for times that are not whole),
        "region" if one was named, and the series as floats, sorted by region and date.
        `attrs["notes"]` lists every repair and caution; each is also issued as a `JaxepiWarning`.
    """
    for keyword, choice in zip(
        _CHOICES, (week_system, repeated, negative, falling, restarts, gaps), strict=True
    ):
        if choice not in _CHOICES[keyword]:
            raise unknown_name("choice", choice, filter(None, _CHOICES[keyword]), option(keyword))
    if only is not None and region is None:
        raise InputError(f"{option('only')} picks regions, so name their column with {option('region')}.")
    notes: list[str] = []
    table = to_table(load(source, notes, sheet=sheet, encoding=encoding, separator=separator), notes)
    timeline = to_timeline(table, DateOptions(date_column, date_format, week_system), notes)
    rows, days = timeline.rows, timeline.days
    figures = Figures(rows, table.unit, decimal, as_list(missing))

    keep = rows_where(rows, where or {})
    codes, regions = np.zeros(len(rows), int), [""]
    if region is not None and keep.any():
        region = resolve(region, map(str, rows.columns), where="the file")
        codes[keep], regions = read_regions(
            rows[region].loc[keep], days[keep], timeline.wide, table.unit, notes
        )
        codes[~keep] = -1
        keep = (
            matching(codes, regions, as_list(only), "region", "the file") if only is not None else codes >= 0
        )
        rows = rows.drop(columns=region)
    if not keep.any():
        raise InputError(f"No row is left by {option('where')} and {option('only')} together. Loosen them.")

    series, labels = _choose_series(rows, as_list(columns), figures, timeline.wide, notes)
    totals = [resolve(name, map(str, rows.columns), where="the file") for name in as_list(difference)]
    if not columns and (unread := [name for name in totals if name not in series]):
        raise InputError(f"{option('difference')} names {listed(unread)}, which is not a column of numbers.")
    rows = rows.loc[keep]
    values = np.column_stack([figures.read(rows[name]) for name in series])
    notes += figures.notes()

    counts = Counts(codes[keep], days[keep], values, regions, series, timeline.dated)
    counts = settle_repeats(counts, rows.drop(columns=series), labels, repeated, notes)
    report_gaps(counts, gaps, notes)
    counts = mend_totals(counts, [name for name in series if name in totals], falling, restarts, notes)
    frame = mend_negatives(counts, negative, notes).to_frame()
    frame.attrs["notes"] = notes
    for note in notes:
        warnings.warn(note, JaxepiWarning, stacklevel=2)
    return frame


def _choose_series(
    rows: pd.DataFrame, wanted: list[str], figures: Figures, wide: bool, notes: list[str]
) -> tuple[list[str], list[str]]:
    """The columns to read as numbers, and those that label the rows."""
    kinds = {str(name): figures.kind(column) for name, column in rows.items()}
    for name, kind in kinds.items():
        if kind == "number" and _IDENTIFIER.search(words(name)):
            kinds[name] = "code"
        # A first column with no name that counts up is the row number that pandas and R write.
        elif kind == "number" and name == "column 1" and len(kinds) > 1 and _counts_up(rows.loc[:, name]):
            kinds[name] = "counter"
    if wanted:
        series = list(dict.fromkeys(resolve(name, kinds, where="the file") for name in wanted))
        if clash := [name for name in series if name in ("date", "region")]:
            raise InputError(f"A series cannot be called {quoted(clash[0])}. Rename that column.")
    else:
        series = [name for name, kind in kinds.items() if kind == "number"]
        if wide:
            series = [WIDE_SERIES, *(name for name in series if is_population(name))]
        if not series:
            found = (
                f"there is text, a code or nothing in {listed(list(kinds))}"
                if kinds
                else "there are only dates"
            )
            raise InputError(
                f"The file has no column of numbers: {found}. It needs a count for each date. Naming the "
                f"series with {option('columns')} shows which cell is at fault."
            )
        empty = [name for name, kind in kinds.items() if kind == "empty"]
        if others := [name for name in kinds if name not in series + empty]:
            notes.append(
                f"Left out the columns that hold text or labels, not counts: {listed(others, most=8)}."
            )
        if empty:
            notes.append(f"Left out the columns that have no values: {listed(empty, most=8)}.")
    labels = [name for name, kind in kinds.items() if kind in ("text", "code") and name not in series]
    return series, sorted(labels, key=lambda name: kinds[name] != "text")


def _counts_up(column: pd.Series) -> bool:
    numbers = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())
