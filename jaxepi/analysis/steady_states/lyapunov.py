"""A search for states at which a candidate Lyapunov function fails. It gives evidence, never proof."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...backend.compiling import compiled_plainly
from ...backend.placement import job
from ...core.arrays import as_floats, require_count
from ...core.equations import balance, flows_at, initial_state, structure
from ...core.errors import InputError, SolveError, require_names
from ...core.model import Model, require_model
from ...core.outbreak import Outbreak, require_ode
from ...core.parameters import as_bounds
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.state import State
from ...core.structure.flows import arriving, leaving
from ...core.structure.groups import grouping
from ..effective import per_case
from ..flow_graph import entry_owners, new_infections, populations
from .equilibria import Equilibrium, entries, state_text

if TYPE_CHECKING:
    import pandas as pd


@storable("LyapunovCheck")
@dataclasses.dataclass(frozen=True, eq=False)
class LyapunovCheck(Result):
    """What `check_lyapunov` returns.

    Attributes:
        counterexample: A state at which the candidate fails, or None if no sample was one.
        verdict: The finding in plain words.
        weights: The weights of the Volterra function, or None for a function of the user's.
        states: The sampled states.
        values: The candidate at each, less its value at the equilibrium.
        slopes: Its time derivative at each.
    """

    counterexample: State | None
    verdict: str
    weights: State | None
    states: State
    values: np.ndarray
    slopes: np.ndarray

    @property
    def status(self) -> str:
        """`"refuted"` if there is a counterexample, and otherwise `"not_refuted"`."""
        return "not_refuted" if self.counterexample is None else "refuted"

    def findings(self) -> list[str]:
        """The verdict."""
        return [self.verdict]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each sampled state."""
        import pandas as pd

        labels = list(entries({name: values[0] for name, values in self.states.items()}))
        flat = np.hstack([values.reshape(len(self.values), -1) for values in self.states.values()])
        return pd.DataFrame(flat, columns=labels).assign(value=self.values, slope=self.slopes)

    def __repr__(self) -> str:
        return self.verdict


class _Volterra(eqx.Module):
    centre: State
    weights: State

    def __call__(self, x: State) -> Array:
        def term(name: str) -> Array:
            centre = self.centre[name]
            ratio = jnp.where(centre > 0, x[name] / jnp.where(centre > 0, centre, 1), 1)
            return jnp.sum(self.weights[name] * (x[name] - centre - centre * jnp.log(ratio)))

        return jnp.asarray(sum(term(name) for name in self.weights))


@job
def check_lyapunov(
    model: Model | Outbreak,
    equilibrium: Equilibrium,
    candidate: Callable[[State], Any] | Mapping[str, Any] | None = None,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    samples: int = 10000,
    seed: int = 0,
) -> LyapunovCheck:
    """Look for a state where a candidate rises along the flows, or lies below its value at the equilibrium.

    Finding none is evidence of global stability, not proof. Finding one refutes the candidate, not stability.

    Args:
        model: The model. Schedules are read at time 0.
        equilibrium: `equilibria(model).endemic` or `.disease_free`.
        candidate: A function of the state, written with `jax.numpy`. Or a dict of weights `w` for the
            Volterra function, the sum of `w (x - x* - x* log(x / x*))`. By default, that function with the
            weights that cancel its linear terms (Shuai and van den Driessche, 2013).
        bounds: For any compartment, the range in which to sample. Others range from very near the equilibrium
            to a thousand times more or less. The total of a closed population is kept.
        samples: How many states to draw.
        seed: The seed of the draw.
    """
    if isinstance(model, Outbreak):
        require_ode(model, "The Lyapunov check")
        model = model.model
    require_model(model)
    if not isinstance(equilibrium, Equilibrium):
        raise InputError(
            "check_lyapunov needs equilibria(model).endemic or .disease_free, whichever is not None."
        )
    centre = initial_state(model, equilibrium.state)
    weights = None
    if not callable(candidate):
        weights = _cancelling_weights(model, centre) if candidate is None else _given(candidate, centre)
        candidate = _Volterra(centre, weights)
    generator = np.random.default_rng(require_count(seed, "seed", 0))
    points = _sample(model, centre, equilibrium, bounds or {}, require_count(samples, "samples"), generator)
    try:
        values, slopes, value_size, slope_size = jax.device_get(_measure(model, candidate, centre, points))
    except TypeError as error:
        raise InputError(
            "The candidate must take the state and return one number, using jax.numpy, such as "
            f"lambda x: x.I + jnp.log(x.S). It failed with: {str(error).splitlines()[0]}"
        ) from error
    if not np.isfinite(values + slopes).all():
        raise SolveError("The candidate is not finite at the equilibrium or a sample. Check it for log(0).")
    owners = entry_owners(centre)
    states = State({n: points[:, owners == n].reshape(len(points), *v.shape) for n, v in centre.items()})
    rounding = np.finfo(values.dtype).eps ** 0.6
    subject = "The candidate" if weights is None else "The Volterra function"
    for failure, excess, size in (
        ("rises", slopes, slope_size),
        ("is lower than at the equilibrium", -values, value_size),
    ):
        failed = excess > rounding * size
        if failed.any():
            worst = np.argmax(np.where(failed, excess / np.where(size > 0, size, 1), 0))
            example = State({name: each[worst] for name, each in states.items()})
            verdict = (
                f"{subject} is not a Lyapunov function: it {failure} at {failed.sum():,} of {len(points):,} "
                f"sampled states, such as {state_text(example)}. The equilibrium may still be stable."
            )
            return LyapunovCheck(example, verdict, weights, states, values, slopes)
    if (slopes < -rounding * slope_size).any():
        verdict = (
            f"{subject} is least at the equilibrium and rises at none of {len(points):,} sampled states. "
            "That is evidence of global stability, not proof."
        )
    else:
        verdict = f"{subject} is constant along the flows, so it does not show that anything is attracted."
    return LyapunovCheck(None, verdict, weights, states, values, slopes)


def _given(weights: Any, centre: State) -> State:
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(
            f'The candidate must be a function or weights such as {{"S": 1, "I": 1}}, not {weights!r}.'
        )
    require_names("compartment", weights, centre, "the weights")
    return State({name: as_floats(value, f"The weight of {name}") for name, value in weights.items()})


def _cancelling_weights(model: Model, centre: State) -> State:
    """Each case counts for what it goes on to cause: the left Perron vector of the next-generation matrix."""
    new, transitions = jax.device_get(_per_case(model, centre, 0.0))
    matrix = new @ np.linalg.pinv(transitions)
    values, vectors = np.linalg.eig(matrix.T)
    worth = np.abs(vectors[:, np.argmax(np.real(values))])
    owners = entry_owners({name: centre[name] for name in model.infected})
    weights = {name: (worth @ matrix)[owners == name] for name in model.infected}
    flows = structure(model, centre)
    sources = {}
    for name in new_infections(model, centre):
        source, target = flows[name].source, str(flows[name].target)
        if source is not None and source not in model.infected:
            # A new case enters the first stage, and no other has any worth here.
            entering = grouping(model).total(target, worth[owners == target].reshape(centre[target].shape))
            sources.setdefault(source, np.broadcast_to(entering, centre[source].shape))
    unit = max((each.max() for each in sources.values()), default=0) or 1
    weights |= sources
    return State({n: (weights[n] / unit).reshape(centre[n].shape)[()] for n in centre if n in weights})


def _sample(
    model: Model,
    centre: State,
    equilibrium: Equilibrium,
    bounds: Mapping[str, tuple[float, float]],
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Flat states at every distance from the centre, within the bounds and with conserved totals kept."""
    require_names("compartment", bounds, centre, "bounds")
    owners, middle = entry_owners(centre), np.concatenate([np.ravel(value) for value in centre.values()])
    reach = np.log(1000) * 10 ** generator.uniform(-2, 0, (count, 1))
    points = middle * np.exp(reach * generator.uniform(-1, 1, (count, len(middle))))
    empty = (middle == 0) & np.isin(owners, list(equilibrium.state))
    points[:, empty] = middle.sum() * 10 ** generator.uniform(-6, 0, (count, empty.sum()))
    limits = {name: as_bounds(each, f"The bounds of {name}") for name, each in bounds.items()}
    for name, (low, high) in limits.items():
        if low < 0 or not np.isfinite(high):
            raise InputError(f"The bounds of {name} must be finite and not negative, such as (0, 1000).")
        points[:, owners == name] = generator.uniform(low, high, (count, centre[name].size))
    change = np.asarray(_changes(model, centre, points))
    groups = np.concatenate([np.arange(value.size) for value in centre.values()])
    for names in populations(model, centre):
        whole = np.isin(owners, [name for name in names if name in equilibrium.state])
        for part in [whole & (groups == group) for group in np.unique(groups[whole])] + [whole]:
            rounding = np.finfo(change.dtype).eps ** 0.6 * np.abs(change[:, part]).sum(1)
            if middle[part].any() and (np.abs(change[:, part].sum(1)) <= rounding).all():
                points[:, part] *= middle[part].sum() / points[:, part].sum(1, keepdims=True)
    for name, (low, high) in limits.items():
        points = points[((low <= points) & (points <= high))[:, owners == name].all(1)]
    if not len(points):
        raise InputError("No state within the bounds has the population of the equilibrium. Widen them.")
    return points


@compiled_plainly
def _changes(model: Model, centre: State, points: Any) -> Array:
    def one(y: Array) -> Array:
        x = ravel_pytree(centre)[1](y)
        return ravel_pytree(balance(flows_at(model, 0.0, x), x))[0]

    return jax.vmap(one)(points)


@compiled_plainly
def _measure(model: Model, candidate: Any, centre: State, points: Any) -> tuple[Array, ...]:
    """The candidate's height and slope at each point, and the sizes of the terms that make them up."""
    least = candidate(centre)

    def one(y: Array) -> tuple[Array, ...]:
        x = ravel_pytree(centre)[1](y)
        value, gradient = jax.value_and_grad(candidate)(x)
        slope = size = jnp.zeros(())
        for flow in flows_at(model, 0.0, x).values():
            for end, side, sign in ((flow.target, arriving, 1), (flow.source, leaving, -1)):
                if end is not None:
                    slope += sign * jnp.sum(gradient[end] * side(flow))
                    size += jnp.sum(jnp.abs(gradient[end] * side(flow)))
        height = jnp.abs(value) + jnp.abs(least) + jnp.abs(ravel_pytree(gradient)[0]) @ y
        return value - least, slope, height, size

    return jax.vmap(one)(points)


_per_case = compiled_plainly(per_case)
