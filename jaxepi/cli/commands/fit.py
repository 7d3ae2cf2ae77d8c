"""`jaxepi fit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError, SolveError
from ..options.fitting import USUAL_LOSS, Estimating, Windowing
from ..options.hardware import Hardware
from ..options.knowing import Knowing, Sampling
from ..options.modelling import Modelling
from ..options.observing import Observing
from ..options.reading import Reading
from ..output import Destination, Folder, print_table, progress_bar

if TYPE_CHECKING:
    from ...fitting import Fits, Posterior

FILES = (
    *("fits.csv", "fits.npz", "over_time.csv", "report.html"),
    *("overview.png", "fit.png", "residuals.png", "parameters.png", "over_time.png"),
)
POSTERIOR_FILES = ("posterior.csv", "posterior.npz", "posterior.png")
BLOCKS = "blocks"
ROWS_SHOWN = 12
MOST_OVER_TIME = 1000
_OF_THE_POSTERIOR = "\nThe posterior follows. Where its interval and the fit's differ, quote the wider."


def command(
    reading: Reading,
    modelling: Modelling,
    observing: Observing,
    destination: Destination,
    windowing: Windowing,
    estimating: Estimating,
    knowing: Knowing,
    sampling: Sampling,
    hardware: Hardware,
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
    if sampling.sample and estimating.process == "markov":
        raise InputError("A fit of the Markov chain has no posterior sampler. Leave out --sample.")
    observing.require(reading, modelling)
    process = hardware.start()
    from ...core.results.checkpoints import saved_blocks
    from ...fitting import fit

    # A resumed run may have been stopped among its last files. `fit` checks that it is the same run.
    resuming = resume and destination.out is not None and saved_blocks(destination.out / BLOCKS)
    folder = (Destination(destination.out, True) if resuming else destination).open(
        "fit", FILES + POSTERIOR_FILES, shared=hardware.shared
    )
    earlier = saved_blocks(folder.path / BLOCKS, process)
    if earlier and not (resume or destination.overwrite):
        raise InputError(
            f"{folder.path} holds a stopped run. Add --resume to go on, or --overwrite to start again."
        )

    model = modelling.build()
    arguments = {
        **observing.keywords(model, [*USUAL_LOSS, *estimating.loss]),
        "windows": windowing.windows(),
        **estimating.arguments(modelling, model, knowing.estimated()),
        **knowing.arguments(),
        **hardware.arguments(),
    }
    sizes = sampling.arguments()
    cases = observing.cases(reading, arguments)
    with progress_bar("Fitting") as progress:
        fits = fit(
            model,
            cases,
            checkpoint=folder.path / BLOCKS,
            resume=resume,
            overwrite=destination.overwrite,
            progress=progress,
            **arguments,
        )
    if process == 0:
        with progress_bar("Writing the results"):
            folder.table("fits.csv", fits.to_frame())
            fits.save(folder.file("fits.npz"), overwrite=True)
        posterior = None
        if sampling.sample and fits.converged.any():
            posterior = fits.sample(seed=estimating.seed, **sizes)
        with progress_bar("Writing the report"):
            _report(fits, posterior, folder, reading.file.name)
        _summarise(fits, posterior, folder)


def _report(fits: "Fits", posterior: "Posterior | None", folder: Folder, source: str) -> None:
    from ...fitting.table import answer_first
    from ...report.summaries.fits import summarise

    folder.tables["fits.csv"] = answer_first(fits.to_frame())  # As the report shows it.
    summary = summarise(fits)
    if "over_time.png" in summary.figures and len(fits) <= MOST_OVER_TIME:
        summary.tables["over_time.csv"] = fits.over_time()
    elif "over_time.png" in summary.figures:
        summary.notes.append(
            f"over_time.csv is written for up to {MOST_OVER_TIME:,} windows. Use Fits.over_time."
        )
    if posterior is not None:
        folder.table("posterior.csv", posterior.to_frame())
        posterior.save(folder.file("posterior.npz"), overwrite=True)
        sampled = summarise(posterior)
        summary.details[:0] = [f"By the posterior: {each}" for each in sampled.answer[1:]]
        summary.trust[1:1] = [*sampled.answer[:1], *sampled.trust]
        summary.figures |= sampled.figures
    folder.report(f"Fits to {source}", summary)


def _summarise(fits: "Fits", posterior: "Posterior | None", folder: Folder) -> None:
    """Print the summary. A batch in which no window converged is an error."""
    from ...fitting.findings.cautions import about_priors, failures, implausible
    from ...fitting.markov.markov_fits import chain_cautions
    from ...report.fitting.batch import outcome, short_table

    shown = short_table(fits, ROWS_SHOWN)
    print_table(shown)
    if len(fits) > len(shown):
        print(f"... and {len(fits) - len(shown):,} more rows")
    if answered := fits.to_frame()["rmse"].notna().to_numpy().any():
        given = " * marks one that is determined only given the priors." * ("priors" in fits.record)
        print(f"? marks a value that the data do not determine.{given}")
    print(f"\n{outcome(fits)} Device: {fits.record['device']}.")
    print(
        *failures(fits.status),
        *chain_cautions(fits.to_frame()),
        *implausible(fits.to_frame()),
        *(fits.findings() if answered else ()),
        *about_priors(fits.to_frame(), fits.record),
        *(() if posterior is None else (_OF_THE_POSTERIOR, *posterior.findings(), *posterior.cautions())),
        sep="\n",
    )
    folder.close()
    if not fits.converged.any():
        raise SolveError(f"No window converged. {failures(fits.status)[0]}")
    if posterior is not None and not posterior.converged.any():
        raise SolveError(f"No chains converged. {posterior.cautions()[0]}")
