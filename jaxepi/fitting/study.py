"""A request laid over a panel of data: the problem, and each window's arrays on demand."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from ..core.equations import initial_state
from ..core.errors import InputError
from ..core.model import Model
from ..estimation.series import signals_for
from ..data.panel import Panel
from ..estimation.likelihoods import LOSSES, SCALE_SHARE
from .objective import Problem, Window
from .request import REST, Request
from .choose_unknowns import Influence, choose_unknowns, influence

MOST_UNKNOWNS = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """All the windows of one call of `fit`. `region`, `first` and `last` are positions in the panel.

    Attributes:
        lead: The days by which the model starts before each window. The first count of a flow covers the
            reporting interval that ends on its date, so with a flow the model starts one interval early.
        rows: The length of every window's arrays, padded so that similar requests share a compiled program.
        idle: What was to be fitted but cannot affect the observed series.
    """

    request: Request
    panel: Panel
    region: np.ndarray
    first: np.ndarray
    last: np.ndarray
    problem: Problem
    influence: Influence
    idle: tuple[str, ...]
    lead: int
    rows: int

    @classmethod
    def of(cls, model: Model, request: Request, panel: Panel, spans: tuple[np.ndarray, ...]) -> "Study":
        given = {name: value for name, value in request.initial.items() if value != REST}
        rest = next((name for name in request.initial if name not in given), None)
        if rest is not None and np.isnan(panel.population).any():
            raise InputError(f"{rest} is the rest of the population, so give population (--population).")
        if panel.interval > 1 and any(series.weekday for series in request.observe.values()):
            raise InputError(f"Weekday effects need daily data, but these are {panel.interval} days apart.")
        x = initial_state(model, given)
        signals = signals_for(model, x, request.observe)
        lead = 0 if all(signal.kind == "level" for signal in signals) else panel.interval
        days = int((spans[2] - spans[1]).max()) + lead
        found = influence(model, x, signals)
        unknowns, idle = choose_unknowns(model, x, signals, request, found, days)
        order: Any = None if request.order is None else np.asarray(np.mean(request.order))
        live = tuple(name for name in x if name in found.live)
        # NumPy arrays belong to no device and take the precision of the program that they enter.
        problem = jax.device_get(Problem(model, x, signals, order, unknowns, live, rest, request.loss))
        if problem.size > MOST_UNKNOWNS:
            raise InputError(
                f"Each window has {problem.size:,} unknowns, above the limit of {MOST_UNKNOWNS:,}. Space the "
                "knots further apart, shorten the windows or fix some parameters."
            )
        sizes = (size << power for power in itertools.count() for size in (32, 48))
        rows = next(size for size in sizes if size > days)
        return cls(request, panel, spans[0], spans[1], spans[2], problem, found, idle, lead, rows)

    def __len__(self) -> int:
        return len(self.first)

    def cut(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """From values by region and day, those of some windows by row, with NaN past their ends."""
        days = self.first[which, None] - self.lead + np.arange(self.rows)
        inside = (days >= 0) & (days < values.shape[1]) & (days <= self.last[which, None])
        return np.where(
            inside, values[self.region[which, None], np.clip(days, 0, values.shape[1] - 1)], np.nan
        )

    def dates(self, positions: np.ndarray) -> np.ndarray:
        """The dates, or day numbers, at positions of the panel's calendar."""
        return self.panel.dates[0] + positions

    def reported(self, index: int) -> np.ndarray:
        """The values of the series at this place in `observe`, by region and day."""
        return self.panel.values[:, :, index]

    def windows(self, which: np.ndarray) -> Window:
        """The data of some windows, on the first axis. Their units are left at one."""
        loss, rows = LOSSES[self.request.loss], np.arange(self.rows)
        series = []
        for index, signal in enumerate(self.problem.signals):
            observed, since, base = self.cut(self.reported(index), which), None, np.zeros(len(which))
            if signal.kind == "new":
                since = np.broadcast_to(np.maximum(rows - self.lead, 0), observed.shape)
            elif signal.kind == "cumulative":
                previous = previous_report(observed)
                if loss.counts:
                    since = np.maximum(previous, 0)
                    observed = observed - np.take_along_axis(observed, since, axis=1)
                else:
                    anchor = np.argmax(np.isfinite(observed), axis=1)
                    since = np.broadcast_to(anchor[:, None], observed.shape)
                    base = np.nan_to_num(observed[np.arange(len(which)), anchor])
                observed[previous < 0] = np.nan
            observed[:, : self.lead] = np.nan
            if not loss.signed:
                observed[observed < 0] = np.nan
            largest = np.fmax.reduce(np.abs(observed - base[:, None]), axis=1)
            since = None if since is None else since.astype(np.int32)
            series.append((observed, since, base, SCALE_SHARE * np.where(largest > 0, largest, 1.0)))
        observed, since, base, scale = zip(*series, strict=True)
        start = self.dates(self.first[which] - self.lead).astype(int)
        weekday = ((start + 3) % 7).astype(np.int32)  # 1970-01-01 was a Thursday.
        unit = np.ones((len(which), self.problem.size))
        return Window._make(
            [observed, since, base, scale, unit, self.panel.population[self.region[which]], weekday]
        )

    def obstacles(self, windows: Window) -> np.ndarray:
        """Why each window cannot be fitted, or an empty string."""
        points = sum(np.isfinite(each).sum(axis=1) for each in windows.observed)
        pairs = list(zip(windows.observed, windows.base, strict=True))
        moving = sum((np.abs(each - base[:, None]) > 0).sum(axis=1) for each, base in pairs)
        crowded = sum((each > windows.population[:, None]).sum(axis=1) for each in windows.observed)
        # A penalty ties knots together, so they need no points of their own.
        needed = sum(
            1 if each.varying and each.varying.penalty else int(np.prod(each.shape))
            for each in self.problem.unknowns
        )
        conditions: list[Any] = [points == 0, moving == 0, points < needed, crowded > 0]
        return np.select(conditions, ["no_data", "all_zero", "too_few_points", "over_population"], "")

    @functools.cached_property
    def guide(self) -> tuple[int, bool, np.ndarray]:
        """The series that best shows how many are infected, whether it counts them, and its daily activity.

        The activity is the number infected if the series counts them, and otherwise its change in a day.
        """
        signals, infected = self.problem.signals, self.problem.model.infected
        direct = [s.kind == "level" and any(name in infected for name, _ in s.terms) for s in signals]
        index = direct.index(True) if any(direct) else 0
        values = self.reported(index)
        if signals[index].kind == "new":
            values = values / self.panel.interval
        elif not direct[index]:
            previous = np.maximum(previous_report(values), 0)
            gaps = np.arange(values.shape[1]) - previous
            values = np.abs(values - np.take_along_axis(values, previous, axis=1)) / np.where(
                gaps, gaps, np.nan
            )
        return index, direct[index], np.maximum(values, 0) / signals[index].fraction


def previous_report(values: np.ndarray) -> np.ndarray:
    """For each position on the last axis, that of the last value before it, or -1."""
    latest = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(values.shape[1]), -1), axis=1)
    return np.concatenate([np.full((len(values), 1), -1), latest[:, :-1]], axis=1)
