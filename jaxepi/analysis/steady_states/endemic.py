"""The search for a steady state with infection in it.

Newton's method on the equations themselves mostly finds the disease-free state or negative people, and
integrating can take centuries of model time. So the population is tied to a reference state that holds
infection, x' = f(x) + ε (reference - x), and the steady state is followed as ε falls to nothing. The unknowns
are logarithms and the equations log(inflow / outflow) = 0, which keeps them positive and nearly linear.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from ...backend.compiling import compiled_plainly
from ...core.equations import flows_at, structure
from ...core.model import Model
from ...core.one_sided import just_above_zero, without_traces
from ...core.state import State
from ...core.structure.flows import arriving, leaving, with_rate
from ...core.structure.groups import grouping
from ..flow_graph import entry_owners, new_infections, same_population

# An empty compartment is given this share of everyone, so that it has a logarithm.
_FLOOR = 1e-40


@compiled_plainly
def _traffic(model: Model, like: State, y: ArrayLike) -> tuple[Array, Array]:
    """Everything entering and everything leaving each entry of the flat state `y`, and their Jacobians."""
    unflatten = ravel_pytree(like)[1]

    def both(y: Any) -> Array:
        x = unflatten(y)
        sides = [{name: jnp.zeros_like(value) for name, value in x.items()} for _ in range(2)]
        for flow in flows_at(model, 0.0, x).values():
            # A negative rate, such as logistic growth above capacity, runs the other way.
            forward = jnp.where(flow.rate >= 0, flow.rate, 0)
            for end, side, (gains, losses) in (
                (flow.target, arriving, sides),
                (flow.source, leaving, sides[::-1]),
            ):
                if end is not None:
                    gains[end] += side(with_rate(flow, forward))
                    losses[end] += side(with_rate(flow, forward - flow.rate))
        return jnp.stack([ravel_pytree(State(side))[0] for side in sides])

    return both(y), without_traces(jax.jacfwd(both)(just_above_zero(y)))


class SteadyStateEquations:
    """A model's equations on a flat NumPy state, near the population `x`.

    Attributes:
        start: `x`, flattened.
        owners: The compartment of each entry.
        infected: Which entries are infected.
        moving: Which have any effect on a rate. The others only accumulate.
        same: The matrix that gives each moving entry the total of its population.
    """

    def __init__(self, model: Model, x: State) -> None:
        self.model, self.like = model, jax.device_put(x)
        self.start = np.concatenate([np.ravel(value) for value in x.values()])
        self.owners = entry_owners(x)
        self.infected = np.isin(self.owners, model.infected)
        same = same_population(model, x, x)
        self.size = np.where(same @ self.start > 0, same @ self.start, self.start.sum() or 1.0)
        shares = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(self.start)))
        self.probes = self.size * shares / (shares @ same)
        slopes = np.abs([self.traffic(y)[1] for y in self.probes])
        self.rate = np.nanmax(slopes)
        self.moving = (slopes > 0).any(axis=(0, 1, 2))
        self.same = same * np.outer(self.moving, self.moving)

    def traffic(self, y: np.ndarray, shares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Inflow and outflow, and their Jacobians. Populations marked in `shares` lose their own growth."""
        flow, slope = (np.array(each) for each in _traffic(self.model, self.like, y))
        if shares is not None:
            growth = self._growth(y, flow) * shares
            change = self.same @ (slope[0] - slope[1]) - growth[:, None] * self.same
            change *= (shares / np.maximum(self.same @ y, 1e-300))[:, None]
            for side, sign in enumerate((-1, 1)):
                active = sign * (growth >= 0 if side else growth < 0)
                flow[side] += active * growth * y
                slope[side] += active[:, None] * (np.diag(growth) + y[:, None] * change)
        return flow, slope

    def change(self, y: np.ndarray, shares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The time derivative and its Jacobian."""
        flow, slope = self.traffic(y, shares)
        return flow[0] - flow[1], slope[0] - slope[1]

    def growth(self, y: np.ndarray) -> np.ndarray:
        """The growth rate of the population of each entry. Rounding counts as none."""
        return self._growth(y, self.traffic(y)[0])

    def _growth(self, y: np.ndarray, flow: np.ndarray) -> np.ndarray:
        net = self.same @ (flow[0] - flow[1])
        net[np.abs(net) <= 1e-13 * (self.same @ flow.sum(0))] = 0
        return net / np.maximum(self.same @ y, 1e-300)

    def per_person(self) -> np.ndarray:
        """The entries of populations that grow or shrink at a rate which their size does not affect."""
        y = self.probes[0]
        change, slope = self.change(y)
        tolerance = 1e-12 * (self.same @ self.traffic(y)[0].sum(0))
        scales = self.same @ np.abs(slope @ y - change) <= tolerance
        alone = np.abs(self.same @ ((slope * self.same) @ y - change)) <= tolerance
        return self.moving & scales & alone & (self.growth(y) != 0)

    def directions(self, shares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal bases, over the moving entries, of what the flows can change and what they conserve."""
        changes = [self.change(y, shares) for y in self.probes]
        spans = [np.column_stack([slope, change / self.size.max()]) for change, slope in changes]
        return split_range(np.hstack(spans)[self.moving], self.rate)

    def state(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """The flat `y` by compartment."""
        return {name: y[self.owners == name].reshape(value.shape) for name, value in self.like.items()}


def split_range(matrix: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the range of `matrix` and of the rest. Entries near `scale` are ordinary."""
    left, sizes, _ = np.linalg.svd(matrix)
    rank = int(np.sum(sizes > 1e-14 * max([scale, *sizes])))
    return left[:, :rank], left[:, rank:]


def find_endemic(
    system: SteadyStateEquations, shares: np.ndarray | None = None
) -> tuple[np.ndarray | None, bool]:
    """A steady state with infection, or None, and whether the search converged."""
    converged = False
    # A heavy seed comes first: it reaches the stable branch of a backward bifurcation.
    for seed in (0.9, 0.01):
        y = _follow(system, _seeded(system, seed), shares)
        converged |= y is not None
        if y is not None and y[system.infected & system.moving].any():
            return y, True
    return None, converged


def _seeded(system: SteadyStateEquations, share: float) -> np.ndarray:
    """The start with a share of it infected. People move along flows, so conserved totals are kept."""
    model, x = system.model, system.state(system.start)
    flows = structure(model, x)
    routes = [(flows[name].source, str(flows[name].target)) for name in new_infections(model, x)]
    seeded = dict(x)
    for source, target in routes:
        if source is not None:
            moved = share * x[source] / sum(source == other for other, _ in routes)
            seeded[source] = seeded[source] - moved
            seeded[target] = seeded[target] + grouping(model).start(
                target, grouping(model).total(source, moved)
            )
    return np.maximum(np.concatenate([np.ravel(value) for value in seeded.values()]), _FLOOR * system.size)


def _follow(
    system: SteadyStateEquations, reference: np.ndarray, shares: np.ndarray | None
) -> np.ndarray | None:
    """The limit of the steady state as its tie to `reference` vanishes, or None if there is no limit."""
    from scipy.optimize import least_squares

    moving = system.moving
    kept = system.directions(shares)[1].T / system.size[moving].max()
    anchor = reference[moving]

    def full(logs: np.ndarray) -> np.ndarray:
        y = system.start.copy()
        y[moving] = np.exp(np.clip(logs, -230, 230))
        return y

    @functools.lru_cache(1)  # SciPy asks for the Jacobian where it has just asked for the residual.
    def equations(logs: tuple[float, ...], tie: float) -> tuple[np.ndarray, np.ndarray]:
        y = full(np.array(logs))
        flow, slope = system.traffic(y, shares)
        y, slope = y[moving], slope[:, moving][:, :, moving]
        gains, losses = flow[0, moving] + tie * anchor, flow[1, moving] + tie * y
        jacobian = slope[0] / gains[:, None] - (slope[1] + tie * np.eye(len(y))) / losses[:, None]
        return np.append(np.log(gains / losses), kept @ (y - anchor)), np.vstack([jacobian, kept]) * y

    def residual(logs: np.ndarray, tie: float) -> np.ndarray:
        return np.nan_to_num(equations(tuple(logs), tie)[0], nan=1e6, posinf=1e6, neginf=-1e6)

    logs = before = np.log(anchor)
    error, misses = np.inf, 0
    ties = system.rate * 10.0 ** np.arange(1, -25, -1)
    with np.errstate(all="ignore"):
        for tie in ties:
            # Most stages only carry on a trend, and need no solve.
            guesses = (logs, 2 * logs - before)
            errors = [np.abs(residual(each, tie)).max() for each in guesses]
            before, logs, error = logs, guesses[np.argmin(errors)], min(errors)
            last = tie <= ties[-2]
            if error > (1e-15 if last else 1e-3):
                solution = least_squares(
                    residual,
                    logs,
                    lambda logs, tie: equations(tuple(logs), tie)[1],  # pyright: ignore[reportArgumentType]
                    method="lm",
                    x_scale=1.0,
                    xtol=1e-14 if last else 1e-6,
                    max_nfev=60,
                    args=(tie,),
                )
                logs, error = solution.x, np.abs(solution.fun).max()
            # The path may jump at a fold, but one that stays lost has run off to infinity.
            misses = misses + 1 if error > 1e-2 else 0
            if misses == 4:
                return None
    # An entry that still follows the tie is on its way to zero, or to infinity.
    if not error < 1e-9 or (logs > before + 0.1).any():
        return None
    y = full(logs)
    y[moving] *= (logs > before - 0.1) & (y[moving] > 1e10 * _FLOOR * system.size[moving])
    return y
