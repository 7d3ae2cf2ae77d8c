"""The fit as pure array functions: from search coordinates to predictions, the loss and its derivatives."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..analysis.flow_graph import wholly_susceptible
from ..analysis.generations import number_and_generation
from ..analysis.reproduction import reproduction_number
from ..analysis.steady_states.disease_free import disease_free_state
from ..backend.devices import on_cpu
from ..backend.rewriting import staged
from ..core.equations import FlowsAt
from ..core.model import Model
from ..core.parameters import with_values
from ..core.results.encoding import rebuilt
from ..core.state import State
from ..core.time.clock import with_clock
from ..core.time.schedules import Shifted
from ..dynamics.rollout import Equations, equations_of, rollout
from ..estimation.likelihoods import Likelihood, Noise, Pointwise
from ..estimation.signals import Observed, Signal, observed_field, observed_start, observed_values
from ..estimation.unknowns import Unknowns
from ..optimize.loop import Evaluation
from .knowledge.beliefs import Belief, Term
from .one_pass import in_one_pass

# Up to this many unknowns, problems share the vector lanes and the whole search is one kernel.
SMALL = 24


class Learned(NamedTuple):
    """What a window's loss takes from other windows, or from earlier rounds of its own fit.

    Attributes:
        share: One over the number of windows that are fitted together.
        centre: For a pooled coordinate, the mean of the normal from which all windows' values are drawn.
        precision: One over that normal's variance, and 0 for any other coordinate.
        smoothing: For a curve's coordinates, the factor on its roughness penalty.
    """

    share: Float[Array, ""]
    centre: Float[Array, " unknowns"]
    precision: Float[Array, " unknowns"]
    smoothing: Float[Array, " unknowns"]


class Window(NamedTuple):
    """One window's data, with a row for each day. Within a fit, times count from the window's first date.

    The first five fields have an item for each series. The last six are None where no window needs them.

    Attributes:
        observed: NaN where nothing is fitted.
        since: For a flow, the row from which each value counts.
        base: For a running total, its value at that row.
        scale: The size of a notable error in each series.
        trials: For a binomial series, the number tested on each row.
        unit: The unit of each search coordinate.
        weekday: The day of the week of row 0, Monday being 0.
        times: The time of each row, if the rows are not whole days.
        lead: The days from the initial state to the first date, if the initial state may not be on row 0.
        clock: The model's own t on the first date, and the number of the day on which its t is 0.
        knots: For each parameter whose knots the user placed, their times.
        covariates: For each parameter that follows a column, its value on each row.
    """

    observed: tuple[Float[Array, " rows"], ...]
    since: tuple[Int[Array, " rows"] | None, ...]
    base: tuple[Float[Array, ""], ...]
    scale: tuple[Float[Array, ""], ...]
    trials: tuple[Float[Array, " rows"] | None, ...]
    unit: Float[Array, " unknowns"]
    population: Float[Array, ""]
    weekday: Int[Array, ""]
    times: Float[Array, " rows"] | None = None
    lead: Float[Array, ""] | None = None
    clock: tuple[Float[Array, ""], Float[Array, ""] | None] | None = None
    knots: dict[str, Float[Array, " knots"]] | None = None
    covariates: dict[str, Float[Array, " rows"]] | None = None
    learned: Learned | None = None

    @property
    def spacing(self) -> float | None:
        """The time from each row to the next, if it is always the same."""
        return 1.0 if self.times is None and self.lead is None else None


class Score(NamedTuple):
    """A series' loss on some rows, with its slope and curvature in the prediction.

    `levels` has the place of its noise level, if that is unknown, with the same two for that coordinate.
    """

    loss: Array
    slope: Array
    weight: Array
    levels: list[tuple[int, Array, Array]]


class Setting(NamedTuple):
    """All that one point of the search stands for. The initial state belongs to `times[0]`."""

    model: Model
    initial: State
    signals: tuple[Signal, ...]
    weekdays: dict[int, Float[Array, " 7"]]
    order: Float[Array, ""] | None
    times: Float[Array, " rows"]


class Objective(eqx.Module):
    """What all windows of a fit share. Its arrays are the values that are not estimated.

    Attributes:
        levels: The dispersion or standard deviation of each series for which it is held.
        weekdays: Likewise its weekday factors.
        live: The compartments that the observed series depend on. No other is integrated.
        rest: The compartment, if any, that starts as the rest of the population.
        counted: The compartments that make up the population: the people, and not the vectors or the water.
        covariates: Each parameter that follows a column, with the kind of schedule that it becomes.
        rows: The length of every window's arrays, padded so that similar requests share a compiled program.
        lead_rows: How many rows come before the window's first date.
        knots_from: The time from which evenly spaced knots count.
        cuts: As in `Equations`.
        settles: Whether anyone moves when nobody is infected, so that R0 needs the state in which that ends.
        beliefs: The priors.
        for_sampling: Whether the loss is to be minus the log-density of the search's coordinates themselves.
        disjoint: Whether it is known that no two counts of a series cover the same day; see `suited_to`.
        wide_lanes: As in `rollout`.
    """

    model: Model
    initial: State
    signals: tuple[Signal, ...]
    order: Float[Array, ""] | None
    levels: dict[int, Float[Array, ""]]
    weekdays: dict[int, Float[Array, " 7"]]
    unknowns: Unknowns = eqx.field(static=True)
    likelihoods: tuple[Likelihood, ...] = eqx.field(static=True)
    live: tuple[str, ...] = eqx.field(static=True)
    rest: str | None = eqx.field(static=True)
    counted: tuple[str, ...] = eqx.field(static=True)
    covariates: tuple[tuple[str, type], ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    lead_rows: int = eqx.field(static=True)
    knots_from: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True)
    settles: bool = eqx.field(static=True, default=True)
    beliefs: tuple[Belief, ...] = ()
    for_sampling: bool = eqx.field(static=True, default=False)
    disjoint: bool = eqx.field(static=True, default=False)
    wide_lanes: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.unknowns.size

    def at(self, z: Float[Array, " unknowns"], window: Window) -> Setting:
        """The setting at a point of the search."""
        return self.setting(self.unknowns.values(z, window.unit), window)

    def setting(self, values: dict[str, Any], window: Window) -> Setting:
        """The model, initial state and reporting that these values of the unknowns give."""
        arrays = {
            "parameter": dict(vars(self.model)),
            "initial": dict(self.initial),
            "at": dict(window.knots or {}),
        }
        signals, weekdays, numbers = (
            list(self.signals),
            dict(self.weekdays),
            {"order": self.order, "lead": window.lead},
        )
        for unknown in self.unknowns:
            role, target, value = unknown.role, unknown.target, values[unknown.name]
            if role == "at" and window.clock is not None:
                value = value - window.clock[0]
            if role in arrays and not unknown.curve:
                arrays[role][target] = _with_entry(arrays[role].get(target), unknown.entry, value)
            elif role in ("fraction", "delay", "delay_sd"):
                signals[target] = with_values(signals[target], {role: value})
            elif role == "weekday":
                # The six unknowns are relative to Sunday, and the seven factors average one.
                weekdays[target] = 7 * jnp.append(value, 1) / (1 + jnp.sum(value))
            elif role in numbers:
                numbers[role] = value
        initial = arrays["initial"]
        if self.rest is not None:
            others = sum(initial[name].sum() for name in self.counted if name != self.rest)
            initial[self.rest] = jnp.maximum(window.population - others, 0)

        model = with_values(self.model, arrays["parameter"])
        if window.clock is not None:
            model = with_clock(model, self.initial, *window.clock)
        times = np.arange(self.rows, dtype=float) - self.lead_rows if window.times is None else window.times
        schedules = {
            name: rebuilt(kind, {"times": times, "values": (window.covariates or {})[name]})
            for name, kind in self.covariates
        }
        for unknown in self.unknowns:
            if unknown.curve:
                curve = unknown.curve.schedule(values[unknown.name], arrays["at"].get(unknown.target))
                schedules[unknown.target] = (
                    Shifted(curve, -self.knots_from, None) if self.knots_from else curve
                )
        if (lead := numbers["lead"]) is not None:
            # Rows before the initial state have no length, so the first step runs from the start to a row.
            times = jnp.where(times > -lead, times, -lead)
        model = with_values(model, schedules)
        return Setting(model, State(initial), tuple(signals), weekdays, numbers["order"], jnp.asarray(times))

    def obstacle_to_one_pass(self) -> str:
        """Why the Jacobian must be stored, if it must. `in_one_pass` and the generated kernel store none."""
        if self.order is not None:
            return "a fractional order needs the whole past"
        if self.size > SMALL:
            return f"it takes at most {SMALL} unknowns, and there are {self.size}"
        if not self.disjoint and any(each.kind == "new" for each in self.signals):
            return "some reports are closer together than the period that each counts"
        return ""

    def steps(self, substeps: int) -> Any:
        """The solver's steps from row to row, as a compiled program is to take them.

        Traced, they let one program serve all. But they size the fractional solver's memory, and a GPU would
        ask the host after each step whether to take another.
        """
        return np.int32(substeps) if self.order is None and on_cpu() else int(substeps)

    def system(self, setting: Setting) -> tuple[Equations, Any, Callable[[Any], Observed]]:
        """The equations of what is live, its start, and the function that adds the other compartments to it."""
        model, x, signals, *_, times = setting

        def whole(y: Any) -> Observed:
            return State({**x, **y[0]}), y[1]

        def live(y: Observed) -> Any:
            return {name: y[0][name] for name in self.live}, y[1]

        def field(t: Any, y: Any, _: Any, flows: FlowsAt) -> Any:
            return live(observed_field(model, signals, t, whole(y), flows))

        start = live(observed_start(model, signals, times[0], x))
        return equations_of(field, model, x, self.cuts), start, whole

    def integrate(
        self, setting: Setting, window: Window, substeps: Any, read: Callable[[Any, Observed], PyTree]
    ) -> PyTree:
        """`read` of the time and state on each row. Compartments that are not live keep their start."""
        equations, start, whole = self.system(setting)
        return rollout(
            equations,
            start,
            setting.times,
            substeps,
            read=lambda t, y: read(t, whole(y)),
            spacing=window.spacing,
            order=setting.order,
            directions=self.size,
            wide_lanes=self.wide_lanes,
        )

    def predict(self, z: Float[Array, " unknowns"], window: Window, substeps: Any) -> tuple[Array, ...]:
        """What each series should read on each row, with `substeps` solver steps from one to the next."""
        setting = self.at(z, window)
        readings = self.integrate(
            setting, window, substeps, lambda t, y: observed_values(setting.model, setting.signals, t, y)
        )
        return self.reported(setting, readings, window)

    def reported(self, setting: Setting, readings: tuple[Array, ...], window: Window) -> tuple[Array, ...]:
        """The predictions, from what each signal reads on each row."""
        predictions = []
        for index, (signal, value, since) in enumerate(
            zip(self.signals, readings, window.since, strict=True)
        ):
            if index in setting.weekdays:
                factors = jnp.asarray(setting.weekdays[index])[(window.weekday + jnp.arange(self.rows)) % 7]
                # A flow's factor applies to what each day adds to its total.
                added = jnp.diff(value, prepend=value[:1])
                value = factors * value if signal.kind == "level" else value[0] + jnp.cumsum(factors * added)
            if since is not None:
                value = window.base[index] + value - value[since]
            if (trials := window.trials[index]) is not None:
                value = trials * (value if signal.of_outputs else value / window.population)
            predictions.append(value)
        return tuple(predictions)

    def r0(self, setting: Setting) -> Float[Array, ""]:
        """R0, with everyone in the initial state made susceptible again."""
        model, t = setting.model, setting.times[0]
        people = wholly_susceptible(model, setting.initial)
        return reproduction_number(
            model, disease_free_state(model, people, t)[0] if self.settles else people, t
        )

    def believed(self, z: Float[Array, " unknowns"], window: Window) -> tuple[list[Term], Array]:
        """Each prior's term at a point of one window's search, and what they all add to its loss."""
        wanted, derived = {each.on for each in self.beliefs}, {}
        setting = self.at(z, window) if any(not each.places for each in self.beliefs) else None
        if setting and "r0" in wanted:
            derived["r0"] = self.r0(setting)
        if setting and wanted & {"r_start", "generation_time"}:
            found = number_and_generation(setting.model, setting.initial, setting.times[0])
            derived["r_start"], derived["generation_time"] = found
        terms = [each.term(self.unknowns, z, window.unit, derived) for each in self.beliefs]
        losses = (
            share * jnp.sum(each.loss - each.log_stretch if self.for_sampling else each.loss)
            for share, each in zip(self.shares(window), terms, strict=True)
        )
        return terms, sum(losses, jnp.zeros(()))

    # The methods below take one window, or many with the lanes as the last axis of every array.

    def noises(self, z: Array, window: Window) -> list[Noise]:
        """What each series' likelihood needs besides its predictions."""
        levels = dict(self.levels)
        for unknown in self.unknowns:
            if unknown.role in ("dispersion", "sd"):
                levels[unknown.target] = unknown.decode(z[unknown.first], window.unit[unknown.first])
        return [
            Noise(levels.get(k, 1.0), *each)
            for k, each in enumerate(zip(window.scale, window.trials, strict=True))
        ]

    def pointwise(
        self, function: Pointwise, index: int, predicted: Array, noise: Noise, window: Window
    ) -> Array:
        """One of a likelihood's functions on each row of a series, and 0 where nothing is observed."""
        seen = ~jnp.isnan(window.observed[index])
        # Masked on the way in too, since a NaN there would reach the derivatives.
        y, mean = jnp.where(seen, window.observed[index], 1), jnp.where(seen, predicted, 1)
        if noise.trials is not None:
            noise = noise._replace(trials=jnp.where(seen, noise.trials, 2))
        return jnp.where(seen, function(y, mean, noise), 0)

    def misfit(self, z: Array, predictions: tuple[Array, ...], window: Window) -> Any:
        """The loss of the predictions, without the roughness penalty."""
        series = enumerate(zip(self.likelihoods, predictions, self.noises(z, window), strict=True))
        return sum(
            self.pointwise(each.loss, k, mean, noise, window).sum(0) for k, (each, mean, noise) in series
        )

    def scores(self, z: Array, predictions: tuple[Array, ...], window: Window) -> Iterator[Score]:
        """Each series' score on the rows of `window`, which may be a single one."""
        series = zip(self.likelihoods, predictions, self.noises(z, window), strict=True)
        for index, (likelihood, predicted, noise) in enumerate(series):

            def losses(mean: Array, level: Any = noise.level, k: int = index, noise: Noise = noise) -> Array:
                return self.pointwise(self.likelihoods[k].loss, k, mean, noise._replace(level=level), window)

            each, slope = jax.jvp(losses, (predicted,), (jnp.ones_like(predicted),))
            weight, levels = self.pointwise(likelihood.curvature, index, predicted, noise, window), []
            for unknown in self.unknowns:
                if unknown.role == likelihood.level and unknown.target == index:
                    # The level is orthogonal to the mean, so it only adds to its own diagonal entry.
                    score = jax.jvp(functools.partial(losses, predicted), (noise.level,), (noise.level,))[1]
                    bend = likelihood.level_curvature
                    bends = (
                        score**2 if bend is None else self.pointwise(bend, index, predicted, noise, window)
                    )
                    levels.append((unknown.first, score, bends))
            yield Score(each, slope, weight, levels)

    def shares(self, window: Window) -> list[Any]:
        """How much of each prior counts in this window."""
        return [window.learned.share if each.once and window.learned else 1.0 for each in self.beliefs]

    def penalty(self, z: Array, window: Window) -> Any:
        """All of the loss but the misfit: the curves' roughness, the pull of any pool, and minus the log-prior."""
        if z.ndim == 1:
            return self.penalty(z[:, None], jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], window))[
                0
            ]
        priors = jax.vmap(self.believed, -1, -1)(z, window)[1] if self.beliefs else 0.0
        return self._quadratic(z, window).value + priors

    # These take many windows.

    def _quadratic(self, z: Float[Array, "unknowns lanes"], windows: Window) -> Evaluation:
        """The curves' roughness and the pull of any pool."""
        matrix = self.unknowns.roughness()
        gradient = jnp.tensordot(matrix, z, 1) if matrix.any() else jnp.zeros_like(z)
        curvature = jnp.broadcast_to(jnp.asarray(matrix)[:, :, None], (self.size, *z.shape))
        if (learned := windows.learned) is None:
            return Evaluation(jnp.sum(z * gradient, axis=0) / 2, gradient, curvature)
        gradient, pull = learned.smoothing * gradient, learned.precision * (z - learned.centre)
        return Evaluation(
            jnp.sum(z * gradient + (z - learned.centre) * pull, axis=0) / 2,
            gradient + pull,
            learned.smoothing * curvature + np.eye(self.size)[:, :, None] * learned.precision,
        )

    def linearised(
        self, z: Float[Array, "unknowns lanes"], windows: Window, substeps: Any
    ) -> tuple[Any, Any]:
        """For each series the predictions `(rows, lanes)` and their Jacobian `(rows, unknowns, lanes)`."""
        return with_jacobian(lambda z, window: self.predict(z, window, substeps), z, windows)

    def penalties(self, z: Float[Array, "unknowns lanes"], windows: Window) -> tuple[Array, Array, Array]:
        """`penalty` with its gradient and Gauss-Newton matrix."""
        value, gradient, curvature, _ = self._quadratic(z, windows)
        if self.beliefs:
            (terms, loss), (changes, slope) = with_jacobian(self.believed, z, windows)
            value, gradient = value + loss, gradient + slope
            for belief, share, term, change in zip(
                self.beliefs, self.shares(windows), terms, changes, strict=True
            ):
                weighted = share * belief.prior.stiffness(term.scaled)[:, None] * change.scaled
                curvature += jnp.sum(weighted[:, :, None] * change.scaled[:, None], axis=0)
        return value, gradient, curvature

    def evaluate(self, z: Float[Array, "unknowns lanes"], windows: Window, substeps: Any) -> Evaluation:
        """The penalised loss with its gradient and Gauss-Newton matrix."""
        if not on_cpu() and not self.obstacle_to_one_pass():
            return in_one_pass(self, z, windows, substeps)
        value, gradient, curvature = self.penalties(z, windows)
        predictions, jacobians = self.linearised(z, windows, substeps)
        for score, jacobian in zip(self.scores(z, predictions, windows), jacobians, strict=True):
            value, gradient, curvature = _accumulate((value, gradient, curvature), *score[:3], jacobian)
            for place, slope, bend in score.levels:
                own = np.eye(self.size)[place][:, None]
                gradient += own * slope.sum(0)
                curvature += own[:, None] * own * bend.sum(0)
        return Evaluation(value, gradient, curvature)


def with_jacobian(function: Callable[..., PyTree], z: Float[Array, "unknowns lanes"], *data: PyTree) -> Any:
    """`function(z, *data)` in each lane, and its derivatives, whose last two axes are the unknowns and the lanes."""

    def in_lanes(z: Array) -> PyTree:
        return jax.vmap(staged(function), -1, -1)(z, *data)

    # Directions outside lanes, unlike `vmap(jacfwd(...))`, so that the lanes stay innermost in memory.
    directions = jnp.broadcast_to(jnp.eye(len(z))[:, :, None], (len(z), *z.shape))
    return jax.vmap(lambda direction: jax.jvp(in_lanes, (z,), (direction,)), out_axes=(None, -2))(directions)


def _with_entry(array: Any, entry: tuple[int, ...] | None, value: Any) -> Any:
    """`value`, or `array` with it as one entry. A mask serves, since a scatter cannot be part of a kernel."""
    if entry is None:
        return value
    chosen = np.zeros(np.shape(array), bool)
    chosen[entry] = True
    return jnp.where(chosen, value, array)


def _accumulate(totals: Any, each: Array, slope: Array, weight: Array, jacobian: Array) -> tuple[Array, ...]:
    """Add one series to the loss and the normal equations. Rows without data may hold anything, even NaN."""
    value, gradient, curvature = totals
    if jacobian.shape[1] > SMALL:
        jacobian = jnp.where(weight[:, None] != 0, jacobian, 0)
        gradient += jnp.einsum("rl,rul->ul", slope, jacobian)
        curvature += jnp.einsum("rul,rvl->uvl", weight[:, None] * jacobian, jacobian)
        return value + each.sum(0), gradient, curvature

    def add(totals: Any, row: Any) -> tuple[Any, None]:
        each, slope, weight, jacobian = row
        jacobian = jnp.where(weight != 0, jacobian, 0)
        outer = weight * jacobian[:, None] * jacobian
        return (totals[0] + each, totals[1] + slope * jacobian, totals[2] + outer), None

    # Unrolled because LLVM turns a short loop body over the lanes into scalar code, and vectorises a long one.
    totals = (value + 0 * each[0], gradient, curvature)
    return jax.lax.scan(add, totals, (each, slope, weight, jacobian), unroll=8 if each.shape[1] > 1 else 1)[0]
