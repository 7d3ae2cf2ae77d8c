"""The generation time: the days from one person's infection to those that they cause.

With the matrices F and V of `next_generation.py`, let ρ(r) be the spectral radius of F (V + r)⁻¹. Then ρ(r) / ρ(0)
is the Laplace transform of the generation time's distribution (Wallinga and Lipsitch, 2007), so the derivatives of
log ρ at r = 0 are minus its mean, and its variance.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.compiling import compiled_plainly
from ..backend.placement import job
from ..core.arrays import is_traced
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.state import State
from .carriers import with_declared_carriers
from .flow_graph import model_and_population, without_infection
from .next_generation import linearised, next_generation_radius
from .reproduction import require_defined, starting_guess


class GenerationTime(NamedTuple):
    """The days from an infection to those that it causes.

    Attributes:
        mean: Their mean.
        sd: Their standard deviation.
        latent: The part of the mean that is spent in compartments that infect nobody.
    """

    mean: Float[Array, ""]
    sd: Float[Array, ""]
    latent: Float[Array, ""]


@job
def generation_time(model: Model | Outbreak, disease_free: Mapping[str, Any] | None = None) -> GenerationTime:
    """The generation time that a model's flows imply at time 0. Works under `jit`, `vmap` and `grad`.

    A generation is that of `r0`: with a vector, a host's infection and a vector's count as one each.

    Args:
        model: The model, or an `Outbreak`.
        disease_free: The population without infection. It gives the sizes of any groups.
    """
    model, disease_free = model_and_population(model, disease_free)
    x = starting_guess(model, disease_free)[0]
    found = _compiled(with_declared_carriers(model, x), x)
    if not is_traced(found):
        require_defined(model, x, found.mean, unsettled=False, what="The generation time")
    return found


def generation_time_at(model: Model, x: State, t: Float[ArrayLike, ""] = 0.0) -> GenerationTime:
    """`generation_time` among the uninfected people of the state `x`, with nothing checked."""
    log_radius, new = _log_radius(model, x, t)

    def slope(discounts: Array, direction: Array) -> Array:
        return jax.jvp(log_radius, (discounts,), (direction,))[1]

    none, every = jnp.zeros(len(new)), jnp.ones(len(new))
    minus_mean, variance = jax.jvp(lambda discounts: slope(discounts, every), (none,), (every,))
    harmless = jnp.all(new == 0, axis=0).astype(none.dtype)
    return GenerationTime(-minus_mean, jnp.sqrt(variance), jnp.abs(slope(none, harmless)))


_compiled = compiled_plainly(generation_time_at)


def number_and_generation(model: Model, x: State, t: Float[ArrayLike, ""]) -> tuple[Array, Array]:
    """The reproduction number and the mean generation time alone, which is cheap enough for a search."""
    log_radius, new = _log_radius(model, x, t)
    log_number, slope = jax.jvp(log_radius, (jnp.zeros(len(new)),), (jnp.ones(len(new)),))
    return jnp.exp(log_number), -slope


def _log_radius(model: Model, x: State, t: Any) -> tuple[Callable[[Array], Array], Array]:
    """log ρ as a function of an r for each infected entry, and F."""
    model = with_declared_carriers(model, x)
    x = without_infection(model, x)
    new, transitions = linearised(model, x, t)

    def log_radius(discounts: Array) -> Array:
        diagonal = jnp.where(jnp.eye(len(new), dtype=bool), discounts, 0)
        return jnp.log(next_generation_radius(model, x, new, transitions + diagonal))

    return log_radius, new
