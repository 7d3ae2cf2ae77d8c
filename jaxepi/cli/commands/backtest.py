"""`jaxepi backtest`."""

from typing import Annotated

import typer

from ...core.text import csv_text
from ..options.filtering import Filtering, ObservingAColumn
from ..options.forecasting import Combining
from ..options.groups import option
from ..options.hardware import Checkpointing, Hardware
from ..options.modelling import Modelling
from ..options.reading import Reading
from ..output import Destination, finish, print_table, progress_bar

FILES = (
    "scores.csv",
    "series.csv",
    "members.csv",
    "origins.csv",
    "forecasts.csv",
    "backtest.png",
    "coverage.png",
    "report.html",
)


def command(
    reading: Reading,
    modelling: Modelling,
    observing: ObservingAColumn,
    filtering: Filtering,
    combining: Combining,
    destination: Destination,
    hardware: Hardware,
    checkpointing: Checkpointing,
    horizon: Annotated[
        list[int] | None,
        option(
            None,
            "Days ahead to score; multiples of 7 for weekly data. Repeatable. By default 7 and 14.",
            "DAYS",
            "--horizons",
        ),
    ] = None,
    first: Annotated[
        str | None, typer.Option(metavar="DATE", help="The first origin. By default, 28 days into the data.")
    ] = None,
    last: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The last origin. By default, the last that can be scored."),
    ] = None,
    step: Annotated[
        int | None,
        typer.Option(metavar="DAYS", help="Days between origins. By default, the reporting interval."),
    ] = None,
) -> None:
    """Forecast from each past date, with only the data until then, and score against a baseline.

    Example: jaxepi backtest cases.csv --model siqr --observe I=POSITIF --population 1650000 --horizons 7
    """
    observing.require(reading, modelling)
    process, folder = hardware.start(), destination.open("backtest", FILES, shared=hardware.shared)
    model = modelling.optional()
    keywords = filtering.keywords(model, modelling, observing) | hardware.arguments()
    keywords |= checkpointing.arguments("backtest", destination.overwrite)
    cases = observing.cases(reading, keywords, releases=True)
    keywords |= combining.keywords(reading)

    from ...forecasting import backtest
    from ...report.summaries.forecasts import summarise

    with progress_bar("Backtesting") as progress:
        result = backtest(
            model,
            cases,
            horizons=horizon or (7, 14),
            first=first,
            last=last,
            step=step,
            progress=progress,
            **keywords,
        )
    if process:
        return
    folder.table("scores.csv", result.to_frame())
    folder.table("series.csv", result.to_frame(by=("location", "target")))
    folder.table("members.csv", result.contributions())
    folder.write("origins.csv", csv_text(result.forecasts))
    folder.write("forecasts.csv", csv_text(result.to_hubverse()))
    print_table(result.to_frame(), title="Scores")
    finish(folder, f"Backtest of {reading.file.name}", summarise(result))
