"""`read_cases`: published files to a clean table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..core.errors import InputError, unknown_name, warn
from ..core.time.calendar import DateLike, as_dates
from .cells.figures import Figures
from .dates.last_days import to_last_days
from .dates.options import DateOptions
from .dates.periods import PERIOD_DAYS
from .dates.strays import without_strays
from .dates.timeline import Timeline
from .files.raw_table import to_table
from .files.sources import Source, load
from .names import as_list, listed, option, resolve, unused
from .series.counts import to_counts
from .series.labels import conditions, rows_where
from .series.line_lists import as_cases, refuse_line_list, refuse_personal, refuse_undated_line_list
from .series.other_years import refuse_mixed_years
from .series.regions import with_regions
from .series.regular import sum_into_periods, with_zeros
from .series.releases import find_releases, latest_rows
from .series.repairs import caution_last_report, mend_negatives, mend_totals, report_gaps
from .series.repeats import settle_repeats
from .series.reshaping import REGION, columns_as_regions, variables_as_series
from .series.roles import choose_series, column_roles, with_coded_groups
from .series.selection import date_selected_rows
from .several_files import read_as_one
from .unused_options import note_unused_repairs, note_unused_week_system

AS_OF = "as_of"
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
    as_of: DateLike | None = None,
    until: DateLike | None = None,
    difference: str | Sequence[str] | None = None,
    sum_into: Literal["week", "month", "quarter", "year"] | None = None,
    date_column: str | None = None,
    date_parts: Mapping[str, str] | None = None,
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
    releases: bool | int = False,
) -> pd.DataFrame:
    """Read case counts as they were published into a clean table.

    Where the file does not settle how it is to be read, an `InputError` names the keyword that does.
    An option that has no effect gets a note. Names of columns and regions match in any letter case.

    Args:
        source: A CSV, TSV, JSON, Excel, OpenDocument, HTML or Parquet file, which may be zipped, a
            DataFrame, or a list of these to read as one. It has a row for each date, or dates across
            the header; the latter gives one series, "cases".
        region: The column that names the regions.
        region_columns: Take each column of numbers as a region, with one series, "cases".
        only: The regions to keep. Faulty dates in the others are ignored.
        where: Keep the rows that have these values in these columns, as in `{"age": "all"}`. Faulty
            dates in the other rows are ignored.
        columns: The series to read. Faults in the others are then ignored. By default, every
            column of counts.
        series_column: The column that says what each row measures. Each of its values becomes a series.
        count: Take each row as one case, and count them by date and region into the series "cases",
            zeros included.
        as_of: In a file of several releases, read the data as they stood on this date. By default,
            or with "latest", as they stand in the last.
        until: Leave out the counts after this date, before any repair can see them.
        difference: The running totals to turn into new counts.
        sum_into: Add the counts up into these periods. Weeks end as `week_system` says, or on Sunday.
        date_column: The column of dates, weeks, months or plain times.
        date_parts: The columns that hold the "year", "month", "week" and "day", whatever they are called, as in
            `{"year": "aasta", "week": "nadal"}`. A day with no month is the day of the year.
        date_format: The order in dates like 03/04/2021 ("dmy", "mdy", "ymd", or "mixed" if it changes
            within the column), what numbers mean ("excel" or "days"), or a `strptime` format.
        week_system: How weeks are numbered.
        period: What each row covers, if the file does not show it. Times 1, 2, 3 then count these.
        dated_by: Which day of its period a row's date is, if the file does not show it. First days are
            moved to last days.
        year: The year of the earliest date, if the dates have none, or a column of years has two digits.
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
        stray_dates: What to do with a date so far outside the span of the others that it seems mistyped.
        releases: In a file of several releases, keep all those up to `as_of`, or the last so many, for `forecast`
            and `backtest`. The table gains the column "as_of", and has a row for each change.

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
    if region_columns and (region is not None or count):
        other = option("count", True) if count else option("region")
        raise InputError(f"Give {option('region_columns', True)} or {other}, not both.")
    if only is not None and region is None and not region_columns:
        raise InputError(f"{option('only')} picks regions, so name their column with {option('region')}.")
    if count and difference:
        raise InputError(
            f"{option('count', True)} gives new cases already. Leave out {option('difference')}."
        )
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map columns to values, as in {{'age': 'all'}}, not {where!r}.")
    notes: list[str] = []
    wanted = as_list(columns)
    dates = DateOptions(
        date_column=date_column,
        date_parts=date_parts,
        date_format=date_format,
        week_system=week_system,
        period=period,
        dated_by=dated_by,
        year=year,
        decimal=decimal,
        sum_into=sum_into,
        keep_strays=stray_dates == "keep",
        combines_rows=count or repeated in ("sum", "mean"),
        groups=(*as_list(region), *as_list(series_column)),
    )
    # Someone who says how to combine repeated rows knows what the rows are.
    may_be_people = not count and repeated == "auto"
    wanted_regions = {region: only} if region and only is not None else {}

    # From files to dated rows.
    def read_one(file: Source) -> Timeline:
        table = to_table(load(file, notes, sheet=sheet, encoding=encoding, separator=separator), notes)
        try:
            return date_selected_rows(table, where or {}, wanted_regions, dates, count, notes)
        except InputError:
            if may_be_people:
                refuse_undated_line_list(table, dates, wanted)
            raise

    timeline = read_as_one(source, read_one, notes)
    figures = Figures(timeline.rows, timeline.unit, decimal, as_list(missing))
    if region_columns:
        timeline, region = columns_as_regions(timeline, figures), REGION

    # Which rows.
    names = [str(name) for name in timeline.rows.columns]
    region, series_column = (
        each and resolve(each, names, where="the file") for each in (region, series_column)
    )
    if series_column and series_column == region:
        raise InputError(
            f"{option('region')} and {option('series_column')} name the same column. Give one of them."
        )
    where = conditions(timeline.rows, where)
    if count:
        refuse_personal(timeline.rows, filter(None, [region, series_column, *where]))
    timeline, keep = with_regions(timeline, rows_where(timeline.rows, where), region, only, notes)
    roles = column_roles(timeline.rows, timeline.days, figures, labelling=[*where, *as_list(series_column)])
    valid = without_strays(timeline, keep, stray_dates, notes)
    published = (
        None if count and as_of is None else find_releases(timeline, dates, as_of is not None, series_column)
    )
    every_row, chosen, all_roles = timeline, keep, roles
    # Someone who takes the years as regions or series, or adds them up, has accounted for them.
    if repeated not in ("sum", "mean"):
        refuse_mixed_years(timeline, keep, dates, [*wanted, *as_list(series_column)], notes)
    if count:
        note_unused_repairs(given, notes)
        repeated, gaps = "sum", "zero"

    def table_on(as_of: DateLike | None, notes: list[str]) -> pd.DataFrame:
        known = valid & published.known_on(as_of) if published else valid
        if not (keep := chosen & known).any():
            raise InputError(
                f"No row is left by {option('where')}, {option('only')} and {option('as_of')}. Loosen them."
            )
        first_day, last_day = every_row.days[known].min(), every_row.days[known].max()  # of any region
        timeline, roles = every_row.take(keep), dict(all_roles)
        if may_be_people:
            refuse_line_list(timeline, roles, wanted)

        # Which series.
        if count:
            timeline, roles = as_cases(timeline, roles, series_column, notes)
        else:
            roles = with_coded_groups(timeline, roles)
            if published:
                timeline = latest_rows(timeline, published.take(keep), roles, as_of is not None, notes)
                del roles[published.column]
        if series_column:
            timeline, roles = variables_as_series(timeline, series_column, roles, notes)
        series = choose_series(roles, wanted, timeline.wide, notes)
        totals = [resolve(name, roles, where="the file") for name in as_list(difference)]
        if not wanted and (unread := [name for name in totals if name not in series]):
            raise InputError(
                f"{option('difference')} names {listed(unread)}, which is not a column of numbers."
            )
        notes += [
            unused("difference", name, "that series is not read") for name in totals if name not in series
        ]
        totals = [name for name in series if name in totals]

        # From cells to one count for each region, period and series.
        as_written = timeline
        timeline = to_last_days(timeline, dates, count, notes)
        counts, others = to_counts(timeline, series, figures, blank=0.0 if gaps == "zero" else np.nan)
        notes += figures.notes()
        counts = settle_repeats(counts, others, roles, repeated, as_written, [] if count else notes)
        if gaps == "zero":
            moved = (timeline.days - as_written.days).min()
            counts = with_zeros(counts, first_day + moved, last_day + moved, totals, count, notes)
        if until is not None:
            counts = counts.until(until)
        if not count:
            report_gaps(counts, gaps, notes)
            counts = mend_negatives(mend_totals(counts, totals, falling, restarts, notes), negative, notes)
        if sum_into:
            counts = sum_into_periods(counts, sum_into, week_system, totals, count, notes)
        caution_last_report(counts, notes)

        return counts.to_frame()

    frame = table_on(as_of, notes)
    note_unused_week_system(frame, week_system, notes)
    if releases and published:
        days = np.unique(np.floor(published.times[valid & chosen & published.known_on(as_of)]))
        days = as_dates(days if releases is True else days[-releases:], True)
        frame = _changes(days, (table_on(day, []) for day in days))
    elif releases:
        notes.append(f"releases={releases!r} had no effect, since no column of release dates was used.")
    frame.attrs["notes"] = list(dict.fromkeys(notes))  # several files may give the same note
    for note in frame.attrs["notes"]:
        warn(note)
    return frame


def _changes(days: np.ndarray, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Each release's rows that differ from those of the release before, with its day in `as_of`."""
    parts, before = [], None
    for day, table in zip(days, tables, strict=True):
        now = table.set_index([name for name in ("region", "date") if name in table])
        if before is not None:
            old = before.reindex_like(now)
            table = table.loc[((now != old) & (now.notna() | old.notna())).any(axis=1).to_numpy()]
        parts.append(table.assign(**{AS_OF: day}))
        before = now
    return pd.concat(parts, ignore_index=True)
