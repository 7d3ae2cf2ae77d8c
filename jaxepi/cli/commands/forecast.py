"""`jaxepi forecast`, and the options and wording that it shares with `jaxepi backtest`."""

import dataclasses
import sys
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import JaxepiWarning
from ...core.text import cell_text, csv_text
from ..modelling import Modelling, Observing, assignments, number
from ..output import Destination, Folder, print_table, progress_bar
from ..reading import Reading

if TYPE_CHECKING:
    from ...filtering import Backtest, Forecast, Tracking

MOST_PANELS = 12
FILES = (
    "forecast.csv",
    "summary.csv",
    "tracking.csv",
    "errors.csv",
    "noise.csv",
    "forecast.png",
    "reproduction.png",
    "report.html",
)


@dataclasses.dataclass(frozen=True)
class Filtering:
    """The options of the filter."""

    loss: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The reports' noise: huber, negative-binomial, poisson, log or squared."
        ),
    ] = "huber"
    drift: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PARAMETER",
            help="A parameter that drifts. Repeatable. By default the transmission, and one more for "
            "each further series.",
        ),
    ] = None
    noise: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Hold a setting that is otherwise learned: observation, level, chance, drift, "
            "damping, brake or renewal.",
        ),
    ] = None

    def keywords(self, modelling: Modelling, observing: Observing) -> dict[str, Any]:
        """The keywords that `track`, `forecast` and `backtest` share."""
        return {
            "observe": observing.series(),
            "population": observing.people(),
            "initial": modelling.given_start(),
            "drift": self.drift or None,
            "loss": self.loss.replace("-", "_"),
            "noise": assignments(self.noise, "--noise", number),
        }


def largest_series(result: "Forecast | Backtest") -> list[tuple[str, str]]:
    """Each (location, target) that was forecast, the locations with the most cases first."""
    sizes: Any = result.reported.groupby("location")["value"].sum()
    pairs = result.forecasts[["location", "target"]].drop_duplicates().itertuples(index=False, name=None)
    return sorted(pairs, key=lambda pair: -sizes[pair[0]])


def finish(folder: Folder, title: str, findings: list[str], cautions: list[str]) -> None:
    """Write the report, and say the first findings."""
    folder.report(title, findings, list(dict.fromkeys(cautions)))
    print("", *map(cell_text, findings[:4]), sep="\n")
    if len(findings) > 4:
        print(f"The report has {len(findings) - 4:,} more findings.")
    folder.close()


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
            help="Forecast up to this many days ahead. By default 14, or 28 for weekly data.",
        ),
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="DATE", help="Forecast from this date, ignoring later data.")
    ] = None,
) -> None:
    """Forecast the coming reports, with intervals, and track the reproduction number.

    Example: jaxepi forecast cases.csv --model siqr --observe I=POSITIF --population 1650000 --horizon 14
    """
    folder = destination.open("forecast", FILES)
    model, keywords = modelling.build(), filtering.keywords(modelling, observing)
    cases = observing.cases(reading)

    from ...filtering import forecast, track

    with progress_bar("Forecasting") as progress:
        result = forecast(
            model,
            cases,
            horizon=max(horizon) if horizon else None,
            origin=origin,
            progress=progress,
            **keywords,
        )
    with progress_bar("Tracking") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)  # The forecast has given the same ones.
        past = cases[cases["date"] <= result.forecasts["reference_date"].iloc[0]]
        tracking = track(model, past, progress=progress, **keywords)  # pyright: ignore[reportArgumentType]
    for note in tracking.notes:
        if note not in result.notes:
            print(f"note: {note}", file=sys.stderr)

    summary = result.to_frame()
    folder.write("forecast.csv", csv_text(result.to_hubverse()))
    folder.table("summary.csv", summary)
    folder.write("tracking.csv", csv_text(tracking.to_frame()))
    folder.table("errors.csv", tracking.errors())
    folder.table("noise.csv", tracking.noise)
    findings = _describe(folder, result, tracking)
    # Where every horizon of every series would not fit, the furthest stands for them.
    shown = summary if len(summary) <= 20 else summary.groupby(["location", "target"]).tail(1)
    print_table(
        shown.drop(columns="reference_date"),
        title=f"Forecast from {cell_text(summary['reference_date'].iloc[0])}",
    )
    cautions = [
        "The forecast carries recent growth forward and lets it fade. It cannot foresee a new variant, a "
        "new measure or a change in reporting. jaxepi backtest shows how it has fared on this file.",
        "The reproduction number rests on the model's other rates, such as recovery, which are taken as "
        "given and not estimated. Its band leaves out any error in them. Set them with --set.",
    ]
    finish(folder, f"Forecast of {reading.file.name}", findings, [*cautions, *result.notes, *tracking.notes])


def _describe(folder: Folder, result: "Forecast", tracking: "Tracking") -> list[str]:
    """Draw the plots, and give the findings."""
    from ...forecasting.forecast import EVERYWHERE
    from ...report import style
    from ...report.forecasts import plot_forecast
    from ...report.tracking import plot_tracking

    series = largest_series(result)
    some = ", for the regions with the most cases" if len(series) > MOST_PANELS else ""
    figure, axes = style.panels(min(len(series), MOST_PANELS))
    for ax, (location, target) in zip(axes, series, strict=False):
        plot_forecast(result, region=location, target=target, ax=ax)
    folder.figure("forecast.png", figure, f"The forecast{some}")

    latest = {
        row["region"] or EVERYWHERE: row
        for row in tracking.to_frame().groupby("region").tail(1).to_dict("records")
    }  # pyright: ignore[reportCallIssue]
    tracked = [location for location in dict(series) if location in latest]
    figure, axes = style.panels(min(len(tracked), MOST_PANELS))
    for ax, location in zip(axes, tracked, strict=False):
        plot_tracking(tracking, region=latest[location]["region"], ax=ax)
    folder.figure("reproduction.png", figure, f"The reproduction number{some}")

    ends: Any = result.to_frame().groupby(["location", "target"]).last()
    reported: Any = result.reported.groupby(["location", "target"])["value"].last()
    findings = []
    for location, target in series:
        place, end = "" if location == EVERYWHERE else f"{location}: ", ends.loc[location, target]
        median, lower, upper, last = (
            f"{each:,.0f}" if each >= 100 else f"{each:.3g}"
            for each in (end["median"], end["lower_95"], end["upper_95"], reported[location, target])
        )
        findings.append(
            f"{place}{target} was last {last}, and is forecast at {median} in {end['horizon']} days "
            f"(95% interval {lower} to {upper})."
        )
        if row := latest.pop(location, None):
            now, low, high = (row[f"reproduction_number{each}"] for each in ("", "_lower", "_upper"))
            trend = (
                "is growing" if low > 1 else "is shrinking" if high < 1 else "could be growing or shrinking"
            )
            findings.append(
                f"{place}The reproduction number is {now:.2f} (95% band {low:.2f} to {high:.2f}): the "
                f"outbreak {trend}."
            )
    return findings
