"""`jaxepi forecast`."""

import sys
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import DamagedBlockWarning, InputError, JaxepiWarning
from ...core.text import cell_text, csv_text
from ..options.filtering import Filtering, ObservingAColumn
from ..options.forecasting import Combining, Submitting, Supposing
from ..options.hardware import Checkpointing, Hardware
from ..options.modelling import Modelling
from ..options.reading import Reading
from ..output import Destination, finish, print_table, progress_bar

if TYPE_CHECKING:
    from ...core.model import Model
    from ...filtering import Tracking

FILES = (
    "forecast.csv",
    "summary.csv",
    "tracking.csv",
    "errors.csv",
    "noise.csv",
    "members.csv",
    "forecast.png",
    "reproduction.png",
    "growth.png",
    "overview.png",
    "residuals.png",
    "report.html",
)


def command(
    reading: Reading,
    modelling: Modelling,
    observing: ObservingAColumn,
    filtering: Filtering,
    combining: Combining,
    supposing: Supposing,
    submitting: Submitting,
    destination: Destination,
    hardware: Hardware,
    checkpointing: Checkpointing,
    horizon: Annotated[
        list[int] | None,
        typer.Option(
            metavar="DAYS",
            help="Forecast up to this many days ahead. By default 14, or 28 for weekly data.",
        ),
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="DATE", help="Forecast from this date, ignoring later data.")
    ] = None,
) -> None:
    """Forecast the coming reports, with intervals, and track the reproduction number.

    Example: jaxepi forecast cases.csv --observe new_cases --disease covid-19 --region province

    Example: jaxepi forecast cases.csv --model siqr --observe I=POSITIF --population 1650000 --horizon 14
    """
    observing.require(reading, modelling)
    process, folder = hardware.start(), destination.open("forecast", FILES, shared=hardware.shared)
    start = supposing.load(modelling)
    model = modelling.optional() if start is None else None
    keywords = filtering.keywords(model, modelling, observing) | hardware.arguments()

    from ...forecasting import forecast
    from ...forecasting.releases import RECENT, Vintages
    from ...report.summaries.forecasts import summarise

    cases = observing.cases(reading, keywords, releases=combining.nowcast and (origin is not None or RECENT))
    releases = Vintages.of(cases)
    latest: Any = cases if releases is None else releases.table()
    observed = (
        keywords["observe"].values() if isinstance(keywords["observe"], dict) else [keywords["observe"]]
    )
    last = _last_date(latest, observed, origin)
    days = max(horizon) if horizon else None
    if task := submitting.task(last, observed):
        folder.claim(task.file_name(str(submitting.team)))
        days = max(days or 0, task.days_ahead)
    with progress_bar("Forecasting") as progress:
        result = forecast(
            model if start is None else start(last),
            cases,
            horizon=days,
            origin=origin,
            progress=progress,
            **keywords
            | combining.keywords(reading)
            | checkpointing.arguments("forecast", destination.overwrite),
        )
    tracking = None
    if start is None and not task:
        past = latest.loc[latest["date"] <= result.forecasts["reference_date"].iloc[0]]
        tracking = _tracked(model, past, keywords | checkpointing.arguments("track", destination.overwrite))
    if process:
        return
    if task:  # It is checked before anything is written.
        folder.write(
            task.file_name(str(submitting.team)), csv_text(task.table(result.forecasts, result.quantiles))
        )

    summary = result.to_frame()
    folder.write("forecast.csv", csv_text(result.to_hubverse()))
    folder.table("summary.csv", summary)
    if result.members is not None:
        folder.table("members.csv", result.contributions())
    if tracking is not None:
        folder.write("tracking.csv", csv_text(tracking.to_frame()))
        folder.table("errors.csv", tracking.errors())
        folder.table("noise.csv", tracking.noise)
        for note in tracking.notes:
            if note not in result.notes:
                print(f"note: {note}", file=sys.stderr)
    # Where every horizon of every series would not fit, the furthest stands for them.
    shown = summary if len(summary) <= 20 else summary.groupby(["location", "target"]).tail(1)
    shown = shown.assign(location=shown["location"].map(result.name_of))
    print_table(
        shown.drop(columns=["reference_date", "location_name"], errors="ignore"),
        title=f"Forecast from {cell_text(summary['reference_date'].iloc[0])} (summary.csv)",
    )
    finish(folder, f"Forecast of {reading.file.name}", summarise(result, tracking))


def _last_date(cases: Any, observed: Any, origin: str | None) -> Any:
    """The last date with a report, up to the origin."""
    from ...core.time.calendar import day_numbers, parse_day
    from ...data.names import resolve

    columns = [resolve(each.column, list(cases.columns)) for each in observed]
    dates = cases["date"].to_numpy()[cases[columns].notna().any(axis=1)]
    if origin is not None:
        dates = dates[day_numbers(dates) <= parse_day(origin, dates.dtype.kind == "M")]
    if not len(dates):
        raise InputError("There is no report up to the origin. Choose a later origin, or another column.")
    return dates.max()


def _tracked(model: "Model | None", cases: Any, keywords: dict[str, Any]) -> "Tracking":
    from ...filtering import track

    with progress_bar("Tracking") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)  # The forecast has given the same ones.
        warnings.simplefilter("always", DamagedBlockWarning)
        return track(model, cases, progress=progress, **keywords)
