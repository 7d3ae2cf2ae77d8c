"""`jaxepi fit`."""

from typing import Annotated

import typer

from ...core.errors import InputError
from ..fit_options import Estimating, Running, Windowing
from ..modelling import Modelling, Observing
from ..output import Destination, progress_bar
from ..reading import Reading

FILES = ("fits.csv", "fits.npz", "over_time.csv", "fit.png", "parameters.png", "over_time.png", "report.html")
BLOCKS = "blocks"


def command(
    reading: Reading,
    modelling: Modelling,
    observing: Observing,
    destination: Destination,
    windowing: Windowing,
    estimating: Estimating,
    running: Running,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with a stopped run in --out, if nothing has changed.")
    ] = False,
) -> None:
    """Fit a model to many date ranges and regions at once, and say what the data determine.

    Values from --set and --initial are held, unless --free names them. `--initial S=rest` ties S to the
    population.

    Example: jaxepi fit cases.csv --model sir --observe I=active --population 1650000 --rolling 90 --out fits
    """
    if resume and (destination.out is None or destination.overwrite):
        raise InputError("--resume needs the stopped run's --out, and no --overwrite.")
    process = running.start()
    from ...fitting.fit import fit
    from ...fitting.search.identity import saved_blocks
    from ..fit_output import summarise, write_results

    # A resumed run may have been stopped among its last files. `fit` checks that it is the same run.
    resuming = resume and destination.out is not None and saved_blocks(destination.out / BLOCKS)
    folder = (Destination(destination.out, True) if resuming else destination).open("fit", FILES)
    earlier = saved_blocks(folder.path / BLOCKS, process)
    if earlier and not (resume or destination.overwrite):
        raise InputError(
            f"{folder.path} holds a stopped run. Add --resume to go on, or --overwrite to start again."
        )

    model, observe = modelling.build(), observing.series()
    arguments = {
        "windows": windowing.windows(),
        **estimating.arguments(modelling, model),
        **running.arguments(),
    }
    cases = observing.cases(reading)
    with progress_bar("Fitting") as progress:
        fits = fit(
            model,
            cases,
            observe=observe,
            population=observing.people(),
            checkpoint=folder.path / BLOCKS,
            resume=resume,
            overwrite=destination.overwrite,
            progress=progress,
            **arguments,
        )
    if process == 0:
        with progress_bar("Writing the results"):
            write_results(fits, folder, reading.file.name)
        summarise(fits, folder)
