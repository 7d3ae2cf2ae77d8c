"""`Model`: what a user declares, and the checks on it."""

import abc
import contextlib
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..backend.placement import job
from .arrays import is_traced
from .errors import InputError, require_names, unknown_name
from .parameters import checked_value, declared, schedules_of, with_values
from .state import State
from .structure.flows import Event, Flow, is_transfer
from .structure.groups import grouping
from .time.schedules import counting_from

_SOUND: set[type] = set()


class Model(eqx.Module):
    """An epidemic model. Subclass it, declare fields with `parameter`, and write `flows`.

    Attributes:
        compartments: The names of the compartments, in order.
        infected: Those that hold infected people. Flows into them from the others are new infections.
        deaths: Optionally, the names of the flows that are deaths from the disease.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    deaths: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def flows(self, t: Float[ArrayLike, ""], x: State) -> Mapping[str, Flow]:
        """The named flows at time `t` and state `x`. Here a scheduled parameter is its value at `t`."""

    def outputs(self, t: Float[ArrayLike, ""], x: State) -> Mapping[str, Any]:
        """Optionally, named quantities that follow from the state, such as `{"prevalence": x.I / 1e4}`.

        Each is observed, and read from a trajectory, like a compartment.
        """
        return {}

    def replace(self, **values: Any) -> Self:
        """A copy with some parameters replaced by numbers, arrays or functions of time."""
        require_names("parameter", values, declared(self), type(self).__name__)
        return with_values(self, {name: checked_value(self, name, value) for name, value in values.items()})

    def at(self, t: Float[ArrayLike, ""]) -> Self:
        """A copy with every schedule replaced by its value at time `t`."""
        schedules = schedules_of(self)
        return with_values(self, {name: each(t) for name, each in schedules.items()}) if schedules else self

    def __new__(cls, *args: Any, **values: Any) -> Self:
        arguments = inspect.signature(cls.__init__).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
            require_names("parameter", values, list(arguments)[1:], cls.__name__)
        return super().__new__(cls)

    @job
    def __check_init__(self) -> None:
        for name in declared(self):
            object.__setattr__(self, name, checked_value(self, name, getattr(self, name)))
        if type(self) not in _SOUND:
            _check_names(self)
            # A model over groups may not accept this state of scalars. It is checked at its first use.
            with contextlib.suppress(_Unevaluable):
                shapes_of(self, {name: grouping(self).shape_of(name) for name in self.compartments})
            _SOUND.add(type(self))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if not eqx.is_array(value) or is_traced(value):
                return type(value).__name__ if callable(value) else repr(value)
            return f"{float(value):.6g}" if value.ndim == 0 else f"<array {value.shape}>"

        names = [field.name for field in dataclasses.fields(self) if field.repr]
        fields = (f"{name}={show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"


class _Unevaluable(InputError):
    """`flows` raised on a state of these shapes."""


def require_model(model: Any) -> None:
    """Refuse anything but an instance of a model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model, not its class: write {model.__name__}() with the brackets.")
    if not isinstance(model, Model):
        raise InputError(f"The model must be a jaxepi Model such as models.SIR(), not {model!r}.")


def _check_names(model: Model) -> None:
    kind = type(model).__name__
    for attribute in ("compartments", "infected", "deaths"):
        names = getattr(model, attribute)
        if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
            raise InputError(f'{kind}.{attribute} must be a tuple of names such as ("I",), not {names!r}.')
        if len(set(names)) < len(names):
            raise InputError(f"{kind}.{attribute} lists {max(names, key=names.count)!r} twice. Remove one.")
    if not model.compartments:
        raise InputError(f'{kind} has no compartments. Declare them: compartments = ("S", "I", "R").')
    require_names("compartment", model.infected, model.compartments, f"{kind}.infected")
    for name in dir(type(model)):
        if isinstance(inspect.getattr_static(type(model), name, None), dataclasses.Field):
            raise InputError(f"{kind}.{name} lacks an annotation. Write `{name}: float = parameter(...)`.")


class Shapes(NamedTuple):
    """A model's flows, events and outputs with only the shapes of their values, and whether it reads dates."""

    flows: dict[str, Flow]
    outputs: dict[str, tuple[int, ...]]
    dated: bool


def shapes_of(model: Model, shapes: Mapping[str, tuple[int, ...]]) -> Shapes:
    """What the model gives on a state of these shapes, with its names checked."""
    where = f"{type(model).__name__}.flows"
    found: dict[str, Flow] = {}
    outputs: dict[str, tuple[int, ...]] = {}

    def evaluate() -> None:
        nonlocal where
        t, x = jnp.zeros(()), State({name: jnp.ones(shape) for name, shape in shapes.items()})
        now = model.at(t)
        flows = now.flows(t, x)
        if not isinstance(flows, Mapping) or not flows:
            raise InputError(f'{where} must return a dict such as {{"recovery": Flow("I", "R", rate)}}.')
        for name, flow in flows.items():
            if not isinstance(flow, Flow) or not eqx.is_array_like(flow.rate):
                raise InputError(f"{name!r} in {where} must be a Flow(source, target, numeric rate).")
            found[name] = jax.tree.map(lambda each: jax.ShapeDtypeStruct(np.shape(each), float), flow)
        where = f"{type(model).__name__}.outputs"
        values = now.outputs(t, x) if callable(now.outputs) else {}
        if not isinstance(values, Mapping) or not all(map(eqx.is_array_like, values.values())):
            raise InputError(f'{where} must return a dict of numbers, such as {{"prevalence": x.I / 1e4}}.')
        outputs.update({name: np.shape(value) for name, value in values.items()})
        if taken := [name for name in outputs if name in x or name in flows]:
            raise InputError(f"{taken[0]!r} in {where} has the name of a compartment or flow. Rename it.")
        where = f"{type(model).__name__}.flows"

    try:
        with counting_from(0.0) as epoch:  # Any date will do for the shapes.
            jax.eval_shape(evaluate)
    except InputError as error:
        raise InputError(str(error) if where in str(error) else f"In {where}: {error}") from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{where} or a schedule uses `if`, `math` or NumPy on a traced value. Use jax.numpy: jnp.where."
        ) from error
    except (AttributeError, NameError, KeyError, ArithmeticError) as error:
        if isinstance(error, AttributeError) and isinstance(error.obj, Model):
            raise unknown_name("parameter", error.name, declared(model), where) from None
        raise InputError(f"{where} failed: {type(error).__name__}: {error}.") from error
    except (TypeError, ValueError, IndexError) as error:
        raise _Unevaluable(
            f"{where} failed on compartments of shapes {dict(shapes)}: {str(error).splitlines()[0]} "
            "Check the shapes of the initial state and of the parameters."
        ) from error
    for name, flow in found.items():
        ends = [end for end in (flow.source, flow.target) if end is not None]
        require_names("compartment", ends, model.compartments, f"flow {name!r} of {where}")
        if is_transfer(flow):
            _check_transfer(flow, f"Flow {name!r} of {where}", shapes)
        if flow.infection and flow.target not in model.infected:
            raise InputError(
                f"Flow {name!r} of {where} is an infection, so its target must be among the infected compartments."
            )
        if name in model.compartments:
            raise InputError(f"Flow {name!r} of {where} has the name of a compartment. Rename the flow.")
    require_names("flow", model.deaths, found, f"{type(model).__name__}.deaths")
    return Shapes(found, outputs, epoch.used)


def _check_transfer(flow: Flow, which: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    if flow.source is None or isinstance(flow, Event) or not flow.rate.shape:
        raise InputError(
            f"{which} goes from {flow.source!r} to itself. Change one end. Only a steady flow within an array "
            "may do so, with a matrix as its rate."
        )
    if flow.rate.shape != 2 * shapes[flow.source]:
        raise _Unevaluable(
            f"{which} is a transfer of shape {flow.rate.shape}, but {flow.source!r} has the shape "
            f"{shapes[flow.source]}. It needs a row and a column for each entry."
        )
