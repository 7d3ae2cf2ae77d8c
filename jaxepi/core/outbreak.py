"""`Outbreak`: a model with its state on a date. Every method starts from one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..backend.compiling import signature
from ..backend.placement import JobMethods, job
from .arrays import as_order, is_traced
from .equations import checked_state, initial_state, keep_current
from .errors import InputError, warn
from .model import Model
from .parameters import schedules_of, with_values
from .results.stored_names import storable
from .state import State
from .time.calendar import DateLike, Day, are_dates
from .time.clock import with_clock
from .time.schedules import Interpolated, Spliced


@storable("Past")
class Past(NamedTuple):
    """Where a fractional derivative's memory begins: so many days before the outbreak's date, in this state."""

    age: Any
    state: State


@storable("Outbreak")
class Outbreak(JobMethods, eqx.Module):
    """A model with its state on a date. Any function that takes `model, initial` takes one in their place.

    Fits, tracks and plans give one by `.at(date)`. Times then count from its date, and seasons, schedules and
    covariates carry on from there.

    One from a posterior holds many equally likely draws, on the first axis of all its arrays. `simulate`, `r0`
    and `optimal_control` take it whole. For other methods choose a `draw`, or map over it with `jax.vmap`.

    Args:
        model: The model. Its schedules may be given by date.
        state: The compartments on `date`. One that is left out is 0.
        date: A date, or a number for data that count time in numbers.
        epoch: The date on which the model's own `t` is 0. By default, `date`.
        covariates: Parameters that follow reported values, as pandas series by date. They are linear between
            reports.
        order: The order of a Caputo derivative in place of the ODE. Its memory begins on `date`.

    Attributes:
        model: The model, with t counted from `date`.
        state: The compartments.
        order: The fractional order, or None for the ODE.
    """

    model: Model
    state: State
    order: Float[Array, ""] | None
    _day: Day | None = eqx.field(static=True)
    _past: Past | None
    # The number of each draw. Under `vmap` it loses its axis with the other arrays, which leaves one outbreak.
    _draws: Any = None

    @job
    def __init__(
        self,
        model: Model,
        state: Mapping[str, Any],
        date: DateLike | None = None,
        *,
        epoch: DateLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        order: Any = None,
    ) -> None:
        self.state = initial_state(model, state)
        given = epoch if date is None else date
        self._day = day = None if given is None else Day.of(given)
        elapsed = 0.0 if day is None or epoch is None else -day.until(epoch)
        model = with_clock(model, self.state, elapsed, day.number - elapsed if day and day.dated else None)
        self.model, self._past, self._draws = model, None, None
        self.order = None if order is None else as_order(order)
        if covariates is not None:
            self.model = _with_values(model, self.state, day, _covariate_schedules(covariates, day))

    @property
    def date(self) -> Any:
        """The date of `state`, or None if it has none."""
        return None if self._day is None else self._day.date

    @property
    def draws(self) -> int | None:
        """How many draws it holds, or None if it is a single outbreak."""
        return len(self._draws) if np.ndim(self._draws) else None

    def draw(self, index: Any) -> "Outbreak":
        """One of its draws or, for a slice or an array of numbers, several."""
        if self.draws is None:
            raise InputError("This is a single outbreak, so it has no draws to choose from.")
        return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, self)

    @staticmethod
    def stack(outbreaks: Sequence["Outbreak"]) -> "Outbreak":
        """Single outbreaks of one model and date, as the equally likely draws of one."""
        singles = [
            with_values(as_outbreak(each, None), {"_draws": np.asarray(k)})
            for k, each in enumerate(outbreaks)
        ]
        if len({signature(each) for each in singles}) != 1:
            raise InputError(
                "Only outbreaks with the same model, date, groups and kinds of schedule can be stacked."
            )
        return jax.tree.map(
            lambda *leaves: np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0], *singles
        )

    def replace(self, **values: Any) -> "Outbreak":
        """A copy in which some parameters have other values from its date on: what would happen if.

        A schedule's times count from that date, or are dates.
        """
        if self.draws is not None:
            return eqx.filter_vmap(lambda one: one.replace(**values))(self)
        model = _with_values(self.model, self.state, self._day, values)
        if self._past is not None:  # The memory is of the past as it was.
            spliced = {n: Spliced(getattr(self.model, n), getattr(model, n), np.zeros(())) for n in values}
            model = with_values(model, spliced)
        return with_values(self, {"model": model})

    def __repr__(self) -> str:
        when = "" if self._day is None else f" on {self._day}"
        if self.draws is not None:
            return f"Outbreak({type(self.model).__name__}{when}: {self.draws:,} draws)"
        order = "" if self.order is None or is_traced(self.order) else f", in order {float(self.order):g}"
        return f"Outbreak({self.model!r}{when}{order}: {self.state!r})"


def _with_values(model: Model, x: State, day: Day | None, values: Mapping[str, Any]) -> Model:
    return with_clock(model.replace(**values), x, 0.0, day.number if day and day.dated else None)


def _covariate_schedules(covariates: Any, day: Day | None) -> dict[str, Interpolated]:
    if not isinstance(covariates, Mapping) or not all(
        hasattr(each, "dropna") for each in covariates.values()
    ):
        raise InputError(
            'covariates must map parameters to pandas series by date, such as {"travel": mobility}.'
        )
    schedules = {}
    for name, series in covariates.items():
        series = series.dropna().sort_index()
        dated = are_dates(series.index)
        if dated and not (day and day.dated):
            raise InputError(f"The covariate of {name} is by date, so give the outbreak a date.")
        times = [(day or Day(0, False)).until(each) for each in series.index]
        if not times or times[0] > 0:
            raise InputError(
                f"The covariate of {name} has no value on or before the outbreak's date. Add one."
            )
        schedules[name] = Interpolated(times, series.to_numpy())
    return schedules


def outbreak_of(model: Model, state: State, day: Day | None, order: Any = None, past: Any = None) -> Outbreak:
    """An outbreak from parts that are already checked, with the model's t counted from `day`."""
    made = object.__new__(Outbreak)
    vars(made).update(model=model, state=state, order=order, _day=day, _past=past, _draws=None)
    return made


def day_of(outbreak: Outbreak) -> Day | None:
    return outbreak._day


def past_of(outbreak: Outbreak) -> Past | None:
    return outbreak._past


def as_outbreak(model: Model | Outbreak, initial: Mapping[str, Any] | None) -> Outbreak:
    """What the first two arguments of an entry point stand for."""
    if not isinstance(model, Outbreak):
        return outbreak_of(model, checked_state(model, initial), None)  # pyright: ignore[reportArgumentType]
    if initial is not None:
        raise InputError(
            "An Outbreak holds its own state. Leave out the initial state, or pass outbreak.model."
        )
    if model.draws is not None:
        raise InputError(
            f"This outbreak holds {model.draws:,} draws, and this method takes one. Choose it with .draw(0), or map "
            "over them with jax.vmap."
        )
    keep_current(model.model, model.state)
    return model


def require_ode(outbreak: Outbreak, method: str) -> None:
    """Refuse a fractional outbreak in a method that has no fractional form."""
    if outbreak.order is not None:
        raise InputError(
            f"{method} has no fractional form, and this outbreak is of fractional order. To drop the order "
            "knowingly, pass Outbreak(outbreak.model, outbreak.state, outbreak.date)."
        )


def later(outbreak: Outbreak, days: float, state: State) -> Outbreak:
    """The same outbreak so many days on, where it has come to `state`."""
    past = None
    if outbreak.order is not None and (outbreak._past is not None or days > 0):
        age, first = outbreak._past or (0.0, outbreak.state)
        past = Past(np.asarray(age + days, float), first)
    day = (outbreak._day or Day(0, False)).after(days)
    return outbreak_of(
        with_clock(outbreak.model, state, days), jax.device_put(state), day, outbreak.order, past
    )


def beginning(outbreak: Outbreak) -> Outbreak:
    """The outbreak where its fractional memory begins, or itself if it has none."""
    if outbreak._past is None:
        return outbreak
    age, state = float(outbreak._past.age), outbreak._past.state
    day = outbreak._day and outbreak._day.after(-age)
    return outbreak_of(with_clock(outbreak.model, state, -age), state, day, outbreak.order)


def warn_beyond_covariates(outbreak: Outbreak, horizon: Any) -> None:
    """Say which covariates are held at their last report for part of the next `horizon` days."""
    for name, schedule in schedules_of(outbreak.model).items():
        if isinstance(schedule, Interpolated) and not is_traced((schedule.times, horizon)):
            last = float(np.asarray(schedule.times)[-1])
            if horizon > last + 1e-9:
                warn(
                    f"The covariate of {name} ends on {(outbreak._day or Day(0, False)).after(last)}, so its last "
                    f"value is held from then on. For another course, use outbreak.replace({name}=...)."
                )
