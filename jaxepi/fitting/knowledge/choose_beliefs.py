"""Which priors a fit has: the user's, a disease's generation time, and the weak ones that go with it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...analysis.flow_graph import populations
from ...backend.compiling import compiled_plainly
from ...core.errors import InputError
from ...core.model import Model
from ...core.parameters import constants_of
from ...core.state import State
from ...core.structure.groups import group_label
from ...core.time.schedules import counting_from
from ...estimation.influence import Influence, transmission_among
from ...estimation.knowledge.pacing import pace_of, paced
from ...estimation.knowledge.priors import LogNormal, Prior
from ...estimation.unknowns import Unknown, Unknowns
from ..choose_unknowns import WIDE_RANGE
from ..request import Request, split_entry
from .asked import RECIPROCAL, subject, usual_values
from .beliefs import Belief
from .weak_priors import DEFAULT_WEAK_PRIORS, WeakPriors


class Knowledge(NamedTuple):
    """What a request's priors make of a fit.

    Attributes:
        model: The model, with its estimated rates set to give the generation time that is believed.
        weak_priors: What the weak priors among `beliefs` were chosen from.
        variation: The standard deviation of its generation time over the mean, if that was needed.
    """

    model: Model
    unknowns: Unknowns
    weak_priors: WeakPriors
    beliefs: tuple[Belief, ...] = ()
    notes: tuple[str, ...] = ()
    variation: float | None = None

    def to_record(self, request: Request) -> dict[str, Any]:
        """What the findings say of the priors, as plain JSON values."""
        record: dict[str, Any] = {}
        for each in self.beliefs:
            about = {"name": each.name, "prior": repr(each.prior), "weak": each.weak}
            ends = {} if each.weak else dict(zip(("low", "high"), each.prior.usual()[::2], strict=True))
            record.setdefault("priors", []).append(about | ends)
        if (disease := request.disease) is not None and disease.generation_sd and self.variation:
            record["variations"] = [float(self.variation), disease.generation_sd / disease.generation_time]
        return record


def named(unknowns: Unknowns, name: str) -> list[Unknown]:
    """The unknowns that a name in `free` stands for: one, the entries of an array, or none if it is idle."""
    return [
        each
        for each in unknowns
        if name == each.name
        or (
            each.role in ("parameter", "initial")
            and name in (each.target, group_label(each.target, each.entry or ()))
        )
    ]


def choose_beliefs(
    model: Model,
    x: State,
    unknowns: Unknowns,
    request: Request,
    influence: Influence,
    earlier: WeakPriors | None,
) -> Knowledge:
    """The priors of a fit.

    `earlier` holds the weak priors of a fit that is being rebuilt, or is None for a new one. A fit that is rebuilt
    keeps its model's rates too, since some weak priors are centred on them.
    """
    weak_priors = DEFAULT_WEAK_PRIORS if earlier is None else earlier
    unknowns, notes = _with_links(model, unknowns, request)
    beliefs, covered, variation = [], set(), None
    # An entry's own prior comes before that of its whole array.
    for key in sorted(request.priors, key=lambda key: split_entry(key)[1] is None):
        name, prior, reciprocal = subject(model, key), request.priors[key], key.startswith(RECIPROCAL)
        if name is None:
            on: Any = key.removeprefix(RECIPROCAL)
            beliefs.append(Belief(key, on, prior, reciprocal=reciprocal))
            continue
        if not (found := named(unknowns, name)):
            notes.append(f"{name} cannot affect the observed series, so its prior is not used.")
        for each in (each for each in found if each.name not in covered):
            # A curve's prior is on its first value. Its penalty ties the others to that.
            places = (each.first,) if each.curve else _places([each])
            label = RECIPROCAL * reciprocal + each.name
            beliefs.append(Belief(label, "value", prior, places, reciprocal))
            covered.add(each.name)

    pacing: list[Unknown] = []
    if request.disease is not None or any(not each.places for each in beliefs):
        if not influence.susceptible:
            raise InputError(
                f"{type(model).__name__} has no infections, so no R0 or generation time. Declare its infected "
                "compartments, or leave out the disease and those priors."
            )
        model, pacing, variation = _with_generation_time(
            model, x, unknowns, request, beliefs, notes, set_rates=earlier is None
        )
        loose = [each for each in unknowns if each.name not in covered and each.floor is not None]
        beliefs += _weak(model, x, loose, pacing, request, influence, beliefs, weak_priors)

    # What a prior keeps away from zero is searched for in its plain logarithm.
    wide = {p for each in beliefs if each.weak or each.prior.support[0] is not None for p in each.places}
    wide |= set(_places([each for each in pacing if each.name not in covered]))
    unknowns = Unknowns.of(
        dataclasses.replace(each, floor=WIDE_RANGE) if each.floor and each.first in wide else each
        for each in unknowns
    )
    spreading = [
        *pacing,
        *(u for u in unknowns if u.role == "parameter" and u.target in influence.infection_only),
    ]
    rests_on = {"generation_time": pacing, "r0": spreading, "r_start": spreading}
    for index, each in enumerate(beliefs):
        owners = rests_on.get(each.on) or [u for u in unknowns if u.first in each.places]
        beliefs[index] = dataclasses.replace(each, once=bool(owners) and all(u.link != "own" for u in owners))
    return Knowledge(model, unknowns, weak_priors, tuple(beliefs), tuple(notes), variation)


def _places(unknowns: Sequence[Unknown]) -> tuple[int, ...]:
    return tuple(place for each in unknowns for place in range(each.first, each.where.stop))


def _with_links(model: Model, unknowns: Unknowns, request: Request) -> tuple[Unknowns, list[str]]:
    links, notes = {}, []
    for link, names in (("shared", request.shared), ("pooled", request.pooled)):
        for name in names:
            if not (found := named(unknowns, name)):
                notes.append(f"{name} cannot affect the observed series, so it is not {link}.")
            if name in request.learned_curves:
                raise InputError(
                    f"{name} is {link}, so its smoothness cannot be learned by window. Give it a penalty."
                )
            links |= dict.fromkeys((each.name for each in found), link)

    def linked(each: Unknown) -> Unknown:
        # Pooled values are log-normal, if they cannot be negative.
        floor = WIDE_RANGE if each.floor and links[each.name] == "pooled" else each.floor
        return dataclasses.replace(each, link=links[each.name], floor=floor)

    return Unknowns.of(linked(each) if each.name in links else each for each in unknowns), notes


def _with_generation_time(
    model: Model,
    x: State,
    unknowns: Unknowns,
    request: Request,
    beliefs: list[Belief],
    notes: list[str],
    *,
    set_rates: bool,
) -> tuple[Model, list[Unknown], float]:
    """The model at the generation time that is believed, the unknowns that this rests on, and its variation.

    The disease's generation time joins `beliefs`, unless the user gave one or has held every rate.
    """
    kind, disease = type(model).__name__, request.disease
    people = State({name: np.ones(np.shape(value)) for name, value in x.items()})
    if (
        disease is not None
        and sum(bool(set(each) & set(model.infected)) for each in populations(model, x)) > 1
    ):
        raise InputError(
            f"In {kind} infection passes through more than one population, so a generation is not that of a disease "
            "that goes from person to person. Give priors on its rates instead."
        )
    estimated = [each for each in unknowns if each.role == "parameter"]
    names = list(dict.fromkeys(each.target for each in estimated))
    (mean, _, sd), slopes = pace_of(model, people, names)
    if not np.isfinite(mean):
        raise InputError(
            f"{kind} has no generation time at its own values. Give it a transmission above 0, and let infected "
            "people leave."
        )
    pacing = [each for each in estimated if abs(slopes[0, names.index(each.target)]) > 1e-6 * mean]
    given = next((each for each in beliefs if each.on == "generation_time"), None)
    if given is None and disease is None:
        return model, pacing, sd / mean
    if given is None and disease is not None:
        prior: Prior = LogNormal(disease.generation_time, disease.uncertainty)
        believed, whose = Belief("generation_time", "generation_time", prior), f"that of {disease.name}"
    else:
        believed, whose = given, "its prior"
    assert believed is not None
    low, middle, high = usual_values(believed.name, believed.prior, 3)
    if high <= 0:
        raise InputError("The prior of generation_time lies below 0. Give it in days.")
    if not pacing:
        held = f"The rates that are held give a generation time of {mean:.3g} days"
        if given is not None:
            raise InputError(f"{held}, so it can have no prior. Free one of them, or leave the prior out.")
        if not low < mean < high:
            notes.append(f"{held}, and {whose} is {middle:.3g}. R rests on the rates that are held.")
        return model, pacing, sd / mean
    whole = [each.target for each in pacing if each.entry is None and each.target in constants_of(model)]
    if set_rates and whole and 0 < middle < np.inf:
        latent = None if disease is None else disease.latent * middle / disease.generation_time
        model = paced(model, people, whole, middle, latent)
        (mean, _, sd), _ = pace_of(model, people, names)
        if len(whole) == len(pacing) and not low < mean < high:
            raise InputError(
                f"With the rates that are held, and within their bounds, {kind}'s generation time comes no nearer than "
                f"{mean:.3g} days to {whose}, {middle:.3g}. Free the other rates, or hold them at other values."
            )
    if given is None:
        beliefs.append(believed)
    return model, pacing, sd / mean


def _weak(
    model: Model,
    x: State,
    loose: list[Unknown],
    pacing: list[Unknown],
    request: Request,
    influence: Influence,
    beliefs: list[Belief],
    priors: WeakPriors,
) -> list[Belief]:
    """Weak priors for the unknowns `loose`, which have none of their own."""

    def belief(name: str, on: Any, prior: Prior, unknowns: list[Unknown]) -> Iterator[Belief]:
        if len(unknowns) > (on == "contrasts"):
            yield Belief(
                name.format(", ".join(each.name for each in unknowns)),
                on,
                prior,
                _places(unknowns),
                weak=True,
            )

    parameters = [each for each in loose if each.role == "parameter"]
    rates = [each for each in parameters if each in pacing and not each.curve]
    found = []
    if any(each.on == "generation_time" for each in beliefs):
        timed = request.disease is not None and len(pacing) == 2 and len(influence.infectious) > 1
        apart = priors.latent_apart if timed else priors.rates_apart
        found += belief("the proportions of {}", "contrasts", apart, rates)
    if request.disease is None:
        return found
    transmission = _transmission(
        model, x, [u.target for u in parameters if u.target in influence.infection_only]
    )
    if transmission is not None and not any(each.on == "r0" for each in beliefs):
        found.append(Belief("R at the start", "r_start", priors.r_at_start, weak=True))
    starts = [each for each in loose if each.role == "initial"]
    stages = [each for each in starts if each.target in influence.infectious]
    found += belief("the proportions of {}", "contrasts", priors.stages_apart, stages)
    for each in (*parameters, *starts):
        if each not in (*rates, *stages) and each.target != transmission and not each.curve:
            prior = (
                priors.parameter
                if each in parameters
                else priors.pool
                if each.target in influence.susceptible
                else priors.initial
            )
            found += belief("{}", "coordinates", prior, [each])
    return found


@compiled_plainly
def _transmission_among(model: Model, x: State, names: tuple[str, ...]) -> Any:
    with counting_from(0.0):
        return transmission_among(model, 0.0, x, names)


def _transmission(model: Model, x: State, names: list[str]) -> str | None:
    """Which of the parameters that act on infections alone is the transmission, if any."""
    names = list(dict.fromkeys(names))
    if not names or names == ["transmission"]:
        return next(iter(names), None)
    place = int(_transmission_among(model, jax.tree.map(np.ones_like, x), tuple(names)))
    return names[place] if place >= 0 else None
