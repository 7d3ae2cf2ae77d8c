"""The options for reading a file of cases, shared by every command that takes one."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from .groups import option

if TYPE_CHECKING:
    import pandas as pd

PANEL = "Reading the file"


def _switch(flag: str, help: str) -> Any:
    """An option with no value. Naming its flag keeps Typer from adding a --no- form."""
    return typer.Option(flag, help=help, rich_help_panel=PANEL)


@dataclasses.dataclass(frozen=True)
class Reading:
    """FILE and the keywords of `read_cases`, which checks their values."""

    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="Cases: CSV, TSV, JSON, Excel, OpenDocument, HTML or Parquet."),
    ]
    more_files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="More files, to read as one with the first."),
    ] = None
    region: Annotated[str | None, option(PANEL, "The column that names the regions.", "COLUMN")] = None
    region_columns: Annotated[bool, _switch("--region-columns", "Each column of numbers is a region.")] = (
        False
    )
    only: Annotated[list[str] | None, option(PANEL, "Keep only this region. Repeatable.", "NAME")] = None
    where: Annotated[
        list[str] | None, option(PANEL, "Keep only the rows with this value. Repeatable.", "COLUMN=VALUE")
    ] = None
    series_column: Annotated[
        str | None, option(PANEL, "Make a series of each value in this column, such as a pathogen.", "COLUMN")
    ] = None
    count: Annotated[
        bool, _switch("--count", "Each row is one case: count them into the series 'cases'.")
    ] = False
    as_of: Annotated[
        str | None, option(PANEL, "Of several releases, read the data as they stood on this date.", "DATE")
    ] = None
    until: Annotated[str | None, option(PANEL, "Leave out the rows after this date.", "DATE")] = None
    difference: Annotated[
        list[str] | None, option(PANEL, "Turn this running total into new counts. Repeatable.", "COLUMN")
    ] = None
    sum_into: Annotated[
        str | None, option(PANEL, "Add the counts up by week, month, quarter or year.", "PERIOD")
    ] = None
    date_column: Annotated[
        str | None, option(PANEL, "The column of dates, weeks, months or plain times.", "COLUMN")
    ] = None
    date_parts: Annotated[
        list[str] | None,
        option(
            PANEL, "The column of the year, month, week or day, as in week=KW. Repeatable.", "PART=COLUMN"
        ),
    ] = None
    date_format: Annotated[
        str | None,
        option(PANEL, "dmy, mdy, ymd, mixed, excel, days, or a format such as %d/%m/%Y.", "FORMAT"),
    ] = None
    week_system: Annotated[str | None, option(PANEL, "How weeks are numbered: iso or mmwr.", "SYSTEM")] = None
    period: Annotated[
        str | None,
        option(PANEL, "What a row covers: day, week, fortnight, month, quarter or year.", "PERIOD"),
    ] = None
    dated_by: Annotated[
        str | None, option(PANEL, "Which day of its period a row's date is: first or last.", "DAY")
    ] = None
    year: Annotated[
        int | None, option(PANEL, "The year of the earliest date, if dates have none.", "YEAR")
    ] = None
    decimal: Annotated[str | None, option(PANEL, "The decimal mark: '.' or ','.", "MARK")] = None
    missing: Annotated[
        list[str] | None, option(PANEL, "Another mark for a missing value, such as '<5'. Repeatable.", "TEXT")
    ] = None
    sheet: Annotated[
        str | None, option(PANEL, "The sheet, HTML table or JSON key, by name or number from 1.", "NAME")
    ] = None
    encoding: Annotated[str | None, option(PANEL, "The text's encoding, such as cp1251.", "NAME")] = None
    separator: Annotated[
        str | None, option(PANEL, "What separates fields: a character, tab or space.", "CHARACTER")
    ] = None
    repeated: Annotated[
        str, option(PANEL, "Several rows for a date: auto, first, last, sum, mean or error.", "POLICY")
    ] = "auto"
    negative: Annotated[str, option(PANEL, "Negative values: keep, missing, zero or error.", "POLICY")] = (
        "keep"
    )
    falling: Annotated[
        str, option(PANEL, "Running totals that fall: keep, missing, lower or error.", "POLICY")
    ] = "keep"
    restarts: Annotated[str, option(PANEL, "Running totals that restart: keep, join or error.", "POLICY")] = (
        "keep"
    )
    gaps: Annotated[str, option(PANEL, "Absent dates and empty cells: keep, zero or error.", "POLICY")] = (
        "keep"
    )
    stray_dates: Annotated[
        str, option(PANEL, "A date far from all the others: error, drop or keep.", "POLICY")
    ] = "error"

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        population: str | None = None,
        releases: bool | int = False,
    ) -> "pd.DataFrame":
        """The files' table. If `population`, the text of --population, names a column, that is read too."""
        from ...data import read_cases

        options = dataclasses.asdict(self)
        options["where"] = _group_values(self.where, "--where takes COLUMN=VALUE, such as age=all")
        parts = _group_values(self.date_parts, "--date-parts takes PART=COLUMN, such as week=KW")
        if twice := [part for part, names in parts.items() if len(set(names)) > 1]:
            raise InputError(f"--date-parts names several columns for {twice[0]!r}. Give one.")
        options["date_parts"] = {part: names[0] for part, names in parts.items()} or None
        options["only"] = self.only or None
        if columns and population and _names_a_column(population):
            columns = [*columns, population]
        files = [options.pop("file"), *(options.pop("more_files") or ())]
        # `releases` has no flag, so the user needs no note if it has no effect.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "releases=")
            cases = read_cases(
                files, columns=columns, releases=self.as_of != "latest" and releases, **options
            )
        cases.attrs["notes"] = [note for note in cases.attrs["notes"] if not note.startswith("releases=")]
        return cases


def _group_values(texts: Sequence[str] | None, usage: str) -> dict[str, list[str]]:
    """Repeated NAME=VALUE options, as the values given for each name."""
    groups: dict[str, list[str]] = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{usage}, not {text!r}.")
        groups.setdefault(name, []).append(value)
    return groups


def _names_a_column(population: str) -> bool:
    number_or_file = (
        r"[-+\d.,_ ]+(e[-+]?\d+)?|nan|inf|.*\.(csv|tsv|txt|jsonl?|ods|xlsx?|html?|parquet|gz|zip)"
    )
    return not re.fullmatch(number_or_file, population, re.IGNORECASE) and not Path(population).is_file()
