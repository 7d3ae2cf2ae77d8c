"""The options for reading a file of cases, shared by every command that takes one."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def _option(metavar: str, help: str) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading the file")


@dataclasses.dataclass(frozen=True)
class Reading:
    """FILE and the keywords of `read_cases`, which checks their values."""

    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Case counts: CSV, TSV, xlsx, HTML or Parquet.")
    ]
    region: Annotated[str | None, _option("COLUMN", "The column that names the regions.")] = None
    only: Annotated[list[str] | None, _option("NAME", "Keep only this region. Repeatable.")] = None
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "Keep only the rows with this value. Repeatable.")
    ] = None
    difference: Annotated[
        list[str] | None, _option("COLUMN", "Turn this running total into new counts. Repeatable.")
    ] = None
    date_column: Annotated[str | None, _option("COLUMN", "The column of dates, weeks or day numbers.")] = None
    date_format: Annotated[
        str | None, _option("FORMAT", "dmy, mdy, ymd, excel, days, or a format such as %d/%m/%Y.")
    ] = None
    week_system: Annotated[str | None, _option("SYSTEM", "How weeks are numbered: iso or mmwr.")] = None
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: '.' or ','.")] = None
    missing: Annotated[
        list[str] | None, _option("TEXT", "Another mark for a missing value, such as '<5'. Repeatable.")
    ] = None
    sheet: Annotated[str | None, _option("NAME", "The sheet or HTML table, by name or number from 1.")] = None
    encoding: Annotated[str | None, _option("NAME", "The text's encoding, such as cp1251.")] = None
    separator: Annotated[
        str | None, _option("CHARACTER", "What separates fields: a character, tab or space.")
    ] = None
    repeated: Annotated[
        str, _option("POLICY", "Several rows for a date: auto, first, last, sum, mean or error.")
    ] = "auto"
    negative: Annotated[str, _option("POLICY", "Negative values: keep, missing, zero or error.")] = "keep"
    falling: Annotated[str, _option("POLICY", "Running totals that fall: keep, missing, lower or error.")] = (
        "keep"
    )
    restarts: Annotated[str, _option("POLICY", "Running totals that restart: keep, join or error.")] = "keep"
    gaps: Annotated[str, _option("POLICY", "Absent dates and empty cells: keep or error.")] = "keep"

    def read(self, columns: Sequence[str] | None = None, *, population: str | None = None) -> "pd.DataFrame":
        """The file's table. If `population`, the text of --population, names a column, that is read too."""
        from ..data import read_cases

        options = dataclasses.asdict(self)
        options["where"] = {}
        for condition in self.where or ():
            column, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f"--where takes COLUMN=VALUE, such as age=all, not {condition!r}.")
            options["where"].setdefault(column, []).append(value)
        options["only"] = self.only or None
        if columns and population and _names_a_column(population):
            columns = [*columns, population]
        return read_cases(options.pop("file"), columns=columns, **options)


def _names_a_column(population: str) -> bool:
    number_or_file = r"[-+\d.,_ ]+(e[-+]?\d+)?|nan|inf|.*\.(csv|tsv|txt|xlsx?|html?|parquet|gz|zip)"
    return not re.fullmatch(number_or_file, population, re.IGNORECASE) and not Path(population).is_file()
