"""`track`: the state, the transmission and the reproduction number over time, with bands."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...analysis.effective import effective_number_and_growth
from ...backend.batching import Arrays, Progress
from ...backend.compiling import compiled, single_kernel
from ...core.errors import SolveError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.running import Placement, checked_running
from ...core.state import State
from ...core.time.calendar import DateLike
from ...estimation.covariates import Covariate
from ..errors import error_table
from ..kalman import Gaussian, backward
from ..maximum_likelihood import most_likely
from .bank import RunBank, for_each_region
from .log_scale_filter import LogScaleFilter, Steps
from .reports import Region, Reports
from .settings import Settings, candidates, ranges
from .tracking import Tracking

MEMBERS = 128
RENEWAL_EVIDENCE = 10.0  # the gain in log-likelihood at which the model's own susceptibles are given up
_BAND = 1.959964 * np.array([0, -1, 1])


def track(
    model: Model | Outbreak,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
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
    """Follow an outbreak in each region with an extended Kalman filter whose transmission drifts.

    Args:
        model: The model. Parameters that do not drift are taken as given, and the reproduction number depends
            on them. Those that count people and are left at their defaults are scaled to the population. An
            `Outbreak` also gives the initial state and its date.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`.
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
    options = {"observe": observe, "population": population, "initial": initial, "drift": drift, "loss": loss}
    reports = Reports(model, cases, epoch=epoch, covariates=covariates, **options)
    bank = candidates(MEMBERS, reports.likelihoods[0], noise)
    if "renewal" not in (noise or {}):
        # Each candidate runs both ways, so that renewal is judged with all else equal.
        bank = Settings(*(np.tile(each, 2) for each in bank))._replace(renewal=np.repeat([0.0, 1.0], MEMBERS))
    reports.check_weekdays()
    free = tuple(name for name in ranges(reports.likelihoods[0]) if learn and name not in (noise or {}))
    work = functools.partial(_tracked, bank=bank, free=free, smooth=smooth)
    found = for_each_region(
        work, reports, bank, {**running, "progress": progress}, {"learn": learn, "smooth": smooth}
    )

    columns = {name: found[name] for name in ("status", "log_likelihood", *Settings._fields)}
    chosen = pd.DataFrame({"region": reports.regions} | columns)
    failed = found["status"] == "failed"
    if failed.all():
        raise SolveError(
            "Every filter broke down. Check that the model's rates and the population suit the data."
        )
    if failed.any():
        reports.note(
            f"Nothing could be tracked{reports.where(failed)}: there are no reports, or every filter broke "
            "down."
        )
    if "renewal" not in (noise or {}) and (renewed := np.asarray(chosen["renewal"] == 1) & ~failed).any():
        reports.notes.append(
            f"The data{reports.where(renewed)} are likelier if the susceptible are not used up, so the "
            "unobserved compartments without infection are held at their start."
        )
    labels = {"region": reports.regions, "series": reports.columns}
    drifting = tuple(reports.starts.drifting or ())
    return Tracking(
        drifting,
        chosen,
        tuple(reports.notes),
        pd.concat(
            [_table(reports, found, index) for index in range(len(reports.regions))], ignore_index=True
        ),
        error_table(labels, found["counts"], found["updated"], found["one_step"]),
        reports.model,
        tuple(reports.schedules(index) for index in range(len(reports.regions))),
        reports.zero,
        np.asarray(reports.times, float),
        State({name: found[f"state/{name}"] for name in reports.model.compartments}),
        {name: found[f"factor/{name}"] for name in reports.starts.names},
    )


def _tracked(
    region: Region, run_bank: RunBank, bank: Settings, free: tuple[str, ...], smooth: bool
) -> Arrays:
    """One region under the most likely of the bank's settings, refined in those that are `free`."""
    tracker, data = region.tracker, (region.counts, region.steps)
    scores = run_bank(_likelihoods)
    scores = np.where(np.isfinite(scores), scores - RENEWAL_EVIDENCE * bank.renewal, -np.inf)
    best, status = Settings(*(np.asarray(each[scores.argmax()]) for each in bank)), "selected"
    if free:
        best, converged = jax.device_get(_learned(tracker, best, *data, free))
        status = "converged" if converged else "max_steps"
    logs, deviations, vectors, updated, one_step, total = jax.device_get(
        _estimates(tracker, best, *data, smooth)
    )
    begun = np.asarray(region.steps.begun) & np.isfinite(total)
    if not begun.any():
        status, updated, one_step = "failed", updated * np.nan, one_step * np.nan
    values = tracker.system.packing.unpack(np.where(begun[:, None], vectors, np.nan))
    drifts = {name: np.exp(values[name]) for name in tracker.system.drifting}
    return {
        **best._asdict(),
        "status": np.array(status, "U16"),
        "log_likelihood": total,
        "begun": begun,
        "bands": _bands(tracker, logs, deviations),
        **{"counts": region.counts, "updated": updated, "one_step": one_step},
        **{f"state/{name}": values[name] for name in tracker.system.model.compartments},
        **{
            f"factor/{name}": scale * drifts.get(name, np.ones(len(begun)))
            for name, scale in region.scales.items()
        },
    }


def _bands(tracker: LogScaleFilter, logs: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Each quantity of `_estimates` with the ends of its 95% band, along a last axis."""
    rates = 1 + len(tracker.system.drifting)
    with np.errstate(over="ignore", invalid="ignore"):
        bands = np.exp(logs[..., None] + deviations[..., None] * _BAND)
    bands[:, rates:] = np.maximum(tracker.unit * (bands[:, rates:] - 1), 0)
    return bands


def _table(reports: Reports, found: Arrays, index: int) -> pd.DataFrame:
    names = ["r_effective", *(reports.starts.drifting or ()), *reports.model.compartments]
    names += [f"fitted_{each}" for each in reports.columns]
    ends = list(enumerate(("", "_lower", "_upper")))
    columns = {name + end: found["bands"][index, :, j, k] for j, name in enumerate(names) for k, end in ends}
    reported = {f"reported_{each}": found["counts"][index, :, k] for k, each in enumerate(reports.columns)}
    table = pd.DataFrame(
        {"region": reports.regions[index], "date": reports.grid.dates, **columns, **reported}
    )
    return table.loc[found["begun"][index]]


@compiled
def _likelihoods(tracker: LogScaleFilter, bank: Settings, counts: Any, steps: Steps) -> Array:
    def total(noise: Settings) -> Array:
        return tracker.filter(noise, counts, steps).log_likelihood.sum()

    return single_kernel(jax.vmap(total))(bank)


@compiled
def _learned(
    tracker: LogScaleFilter, noise: Settings, counts: Any, steps: Steps, free: tuple[str, ...]
) -> tuple[Settings, Array]:
    spans = ranges(tracker.likelihoods[0])
    found, converged = most_likely(
        lambda values: tracker.filter(noise._replace(**values), counts, steps).log_likelihood,
        {name: getattr(noise, name) for name in free},
        {name: (0.01 * spans[name][0], 4 * spans[name][1]) for name in free},
    )
    return noise._replace(**found), converged


@compiled
def _estimates(
    tracker: LogScaleFilter, noise: Settings, counts: Any, steps: Steps, smooth: bool
) -> tuple[Array, ...]:
    """Each quantity's log and its deviation, the state, the reports after and before each update, and the
    likelihood.
    """
    system = tracker.system

    def reported(z: Array, now: Steps) -> Array:
        return system.read(now.time, tracker.natural(z)) * now.factor

    def logs(z: Array, now: Steps) -> Array:
        x, model = system.unpack(tracker.natural(z))[0], system.model_at(now.time, system.drifts(z))
        rates = [
            effective_number_and_growth(model, x, now.time)[0],
            *(jnp.mean(getattr(model, n)) for n in system.drifting),
        ]
        people = jnp.append(jnp.stack([jnp.sum(each) for each in x.values()]), reported(z, now))
        return jnp.append(jnp.log(jnp.stack(rates)), jnp.log1p(people / tracker.unit))

    def summary(belief: Gaussian, now: Steps) -> tuple[Array, Array]:
        rows, values = jax.jacfwd(lambda z: (logs(z, now),) * 2, has_aux=True)(belief.mean)
        return values, jnp.sqrt(jnp.maximum(jnp.sum(rows @ belief.covariance * rows, axis=1), 0))

    record = tracker.filter(noise, counts, steps)
    beliefs = backward(record, tracker.lower, tracker.upper) if smooth else record.updated
    after, before = (jax.vmap(reported)(each.mean, steps) for each in (record.updated, record.predicted))
    return (
        *jax.vmap(summary)(beliefs, steps),
        jax.vmap(tracker.natural)(beliefs.mean),
        after,
        before,
        record.log_likelihood.sum(),
    )
