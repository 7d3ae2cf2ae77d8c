"""`read_cases`: published files to a clean table."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from ..core.errors import InputError, JaxepiWarning, unknown_name
from .calendar import Day
from .cells.figures import Figures
from .dates.last_days import to_last_days
from .dates.options import DateOptions
from .dates.periods import PERIOD_DAYS
from .dates.several_files import joined_files
from .dates.strays import without_strays
from .dates.timeline import CASES, Timeline, to_timeline
from .files.raw_table import RawTable, to_table
from .files.sources import Source, load
from .names import as_list, folded, listed, option, resolve
from .series.counts import Counts
from .series.labels import Labels, conditions, matching, rows_where
from .series.line_lists import as_cases, refuse_line_list, refuse_personal
from .series.regions import read_regions
from .series.regular import sum_into_periods, with_zeros
from .series.releases import find_releases, latest_rows
from .series.repairs import caution_last_report, mend_negatives, mend_totals, report_gaps
from .series.repeats import settle_repeats
from .series.reshaping import REGION, columns_as_regions, variables_as_series
from .series.roles import Role, choose_series, column_roles, with_coded_groups

_CHOICES = {
    "week_system": (None, "iso", "mmwr"),
    "period": (None, *PERIOD_DAYS),
    "dated_by": (None, "first", "last"),
    "sum_into": (None, "week", "month", "quarter", "year"),
    "repeated": ("auto", "first", "last", "sum", "mean", "error"),
    "negative": ("keep", "missing", "zero", "error"),
    "falling": ("keep", "missing", "lower", "error"),
    "restarts": ("keep", "join", "error"),
    "gaps": ("keep", "zero", "error"),
    "stray_dates": ("error", "drop", "keep"),
}


def read_cases(
    source: Source | Sequence[Source],
    *,
    region: str | None = None,
    region_columns: bool = False,
    only: str | Sequence[str] | None = None,
    where: Mapping[str, str | Sequence[str]] | None = None,
    columns: str | Sequence[str] | None = None,
    series_column: str | None = None,
    count: bool = False,
    as_of: Day | None = None,
    difference: str | Sequence[str] | None = None,
    sum_into: Literal["week", "month", "quarter", "year"] | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    week_system: Literal["iso", "mmwr"] | None = None,
    period: Literal["day", "week", "fortnight", "month", "quarter", "year"] | None = None,
    dated_by: Literal["first", "last"] | None = None,
    year: int | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    repeated: Literal["auto", "first", "last", "sum", "mean", "error"] = "auto",
    negative: Literal["keep", "missing", "zero", "error"] = "keep",
    falling: Literal["keep", "missing", "lower", "error"] = "keep",
    restarts: Literal["keep", "join", "error"] = "keep",
    gaps: Literal["keep", "zero", "error"] = "keep",
    stray_dates: Literal["error", "drop", "keep"] = "error",
) -> pd.DataFrame:
    """Read case counts as they were published into a clean table.

    Where the file does not settle how it is to be read, an `InputError` names the keyword that does.
    Names of columns and regions match in any letter case.

    Args:
        source: A CSV, TSV, JSON, Excel, OpenDocument, HTML or Parquet file, which may be zipped, a
            DataFrame, or a list of these to read as one. It has a row for each date, or dates across
            the header; the latter gives one series, "cases".
        region: The column that names the regions.
        region_columns: Take each column of numbers as a region, with one series, "cases".
        only: The regions to keep.
        where: Keep the rows that have these values in these columns, as in `{"age": "all"}`.
        columns: The series to read. Faults in the others are then ignored. By default, every
            column of counts.
        series_column: The column that says what each row measures. Each of its values becomes a series.
        count: Take each row as one case, and count them by date and region into the series "cases",
            zeros included.
        as_of: In a file of several releases, read the data as they stood on this date. By default,
            or with "latest", as they stand in the last.
        difference: The running totals to turn into new counts.
        sum_into: Add the counts up into these periods. Weeks end as `week_system` says, or on Sunday.
        date_column: The column of dates, weeks, months or plain times.
        date_format: The order in dates like 03/04/2021 ("dmy", "mdy", "ymd", or "mixed" if it changes
            within the column), what numbers mean ("excel" or "days"), or a `strptime` format.
        week_system: How weeks are numbered.
        period: What each row covers, if the file does not show it. Times 1, 2, 3 then count these.
        dated_by: Which day of its period a row's date is, if the file does not show it. First days are
            moved to last days.
        year: The year of the earliest date, if the dates have none.
        decimal: The decimal mark. The other of point and comma then marks thousands.
        missing: More marks for a missing value, such as "<5" or "-999".
        sheet: The sheet of a workbook, table of a page or key in JSON, by name or by number from 1.
        encoding: The text's encoding, such as "cp1251".
        separator: The character between fields, or "tab" or "space".
        repeated: What to do with several rows for a region and date. "auto" keeps the last of an
            occasional repeat, sums a region's places, sexes or age bands, and else stops.
        negative: What to do with negative values, after any `difference`.
        falling: What to do where a running total falls. "missing" drops the fewest values that leave
            it rising, and "lower" lowers earlier values to later ones.
        restarts: What to do where a running total starts again. "join" carries the old total on.
        gaps: What to do with absent dates and empty cells. "keep" leaves them missing, and "zero" takes
            them to mean no cases.
        stray_dates: What to do with a date so far from those around it that it seems mistyped.

    Returns:
        The columns "date", "region" if there are regions, and the series as floats, sorted by region and
        date. A date is the last day of the period that its counts cover. Day numbers stay integers, and
        times that are not whole stay floats. `attrs["period"]` names the period, or is None if it is not
        known. `attrs["notes"]` lists every repair and caution; each is also issued as a `JaxepiWarning`.
    """
    given = locals()
    for keyword, choices in _CHOICES.items():
        if given[keyword] not in choices:
            raise unknown_name("choice", given[keyword], filter(None, choices), option(keyword))
    if region is not None and region_columns:
        raise InputError(f"Give {option('region')} or {option('region_columns', True)}, not both.")
    if only is not None and region is None and not region_columns:
        raise InputError(f"{option('only')} picks regions, so name their column with {option('region')}.")
    notes: list[str] = []
    wanted = as_list(columns)
    dates = DateOptions(date_column, date_format, week_system, period, year)
    # Someone who says how to combine repeated rows knows what the rows are.
    may_be_people = not count and repeated == "auto"

    # From files to dated rows.
    tables = _tables(source, notes, sheet=sheet, encoding=encoding, separator=separator)
    timeline = _timeline(tables, dates, count, may_be_people and not wanted, notes)
    figures = Figures(timeline.rows, timeline.unit, decimal, as_list(missing))
    if region_columns:
        timeline = columns_as_regions(timeline, column_roles(timeline.rows, timeline.days, figures))
        region = REGION

    # Which rows.
    names = [str(name) for name in timeline.rows.columns]
    region, series_column = (
        each and resolve(each, names, where="the file") for each in (region, series_column)
    )
    where = conditions(timeline.rows, where)
    if count:
        refuse_personal(timeline.rows, filter(None, [region, series_column, *where]))
    timeline, keep = _with_regions(timeline, rows_where(timeline.rows, where), region, only, notes)
    roles = column_roles(timeline.rows, timeline.days, figures)
    roles |= {name: Role.CODE for name in (*where, series_column) if name and roles.get(name) is Role.SERIES}
    valid = without_strays(timeline, keep, stray_dates, notes)
    releases = find_releases(timeline, dates, as_of is not None) if as_of is not None or not count else None
    if releases:
        valid &= releases.known_on(as_of)
    if not (keep := keep & valid).any():
        raise InputError(
            f"No row is left by {option('where')}, {option('only')} and {option('as_of')}. Loosen them."
        )
    whole_file = timeline.days[valid].min(), timeline.days[valid].max()
    timeline = timeline.take(keep)
    if may_be_people and not any(
        roles.get(name) is Role.SERIES for name in roles if folded(name) in map(folded, wanted)
    ):
        refuse_line_list(timeline.rows, roles, timeline.groups())
    if not count:
        roles = with_coded_groups(timeline, roles)
    if releases and not count:  # in a line list, as_of only leaves out the cases that were reported later
        timeline = latest_rows(timeline, releases.take(keep), roles, as_of is not None, notes)
        del roles[releases.column]

    # Which series.
    if count:
        timeline = as_cases(timeline, roles, as_list(series_column), notes)
        roles = dict.fromkeys(as_list(series_column), Role.TEXT) | {CASES: Role.SERIES}
        repeated, gaps = "sum", "zero"
    if series_column:
        timeline, roles = variables_as_series(timeline, series_column, roles, notes)
    series = choose_series(roles, wanted, timeline.wide, notes)
    totals = [resolve(name, roles, where="the file") for name in as_list(difference)]
    if not wanted and (unread := [name for name in totals if name not in series]):
        raise InputError(f"{option('difference')} names {listed(unread)}, which is not a column of numbers.")
    totals = [name for name in series if name in totals]

    # From cells to one count for each region, period and series.
    as_written = timeline.days
    if not count or period or len(np.unique(as_written)) > 5:  # a few cases may fall a week apart by chance
        timeline = to_last_days(timeline, period, dated_by, notes)
    counts, others = _counts(timeline, series, figures, 0.0 if gaps == "zero" else np.nan)
    notes += figures.notes()
    counts = settle_repeats(counts, others, roles, repeated, [] if count else notes)
    if gaps == "zero":
        moved = (timeline.days - as_written).min()
        counts = with_zeros(counts, whole_file[0] + moved, whole_file[1] + moved, totals, count, notes)
    report_gaps(counts, gaps, notes)
    if not count:
        counts = mend_totals(counts, totals, falling, restarts, notes)
    counts = mend_negatives(counts, negative, notes)
    if sum_into:
        counts = sum_into_periods(counts, sum_into, week_system, totals, count, notes)
    caution_last_report(counts, notes)

    frame = counts.to_frame()
    frame.attrs["notes"] = notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, JaxepiWarning, stacklevel=2)
    return frame


def _tables(
    source: Source | Sequence[Source],
    notes: list[str],
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> dict[str, RawTable]:
    """The table of each source, under a name that tells it from the others."""
    sources: list[Source] = list(source) if isinstance(source, list | tuple) else [source]  # pyright: ignore[reportAssignmentType]
    if not sources:
        raise InputError("The list of files is empty. Give at least one.")
    paths = [
        Path(each) if isinstance(each, str | os.PathLike) else Path(f"table {at}")
        for at, each in enumerate(sources, 1)
    ]
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice. Give each file once.")
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
    tables = {}
    for name, each in zip(names, sources, strict=True):
        with _naming(name if len(sources) > 1 else ""):
            tables[name] = to_table(
                load(each, notes, sheet=sheet, encoding=encoding, separator=separator), notes
            )
    return tables


def _timeline(
    tables: dict[str, RawTable], dates: DateOptions, count: bool, may_be_people: bool, notes: list[str]
) -> Timeline:
    timelines = {}
    for name, table in tables.items():
        with _naming(name if len(tables) > 1 else ""):
            try:
                timelines[name] = to_timeline(table, dates, count, notes)
            except InputError:
                # A line list has undated rows and several columns of dates. What it is matters more than those.
                if may_be_people and len(table.rows):
                    figures = Figures(table.rows, table.unit, None, ())
                    refuse_line_list(
                        table.rows, column_roles(table.rows, np.arange(len(table.rows)), figures), None
                    )
                raise
    return joined_files(timelines, notes) if len(timelines) > 1 else timelines.popitem()[1]


@contextlib.contextmanager
def _naming(file: str) -> Iterator[None]:
    """Say which of several files an error is in."""
    try:
        yield
    except InputError as error:
        if not file:
            raise
        raise InputError(f"In {file}: {error}") from None


def _with_regions(
    timeline: Timeline,
    keep: np.ndarray,
    region: str | None,
    only: str | Sequence[str] | None,
    notes: list[str],
) -> tuple[Timeline, np.ndarray]:
    """The timeline with its regions, and the rows of `keep` that have one of those wanted."""
    codes = np.where(keep, 0, -1)
    if region is None or not keep.any():
        return dataclasses.replace(timeline, codes=codes), keep
    column = timeline.rows.loc[:, region].loc[keep]
    codes[keep], regions = read_regions(column, timeline.days[keep], timeline.wide, timeline.unit, notes)
    keep = (
        codes >= 0 if only is None else matching(Labels(codes, regions), as_list(only), "region", "the file")
    )
    return dataclasses.replace(
        timeline, rows=timeline.rows.drop(columns=region), codes=codes, regions=regions
    ), keep


def _counts(
    timeline: Timeline, series: list[str], figures: Figures, blank: float
) -> tuple[Counts, pd.DataFrame]:
    """The series as numbers, sorted by region and time, and the other columns in the same order."""
    order = np.lexsort(
        (timeline.minutes, timeline.days, timeline.codes)
    )  # stable, so "last" is last in the file

    @functools.cache
    def neighbours() -> np.ndarray:
        return np.stack([order[:-1], order[1:]])[:, np.diff(timeline.codes[order]) == 0]

    values = figures.read_series(timeline.rows.loc[:, series], neighbours, blank)
    counts = Counts(
        timeline.codes, timeline.days, values, timeline.regions, series, timeline.dated, timeline.period
    )
    return counts.take(order), timeline.rows.drop(columns=series).iloc[order]
