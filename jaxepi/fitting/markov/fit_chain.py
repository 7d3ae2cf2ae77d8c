"""`fit(process="markov")`: each window's ODE, and from there its chain."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...backend.batching import Arrays, Runner, take
from ...core.running import runner_for
from ...dynamics.stochastic.methods import chain_digest
from ..particles.filters import Filters
from ..search.blocks import blank, fit_block
from ..search.identity import identity
from ..search.solve import Engine
from ..study import OBSTACLES, Study
from .markov_fits import MarkovFits
from .request import require_suited_unknowns
from .window_search import PARTICLES, WindowSearch, chain_blank, with_particles


def chain_filters(
    study: Study, whole_counts: list[str | None], particles: Any, method: Any, step: float
) -> Filters:
    """The filters of a fit. Its `step` is an Euler step, or else can only shorten the usual leap."""
    filters = Filters.of(study, whole_counts, PARTICLES[0] if particles is None else particles, method, None)
    require_suited_unknowns(filters)
    return dataclasses.replace(filters, step=float(step if method == "euler" else min(step, filters.step)))


def fit_chain(
    filters: Filters, automatic: bool, engine: Engine, running: Mapping[str, Any], record: dict[str, Any]
) -> MarkovFits:
    """Fit every window. `record` is that of the fits, with the settings of the ODE's search."""
    study, objective = filters.study, filters.study.objective
    settings = record["settings"] | filters.to_record() | {"process": "markov", "automatic": automatic}
    starts, seed, guess = (settings[name] for name in ("starts", "seed", "guess"))

    def job() -> dict[str, Any]:
        return identity(study, engine.optimizer, settings) | {
            "model": chain_digest(objective.model, objective.initial)
        }

    runner = runner_for(running, job, filters.width)
    (with_particles(filters, PARTICLES[-1]) if automatic else filters).require_memory(runner.workers)
    # Cores that have no window of their own share the filters of another's.
    share_cores = len(study) < runner.workers

    def work(which: np.ndarray) -> Arrays:
        ode, index = take(fit_block(study, engine, which, starts, seed, guess), 0), int(which[0])
        results = blank(study, 1) | chain_blank(study, 1)
        found = {"status": ode["status"], "n": ode["n"], "substeps": max(ode["substeps"], 1)}
        if ode["status"] not in OBSTACLES:
            rng, each = np.random.default_rng([seed, index]), Runner().map if share_cores else map
            found |= WindowSearch(filters.on(index), index, automatic, rng, each).fit(ode, guess)
        for name, value in found.items():
            results[name][0] = value
        return results

    with jax.enable_x64(settings["precision"] == "float64"):
        results = runner.gathered(work, len(study), 1)
    # The shape of the generation time is judged by the growth of the ODE's curve, which these fits do not have.
    record = {name: value for name, value in record.items() if name != "variations"}
    return MarkovFits(study, results, record | {"settings": settings, "device": runner.describe()})
