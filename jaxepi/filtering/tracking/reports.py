"""A table of cases as the filter reads it: one step for each reporting interval, using only the past."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.aliases import FILTER_LOSSES
from ...core.equations import shapes
from ...core.errors import InputError, JaxepiWarning
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, as_outbreak, day_of, require_ode
from ...core.parameters import with_values
from ...core.results.checkpoints import digest, model_digest
from ...core.time.calendar import DateLike, Day, parse_day
from ...core.time.clock import with_clock
from ...core.time.jumps import jump_times
from ...core.time.schedules import Schedule
from ...data.names import listed
from ...data.panel import Panel, to_panel
from ...dynamics.simulate import advanced
from ...dynamics.time_grid import cuts_needed
from ...estimation.covariates import as_covariates, require_reported, schedule_kind, values_on
from ...estimation.reports import note_if_since_last, trials_of
from ...estimation.series import Series, as_series, likelihood_of
from ...estimation.signals import signals_for
from .log_scale_filter import LogScaleFilter, Steps
from .starting_states import StartingStates, uninfected_start
from .weekdays import weekday_factors

FEWEST = 4  # reports of a series before it is forecast


def _one_case(early: np.ndarray) -> float:
    """What one case amounts to, from the first reports: 1, or else the last decimal place that they use."""
    early = early[early > 0]
    for places in range(5):
        if np.allclose(early, early.round(places), rtol=1e-12, atol=0):
            return 10.0**-places
    return min(1.0, early.min() / 30)  # Rescaled or averaged counts leave only a guess.


@dataclasses.dataclass(frozen=True)
class Region:
    """One region's filter and what it reads.

    Attributes:
        values: The reports, of shape (steps, series).
        counts: The same, with each running total as its rise since the report before.
        factors: The weekday factors known at each step, of shape (steps, series, 7).
        scales: The factors by which the model's parameters were scaled to suit the region.
    """

    tracker: LogScaleFilter
    values: np.ndarray
    counts: np.ndarray
    steps: Steps
    factors: np.ndarray
    population: float
    scales: dict[str, float]


class Reports:
    """The arguments that `track`, `forecast` and `backtest` share, checked and put on one calendar.

    Attributes:
        model: The model, with t counted from `zero`, the first date of the data.
        positions: The place in the panel of each step.
        interval: The usual time from one step to the next.
        values: The reports, of shape (regions, steps, series).
    """

    def __init__(
        self,
        model: Model | Outbreak,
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
    ) -> None:
        """Covariates are not read after `origin`."""
        outbreak = as_outbreak(model, initial or None) if isinstance(model, Outbreak) else None
        self.series = series = list(as_series(observe).values())
        self.likelihoods = tuple(likelihood_of(each, FILTER_LOSSES.get(loss, loss)) for each in series)
        _require_known_reporting(series)
        model = outbreak.model if outbreak else model  # pyright: ignore[reportAssignmentType]
        require_model(model)
        self.covariates = as_covariates(model, covariates)  # pyright: ignore[reportArgumentType]
        extras = [each.trials for each in series if isinstance(each.trials, str)]
        extras += [each.column for each in self.covariates.values()]
        panel = to_panel(
            cases, [each.column for each in series], population=population, extras=list(dict.fromkeys(extras))
        )
        if len(set(panel.columns)) < len(series):
            raise InputError("observe names one column twice. Give each column one meaning.")
        self.regions, self.columns, self.populations = panel.regions, panel.columns, panel.population
        self.notes, self.zero = list(panel.notes), panel.day(panel.days(0))
        given = dict(initial or {})
        if outbreak is not None:
            panel, epoch = self._from_outbreak(panel, outbreak, epoch)
        self.panel = panel
        self._lay_steps()
        if outbreak is not None:
            first = float(panel.days(self.positions[0]))
            given = dict(advanced(outbreak, 0 if epoch is None else first - Day.of(epoch).number).state)

        x = uninfected_start(model, given)  # pyright: ignore[reportArgumentType]
        if shapes(model, x).dated and not panel.dated:  # pyright: ignore[reportArgumentType]
            raise InputError(
                "The model has a schedule or event by date, but the data count time in numbers. Use numbers."
            )
        start = self.zero.number if epoch is None else parse_day(epoch, panel.dated)
        self.model: Model = with_clock(model, x, self.zero.number - start, start if panel.dated else None)  # pyright: ignore[reportArgumentType]
        self._read_covariates(origin)
        # The start is worked out on one value of each covariate, whatever the region.
        typical = {
            name: np.mean([self.schedules(k)[name](self.times[0]) for k in range(len(self.regions))])
            for name in self.covariates
        }
        signals = self._with_trials(signals_for(self.model, x, observe))
        self.starts = StartingStates(with_values(self.model, typical), x, signals, given, drift)
        self.jumps = np.asarray(jump_times(with_values(self.model, self.schedules(0)), x))
        self._identity = {
            "observe": repr(observe),
            "initial": digest(*x.values(), *given),
            "drift": drift,
            "loss": loss,
        }

        self.cumulative = np.array([each.cumulative for each in series])
        flows = np.array([signal.kind != "level" for signal in signals])
        self.since_last = (
            np.array([each.since_last or panel.uneven for each in series]) & flows & ~self.cumulative
        )
        self.weekday = np.array([each.weekday and self.daily for each in series])
        if np.isnan(self.populations).all() and not given:
            self.notes.append("No population was given, so the susceptible never run out.")
        people = [not signal.of_outputs for signal in signals]
        if (
            over := np.nan_to_num(self.values[..., people]).max(axis=(1, 2), initial=0) > self.populations
        ).any():
            self.note(
                f"The counts exceed the population{self.where(over)}. Check that both are in the same unit."
            )
        if any(each.weekday for each in series) and not self.daily:
            self.note(
                f"Reports are {self.interval:g} days apart, so they have no weekday effect to allow for."
            )
        for k in np.flatnonzero(flows & ~self.cumulative):
            for note in note_if_since_last(panel, series[k], k) if series[k].trials is None else ():
                self.note(note)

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
        return dataclasses.replace(
            panel, values=np.where(earlier[:, None], np.nan, panel.values)
        ), outbreak.date

    def _lay_steps(self) -> None:
        """Choose the dates at which the filter steps, and move each report to one."""
        panel = self.panel
        values = np.where(panel.values < 0, np.nan, panel.values)
        if negative := int((panel.values < 0).sum()):
            self.note(f"{negative:,} negative values are treated as missing.")
        region, day, column = np.nonzero(~np.isnan(values))
        if not len(day):
            raise InputError(f"There are no values in {listed(list(self.columns))}. Observe another column.")
        first = day.min()
        if not panel.months:
            first += (int(np.bincount(day % panel.interval).argmax()) - first) % panel.interval
        grid = panel.periods_later(
            first, np.arange((day.max() - day.min()) // max(panel.interval - 4, 1) + 2)
        )
        step = np.searchsorted(grid, day)
        self.positions, self.daily = grid[: step.max() + 1], panel.interval == 1 and panel.whole_days
        self.interval = round(30.44 * panel.months) or (
            panel.interval if panel.whole_days else panel.interval * panel.spacing
        )
        if moved := int((grid[step] != day).sum()):
            self.note(
                f"{moved:,} reports fall between the usual dates, {self.interval:g} days apart, and count for the next."
            )
        self.times, self.dates = panel.days(self.positions) - self.zero.number, panel.dates_at(self.positions)
        self.values = np.full((len(self.regions), len(self.times), len(self.series)), np.nan)
        self.values[region, step, column] = values[region, day, column]
        self.trials = np.ones(self.values.shape)
        for k, series in enumerate(self.series):
            if (trials := trials_of(panel, series, k)) is not None:
                own = column == k
                self.trials[region[own], step[own], k] = trials[region[own], day[own]]
            elif series.since_last:  # Two counts that move to one date add up.
                own, self.values[..., k] = column == k, 0 * self.values[..., k]
                np.add.at(self.values[..., k], (region[own], step[own]), values[region[own], day[own], k])

    def _read_covariates(self, origin: DateLike | None) -> None:
        if not self.covariates:
            return
        panel = self.panel
        seen = np.isfinite(self.values).any(axis=2)
        last = panel.days(self.positions[-1]) if origin is None else parse_day(origin, panel.dated)
        known = panel.days(np.arange(len(panel.dates))) <= last
        self.panel = dataclasses.replace(
            panel, extras={n: np.where(known, v, np.nan) for n, v in panel.extras.items()}
        )
        days = np.where(seen & (panel.days(self.positions) <= last), panel.days(self.positions), np.nan)
        regions = np.flatnonzero(np.isfinite(days).any(axis=1))
        spans = (np.nanmin(days[regions], axis=1), np.nanmax(days[regions], axis=1))
        require_reported(self.model, self.panel, self.covariates, regions, *spans)

    def _with_trials(self, signals: tuple[Any, ...]) -> tuple[Any, ...]:
        """Binomial signals scaled to their usual number of positives. `exposure` holds each report's own factor."""
        self.exposure, found = np.ones(self.values.shape), list(signals)
        for k, (series, signal) in enumerate(zip(self.series, signals, strict=True)):
            if series.trials is not None:
                if not signal.of_outputs and np.isnan(self.populations).any():
                    raise InputError(
                        f"The chance of a positive test in {series.column!r} is {signal.label} over the population. "
                        "Give population (--population), or observe an output that is a share."
                    )
                tested = self.trials[..., k] / (1 if signal.of_outputs else self.populations[:, None])
                seen = np.isfinite(self.values[..., k])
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

    def later(self, steps: Any, leads: Any) -> np.ndarray:
        """The positions in the panel that lie so many steps after some steps."""
        return self.panel.periods_later(self.positions[steps], leads)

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
        warnings.warn(text, JaxepiWarning, stacklevel=4)

    def where(self, chosen: Any) -> str:
        """Some of the regions, to end a phrase with."""
        names = [name for name, each in zip(self.regions, chosen, strict=True) if each and name]
        return f" in {listed(names)}" if names else ""

    def step_of(self, date: DateLike, *, after: bool = False) -> int:
        """The last step that is not after a date, or with `after` the first that is not before it."""
        position = self.panel.position(parse_day(date, self.panel.dated))
        reach = int(abs(position - self.positions[0]) // max(self.panel.interval - 4, 1)) + 2
        steps = np.arange(-reach, reach + 1)
        found = np.searchsorted(self.later(0, steps), position, side="left" if after else "right")
        return int(steps[0] + found - (not after))

    def region(self, index: int, length: int | None = None, ahead: int = 1) -> Region:
        """The first `length` steps of a region, ready to forecast so many steps `ahead`."""
        values = self.values[index, :length]
        seen = ~np.isnan(values)
        before = pd.DataFrame(values).ffill().shift().to_numpy()
        # A total that falls was revised, which says nothing of that day's cases.
        counts = np.where(self.cumulative, np.where(values >= before, values - before, np.nan), values)
        # A count since the last report covers an unknown span if it is the first.
        counts[self.since_last & np.isnan(before)] = np.nan
        restart = ~(self.cumulative | self.since_last) | seen
        positions = np.arange(len(values))
        unit = _one_case(values[seen.any(axis=1)][:FEWEST])

        factors, weekday = np.ones((*values.shape, 7)), np.ones(values.shape)
        for k in np.flatnonzero(self.weekday):
            single = np.append(True, restart[:-1, k])
            factors[:, k] = weekday_factors(np.where(single, counts[:, k] / unit, np.nan))
            # A report is judged by the factors of the day before. One that spans a gap has none.
            weekday[1:, k] = np.where(single[1:], factors[positions[:-1], k, positions[1:] % 7], 1)

        population = float(self.populations[index])
        begun = np.logical_or.accumulate(~np.isnan(counts).all(axis=1))
        days = self.panel.days(self.later(positions[:, None], np.arange(ahead + 1))) - self.zero.number
        given = (weekday * self.exposure[index, :length], self.trials[index, :length])
        steps = Steps(days[:, 0].astype(float), np.diff(days).astype(float), begun, restart, *given)
        tracker, scales = self.starts.for_region(
            population,
            unit,
            self.schedules(index),
            likelihoods=self.likelihoods,
            interval=self.interval,
            cuts=cuts_needed(self.jumps, np.unique(days)),
        )
        return Region(tracker, values, counts, steps, factors, population, scales)

    def check_weekdays(self, length: int | None = None) -> None:
        """Point out a weekly pattern that the filter was not told to allow for."""
        for k in np.flatnonzero(~self.weekday & ~self.since_last) if self.daily else ():
            values = self.values[:, :length, k]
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


def _require_known_reporting(series: list[Series]) -> None:
    for each in series:
        if any(np.ndim(value) for value in (each.fraction, each.delay, each.delay_sd)):
            raise InputError(
                "A filter does not estimate the reporting fraction or delay. Give one number for each."
            )
        if each.increments is False:
            raise InputError(
                f"A filter follows the rises of a running total. Leave out increments for {each.column!r}."
            )
