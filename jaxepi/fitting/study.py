"""A request laid over a panel of data: the objective, and each window's arrays on demand."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from ..analysis.flow_graph import moves_without_infection, population_of
from ..backend.compiling import compiled_plainly
from ..core.equations import initial_state, shapes
from ..core.errors import InputError
from ..core.model import Model
from ..core.parameters import schedules_of
from ..core.time.calendar import Day, are_dates, parse_day
from ..core.time.clock import depends_on_time
from ..core.time.jumps import implies_jumps, jump_times
from ..data.panel import Panel
from ..dynamics.time_grid import cuts_needed
from ..estimation.covariates import schedule_kind, schedule_of, values_on
from ..estimation.influence import Influence, influence, without_derivative
from ..estimation.likelihoods import SCALE_SHARE
from ..estimation.reports import previous_report, trials_of
from ..estimation.series import likelihood_of
from ..estimation.signals import signals_for
from ..estimation.varying import Varying
from .checks.suitability import require_covariates, require_suitable
from .choose_unknowns import choose_unknowns, with_held_entries
from .knowledge.choose_beliefs import Knowledge, choose_beliefs
from .knowledge.weak_priors import WeakPriors
from .objective import Learned, Objective, Window
from .request import REST, Request

MOST_UNKNOWNS = 1000
MOST_LEAD_ROWS = 10_000
OBSTACLES = ("no_data", "all_zero", "too_few_points", "over_population")


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """All the windows of one call of `fit`. `region`, `first` and `last` are positions in the panel.

    Attributes:
        idle: What was to be fitted but cannot affect the observed series.
        period: For each window, the days that its first count covers before its first date, or 0 without flows.
        leads: For each window, the least and the most days from the initial state to its first date. By default
            both are `period`, so that the model runs through all that the first count covers.
        knowledge: What the priors make of the fit.
        longest: The time from the first date to the last that evenly spaced knots must cover.
        device: The device that the user named for the fit. Its table and any refits are made there too.
    """

    request: Request
    panel: Panel
    region: np.ndarray
    first: np.ndarray
    last: np.ndarray
    objective: Objective
    influence: Influence
    idle: tuple[str, ...]
    period: np.ndarray
    leads: np.ndarray
    longest: float
    knowledge: Knowledge
    device: str | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        request: Request,
        panel: Panel,
        spans: tuple[np.ndarray, ...],
        longest: float = 0.0,
        lead_rows: int = 0,
        weak_priors: WeakPriors | None = None,
    ) -> "Study":
        """`longest` and `lead_rows` are the least to make room for, whatever these windows need.

        `weak_priors` are given only to rebuild an earlier study, and are its own.
        """
        given = {name: value for name, value in request.initial.items() if value != REST}
        rest = next((name for name in request.initial if name not in given), None)
        model, x = with_held_entries(model, initial_state(model, given), request)
        signals = signals_for(model, x, request.observe)
        require_suitable(model, x, request, panel, signals, rest)

        first, start = spans[1], panel.days(spans[1])
        counts = any(signal.kind != "level" for signal in signals)
        period = (start - panel.days(panel.periods_later(first, -1))) * counts
        lead = start - _epoch(request, panel) if request.from_epoch else period
        ends = (lead, lead) if request.lead is None else (np.min(request.lead), np.max(request.lead))
        leads = np.column_stack(np.broadcast_arrays(*ends, start)[:2]).astype(float)
        lead_rows = max(lead_rows, math.ceil((first - panel.position(start - leads[:, 1])).max() - 1e-9))
        if lead_rows > MOST_LEAD_ROWS:
            raise InputError(
                f"The model would start {leads.max():,.0f} days before a window. Start it later."
            )
        knots_from = -lead_rows if request.zero_at_origin else 0

        found = influence(model, x, signals)
        longest = max(longest, float((panel.days(spans[2]) - start).max()))
        unknowns, idle = choose_unknowns(model, x, signals, request, found, longest - knots_from)
        if unknowns.size > MOST_UNKNOWNS:
            raise InputError(
                f"Each window has {unknowns.size:,} unknowns, above the limit of {MOST_UNKNOWNS:,}. Space the "
                "knots further apart, shorten the windows or fix some parameters."
            )

        knowledge = choose_beliefs(model, x, unknowns, request, found, weak_priors)
        model, unknowns = knowledge.model, knowledge.unknowns
        changing = [*(each.target for each in unknowns if each.role == "parameter"), *request.covariates]

        def held(role: str | None, index: int) -> dict[int, Any]:
            value = request.held.get(f"{role}[{request.series[index].column}]")
            return {} if value is None else {index: np.asarray(value, float)}

        sizes = (size << power for power in itertools.count() for size in (32, 48))
        objective = Objective(
            model,
            x,
            signals,
            order=None if request.order is None else np.asarray(np.mean(request.order)),  # pyright: ignore[reportArgumentType]
            levels={
                k: v for i, each in enumerate(request.likelihoods) for k, v in held(each.level, i).items()
            },
            weekdays={k: 7 * v / v.sum() for i in range(len(signals)) for k, v in held("weekday", i).items()},
            unknowns=unknowns,
            likelihoods=request.likelihoods,
            live=found.compartments,
            rest=rest,
            counted=population_of(model, x, rest),
            covariates=tuple((name, schedule_kind(each)) for name, each in request.covariates.items()),
            rows=next(size for size in sizes if size > (spans[2] - first).max() + lead_rows),
            lead_rows=lead_rows,
            knots_from=knots_from,
            cuts=0,
            settles=moves_without_infection(model, x, changing),
            beliefs=knowledge.beliefs,
        )
        # NumPy arrays belong to no device and take the precision of the program that they enter.
        study = cls(
            request,
            panel,
            spans[0],
            first,
            spans[2],
            jax.device_get(objective),
            found,
            idle,
            period,
            leads,
            longest,
            knowledge,
        )
        require_covariates(study)
        return dataclasses.replace(study, objective=dataclasses.replace(study.objective, cuts=study._cuts()))

    def with_noise_estimated(self) -> "Study":
        """The same study with every loss a likelihood."""
        if all(each.exact for each in self.objective.likelihoods):
            return self
        request, spans = (
            dataclasses.replace(self.request, noise_estimated=True),
            (self.region, self.first, self.last),
        )
        return Study.of(
            self.objective.model,
            request,
            self.panel,
            spans,
            self.longest,
            self.objective.lead_rows,
            self.knowledge.weak_priors,
        )

    def __len__(self) -> int:
        return len(self.first)

    @property
    def rows(self) -> int:
        return self.objective.rows

    @property
    def groups(self) -> np.ndarray:
        """For each window, a number that it has in common with those that are fitted together with it."""
        if not self.request.linked:
            return np.arange(len(self))
        return self.region if self.request.scope == "region" else np.zeros(len(self), int)

    @functools.cached_property
    def without_derivative(self) -> list[str]:
        """The estimated parameters that the search cannot move, since nothing has a derivative by them."""
        objective = self.objective
        stuck = without_derivative(objective.model, objective.initial)
        return [each.name for each in objective.unknowns if each.role == "parameter" and each.target in stuck]

    def positions(self, which: np.ndarray) -> np.ndarray:
        """For some windows, each row's position in the panel."""
        return self.first[which, None] - self.objective.lead_rows + np.arange(self.rows)

    def times(self, which: np.ndarray) -> np.ndarray:
        """For some windows, each row's time from the first date."""
        return (self.panel.days(self.positions(which)) - self.panel.days(self.first[which, None])).astype(
            float
        )

    def lengths(self, which: np.ndarray) -> np.ndarray:
        """The time from the first date of some windows to their last."""
        return self.panel.days(self.last[which]) - self.panel.days(self.first[which])

    def cut(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """From values by region and day, those of some windows by row.

        They are NaN after the last date, and before the first count's period or the initial state.
        """
        days, earliest = self.positions(which), np.minimum(self.period, self.leads[:, 0])[which, None]
        inside = (days >= 0) & (days < values.shape[1]) & (days <= self.last[which, None])
        inside &= self.times(which) >= -earliest - 1e-9
        return np.where(
            inside, values[self.region[which, None], np.clip(days, 0, values.shape[1] - 1)], np.nan
        )

    def reported(self, index: int) -> np.ndarray:
        """The values of the series at this place in `observe`, by region and day."""
        return self.panel.values[:, :, index]

    def by_increments(self, index: int) -> bool:
        """Whether the series is a running total that is fitted by its rises."""
        series = self.request.series[index]
        by_default = self.objective.likelihoods[index].counts or self._noise_was_open(index)
        return series.cumulative and (by_default if series.increments is None else series.increments)

    def _noise_was_open(self, index: int) -> bool:
        """Whether the series' loss was made a likelihood. That takes errors as independent, as a total's are not."""
        return (
            self.request.noise_estimated
            and not likelihood_of(self.request.series[index], self.request.loss).exact
        )

    def windows(self, which: np.ndarray) -> Window:
        """The data of some windows, on the first axis. Their units are left at one."""
        series = zip(
            *(self._series(index, which) for index in range(len(self.objective.signals))), strict=True
        )
        days, region = self.panel.days(self.positions(which)), self.region[which]
        covariates = {name: np.empty(days.shape) for name in self.request.covariates}
        for name, covariate in self.request.covariates.items():
            for each in np.unique(region):
                covariates[name][region == each] = values_on(
                    self.panel, covariate, each, days[region == each]
                )
        on_first_row = self.panel.whole_days and (self.leads == self.objective.lead_rows).all()
        return Window._make(
            [
                *series,
                np.ones((len(which), self.objective.size)),
                self.panel.population[region],
                ((days[:, 0].astype(int) + 3) % 7).astype(np.int32),  # 1970-01-01 was a Thursday.
                None if self.panel.whole_days else self.times(which),
                None if on_first_row else self.leads[which].mean(axis=1),
                self._clock(which),
                {name: self.knots(name, which).mean(axis=2) for name in self.placed_knots} or None,
                covariates or None,
                self._nothing_learned(len(which)),
            ]
        )

    def _nothing_learned(self, count: int) -> Learned | None:
        if not (self.request.linked or self.request.learned_curves):
            return None
        none: Any = np.zeros((count, self.objective.size))
        return Learned(1 + none[:, 0], none, none, 1 + none)

    def _series(self, index: int, which: np.ndarray) -> tuple[Any, ...]:
        """One series' items of the first five fields of `Window`."""
        series, kind = self.request.series[index], self.objective.signals[index].kind
        observed, since, base = self.cut(self.reported(index), which), None, np.zeros(len(which))
        if kind == "new":
            positions = self.positions(which)
            begun = self._period_starts(index, which) if series.since_last or self.panel.uneven else None
            since = (self.panel.periods_later(positions, -1) if begun is None else begun) - positions[:, :1]
            # A count that began before the initial state cannot be predicted.
            begins = np.take_along_axis(self.times(which), np.maximum(since, 0), axis=1)
            observed[(since < 0) | (begins < -self.leads[which, :1] - 1e-9)] = np.nan
        elif kind == "cumulative":
            previous = previous_report(observed)
            if self.by_increments(index):
                since = np.maximum(previous, 0)
                observed = observed - np.take_along_axis(observed, since, axis=1)
            else:
                anchor = np.argmax(np.isfinite(observed), axis=1)
                since = np.broadcast_to(anchor[:, None], observed.shape)
                base = np.nan_to_num(observed[np.arange(len(which)), anchor])
            observed[previous < 0] = np.nan
        observed[:, : self.objective.lead_rows] = np.nan
        if not self.objective.likelihoods[index].signed:
            observed[observed < 0] = np.nan
        trials = None if series.trials is None else np.nan_to_num(self.cut(self.trials[index], which))
        largest = np.fmax.reduce(np.abs(observed - base[:, None]), axis=1)
        since = None if since is None else np.maximum(since, 0).astype(np.int32)
        return observed, since, base, SCALE_SHARE * np.where(largest > 0, largest, 1.0), trials

    def _period_starts(self, index: int, which: np.ndarray) -> np.ndarray:
        """On each row, the position of the series' report before it. With none, it lies before any row."""
        positions = self.positions(which)
        previous = self._previous[index][
            self.region[which, None], np.clip(positions, 0, len(self.panel.dates) - 1)
        ]
        return np.where(previous < 0, positions[:, :1] - 1, np.minimum(previous, positions))

    @functools.cached_property
    def _previous(self) -> list[np.ndarray]:
        return [previous_report(self.reported(index)) for index in range(len(self.objective.signals))]

    @functools.cached_property
    def trials(self) -> list[Any]:
        """For each binomial series, the number tested by region and day."""
        return [trials_of(self.panel, series, index) for index, series in enumerate(self.request.series)]

    def model_times(self, which: np.ndarray) -> np.ndarray:
        """The model's own t on the first date of some windows."""
        if self.request.epoch is not None:
            return self.panel.days(self.first[which]) - _epoch(self.request, self.panel)
        return np.full(len(which), float(-self.objective.knots_from))

    def _clock(self, which: np.ndarray) -> tuple[Any, Any] | None:
        model, x = self.objective.model, self.objective.initial
        dated, moved = shapes(model, x).dated, self.request.epoch is not None or self.objective.knots_from
        if not dated and not (moved and (depends_on_time(model, x) or self.placed_knots)):
            return None
        times = self.model_times(which).astype(float)
        return times, self.panel.days(self.first[which]) - times if dated else None

    @property
    def placed_knots(self) -> list[str]:
        """The varying parameters whose knots the user placed."""
        return [name for name, how in self.request.varying.items() if isinstance(how, Varying) and how.at]

    def knots(self, name: str, which: np.ndarray) -> np.ndarray:
        """The earliest and latest times of a parameter's placed knots, of shape (windows, knots, 2)."""
        at: Any = self.request.varying[name]
        ends = [knot if isinstance(knot, tuple) else (knot, knot) for knot in at.at]
        dated = are_dates(ends[0][0])
        if dated and not self.panel.dated:
            raise InputError(
                f"The knots of {name} are dates, but the data count time in numbers. Give numbers."
            )
        numbers = np.array([[parse_day(end, dated) for end in pair] for pair in ends])
        return (
            numbers
            - (self.panel.days(self.first[which]) if dated else self.model_times(which))[:, None, None]
        )

    def covariate_schedules(self, index: int) -> dict[str, Any]:
        """One window's covariates from its first date on. They go on beyond it, as far as they were reported."""
        region, zero = self.region[index], self.panel.days(self.first[index])
        return {
            name: schedule_of(self.panel, each, region, zero)
            for name, each in self.request.covariates.items()
        }

    def _cuts(self) -> int:
        """The most jumps that can fall between two rows, in any window and for any values of the unknowns."""
        objective, steps = (
            self.objective,
            [each for each in self.request.covariates.values() if not each.smooth],
        )
        if self.request.zero_at_origin or not (
            schedules_of(objective.model)
            or implies_jumps(objective.model, objective.initial)
            or self.placed_knots
            or (
                (self.request.varying or steps) and (objective.order is not None or not self.panel.whole_days)
            )
        ):
            return 0
        which = np.unique(self.first, return_index=True)[1]
        windows = self.windows(which)
        # The jumps that differ between two arbitrary points of the search are those that it can move.
        one, other = jax.device_get(
            [_jumps(objective, np.full(objective.size, z), windows) for z in (0.37, 0.81)]
        )
        movable = (one != other).any(axis=0)
        # Fractional steps are equal, so where the rows are not, a jump on a row may lie inside a step.
        uneven = objective.order is not None and (windows.lead is not None or windows.times is not None)
        spare = int(movable.sum()) + int(uneven and len(movable) > 0)
        return max(
            cuts_needed(jumps[~movable], times, spare)
            for jumps, times in zip(one, self.times(which), strict=True)
        )

    def obstacles(self, windows: Window) -> np.ndarray:
        """Why each window cannot be fitted, or an empty string."""
        points = sum(np.isfinite(each).sum(axis=1) for each in windows.observed)
        pairs = list(zip(windows.observed, windows.base, strict=True))
        moving = sum((np.abs(each - base[:, None]) > 0).sum(axis=1) for each, base in pairs)
        people = [
            y
            for y, signal in zip(windows.observed, self.objective.signals, strict=True)
            if not signal.of_outputs
        ]
        crowded = sum(((each > windows.population[:, None]).sum(axis=1) for each in people), 0 * points)
        # A penalty ties knots together, so they need no points of their own. Nor does what other windows, or a prior
        # of the user's, can fix.
        needed = sum(
            1 if each.curve and each.curve.penalty else math.prod(each.shape)
            for each in self.objective.unknowns
            if each.link == "own"
        )
        needed -= sum(each.rows for each in self.objective.beliefs if not (each.weak or each.once))
        conditions: list[Any] = [points == 0, moving == 0, points < needed, crowded > 0]
        return np.select(conditions, OBSTACLES, "")


def _epoch(request: Request, panel: Panel) -> float:
    if request.epoch is None or (request.from_epoch and not isinstance(request.epoch, str)):
        return float(request.epoch or 0)
    return Day.of(request.epoch, panel.dated).number


@compiled_plainly
def _jumps(objective: Objective, z: Any, windows: Window) -> Any:
    return jax.vmap(lambda window: jump_times(*objective.at(z, window)[:2]))(windows)
