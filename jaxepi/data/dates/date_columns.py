"""Finding where a table keeps its dates: in one column, split over several, or across the header."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.figures import distinct, is_missing, is_number, readings
from ..cells.headings import (
    calendar_unit,
    is_birth_date,
    is_count,
    is_release,
    mentions_date,
    period_edge,
    unit_and_event,
)
from ..cells.spelling import Spelling, compact, formatted_day, month_number, spelling
from ..files.raw_table import RawTable, is_day_run
from ..names import listed, option, quoted, resolve, words
from .column import Parts
from .date_parts import declared_parts, find_splits, has_short_years
from .options import DateOptions
from .year_column import advise_parts, suggest_parts


def dates_across(table: RawTable, options: DateOptions) -> list[int]:
    """The positions of the columns whose names are dates, if the table is wide."""
    if options.date_column or options.date_parts:
        return []
    across = [at for at, name in enumerate(table.header) if _spelt(name, options) or compact(name)]
    whole_dates = any((each := spelling(table.header[at])) is None or each.is_day for at in across)
    if not across:
        across = [at for at, name in enumerate(table.header) if name.isdecimal()]
        if not is_day_run([table.header[at] for at in across]):
            return []
    if len(across) < 2 or (not whole_dates and any(map(spelling, table.rows.iloc[len(table.rows) // 2]))):
        return []
    for at, name in enumerate(table.header):
        cells = _sample(table.rows.iloc[:, at]) if calendar_unit(name) in ("date", "day", "week") else []
        if not is_release(name) and len({cell for cell in cells if spelling(cell) or is_number(cell)}) > 1:
            return []  # a long table, with a series for each date of publication
    return across


def date_columns(table: RawTable, options: DateOptions, notes: list[str]) -> Parts:
    """The column of dates, or the columns that make the date between them."""
    rows = table.rows
    if options.date_parts:
        return declared_parts(rows, options.date_parts)
    names = [str(name) for name in rows.columns]
    # Footers have no numbers, and must not outvote the dates of a short table.
    sample = rows.iloc[:: 1 + len(rows) // 100]
    cells = sample.to_numpy(object)
    data = np.array([any(map(is_number, row)) for row in cells])
    cells = cells[data] if data.sum() > len(data) / 10 else cells
    filled = {name: [cell for cell in cells[:, at] if not is_missing(cell)] for at, name in enumerate(names)}
    splits = [] if options.date_format in ("days", "excel") else find_splits(filled)
    if options.date_column is not None:
        chosen = resolve(options.date_column, names, where="the file")
        # The user's word is enough to pair "sentinel_week" with "year".
        unit = unit_and_event(chosen)[0]
        years = [name for name in names if calendar_unit(name) == "year"][:1]
        if unit in ("week", "month", "quarter") and not calendar_unit(chosen) and years:
            plain = find_splits({"year": filled[years[0]], str(unit): filled[chosen]})
            splits += [{"year": years[0], str(unit): chosen}] * bool(plain)
        finest = [parts for parts in splits if chosen == [*parts.values()][-1]]
        return (finest or [parts for parts in splits if chosen in parts.values()] or [{"date": chosen}])[0]

    spelt = {
        name: form
        for name in names
        if not is_birth_date(name) and (form := _commonest_form(filled[name], len(cells), options))
    }
    # A column that holds one date throughout says when the file was made.
    varying = [
        name for name in spelt if len(set(map(str, filled[name]))) > 1 or rows.loc[:, name].nunique() > 2
    ]
    exact = [name for name in varying if spelt[name].is_day]
    weekly = [name for name in varying if spelt[name].form == "week"]
    coarse = [name for name in varying if name not in exact + weekly]
    numbered = {
        name: "week" if words(name) in ("se", "sem") else calendar_unit(name)
        for name in names
        if name not in spelt
        and any(re.search(r"\d", str(cell)) or month_number(words(str(cell))) for cell in filled[name][:5])
    }

    def called(*units: str) -> list[Parts]:
        return [{"date": name} for name, unit in numbered.items() if unit in units]

    def single(columns: list[str]) -> list[Parts]:
        return [{"date": name} for name in columns]

    monthly = [parts for parts in splits if [*parts][-1] in ("month", "quarter")][:1]
    # Beside years and months, a column called "time" or "t" only counts them, unless it is finer.
    counters = [
        parts
        for parts in called("date") + called("day")
        if monthly
        and rows.loc[:, parts["date"]].nunique()
        <= len(rows.loc[:, list(monthly[0].values())].drop_duplicates())
    ]
    ranked = [
        single(exact),
        single(weekly),
        [parts for parts in splits if len(parts) == 3 or parts.keys() & {"week", "fortnight", "day of year"}][
            :1
        ],
        single([name for name in coarse if calendar_unit(name) in ("date", "day", "week")]),
        monthly if counters else [],
        called("date"),
        [parts for parts in splits if [*parts] == ["month", "day"]],
        called("day"),
        called("week", "fortnight", "day of year"),
        single(coarse),
        monthly,
        called("month", "quarter"),
        single(list(spelt)),
        called("year"),
        single([name for name in names if calendar_unit(name) == "date" or mentions_date(name)]),
    ]
    ranked = [each for each in ranked if each]
    for rank, candidates in enumerate(ranked):
        others = [parts for later in ranked[rank:] for parts in later]
        candidates = [parts for parts in candidates if not _lists_releases(rows, parts, others)]
        if candidates:
            chosen = _one_of(rows, candidates, notes)
            if chosen in called("day", "date") and options.date_format is None:
                return _days_within(rows, chosen["date"], options)
            if (name := chosen.get("date")) in spelt and (name not in varying or is_release(name)):
                _refuse_publication_date(rows, name, options)
            if chosen in called("year"):
                _refuse_finer_than_years(rows, chosen["date"], options)
                if has_short_years(filled[chosen["date"]]) and options.date_format is None:
                    return {"year": chosen["date"]}
            return chosen
    found = f"No dates were found in the columns {listed(names, most=8)}, nor across the header."
    if parts := suggest_parts(rows, (), "week" if options.week_system else None):
        raise InputError(f"{found} {advise_parts(parts, options)}")
    raise InputError(
        f"{found} Name the column of dates or day numbers with {option('date_column')}, and give an unusual "
        f"{option('date_format')}. Name columns of year, month, week and day with {option('date_parts')}."
    )


def _sample(column: pd.Series) -> list[object]:
    cells = column.iloc[:: 1 + len(column) // 200].tolist()
    return [cell for cell in cells if not is_missing(cell)]


def _spelt(cell: object, options: DateOptions) -> Spelling | None:
    if (found := spelling(cell)) or not options.pattern:
        return found
    return Spelling("ymd", (1970, 1, 1)) if np.isfinite(formatted_day(cell, options.pattern)) else None


def _commonest_form(cells: list[object], rows: int, options: DateOptions) -> Spelling | None:
    """How a column spells its dates, or None if most of its cells are not dates."""
    found = []
    for seen, cell in enumerate(cells):
        if each := _spelt(cell, options):
            found.append(each)
        elif seen >= 12 and not found:
            return None
    if not found or len(found) < len(cells) / 2 or len(found) < rows / 10:
        return None
    return found[len(found) // 2]


def _lists_releases(rows: pd.DataFrame, parts: Parts, others: list[Parts]) -> bool:
    """Whether a column is named as a release, and each of its dates goes with several of another column's."""
    name = parts.get("date")
    rivals = [list(each.values()) for each in others if not any(map(is_release, each.values()))]
    if name is None or not rivals or not is_release(name):
        return False
    return len(rows.loc[:, [name, *rivals[0]]].astype(str).drop_duplicates()) > rows.loc[:, name].nunique()


def _one_of(rows: pd.DataFrame, candidates: list[Parts], notes: list[str]) -> Parts:
    names = [[*parts.values()][-1] for parts in candidates]
    if all(rows[name].equals(rows[names[0]]) for name in names[1:]):
        return candidates[0]
    edges = [period_edge(name) for name in names]
    plain = [name for name in names if words(name) == "date"]
    if not plain and sorted(map(str, edges)) == ["first", "last"]:
        plain = [names[edges.index("last")]]
    if len(plain) != 1:
        raise InputError(
            f"Several columns could give the date: {listed(names)}. "
            f"Choose one with {option('date_column', names[0])}."
        )
    others = listed([name for name in names if name not in plain], "or")
    notes.append(f"The dates are those of {quoted(plain[0])}, not {others}; {option('date_column')} chooses.")
    return {"date": plain[0]}


def _days_within(rows: pd.DataFrame, day: str, options: DateOptions) -> Parts:
    """A column of day numbers beside one of years or months may start again with each of those."""
    largest = {"month": 31, "year": 366}
    numbers = np.array([readings(cell)[0] for cell in distinct(rows.loc[:, day])[1]], float)
    for name in map(str, rows.columns):
        unit = calendar_unit(name)
        if unit not in largest or np.isnan(numbers).all() or np.nanmax(numbers) > largest[unit]:
            continue
        if unit == "year" and options.period == "day":
            return {"year": name, "day of year": day}
        if rows.loc[:, name].nunique() > 1 and not options.is_group(name):
            fix = (
                advise_parts({"year": name, "day": day}, options)
                if unit == "year"
                else "If it does, write the months as numbers."
            )
            raise InputError(
                f"Column {quoted(day)} may count the days within each {quoted(name)}. {fix} If the days count on "
                f"throughout, give {option('date_format', 'days')}."
            )
    return {"date": day}


def _suggest_finer_parts(rows: pd.DataFrame, name: str, options: DateOptions) -> Parts | None:
    """Columns that may hold the parts of the date, if column `name` leaves rows that the options do not explain."""
    groups = [each for each in rows.columns if options.is_group(each) and each != name]
    if not rows.duplicated([name, *groups]).any() or (options.combines_rows and not options.week_system):
        return None
    return suggest_parts(rows.drop(columns=groups), (), "week" if options.week_system else None)


def _refuse_publication_date(rows: pd.DataFrame, name: str, options: DateOptions) -> None:
    """A column that says when the file was published gives the dates only if no other columns might."""
    if rows.loc[:, name].nunique() > len(rows) / 2:
        return
    parts = _suggest_finer_parts(rows, name, options)
    if parts and rows.loc[:, list(parts.values())].nunique().max() > 1:
        raise InputError(
            f"The only dates found, in {quoted(name)}, seem to say when the rows were published. "
            f"{advise_parts(parts, options)} If they do date the counts, name them with {option('date_column')}."
        )


def _refuse_finer_than_years(rows: pd.DataFrame, year: str, options: DateOptions) -> None:
    """Years are taken as the dates only if no other column might give the week or month within them."""
    for name in map(str, rows.columns):
        unit = unit_and_event(name)[0]
        if name != year and not is_count(name) and unit in ("week", "month", "quarter"):
            raise InputError(
                f"Column {quoted(name)} may give the {unit} within each {quoted(year)}. If it "
                f"does, give {option('date_column', name)}; if each row is a year, {option('date_column', year)}."
            )
    parts = _suggest_finer_parts(rows, year, options) or {}
    # Fewer numbers within a year are as likely to label groups, such as serotypes.
    if len(parts) > 1 and (options.week_system or rows.loc[:, [*parts.values()][-1]].nunique() >= 12):
        raise InputError(
            f"Each {quoted(year)} has several rows. {advise_parts(parts, options)} If the counts are yearly, "
            f"name the column of years with {option('date_column')}."
        )
