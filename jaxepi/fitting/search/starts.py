"""Starting points: spread around the model's values, and rescaled to begin as the data do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.reproduction import reproduction_number
from ...core.equations import balance, flows_at, infection_flows
from ...estimation.influence import Influence, transmission_among
from ..objective import Objective, Window
from ..study import Study
from .ranges import Ranges


class Opening(NamedTuple):
    """What a start is rescaled to show at its initial state: the guide series' activity and its growth rate."""

    activity: Float[Array | np.ndarray, "..."]
    growth: Float[Array | np.ndarray, "..."]


def scattered(
    study: Study, which: np.ndarray, ranges: Ranges, count: int, seed: int
) -> tuple[np.ndarray, Opening]:
    """`count` starts for each window, and their openings. The first is the centre; all windows share the rest."""
    unknowns = study.objective.unknowns.blocks
    # The additive recurrence of Roberts (2018), with the root of x^(d + 1) = x + 1: evenly spread in any
    # dimension d and for any count. The seed shifts it.
    size, ratio = len(unknowns) + 1, 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    shift = np.random.default_rng(seed).random(size)
    offsets = 2 * ((shift + np.arange(count)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1) - 1
    offsets[0] = 0
    each = np.repeat(offsets[:, :-1], [u.where.stop - u.first for u in unknowns], axis=1)
    points = ranges.centre[:, None] + each * ranges.spread[:, None]
    points = np.clip(points, ranges.lower[:, None], ranges.upper[:, None])
    growth = ranges.sketch.growth[:, None] * 2 ** offsets[:, -1] + 0.02 * offsets[:, -1]

    # An outbreak that starts well before its first report has to grow to it.
    lead = study.leads[which].mean(axis=1, keepdims=True)
    for unknown in unknowns:
        if unknown.role == "lead":
            lead = unknown.decode(points[..., unknown.first], ranges.unit[:, unknown.where], np)
    run_in, early = np.maximum(lead - study.period[which, None], 0), ranges.sketch.early[:, None]
    if not any(u.role == "initial" and u.target in study.objective.model.infected for u in unknowns):
        seeds = sum(np.sum(study.objective.initial[name]) for name in study.objective.model.infected)
        needed = np.log(ranges.sketch.early_infected[:, None] / (seeds or 1)) / np.maximum(run_in, 1e-9)
        growth = np.where(run_in > 7 * study.panel.spacing, needed * 1.2 ** offsets[:, -1], growth)
    return points, Opening(early * np.exp(-np.clip(growth * run_in, -5, 20)), growth)


def rescaled(
    objective: Objective,
    influence: Influence,
    guide: tuple[int, bool],
    z: Float[Array, " unknowns"],
    window: Window,
    opening: Opening,
) -> Float[Array, " unknowns"]:
    """A start with the transmission and the number infected multiplied by factors that give the `opening`.

    Rates drawn independently give outbreaks that explode or vanish at once, where the loss is flat. A growth
    rate r needs R = (1 + r T / k)^k, for a generation time T spent in k stages (Wallinga and Lipsitch, 2007). One
    Newton step in the transmission's logarithm reaches it.
    """
    if not influence.infectious or not influence.susceptible:
        return z
    unknowns = objective.unknowns

    def mask(role: str, names: list[str] | tuple[str, ...]) -> np.ndarray:
        chosen = (u.name for u in unknowns if u.role == role and u.target in names and u.floor is not None)
        return unknowns.packing.mask(chosen).astype(float)

    def measures(z: Array) -> Array:
        model, x, signals, *_, times = objective.at(z, window)
        t, signal = times[0], signals[guide[0]]
        flows = flows_at(model, t, x)
        activity = signal.source(model, t, x, flows)
        if signal.kind == "level" and not guide[1]:
            activity = jax.jvp(lambda x: signal.source(model, t, x, flows), (x,), (balance(flows, x),))[1]
        infections = sum(jnp.sum(flows[name].rate) for name in infection_flows(model, x))
        number = reproduction_number(model, x, t)
        generation = number * sum(jnp.sum(x[name]) for name in influence.infectious) / infections
        return jnp.stack([jnp.log(number), generation, jnp.log(jnp.abs(activity))])

    estimated = {
        u.target: None for u in unknowns if u.role == "parameter" and u.target in influence.infection_only
    }
    masks = jnp.asarray([*(mask("parameter", [name]) for name in estimated), np.zeros(objective.size)])
    model, x, *_, times = objective.at(z, window)
    transmission = masks[transmission_among(model, times[0], x, list(estimated)) if len(estimated) > 1 else 0]
    (log_number, generation, log_activity), (elasticity, _, side_effect) = jax.jvp(
        measures, (z,), (transmission,)
    )
    stages = len(influence.infectious)
    wanted = jnp.clip(stages * jnp.log1p(jnp.maximum(opening.growth * generation / stages, -0.9)), -1.5, 2.0)
    change = jnp.where(elasticity > 0.1, (wanted - log_number) / elasticity, 0)
    change = jnp.where(jnp.isfinite(change), change, 0)
    seeding = jnp.log(opening.activity) - log_activity - side_effect * change
    return (
        z
        + change * transmission
        + jnp.where(jnp.isfinite(seeding), seeding, 0) * mask("initial", model.infected)
    )
