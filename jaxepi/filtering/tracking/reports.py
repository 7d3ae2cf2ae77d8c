"""A table of cases as the filter reads it: one step for each reporting interval, using only the past."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.carriers import unlisted_carriers
from ...core.aliases import FILTER_LOSSES
from ...core.errors import InputError, warn
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, as_outbreak, day_of, require_ode
from ...core.parameters import with_values
from ...core.results.checkpoints import digest, model_digest
from ...core.time.calendar import DateLike, parse_day
from ...core.time.clock import with_clock
from ...core.time.jumps import jump_times
from ...core.time.schedules import Schedule
from ...data.names import listed
from ...data.panel import Panel
from ...data.populations import region_names
from ...dynamics.simulate import advanced
from ...dynamics.time_grid import cuts_needed
from ...estimation.covariates import as_covariates, require_reported, schedule_kind, values_on
from ...estimation.reports import note_if_since_last, observed_panel, require_suited
from ...estimation.series import Series, as_series, likelihood_of
from ...estimation.signals import Signal, signals_for
from .log_scale_filter import LogScaleFilter, Steps
from .report_grid import ReportGrid
from .reporting import Reporting
from .starting_states import StartingStates, uninfected_start
from .weekdays import weekday_factors

NO_POPULATION = "No population was given, so the susceptible never run out."


@dataclasses.dataclass(frozen=True)
class Region:
    """One region's filter and what it reads.

    Attributes:
        scales: The factors by which the model's parameters were scaled to suit the region.
    """

    tracker: LogScaleFilter
    reporting: Reporting
    steps: Steps
    scales: dict[str, float]


class Reports:
    """The arguments that `track`, `forecast` and `backtest` share, checked and put on one calendar.

    Attributes:
        model: The model, with t counted from `zero`, the first date of the data.
        grid: The reports by step.
        starts: What gives each region's filter its start.
        names: What the population file calls the regions, where that is not their code.
    """

    def __init__(
        self,
        model: Any,
        cases: pd.DataFrame,
        *,
        observe: Any,
        population: Any,
        initial: Mapping[str, Any] | None,
        drift: str | Sequence[str] | None,
        loss: str,
        epoch: DateLike | None,
        covariates: Any,
        origin: DateLike | None = None,
        find_weekdays: bool = False,
    ) -> None:
        """Covariates are not read after `origin`. `find_weekdays` allows for a clear pattern in any counts."""
        outbreak = as_outbreak(model, initial or None) if isinstance(model, Outbreak) else None
        require_model(model := outbreak.model if outbreak else model)
        self.series = series = list(as_series(observe).values())
        self.likelihoods = tuple(likelihood_of(each, FILTER_LOSSES.get(loss, loss)) for each in series)
        _require_known_reporting(series)
        self.covariates = as_covariates(model, covariates)
        panel = observed_panel(cases, series, self.covariates, population)
        if len(set(panel.columns)) < len(series):
            raise InputError("observe names one column twice. Give each column one meaning.")
        self.regions, self.columns, self.populations = panel.regions, panel.columns, panel.population
        self.notes, self.zero = list(panel.notes), panel.day(panel.days(0))
        if outbreak is not None:
            panel, epoch = self._from_outbreak(panel, outbreak, epoch)
        self.grid = ReportGrid.of(panel, series)
        self.panel, self.times = _known_until(panel, origin), self.grid.days - self.zero.number
        start = self.zero.number if epoch is None else parse_day(epoch, panel.dated)
        given = dict(initial or {})
        if outbreak is not None:
            given = dict(advanced(outbreak, self.grid.days[0] - start if day_of(outbreak) else 0).state)

        x = uninfected_start(model, given)
        signals = signals_for(model, x, observe)
        require_suited(panel, series, signals, model, x)
        self.model: Model = with_clock(model, x, self.zero.number - start, start if panel.dated else None)
        self._require_covariates(origin)
        self.notes += filter(None, [unlisted_carriers(self.model, x)])
        # The start is worked out on one value of each covariate, whatever the region.
        opening = [self.schedules(region) for region in range(len(self.regions))] if self.covariates else []
        typical = {name: np.mean([each[name](self.times[0]) for each in opening]) for name in self.covariates}
        self.starts = StartingStates(
            with_values(self.model, typical), x, self._with_trials(signals), given, drift
        )
        self.jumps = np.asarray(jump_times(with_values(self.model, self.schedules(0)), x))
        self._identity = {
            "observe": repr(observe),
            "initial": digest(*x.values(), *given),
            "drift": drift,
            "loss": loss,
        }

        self.cumulative = np.array([each.cumulative for each in series])
        counted = np.array([signal.kind == "new" for signal in signals])
        self.since_last = counted & [each.since_last or panel.uneven for each in series]
        self.weekday = np.array([each.weekday and self.grid.daily for each in series])
        flows = np.array([signal.kind != "level" for signal in signals])
        self.weekday_if_clear = flows & ~self.weekday & (find_weekdays and self.grid.daily)
        self.names = region_names(population, self.regions)
        if np.isnan(self.populations).all() and not given:
            self.notes.append(NO_POPULATION)
        for note in (*self.grid.notes, *self._doubts(signals)):
            self.note(note)

    def _doubts(self, signals: tuple[Signal, ...]) -> Iterator[str]:
        """What in the data does not go with the arguments."""
        people = self.grid.values[..., [not signal.of_outputs for signal in signals]]
        if (over := np.nan_to_num(people).max(axis=(1, 2), initial=0) > self.populations).any():
            yield f"The counts exceed the population{self.where(over)}. Check that both are in the same unit."
        if any(each.weekday for each in self.series) and not self.grid.daily:
            yield f"Reports are {self.grid.interval:g} days apart, so they have no weekday effect to allow for."
        for k, (series, signal) in enumerate(zip(self.series, signals, strict=True)):
            if signal.kind == "new":
                yield from note_if_since_last(self.panel, series, k)

    def _from_outbreak(self, panel: Panel, outbreak: Outbreak, epoch: Any) -> tuple[Panel, Any]:
        """The panel without the reports before the outbreak's date, and that date as the epoch."""
        require_ode(outbreak, "The tracking filter")
        if day_of(outbreak) is None:
            return panel, epoch
        if epoch is not None:
            raise InputError("An Outbreak's date sets the model's clock. Leave out epoch.")
        earlier = panel.days(np.arange(len(panel.dates))) < parse_day(outbreak.date, panel.dated) - 1e-9
        if np.isfinite(panel.values[:, earlier]).any():
            self.note("The reports before the outbreak's date are left out, since the filter starts there.")
        values = np.where(earlier[:, None], np.nan, panel.values)
        return dataclasses.replace(panel, values=values), outbreak.date

    def _require_covariates(self, origin: DateLike | None) -> None:
        """Each must cover its region's reports up to the origin."""
        last = np.inf if origin is None else parse_day(origin, self.panel.dated)
        days = np.where(
            np.isfinite(self.grid.values).any(axis=2) & (self.grid.days <= last), self.grid.days, np.nan
        )
        regions = np.flatnonzero(np.isfinite(days).any(axis=1))
        spans = (np.fmin.reduce(days[regions], axis=1), np.fmax.reduce(days[regions], axis=1))
        require_reported(self.model, self.panel, self.covariates, regions, *spans)

    def _with_trials(self, signals: tuple[Signal, ...]) -> tuple[Signal, ...]:
        """Binomial signals scaled to their usual number of positives. `exposure` holds each report's own factor."""
        self.exposure, found = np.ones(self.grid.values.shape), list(signals)
        for k, (series, signal) in enumerate(zip(self.series, signals, strict=True)):
            if series.trials is not None:
                tested = self.grid.trials[..., k] / (1 if signal.of_outputs else self.populations[:, None])
                seen = np.isfinite(self.grid.values[..., k])
                usual = float(np.median(tested[seen])) if seen.any() else 1.0
                self.exposure[..., k] = np.where(seen, tested / usual, 1)
                found[k] = with_values(signal, {"fraction": np.asarray(signal.fraction * usual)})
        return tuple(found)

    def schedules(self, region: int) -> dict[str, Schedule]:
        """A region's covariates. They have a value on every date, so that all regions share one program."""
        days = self.panel.days(np.arange(len(self.panel.dates)))
        return {
            name: schedule_kind(each)(days - self.zero.number, values_on(self.panel, each, region, days))
            for name, each in self.covariates.items()
        }

    def identity(self) -> dict[str, Any]:
        """All of these arguments, for a runner to know the job by."""
        model = model_digest(self.model, self.starts.x)
        return self._identity | {
            "data": self.panel.digest(),
            "model": model,
            "covariates": repr(self.covariates),
        }

    def note(self, text: str) -> None:
        """Record a caution, and warn of it."""
        self.notes.append(text)
        warn(text)

    def where(self, chosen: Any) -> str:
        """Some of the regions, to end a phrase with."""
        names = [
            self.names.get(name, name)
            for name, each in zip(self.regions, chosen, strict=True)
            if each and name
        ]
        return f" in {listed(names)}" if names else ""

    def reporting(self, index: int, length: int | None = None) -> Reporting:
        """The first `length` steps of a region's series."""
        kinds = (self.cumulative, self.since_last, self.weekday, self.weekday_if_clear)
        return Reporting.of(self.grid.values[index, :length], *kinds)

    def region(self, index: int, length: int | None = None, ahead: int = 1) -> Region:
        """The first `length` steps of a region, ready to forecast so many steps `ahead`."""
        reporting = self.reporting(index, length)
        counts, restart, unit = reporting.counts, reporting.restart, reporting.unit
        positions, weekday = np.arange(len(counts)), np.ones(counts.shape)
        # A report is judged by the factors of the day before. One that spans a gap has none.
        weekday[1:] = np.where(restart[:-1], reporting.factors[positions[:-1], :, positions[1:] % 7], 1)

        population = float(self.populations[index])
        begun = np.logical_or.accumulate(~np.isnan(counts).all(axis=1))
        days = self.panel.days(self.grid.later(positions[:, None], np.arange(ahead + 1))) - self.zero.number
        given = (weekday * self.exposure[index, :length], self.grid.trials[index, :length])
        steps = Steps(days[:, 0].astype(float), np.diff(days).astype(float), begun, restart, *given)
        tracker, scales = self.starts.for_region(
            population,
            unit,
            self.schedules(index),
            likelihoods=self.likelihoods,
            interval=self.grid.interval,
            cuts=cuts_needed(self.jumps, np.unique(days)),
        )
        return Region(tracker, reporting, steps, scales)

    def check_weekdays(self, length: int | None = None) -> None:
        """Point out a weekly pattern that the filter was not told to allow for."""
        for k in (
            np.flatnonzero(~(self.weekday | self.weekday_if_clear | self.since_last))
            if self.grid.daily
            else ()
        ):
            values = self.grid.values[:, :length, k]
            values = np.diff(values) if self.cumulative[k] else values
            busiest = np.maximum(values[np.nansum(values, axis=1).argmax()], 0)
            if (
                len(busiest) > 56
                and np.nanmedian(np.append(busiest, 0)) > 50
                and np.median(weekday_factors(busiest).std(axis=1)) > 0.1
            ):
                self.note(
                    f"{self.columns[k]} has a weekly pattern. Allow for it with --weekday, or with "
                    "Series(..., weekday=True) in Python."
                )


def _known_until(panel: Panel, origin: DateLike | None) -> Panel:
    """The panel with no covariate reported after the origin, or after the last report if there is none."""
    days = panel.days(np.arange(len(panel.dates)))
    last = (
        days[np.isfinite(panel.values).any(axis=(0, 2))].max()
        if origin is None
        else parse_day(origin, panel.dated)
    )
    return dataclasses.replace(
        panel, extras={name: np.where(days <= last, each, np.nan) for name, each in panel.extras.items()}
    )


def _require_known_reporting(series: list[Series]) -> None:
    for each in series:
        if any(isinstance(value, tuple) for value in (each.fraction, each.delay, each.delay_sd)):
            raise InputError(
                "A filter does not estimate the reporting fraction or delay. Give one number for each."
            )
        if each.increments is False:
            raise InputError(
                f"A filter follows the rises of a running total. Leave out increments for {each.column!r}."
            )
