"""`particle_filter`: the likelihood of a model's Markov chain, and its state given the reports."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Unpack, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...backend.placement import job
from ...core.arrays import as_numbers, is_traced, require_count
from ...core.errors import InputError, require_names, warn
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, as_outbreak, require_ode
from ...core.parameters import checked_value, constants_of, declared, with_values
from ...core.results.checkpoints import digest
from ...core.running import Running, checked_running, refuse_running, runner_for
from ...core.time.calendar import DateLike
from ...data.panel import Population
from ...data.windows import Windows, resolve_windows
from ...dynamics.stochastic.methods import Method, chain_digest
from ...estimation.covariates import Covariate
from ...estimation.reports import observed_panel
from ...estimation.series import Series
from ..checks.arguments import checked_request
from ..fit import cautions_about
from ..study import Study
from .batch import filter_batch
from .filters import Filters, has_collapsed, seed_of, with_stand_ins
from .particles import Particles
from .programs import filtered, started


class Estimate(NamedTuple):
    """What `particle_filter` gives under `jit` or `vmap`."""

    log_likelihood: Any
    log_likelihood_se: Any


@job
def particle_filter(
    model: Model | Outbreak,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, str | Series],
    initial: Mapping[str, Any] | None = None,
    loss: str = "poisson",
    particles: int = 5000,
    seed: int = 0,
    method: Method | None = None,
    step: float | None = None,
    replicates: int = 1,
    fixed: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | pd.DataFrame | None = None,
    population: Population = None,
    windows: Windows = None,
    epoch: DateLike | None = None,
    covariates: Mapping[str, str | Covariate] | None = None,
    lead: float | None = None,
    precision: Literal["float32", "float64"] | None = None,
    **running: Unpack[Running],
) -> Particles:
    """Filter the model's Markov chain through the reports of every region and window.

    Nothing is estimated but the state. To estimate parameters, use `fit` with `process="markov"`. Under `jit` or
    `vmap` the model's parameters may be traced, and the result has only the log-likelihood and its error.

    Args:
        model: The model. An `Outbreak` also gives the initial state and its date.
        cases: A table from `read_cases`, or any DataFrame that it can read.
        observe: What each column measures, as in `fit`.
        initial: The people at the start. A compartment left out is 0, `{"S": "rest"}` ties S to the population,
            and a part of a person is there with that chance.
        loss: The likelihood of each series that has none of its own: `"poisson"`, `"negative_binomial"`, any other
            of `fit`'s, `"discretised_normal"`, or `"exact"` for counts that are seen without error.
        particles: How many particles each filter has.
        seed: Chooses their paths.
        method: As in `simulate_stochastic`. By default `"gillespie"` for up to 5,000 people without noise, and
            otherwise `"tau"`.
        step: As in `simulate_stochastic`. By default an Euler step is a day, and a leap at most a quarter of one.
        replicates: How many independent filters to run and average.
        fixed: Values named as in a fit's table. A likelihood needs its own here: `{"dispersion[cases]": 10}`.
        parameters: Sets of such values, each of which gets a filter: a table, or a dict of lists of one length.
        population: For `"rest"` and for binomial series: a number, a column, a dict by region or a file.
        windows: As in `fit`. By default each region's whole series.
        epoch: The date on which the model's t is 0. By default it is each window's first date.
        covariates: Parameters that follow a column of `cases`, by region and date: `{"travel": "mobility"}`.
        lead: The days from the initial state to the window's first date. By default it is 0, or one reporting
            interval if a flow is observed.
        precision: `"float32"` or `"float64"`. By default JAX's setting.
        **running: Where the batch runs, as in `fit`.
    """
    replicates, seed = require_count(replicates, "replicates"), require_count(seed, "seed", 0)
    checked_running(running)
    precision = precision or ("float64" if jax.dtypes.canonicalize_dtype(float) == np.float64 else "float32")
    require_names("precision", [precision], ("float32", "float64"))
    model, traced = _without_traced(model, initial)
    sets = _checked_sets(parameters)
    with jax.core.eval_context():
        observe, loss, whole_counts = with_stand_ins(observe, loss)
        others = {"epoch": epoch, "covariates": covariates, "lead": lead, "varying": None, "order": None}
        held = _held(model, initial, fixed, sets | dict.fromkeys(traced), covariates)
        model, request = checked_request(
            model, observe=observe, loss=loss, noise_estimated=True, **held, **others
        )
        panel = observed_panel(cases, request.series, request.covariates, population)
        study = Study.of(model, request, panel, resolve_windows(panel, windows))
        study = dataclasses.replace(study, device=running.get("device"))
        filters = Filters.of(study, whole_counts, particles, method, step)
        notes = [*panel.notes, *cautions_about(study)]
    if traced:
        refuse_running(running)
        if sets or replicates > 1 or len(study) > 1:
            raise InputError("Under jit or vmap there is one filter: one region, window, set and replicate.")
        filters.require_memory(1)
        return cast(
            Particles, _traced(filters, _values(study, {n: v[None] for n, v in traced.items()})[0], seed)
        )

    values = _values(study, sets)
    _require_exact_counts(study, values, precision)
    settings = request.to_record() | filters.to_record()
    settings |= {"seed": seed, "replicates": replicates, "precision": precision}

    def identity() -> dict[str, Any]:
        model = chain_digest(study.objective.model, study.objective.initial)
        windows = digest(study.region, study.first, study.last)
        return {
            "data": panel.digest(),
            "windows": windows,
            "model": model,
            "parameters": digest(values),
        } | settings

    with jax.enable_x64(precision == "float64"):
        everywhere = np.broadcast_to(values, (len(study), *values.shape))
        record, runner = {"settings": settings, "notes": notes}, runner_for(running, identity, filters.width)
        result = filter_batch(filters, runner, np.arange(len(study)), everywhere, sets, record)
    for trouble in result._troubles():
        warn(trouble)
    return result


def _without_traced(model: Any, initial: Any) -> tuple[Any, dict[str, Any]]:
    """The model with plain numbers in the place of its traced parameters, and those."""
    traced = {}
    if isinstance(model, Model):
        traced = {name: value for name, value in constants_of(model).items() if is_traced(value)}
        model = with_values(
            model,
            {
                name: np.full(v.shape, np.clip(0.5, *declared(model)[name].bounds))
                for name, v in traced.items()
            },
        )
    if is_traced((model, initial)):
        raise InputError(
            "Under jit or vmap only a model's constant parameters may be traced. For several initial states, give "
            'parameters={"I(0)": [1, 2, 3]}.'
        )
    return model, traced


def _checked_sets(parameters: Any) -> dict[str, np.ndarray]:
    if parameters is None:
        return {}
    form = 'parameters must be a table, or a dict of lists of one length such as {"recovery": [0.1, 0.2]}.'
    if not isinstance(parameters, Mapping | pd.DataFrame):
        raise InputError(form)
    sets = {str(name): as_numbers(parameters[name], f"The values of {name}") for name in parameters}
    lengths = {each.shape[:1] for each in sets.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError(form)
    return sets


def _held(model: Any, initial: Any, fixed: Any, sets: Mapping[str, Any], covariates: Any) -> dict[str, Any]:
    """The arguments of a fit in which all is held but what differs between the sets."""
    if isinstance(model, Outbreak):
        require_ode(as_outbreak(model, None), "The Markov chain")
        model, start = model.model, initial
    else:
        require_model(model)
        if not isinstance(initial, Mapping):
            raise InputError('Give the people at the start, such as initial={"S": 990, "I": 10} (--initial).')
        start = dict.fromkeys(model.compartments, 0) | dict(initial)
    if not isinstance(fixed, Mapping | None):
        raise InputError(
            f'fixed must be a dict of values, such as {{"dispersion[cases]": 10}}, not {fixed!r}.'
        )
    followed = covariates if isinstance(covariates, Mapping) else {}
    constants = [name for name in constants_of(model) if name not in (*sets, *followed)]
    # What has an argument of its own is an unknown only between bounds.
    bounded = r"(fraction|delay|delay_sd)\[.*|lead"
    free = {
        name: (each.min(), each.max() + 1e-12 * (np.ptp(each) == 0))
        if name not in declared(model) and re.fullmatch(bounded, name)
        else None
        for name, each in sets.items()
    }
    return {"initial": start, "fixed": dict.fromkeys(constants) | dict(fixed or {}), "free": free}


def _values(study: Study, sets: Mapping[str, Any]) -> Any:
    """The unknowns of each set, which must all have been given."""
    unknowns, model = study.objective.unknowns, study.objective.model
    for name in sets:
        if name in study.idle:
            raise InputError(
                f"{name} cannot affect the observed series, so its values would all fit alike. Drop it."
            )
    require_names("unknown", sets, [each.name for each in unknowns], "parameters")
    for each in unknowns:
        if each.name not in sets:
            example = "[1, 1, 1, 1, 1, 1, 1]" if each.role == "weekday" else "..."
            raise InputError(
                f'A filter estimates only the state, so it needs a value for {each.name}. Give fixed={{"{each.name}": '
                f'{example}}} (--fixed), or estimate it by fit with process="markov".'
            )
        if is_traced(given := sets[each.name]):
            continue
        if each.role == "weekday":
            raise InputError(f"The sets cannot differ in {each.name}. Give its seven factors in fixed.")
        if given.shape[1:] != each.shape:
            raise InputError(f"Each set needs a value of {each.name} of the shape {each.shape}.")
        if each.role == "parameter":
            checked_value(model, each.target, given)
        elif (given < 0).any() or (each.role in ("dispersion", "sd") and not given.all()):
            raise InputError(f"{each.name} cannot be {given.min():g}. Give values above 0.")
    return unknowns.packing.pack(sets, (len(next(iter(sets.values()))) if sets else 1,))


def _require_exact_counts(study: Study, values: np.ndarray, precision: str) -> None:
    starts = [values[:, each.where] for each in study.objective.unknowns if each.role == "initial"]
    starts += [
        *study.objective.initial.values(),
        np.nan_to_num(study.panel.population) * bool(study.objective.rest),
    ]
    if (most := max(np.max(each) for each in starts)) >= 2 / np.finfo(precision).eps:
        raise InputError(
            f"{most:,.0f} people are too many to count one by one in {precision}. Use "
            + ("float64." if precision == "float32" else "fewer.")
        )


def _traced(filters: Filters, values: Any, seed: int) -> Estimate:
    with jax.core.eval_context():
        run = filters.on(0)
    if not len(run.stops.time):
        raise InputError("There is nothing to filter, since nothing was reported.")
    given, key = (filters.chain, run.window, values), seed_of(seed, 0, 0, 0)
    cloud, numbers = started(*given, run.stops.cleared.shape[-1], key), 1 + np.arange(len(run.stops.time))
    weighing = filtered(*given, cloud, run.stops, numbers, key)[1].weighing
    lost = jnp.any(weighing.failed | has_collapsed(weighing.shortfall, weighing.effective_size, run.stops))
    found = weighing.log_likelihood.sum(), jnp.sqrt(jnp.maximum(weighing.variance.sum(), 0))
    return Estimate(*(jnp.where(lost, jnp.nan, each) for each in found))
