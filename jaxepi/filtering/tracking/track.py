"""`track`: the reproduction number, the growth rate and the state over time, with bands."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ...backend.batching import Progress
from ...backend.placement import job
from ...core.errors import SolveError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.running import Placement, checked_running
from ...core.state import State
from ...core.time.calendar import DateLike
from ...estimation.covariates import Covariate
from ...estimation.knowledge.diseases import Disease
from ...estimation.series import Series
from .by_filter import by_filter
from .choices import UNNAMED, Choices, known_disease, without_stages
from .renewal.by_renewal import Renewal
from .reports import NO_POPULATION, Reports
from .tables import ENDS, Tracked
from .tracking import Tracking


@job
def track(
    model: Model | Outbreak | pd.DataFrame | None,
    cases: pd.DataFrame | None = None,
    *,
    observe: Mapping[str, Any] | str | Series,
    disease: str | Disease | None = None,
    generation_time: float | Sequence[float] | None = None,
    population: Any = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    epoch: DateLike | None = None,
    covariates: Mapping[str, str | Covariate] | None = None,
    learn: bool = False,
    smooth: bool = True,
    progress: Progress | None = None,
    **running: Unpack[Placement],
) -> Tracking:
    """The reproduction number, the growth rate and the chance of growth, for each region and date.

    One series of counts is smoothed by the renewal equation. Anything else, and any call with `initial`, `drift`,
    `noise`, `covariates`, `learn` or `smooth=False`, runs an extended Kalman filter on the model.

    Args:
        model: The model. Parameters that do not drift are taken as given, and the reproduction number depends
            on them. Those that count people and are left at their defaults are scaled to the population. An
            `Outbreak` also gives the initial state and its date. It can be left out: `track(cases, ...)`.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`. A column alone is taken
            for new cases or their running total, whichever it looks like.
        disease: A name from `jaxepi diseases`, or a `Disease`. It sets the generation time, whose uncertainty
            widens the band. With no model, disease or generation time there is a growth rate, but no R.
        generation_time: In place of `disease`: the mean and standard deviation, in days. A third number is the
            standard error of the mean, which is otherwise taken as exact.
        population: A number, a column, a mapping by region, or a file. Without it the susceptible never run
            out.
        initial: The state at the first report. The uninfected are scaled to `population`, if that is given.
            By default everyone is susceptible, and the first report sets the number infected.
        drift: The parameters that drift. By default the transmission, and one more for each further series.
        loss: The likelihood of each series that has none of its own, as in `fit`. The default is the robust one.
        noise: Settings to hold, of `observation`, `level`, `chance`, `drift`, `damping`, `brake` and
            `renewal`. The others are chosen by likelihood.
        epoch: The date on which the model's t is 0. By default, the first date of the data.
        covariates: As in `fit`.
        learn: Refine the most likely of the candidate settings by maximising the likelihood with Optax.
        smooth: Estimate each date from the whole series. Otherwise, from the reports until then.
        progress: Called with the number of regions done and the total.
        **running: Where the batch runs, as in `fit`.
    """
    checked_running(running)
    known = known_disease(disease, generation_time)
    paced, cases, observe, own_model, chosen = Choices.of(model, cases, observe, initial, known)
    options = {"observe": observe, "population": population, "initial": initial, "drift": drift, "loss": loss}
    reports = Reports(paced.model, cases, epoch=epoch, covariates=covariates, **options)

    doubt, placement = known.uncertainty if known else 0.0, {**running, "progress": progress}
    plain = (
        drift is None
        and smooth
        and not (initial or noise or covariates or learn or isinstance(model, Outbreak))
    )
    if renewal := Renewal.of(reports, known or (None if own_model else UNNAMED)) if plain else None:
        tracked = renewal.track(doubt, placement)
        chosen.append(_described(reports))
    else:
        tracked = by_filter(reports, noise, learn, smooth, doubt, placement)
        if not own_model:
            chosen.append("The model is SEIR, under an extended Kalman filter whose transmission drifts.")
        if known and abs(paced.sd / known.sd - 1) > 0.2:
            reports.note(
                f"The model's generation time has a standard deviation of {paced.sd:.2g} days, not {known.sd:.2g}. "
                f"So R comes out a little too {'low' if paced.sd > known.sd else 'high'} in a fast rise or fall."
            )
    _require_some(tracked, reports)

    found, table = tracked.arrays, tracked.table(reports)
    if not own_model:
        # The compartments of a model that the user did not choose would only be clutter.
        hidden = [*tracked.drifting, *reports.model.compartments, *["r_effective"] * (known is None)]
        table = table.drop(columns=[name + end for name in hidden for end in ENDS])
    return Tracking(
        tracked.drifting,
        tracked.noise(reports),
        tuple(chosen + [note for note in reports.notes if own_model or note != NO_POPULATION]),
        table,
        tracked.errors(reports),
        without_stages(reports.model) if paced.stages else reports.model,
        tuple(reports.schedules(index) for index in range(len(reports.regions))),
        reports.zero,
        np.asarray(reports.times, float),
        State({name: found[f"state/{name}"] for name in reports.model.compartments}),
        {name.removeprefix("factor/"): each for name, each in found.items() if name.startswith("factor/")},
        known,
        paced.stages,
        reports.names,
        NO_POPULATION not in reports.notes,
    )


def _described(reports: Reports) -> str:
    counts = {
        "robust": "may vary more than Poisson counts and have outliers",
        "negative_binomial": "may vary more than Poisson counts",
        "poisson": "are Poisson",
    }[reports.likelihoods[0].name]
    return f"The counts follow the renewal equation and {counts}. R may drift or jump, as far as they show."


def _require_some(tracked: Tracked, reports: Reports) -> None:
    failed = tracked.arrays["status"] == "failed"
    if failed.all():
        raise SolveError(
            "Nothing could be tracked: there are no counts, or every filter broke down. Check that the model's "
            "rates and the population suit the data."
        )
    if failed.any():
        reports.note(
            f"Nothing could be tracked{reports.where(failed)}: there are no reports, or every filter broke down."
        )
