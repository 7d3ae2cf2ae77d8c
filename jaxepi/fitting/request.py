"""What the user asked `fit` to estimate, checked and in a form that can be stored."""

import copy
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from ..core.results.encoding import require_fields
from ..estimation.covariates import Covariate
from ..estimation.knowledge.diseases import Disease
from ..estimation.knowledge.priors import Prior, prior_from, prior_record
from ..estimation.likelihoods import Likelihood
from ..estimation.network import Network
from ..estimation.series import Series, likelihood_of
from ..estimation.varying import LEARN, Varying

T = TypeVar("T")
REST = "rest"
Bounds = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `fit` that define the statistical problem.

    Attributes:
        fixed: The model's parameters, or their entries, that are held. Their values are already in the model.
        free: What is estimated besides the usual, or within other bounds.
        held: The values of other unknowns that are held: dispersions, standard deviations, weekday factors.
        epoch: The day on which t is 0, or None for each window's first date.
        from_epoch: Whether the initial state belongs to that day, as an `Outbreak`'s does.
        zero_at_origin: Whether t is 0 at the initial state, as it was in fits of format version 1.
        scope: Among which windows the `shared` and `pooled` unknowns are so: `all`, or those of a `region`.
        noise_estimated: Whether every loss is a likelihood, with the size of its noise as an unknown.
    """

    observe: dict[str, Series]
    loss: str
    fixed: tuple[str, ...]
    free: dict[str, Bounds | None]
    initial: dict[str, Any]
    varying: dict[str, Varying | Network]
    order: float | Bounds | None
    held: dict[str, Any] = dataclasses.field(default_factory=dict)
    covariates: dict[str, Covariate] = dataclasses.field(default_factory=dict)
    lead: float | Bounds | None = None
    epoch: str | float | None = None
    from_epoch: bool = False
    zero_at_origin: bool = False
    priors: dict[str, Prior] = dataclasses.field(default_factory=dict)
    disease: Disease | None = None
    shared: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()
    scope: str = "all"
    noise_estimated: bool = False

    @property
    def learned_curves(self) -> list[str]:
        """The varying parameters whose smoothness is learned."""
        return [name for name, how in self.varying.items() if how.penalty == LEARN]

    @property
    def linked(self) -> bool:
        """Whether windows are fitted together."""
        return bool(self.shared or self.pooled)

    @property
    def series(self) -> list[Series]:
        return list(self.observe.values())

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        return tuple(likelihood_of(series, self.loss, self.noise_estimated) for series in self.series)

    def to_record(self) -> dict[str, Any]:
        """As plain JSON values."""
        return _record(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Request":
        def pair(value: Any) -> Any:
            return tuple(value) if isinstance(value, list) else value

        def make(kind: type[T], record: Mapping[str, Any]) -> T:
            return kind(**_all_fields(kind, record))

        stored = _all_fields(Request, record)
        rebuilt = {
            "observe": {label: make(Series, each) for label, each in stored["observe"].items()},
            "free": {name: pair(bounds) for name, bounds in stored["free"].items()},
            "varying": {
                name: make(Network, each["network"]) if "network" in each else make(Varying, each)
                for name, each in stored["varying"].items()
            },
            "covariates": {name: make(Covariate, each) for name, each in stored["covariates"].items()},
            "priors": {name: prior_from(each) for name, each in stored["priors"].items()},
            "disease": stored["disease"] and make(Disease, stored["disease"]),
        }
        return cls(**{name: pair(value) for name, value in stored.items()} | rebuilt)


# The fields that format version 1 did not have, and the value that each stands for where a record leaves it out. So a
# request that uses none of them is recorded as it was then, and can resume from blocks of that version. These values
# are part of the file format: they must not follow a change in the classes' defaults.
_OMITTED: dict[type, dict[str, Any]] = {
    Request: {
        "held": {},
        "covariates": {},
        "lead": None,
        "epoch": None,
        "from_epoch": False,
        "zero_at_origin": False,
        "priors": {},
        "disease": None,
        "shared": (),
        "pooled": (),
        "scope": "all",
        "noise_estimated": False,
    },
    Series: {"delay_sd": None, "since_last": False, "increments": None, "loss": None, "trials": None},
    Varying: {"at": None},
    Disease: {"generation_sd": None, "incubation": None, "uncertainty": 0.1, "source": ""},
}


def _all_fields(kind: Any, record: Mapping[str, Any]) -> dict[str, Any]:
    """The value of every field of a dataclass, from its record."""
    names, stored = [each.name for each in dataclasses.fields(kind)], {**_omitted(kind), **record}
    require_fields(kind.__name__, names, stored)
    return {name: stored[name] for name in names}


def _omitted(kind: type) -> dict[str, Any]:
    return next((copy.deepcopy(_OMITTED[base]) for base in kind.__mro__ if base in _OMITTED), {})


def _record(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _record(each) for key, each in value.items()}
    if isinstance(value, Prior):
        return prior_record(value)
    if not dataclasses.is_dataclass(value):
        return value
    omitted = _omitted(type(value))
    items = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    fields = {
        name: _record(item) for name, item in items.items() if name not in omitted or item != omitted[name]
    }
    return {"network": fields} if isinstance(value, Network) else fields


def split_entry(name: str) -> tuple[str, tuple[int, ...] | None]:
    """`transmission[2]` as the array's name and the entry's index."""
    match = re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, None)
