"""Giving every row of data its day, and accounting for the rows that have none."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from .. import limits
from ..cells.figures import distinct, is_missing, is_number
from ..cells.headings import calendar_unit, is_age, is_place, is_sex
from ..cells.spelling import spelling, time_of_day
from ..files.raw_table import RawTable, second_table
from ..names import cell_text, counted, is_total, option, quoted, words
from .column import HEADER, DateCells, MissingYearError, Parts
from .column_days import column_days
from .date_columns import date_columns, dates_across
from .date_parts import join_parts
from .numbered_header import NumberedHeader, find_numbered_header
from .options import DateOptions
from .spelt_days import counted_unit
from .year_column import advise_parts, suggest_parts

CASES = "cases"  # the name of the one series in a wide table or a line list


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A long table in the file's order: the rows of data as written, and the day and region of each."""

    rows: pd.DataFrame  # without the date's columns; the index is each row's place in the file
    days: np.ndarray  # integers, or floats if they are plain times and any is not whole
    minutes: np.ndarray  # since midnight, to tell which of two reports on one day is the later
    codes: np.ndarray  # into `regions`
    dated: bool  # days since 1970, or else plain times
    period: str | None  # what each row covers, once `days` are known to be its last day
    date_column: str  # or HEADER
    unit: str  # what the index counts: "line" or "row"
    regions: list[str] = dataclasses.field(default_factory=lambda: [""])
    wide: bool = False  # the numbers of many columns were stacked into CASES
    year_supplied: bool = False  # the dates have no year, so it came from the option
    ambiguous_weeks: tuple[float, ...] = ()  # as in `ColumnDays`
    likely_parts: Parts | None = None  # `date_parts` to advise, if the dates ignore a likely column of years

    def take(self, which: np.ndarray) -> "Timeline":
        """Some of the rows, by mask or by position."""
        if which.dtype == bool and which.all():
            return self
        arrays = {name: getattr(self, name)[which] for name in ("days", "minutes", "codes")}
        return dataclasses.replace(self, rows=self.rows.iloc[which], **arrays)

    def place(self, row: int) -> str:
        """Where a row's date is written, for a message."""
        return HEADER if self.date_column == HEADER else f"{self.unit} {self.rows.index[row]}"

    def groups(self) -> np.ndarray:
        """A number for each row, the same for all the rows of one region and day."""
        days, distinct_days = pd.factorize(self.days)
        return pd.factorize(self.codes * len(distinct_days) + days)[0]


def to_timeline(table: RawTable, options: DateOptions, line_list: bool, notes: list[str]) -> Timeline:
    """Date the rows of a long table, or unfold a wide one, and drop footers and rows of units.

    The rows of a `line_list` are people, so none is quoted, and none needs a number to be data.
    """
    if table.rows.empty:
        raise InputError("The file has a header but no rows of data.")
    if line_list:
        timeline = _from_long(table, options, True, notes)
    else:
        table = _without_footer(table, notes)
        if numbered := find_numbered_header(table, options):
            timeline = _from_numbered_header(table, numbered, options, notes)
        elif across := dates_across(table, options):
            timeline = _from_wide(table, across, options, notes)
        else:
            timeline = _from_long(table, options, False, notes)
    if uneven := np.intersect1d(table.uneven, timeline.rows.index).tolist() if table.uneven else []:
        notes.append(
            f"The number of fields differs from the header's on {counted(len(uneven), 'line')}, from line "
            f"{uneven[0]}. The cells were taken from the left: check that none has slipped or is cut short."
        )
    return timeline


def stacked(rows: pd.DataFrame, across: list[int]) -> pd.DataFrame:
    """A row for each cell of the columns at these positions, with the cell in CASES."""
    limits.enforce(len(rows) * len(across), limits.WIDE_VALUES, "values in a wide table", limits.SPLIT)
    repeat = np.repeat(np.arange(len(rows)), len(across))
    columns = {}
    for name in rows.columns.delete(across):
        codes, cells = distinct(rows.loc[:, name])
        renamed = f"{name} (label)" if words(name) == CASES else name
        columns[renamed] = pd.Series(pd.Categorical(pd.Series(cells, dtype=object))[codes[repeat]])
    columns[CASES] = pd.Series(rows.iloc[:, across].to_numpy(object).ravel(), dtype=object)
    return pd.DataFrame(columns).set_axis(rows.index[repeat])


def _from_numbered_header(
    table: RawTable, header: NumberedHeader, options: DateOptions, notes: list[str]
) -> Timeline:
    """A table with a column for each week or month, read as a long one with a column of their numbers."""
    across = list(header.numbers)
    # In a table of years by months, an empty row is a year of missing counts, and other numbers are series too.
    wide = header.unit != "month" or "year" not in map(calendar_unit, table.header)
    filled = _rows_with_numbers(table, across, notes) if wide else table.rows
    # A year's total is no series of its months.
    rows = stacked(filled, across).drop(columns=[name for name in filled.columns if is_total(str(name))])
    numbers = np.tile(list(header.numbers.values()), len(filled))
    rows.insert(0, header.unit, numbers)
    if header.unit == "week":  # a column for week 53 is empty in the years that have none
        rows = rows.loc[(numbers != 53) | ~rows[CASES].map(is_missing).to_numpy(bool)]
    if options.date_parts:
        if header.unit not in ("month", "week", "day"):
            raise InputError(
                f"{option('date_parts')} takes no {header.unit}s. Call the column of years 'year'."
            )
        options = dataclasses.replace(options, date_parts={**options.date_parts, header.unit: header.unit})
    table = dataclasses.replace(table, rows=rows)
    # A first column alone may be the week that holds 1 January of the row's year.
    steps = np.diff(list(header.numbers.values()))[1:]
    if header.unit == "week" and (steps <= -51).any() and "year" in date_columns(table, options, []):
        raise InputError(
            "The weeks in the header run across New Year, but each row names only one year. Write it as a season, "
            "such as 2018/19."
        )
    timeline = _from_long(table, options, False, notes, header.unit)
    return dataclasses.replace(timeline, wide=wide)


def _from_long(
    table: RawTable, options: DateOptions, line_list: bool, notes: list[str], stacked_unit: str | None = None
) -> Timeline:
    """`stacked_unit` names the column that was made from a numbered header, if there is one."""
    parts = date_columns(table, options, notes)
    codes, cells, short_years = join_parts(table.rows, parts, options.year, notes)
    rows = table.rows.drop(columns=list(parts.values()))
    column = DateCells(
        " ".join(parts.values()),
        codes,
        cells,
        lambda row: f"{table.unit} {rows.index[row]}",
        clues=" ".join([table.title, *table.header]),
        one_series=not _has_groups(rows, options),
        unit=next(iter(parts)) if len(parts) == 1 and "date" not in parts else None,
    )

    def likely_parts() -> Parts | None:
        by_name = "day" if calendar_unit(column.name) in ("day", "date") or "day" in parts else None
        unit = counted_unit(column, options) or ("week" if options.week_system else by_name)
        return suggest_parts(table.rows, list(parts.values()), "day" if unit == "day of year" else unit)

    try:
        found = column_days(
            column, dataclasses.replace(options, year=None) if short_years else options, notes
        )
    except MissingYearError:
        if len(likely := likely_parts() or {}) < 2:
            raise
        advice = advise_parts(likely, options, in_header=bool(stacked_unit))
        raise InputError(f"The dates in {quoted(column.name)} have no year. {advice}") from None
    days, dated, period, year_supplied, ambiguous_weeks = found
    lacks_years = year_supplied or not (dated or (days % 1 > 0).any())
    likely = likely_parts() if lacks_years else None
    data = np.isfinite(days)
    if not data.all():
        written = [cells[code] for code in codes[~data]]
        (_account_for_undated_cases if line_list else _account_for_undated)(
            rows, written, ~data, table.unit, len(parts) > 1, notes
        )
        rows, days, codes = rows.iloc[data], days[data], codes[data]
    several_a_day = len(cells) > len(pd.unique(days))
    minutes = np.array([time_of_day(cell) if several_a_day else 0 for cell in cells])[codes]
    days = days if (days % 1).any() else days.astype(np.int64)
    regions = np.zeros(len(days), np.int64)
    timeline = Timeline(rows, days, minutes, regions, dated, period, column.name, table.unit)
    return dataclasses.replace(
        timeline, year_supplied=year_supplied, ambiguous_weeks=ambiguous_weeks, likely_parts=likely
    )


def _has_groups(rows: pd.DataFrame, options: DateOptions) -> bool:
    """Whether some column has several regions or groups, going by the options or by its name and cells."""
    sample = rows.iloc[:: 1 + len(rows) // 50].to_numpy(object)
    for name, cells in zip(map(str, rows.columns), sample.T, strict=True):
        text = isinstance(cells[0], str) and not (
            is_number(cells[0]) or is_missing(cells[0]) or calendar_unit(name)
        )
        named = options.is_group(name) or is_place(name) or is_age(name) or is_sex(name)
        if (text or named) and len(set(map(str, cells))) > 1:
            return True
    return False


def _without_footer(table: RawTable, notes: list[str]) -> RawTable:
    """Drop last rows that would pass for data: a "Total" of day numbers or regions, a dated remark."""
    rows = table.rows
    for _ in range(min(len(rows) - 2, 5)):
        last = rows.iloc[-1].tolist()
        own = [
            cell
            for at, cell in enumerate(last)
            if isinstance(cell, str) and not (is_missing(cell) or is_number(cell) or spelling(cell))
            if (rows.iloc[:, at] == cell).sum() == 1
        ]
        dates, numbers = sum(bool(spelling(cell)) for cell in last), any(map(is_number, last))
        if not (own and dates == 1 and not numbers) and not (any(map(is_total, own)) and not dates):
            break
        notes.append(f"Skipped {table.unit} {rows.index[-1]}, a total or remark labelled {quoted(own[0])}.")
        rows = rows.iloc[:-1]
    return dataclasses.replace(table, rows=rows)


def _faulty_date(place: str, text: object, split: bool = False) -> InputError:
    """`split` says that the date was put together from several columns, which have no one format."""
    fix = f"name other columns in {option('date_parts')}" if split else f"give the {option('date_format')}"
    return InputError(
        f"{place[0].upper()}{place[1:]} has {quoted(text)}, which is not a date like the others, or does not "
        f"exist. Mend it, or {fix}."
    )


def _account_for_undated_cases(
    rows: pd.DataFrame, written: list[object], undated: np.ndarray, unit: str, split: bool, notes: list[str]
) -> None:
    """Report the rows of a line list that have no date, and stop at any with a mistyped one."""
    lines = rows.index[undated]
    inside = np.flatnonzero(undated) < np.flatnonzero(~undated)[-1]
    for line, cell, is_inside in zip(lines, written, inside, strict=True):
        # Words such as "pending" are common in place of a date. Any other text could be personal.
        if spelling(cell) or (is_inside and re.fullmatch(r"\d[-/.\dx? ]{3,9}", cell_text(cell))):
            raise _faulty_date(f"{unit} {line}", cell_text(cell), split)
    notes.append(f"Left out {counted(len(lines), unit)} with no date, from {unit} {lines[0]}.")


def _account_for_undated(
    rows: pd.DataFrame, written: list[object], undated: np.ndarray, unit: str, split: bool, notes: list[str]
) -> None:
    """Report the rows that have no date, and stop at any that is data with a faulty one."""
    first, last = np.flatnonzero(~undated)[[0, -1]]
    skipped: list[tuple[object, str]] = []
    lost = []
    positions = np.flatnonzero(undated)
    for position, cell, row in zip(positions, written, rows.iloc[positions].to_numpy(object), strict=True):
        line, text = rows.index[position], cell_text(cell)
        filled = [cell_text(each) for each in (cell, *row) if not is_missing(each)]
        inside = first < position < last
        total = any(map(is_total, [text] if inside and not is_missing(cell) else filled[:3]))
        if any(map(is_number, row)) and not total:
            if is_missing(cell):
                lost.append(line)
                continue
            if inside or spelling(cell) or re.match(r"\d.*\d|\w+\.? \d", text):
                raise _faulty_date(f"{unit} {line}", text, split)
        if inside and len(filled) > 1 and calendar_unit(text):
            names = [cell_text(each) for each in row]
            if any(words(new) != words(old) for new, old in zip(names, rows.columns, strict=True) if new):
                raise second_table(f"{unit} {line}")
        if filled:
            skipped.append((line, " ".join(filled)))
    if len(lost) > max(2, len(rows) / 20):
        raise InputError(
            f"{counted(len(lost), 'row')} have numbers but no date, from {unit} {lost[0]}. Write the date on "
            f"every row (undo any merged cells), or choose another {option('date_column')}."
        )
    if lost:
        notes.append(f"Left out {counted(len(lost), 'row')} with numbers but no date, from {unit} {lost[0]}.")
    if skipped:
        notes.append(
            f"Skipped {counted(len(skipped), unit)} of text or totals, from {unit} {skipped[0][0]}: "
            f"{quoted(skipped[0][1])}."
        )


def _from_wide(table: RawTable, across: list[int], options: DateOptions, notes: list[str]) -> Timeline:
    """A table with dates across its header as a long one."""
    written: list[object] = [table.header[position] for position in across]
    clues = " ".join([table.title, *table.header[: across[0]]])
    header = DateCells(HEADER, np.arange(len(across)), written, lambda _: f"in {HEADER}", clues)
    days, dated, period, year_supplied, _ = column_days(header, options, notes)
    between = [table.header[at] for at in sorted(set(range(across[0], across[-1])) - set(across))]
    faulty = [name for name, day in zip(written, days, strict=True) if np.isnan(day)]
    if faulty := faulty + [name for name in between if re.match(r"\d.*\d", name)]:
        raise _faulty_date(HEADER, faulty[0])
    filled = _rows_with_numbers(table, across, notes)
    rows = stacked(filled, across)
    zeros = np.zeros(len(rows), np.int64)
    days = np.tile(days.astype(np.int64), len(filled))
    likely = suggest_parts(rows.drop(columns=CASES), (), "date") if year_supplied or not dated else None
    timeline = Timeline(rows, days, zeros, zeros, dated, period, HEADER, table.unit, wide=True)
    return dataclasses.replace(timeline, year_supplied=year_supplied, likely_parts=likely)


def _rows_with_numbers(table: RawTable, across: list[int], notes: list[str]) -> pd.DataFrame:
    """The rows of a wide table that have a number in some column at these positions."""
    values = table.rows.iloc[:, across].to_numpy(object)
    data = np.array([any(map(is_number, row)) for row in values])
    if not data.any():
        raise InputError("The file has dates across its header but no numbers below them.")
    for row in np.flatnonzero(~data):
        if sum(bool(spelling(cell)) for cell in values[row]) > 1:
            raise second_table(f"{table.unit} {table.rows.index[row]}")
    if not data.all():
        line = table.rows.index[int(data.argmin())]
        text = " ".join(cell_text(cell) for cell in table.rows.loc[line] if not is_missing(cell))
        notes.append(
            f"Skipped {counted(int((~data).sum()), table.unit)} with no numbers, "
            f"from {table.unit} {line}: {quoted(text)}."
        )
    return table.rows.iloc[data]
