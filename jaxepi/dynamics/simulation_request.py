"""The first three arguments of every simulation: a model and state or an `Outbreak`, and times or dates."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import as_times, is_traced
from ..core.errors import InputError
from ..core.outbreak import Outbreak, as_outbreak, day_of, warn_beyond_covariates
from ..core.parameters import with_values
from ..core.results.trajectory import Simulation
from ..core.time.calendar import are_dates

S = TypeVar("S", bound=Simulation)


class SimulationRequest(NamedTuple):
    """An outbreak, and the times at which to solve it. Its state is that at the first of them.

    Attributes:
        unasked: Whether that first time was added, because the user's times start after the outbreak's date.
    """

    outbreak: Outbreak
    times: Any
    unasked: bool = False

    @classmethod
    def of(cls, model: Any, initial: Any, times: Any) -> "SimulationRequest":
        initial, times = initial_and_times(model, initial, times)
        if not isinstance(model, Outbreak):
            if not are_dates(times):
                return cls(as_outbreak(model, initial), as_times(times))
            model, initial = Outbreak(model, initial, next(iter(times))), None
        outbreak = as_outbreak(model, initial)
        if are_dates(times):
            if (day := day_of(outbreak)) is None or not day.dated:
                raise InputError("This outbreak has no date, so give its times as numbers.")
            times = [day.until(each) for each in times]
        times = as_times(times)
        if is_traced(times):
            return cls(outbreak, jnp.append(0.0, times), True)
        numbers = np.asarray(times)
        if numbers[0] < 0:
            raise InputError(
                "The times count from the outbreak's date, so none can lie before it. Start earlier."
            )
        warn_beyond_covariates(outbreak, numbers[-1])
        return cls(outbreak, as_times(np.append(0.0, numbers)), True) if numbers[0] else cls(outbreak, times)

    def reported(self, result: S) -> S:
        """The result at the user's own times, with the outbreak's date."""
        result = without_first_time(result) if self.unasked else result
        return with_values(result, {"_day": day_of(self.outbreak)})


def initial_and_times(model: Any, initial: Any, times: Any) -> tuple[Any, Any]:
    """The two arguments, of which an `Outbreak` needs only the times. Those may then come second."""
    if isinstance(model, Outbreak) and times is None and not isinstance(initial, Mapping):
        initial, times = None, initial
    if times is None:
        raise InputError("Give the times at which to report, such as times=range(101).")
    return initial, times


def without_first_time(result: S) -> S:
    """The result from its second time on. Flows are counted from there."""
    before = (slice(None),) * result._axes_before_time
    later = jax.tree.map(lambda values: values[*before, 1:], (result.states, result.outputs))
    flows = jax.tree.map(lambda values: values[*before, 1:] - values[*before, 1:2], result.flows)
    return with_values(
        result, {"times": result.times[1:], "states": later[0], "outputs": later[1], "flows": flows}
    )
