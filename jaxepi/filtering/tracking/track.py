"""`track`: the state, the transmission and the reproduction number over time, with bands."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...analysis.effective import effective_number_and_growth
from ...backend.compiling import compiled, single_kernel
from ...core.errors import SolveError
from ...core.model import Model
from ...forecasting.ensemble import Progress, in_banks
from ..kalman import Gaussian, backward
from ..maximum_likelihood import most_likely
from ..errors import error_table
from .settings import Noise, candidates, ranges
from .log_scale_filter import Outbreak, Steps
from .reports import Region, Reports

MEMBERS = 128
RENEWAL_EVIDENCE = 10.0  # the gain in log-likelihood at which the model's own susceptibles are given up
_BAND = 1.959964 * np.array([0, -1, 1])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracking:
    """What `track` returns.

    Attributes:
        drifting: The parameters that drift.
        noise: A row for each region: its `status`, `log_likelihood` and noise settings. The status is
            `selected` for the best candidate, `converged` or `max_steps` after learning, or `failed`.
        notes: Repairs to the data, and cautions.
    """

    drifting: tuple[str, ...]
    noise: pd.DataFrame
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _errors: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each region and reporting date.

        The columns are `reproduction_number`, each compartment, each drifting parameter and `fitted_COLUMN`,
        each with a 95% band in `_lower` and `_upper`, and `reported_COLUMN`. Groups are summed for a
        compartment and averaged for a parameter. A running total appears as its rise since the report before.
        """
        return self._table.copy()

    def errors(self) -> pd.DataFrame:
        """Each series' errors after the update, one step ahead, and of repeating the last report."""
        return self._errors.copy()

    def __repr__(self) -> str:
        names = ["region", "date", *(f"reproduction_number{end}" for end in ("", "_lower", "_upper"))]
        latest = self._table.groupby("region").tail(1)[names].to_string(index=False, max_rows=10)  # pyright: ignore[reportAttributeAccessIssue]
        return "\n".join(
            [f"Tracking (drifting: {', '.join(self.drifting) or 'nothing'})", latest, *self.notes]
        )


def track(
    model: Model,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, Any],
    population: Any = None,
    initial: Mapping[str, Any] | None = None,
    drift: str | Sequence[str] | None = None,
    loss: str = "huber",
    noise: Mapping[str, float] | None = None,
    learn: bool = False,
    smooth: bool = True,
    progress: Progress = None,
) -> Tracking:
    """Follow an outbreak in each region with an extended Kalman filter whose transmission drifts.

    Args:
        model: The model. Parameters that do not drift are taken as given, and the reproduction number depends
            on them. Those that count people and are left at their defaults are scaled to the population.
        cases: What `read_cases` returned.
        observe: What each column measures, such as `{"I": "active"}`; see `Series`.
        population: A number, a column, a mapping by region, or a file. Without it the susceptible never run
            out.
        initial: The state at the first report. The uninfected are scaled to `population`, if that is given.
            By default everyone is susceptible, and the first report sets the number infected.
        drift: The parameters that drift. By default the transmission, and one more for each further series.
        loss: The reports' noise: `"huber"`, `"negative_binomial"`, `"poisson"`, `"log"` or `"squared"`.
        noise: Settings to hold, of `observation`, `level`, `chance`, `drift`, `damping`, `brake` and
            `renewal`. The others are chosen by likelihood.
        learn: Refine the most likely of the candidate settings by maximising the likelihood with Optax.
        smooth: Estimate each date from the whole series. Otherwise, from the reports until then.
        progress: Called with the work done and the work in all.
    """
    bank = candidates(MEMBERS, loss, noise)
    if "renewal" not in (noise or {}):
        # Each candidate runs both ways, so that renewal is judged with all else equal.
        bank = Noise(*(np.tile(each, 2) for each in bank))._replace(renewal=np.repeat([0.0, 1.0], MEMBERS))
    reports = Reports(model, cases, observe, population, initial, drift, loss)
    reports.check_weekdays()
    tables, settings, series = [], [], []
    for name, (region, (scores,)) in zip(
        reports.regions, in_banks(_likelihoods, reports, bank, None, progress), strict=True
    ):
        scores = np.where(np.isfinite(scores), scores - RENEWAL_EVIDENCE * bank.renewal, -np.inf)
        best, status = Noise(*(np.asarray(each[scores.argmax()]) for each in bank)), "selected"
        if learn:
            free = tuple(each for each in ranges(loss) if each not in (noise or {}))
            if free:
                best, converged = jax.device_get(
                    _learned(region.outbreak, best, region.counts, region.steps, free)
                )
                status = "converged" if converged else "max_steps"
        logs, deviations, updated, one_step, total = jax.device_get(
            _estimates(region.outbreak, best, region.counts, region.steps, smooth)
        )
        begun = np.asarray(region.steps.begun)
        if not (begun.any() and np.isfinite(total)):
            status, begun, updated, one_step = "failed", begun & False, updated * np.nan, one_step * np.nan
        settings.append(
            {"region": name, "status": status, "log_likelihood": float(total)}
            | {k: float(v) for k, v in best._asdict().items()}
        )
        tables.append(_table(name, reports, region, logs, deviations)[begun])
        series.append((region.counts, updated, one_step))

    chosen = pd.DataFrame(settings)
    failed = np.asarray(chosen["status"] == "failed")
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
    errors = error_table(
        {"region": reports.regions, "series": reports.columns}, *map(np.stack, zip(*series, strict=True))
    )
    table = pd.concat(tables, ignore_index=True)
    return Tracking(tuple(reports.prior.drifting or ()), chosen, tuple(reports.notes), table, errors)  # pyright: ignore[reportArgumentType]


def _table(
    name: str, reports: Reports, region: Region, logs: np.ndarray, deviations: np.ndarray
) -> pd.DataFrame:
    system, unit = region.outbreak.system, region.outbreak.unit
    rates = ["reproduction_number", *system.drifting]
    names = [*rates, *system.model.compartments, *(f"fitted_{each}" for each in reports.columns)]
    with np.errstate(over="ignore", invalid="ignore"):
        bands = np.exp(logs[..., None] + deviations[..., None] * _BAND)
    bands[:, len(rates) :] = np.maximum(unit * (bands[:, len(rates) :] - 1), 0)
    columns = {
        each + end: bands[:, j, k]
        for j, each in enumerate(names)
        for k, end in enumerate(("", "_lower", "_upper"))
    }
    reported = {f"reported_{each}": region.counts[:, k] for k, each in enumerate(reports.columns)}
    return pd.DataFrame({"region": name, "date": reports.dates, **columns, **reported})


@compiled
def _likelihoods(outbreak: Outbreak, bank: Noise, counts: Any, steps: Steps) -> tuple[Array]:
    def total(noise: Noise) -> Array:
        return outbreak.filter(noise, counts, steps).log_likelihood.sum()

    return (single_kernel(jax.vmap(total))(bank),)


@compiled
def _learned(
    outbreak: Outbreak, noise: Noise, counts: Any, steps: Steps, free: tuple[str, ...]
) -> tuple[Noise, Array]:
    def at(point: Array) -> Noise:
        return noise._replace(**dict(zip(free, jnp.exp(point), strict=True)))

    lower, upper = jnp.log(np.array([ranges(outbreak.loss)[name] for name in free]) * [0.01, 4]).T
    start = jnp.log(jnp.stack([getattr(noise, name) for name in free]))
    point, converged = most_likely(
        lambda point: outbreak.filter(at(point), counts, steps).log_likelihood, start, lower, upper
    )
    return at(point), converged


@compiled
def _estimates(
    outbreak: Outbreak, noise: Noise, counts: Any, steps: Steps, smooth: bool
) -> tuple[Array, ...]:
    """Each quantity's log and its deviation, the reports after and before each update, and the likelihood."""
    system = outbreak.system

    def reported(z: Array, now: Steps) -> Array:
        return system.read(outbreak.natural(z)) * now.weekday

    def logs(z: Array, now: Steps) -> Array:
        x, model = system.unpack(outbreak.natural(z))[0], system.model_at(now.time, system.drifts(z))
        rates = [
            effective_number_and_growth(model, x, now.time)[0],
            *(jnp.mean(getattr(model, n)) for n in system.drifting),
        ]
        people = jnp.append(jnp.stack([jnp.sum(each) for each in x.values()]), reported(z, now))
        return jnp.append(jnp.log(jnp.stack(rates)), jnp.log1p(people / outbreak.unit))

    def summary(belief: Gaussian, now: Steps) -> tuple[Array, Array]:
        rows, values = jax.jacfwd(lambda z: (logs(z, now),) * 2, has_aux=True)(belief.mean)
        return values, jnp.sqrt(jnp.maximum(jnp.sum(rows @ belief.covariance * rows, axis=1), 0))

    record = outbreak.filter(noise, counts, steps)
    beliefs = backward(record, outbreak.lower, outbreak.upper) if smooth else record.updated
    after, before = (jax.vmap(reported)(each.mean, steps) for each in (record.updated, record.predicted))
    return *jax.vmap(summary)(beliefs, steps), after, before, record.log_likelihood.sum()
