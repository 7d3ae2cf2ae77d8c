"""`track` for one series of counts, by the renewal equation."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ....backend.batching import Arrays, take
from ....core.running import runner_for
from ....core.state import State
from ....estimation.influence import influence
from ....estimation.knowledge.diseases import Disease
from ....estimation.reports import previous_report
from ..report_grid import usual_length
from ..reporting import one_case
from ..reports import Reports
from ..starting_states import ENDLESS
from ..tables import BAND, Tracked, widened
from .averaging import averaged
from .daily_counts import DailyCounts, daily_counts
from .infected import Infected, compartments
from .lags import SHORTEST, Delay, generation_weights, growth_rate

BLOCK = 4  # regions in one call of the smoother
ONWARD = 28  # the most days that a region is followed beyond its last report
SETTLED = 0.1  # the root mean square of the last round's changes in log R, in standard deviations
LEAST_LEFT = 0.05  # of the susceptible; if the cases would leave fewer, the model has too few


@dataclasses.dataclass(frozen=True)
class Renewal:
    """How the reports arise from infections.

    Attributes:
        weights: The generation time's distribution.
        of_model: Whether that is the model's own, and not a disease's.
        share: The share of infections that is reported.
    """

    reports: Reports
    infected: Infected
    weights: np.ndarray
    of_model: bool
    delay: Delay
    share: float

    @classmethod
    def of(cls, reports: Reports, disease: Disease | None) -> "Renewal | None":
        """None if the reports are not one series of counts of a model that is a renewal process."""
        (signal, *others), series = reports.starts.signals, reports.series[0]
        counted = signal.kind != "level" and reports.likelihoods[0].counts and series.trials is None
        if others or not counted or not reports.panel.whole_days or reports.grid.interval > 31:
            return None
        if (infected := Infected.of(reports.model, reports.starts.x, signal)) is None:
            return None
        _, mean, variance = infected.moments(infected.infectivity)
        mean, sd = (mean, math.sqrt(variance)) if disease is None else (disease.generation_time, disease.sd)
        if mean < SHORTEST:
            return None
        share, wait, variance = (
            (1, 0, 0) if infected.reporting is None else infected.moments(infected.reporting)
        )
        late: Any = series.delay
        variance += late**2 / 2 if series.delay_sd is None else np.square(series.delay_sd)
        delay = Delay.of(wait + late, float(variance))
        return cls(
            reports,
            infected,
            generation_weights(mean, sd),
            disease is None,
            delay,
            share * float(np.asarray(signal.fraction)),
        )

    def track(self, doubt: float, running: Mapping[str, Any]) -> Tracked:
        """`doubt` is the standard deviation of the log of the mean generation time."""
        reports = self.reports
        options = {"weights": self.weights.tolist(), "doubt": doubt}
        runner = runner_for(running, lambda: reports.identity() | options, BLOCK * len(self.weights))
        with jax.enable_x64(True):  # The variances span too many orders for single precision.
            found = runner.gathered(lambda which: self._block(which, doubt), len(reports.regions), BLOCK)
        if (postponed := found["postponed"]).any():
            reports.notes.append(
                f"{postponed.sum():,} zeros{reports.where(postponed)} are taken as days without a report, whose "
                "cases come in the next one."
            )
        if (backlogs := found["backlogs"]).any():
            reports.note(
                f"{backlogs.sum():,} reports{reports.where(backlogs)} tower over those around them, and are left "
                "out as backlogs."
            )
        if found["weekday"].any():
            reports.notes.append(f"A weekly pattern{reports.where(found['weekday'])} is allowed for.")
        if (unsettled := found["status"] == "max_steps").any():
            reports.note(f"The estimate{reports.where(unsettled)} did not quite settle. Treat it as rough.")
        if (held := found["renewal"] == 1).any():
            reports.notes.append(
                f"The cases{reports.where(held)} would use up the susceptible, so the compartments without "
                "infection are held at their start. R does not depend on them."
            )
        return Tracked(found, (self.infected.transmission,))

    def _spans(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Each step's count, and the position of the first day that it covers."""
        reports, grid = self.reports, self.reports.grid
        counts, steps = reports.reporting(index).counts[:, 0], np.arange(len(grid.positions))
        starts = grid.later(steps, -1)
        if reports.cumulative[0] or reports.since_last[0]:
            previous = previous_report(grid.values[None, index, :, 0])[0]
            starts = np.where(np.isfinite(counts), grid.positions[previous], starts)
        return counts, starts.astype(int) + 1

    def _block(self, which: np.ndarray, doubt: float) -> Arrays:
        reports, likelihood = self.reports, self.reports.likelihoods[0]
        ends, indices = reports.grid.positions.astype(int) + 1, np.resize(which, BLOCK)
        spans, units, daily = [self._spans(index) for index in indices], [], []
        for counts, starts in spans:
            # A region without counts is given one zero, and marked as failed.
            seen = np.isfinite(counts) if np.isfinite(counts).any() else ends == ends[0]
            units.append(one_case(counts[seen].round(9)))
            cases = np.nan_to_num(counts[seen]) / units[-1]
            daily.append(daily_counts(cases, starts[seen], ends[seen], likelihood.outliers))
        # A day's R shows only in the reports of `delay.days` later, so the smoother runs that far beyond them.
        reaches = [min(len(each.counts) + ONWARD, ends[-1] - each.first) + self.delay.days for each in daily]
        length = usual_length(ends[-1] - int(reports.grid.later(0, -1)) + self.delay.days, 64)
        options = {"outliers": likelihood.outliers, "overdispersed": likelihood.level is not None}
        found = averaged(daily, reaches, length, self.weights, self.delay.stays, **options)
        found["growth"] = growth_rate(
            found["log_number"][..., None] + found["log_number_sd"][..., None] * BAND, self.weights
        )
        states, numbers, held = self._compartments(indices, np.array(units), found)
        parts = []
        for k in range(len(which)):
            own = {name: values[k] for name, values in found.items()}
            driven, (counts, starts) = take(states, k), spans[k]
            parts.append(
                self._by_step(counts, starts, units[k], daily[k], reaches[k], own, driven, numbers[k], doubt)
            )
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]} | {
            "renewal": held[: len(which)].astype(float)
        }

    def _compartments(self, indices: np.ndarray, units: np.ndarray, found: Arrays) -> tuple[State, Any, Any]:
        """By region, end of the band and day: the states, and R at the model's own transmission. Last, in which
        regions the uninfected had to be held.
        """
        model, x = self.reports.model, self.reports.starts.x
        spread = np.minimum(found["expected_sd"], 1)[:, None] * BAND[:, None]
        infections = (
            np.nan_to_num(found["infections"][:, None] * np.exp(spread)) * units[:, None, None] / self.share
        )
        people = np.where(
            np.isnan(self.reports.populations[indices]), ENDLESS * units, self.reports.populations[indices]
        )
        scales = np.repeat(people / sum(np.sum(each) for each in x.values()), len(BAND))
        start = jax.tree.map(lambda each: np.multiply.outer(scales, np.asarray(each, float)), x)

        def run(held: np.ndarray) -> tuple[State, np.ndarray]:
            given = (self.infected.stays, infections.reshape(len(scales), -1), np.repeat(held, len(BAND)))
            course = jax.device_get(compartments(model, start, *given, self.infected.substeps))
            return jax.tree.map(lambda each: each.reshape(BLOCK, len(BAND), *each.shape[1:]), course)

        states, numbers = run(np.zeros(BLOCK, bool))
        left = sum(
            states[name][:, 0].reshape(*found["infections"].shape, -1).sum(axis=2)
            for name in influence(model, x, ()).susceptible
        )
        held = np.min(left, axis=1) < LEAST_LEFT * people
        return *(run(held) if held.any() else (states, numbers)), held

    def _by_step(
        self,
        counts: np.ndarray,
        starts: np.ndarray,
        unit: float,
        daily: DailyCounts,
        reach: int,
        found: Arrays,
        states: State,
        numbers: np.ndarray,
        doubt: float,
    ) -> Arrays:
        """One region's results on the reporting dates, as `Tracked` holds them."""
        model, transmission = self.reports.model, self.infected.transmission
        reported = self.reports.grid.positions.astype(int) - daily.first
        failed = not (np.isfinite(counts).any() and np.isfinite(found["evidence"]))
        begun = (reported >= 0) & (reported + self.delay.days < reach) & (not failed)
        reported, infected = (np.clip(reported + each, 0, reach - 1) for each in (0, self.delay.days))

        centre, sd, growth = (found[name][infected] for name in ("log_number", "log_number_sd", "growth"))
        logs = self.infected.log_number(growth) if self.of_model else centre[:, None] + sd[:, None] * BAND
        number = np.exp(widened(logs, doubt))
        factor = number / numbers[0, infected, None]

        length = len(found["expected"])
        opens = np.pad(daily.opens, (0, length - len(daily.opens)), constant_values=True)
        total = np.cumsum(np.r_[0, found["expected"] - np.where(opens, 0, np.roll(found["expected"], 1))])
        fitted = unit * np.maximum(total[reported + 1] - total[np.clip(starts - daily.first, 0, reported)], 0)
        fitted = fitted[:, None] * np.exp(np.minimum(found["expected_sd"][reported], 3)[:, None] * BAND)
        people = [
            each[:, infected].reshape(len(BAND), len(infected), -1).sum(axis=2) for each in states.values()
        ]
        bands = [number, factor * np.mean(getattr(model, transmission))]
        bands += [np.stack([each[0], each.min(axis=0), each.max(axis=0)], axis=1) for each in people]

        used = begun & np.isfinite(np.pad(daily.counts, (0, length), constant_values=np.nan)[reported])
        moved = np.sqrt(np.mean((found["moved"] / found["log_number_sd"])[:reach] ** 2))
        generation = self.weights @ np.arange(1, len(self.weights) + 1)
        return {
            "status": np.array(
                "failed" if failed else "converged" if moved < SETTLED else "max_steps", "U16"
            ),
            "log_likelihood": found["log_likelihood"],
            **{name: np.sqrt(found[name]) for name in ("observation", "level", "chance")},
            "drift": np.std(np.diff(found["log_number"][: max(reach, 2)])) / generation,
            "damping": found["reversion"],
            "brake": np.zeros(()),
            "begun": begun,
            "bands": np.stack([*bands, fitted], axis=1),
            "growth": growth,
            "growth_score": centre / sd,
            "counts": counts[:, None],
            "compared": np.where(used, counts, np.nan)[:, None],
            **{name: unit * np.maximum(found[name][reported, None], 0) for name in ("updated", "one_step")},
            **{
                f"state/{name}": np.where(begun, each[0, infected].T, np.nan).T
                for name, each in states.items()
            },
            f"factor/{transmission}": factor[:, 0],
            "postponed": np.asarray(daily.postponed),
            "backlogs": np.asarray(daily.backlogs),
            "weekday": np.asarray(
                np.abs(daily.factors - 1)[daily.opens & np.isfinite(daily.counts)].max(initial=0) > 0.1
            ),
        }
