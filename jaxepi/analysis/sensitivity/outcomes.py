"""Outcomes, which are functions from a model to one number, and their values over many parameter sets."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.batching import Runner
from ...backend.compiling import compiled_plainly
from ...backend.placement import JobMethods
from ...core.arrays import as_floats, as_times, is_traced
from ...core.equations import initial_state
from ...core.errors import InputError, SolveError, require_names, warn
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, require_ode
from ...core.parameters import checked_value, declared, schedules_of, with_values
from ...core.results.trajectory import Trajectory, total
from ...core.state import State
from ...dynamics.simulate import simulate
from ..flow_graph import model_and_population, new_infections
from ..reproduction import require_defined, settled_r0, starting_guess

Outcome = Callable[[Model], Any]


class Simulated(JobMethods, eqx.Module):
    """An outcome that is read off a simulation."""

    label: ClassVar[str]
    initial: dict[str, Any]
    times: Any

    def __init__(self, initial: Mapping[str, Any], times: Any) -> None:
        if not isinstance(initial, Mapping):
            raise InputError(
                f'The initial state must be a dict such as {{"S": 990, "I": 10}}, not {initial!r}.'
            )
        values = {name: as_floats(value, f"The initial {name}") for name, value in initial.items()}
        # A plain 0 stays a Python number, so that it can still take the shape of its neighbours under `jit`.
        self.initial = {n: v if is_traced(v) or v.ndim or np.asarray(v) else 0 for n, v in values.items()}
        self.times = as_times(times)

    @abc.abstractmethod
    def __call__(self, model: Model) -> Float[Array, ""]: ...

    def simulate(self, model: Model) -> Trajectory:
        return simulate(model, self.initial, self.times, adjoint=diffrax.ForwardMode())


class TotalInfections(Simulated):
    """The outcome "new infections between the first time and the last". It differentiates in forward mode.

    Args:
        initial: The state at `times[0]`.
        times: The increasing times, in days.
    """

    label: ClassVar[str] = "total infections"

    def __call__(self, model: Model) -> Float[Array, ""]:
        course = self.simulate(model)
        names = new_infections(model, initial_state(model, self.initial))
        return jnp.asarray(sum(jnp.sum(course[name][-1]) for name in names))


class PeakInfected(Simulated):
    """The outcome "most people in the infected compartments at once". It differentiates in forward mode.

    Args:
        initial: The state at `times[0]`.
        times: The increasing times, in days, among which the peak is sought.
    """

    label: ClassVar[str] = "peak infected"

    def __call__(self, model: Model) -> Float[Array, ""]:
        return jnp.max(total(self.simulate(model), model.infected))


class R0(eqx.Module):
    """R0 as an outcome: NaN where it depends on a population that was not given."""

    label: ClassVar[str] = "R0"
    guess: State
    given: Any

    def __init__(self, model: Model, disease_free: Mapping[str, Any] | None) -> None:
        self.guess, given = starting_guess(model, disease_free)
        self.given = np.asarray(given)

    def __call__(self, model: Model) -> Float[Array, ""]:
        _, value, depends, _ = settled_r0(model, self.guess)
        return value * jnp.where(depends & ~self.given, jnp.nan, 1)


def as_outcome(
    model: Model | Outbreak, outcome: Outcome | None, disease_free: Any
) -> tuple[Model, Outcome, Any]:
    """The model, the outcome and the population that the arguments of a public function stand for."""
    if isinstance(model, Outbreak) and isinstance(outcome, Simulated):
        require_ode(model, "A simulated outcome")
    model, disease_free = model_and_population(model, disease_free)
    require_model(model)
    if outcome is None:
        return model, R0(model, disease_free), disease_free
    if isinstance(outcome, Mapping):
        raise InputError("The outcome must be a function. Pass a population by keyword: disease_free={...}.")
    if not callable(outcome) or isinstance(outcome, type):
        raise InputError(
            f"The outcome must be a function such as PeakInfected(initial, times), not {outcome!r}."
        )
    if isinstance(outcome, Simulated):
        initial_state(model, outcome.initial)
    return model, outcome, disease_free


def outcome_label(outcome: Outcome) -> str:
    """What to call an outcome in a table or plot."""
    name = getattr(outcome, "label", None) or getattr(outcome, "__name__", "outcome")
    return {"<lambda>": "outcome", "r0": "R0"}.get(name, name)


def is_traceable(model: Model, outcome: Outcome) -> bool:
    """Whether JAX can transform `outcome`. One that uses NumPy or `equilibria` is called value by value."""
    if isinstance(outcome, R0 | Simulated):
        return True
    try:
        result, traceable = eqx.filter_eval_shape(lambda model: jnp.asarray(outcome(model)), model), True
    except (TypeError, ValueError):  # A real mistake in it raises again here, with its own message.
        result, traceable = outcome(model), False
    if not hasattr(result, "shape") and not isinstance(result, int | float):
        raise InputError(f"The outcome must return one number, not {result!r}.")
    if np.shape(result) != ():
        raise InputError(
            f"The outcome must return one number, not shape {np.shape(result)}. Take a sum or max."
        )
    return traceable


def explain_failure(model: Model, outcome: Outcome) -> None:
    """Raise the error that says why `outcome` has no value for `model`."""
    if isinstance(outcome, R0):
        _, value, depends, _ = settled_r0(model, outcome.guess)
        require_defined(model, outcome.guess, value, bool(depends) and not outcome.given)
    outcome(model)
    raise SolveError(f"The {outcome_label(outcome)} of {model} is not a finite number. Check its parameters.")


def require_parameters(model: Model, values: Any, example: str) -> None:
    """Refuse anything but a dict whose keys are parameters of the model."""
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"Name the parameters to vary in a dict such as {example}, not {values!r}.")
    require_names("parameter", values, declared(model), type(model).__name__)


def block_size(outcome: Outcome) -> int:
    """How many parameter sets go into one call. It is fixed, so that every sweep shares one compilation."""
    if isinstance(outcome, R0):
        return int(np.clip(4096 // sum(value.size for value in outcome.guess.values()), 32, 1024))
    return 64


@compiled_plainly
def _block(outcome: Outcome, model: Model, values: dict[str, Any]) -> Array:
    return jax.vmap(lambda values: jnp.asarray(outcome(with_values(model, values)), float))(values)


def evaluate(model: Model, outcome: Outcome, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """The outcome for each row of `columns`, NaN where it fails. A value stands for all groups and times."""
    for name, column in columns.items():
        checked_value(model, name, column)
    count = len(next(iter(columns.values())))
    # Every constant parameter is batched, varied or not, so that the choice compiles nothing new.
    scheduled, now = schedules_of(model), model.at(0.0)
    own = {n: np.asarray(getattr(now, n)) for n in declared(model) if n in columns or n not in scheduled}
    model = with_values(model, dict.fromkeys(own))

    def rows(index: np.ndarray) -> dict[str, np.ndarray]:
        def one(name: str, value: np.ndarray) -> np.ndarray:
            chosen = (
                columns[name][index].reshape(index.shape + (1,) * value.ndim) if name in columns else value
            )
            return np.broadcast_to(chosen, index.shape + value.shape).astype(value.dtype)

        return {name: one(name, value) for name, value in own.items()}

    def row(index: int) -> Model:
        return with_values(model, jax.device_put(rows(np.asarray(index))))

    if not is_traceable(row(0), outcome):
        return np.array([_or_nan(outcome, row(index)) for index in range(count)])
    values = Runner().in_blocks(
        lambda index, _: _block(outcome, model, rows(index)), np.arange(count), block_size(outcome)
    )
    if np.isnan(values).all():
        explain_failure(row(0), outcome)
    return values


def _or_nan(outcome: Outcome, model: Model) -> float:
    try:
        return float(outcome(model))
    except SolveError:
        return np.nan


def warn_of_failures(values: np.ndarray, outcome: Outcome, consequence: str) -> None:
    """Say how many of `values` are NaN, if any are."""
    failed = int(np.isnan(values).sum())
    if failed:
        cause = "is undefined, or needs disease_free," if isinstance(outcome, R0) else "could not be computed"
        message = f"{outcome_label(outcome)} {cause} at {failed:,} of {values.size:,} points. {consequence}"
        warn(message)
