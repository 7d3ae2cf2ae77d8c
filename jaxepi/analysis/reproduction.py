"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.compiling import compiled_plainly
from ..backend.linear_algebra import solve
from ..core.arrays import is_traced
from ..core.equations import balance, flows_at, initial_state, structure
from ..core.errors import InputError, JaxepiWarning, SolveError, require_names
from ..core.model import Model, require_model
from ..core.outbreak import Outbreak
from ..core.state import State
from .flow_graph import (
    entry_owners,
    model_and_population,
    model_and_state,
    new_infections,
    susceptible,
    unit_population,
    without_infection,
)
from .steady_states.disease_free import Settling, settle
from .steady_states.disease_free import disease_free_state as disease_free_state


def r0(model: Model | Outbreak, disease_free: Mapping[str, Any] | None = None) -> Float[Array, ""]:
    """The basic reproduction number. This works under `jit`, `vmap` and `grad`.

    It is taken at the state that the population settles in without infection, with schedules read at time 0.
    Where it is undefined this raises an error, or gives NaN under a transformation.

    Args:
        model: The model, or an `Outbreak`, for the conditions of its date and its own population.
        disease_free: The population without infection, such as `{"S": 1e4}`. It supplies what births and
            deaths leave open, and the shapes of compartments that hold groups. It is needed only where the
            answer depends on it.
    """
    asked = disease_free is not None
    model, disease_free = model_and_population(model, disease_free)
    guess, given = starting_guess(model, disease_free)
    settling, value, depends, at_guess = settled_r0(model, guess)
    if is_traced(value):
        return value if given else value * jnp.where(depends, jnp.nan, 1)
    require_defined(model, guess, value, bool(depends) and not given)
    kind = type(model).__name__
    # Filling in a compartment that was left out, such as the vectors, overrides nothing.
    pairs = jax.device_get([(guess[n], settling.state[n]) for n in guess if n not in model.infected])
    moved = any(before.any() and not np.allclose(before, after, rtol=1e-3) for before, after in pairs)
    if asked and moved and not np.isclose(float(at_guess), float(value), rtol=1e-3):
        warnings.warn(
            f"disease_free is not an equilibrium of {kind}, so R0 is taken where the flows carry it. At the "
            f"state as given, analysis.reproduction_number is {float(at_guess):.6g}.",
            JaxepiWarning,
            stacklevel=2,
        )
    return value


def require_defined(model: Model, guess: State, value: Any, unsettled: bool) -> None:
    """Refuse an R0 that is NaN, or that depends on a population which the user did not give."""
    kind = type(model).__name__
    if unsettled:
        sizes = {name: np.full(guess[name].shape, 10000).tolist() for name in susceptible(model, guess)}
        raise InputError(
            f"R0 of {kind} depends on how many people are susceptible, and its births and deaths do not "
            "settle that: the population is closed, grows or shrinks for ever, or is vaccinated until none "
            f"are left. Give the population without infection, such as disease_free={sizes}."
        )
    if np.isnan(value):
        raise SolveError(
            f"R0 of {kind} is undefined. Check that infected people leave every infected compartment, and "
            "that no rate divides by a population that is empty in the disease-free state."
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


def reproduction_number(
    model: Model | Outbreak, x: Any = None, t: Float[ArrayLike, ""] = 0.0
) -> Float[Array, ""]:
    """How many people one case infects in the population `x`. Works under `jit`, `vmap` and `grad`.

    It is infinite or NaN where it is undefined, as when infectious people never leave.

    Args:
        model: The model, or an `Outbreak`.
        x: A value for every compartment, by default the outbreak's. The infected ones are set to zero.
        t: The time at which schedules are read.
    """
    model, x = model_and_state(model, x)
    x = without_infection(model, x)
    return next_generation_radius(model, x, *linearised(model, x, t))


def next_generation_radius(model: Model, x: State, new: Array, transitions: Array) -> Float[Array, ""]:
    """The spectral radius of F V⁻¹."""
    flows = structure(model, x)
    targets = [flows[name].target for name in new_infections(model, x)]
    # Only the compartments in which an infection begins have rows in F. Usually that leaves one number.
    first = np.flatnonzero([name in targets for name in entry_owners({n: x[n] for n in model.infected})])
    # A compartment that nobody leaves makes V singular, but is harmless if it infects nobody.
    dead_end = jnp.all((new == 0) & (transitions == 0), axis=0)
    transitions += jnp.diag(dead_end.astype(transitions.dtype))
    if len(transitions) == 1:
        return new[0, 0] / jnp.abs(transitions[0, 0])
    stays = solve(transitions, np.eye(len(transitions), dtype=transitions.dtype)[:, first])
    matrix = new[first] @ stays
    return matrix[0, 0] if len(first) == 1 else spectral_radius(matrix)


def linearised(model: Model, x: State, t: Float[ArrayLike, ""]) -> tuple[Array, Array]:
    """F and V: how new infections, and net departures, change with the infected compartments."""
    infections = new_infections(model, x)
    infected = State({name: x[name] for name in model.infected})
    y, unflatten = ravel_pytree(infected)

    def parts(y: Array) -> tuple[Array, Array]:
        flows = flows_at(model, t, State({**x, **unflatten(y)}))
        new = {name: flow for name, flow in flows.items() if name in infections}
        others = {name: flow for name, flow in flows.items() if name not in infections}
        return ravel_pytree(balance(new, infected))[0], -ravel_pytree(balance(others, infected))[0]

    return jax.jacfwd(parts)(y)


def _perron_projector(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The outer product of a non-negative matrix's right and left Perron vectors, with trace 1.

    Repeated squaring needs no LAPACK, so it batches well and runs on any device.
    """
    # The shift breaks the tie between R and -R that alternating hosts and vectors cause.
    shift = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.sum(matrix * matrix.T))))
    shift = jnp.where(shift > 0, shift, jax.lax.stop_gradient(jnp.max(matrix)))
    power = matrix / jnp.where(shift > 0, shift, 1) + jnp.eye(len(matrix))

    def square(_: Any, power: Array) -> Array:
        power = jnp.matmul(power, power, precision="highest")
        return power / jnp.sum(jnp.abs(power))

    power = jax.lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant - 6, square, power)
    return power / jnp.trace(power)


@jax.custom_jvp
def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest eigenvalue of a non-negative matrix."""
    return jnp.sum(matrix * _perron_projector(matrix).T)


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Unlike the derivative of `eig`, this holds when other eigenvalues coincide.
    weights = _perron_projector(primals[0]).T
    return jnp.sum(primals[0] * weights), jnp.sum(tangents[0] * weights)
