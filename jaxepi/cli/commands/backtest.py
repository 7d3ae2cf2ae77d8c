"""`jaxepi backtest`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.text import cell_text, csv_text
from .forecast import MOST_PANELS, Filtering, finish, largest_series
from ..modelling import Modelling, Observing
from ..output import Destination, Folder, print_table, progress_bar
from ..reading import Reading

if TYPE_CHECKING:
    from ...filtering import Backtest

FILES = (
    "scores.csv",
    "series.csv",
    "origins.csv",
    "forecasts.csv",
    "backtest.png",
    "coverage.png",
    "report.html",
)


def command(
    reading: Reading,
    modelling: Modelling,
    observing: Observing,
    filtering: Filtering,
    destination: Destination,
    horizon: Annotated[
        list[int] | None,
        typer.Option(
            metavar="DAYS",
            help="Days ahead to score; multiples of 7 for weekly data. Repeatable. By default 7 and 14.",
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

    Example: jaxepi backtest cases.csv --model siqr --observe I=POSITIF --population 1650000 --horizon 7
    """
    folder = destination.open("backtest", FILES)
    model, keywords = modelling.build(), filtering.keywords(modelling, observing)
    cases = observing.cases(reading)

    from ...filtering import backtest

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
    folder.table("scores.csv", result.to_frame())
    folder.table("series.csv", result.to_frame(by=("location", "target")))
    folder.write("origins.csv", csv_text(result.forecasts))
    folder.write("forecasts.csv", csv_text(result.to_hubverse()))
    _draw(folder, result)
    print_table(result.to_frame(), title="Scores")
    findings, cautions = _verdicts(result)
    finish(folder, f"Backtest of {reading.file.name}", findings, [*cautions, *result.notes])


def _draw(folder: Folder, result: "Backtest") -> None:
    from ...report import style
    from ...report.forecasts import plot_backtest, plot_coverage

    horizons = result.forecasts.groupby(["location", "target"])["horizon"].unique()
    views = [
        (*pair, horizon) for pair in largest_series(result) for horizon in sorted(horizons[pair].tolist())
    ]
    figure, axes = style.panels(
        min(len(views), MOST_PANELS), columns=1 if len(views) <= 3 else 2, size=(7.0, 3.0)
    )
    for ax, (location, target, horizon) in zip(axes, views, strict=False):
        plot_backtest(result, horizon=horizon, region=location, target=target, ax=ax)
    some = ", for the regions with the most cases" if len(views) > MOST_PANELS else ""
    folder.figure("backtest.png", figure, f"The forecasts and what was then reported{some}")
    figure, (ax,) = style.panels(size=(4.5, 4.0))
    plot_coverage(result, ax=ax)
    folder.figure("coverage.png", figure, "How often the intervals held the outcome")


def _verdicts(result: "Backtest") -> tuple[list[str], list[str]]:
    """The findings and the cautions."""
    findings, cautions = [], []
    apart: Any = result.to_frame(by=("location", "target"))
    for score in result.to_frame().to_dict("records"):
        horizon, relative = score["horizon"], score["relative_wis"]
        verdict = (
            "cannot be compared with the baseline, which made no error"
            if relative != relative
            else f"score {abs(1 - relative):.0%} {'better' if relative < 1 else 'worse'} than the baseline "
            f"(relative WIS {relative:.2f})"
        )
        own = apart[apart.horizon == horizon]
        several = f" They beat it in {(own.relative_wis < 1).sum()} of {len(own)} series." * (len(own) > 1)
        findings.append(
            f"{horizon} days ahead, the forecasts {verdict}.{several} Their 95% intervals held "
            f"{score['coverage_95']:.0%} of the outcomes, and their 50% intervals {score['coverage_50']:.0%}."
        )
        if score["coverage_95"] < 0.88:
            cautions.append(
                f"{horizon} days ahead, the intervals were too narrow. Expect more surprises than they imply."
            )
    origins = result.forecasts["reference_date"]
    findings.append(
        f"There are {len(result.forecasts):,} forecasts, from {origins.nunique():,} origins between "
        f"{cell_text(origins.min())} and {cell_text(origins.max())}. The baseline repeats the last value, "
        "with intervals from past changes. WIS, the weighted interval score, is like an absolute error: "
        "lower is better."
    )
    cautions.append(
        "Each forecast uses only earlier dates, but as this file gives them. If they were revised later, "
        "forecasts made at the time would have done worse."
    )
    cautions.append("WIS is in the data's units, so the largest waves and series weigh most in scores.csv.")
    return findings, cautions
