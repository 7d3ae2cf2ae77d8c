"""What the user asked `fit` to estimate, checked and in a form that can be stored."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..core.arrays import as_floats
from ..core.errors import InputError, require_names
from ..core.model import Model, require_model
from ..estimation.series import Series, as_series
from ..core.parameters import as_bounds, declared, schedules_of
from ..estimation.likelihoods import LOSSES
from ..estimation.network import Network
from ..estimation.varying import Varying

REST = "rest"
Bounds = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `fit` that define the statistical problem. `fixed` values are already in the model."""

    observe: dict[str, Series]
    loss: str
    fixed: tuple[str, ...]
    free: dict[str, Bounds | None]
    initial: dict[str, Any]
    varying: dict[str, Varying | Network]
    order: float | Bounds | None

    def to_record(self) -> dict[str, Any]:
        """As plain JSON values."""
        record = dataclasses.asdict(self)
        for name, how in self.varying.items():
            if isinstance(how, Network):
                record["varying"][name] = {"network": record["varying"][name]}
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Request":
        def pair(value: Any) -> Any:
            return tuple(value) if isinstance(value, list) else value

        return cls(
            observe={label: Series(**each) for label, each in record["observe"].items()},
            loss=record["loss"],
            fixed=tuple(record["fixed"]),
            free={name: pair(bounds) for name, bounds in record["free"].items()},
            initial=dict(record["initial"]),
            varying={
                name: Network(**each["network"]) if "network" in each else Varying(**each)
                for name, each in record["varying"].items()
            },
            order=pair(record["order"]),
        )


def checked_request(
    model: Model, observe: Any, loss: str, fixed: Any, free: Any, initial: Any, varying: Any, order: Any
) -> tuple[Model, Request]:
    """The model with its fixed values set, and the request. Every mistake in the arguments is refused here."""
    require_model(model)
    require_names("loss", [loss], LOSSES)
    parameters, kind = declared(model), type(model).__name__
    fixed, free, varying = _by_name(fixed, "fixed"), _by_name(free, "free"), _by_name(varying, "varying")
    if initial is not None and not isinstance(initial, Mapping):
        raise InputError(f'initial must be a dict such as {{"S": "rest", "I": 3}}, not {initial!r}.')
    initial = dict(initial or {})
    require_names("compartment", initial, model.compartments, f"the initial state of {kind}")
    require_names("parameter", varying, parameters, kind)
    require_names("parameter or compartment", [*fixed, *free], [*parameters, *model.compartments], kind)
    for name in fixed:
        if name in free or name in varying:
            raise InputError(f"{name} is both fixed and {'free' if name in free else 'varying'}. Choose one.")
    for name in model.compartments:
        if name in fixed and (value := fixed.pop(name)) is not None:
            initial[name] = value
    model = model.replace(**{name: value for name, value in fixed.items() if value is not None})

    rest = [name for name, value in initial.items() if isinstance(value, str) and value == REST]
    if len(rest) > 1 or any(name in free for name in rest):
        raise InputError(
            f"Only one compartment can be the {REST!r} of the population, and it cannot be free."
        )
    initial = {
        name: REST if name in rest else np.asarray(as_floats(value, f"The initial {name}")).tolist()
        for name, value in initial.items()
    }
    for name, bounds in free.items():
        if name in schedules_of(model) and name not in varying:
            raise InputError(f"{name} follows a schedule, so it cannot be free. Make it varying instead.")
        if bounds is not None:
            free[name] = lower, upper = as_bounds(bounds, f"The bounds of {name}")
            least, most = parameters[name].bounds if name in parameters else (0, np.inf)
            if lower == upper:
                raise InputError(f"The bounds of {name} are equal. To hold it at {lower:g}, fix it.")
            if lower < least or upper > most:
                raise InputError(
                    f"{name} only makes sense in [{least:g}, {most:g}]. Give bounds inside that."
                )
    for name, how in varying.items():
        if not isinstance(how, Varying | Network | None):
            raise InputError(f"varying[{name!r}] must be like Varying(14) or Network(), not {how!r}.")
        if isinstance(how, Network) and (free.get(name) or parameters[name].bounds)[0] < 0:
            raise InputError(f"A Network cannot be negative, but {name} can. Bound it at 0, or use Varying.")
        if name in schedules_of(model):
            model = model.replace(**{name: getattr(model.at(0.0), name)})
        if np.ndim(getattr(model, name)):
            raise InputError(f"{name} has a value for each group, so it cannot vary. Give it one value.")
    if order is not None:
        ends = as_bounds(order if np.ndim(order) else (order, order), "The bounds of the order")
        if not 0 < ends[0] <= ends[1] <= 1:
            raise InputError(f"The order must lie in (0, 1], not {order}.")
        order = ends if ends[0] < ends[1] else ends[0]
    varying = {name: how or Varying() for name, how in varying.items()}
    return model, Request(as_series(observe), loss, tuple(fixed), free, initial, varying, order)


def _by_name(names: Any, argument: str) -> dict[str, Any]:
    if names is None or isinstance(names, str):
        return {} if names is None else {names: None}
    if not isinstance(names, Iterable):
        raise InputError(f"{argument} must be a list of names or a dict, not {names!r}.")
    return dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
