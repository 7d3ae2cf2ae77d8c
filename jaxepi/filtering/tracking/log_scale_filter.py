"""The filter behind `track`, `forecast` and `backtest`: log-scale states and a drifting transmission.

Counts span orders of magnitude and grow exponentially, so each variable is held as log(1 + x / unit), where
its unit is the amount that makes one reported case. On that scale the model is nearly linear, which is what
an extended filter needs, and zero is an ordinary value.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.equations import flows_at, infection_flows
from ...dynamics.solvers import advance
from ..kalman import Gaussian, Matrix, Pass, StateSpace, Vector, expect, forward, predict
from .settings import Noise
from ..state_vector import System

OUTLIER = 2.0  # standard deviations
SLOW_DRIFT = 0.03  # of the log of any parameter but transmission, over one day


class Steps(NamedTuple):
    """What the filter is told at each step, besides the counts.

    Attributes:
        time: In days since the first date.
        begun: Whether anything has been reported yet. Until then the belief stands still.
        restart: Whether each flow's running total starts again from zero after this step.
        weekday: The reporting factor of each series.
    """

    time: Float[ArrayLike, "..."]
    begun: Bool[ArrayLike, "..."]
    restart: Bool[ArrayLike, "... series"]
    weekday: Float[ArrayLike, "... series"]


class Outbreak(eqx.Module):
    """One region's model, ready to filter.

    Attributes:
        start: The belief before any report, on the log scale.
        units: The unit of each variable that is not a drift.
        unit: One reported case, in the data's units.
        response: How much the daily growth rate rises with the log of transmission.
        damped: Whether the first drifting parameter is the transmission.
        substeps: How many steps of RK4 cover the `interval` between reports.
    """

    system: System
    start: Gaussian
    units: Float[ArrayLike, " counts"]
    unit: Float[ArrayLike, ""]
    lower: Float[ArrayLike, " state"]
    upper: Float[ArrayLike, " state"]
    response: Float[ArrayLike, ""]
    damped: bool = eqx.field(static=True)
    loss: str = eqx.field(static=True)
    interval: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def natural(self, z: Vector) -> Vector:
        """The system's vector: counts, then drifts."""
        return jnp.concatenate([self.units * jnp.expm1(z[: np.size(self.units)]), self.system.drifts(z)])

    def space(self, noise: Noise) -> StateSpace:
        move, measure = functools.partial(self._move, noise), functools.partial(self._measure, noise)
        return StateSpace(move, measure, self.lower, self.upper, OUTLIER if self.loss == "huber" else None)

    def filter(self, noise: Noise, counts: Float[Array, "steps series"], steps: Steps) -> Pass:
        return forward(self.space(noise), self.start, jnp.log1p(counts / self.unit), steps)

    def ahead(self, noise: Noise, belief: Gaussian, now: Steps, count: int) -> tuple[Array, Array]:
        """The mean and variance of log(1 + report / unit) at each of the next `count` steps.

        For a running total, the report is its rise since now. Weekday factors are left out.
        """
        space = self.space(noise)
        new = np.array([signal.kind == "new" for signal in self.system.signals])

        def step(belief: Gaussian, k: Array) -> tuple[Gaussian, tuple[Array, Array]]:
            restart = jnp.where(k == 0, now.restart, new)
            inputs = Steps(now.time + k * self.interval, True, restart, np.ones(len(new)))
            belief = predict(space, belief, inputs)[0]
            return belief, expect(space, belief, inputs)

        return jax.lax.scan(step, belief, jnp.arange(count))[1]

    def _move(self, noise: Noise, z: Vector, now: Steps) -> tuple[Vector, Matrix]:
        system, days = self.system, self.interval
        drifts = system.drifts(z)
        y = system.restarted(system.unpack(self.natural(z)), now.restart)
        y = advance(functools.partial(system.field, drifts), now.time, y, days, self.substeps)
        if self.damped:
            # Transmission returns to the level that holds the outbreak steady, sooner if growth is fast.
            imbalance = self._imbalance(z, now.time)
            growth = self.response * jnp.expm1(jnp.clip(imbalance, 0, 5))
            pull = jnp.expm1(-(noise.damping + noise.brake * growth) * days) * imbalance
            drifts = jnp.concatenate([drifts[:1] + pull, drifts[1:]])
        counts = system.pack(y, jnp.zeros(0))
        moved = jnp.concatenate([jnp.log1p(jnp.maximum(counts / self.units, -0.5)), drifts])

        infected, tallies = system.mask(system.model.infected), self._tallies()
        hidden = system.mask(system.model.compartments) & ~infected & ~system.mask(tallies)
        moved = jnp.where(hidden, moved + noise.renewal * (self.start.mean - moved), moved)

        # Chance moves all the infected together, and by relatively more when they are few.
        size = jnp.sum(jnp.where(infected, moved, 0)) / infected.sum()
        common = noise.level**2 + noise.chance**2 * jnp.exp(-size)
        own = {name: common * self._pace(z, now.time, name) ** 2 for name in tallies}
        own |= dict.fromkeys(system.model.infected, common / 100) | dict.fromkeys(
            system.drifting, SLOW_DRIFT**2
        )
        if self.damped:
            own[system.drifting[0]] = (noise.drift / self.response) ** 2
        covariance = common * np.outer(infected, infected) + np.eye(len(z)) * (system.spread(own) + 1e-10)
        return jnp.where(now.begun, moved, z), jnp.where(now.begun, days * covariance, 0)

    def _measure(self, noise: Noise, z: Vector, now: Steps) -> tuple[Array, Array]:
        cases = jnp.maximum(now.weekday * self.system.read(self.natural(z)) / self.unit, -0.5)
        tallies = self._tallies()
        pace = jnp.stack(
            [
                self._pace(z, now.time, *names) if set(names) <= set(tallies) else 1.0
                for names in ([name for name, _ in signal.terms] for signal in self.system.signals)
            ]
        )
        # Each variance is that of the count, carried to the log scale.
        relative, counting = (pace * noise.observation) ** 2, pace / (1 + cases)
        variance = {
            "log": relative,
            "poisson": counting,
            "squared": (noise.observation / (1 + cases)) ** 2,
        }.get(self.loss, relative + counting)
        return jnp.log1p(cases), variance

    def _tallies(self) -> list[str]:
        """The observed compartments that hold no infected people, such as the recovered."""
        model = self.system.model
        observed = {name for signal in self.system.signals for name, _ in signal.terms}
        return [name for name in model.compartments if name in observed and name not in model.infected]

    def _pace(self, z: Vector, t: Float[ArrayLike, ""], *names: str) -> Array:
        """The share of some tallies that is ten days' change. Only that much is as uncertain as a count."""
        y = self.system.unpack(self.natural(z))
        change = self.system.field(self.system.drifts(z), t, y)[0]
        recent, total = (sum(jnp.sum(jnp.abs(each[name])) for name in names) for each in (change, y[0]))
        return jnp.minimum((10 * recent + self.unit) / (total + self.unit), 1)

    def _imbalance(self, z: Vector, t: Float[ArrayLike, ""]) -> Array:
        """The log of new infections over departures from infection: zero when the outbreak holds steady."""
        system = self.system
        # One unit more of everything keeps the ratio defined when nobody is infected.
        x = system.unpack(jnp.exp(z[: np.size(self.units)]) * self.units)[0]
        model = system.model_at(t, system.drifts(z))
        flows = flows_at(model, t, x)
        entering = sum(jnp.sum(flows[name].rate) for name in infection_flows(model, flows))
        leaving = sum(
            jnp.sum(flow.rate)
            for flow in flows.values()
            if flow.source in model.infected and flow.target not in model.infected
        )
        return (
            jnp.log((entering + 1e-30) / (leaving + 1e-30)) if not isinstance(leaving, int) else jnp.zeros(())
        )
