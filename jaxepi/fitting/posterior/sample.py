"""`Fits.sample`: every window's chains, streamed through the devices."""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...backend.batching import Arrays, Runner
from ...backend.devices import platform_of, require_memory
from ...backend.placement import devices_for
from ...core.arrays import require_count
from ...core.errors import InputError, SolveError
from ...core.progress import progress_bar
from ..fits import Fits
from ..one_pass import suited_to
from ..search.refit import carried_over
from ..study import Study
from ..uncertainty.identifiability import Structure
from ..uncertainty.linearisation import fitted, widened
from .courses import Courses
from .diagnostics import diagnose
from .posterior import FEWEST_EFFECTIVE, MOST_DIVERGENT, MOST_R_HAT, Posterior, require_sizes
from .schedule import Sampler, Sizes
from .whitening import laplace


def sample(
    fits: Fits,
    draws: int,
    chains: int,
    warmup: int,
    seed: int,
    device: str | None,
    progress: Callable[..., None] | None,
) -> Posterior:
    require_sizes(draws=draws, chains=chains, warmup=warmup)
    study, results = fits._study.with_noise_estimated(), fits._results
    runner = Runner(devices_for(len(np.unique(study.groups)) * chains * study.objective.size))
    require_memory(
        len(study) * chains * draws * (study.objective.size + 6),
        f"{chains * draws:,} draws of {len(study):,} windows",
        "Ask for fewer draws, or fit fewer windows.",
    )
    if study is not fits._study:
        results = carried_over(fits._study, results, study, fits.record["settings"])
    groups = _groups(study, results)
    width = 1
    if platform_of(runner.devices[0]) != "cpu":
        width = min(math.ceil(len(groups) / runner.workers), max(1, 1024 // groups.shape[1]))
    sizes = Sizes(chains, warmup, draws, require_count(seed, "seed", 0), width)
    whole: Arrays = {"status": np.full(len(study), "no_fit", "U16")}

    def work(members: np.ndarray) -> tuple[np.ndarray, Arrays]:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return _sampled(study, results, fits._structure, members, sizes)

    with progress_bar("Sampling", shown=progress is None) as bar:
        firsts = range(0, len(groups), width)
        for first, (which, found) in zip(
            firsts, runner.map(work, (groups[k : k + width] for k in firsts)), strict=True
        ):
            for name, part in found.items():
                blank: Any = np.nan if part.dtype.kind == "f" else 0
                if name not in whole:
                    whole[name] = np.full((len(study), *part.shape[1:]), blank, part.dtype)
                whole[name][which] = part
            (progress or bar)(min(first + width, len(groups)), len(groups))
    return Posterior._of(fits, dataclasses.replace(study, device=device), whole)


def _groups(study: Study, results: Arrays) -> np.ndarray:
    """The windows of each posterior, padded with -1."""
    which = np.flatnonzero(np.isfinite(results["loss"]))
    if not len(which):
        raise SolveError("No window has a fit, so there is nothing to sample. The fits' cautions say why.")
    _, group, sizes = np.unique(study.groups[which], return_inverse=True, return_counts=True)
    if "share" in results and not np.allclose(results["share"][which] * sizes[group], 1):
        raise InputError(
            "These windows were fitted together with others that are not here. Sample the whole fit."
        )
    members = np.full((len(sizes), sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = which[np.argsort(group, kind="stable")]
    return members


def _sampled(
    study: Study, results: Arrays, structure: Structure, members: np.ndarray, sizes: Sizes
) -> tuple[np.ndarray, Arrays]:
    """The windows of some groups, with their draws and diagnostics."""
    active, objective = members >= 0, widened(study.objective)
    fits, group = fitted(study, results, members[active]), np.nonzero(active)[0]
    target = laplace(objective, fits, np.where(active, np.cumsum(active).reshape(active.shape) - 1, -1))
    sampler = Sampler(
        dataclasses.replace(suited_to(objective, fits.windows), for_sampling=True),
        target,
        members[:, 0],
        int(fits.substeps.max()),
        sizes,
    )
    sampler.disperse()
    drawn = sampler.draw()
    estimates = objective.unknowns.decoded(drawn.points[active], fits.unit[:, None, None])
    each = [
        Courses(study, index, drawn.substeps[own], values.reshape(-1, objective.size)).columns(structure)
        for index, own, values in zip(fits.which, group, estimates, strict=True)
    ]
    columns = np.array([list(found.values()) for found in each]).reshape(
        len(each), -1, sizes.chains, sizes.draws
    )
    r_hat, effective = diagnose(columns)
    # The knots of a curve have no columns, but they count too.
    knots = objective.unknowns.packing.mask(each.name for each in objective.unknowns if each.curve)
    worst, fewest = diagnose(np.moveaxis(estimates[..., knots], -1, 1)) if knots.any() else (r_hat, effective)
    conditions = {
        "inaccurate": ~drawn.accurate[group],
        "divergent": drawn.divergent.mean(axis=(1, 2))[group] > MOST_DIVERGENT,
        "not_mixed": ~(np.fmax.reduce(np.hstack([r_hat, worst]), axis=1) < MOST_R_HAT),
        "too_few_draws": ~(np.fmin.reduce(np.hstack([effective, fewest]), axis=1) >= FEWEST_EFFECTIVE),
    }
    # Windows that are sampled together fail together.
    failing: Any = [np.isin(group, group[each]) for each in conditions.values()]
    found = {
        "status": np.select(failing, list(conditions), "converged"),
        "estimates": estimates,
        **{
            name: getattr(drawn, name)[group]
            for name in ("log_density", "divergent", "substeps", "gradients")
        },
        **{f"column/{name}": columns[:, k] for k, name in enumerate(each[0])},
        **{
            f"check/{name}": np.column_stack([r_hat[:, k], effective[:, k]]) for k, name in enumerate(each[0])
        },
    }
    return fits.which, collections.OrderedDict(found)  # JAX would sort a plain one, and so the table's rows.
