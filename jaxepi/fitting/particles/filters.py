"""Running filters on the windows of a study, and judging how each went."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ...backend.batching import Arrays, take
from ...backend.devices import require_memory
from ...core.arrays import require_count, require_positive
from ...core.equations import shapes, structure
from ...core.errors import InputError
from ...core.time.clock import changes_smoothly
from ...dynamics.stochastic.march import LANES
from ...dynamics.stochastic.methods import MOST_WINDOWS, checked_method
from ...estimation.series import Series, as_series
from ...estimation.whole_counts import OF_WHOLE_COUNTS, STAND_INS
from ..objective import Window
from ..study import Study
from .cloud import Chain, Cloud, Weighing
from .programs import KEPT, Glimpse, derived, filtered, started
from .stops import Stops, stops_of

# Up to this many people, every event is drawn by default.
FEW_PEOPLE = 5000
# A filter has collapsed if its best particle's log-likelihood is this far below a match: ten standard deviations.
FAR = 50.0
# It has also if, at this many reports running, one particle is worth more than all the others.
LONELY_REPORTS, LONELY_SIZE = 4, 1.5


def with_stand_ins(observe: Any, loss: str) -> tuple[dict[str, Series], str, list[str | None]]:
    """`observe` and `loss` as a fit of the ODE can take them, and each series' likelihood of whole counts, if any."""
    series = as_series(observe)
    own = [name if (name := each.loss or loss) in STAND_INS else None for each in series.values()]
    changed = {
        label: dataclasses.replace(each, loss=STAND_INS.get(each.loss or "", each.loss))
        for label, each in series.items()
    }
    return changed, STAND_INS.get(loss, loss), own


@dataclasses.dataclass(frozen=True, eq=False)
class Filters:
    """A study with the settings of its particle filters.

    Attributes:
        whole_counts: For each series, the name of its likelihood if that is one of whole counts.
    """

    study: Study
    whole_counts: list[str | None]
    particles: int
    method: str
    step: float

    @classmethod
    def of(
        cls, study: Study, whole_counts: list[str | None], particles: Any, method: Any, step: Any
    ) -> "Filters":
        """The settings checked, with defaults for those that are None."""
        objective, panel = study.objective, study.panel
        if objective.order is not None:
            raise InputError("The Markov chain has no fractional form. Leave out the order.")
        _require_whole_counts(study, whole_counts)
        model, x = objective.model, objective.initial
        method = checked_method(method, model, x, exact=0 < _people(study) <= FEW_PEOPLE)
        step = (
            (1.0 if method == "euler" else panel.spacing / 4)
            if step is None
            else require_positive(step, "step")
        )
        if (study.lengths(np.arange(len(study))).max() + study.leads.max()) / step > MOST_WINDOWS:
            raise InputError(
                f"A step of {step:g} cuts the reports into over {MOST_WINDOWS:,} pieces. Lengthen it."
            )
        return cls(study, whole_counts, require_count(particles, "particles", 2), method, step)

    def to_record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("whole_counts", "particles", "method", "step")}

    @classmethod
    def from_record(cls, study: Study, record: Mapping[str, Any]) -> "Filters":
        return cls(study, *(record[name] for name in ("whole_counts", "particles", "method", "step")))

    @functools.cached_property
    def numbers(self) -> int:
        """How many numbers one particle holds."""
        objective = self.study.objective
        flows = structure(objective.model, objective.initial)
        counted = [flows[name].rate.size for s in objective.signals if s.kind != "level" for name in s.names]
        own = sum(np.size(each) for each in objective.initial.values()) + objective.size
        return own + sum(counted) + sum(3 + signal.stages for signal in objective.signals)

    @property
    def width(self) -> int:
        """How many numbers one filter computes side by side: every compartment of every particle."""
        return self.particles * sum(np.size(each) for each in self.study.objective.initial.values())

    def require_memory(self, at_once: int) -> None:
        # Moving and resampling each hold a copy of the particles, beside a dozen numbers for the weights.
        require_memory(
            at_once * self.particles * (self.numbers + 4),
            f"{self.particles:,} particles" + f" in each of {at_once} filters" * (at_once > 1),
            "Ask for fewer particles.",
        )

    @functools.cached_property
    def chain(self) -> Chain:
        objective = self.study.objective
        stepped = (
            self.method != "gillespie"
            or self.study.request.varying
            or self.study.request.covariates
            or changes_smoothly(objective.model, objective.initial)
            or any(signal.stages for signal in objective.signals)
        )
        return Chain(
            dataclasses.replace(objective, unknowns=objective.unknowns.in_own_units()),
            np.asarray(self.particles, np.int32),
            np.asarray(self.step if stepped else np.inf),
            tuple(
                OF_WHOLE_COUNTS.get(name or "", each)
                for name, each in zip(self.whole_counts, objective.likelihoods, strict=True)
            ),
            self.method,
            math.ceil(self.particles / LANES) * LANES,
        )

    @property
    def quantities(self) -> list[str]:
        """What `FilterRun.summary` gives the mean and a band of, in order."""
        objective = self.study.objective
        outputs = shapes(objective.model, objective.initial).outputs
        return [*objective.initial, *self.study.panel.columns, "r_effective", *outputs]

    def on(self, index: int) -> "FilterRun":
        window = take(self.study.windows(np.array([index])), 0)
        return FilterRun(self, window, stops_of(self.study, index, window))


def _people(study: Study) -> float:
    """How many people there are, as far as the start, the population and the reports show."""
    sizes = [sum(np.sum(each) for each in study.objective.initial.values()), *study.panel.population]
    for index, signal in enumerate(study.objective.signals):
        values = np.nan_to_num(study.reported(index)) / signal.fraction
        sizes.append((values.sum(axis=1) if signal.kind == "new" else values).max())
    return float(np.nanmax(sizes))


def _require_whole_counts(study: Study, whole_counts: list[str | None]) -> None:
    for index, (series, name) in enumerate(zip(study.request.series, whole_counts, strict=True)):
        signal = study.objective.signals[index]
        if name == "exact" and (signal.stages or series.weekday):
            raise InputError(
                f"With a delay or weekday factors {series.column!r} is expected in parts of people, so it cannot be "
                'exact. Use loss="poisson".'
            )
        values = study.reported(index)
        if name and (parts := values[np.nan_to_num(values) % 1 != 0]).size:
            raise InputError(
                f"The {name} likelihood is of whole people, but {series.column!r} holds {parts[0]:g}. Round it, or "
                'use loss="normal".'
            )


def has_collapsed(shortfall: Any, effective_size: Any, stops: Stops) -> Any:
    """Whether the filter collapses at each stop. The arrays may be NumPy's or JAX's."""
    reports = np.flatnonzero(np.isfinite(stops.observed).any(axis=1))
    # For each stop, the reports from it on.
    places = np.searchsorted(reports, np.arange(len(stops.time)))[:, None] + np.arange(LONELY_REPORTS)
    lonely = (effective_size[reports[np.minimum(places, len(reports) - 1)]] < LONELY_SIZE) & (
        places < len(reports)
    )
    return (shortfall > FAR) | (lonely.all(axis=1) & np.isin(np.arange(len(stops.time)), reports))


def seed_of(*numbers: int) -> np.ndarray:
    """The data of a random key for each combination of numbers."""
    return np.random.SeedSequence([len(numbers), *map(int, numbers)]).generate_state(2)


@dataclasses.dataclass(frozen=True, eq=False)
class FilterRun:
    """The filter of one window, ready to run at any values of the unknowns."""

    filters: Filters
    window: Window
    stops: Stops

    def chunks(self, first: int = 1) -> Iterator[tuple[Stops, np.ndarray]]:
        """The stops in padded chunks of one size, with their numbers from `first` on. Padding has the number 0."""
        count, size = len(self.stops.time), int(np.clip(2**21 // (KEPT * self.filters.numbers), 1, 32))
        for start in range(0, count, size):
            places = start + np.arange(size)
            yield self.stops.part(np.minimum(places, count - 1)), np.where(places < count, first + places, 0)

    def glimpses(
        self, values: Any, seed: np.ndarray, cloud: Cloud | None = None, first: int = 1
    ) -> Iterator[tuple[Cloud, Stops, Glimpse]]:
        """For each padded chunk of stops: the cloud after it, the stops, and a glimpse of each."""
        given = self.filters.chain, self.window, values
        cloud = started(*given, self.stops.cleared.shape[-1], seed) if cloud is None else cloud
        for stops, numbers in self.chunks(first):
            cloud, glimpse = filtered(*given, cloud, stops, numbers, seed)
            yield cloud, stops, glimpse

    def summary(self, values: Any, seed: np.ndarray, levels: Any = ()) -> Arrays:
        """The `status`, the stop at which it `ended`, and by stop each field of `Weighing`.

        With `levels` there are also the `extinction`, and the `means` and `quantiles` of `Filters.quantities`.
        All are NaN after a filter has ended.
        """
        count, parts = len(self.stops.time), []
        status, ended = ("filtered" if count else "no_data"), count
        for _, stops, glimpse in self.glimpses(values, seed) if count else ():
            parts.append(jax.device_get(glimpse.weighing)._asdict())
            if len(levels):
                parts[-1] |= self._described(values, stops, glimpse, levels)
            if (parts[-1]["failed"] | (parts[-1]["shortfall"] > FAR)).any():
                break
        size = len(self.filters.quantities)
        shapes = dict.fromkeys(Weighing._fields, ())
        if len(levels):
            shapes |= {"extinction": (), "means": (size,), "quantiles": (len(levels), size)}
        found = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
        for name in found if parts else ():
            whole = np.concatenate([part[name] for part in parts])[:count]
            found[name][: len(whole)] = whole
        collapsed = has_collapsed(found["shortfall"], found["effective_size"], self.stops)
        if len(bad := np.flatnonzero((found["failed"] == 1) | collapsed)):
            status, ended = "failed" if found["failed"][bad[0]] == 1 else "collapsed", bad[0]
        for name, each in found.items():
            each[ended + (name == "effective_size") :] = np.nan
        return found | {"status": np.asarray(status, "U16"), "ended": np.asarray(ended)}

    def _described(self, values: Any, stops: Stops, glimpse: Glimpse, levels: Any) -> Arrays:
        spreads = bool(self.filters.study.influence.susceptible)
        others = np.asarray(derived(self.filters.chain, self.window, values, stops.time, glimpse.x, spreads))
        totals = [np.asarray(each).reshape(*each.shape[:2], -1).sum(2) for each in glimpse.x.values()]
        sample = np.stack(
            [*totals, *np.moveaxis(np.asarray(glimpse.expected), 2, 0), *np.moveaxis(others, 2, 0)], 1
        )
        places = np.minimum((np.asarray(levels) * KEPT).astype(int), KEPT - 1)
        return {
            "extinction": np.asarray(glimpse.extinction),
            "means": np.concatenate([glimpse.means, others.mean(axis=1)], axis=1),
            "quantiles": np.sort(sample, axis=2)[..., places].swapaxes(1, 2),
        }

    def until(self, time: float) -> "FilterRun":
        """The same filter, ending at a time. It draws the same numbers up to the last report before that."""
        past = self.stops.part(self.stops.time <= time + 1e-9)
        if not len(past.time) or past.time[-1] < time - 1e-9:
            past = past.joined(self.stops.idle(np.array([float(time)])))
        return dataclasses.replace(self, stops=past)

    def last_cloud(self, values: Any, seed: np.ndarray) -> Cloud:
        return collections.deque(self.glimpses(values, seed), maxlen=1)[0][0]
