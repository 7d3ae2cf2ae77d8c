"""The options for reading a file of cases, shared by every command that takes one."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import pandas as pd


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading the file")


@dataclasses.dataclass(frozen=True)
class Reading:
    """FILE and the keywords of `read_cases`."""

    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Case counts: CSV, TSV, xlsx, HTML or Parquet.")
    ]
    region: Annotated[str | None, _option("The column that names the regions.", "COLUMN")] = None
    only: Annotated[list[str] | None, _option("Keep only this region. Repeatable.", "REGION")] = None
    difference: Annotated[
        list[str] | None, _option("Turn this running total into new counts. Repeatable.", "COLUMN")
    ] = None

    def read(self, columns: Sequence[str] | None = None, *, population: str | None = None) -> "pd.DataFrame":
        """The file's table. `population` is the text of --population: if it names a column, that is kept too."""
        from ..data import read_cases

        options = dataclasses.asdict(self)
        if columns and population and not Path(population).exists():
            try:
                float(population)
            except ValueError:
                columns = [*columns, population]
        return read_cases(options.pop("file"), columns=columns, **options)
