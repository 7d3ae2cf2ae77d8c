"""What `fit(process="markov")` returns: `Fits` in which all that follows a course comes from the particle filter."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from ...backend.batching import Runner
from ...backend.placement import devices_for
from ...core.arrays import require_count
from ...core.errors import InputError
from ...core.outbreak import Outbreak
from ...core.parameters import declared, with_values
from ...core.results.encoding import rebuilt
from ...core.text import cell_text
from ...core.time.calendar import DateLike, Day
from ..findings.determined import findings
from ..findings.wording import column
from ..fits import Fits
from ..particles.batch import filter_batch
from ..particles.filters import Filters, seed_of
from ..particles.onward import outbreak_at
from ..particles.particles import Particles, chance_text
from ..particles.programs import drawn_reports
from ..table import LEADING, days_of, fits_frame, spans
from ..uncertainty.bands import BANDS
from ..uncertainty.covariance import normal_quantile
from ..uncertainty.identifiability import Structure, structure_of
from ..uncertainty.intervals import Examined, Selection
from ..uncertainty.quantities import TRENDS, added_column, labels
from ..uncertainty.verdicts import interval
from ..window_fit import WindowFit
from .request import in_noise
from .window_search import on_rows, with_particles

# Monte Carlo error above this share of a standard error earns a caution.
NOTABLE_ERROR = 0.3


class ChainSelection(Selection):
    """Some windows of a fit of the chain."""

    __slots__ = ()

    def filters(self, index: int) -> Filters:
        return with_particles(
            Filters.from_record(self.study, self.settings), self.results["particles"][index]
        )

    @property
    def fitted(self) -> np.ndarray:
        return self.which[np.isfinite(self.results["loss"][self.which])]

    def require_separate(self, method: str) -> NoReturn:
        raise InputError(
            f"A fit of the Markov chain has no {method}. Its intervals() come from the curvature of the likelihood, "
            "and particle_filter(parameters=...) gives the likelihood at any values."
        )

    def chosen(self, names: Iterable[str] | None, profiled: bool) -> list[str]:
        if profiled:
            self.require_separate("profile")
        trends = [added_column(name, declared(self.study.objective.model)) for name in TRENDS]
        chosen = super().chosen(names, profiled)
        if names is not None and (asked := [name for name in chosen if name in trends]):
            raise InputError(
                f"A fit of the Markov chain has no interval for {asked[0]}. See over_time() for its R."
            )
        return [name for name in chosen if name not in trends]

    def bands(self, level: float) -> pd.DataFrame:
        normal_quantile(level)  # This checks it.
        with jax.enable_x64(self.settings["precision"] == "float64"):
            parts = [self._bands_of(index, [(1 - level) / 2, (1 + level) / 2]) for index in self.fitted]
        empty = pd.DataFrame(columns=pd.Index(["region", "start", "end", "date", "series", *BANDS]))
        return pd.concat(parts, ignore_index=True) if parts else empty

    def _bands_of(self, index: int, levels: list[float]) -> pd.DataFrame:
        """The filter's band of the expected reports at the estimates, and that of reports drawn about them."""
        run, values, ends = self.filters(index).on(index), self.results["estimates"][index], []
        for number, (_, stops, glimpse) in enumerate(
            run.glimpses(values, seed_of(self.settings["seed"], index, 0, 0))
        ):
            given = glimpse.expected, stops.trials[:, None], seed_of(number)
            reports = drawn_reports(run.filters.chain, run.window, values, *given)
            ends.append(
                np.concatenate([np.quantile(each, levels, axis=1) for each in (glimpse.expected, reports)])
            )
        by_stop = np.concatenate(ends, axis=1)[:, : len(run.stops.time)]
        by_stop = np.where(run.stops.trials > 0, by_stop, np.nan)
        (_, row, dates), names = days_of(self.study, np.array([index])), self.study.panel.columns
        by_row = [np.stack([on_rows(run, own) for own in each.T]) for each in by_stop]
        columns = zip(
            BANDS, (np.stack(run.window.observed), self.results["curves"][index], *by_row), strict=True
        )
        return pd.DataFrame(
            spans(self.study, np.full(len(row) * len(names), index))
            | {"date": dates.repeat(len(names)), "series": np.tile(np.asarray(names, object), len(row))}
            | {name: each[:, row].T.ravel() for name, each in columns}
        )


class _OfTheChain(Examined):
    """What a batch and one window of it share."""

    @property
    def _windows(self) -> ChainSelection:
        return ChainSelection(*self._selection)

    def over_time(self) -> pd.DataFrame:
        """Each varying parameter on every `date`, and the filter's `r_effective` given the reports up to that date.

        The standard error of R holds both the doubt in the state and that in the estimates.
        """
        selection = self._windows
        window, row, _ = days_of(selection.study, selection.fitted)
        value, error = selection.results["r_effective"][selection.fitted[window], :, row].T
        settled = selection.results["status"][selection.fitted[window]] == "converged"
        return super().over_time().assign(r_effective=value, r_effective_se=np.where(settled, error, np.nan))

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        """Refused: the sampler needs gradients, which the chain's likelihood does not have."""
        self._windows.require_separate("posterior sampler")


class MarkovFits(_OfTheChain, Fits):
    """Fits of the Markov chain. The table has the chain's `log_likelihood`, and no trends of a fitted curve."""

    @functools.cached_property
    def _structure(self) -> Structure:
        study, structure = self._study, structure_of(self._study, self._results)
        noises = in_noise(study.objective.model, study.objective.initial)
        seen = [
            name
            for u in study.objective.unknowns
            if u.role == "parameter" and u.target in noises
            for name in labels(u)
        ]
        idle = tuple(name for name in structure.idle if name not in seen)
        return dataclasses.replace(
            structure, idle=idle, nullity=structure.nullity - len(structure.idle) + len(idle)
        )

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        study, results, table = (
            self._study,
            self._results,
            fits_frame(self._study, self._results, self._structure),
        )
        own = functools.partial(added_column, taken=declared(study.objective.model))
        trends = [own(name) + suffix for name in LEADING for suffix in ("", "_se", "_from_data")]
        rows, answered = study.objective.lead_rows + study.last - study.first, np.isfinite(results["loss"])
        end, error = results["r_effective"][np.arange(len(study)), :, rows].T
        lost = results["collapsed_on"]
        dates = study.panel.dates_at(
            study.first - study.objective.lead_rows + np.nan_to_num(lost).astype(int)
        )
        added = {
            "log_likelihood": results["log_likelihood"],
            "log_likelihood_se": results["log_likelihood_se"],
            "r_effective_end": end,
            "r_effective_end_se": np.where(self.converged, error, np.nan),
            "extinction": results["extinction"],
            "particles": results["particles"],
            "monte_carlo_share": results["error_share"],
            "collapsed_on": pd.Series(dates).where(np.isfinite(lost)),
        }
        if (helped := own("given_prior")) in table:
            table[helped] = [
                "; ".join(n for n in cell.split("; ") if n not in trends) for cell in table[helped]
            ]
        return table.drop(columns=trends, errors="ignore").assign(
            aic=2 * (study.objective.size - self._structure.nullity - results["log_likelihood"]),
            autocorrelation=np.nan,
            step=np.where(answered, self.record["settings"]["step"], np.nan),
            **{_added(name, own): values for name, values in added.items()},
        )

    @property
    def _selection(self) -> Selection:
        return ChainSelection(*super()._selection)

    def findings(self) -> list[str]:
        return _findings(self._table, self)

    def cautions(self) -> list[str]:
        return [*super().cautions(), *chain_cautions(self._table)]

    @classmethod
    def _file_kind(cls) -> str:
        return Fits._file_kind()

    def __getitem__(self, index: int) -> "MarkovWindowFit":
        return rebuilt(MarkovWindowFit, vars(super().__getitem__(index)))


class MarkovWindowFit(_OfTheChain, WindowFit):
    """One window of a fit of the Markov chain."""

    def filter(self, *, particles: int | None = None, seed: int | None = None) -> Particles:
        """The particle filter at the estimates, for its states, its `forecast` and its draws.

        Args:
            particles: By default as many as the fit had, and at least 5,000.
            seed: By default the fit's.
        """
        self._require_fit()
        settings, own = self._fits.record["settings"], self._windows.filters(self._index)
        count = max(own.particles, 5000) if particles is None else particles
        filters = Filters.of(own.study, own.whole_counts, count, own.method, own.step)
        seed = settings["seed"] if seed is None else require_count(seed, "seed", 0)
        settings = settings | filters.to_record() | {"seed": seed, "replicates": 1}
        values, record = (
            self._fits._results["estimates"][self._index],
            self._fits.record | {"settings": settings},
        )
        with jax.enable_x64(settings["precision"] == "float64"):
            runner = Runner(devices_for(filters.width))
            return filter_batch(filters, runner, np.array([self._index]), values[None, None], {}, record)

    def at(self, date: DateLike | None = None) -> Outbreak:
        """The fitted model with the particles' mean state on a date, given the reports up to it.

        For the particles themselves, use `filter().at(date)`.

        Args:
            date: From `origin` to `end`. By default, `end`.
        """
        self._require_fit()
        index, settings, days = self._index, self._fits.record["settings"], self._days_to(date)
        if days <= 0:
            return super().at(date)
        time, values = days - self._fits._leads[index], self._fits._results["estimates"][index]
        run = self._windows.filters(index).on(index)
        with jax.enable_x64(settings["precision"] == "float64"):
            cloud = run.until(time).last_cloud(values, seed_of(settings["seed"], index, 0, 0))
        state = jax.tree.map(
            lambda each: np.asarray(each, float)[: run.filters.particles].mean(0), cloud.particles.x
        )
        outbreak = outbreak_at(run, index, values, time, jax.device_put(state))
        return with_values(outbreak, {"_day": Day.of(self.end if date is None else date)})

    def log_likelihood(self, values: Any) -> NoReturn:
        """Refused: the chain's likelihood is no pure function of the values. `particle_filter` estimates it."""
        self._windows.require_separate("log_likelihood() to differentiate")

    def findings(self) -> list[str]:
        return _findings(self._fits._table.iloc[[self._index]], self._fits)

    def cautions(self) -> list[str]:
        return [*super().cautions(), *chain_cautions(self._fits._table.iloc[[self._index]])]


def _added(name: str, own: Any) -> str:
    """A column's name, which gives way to a parameter's. A standard error follows its column."""
    return own(name.removesuffix("_se")) + "_se" * name.endswith("_se")


def _findings(table: pd.DataFrame, fits: Fits) -> list[str]:
    likelihood, end, over = (
        column(table, name) for name in ("log_likelihood", "r_effective_end", "extinction")
    )
    fitted: Any = table[table["rmse"].notna()]
    said = []
    if len(fitted) == 1:
        row = fitted.iloc[0]
        said.append(
            f"The Markov chain's log-likelihood is {row[likelihood]:.2f}, with a Monte Carlo error of "
            f"{row[f'{likelihood}_se']:.2g}."
        )
        if np.isfinite(row[f"{end}_se"]):
            low, high = interval(np.asarray(row[end]), np.asarray(row[f"{end}_se"]), 0.95)
            said.append(
                f"The effective R ended at {row[end]:.3g} (95% interval {max(low, 0):.3g} to {high:.3g})."
            )
        if np.isfinite(row[over]):
            said.append(f"The chance that nobody is still infected is {chance_text(row[over])}.")
    elif len(fitted) and fitted[over].notna().any():
        said.append(
            f"In {(fitted[over] > 0.95).sum():,} of {len(fitted):,} fitted windows of the Markov chain, the chance "
            "that nobody is still infected is above 95%."
        )
    apart = [f"{column(table, name)}_se" for name in ("log_likelihood", "r_effective_end", "generation_time")]
    return said + findings(table.drop(columns=apart, errors="ignore"), fits._structure, fits.record)


def chain_cautions(table: pd.DataFrame) -> list[str]:
    """Where a filter collapsed, and whether Monte Carlo error matters. A table of the ODE's fits gives nothing."""
    if column(table, "monte_carlo_share") not in table:
        return []
    said, lost = [], table[table[column(table, "collapsed_on")].notna()]
    if len(lost):
        row = lost.iloc[0]
        date = row[column(table, "collapsed_on")]
        when = f"day {date:g}" if isinstance(date, float | int | np.number) else cell_text(date)
        where = f" in {row['region']}" if row["region"] else ""
        said.append(
            f"The filter{where} collapsed on {when}. Check that report. The column collapsed_on has any others."
        )
    if count := np.count_nonzero(table[column(table, "monte_carlo_share")] > NOTABLE_ERROR):
        said.append(
            f"In {count:,} of {len(table):,} windows Monte Carlo error is over {NOTABLE_ERROR:.0%} of a standard "
            "error. The intervals allow for it, and more particles would narrow them."
        )
    return said
