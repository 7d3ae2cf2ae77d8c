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
from ...dynamics.rollout import cross
from ...estimation.likelihoods import Likelihood, Noise
from ..kalman import Gaussian, Matrix, Pass, StateSpace, Vector, expect, forward, predict
from ..state_vector import StateVector
from .settings import Settings, noise_level

SLOW_DRIFT = 0.03  # of the log of any parameter but transmission, over one day


class Steps(NamedTuple):
    """What the filter is told at each step, besides the counts.

    Attributes:
        time: In days since the first date.
        spans: The days to the next step, and between as many steps after that as are forecast.
        begun: Whether anything has been reported yet. Until then the belief stands still.
        restart: Whether each flow's running total starts again from zero after this step.
        factor: What each series' signal is multiplied by: its weekday factor, or its trials over their usual number.
        trials: The number tested, for a binomial series.
    """

    time: Float[ArrayLike, "..."]
    spans: Float[ArrayLike, "... ahead"]
    begun: Bool[ArrayLike, "..."]
    restart: Bool[ArrayLike, "... series"]
    factor: Float[ArrayLike, "... series"]
    trials: Float[ArrayLike, "... series"]


class LogScaleFilter(eqx.Module):
    """One region's model, ready to filter.

    Attributes:
        start: The belief before any report, on the log scale.
        units: The unit of each variable that is not a drift.
        unit: One reported case, in the data's units.
        response: How much the daily growth rate rises with the log of transmission.
        damped: Whether the first drifting parameter is the transmission.
        substeps: How many steps of RK4 lead from one report to the next.
    """

    system: StateVector
    start: Gaussian
    units: Float[ArrayLike, " counts"]
    unit: Float[ArrayLike, ""]
    lower: Float[ArrayLike, " state"]
    upper: Float[ArrayLike, " state"]
    response: Float[ArrayLike, ""]
    damped: bool = eqx.field(static=True)
    likelihoods: tuple[Likelihood, ...] = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def natural(self, z: Vector) -> Vector:
        """The system's vector: counts, then drifts."""
        return jnp.concatenate([self.units * jnp.expm1(z[: np.size(self.units)]), self.system.drifts(z)])

    def space(self, noise: Settings) -> StateSpace:
        move, measure = functools.partial(self._move, noise), functools.partial(self._measure, noise)
        return StateSpace(
            move, measure, self.lower, self.upper, tuple(each.outliers for each in self.likelihoods)
        )

    def filter(self, noise: Settings, counts: Float[Array, "steps series"], steps: Steps) -> Pass:
        return forward(self.space(noise), self.start, jnp.log1p(counts / self.unit), steps)

    def ahead(self, noise: Settings, belief: Gaussian, now: Steps) -> tuple[Array, Array]:
        """The mean and variance of log(1 + report / unit) at each of the steps of `now.spans`.

        For a running total, the report is its rise since now. Weekday factors are left out.
        """
        space = self.space(noise)
        new = np.array([signal.kind == "new" for signal in self.system.signals])

        def step(belief: Gaussian, k: Array) -> tuple[Gaussian, tuple[Array, Array]]:
            restart = jnp.where(k == 0, now.restart, new)
            inputs = Steps(times[k], spans[k][None], True, restart, np.ones(len(new)), now.trials)
            belief = predict(space, belief, inputs)[0]
            return belief, expect(space, belief, inputs._replace(time=times[k] + spans[k]))

        spans = jnp.asarray(now.spans)
        times = now.time + jnp.sum(np.tri(len(spans), k=-1) * spans, axis=1)
        return jax.lax.scan(step, belief, jnp.arange(len(spans)))[1]

    def _move(self, noise: Settings, z: Vector, now: Steps) -> tuple[Vector, Matrix]:
        system, days = self.system, jnp.asarray(now.spans)[0]
        drifts = system.drifts(z)
        y = system.restarted(system.unpack(self.natural(z)), now.restart)
        y = cross(system.equations(), now.time, days, y, self.substeps, drifts)
        if self.damped:
            # Transmission returns to the level that holds the outbreak steady, sooner if growth is fast.
            imbalance = self._imbalance(z, now.time)
            growth = self.response * jnp.expm1(jnp.clip(imbalance, 0, 5))
            pull = jnp.expm1(-(noise.damping + noise.brake * growth) * days) * imbalance
            drifts = jnp.concatenate([drifts[:1] + pull, drifts[1:]])
        counts = system.pack(y, jnp.zeros(0))
        moved = jnp.concatenate([jnp.log1p(jnp.maximum(counts / self.units, -0.5)), drifts])

        infected, accumulating = system.packing.mask(system.model.infected), self._accumulating()
        hidden = (
            system.packing.mask(system.model.compartments) & ~infected & ~system.packing.mask(accumulating)
        )
        moved = jnp.where(hidden, moved + noise.renewal * (self.start.mean - moved), moved)

        # Chance moves all the infected together, and by relatively more when they are few.
        size = jnp.sum(jnp.where(infected, moved, 0)) / infected.sum()
        common = noise.level**2 + noise.chance**2 * jnp.exp(-size)
        own = {name: common * self._recent_share(z, now.time, name) ** 2 for name in accumulating}
        own |= dict.fromkeys(system.model.infected, common / 100) | dict.fromkeys(
            system.drifting, SLOW_DRIFT**2
        )
        if self.damped:
            own[system.drifting[0]] = (noise.drift / self.response) ** 2
        covariance = common * np.outer(infected, infected) + np.eye(len(z)) * (
            system.packing.pack(own) + 1e-10
        )
        return jnp.where(now.begun, moved, z), jnp.where(now.begun, days * covariance, 0)

    def _measure(self, noise: Settings, z: Vector, now: Steps) -> tuple[Array, Array]:
        cases = jnp.maximum(now.factor * self.system.read(now.time, self.natural(z)) / self.unit, -0.5)
        variances = []
        for k, (signal, likelihood) in enumerate(zip(self.system.signals, self.likelihoods, strict=True)):
            accumulated = set(signal.names) <= set(self._accumulating()) and not likelihood.has_trials
            share = self._recent_share(z, now.time, *signal.names) if accumulated else 1.0
            level = noise_level(noise.observation, likelihood, self.likelihoods[0])
            given = Noise(level, 0.0, 2 + jnp.asarray(now.trials)[k] / self.unit)
            # By the delta method, log(1 + cases) has the variance of the count over (1 + cases)².
            variances.append(likelihood.variance(share * (1 + cases[k]), given) / (1 + cases[k]) ** 2)
        return jnp.log1p(cases), jnp.stack(variances)

    def _accumulating(self) -> list[str]:
        """The observed compartments that hold no infected people, such as the recovered."""
        model = self.system.model
        observed = {name for signal in self.system.signals for name in signal.names}
        return [name for name in model.compartments if name in observed and name not in model.infected]

    def _recent_share(self, z: Vector, t: Float[ArrayLike, ""], *names: str) -> Array:
        """The share of an accumulating compartment, such as the recovered, that arrived in the last ten days.

        Earlier arrivals were already counted, so only this share of its total is taken to be in doubt.
        """
        y = self.system.unpack(self.natural(z))
        change = self.system.equations().field(t, y, self.system.drifts(z))[0]
        recent, total = (sum(jnp.sum(jnp.abs(each[name])) for name in names) for each in (change, y[0]))
        return jnp.minimum((10 * recent + self.unit) / (total + self.unit), 1)

    def _imbalance(self, z: Vector, t: Float[ArrayLike, ""]) -> Array:
        """The log of new infections over departures from infection: zero when the outbreak holds steady."""
        system = self.system
        # One unit more of everything keeps the ratio defined when nobody is infected.
        x = system.unpack(jnp.exp(z[: np.size(self.units)]) * self.units)[0]
        model = system.model_at(t, system.drifts(z))
        flows = flows_at(model, t, x)
        entering = sum(jnp.sum(flows[name].rate) for name in infection_flows(model, x))
        leaving = sum(
            jnp.sum(flow.rate)
            for flow in flows.values()
            if flow.source in model.infected and flow.target not in model.infected
        )
        return (
            jnp.log((entering + 1e-30) / (leaving + 1e-30)) if not isinstance(leaving, int) else jnp.zeros(())
        )
