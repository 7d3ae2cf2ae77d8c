"""`jaxepi data`: show what was read."""

import sys
from typing import Annotated

import typer

from ..core.text import csv_text
from .reading import Reading


def command(
    reading: Reading,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Keep only this series. Repeatable.")
    ] = None,
) -> None:
    """Read a file of case counts and print the clean table as CSV.

    The columns are date, region (with --region) and the series. Repairs and cautions go to stderr.

    Example: jaxepi data jhu_confirmed.csv --region Country/Region --only Italy --difference cases
    """
    sys.stdout.write(csv_text(reading.read(columns)))
