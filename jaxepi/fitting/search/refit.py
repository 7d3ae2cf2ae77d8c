"""Fitting windows again, with other data or bounds, by the program that fitted them first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...backend.devices import local_devices
from ...optimize.loop import FAILED
from ..study import Study
from ..uncertainty.linearisation import FittedBlock, widened
from .solve import MARQUARDT, Engine, solve

_TOLERANCE = 1e-6
_MAX_STEPS = 500


def refitted(
    study: Study, settings: Mapping[str, Any], fits: FittedBlock, starts: np.ndarray
) -> tuple[FittedBlock, np.ndarray]:
    """`fits` solved from `starts` `(windows, starts, unknowns)`, and the losses: NaN for a failure."""
    limits = {"tolerance": min(settings["tolerance"], _TOLERANCE), "max_steps": _MAX_STEPS}
    objective, platform = widened(study.objective), local_devices()[0].platform
    engine = Engine.sized(objective, platform, optimizer=MARQUARDT, substeps=settings["substeps"], **limits)
    solved: Any = solve(objective, engine, fits.windows, starts, fits.lower, fits.upper)
    estimates = objective.unknowns.decoded(solved.point, fits.unit)
    loss = np.where(solved.accurate & (solved.status != FAILED), solved.loss, np.nan)
    return fits._replace(point=solved.point, estimates=estimates, curves=solved.curves), loss
