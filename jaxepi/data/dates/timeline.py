"""Finding where a table keeps its dates, and giving every row of data its day."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from .. import limits
from ..cells.figures import distinct, is_missing, is_number
from ..cells.spelling import formatted_day, spelling, time_of_day
from ..files.raw_table import RawTable, is_day_run, second_table
from ..names import cell_text, counted, is_total, listed, option, quoted, resolve, words
from .column_days import (
    DAY_WORDS,
    MONTH_WORDS,
    TIME_WORDS,
    WEEK_WORDS,
    YEAR_WORDS,
    DateOptions,
    column_days,
    compact,
    is_called,
)

WIDE_SERIES = "cases"


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A long table: the rows of data without their date columns, and the day of each."""

    rows: pd.DataFrame
    days: np.ndarray
    dated: bool  # days since 1970, or else plain times, which are floats if any is not whole
    wide: bool = False


def to_timeline(table: RawTable, options: DateOptions, notes: list[str]) -> Timeline:
    """Date the rows of a long table, or unfold a wide one, and drop footers and rows of units."""
    if table.rows.empty:
        raise InputError("The file has a header but no rows of data.")
    table = _without_footer(table, notes)
    rows = table.rows
    across = [] if options.date_column else _dates_across(table, options)
    names = [] if across else _date_columns(table, options, notes)
    if across:
        timeline = _unfold(table, across, options, notes)
    else:
        codes, cells = distinct(rows.loc[:, names[0]]) if len(names) == 1 else _joined(rows, names)

        def place(cell: int) -> str:
            return f"{table.unit} {rows.index[int((codes == cell).argmax())]}"

        clues = " ".join([table.title, *table.header])
        days, dated = column_days(cells, " ".join(names), options, clues, place, notes)
        days, others = days[codes], rows.drop(columns=names)
        _account_for_undated(
            others, [cells[code] for code in codes[np.isnan(days)]], np.isnan(days), table.unit, notes
        )
        data = np.flatnonzero(np.isfinite(days))
        if len(cells) > len(np.unique(days)):  # of two reports on one day, the later is the last
            data = data[
                np.argsort(np.array([time_of_day(cell) for cell in cells])[codes[data]], kind="stable")
            ]
        whole = (days[data] % 1 == 0).all()
        timeline = Timeline(others.iloc[data], days[data].astype(np.int64 if whole else float), dated)
    if uneven := np.intersect1d(table.uneven, timeline.rows.index).tolist() if table.uneven else []:
        notes.append(
            f"The number of fields differs from the header's on {counted(len(uneven), 'line')}, from line "
            f"{uneven[0]}. The cells were taken from the left: check that none has slipped or is cut short."
        )
    return timeline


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


def _sample(column: pd.Series) -> list[object]:
    cells = column.iloc[:: 1 + len(column) // 200].tolist()
    return [cell for cell in cells if not is_missing(cell)]


def _dates_across(table: RawTable, options: DateOptions) -> list[int]:
    """The positions of the columns whose names are dates, if the table is wide."""
    form = options.date_format or ""
    across = [
        position
        for position, name in enumerate(table.header)
        if spelling(name) or compact(name) or ("%" in form and np.isfinite(formatted_day(name, form)))
    ]
    if not across:
        across = [position for position, name in enumerate(table.header) if name.isdecimal()]
        if not is_day_run([table.header[position] for position in across]):
            return []
        if any(spelling(cell) for cell in table.rows.iloc[len(table.rows) // 2]):
            return []
    for position, name in enumerate(table.header):
        cells = _sample(table.rows.iloc[:, position]) if is_called(name, TIME_WORDS) else []
        if len({cell for cell in cells if spelling(cell) or is_number(cell)}) > 1:
            return []  # a long table, with a series for each date of publication
    return across if len(across) > 1 else []


def _date_columns(table: RawTable, options: DateOptions, notes: list[str]) -> list[str]:
    """The one column of dates, or the columns of year and week, or of year, month and day."""
    rows = table.rows
    names = [str(name) for name in rows.columns]
    year, month, day, week = (
        [name for name in names if is_called(name, pattern)]
        for pattern in (YEAR_WORDS, MONTH_WORDS, DAY_WORDS, WEEK_WORDS)
    )
    year = [name for name in year if name not in week]

    def completed(name: str) -> list[str]:
        cells = _sample(rows.loc[:, name])
        small = sum(bool(re.fullmatch(r"(?:\D+)?\d\d?(?:[.,]0*)?", cell_text(cell))) for cell in cells)
        if not year or small <= len(cells) / 2:
            return [name]
        return (
            [year[0], name]
            if name in week
            else [year[0], month[0], name]
            if month and name in day
            else [name]
        )

    if options.date_column is not None:
        return completed(resolve(options.date_column, names, where="the file"))

    # Footers have no numbers, and must not outvote the dates of a short table.
    sample = rows.iloc[:: 1 + len(rows) // 100]
    data = sample.loc[[any(map(is_number, row)) for row in sample.to_numpy(object)]]
    data = data if len(data) else sample
    form = options.date_format or ""
    found: dict[str, str] = {}
    for name in names:
        cells = _sample(data[name])
        forms = [each.form for cell in cells if (each := spelling(cell))]
        if "%" in form and not forms:
            forms = ["ymd" for cell in cells if np.isfinite(formatted_day(cell, form))]
        if forms and len(forms) >= len(cells) / 2 and len(forms) >= len(data) / 10:
            found[name] = forms[0]
    # A column that holds one date throughout says when the file was made.
    varying = [
        name for name in found if rows[name].loc[data.index].nunique() > 1 or rows.loc[:, name].nunique() > 2
    ]
    exact = [name for name in varying if found[name] != "week"]
    numbered = [name for name in names if name not in found and is_called(name, TIME_WORDS)]
    composed = [name for name in day + week if len(completed(name)) > 1][:1]
    by_date = [name for name in numbered if name not in day + week]
    by_day = [name for name in numbered if name in day]
    loosely = [name for name in names if re.search(r"\b(?:\w*date|\w*datum|fecha|tanggal)\b", words(name))]
    for candidates in (exact or varying, composed, by_date, by_day, numbered, list(found), loosely):
        if not candidates:
            continue
        rivals = [name for name in candidates[1:] if not rows[name].equals(rows[candidates[0]])]
        if not rivals and candidates is by_day and options.date_format is None:
            _refuse_days_within(
                candidates[0], [name for name in year + month if rows.loc[:, name].nunique() > 1]
            )
        if not rivals:
            return completed(candidates[0])
        if len(plain := [name for name in candidates if words(name) == "date"]) == 1:
            others = [name for name in candidates if name not in plain]
            notes.append(
                f"The dates are those of {quoted(plain[0])}, not {listed(others, 'or')}; "
                f"{option('date_column')} chooses."
            )
            return plain
        raise InputError(
            f"Several columns could give the date: {listed(candidates)}. "
            f"Choose one with {option('date_column', candidates[0])}."
        )
    raise InputError(
        f"No dates were found in the columns {listed(names, most=8)}, nor across the header. Name the column "
        f"of dates or day numbers with {option('date_column')}, and give an unusual {option('date_format')}."
    )


def _refuse_days_within(day: str, periods: list[str]) -> None:
    if periods:
        raise InputError(
            f"Column {quoted(day)} may count the days within each {quoted(periods[0])}. Add a column of "
            f"whole dates, or give {option('date_format', 'days')} if it counts on throughout."
        )


def _joined(rows: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, list[object]]:
    """Columns of year and week as 2021 week 5, or of year, month and day as 2021-3-4."""
    parts = []
    for name in names:
        codes, cells = distinct(rows.loc[:, name])
        texts = [re.sub(r"^(?i:[ek]?w\D*)?(\d+)(?:[.,]0{0,2})?$", r"\1", cell_text(cell)) for cell in cells]
        texts = [re.sub(r"^(\d)[., \xa0](\d{3})$", r"\1\2", text) for text in texts]  # a year as 2,021
        parts.append(np.array(texts, object)[codes])
    joined = parts[0] + " week " + parts[1] if len(names) == 2 else parts[0] + "-" + parts[1] + "-" + parts[2]
    return distinct(pd.Series(np.where(parts[-1] == "", parts[0], joined), dtype=object))


def _account_for_undated(
    rows: pd.DataFrame, written: list[object], undated: np.ndarray, unit: str, notes: list[str]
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
                raise InputError(
                    f"{unit.capitalize()} {line} has {quoted(text)}, which is not a date like the others, or "
                    f"does not exist. Mend it, or give the {option('date_format')}."
                )
        if inside and len(filled) > 1 and is_called(text, TIME_WORDS):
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


def _unfold(table: RawTable, across: list[int], options: DateOptions, notes: list[str]) -> Timeline:
    """A wide table as a long one, whose one series is called "cases"."""
    written: list[object] = [table.header[position] for position in across]
    clues = " ".join([table.title, *table.header[: across[0]]])
    days, dated = column_days(written, "the header", options, clues, lambda _: "in the header", notes)
    between = [
        name for at, name in enumerate(table.header) if across[0] < at < across[-1] and at not in set(across)
    ]
    if faulty := [name for name, day in zip(written, days, strict=True) if np.isnan(day)] + [
        name for name in between if re.match(r"\d.*\d", name)
    ]:
        raise InputError(
            f"The header has {quoted(faulty[0])}, which is not a date like the others, or does not exist. "
            f"Mend it, or give the {option('date_format')}."
        )
    values = table.rows.iloc[:, across].to_numpy(object)
    data = np.array([any(map(is_number, row)) for row in values])
    if not data.any():
        raise InputError("The file has dates across its header but no numbers below them.")
    labels = table.rows.drop(columns=table.rows.columns[across])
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
    limits.enforce(int(data.sum()) * len(across), limits.WIDE_VALUES, "values in a wide table", limits.SPLIT)
    repeat = np.repeat(np.flatnonzero(data), len(across))
    columns: dict[str, object] = {}
    for name in labels.columns:
        codes, cells = distinct(labels.loc[:, name])
        renamed = f"{name} (label)" if words(name) == WIDE_SERIES else name
        columns[renamed] = pd.Categorical(pd.Series(cells, dtype=object))[codes[repeat]]
    columns[WIDE_SERIES] = values[data].ravel()
    rows = pd.DataFrame(
        {
            name: pd.Series(column, dtype=object if name == WIDE_SERIES else None)
            for name, column in columns.items()
        }
    )
    rows.index = table.rows.index[repeat]
    return Timeline(rows, np.tile(days.astype(np.int64), int(data.sum())), dated, wide=True)
