"""Fitting windows again, with other data or bounds, by the program that fitted them first."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...backend.batching import Arrays, Runner
from ...backend.devices import on_devices, platform_of
from ...backend.placement import devices_for
from ...optimize.loop import FAILED
from ..study import Study
from ..uncertainty.linearisation import FittedBlock, widened
from .blocks import blank, refit_block
from .solve import MARQUARDT, Engine, solve

_TOLERANCE = 1e-6
_MAX_STEPS = 500


def _engine(study: Study, settings: Mapping[str, Any]) -> Engine:
    limits = {"tolerance": min(settings["tolerance"], _TOLERANCE), "max_steps": _MAX_STEPS}
    return Engine.sized(
        study.objective, platform_of(), optimizer=MARQUARDT, substeps=settings["substeps"], **limits
    )


def carried_over(old: Study, results: Arrays, new: Study, settings: Mapping[str, Any]) -> Arrays:
    """The results of a study that has some more unknowns, searched for from those of the old one."""
    known, which = (
        {each.name: each.where for each in old.objective.unknowns},
        np.flatnonzero(np.isfinite(results["loss"])),
    )
    estimates = blank(new, len(new))["estimates"]
    for each in (each for each in new.objective.unknowns if each.name in known):
        estimates[:, each.where] = results["estimates"][:, known[each.name]]
    carried = blank(new, len(new))
    with jax.enable_x64(True), on_devices(devices_for(len(which) * new.objective.size)):
        engine = _engine(new, settings)
        found = Runner().gathered(
            lambda part: refit_block(new, engine, which[part], estimates[which[part]]),
            len(which),
            engine.capacity,
        )
    for name, values in found.items():
        carried[name][which] = values
    return carried


def refitted(
    study: Study, settings: Mapping[str, Any], fits: FittedBlock, starts: np.ndarray
) -> tuple[FittedBlock, np.ndarray]:
    """`fits` solved from `starts` `(windows, starts, unknowns)`, and the losses: NaN for a failure."""
    objective = widened(study.objective)
    solved: Any = solve(objective, _engine(study, settings), fits.windows, starts, fits.lower, fits.upper)
    estimates = objective.unknowns.decoded(solved.point, fits.unit)
    loss = np.where(solved.accurate & (solved.status != FAILED), solved.loss, np.nan)
    return fits._replace(point=solved.point, estimates=estimates, curves=solved.curves), loss
