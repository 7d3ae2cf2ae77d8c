"""`jaxepi track`."""

import sys
import warnings
from typing import Annotated

import typer

from ...core.errors import DamagedBlockWarning, JaxepiWarning
from ...core.text import csv_text
from ..options.filtering import Filtering, ObservingAColumn
from ..options.hardware import Checkpointing, Hardware
from ..options.modelling import Modelling
from ..options.reading import Reading
from ..output import Destination, finish, print_table, progress_bar

FILES = (
    "tracking.csv",
    "latest.csv",
    "errors.csv",
    "noise.csv",
    "tracking.npz",
    "reproduction.png",
    "growth.png",
    "cases.png",
    "overview.png",
    "residuals.png",
    "report.html",
)


def command(
    reading: Reading,
    observing: ObservingAColumn,
    modelling: Modelling,
    filtering: Filtering,
    destination: Destination,
    hardware: Hardware,
    checkpointing: Checkpointing,
    learn: Annotated[
        bool, typer.Option("--learn", help="Run the model's filter, and refine its settings by likelihood.")
    ] = False,
    smooth: Annotated[
        bool, typer.Option(help="Estimate each date from the whole series, or from the reports until then.")
    ] = True,
) -> None:
    """Give the reproduction number, the growth rate and the chance of growth, for each region and date.

    Example: jaxepi track cases.csv --observe new_cases --disease covid-19 --region province
    """
    observing.require(reading, modelling)
    process, folder = hardware.start(), destination.open("track", FILES, shared=hardware.shared)
    model = modelling.optional()
    keywords = filtering.keywords(model, modelling, observing) | hardware.arguments()
    keywords |= checkpointing.arguments("track", destination.overwrite)
    cases = observing.cases(reading, keywords)

    from ...filtering import track

    with progress_bar("Tracking") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)  # They are all among the cautions.
        warnings.simplefilter("always", DamagedBlockWarning)
        tracking = track(model, cases, learn=learn, smooth=smooth, progress=progress, **keywords)
    if process:
        return
    for caution in tracking.cautions():
        if caution not in cases.attrs["notes"]:
            print(f"note: {caution}", file=sys.stderr)

    from ...report.summaries.tracking import TrackedRegions, summarise

    regions = TrackedRegions(tracking)
    folder.write("tracking.csv", csv_text(tracking.to_frame()))
    folder.table("latest.csv", regions.latest)
    latest = regions.clear_latest().round({"chance_of_growth": 3})
    folder.table("errors.csv", tracking.errors())
    folder.table("noise.csv", tracking.noise)
    tracking.save(folder.file("tracking.npz"), overwrite=True)
    shown = latest.drop(columns=["growth_rate_lower", "growth_rate_upper"] if "r_effective" in latest else [])
    print_table(
        shown if shown["region"].any() else shown.drop(columns="region"),
        title="On the last date (latest.csv)",
    )
    finish(folder, f"Tracking of {reading.file.name}", summarise(tracking))
