"""The reproduction number and the growth rate in the course of an epidemic."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from ..backend.compiling import compiled_plainly
from ..backend.placement import job
from ..core.aliases import with_released_columns
from ..core.equations import flows_at, keep_current, structure
from ..core.errors import InputError
from ..core.model import Model, require_model
from ..core.outbreak import Outbreak, as_outbreak
from ..core.results.result import Result
from ..core.results.stored_names import storable
from ..core.results.trajectory import Trajectory
from ..core.state import State
from ..core.structure.groups import grouping
from .carriers import carries_infection, require_listed_carriers, with_declared_carriers
from .flow_graph import accumulators, moved_into, new_infections, populations, without_infection
from .next_generation import linearised, newly_infected, next_generation_radius, spectral_radius

if TYPE_CHECKING:
    import pandas as pd


@storable("Reproduction")
class Reproduction(Result, eqx.Module):
    """How fast infection spreads along a trajectory.

    Attributes:
        times: The times, in days.
        number: The effective reproduction number at each.
        growth_rate: The exponential growth rate a day. It is positive exactly when `number` is above 1.
    """

    times: Float[Array, " times"]
    number: Float[Array, " times"]
    growth_rate: Float[Array, " times"]

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return "complete" if np.isfinite(self.number).all() else "incomplete"

    def findings(self) -> list[str]:
        """The effective reproduction number at the first time and at the last."""
        first, last = float(self.number[0]), float(self.number[-1])
        return [
            f"The effective reproduction number goes from {first:.4g} to {last:.4g} on day {self.times[-1]:g}."
        ]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each `time`, with `r_effective` and `growth_rate`."""
        import pandas as pd

        columns = {"time": self.times, "r_effective": self.number, "growth_rate": self.growth_rate}
        return with_released_columns(
            pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
        )


@job
def effective_reproduction(model: Model | Outbreak, trajectory: Trajectory) -> Reproduction:
    """The effective reproduction number and growth rate at each time. Works under `jit`, `vmap` and `grad`.

    Both say what would follow if the conditions of that moment lasted. For SIR they are R0 S/N and I'/I.

    Args:
        model: The model, or the `Outbreak` that was simulated. Its schedules are read at each time.
        trajectory: What `simulate` returned for it.
    """
    model = as_outbreak(model, None).model if isinstance(model, Outbreak) else model
    require_model(model)
    if not isinstance(trajectory, Trajectory) or tuple(trajectory.states) != tuple(model.compartments):
        raise InputError(f"The trajectory must be what simulate returns for {type(model).__name__}.")
    if any(value.shape[:1] != trajectory.times.shape for value in trajectory.states.values()):
        raise InputError("The trajectory holds several paths. Take one, or map over them with jax.vmap.")
    keep_current(model, first := State({name: value[0] for name, value in trajectory.states.items()}))
    require_listed_carriers(model, first)
    return _along(model, trajectory.times, trajectory.states)


@compiled_plainly
def _along(model: Model, times: Array, states: State) -> Reproduction:
    number, growth = jax.vmap(lambda t, x: effective_number_and_growth(model, x, t))(times, states)
    return Reproduction(times, number, growth)


def effective_number_and_growth(
    model: Model, x: Mapping[str, Any], t: Float[ArrayLike, ""] = 0.0
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The effective reproduction number and the growth rate at one state, infected people included."""
    x = State({name: jnp.asarray(x[name], dtype=float) for name in model.compartments})
    model = with_declared_carriers(model, x)
    new, transitions = per_case(model, x, t)
    # Compartments that lead to no infection, such as quarantine, may empty slowly but set no trend.
    # Each pass looks one stage further back from those that infect.
    matters = jax.lax.fori_loop(
        0,
        len(new) - 1,
        lambda _, matters: matters | jnp.any((transitions != 0) & matters[:, None], axis=0),
        jnp.any(new != 0, axis=0),
    )
    matters |= ~matters.any()
    shift = jax.lax.stop_gradient(jnp.max(jnp.diag(transitions)))
    shifted = (new - transitions + shift * jnp.eye(len(new))) * (matters & matters[:, None])
    growth = (shifted[0, 0] if len(new) == 1 else spectral_radius(shifted)) - shift
    unknown = jnp.where(carries_infection(model, x, t), jnp.nan, 1)
    return unknown * next_generation_radius(model, x, new, transitions), unknown * growth


def per_case(model: Model, x: State, t: Float[ArrayLike, ""]) -> tuple[Array, Array]:
    """F and V for one case among the people of `x`, such that F times the infected is the incidence."""
    flows, infections = structure(model, x), new_infections(model, x)
    not_immune = {*model.infected, *accumulators(model, x), *(flows[name].source for name in infections)}
    # The infected still dilute contacts, so they are counted among the immune rather than removed.
    clear = dict(without_infection(model, x))
    for group in populations(model, x):
        immune = [name for name in group if name not in not_immune]
        for name in group:
            moved = moved_into(grouping(model), x, name, immune[0]) if immune else None
            if name in model.infected and moved is not None:
                clear[immune[0]] += moved
    new, transitions = linearised(model, State(clear), t)
    # A trace of infection in the empty compartments lets the rows of absent strains be scaled too.
    trace = jnp.finfo(new.dtype).eps ** 0.9 * sum(jnp.sum(value) for value in x.values())
    infected = State({name: jnp.where(x[name] > 0, x[name], trace) for name in model.infected})

    def incidence(x: State) -> Array:
        return newly_infected(model, x, flows_at(model, t, x))

    # What that misses (nobody is immune, or incidence saturates) is made up by scaling each row.
    linear, actual = (
        new @ ravel_pytree(infected)[0],
        incidence(State({**x, **infected})) - incidence(State(clear)),
    )
    usable = (linear > 0) & (actual > 0)
    return new * jnp.where(usable, actual / jnp.where(usable, linear, 1), 1)[:, None], transitions
