"""Compartments that carry infection but are not listed as infected, such as those who relapse, or water."""

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..backend.compiling import by_shape, compiled_plainly
from ..backend.tracing import under_transformation
from ..core.equations import balance, flows_at, infection_flows, structure
from ..core.errors import InputError
from ..core.model import Model
from ..core.one_sided import just_above_zero, without_traces
from ..core.state import State
from ..core.structure.groups import grouping
from ..core.time.clock import recast, with_offset, without_clock
from .flow_graph import susceptible

M = TypeVar("M", bound=Model)


def with_declared_carriers(model: M, x: Mapping[str, Any]) -> M:
    """The model in which those count as infected who fall ill by a flow with `infection=False`, as in relapse."""
    flows = structure(model, x)
    catching = {flows[name].source for name in infection_flows(model, x)}
    ill_again = {
        flow.source for flow in flows.values() if flow.infection is False and flow.target in model.infected
    }
    added = tuple(name for name in model.compartments if name in ill_again - catching - set(model.infected))
    if not added:
        return model
    plain, shift, epoch = without_clock(model)
    listed = recast(_listing(type(plain), (*model.infected, *added)), vars(plain))
    return listed if plain is model else with_offset(listed, shift, epoch)


@functools.cache
def _listing(kind: type[Model], infected: tuple[str, ...]) -> type[Model]:
    metaclass: Any = type(kind)
    return metaclass(kind.__name__, (kind,), {"__module__": kind.__module__, "infected": infected})


@by_shape
def _suspects(model: Model, x: Mapping[str, Any]) -> tuple[str, ...]:
    if type(model).__module__.startswith("jaxepi.models") and not any(grouping(model)):
        return ()  # The catalogue lists all its carriers, and its fits need not trace the test.
    # Where an infection has no source, the first compartment holds those who can be infected.
    cleared = (*model.infected, *(susceptible(model, x) or model.compartments[:1]))
    fed = {flow.target for flow in structure(model, x).values()}
    return tuple(name for name in model.compartments if name in fed and name not in cleared)


def _carrying(model: Model, x: Mapping[str, Any], t: Any) -> Bool[Array, " suspects"]:
    """Whether a few more in each suspect would bring infection to a population that has none."""
    suspects = _suspects(model, x)
    emptied = (*model.infected, *suspects)
    clear = {name: jnp.asarray(x[name], float) * (name not in emptied) for name in model.compartments}
    clear = jax.lax.stop_gradient(just_above_zero(clear))

    def inflow(added: Array) -> Array:
        places = {name: added[suspects.index(name) if name in suspects else -1] for name in clear}
        state = State({name: clear[name] + places[name] * (name not in model.infected) for name in clear})
        change = balance(flows_at(model, t, state), state)
        return sum((jnp.sum(change[name]) for name in model.infected), jnp.zeros(()))

    slopes = without_traces(jax.lax.stop_gradient(jax.jacfwd(inflow)(jnp.zeros(len(suspects) + 1))))
    # The last is by the susceptible. If they bring infection too, it is imported, and nobody need carry it.
    return (slopes[:-1] > 0) & (slopes[-1] == 0)


_compiled_carrying = compiled_plainly(_carrying)


def carries_infection(model: Model, x: Mapping[str, Any], t: Any) -> Any:
    """Whether any compartment that is not listed carries infection. Works under `jit`, `vmap` and `grad`."""
    return _carrying(model, x, t).any() if _suspects(model, x) else False


def unlisted_carriers(model: Model, x: Mapping[str, Any]) -> str | None:
    """A sentence on the compartments that carry infection but are not listed, if there are any."""
    model = with_declared_carriers(model, x)
    if not _suspects(model, x) or under_transformation((model, x)):
        return None
    peopled = State({name: np.where(np.asarray(x[name]) > 0, x[name], 1.0) for name in model.compartments})
    names = np.compress(
        np.asarray(_compiled_carrying(model, peopled, np.zeros(()))), _suspects(model, x)
    ).tolist()
    if not names:
        return None
    return (
        f"{' and '.join(names)} can bring infection where nobody in {type(model).__name__}.infected has it, so the "
        f"reproduction number is undefined. Write infected = {(*model.infected, *names)!r}, and give "
        "infection=False to any flow into them that is no new case, such as shedding."
    )


def require_listed_carriers(model: Model, x: Mapping[str, Any]) -> None:
    """Refuse a model in which infection lives on outside its infected compartments."""
    if reason := unlisted_carriers(model, x):
        raise InputError(reason)
