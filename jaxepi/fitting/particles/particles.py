"""What `particle_filter` returns."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...backend.batching import Arrays, take
from ...core.arrays import require_count
from ...core.errors import InputError, SolveError
from ...core.outbreak import Outbreak
from ...core.results.encoding import AbsentModel
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.time.calendar import DateLike
from .. import saving
from .cloud import Cloud
from .filters import FilterRun, Filters
from .onward import as_draws, forecast_frame, periods_ahead

# Below this effective size a report rests on too few particles for the Monte Carlo error to be read from them.
THIN = 10
_MOST_SAID = 8


@storable("Particles")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Particles(Result):
    """What `particle_filter` returns: a filter for each window and set of parameters.

    `log_likelihood` and its like are single values for one filter. Otherwise they have an axis for the regions and
    windows, if there are several, and then one for the sets of `parameters`, if any were given. `filtered[i]` is the
    filter of row `i` of `summary()`.

    Attributes:
        record: The settings, and the notes on the data.
    """

    record: dict[str, Any]
    _source: Filters | AbsentModel
    _summary: pd.DataFrame
    _table: pd.DataFrame
    # For each filter: its `window`, its `values`, the `seed` of its first replicate that came through, and its
    # number of `rows` in the table.
    _runs: Arrays
    _shape: tuple[int, ...]

    @property
    def _named_device(self) -> str | None:
        return self._source.study.device if isinstance(self._source, Filters) else None

    def _shaped(self, column: str, kind: type = float) -> Any:
        return self._summary[column].to_numpy(kind).reshape(self._shape)[()]

    @property
    def log_likelihood(self) -> Any:
        """The logarithm of an unbiased estimate of the likelihood, or NaN if the filter has collapsed."""
        return self._shaped("log_likelihood")

    @property
    def log_likelihood_se(self) -> Any:
        """Its Monte Carlo standard error. On average the logarithm lies half the square of this too low."""
        return self._shaped("log_likelihood_se")

    @property
    def extinction(self) -> Any:
        """The chance that the outbreak is over: that nobody is infected at the last report."""
        return self._shaped("extinction")

    @property
    def status(self) -> Any:
        """`"filtered"`, or else `"collapsed"`, `"failed"` or `"no_data"`."""
        return self._shaped("status", str)

    def summary(self) -> pd.DataFrame:
        """A row for each filter, with its `status`, `log_likelihood`, `log_likelihood_se` and `extinction`.

        `least_effective_size` is that of its hardest report, and `hardest_date` that report's date. For a filter
        that has collapsed or failed it is the date on which it did.
        """
        return self._summary.copy()

    def to_frame(self) -> pd.DataFrame:
        """A row for each filter and reporting date, given the reports up to that date.

        The columns are the means of `r_effective`, each compartment and output, and `fitted_COLUMN`, each with a 95%
        band in `_lower` and `_upper`. Then come `reported_COLUMN`, the chance of `extinction`, the `effective_size`
        and the report's own `log_likelihood`. Groups are summed.
        """
        return self._table.copy()

    def at(self, date: DateLike | None = None, *, draws: int = 1000) -> Outbreak:
        """The particles on a date as an outbreak of many draws, for `simulate_stochastic` or `optimal_control`.

        Args:
            date: By default, the last report's. Later reports are not used.
            draws: How many particles to take.
        """
        run, (index, values, seed) = self._run, self._only_run()
        zero, last = self._filters.study.panel.days(self._filters.study.first[index]), run.stops.time[-1]
        day = self._filters.study.panel.day(zero)
        time, start = (
            last if date is None else day.until(date),
            run.filters.chain.objective.at(values, run.window).times[0],
        )
        if not start - 1e-9 <= time <= last + 1e-9:
            raise InputError(
                f"{date} lies outside what was filtered, {day.after(float(start))} to {day.after(last)}. To go "
                "beyond its end, simulate onward from at()."
            )
        with self._precision():
            cloud = self._last_cloud if time == last else run.until(time).last_cloud(values, seed)
        return as_draws(run, index, values, cloud, float(time), require_count(draws, "draws"))

    def forecast(self, horizon: float | None = None) -> pd.DataFrame:
        """The reports to come, from the particles run onward with the parameters held.

        There is a row for each series and reporting period, with the columns of `jaxepi.forecast`'s table, the
        `mean`, and the chance of `extinction` by then. A running total appears as its rise in each period.

        Args:
            horizon: How many days ahead. By default, four reporting periods.
        """
        periods, parts = periods_ahead(self._filters, horizon), []
        usable = [each for each in self if each.status == "filtered"] if len(self) > 1 else [self]
        for one in usable or [self[0]]:
            with self._precision():
                part = forecast_frame(self._filters, *one._only_run(), one._last_cloud, periods)
            parts.append(part.assign(**{"set": one._summary["set"].iloc[0]} if "set" in one._summary else {}))
        return pd.concat(parts, ignore_index=True)

    def findings(self) -> list[str]:
        """For each filter: its log-likelihood, its last reproduction number, and the chance that it is over."""
        said, ends = [], np.cumsum(self._runs["rows"]) - 1
        rows: Any = self._summary.assign(row=ends).query("status == 'filtered'").to_dict("records")
        for row in rows[:_MOST_SAID]:
            last = self._table.iloc[row["row"]]
            value, error = row["log_likelihood"], row["log_likelihood_se"]
            text = f"The log-likelihood is {value:.2f}, with a Monte Carlo error of {error:.2g}."
            if np.isfinite(last["r_effective"]):
                text += (
                    f" On {_when(last['date'])} the reproduction number is {last['r_effective']:.2f} (95% band "
                    f"{last['r_effective_lower']:.2f} to {last['r_effective_upper']:.2f})."
                )
            if np.isfinite(row["extinction"]):
                text += f" The chance that nobody is still infected is {chance_text(row['extinction'])}."
            said.append(self._named(row) + text)
        if len(rows) > _MOST_SAID:
            said.append(f"The summary has {len(rows) - _MOST_SAID:,} more.")
        return said or ["There is no estimate, since no filter came through."]

    def _troubles(self) -> list[str]:
        """Each filter that gives no estimate, with the date and a remedy."""
        rows: Any = self._summary.query("status != 'filtered'").to_dict("records")
        said = [self._named(row) + trouble(row["status"], row["hardest_date"]) for row in rows[:_MOST_SAID]]
        return said + [f"So did {len(rows) - _MOST_SAID:,} more: see the summary."] * (len(rows) > _MOST_SAID)

    def cautions(self) -> list[str]:
        """The filters that collapsed or nearly did, what the results rest on, and the notes."""
        rows: Any = self._summary.query("status == 'filtered' and least_effective_size < @THIN").to_dict(
            "records"
        )
        thin = [
            f"{self._named(row)}On {_when(row['hardest_date'])} the particles were worth only "
            f"{row['least_effective_size']:.1f}, so the log-likelihood may be too low and its error too small. Check "
            "that report, or use more particles or replicates."
            for row in rows[:_MOST_SAID]
        ]
        given = "The parameters are taken as given. The bands and chances leave out any error in them."
        return [*self._troubles(), *thin, given, *self.record["notes"]]

    def _named(self, row: dict[str, Any]) -> str:
        start = f"from {_when(row['start'])}" if "start" in self._table else ""
        parts = [row["region"], start, f"set {row['set']}" if "set" in row else ""]
        return f"{', '.join(filter(None, parts))}: " if any(parts) else ""

    @property
    def _filters(self) -> Filters:
        if isinstance(self._source, AbsentModel):
            raise self._source.error("Particles")
        return self._source

    def _precision(self) -> Any:
        return jax.enable_x64(self.record["settings"]["precision"] == "float64")

    def _only_run(self) -> tuple[int, Any, np.ndarray]:
        if len(self) > 1:
            raise InputError(
                f"These are {len(self):,} filters. Choose one by its row in summary(): filtered[0]."
            )
        if troubles := self._troubles():
            raise SolveError(troubles[0])
        return int(self._runs["window"][0]), self._runs["values"][0], self._runs["seed"][0]

    @functools.cached_property
    def _run(self) -> FilterRun:
        return self._filters.on(self._only_run()[0])

    @functools.cached_property
    def _last_cloud(self) -> Cloud:
        """The filter is run again for this, so that a batch need not keep all its particles."""
        return self._run.last_cloud(*self._only_run()[1:])

    def __len__(self) -> int:
        return len(self._summary)

    def __getitem__(self, index: int) -> "Particles":
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no filter {index}: these are {len(self)}, counted from 0.")
        which = np.array([operator.index(index) % len(self)])
        first = int(self._runs["rows"][: which[0]].sum())
        table = self._table.iloc[first : first + int(self._runs["rows"][which[0]])].reset_index(drop=True)
        summary = self._summary.iloc[which].reset_index(drop=True)
        return Particles(self.record, self._source, summary, table, take(self._runs, which), ())

    def __iter__(self) -> Iterator["Particles"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        settings = self.record["settings"]
        heading = f"Particles ({settings['particles']:,} in each filter, method {settings['method']})"
        return "\n".join([heading, self._summary.to_string(index=False, max_rows=10), *self._troubles()])

    def _record(self) -> dict[str, Any]:
        return {name: self.record[name] for name in ("settings", "notes")}

    def _contents(self) -> dict[str, Any]:
        own = {"summary": self._summary, "table": self._table, "runs": self._runs, "shape": self._shape}
        return saving.inputs_of(self._filters.study) | own

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> "Particles":
        study = saving.study_of(contents, record)
        source = study if isinstance(study, AbsentModel) else Filters.from_record(study, record["settings"])
        return cls(record, source, *(contents[name] for name in ("summary", "table", "runs", "shape")))


def chance_text(chance: float) -> str:
    """A share of the particles for a sentence. None or all of them is not certainty."""
    return "below 0.1%" if chance < 0.001 else "above 99.9%" if chance > 0.999 else f"{chance:.1%}"


def _when(date: Any) -> str:
    return (
        f"{pd.Timestamp(date):%Y-%m-%d}"
        if isinstance(date, pd.Timestamp | np.datetime64)
        else f"day {date:g}"
    )


def trouble(status: str, date: Any) -> str:
    """Why a filter gives no estimate, and what to do."""
    if status == "no_data":
        return "There is nothing to filter, since nothing was reported."
    if status == "failed":
        return (
            f"The filter failed before {_when(date)}: a rate became negative, infinite or NaN, or a particle needed "
            'over a million events in one step. Check the rates, or use the method "tau" for a large population.'
        )
    return (
        f"The filter collapsed on {_when(date)}, where next to no particle could explain the report, so it gives no "
        "estimate. Check that report. Then try more particles, parameters nearer the data, a wider likelihood such as "
        "negative_binomial, or noise on the transmission."
    )
