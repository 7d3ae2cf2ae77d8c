"""`fit`: every region, window and start of a request, streamed through the devices in blocks."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import jax
import numpy as np
import optax
import pandas as pd

from ..analysis.carriers import unlisted_carriers
from ..backend.batching import Runner
from ..backend.devices import on_devices, platform_of
from ..backend.placement import devices_for, job
from ..core.arrays import as_floats, require_count, require_positive
from ..core.equations import shapes
from ..core.errors import InputError, require_names, warn
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.parameters import schedules_of
from ..core.running import checked_running, runner_for
from ..core.time.calendar import DateLike
from ..core.time.clock import reads_time
from ..core.time.schedules import Dates, counting_from
from ..data.panel import Population
from ..data.windows import Windows, resolve_windows
from ..estimation.covariates import Covariate
from ..estimation.knowledge.diseases import Disease
from ..estimation.network import Network
from ..estimation.reports import note_if_since_last, observed_panel
from ..estimation.series import Series
from ..estimation.varying import Varying
from ..optimize.loop import require_optimizer
from .ahead import compiled_meanwhile
from .checks.arguments import checked_request
from .fits import Fits
from .markov.fit_chain import chain_filters, fit_chain
from .markov.request import require_suited_request
from .particles.filters import with_stand_ins
from .search.blocks import fit_block
from .search.identity import identity
from .search.joint import fit_together
from .search.neighbours import with_second_looks
from .search.ranges import require_priors_within_bounds
from .search.scouting import AT_A_TIME, solve_sparingly
from .search.solve import MARQUARDT, MOST_SUBSTEPS, Engine, solve
from .study import Study
from .uncertainty.linked import what_others_add

MOST_STARTS = 4096


@job
def fit(
    model: Model | Outbreak,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, str | Series],
    population: Population = None,
    windows: Windows = None,
    starts: int | None = None,
    loss: str = "squared",
    fixed: Iterable[str] | Mapping[str, Any] | None = None,
    free: Iterable[str] | Mapping[str, tuple[float, float] | None] | None = None,
    initial: Mapping[str, Any] | None = None,
    varying: Iterable[str] | Mapping[str, Varying | Network] | None = None,
    order: float | tuple[float, float] | None = None,
    epoch: DateLike | None = None,
    covariates: Mapping[str, str | Covariate] | None = None,
    lead: float | tuple[float, float] | None = None,
    priors: Mapping[str, Any] | None = None,
    disease: str | Disease | None = None,
    shared: Iterable[str] | None = None,
    pooled: Iterable[str] | None = None,
    scope: Literal["all", "region"] = "all",
    process: Literal["ode", "markov"] = "ode",
    particles: int | None = None,
    method: Literal["gillespie", "tau", "euler"] | None = None,
    guess: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-6,
    step: float = 1.0,
    seed: int = 0,
    device: str | None = None,
    precision: Literal["float32", "float64"] | None = None,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    engine: Literal["jax", "kernel"] | None = None,
) -> Fits:
    """Fit a model to every region and window of a table of cases, as one compiled batch.

    By default this estimates the parameters declared with `fit=True`, and the initial values of the
    susceptible, infected and observed compartments. Any other compartment starts at 0.

    Args:
        model: The model. Its values are held where they are not fitted. An `Outbreak` also gives the initial
            state, its date and the order.
        cases: A table from `read_cases`, or any DataFrame that it can read.
        observe: What each column measures, such as `{"I": "active"}`, `{"I+Q": "active"}` or, for a flow's
            counts in each reporting interval, `{"infection": "new"}`. A `Series` says more about a column.
        population: The most that any initial value can be: a number, a column, a dict by region or a file.
        windows: Pairs `(start, end)` with both ends included, `rolling(...)` or `waves()`. By default each
            region's whole series.
        starts: How many starting points each window gets. By default they are tried until two agree: up to 8,
            or 2 with `varying`.
        loss: The likelihood of each series that has none of its own: `"squared"`, `"log"`, `"huber"`, `"normal"`,
            `"poisson"`, `"negative_binomial"`, `"robust"` or `"binomial"`.
        fixed: What to hold, named as in the table: a list of names, or a dict with their values.
        free: What to estimate: a list of names, or a dict with their bounds.
        initial: Initial values, held unless they are `free`. `{"S": "rest"}` ties S to the population.
        varying: Parameters that change within a window: a list of names, or a dict of `Varying` or `Network`.
        order: The order of a Caputo derivative in place of the ODE, or bounds within which to estimate it.
        epoch: The date on which the model's t is 0, in every window. By default it is each window's first date.
        covariates: Parameters that follow a column of `cases`, by region and date: `{"travel": "mobility"}`.
        lead: The days from the initial state to the window's first date, or bounds within which to estimate
            them. By default it is 0, or one reporting interval if a flow is observed.
        priors: A prior from `jaxepi.priors`, or any object with `log_prob`, for any unknown, `"r0"` or
            `"generation_time"`. A name such as `"1/recovery"` puts it on the reciprocal. What has one is estimated.
        disease: A name from `diseases()`, or a `Disease`. It gives the generation time a prior, and weak priors to
            what else counts cannot fix.
        shared: Unknowns that have one value in all windows.
        pooled: Unknowns whose values in all windows are drawn from one spread, which is learned.
        scope: With `"region"`, values are shared and pooled only among the windows of each region.
        process: `"markov"` fits the Markov chain by particle filters, starting from the fit of the ODE. It also takes
            the likelihoods `"exact"` and `"discretised_normal"`.
        particles: For the chain, how many each filter has. By default, enough to keep its error below 0.8.
        method: For the chain, as in `particle_filter`. An Euler step lasts `step`.
        guess: Values for the first start, named as in the table: `{"recovery": 0.2, "I(0)": 3}`.
        optimizer: Any Optax optimizer. The default is bounded Levenberg-Marquardt.
        max_steps: The optimizer's steps for each start: 500 by default, and 5,000 for another optimizer.
        tolerance: A search has converged when its steps change the loss by less than this share.
        step: The solver's first step in days. It is halved for the windows that need it.
        seed: Chooses the starting points after the first.
        device: Such as `"cpu"`, `"gpu"` or `"gpu:1"`. It also gets the table and any refits. By default a
            wide batch goes to all the GPUs, and a small one stays on the CPU.
        precision: `"float32"` or `"float64"`. By default JAX's setting, which importing jaxepi makes float64.
        distributed: Share the windows between the processes of `jax.distributed`. Each must make this same
            call, and each gets the whole result.
        checkpoint: A folder in which to keep each finished block.
        resume: Go on from the blocks in `checkpoint`. This is refused if the data or settings have changed.
        overwrite: Discard the blocks in `checkpoint`. Without this or `resume`, blocks there are an error.
        progress: Called with the number of windows done and the total.
        engine: `"kernel"` runs each search as one thread of a generated kernel, and needs the extra `kernel`. The
            default is `"jax"`.
    """
    require_names("process", [process], ("ode", "markov"))
    chain, whole_counts = process == "markov", []
    if chain:
        observe, loss, whole_counts = with_stand_ins(observe, loss)
    elif (particles, method) != (None, None):
        raise InputError(
            'particles and method belong to the Markov chain. Give process="markov" (--process).'
        )
    model, request = checked_request(
        model,
        observe=observe,
        loss=loss,
        fixed=fixed,
        free=free,
        initial=initial,
        varying=varying,
        order=order,
        covariates=covariates,
        lead=lead,
        epoch=epoch,
        priors=priors,
        disease=disease,
        shared=shared,
        pooled=pooled,
        scope=scope,
        noise_estimated=chain,
    )
    if chain:
        require_suited_request(request)
    sparingly = starts is None and optimizer is None
    starts = require_count((2 if request.varying else 8) if starts is None else starts, "starts")
    if starts > MOST_STARTS:
        raise InputError(f"{starts:,} starts are above the limit of {MOST_STARTS:,}. A few dozen are plenty.")
    optimizer = MARQUARDT if optimizer is None else require_optimizer(optimizer)
    max_steps = (500 if optimizer is MARQUARDT else 5000) if max_steps is None else max_steps
    precision = precision or ("float64" if jax.dtypes.canonicalize_dtype(float) == np.float64 else "float32")
    require_names("precision", [precision], ("float32", "float64"))
    running = {"device": device, "distributed": distributed, "progress": progress}
    running |= {"checkpoint": checkpoint, "resume": resume, "overwrite": overwrite}
    checked_running(running)

    panel = observed_panel(cases, request.series, request.covariates, population)
    substeps = math.ceil(panel.spacing / require_positive(step, "step") - 1e-9)
    if substeps > MOST_SUBSTEPS:
        shortest = "a day" if panel.whole_days else f"the {panel.spacing:g} between reports"
        raise InputError(f"step must be at least 1/{MOST_SUBSTEPS} of {shortest}, not {step}.")
    study = dataclasses.replace(
        Study.of(model, request, panel, resolve_windows(panel, windows)), device=device
    )
    require_priors_within_bounds(study)
    if request.pooled and np.bincount(study.groups).max() < 2:
        raise InputError(
            f"Pooling {request.pooled[0]} needs two regions or windows to learn its spread from, and there is a single "
            f"one{' in each region' * (scope == 'region')}. Read the file by region, give windows, or give it a "
            "prior instead."
        )
    guess = _checked_guess(study, guess or {})
    if not study.objective.size:
        raise InputError("Nothing is left to estimate. Free a parameter that affects the observed series.")
    limits = {
        "tolerance": max(require_positive(tolerance, "tolerance"), 100 * float(np.finfo(precision).eps)),
        "max_steps": require_count(max_steps, "max_steps"),
        "substeps": substeps,
    }
    at_a_time = AT_A_TIME if sparingly else starts
    filters = chain_filters(study, whole_counts, particles, method, step) if chain else None
    width = filters.width if filters else len(study) * at_a_time * study.objective.size
    devices = devices_for(width)
    solver = Engine.sized(
        study.objective, platform_of(devices[0]), engine, len(study), at_a_time, optimizer=optimizer, **limits
    )
    settings = {
        **request.to_record(),
        **limits,
        "starts": starts,
        "seed": require_count(seed, "seed", 0),
        "guess": guess,
        "precision": precision,
        "optimizer": "default" if optimizer is MARQUARDT else "custom",
    }

    if filters:
        record = {"settings": settings, "notes": [*panel.notes, *cautions_about(study)]}
        return fit_chain(
            filters, particles is None, solver, running, record | study.knowledge.to_record(request)
        )
    runner = runner_for(running, lambda: identity(study, optimizer, settings), width)
    notes = cautions_about(study)
    with jax.enable_x64(precision == "float64"), on_devices(devices), compiled_meanwhile(study, solver):
        search = solve_sparingly if sparingly else solve
        results = runner.gathered(
            lambda which: fit_block(study, solver, which, starts, seed, guess, search),
            len(study),
            solver.windows_in_a_block(at_a_time),
            mixed=True,
        )
        if sparingly:
            results = with_second_looks(study, solver, Runner(devices), results)
        if request.linked or request.learned_curves:
            results = fit_together(study, solver, Runner(devices), results, starts, seed, guess)
    if "others" in results:
        results["others"] = what_others_add(study, results)
    record = {
        "settings": settings,
        "device": runner.describe() + solver.describe(),
        "notes": [*panel.notes, *notes, *solver.notes],
    }
    return Fits(study, results, record | study.knowledge.to_record(request))


def _checked_guess(study: Study, guess: Mapping[str, Any]) -> dict[str, Any]:
    unknowns = {unknown.name: unknown for unknown in study.objective.unknowns}
    require_names("unknown", guess, unknowns, "guess")
    values = {name: np.asarray(as_floats(value, f"The guess for {name}")) for name, value in guess.items()}
    for name, value in values.items():
        if value.shape not in ((), unknowns[name].shape):
            raise InputError(f"The guess for {name} has shape {value.shape}. Give {unknowns[name].shape}.")
        if unknowns[name].floor is not None and (value < 0).any():
            raise InputError(f"The guess for {name} is negative. Give 0 or more.")
    return {name: value.tolist() for name, value in values.items()}


def cautions_about(study: Study) -> list[str]:
    """Tell the user of a clock that restarts, and of values that are left out or may be misread."""
    objective, request, notes = study.objective, study.request, list(study.knowledge.notes)
    model, x = objective.model, objective.initial
    undated = any(
        not isinstance(getattr(each, "times", None), Dates) for each in schedules_of(model).values()
    )
    if (
        request.epoch is None
        and np.ptp(study.first)
        and (undated or (reads_time(model, x) and not shapes(model, x).dated))
    ):
        notes.append(
            "The model depends on time, and its t is 0 at the start of each window. A season or a schedule "
            "therefore falls on different dates in different windows. To tie it to the calendar, give epoch (--epoch)."
        )
    if stuck := study.without_derivative:
        notes.append(
            f"The model has no derivative by {' or '.join(stuck)}, which it only rounds or compares, so no search can "
            "estimate that. Hold it with fixed (--fixed), or make the switch smooth with jax.nn.sigmoid."
        )
    with counting_from(0.0):
        notes += filter(None, [unlisted_carriers(model, x)])
    if (study.leads < 0).any():
        notes.append("The reports before the outbreak's date are left out, since the model starts there.")
    for index, (series, likelihood) in enumerate(zip(request.series, objective.likelihoods, strict=True)):
        values, increments = study.reported(index), study.by_increments(index)
        fitted = pd.DataFrame(values.T).ffill().diff().to_numpy() if increments else values
        if not likelihood.signed and (count := int((fitted < 0).sum())):
            notes.append(
                f"{study.panel.columns[index]!r} {'falls' if increments else 'is negative'} on {count:,} days, "
                f"which the {likelihood.name} loss cannot fit, so they are left out."
            )
        if objective.signals[index].kind == "new":
            notes += note_if_since_last(study.panel, series, index)
    for note in notes:
        warn(note)
    return notes
