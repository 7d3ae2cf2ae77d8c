"""The basic reproduction number, and the reproduction number of any population without infection."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.compiling import compiled_plainly
from ..backend.placement import job
from ..core.arrays import is_traced, require_positive
from ..core.equations import initial_state
from ..core.errors import InputError, SolveError, require_names, warn
from ..core.model import Model, require_model
from ..core.one_sided import SECOND_LOOK, has_kinks
from ..core.outbreak import Outbreak
from ..core.state import State
from .carriers import carries_infection, require_listed_carriers, with_declared_carriers
from .flow_graph import (
    model_and_population,
    model_and_state,
    new_infections,
    susceptible,
    unit_population,
    without_infection,
)
from .next_generation import linearised, next_generation_radius
from .seasonal import periodic_r0, range_over_time
from .steady_states.disease_free import Settling, settle
from .steady_states.disease_free import disease_free_state as disease_free_state


@job
def r0(
    model: Model | Outbreak, disease_free: Mapping[str, Any] | None = None, *, period: float | None = None
) -> Float[Array, ""]:
    """The basic reproduction number. This works under `jit`, `vmap` and `grad`.

    It is taken at the state that the population settles in without infection, with schedules read at time 0.
    If it differs on other days, a warning says so. Where it is undefined this raises an error,
    or gives NaN under a transformation.

    Args:
        model: The model, or an `Outbreak`, for the conditions of its date and its own population. One of
            many draws gives an R0 for each.
        disease_free: The population without infection, such as `{"S": 1e4}`. It supplies what births and
            deaths leave open, and the shapes of compartments that hold groups. It is needed only where the
            answer depends on it.
        period: For a seasonal model, the days after which it repeats. R0 is then that of the whole period
            (Bacaër and Guernaoui, 2006), which is above 1 exactly when a few cases grow in the long run. This
            does not work under a transformation.
    """
    if isinstance(model, Outbreak) and model.draws is not None:
        r0(model.draw(0), disease_free)  # For its checks.
        return eqx.filter_vmap(lambda one: r0(one, disease_free, period=period))(model)
    asked, dated = disease_free is not None, isinstance(model, Outbreak)
    model, disease_free = model_and_population(model, disease_free)
    guess, given = starting_guess(model, disease_free)
    model = with_declared_carriers(model, guess)
    settling, value, depends, at_guess = settled_r0(model, guess)
    if is_traced(value):
        if period is not None:
            raise InputError("The R0 of a period cannot be had under jit, vmap or grad. Call it outside.")
        return value if given else value * jnp.where(depends, jnp.nan, 1)
    require_defined(model, guess, value, bool(depends) and not given)
    kind = type(model).__name__
    # Filling in a compartment that was left out, such as the vectors, overrides nothing.
    pairs = jax.device_get([(guess[n], settling.state[n]) for n in guess if n not in model.infected])
    moved = any(before.any() and not np.allclose(before, after, rtol=1e-3) for before, after in pairs)
    if asked and moved and not np.isclose(float(at_guess), float(value), rtol=1e-3):
        warn(
            f"disease_free is not an equilibrium of {kind}, so R0 is taken where the flows carry it. At the "
            f"state as given, analysis.reproduction_number is {float(at_guess):.6g}."
        )
    if period is not None:
        return jnp.asarray(periodic_r0(model, settling.state, require_positive(period, "period")))
    if not dated and (span := range_over_time(model, settling.state)) is not None:
        warn(
            f"R0 of {kind} is for the conditions of day 0. On other days they would give from {span[0]:.3g} to "
            f"{span[1]:.3g}. For a seasonal model, give period=365 to learn whether the disease persists."
        )
    return value


def require_defined(model: Model, guess: State, value: Any, unsettled: bool, what: str = "R0") -> None:
    """Refuse an R0 that is NaN, or that depends on a population which the user did not give."""
    kind = type(model).__name__
    require_listed_carriers(model, guess)
    if unsettled:
        sizes = {name: np.full(guess[name].shape, 10000).tolist() for name in susceptible(model, guess)}
        raise InputError(
            f"R0 of {kind} depends on how many people are susceptible, and its births and deaths do not "
            "settle that: the population is closed, grows or shrinks for ever, or is vaccinated until none "
            f"are left. Give the population without infection, such as disease_free={sizes}."
        )
    if np.isnan(value):
        raise SolveError(
            f"{what} of {kind} is undefined. Check that infected people leave every infected compartment, that "
            "no flow into or between them is negative, and that no rate divides by a population that is empty in "
            "the disease-free state."
        )


def starting_guess(model: Model, disease_free: Mapping[str, Any] | None) -> tuple[State, bool]:
    """The state from which to seek the disease-free one, and whether the user gave it."""
    require_model(model)
    if disease_free is None:
        guess = unit_population(model)
    else:
        if not isinstance(disease_free, Mapping):
            raise InputError(f'disease_free must be a dict such as {{"S": 1e4}}, not {disease_free!r}.')
        require_names("compartment", disease_free, model.compartments, "disease_free")
        guess = initial_state(model, disease_free)
        uninfected = [value for name, value in guess.items() if name not in model.infected]
        if uninfected and not is_traced(guess) and not any(np.asarray(value).any() for value in uninfected):
            raise InputError('disease_free holds no uninfected people. Give some, such as {"S": 1e4}.')
    new_infections(model, guess)
    return guess, disease_free is not None


@compiled_plainly
def settled_r0(model: Model, guess: State) -> tuple[Settling, Array, Bool[Array, ""], Array]:
    """Where `guess` settles, R0 there, whether another guess would change it, and the number at `guess`."""
    settling = settle(model, guess)
    value, change = jax.jvp(lambda x: reproduction_number(model, x), (settling.state,), (settling.slack,))
    depends = jnp.abs(change) > jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)
    return settling, value, depends, reproduction_number(model, guess)


@job
def reproduction_number(
    model: Model | Outbreak, x: Any = None, t: Float[ArrayLike, ""] = 0.0
) -> Float[Array, ""]:
    """How many people one case infects in the population `x`. Works under `jit`, `vmap` and `grad`.

    It is infinite or NaN where it is undefined, as when infectious people never leave, or a compartment that
    carries infection is not listed as infected.

    Args:
        model: The model, or an `Outbreak`.
        x: A value for every compartment, by default the outbreak's. The infected ones are set to zero.
        t: The time at which schedules are read.
    """
    model, x = model_and_state(model, x)
    model = with_declared_carriers(model, x)
    x = without_infection(model, x)
    number = next_generation_radius(model, x, *linearised(model, x, t), checked=True)
    if has_kinks(model, x):
        # Incidence that goes as a power of the cases has no slope at zero: R0 is then infinite or 0.
        shallower = jax.lax.stop_gradient(
            next_generation_radius(model, x, *linearised(model, x, t, depth=SECOND_LOOK))
        )
        number = jnp.where(
            number > 1.001 * shallower, jnp.inf, jnp.where(number < 0.999 * shallower, 0, number)
        )
    return number * jnp.where(carries_infection(model, x, t), jnp.nan, 1)
