"""`stratify` and `with_stages`: a model made from another, with groups or with stages."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from ...backend.placement import job
from ...core.arrays import as_floats, require_count
from ...core.equations import structure
from ...core.errors import InputError, require_names
from ...core.model import Model, require_model
from ...core.parameters import checked_value, declared, parameter
from ...core.results.stored_names import stored_name
from ...core.state import State
from ...core.structure.flows import Flow
from ...core.structure.groups import Grouping
from ...core.time.clock import recast, with_offset, without_clock
from .stages import staged_flows
from .strata import Stratum, in_each_group, stratified_flows

M = TypeVar("M", bound=Model)


class _Recipe(NamedTuple):
    """All that a made model's class follows from."""

    base: type[Model]
    strata: tuple[Stratum, ...] = ()
    stages: tuple[tuple[str, int], ...] = ()


@job
def with_stages(model: M, **stages: int) -> M:
    """The model with some compartments cut into stages: `with_stages(model, E=2, I=3)`.

    The stay in such a compartment keeps its mean, but has a gamma distribution in place of an exponential one.
    People enter the first stage and leave from the last, by each flow in its old proportion. Only infections and
    events take people from every stage.

    The compartment becomes an array with the stages on its first axis. A start without that axis goes to the
    first stage. The flow `stages_I` counts the moves from each stage of `I` to the next.
    """
    recipe = _recipe_of(model)
    require_names("compartment", stages, model.compartments, "with_stages")
    counts = dict(recipe.stages) | {
        name: require_count(n, f"The stages of {name}") for name, n in stages.items()
    }
    ordered = tuple((name, counts[name]) for name in model.compartments if name in counts)
    return _made(model, recipe._replace(stages=ordered), {})


@job
def stratify(model: M, labels: Sequence[str], *, contacts: Any = None, transfers: Any = None) -> M:
    """The model in groups, such as ages, places or vaccine status. Apply it again for another kind of group.

    Every compartment gains an axis. Any parameter can then have a value for each group, and a group is infected
    at the rate that its own values give.

    Args:
        model: A model whose compartments are single numbers, or one that `stratify` or `with_stages` made.
        labels: The groups' names, for `observe`, tables and plots: `I[old]`.
        contacts: `contacts[i, j]` is how many people of group `j` one of group `i` meets, as in `AgeSEIR`. It
            becomes the parameter `contacts`, or `contacts_2` for the second kind of group. By default everyone
            mixes evenly.
        transfers: `transfers[i, j]` is the share of group `i` that moves to group `j` in a day, as in ageing or
            travel. It becomes the parameter `transfers`. To move only some compartments, give a dict such as
            `{"S": matrix}`, for the parameter `transfers_S`.
    """
    recipe = _recipe_of(model)
    labels = _checked_labels(labels, recipe)
    if not recipe.strata:
        _require_scalars(recast(recipe.base, vars(without_clock(model)[0])))
    suffix = f"_{len(recipe.strata) + 1}" if recipe.strata else ""
    matrices = {} if contacts is None else {f"contacts{suffix}": contacts}
    if isinstance(transfers, Mapping):
        require_names("compartment", transfers, model.compartments, "transfers")
        moving = {name: f"transfers_{name}{suffix}" for name in transfers}
        matrices |= {moving[name]: matrix for name, matrix in transfers.items()}
    elif transfers is not None:
        moving = dict.fromkeys(model.compartments, f"transfers{suffix}")
        matrices[f"transfers{suffix}"] = transfers
    else:
        moving = {}
    for name, matrix in matrices.items():
        if hasattr(model, name):
            raise InputError(
                f"{type(model).__name__} has a {name} of its own, which stratify would replace. Rename it."
            )
        if not callable(matrix) and as_floats(matrix, name).shape != (len(labels),) * 2:
            raise InputError(f"{name} needs a row and a column for each of {', '.join(labels)}.")
    stratum = Stratum(labels, None if contacts is None else f"contacts{suffix}", tuple(moving.items()))
    return _made(model, recipe._replace(strata=(*recipe.strata, stratum)), matrices)


def _recipe_of(model: Model) -> _Recipe:
    require_model(model)
    return getattr(model, "_recipe", None) or _Recipe(type(without_clock(model)[0]))


def _checked_labels(labels: Any, recipe: _Recipe) -> tuple[str, ...]:
    if isinstance(labels, str) or not np.iterable(labels) or not len(labels := tuple(map(str, labels))):
        raise InputError(f'stratify needs a list of labels, such as ["young", "old"], not {labels!r}.')
    everything = [*labels, *(label for stratum in recipe.strata for label in stratum.labels)]
    for label in labels:
        if everything.count(label) > 1:
            raise InputError(f"Two groups have the label {label!r}. Give each its own.")
        if label != label.strip() or not label or set(label) & set("[],="):
            raise InputError(
                f"The label {label!r} cannot stand in I[...]. Leave out brackets, commas, = and outer spaces."
            )
    return labels


def _require_scalars(model: Model) -> None:
    values = {name: np.zeros(()) + 0.5 for name in declared(model)}
    try:
        flows = structure(recast(type(model), vars(model) | values), dict.fromkeys(model.compartments, 1.0))
    except InputError:
        flows = None
    if flows is None or any(flow.rate.shape for flow in flows.values()):
        raise InputError(
            f"{type(model).__name__} holds arrays of its own, so it cannot be stratified. Start from a model of single "
            "numbers, such as SEIR, and stratify it once for each kind of group."
        )


def _made(model: M, recipe: _Recipe, matrices: Mapping[str, Any]) -> M:
    plain, shift, epoch = without_clock(model)
    made = recast(_class_of(recipe), vars(plain))
    vars(made).update({name: checked_value(made, name, matrix) for name, matrix in matrices.items()})
    return cast(M, made if plain is model else with_offset(made, shift, epoch))


def _unpickled(recipe: _Recipe, fields: dict[str, Any]) -> Model:
    return recast(_class_of(recipe), fields)


@functools.cache
def _class_of(recipe: _Recipe) -> type[Model]:
    """A subclass of the base model, so that it keeps its parameters, and every method takes it as it is."""
    base, strata, stages = recipe
    groups = Grouping(tuple(stratum.labels for stratum in strata), stages)
    matrices = {name: axis for axis, stratum in enumerate(strata) for name in stratum.matrices}

    def as_base(self: Model) -> Model:
        return recast(base, {name: value for name, value in vars(self).items() if name not in matrices})

    def flows(self: Model, t: Any, x: State) -> Mapping[str, Flow]:
        def unstaged(x: State) -> Mapping[str, Flow]:
            if not strata:
                return as_base(self).flows(t, x)
            return stratified_flows(
                as_base(self), strata, {name: getattr(self, name) for name in matrices}, t, x
            )

        return staged_flows(unstaged, self.infected, dict(stages), x) if stages else unstaged(x)

    def outputs(self: Model, t: Any, x: State) -> Mapping[str, Any]:
        x = State({name: groups.total(name, x[name]) for name in x})
        if not strata:
            return as_base(self).outputs(t, x)
        return in_each_group(lambda model, x: State(model.outputs(t, x)), as_base(self), groups.shape, x)

    members = {
        "__module__": base.__module__,
        "__doc__": base.__doc__,
        "__annotations__": dict.fromkeys(matrices, jax.Array),
        "__reduce__": lambda self: (_unpickled, (recipe, dict(vars(self)))),
        **{name: parameter(fit=False) for name in matrices},
        "_recipe": recipe,
        "_grouping": groups,
        "_matrices": tuple(matrices.items()),
        "flows": flows,
    }
    if "outputs" not in {field.name for field in dataclasses.fields(base)}:
        members["outputs"] = outputs
    metaclass: Any = type(base)
    # The name is stored with results, so it must not change if the base class is renamed.
    name = "Staged" * bool(stages) + "Stratified" * bool(strata) + stored_name(base)
    return metaclass(name, (base,), members)
