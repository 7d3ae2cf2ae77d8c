"""`jaxepi filter`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError, JaxepiWarning, SolveError
from ..options.fitting import Windowing
from ..options.hardware import Checkpointing, Hardware
from ..options.modelling import Modelling, assignments, numbers
from ..options.observing import LOSSES, Observing
from ..options.reading import Reading
from ..output import Destination, Folder, print_table, progress_bar

if TYPE_CHECKING:
    from ...fitting.particles.particles import Particles

FILES = (
    "summary.csv",
    "filtered.csv",
    "forecast.csv",
    "particles.npz",
    "filtered.png",
    "residuals.png",
    "report.html",
)
USUAL_LOSS: Any = ("poisson",)


def command(
    reading: Reading,
    modelling: Modelling,
    observing: Observing,
    destination: Destination,
    hardware: Hardware,
    checkpointing: Checkpointing,
    loss: Annotated[
        list[str],
        typer.Option(metavar="[COLUMN=]NAME", help=f"The likelihood: exact, discretised_normal, {LOSSES}."),
    ] = USUAL_LOSS,
    fixed: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A value that the likelihood needs, such as its dispersion."),
    ] = None,
    parameters: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A CSV file with a set of parameters to filter on each row."),
    ] = None,
    particles: Annotated[int, typer.Option(help="How many particles each filter has.")] = 5000,
    replicates: Annotated[int, typer.Option(help="How many independent filters to average.")] = 1,
    seed: Annotated[int, typer.Option(help="Chooses the particles' paths.")] = 0,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="gillespie, tau or euler. By default the first for few people, or tau."
        ),
    ] = None,
    step: Annotated[
        float | None,
        typer.Option(metavar="DAYS", help="The longest leap, 0.25 by default, or Euler step, 1."),
    ] = None,
    windows: Annotated[
        list[str] | None,
        typer.Option(metavar="START:END", help="A date range, both ends included. Repeatable."),
    ] = None,
    lead: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Days from the initial state to the first date.")
    ] = None,
    horizon: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Also forecast the reports this far ahead.")
    ] = None,
    precision: Annotated[
        str | None, typer.Option(metavar="NAME", help="float64, the default, or float32.")
    ] = None,
) -> None:
    """Filter the Markov chain through the reports: its likelihood, its state, and the chance that it is over.

    Example: jaxepi filter cases.csv --model sir --set transmission=0.3 --initial S=199 --initial I=1
    --observe infection=new --horizon 14
    """
    observing.require(reading, modelling)
    process = hardware.start()
    from ...core.arrays import require_positive
    from ...fitting.particles.particle_filter import particle_filter

    folder, model = destination.open("filter", FILES, shared=hardware.shared), modelling.build()
    if horizon is not None:
        require_positive(horizon, "--horizon")
    arguments: dict[str, Any] = {
        **observing.keywords(model, [*USUAL_LOSS, *loss]),
        **hardware.arguments(),
        **checkpointing.arguments("filter", destination.overwrite),
        "initial": modelling.given_start(words=("rest",)) or None,
        "fixed": assignments(fixed, "--fixed", numbers),
        "parameters": parameters and _sets(parameters),
        "windows": Windowing(windows).windows(),
    }
    arguments |= {"particles": particles, "replicates": replicates, "seed": seed, "method": method}
    arguments |= {"step": step, "lead": lead, "precision": precision}
    cases = observing.cases(reading, arguments)
    with progress_bar("Filtering") as progress, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*The filter (collapsed|failed)", JaxepiWarning
        )  # The summary says so.
        filtered = particle_filter(model, cases, progress=progress, **arguments)
    if process == 0:
        _write(filtered, horizon, folder, reading.file.name)


def _sets(path: Path) -> Any:
    import pandas as pd

    try:
        return pd.read_csv(path)
    except ValueError as error:
        raise InputError(f"{path} must be a CSV file with a column for each parameter. {error}") from None


def _write(filtered: "Particles", horizon: float | None, folder: Folder, source: str) -> None:
    from ...report.summaries.particles import summarise

    summary = filtered.summary()
    folder.table("summary.csv", summary)
    folder.table("filtered.csv", filtered.to_frame())
    filtered.save(folder.file("particles.npz"), overwrite=True)
    through = (summary["status"] == "filtered").to_numpy()
    if horizon is not None and through.any():
        folder.table("forecast.csv", filtered.forecast(horizon))
    folder.report(f"A particle filter of {source}", summarise(filtered, horizon))
    print_table(summary)
    print("", *filtered.findings(), *(f"Caution: {each}" for each in filtered.cautions()), sep="\n")
    folder.close()
    if not through.any():
        raise SolveError(filtered.cautions()[0])
