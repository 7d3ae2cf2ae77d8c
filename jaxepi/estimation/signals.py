"""What a column of data measures in a model: its expected value, before any noise."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.equations import FlowsAt, balance, flows_at, labels_of, outputs_at, rates, shapes
from ..core.errors import InputError, require_names
from ..core.model import Model
from ..core.state import State
from ..core.structure.flows import Flow
from ..core.structure.groups import Labels, axes_of
from .delays import stage_count, through_stages
from .series import as_series

# A signal's own variables: the stages of its delay, and for a flow its running total. Either may be None.
Counters = tuple[Float[Array, " stages"] | None, Float[Array, ""] | None]
# A model's state together with the counters of each signal.
Observed = tuple[State, tuple[Counters, ...]]
# A name, and the ranges that count of it as (axis, first, stop), or None for all of it. Axes count from the end.
Term = tuple[str, tuple[tuple[int, int, int], ...] | None]


class Signal(eqx.Module):
    """A sum of compartments, outputs or flows, delayed and scaled as it is reported.

    Its counters join the ODE, so reporting is part of the state, which is what a filter needs.

    Attributes:
        terms: What is summed.
        kind: A `level` of compartments or outputs. For flows, the `new` count over a period, a `cumulative`
            total that is followed from its first report, or a `total` as it stands.
        of_outputs: Whether it is made of outputs alone.
        already: For a total as it stands, the infected compartments whose people at the start it has counted.
    """

    label: str = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)
    kind: Literal["level", "new", "cumulative", "total"] = eqx.field(static=True)
    of_outputs: bool = eqx.field(static=True)
    already: tuple[Term, ...] = eqx.field(static=True)
    stages: int = eqx.field(static=True)
    fraction: Float[ArrayLike, ""]
    delay: Float[ArrayLike, ""] | None
    delay_sd: Float[ArrayLike, ""] | None

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.terms]

    def source(self, model: Model, t: Any, x: State, flows: Mapping[str, Flow]) -> Float[Array, ""]:
        """The level or rate before any reporting effect."""
        if self.kind != "level":
            return _sum(self.terms, rates(flows))
        return _sum(
            self.terms, x if all(name in x for name in self.names) else {**x, **outputs_at(model, t, x)}
        )

    def start(self, source: Array, x: State) -> Counters:
        """The counters at the start, as if the source had been steady until then."""
        total = None if self.kind == "level" else _sum(self.already, x) if self.already else jnp.zeros(())
        return jnp.full(self.stages, source) if self.stages else None, total

    def change(self, source: Array, counters: Counters) -> Counters:
        """The counters' rates of change."""
        change = None
        if counters[0] is not None:
            change, source = through_stages(source, counters[0], self.delay, self.delay_sd)
        return change, None if self.kind == "level" else source

    def read(self, model: Model, t: Any, x: State, counters: Counters) -> Float[Array, ""]:
        """The reported level or, for flows, the reported total so far."""
        stages, value = counters
        if value is None:
            value = self.source(model, t, x, {})
            if stages is not None:
                value = through_stages(value, stages, self.delay, self.delay_sd)[1]
        return jnp.asarray(self.fraction) * value


def _sum(terms: Any, values: Mapping[str, Any]) -> Float[Array, ""]:
    parts = []
    for name, groups in terms:
        value = jnp.asarray(values[name], dtype=float)
        for axis, first, stop in groups or ():
            if -axis <= value.ndim:
                value = jax.lax.slice_in_dim(value, first, stop, axis=value.ndim + axis)
        parts.append(jnp.sum(value) if value.ndim else value)
    return sum(parts[1:], parts[0])


def observed_start(model: Model, signals: tuple[Signal, ...], t: Any, x: State) -> Observed:
    """The state `x` with each signal's counters added."""
    flows = flows_at(model, t, x)
    return x, tuple(signal.start(signal.source(model, t, x, flows), x) for signal in signals)


def observed_field(
    model: Model, signals: tuple[Signal, ...], t: Any, y: Observed, read: FlowsAt = flows_at
) -> Observed:
    """The rates of change of the state and the counters."""
    (x, counters), flows = y, read(model, t, y[0])
    pairs = zip(signals, counters, strict=True)
    return balance(flows, x), tuple(each.change(each.source(model, t, x, flows), own) for each, own in pairs)


def observed_values(model: Model, signals: tuple[Signal, ...], t: Any, y: Observed) -> tuple[Array, ...]:
    """What each signal reads."""
    return tuple(
        signal.read(model, t, y[0], counters) for signal, counters in zip(signals, y[1], strict=True)
    )


def signals_for(model: Model, x: State, observe: Any) -> tuple[Signal, ...]:
    """The signals of an `observe` argument, whose keys are like `I`, `I+Q`, `I[3]`, `I[0:4]`, `I[old]`.

    A number that is given as bounds starts at their midpoint.
    """
    flows, outputs, _ = shapes(model, x)
    sizes = (
        {name: np.shape(x[name]) for name in x}
        | {name: flow.rate.shape for name, flow in flows.items()}
        | outputs
    )
    signals = []
    for label, series in as_series(observe).items():
        terms = tuple(
            _term(part.strip(), sizes, labels_of(model, x)) for part in re.split(r"\+(?![^[]*\])", str(label))
        )
        levels = [name not in flows for name, _ in terms]
        if any(levels) and not all(levels):
            raise InputError(f"{label!r} adds a compartment to a flow. Observe them as separate series.")
        if all(levels) and (series.cumulative or series.since_last):
            what = "be cumulative" if series.cumulative else "count since the last report"
            raise InputError(f"{label!r} is a compartment; only a flow can {what}: {', '.join(flows)}.")
        kind = "total" if series.increments is False else "cumulative" if series.cumulative else "new"
        stages = stage_count(series.delay, series.delay_sd)
        signals.append(
            Signal(
                label,
                terms,
                "level" if all(levels) else kind,
                all(name in outputs for name, _ in terms),
                _already_counted(model, flows, terms) if kind == "total" else (),
                stages,
                np.asarray(np.mean(series.fraction)),
                np.asarray(np.mean(series.delay)) if stages else None,
                None if series.delay_sd is None else np.asarray(np.mean(series.delay_sd)),
            )
        )
    return tuple(signals)


def _already_counted(model: Model, flows: Mapping[str, Flow], terms: Any) -> tuple[Any, ...]:
    """The infected compartments that lie after some flows. A first case in one is part of their total."""
    found = {}
    for name, groups in terms:
        reached = [flows[name].target]
        for compartment in reached:
            if compartment in model.infected:
                found[compartment, groups] = None
                onward = (flow.target for flow in flows.values() if flow.source == compartment)
                reached += [each for each in onward if each not in (*reached, flows[name].source)]
    return tuple(found)


def _term(text: str, sizes: Mapping[str, tuple[int, ...]], labels: Labels) -> Term:
    match = re.fullmatch(r"([^[]+)\[(.+)\]", text)
    name = match[1] if match else text
    require_names("compartment or flow", [name], sizes, "observe")
    if not match:
        return name, None
    axes, chosen = axes_of(labels, name), [each.strip() for each in match[2].split(",")]
    # A transfer has each label twice, and the first says whence people come.
    places = {
        label: (axis - len(axes), k, k + 1)
        for axis in reversed(range(len(axes)))
        for k, label in enumerate(axes[axis])
    }
    numbers = re.fullmatch(r"(\d+)(?::(\d+))?", match[2])
    if not numbers or match[2] in places:
        if not places:
            raise InputError(
                f"{name} has no labelled groups. In observe, choose by number, as in {name}[0] or {name}[0:2]."
            )
        require_names("group", chosen, places, f"{text!r} in observe")
        if len({places[each][0] for each in chosen}) < len(chosen):
            raise InputError(
                f"{text!r} in observe names two groups of one kind. Add them: {name}[a]+{name}[b]."
            )
        return name, tuple(places[each] for each in chosen)
    first, stop = int(numbers[1]), int(numbers[2] or int(numbers[1]) + 1)
    groups = sizes[name][0] if sizes[name] else 0
    if not first < stop <= groups:
        raise InputError(f"{text!r} in observe is out of range: {name} has {groups} groups, counted from 0.")
    return name, ((-len(sizes[name]), first, stop),)
