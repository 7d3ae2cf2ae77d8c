"""All that a batch of fits depends on. Blocks are resumed, and processes merged, only where it is the same."""

from collections.abc import Mapping
from typing import Any

import optax

from ...core.results.checkpoints import digest, model_digest
from ...core.time.clock import depends_on_time
from ...optimize.loop import optimizer_digest
from ..study import Study
from .solve import MARQUARDT


def identity(
    study: Study, optimizer: optax.GradientTransformation, settings: Mapping[str, Any]
) -> dict[str, Any]:
    objective = study.objective
    found = {
        "data": study.panel.digest(),
        "windows": digest(study.region, study.first, study.last),
        "model": model_digest(objective.model, objective.initial),
        **settings,
        "optimizer": "default" if optimizer is MARQUARDT else optimizer_digest(optimizer),
    }
    # Format version 1 counted t from the initial state and stepped over jumps. Its blocks lack this key, so they
    # are resumed only where that makes no difference.
    timed = depends_on_time(objective.model, objective.initial) or study.request.varying
    return found | ({"clock": "first date"} if (timed and objective.lead_rows) or objective.cuts else {})
