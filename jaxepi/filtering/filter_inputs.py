"""What `kalman_filter` is given, checked and laid out as a state-space model."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.arrays import as_floats, is_traced, require_count
from ..core.errors import InputError, require_names, warn
from ..core.model import Model
from ..core.outbreak import Outbreak, past_of
from ..core.parameters import declared
from ..core.time.jumps import jump_times
from ..dynamics.closures import with_closures_as_leaves
from ..dynamics.fractional.memory import l1_gain, l1_memory
from ..dynamics.fractional.simulate_fractional import order_for
from ..dynamics.rollout import after_events, cross
from ..dynamics.simulate import advanced
from ..dynamics.simulation_request import SimulationRequest
from ..dynamics.time_grid import cuts_needed, fixed_times
from ..estimation.signals import signals_for
from .kalman import Gaussian, Matrix, Pass, StateSpace, Vector, forward, forward_in_lanes
from .state_vector import StateVector

Variances = ArrayLike | Sequence[float] | Mapping[str, ArrayLike]


class FilterInputs(eqx.Module):
    """All that the filter is given, checked and laid out as vectors."""

    system: StateVector
    times: Float[Array, " times"]
    observed: Float[Array, "*batch times series"]
    start: Vector
    start_variance: Vector
    process: Vector
    observation: Float[Array, " series"]
    order: Float[Array, ""] | None
    method: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    @property
    def lower(self) -> np.ndarray:
        return np.where(self.system.packing.mask(self.system.drifting), -np.inf, 0.0)

    def run(self) -> Pass:
        spans = jnp.diff(self.times, append=self.times[-1] + 1)
        memory = (
            None
            if self.order is None
            else l1_memory(self.order, self.start, len(spans), fast=len(spans) > 200)
        )
        space = StateSpace(
            self._move, lambda x, now: (self.system.read(now[0], x), self.observation), self.lower, np.inf
        )
        start = Gaussian(self.start, jnp.diag(self.start_variance))
        run = forward if self.observed.ndim == 2 else forward_in_lanes
        return run(space, start, self.observed, (self.times, spans), memory)

    def _move(self, vector: Vector, now: tuple[Array, Array]) -> tuple[Vector, Matrix]:
        system, equations = self.system, self.system.equations()

        def euler(t: Any, span: Any, y: Any, drifts: Array) -> Any:
            y, gain = (
                after_events(equations, t, span, y, drifts),
                span if self.order is None else l1_gain(self.order, span),
            )
            return jax.tree.map(lambda y, slope: y + gain * slope, y, equations.field(t, y, drifts))

        y, drifts = (
            system.restarted(system.unpack(vector), [True] * len(system.signals)),
            system.drifts(vector),
        )
        y = cross(equations, *now, y, self.substeps, drifts, take=None if self.method == "rk4" else euler)
        return system.pack(y, drifts), self.process * np.eye(len(vector))


def checked_inputs(
    model: Model | Outbreak,
    initial: Mapping[str, Any] | None,
    times: Any,
    observations: Mapping[str, Any],
    process_noise: Variances,
    observation_noise: Variances,
    initial_variance: Variances,
    drift: Mapping[str, ArrayLike] | None = None,
    order: ArrayLike | None = None,
    method: str | None = None,
    substeps: int = 1,
) -> FilterInputs:
    """The arguments of `kalman_filter`, checked."""
    outbreak, times, unasked = SimulationRequest.of(model, initial, times)
    model, x = with_closures_as_leaves(outbreak.model), outbreak.state
    if order is not None or outbreak.order is not None:
        order = order_for(outbreak, order)
        if past_of(outbreak) is not None or unasked:
            raise InputError(
                "The fractional filter starts with no memory, and this outbreak has a past before the first time. "
                "Start where its memory begins, as at a fit's origin."
            )
    if unasked:
        x, times = advanced(outbreak, fixed_times(times)[1]).state, times[1:]
    if not isinstance(observations, Mapping) or not observations:
        raise InputError('observations must be a dict such as {"I": [3, 8, 26]}, with a value for each time.')
    if not isinstance(drift, Mapping | None):
        raise InputError('drift must give each parameter a variance, such as {"transmission": 1e-3}.')
    drift = drift or {}
    require_names("parameter", drift, declared(model), "drift")
    require_names("method", [method or "rk4"], ["rk4", "euler"])
    signals, cuts = (
        signals_for(model, x, dict.fromkeys(observations, "")),
        cuts_needed(jumps := jump_times(model, x), times),
    )
    system = StateVector.of(model, signals, x, list(drift), cuts if order is None else 0)
    flows = np.array([signal.kind != "level" for signal in system.signals])
    if order is not None:
        if cuts and not is_traced((jumps, times)):
            message = (
                "The fractional filter reads the rates only at its times, and a schedule jumps between two."
            )
            warn(f"{message} Add times whose observations are NaN.")
        if method == "rk4" or substeps != 1 or flows.any():
            raise InputError(
                "The fractional filter observes compartments, and takes one L1 step between times. Leave out "
                "method and substeps; for shorter steps, add times whose observations are NaN."
            )
        if not is_traced(times) and not np.allclose(gaps := np.diff(np.asarray(times)), gaps[:1], rtol=1e-5):
            raise InputError(
                "The fractional filter needs evenly spaced times. Fill the gaps with NaN observations."
            )

    xp: Any = jnp if is_traced(observations) else np
    columns = [xp.asarray(values, dtype=float) for values in observations.values()]
    if (
        len({each.shape for each in columns}) > 1
        or columns[0].shape[-1:] != times.shape
        or columns[0].ndim > 2
    ):
        raise InputError(
            f"Each observed series needs shape ({len(times)},) or (batch, {len(times)}), a value for each "
            f"time, but they have {', '.join(str(each.shape) for each in columns)}. Use NaN where a value "
            "is missing."
        )
    # Whole series are far quicker to copy than to interleave.
    observed = xp.moveaxis(xp.stack(columns), 0, -1)
    if xp is np and (np.isinf(observed).any() or not observed.size):
        raise InputError(
            "The observations are empty or hold an infinite value. Use NaN where one is missing."
        )
    if flows.any():  # Nothing is known of the interval that ends at the first time.
        observed = xp.where(np.outer(np.arange(len(times)) == 0, flows), np.nan, observed)

    shapes = {name: np.shape(value) for name, value in x.items()}
    observation = _variances(observation_noise, dict.fromkeys(observations, ()), "observation_noise")
    drifts = _variances(drift, dict.fromkeys(drift, ()), "drift")
    return FilterInputs(
        system,
        times,
        observed,
        system.packing.pack(x),
        system.packing.pack(
            _variances(initial_variance, shapes, "initial_variance") | dict.fromkeys(drift, 1.0)
        ),
        system.packing.pack(_variances(process_noise, shapes, "process_noise") | drifts),
        (jnp if is_traced(observation) else np).stack(list(observation.values())),  # pyright: ignore[reportArgumentType]
        order,  # pyright: ignore[reportArgumentType]
        method or ("rk4" if order is None else "euler"),
        require_count(substeps, "substeps"),
    )


def _variances(given: Variances, shapes: Mapping[str, tuple[int, ...]], what: str) -> dict[str, Array]:
    """A variance for each name of `shapes`. One left out of a dict is zero."""
    if isinstance(given, Mapping):
        require_names("name", given, shapes, what)
        values = [as_floats(given.get(name, 0.0), what) for name in shapes]
    else:
        array = as_floats(given, what)
        array = array if is_traced(array) else np.asarray(array)
        values = list(array) if array.ndim else [array] * len(shapes)
    if len(values) != len(shapes) or any(
        np.shape(v) not in ((), s) for v, s in zip(values, shapes.values(), strict=True)
    ):
        raise InputError(
            f"{what} needs one variance, or one for each of {', '.join(shapes)}: a diagonal, not a matrix."
        )
    if any(not is_traced(value) and (np.asarray(value) < 0).any() for value in values):
        raise InputError(f"{what} holds a negative variance. Use 0 or more.")
    return dict(zip(shapes, values, strict=True))  # pyright: ignore[reportReturnType]
