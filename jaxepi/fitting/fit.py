"""`fit`: every region, window and start of a request, streamed through the devices in blocks."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import optax
import pandas as pd

from ..core.arrays import as_floats, require_count, require_positive
from ..backend.devices import describe, local_devices, map_blocks, workers
from ..core.errors import InputError, JaxepiWarning, require_names
from ..core.model import Model
from ..estimation.series import Series
from ..data.panel import Population, to_panel
from ..data.windows import Windows, resolve_windows
from ..backend.processes import from_all_processes
from .search.blocks import Arrays, blank, fit_block
from .search.identity import Checkpoint
from ..estimation.likelihoods import LOSSES
from ..estimation.network import Network
from .request import checked_request
from .fits import Fits
from .search.solve import MARQUARDT, MOST_SUBSTEPS, Engine
from .study import Study
from .choose_unknowns import TIME
from ..estimation.varying import Varying

MOST_STARTS = 4096


def fit(
    model: Model,
    cases: pd.DataFrame,
    *,
    observe: Mapping[str, str | Series],
    population: Population = None,
    windows: Windows = None,
    starts: int | None = None,
    loss: str = "squared",
    fixed: Iterable[str] | Mapping[str, Any] | None = None,
    free: Iterable[str] | Mapping[str, tuple[float, float] | None] | None = None,
    initial: Mapping[str, Any] | None = None,
    varying: Iterable[str] | Mapping[str, Varying | Network] | None = None,
    order: float | tuple[float, float] | None = None,
    guess: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-6,
    step: float = 1.0,
    seed: int = 0,
    device: str | None = None,
    precision: Literal["float32", "float64"] | None = None,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Fits:
    """Fit a model to every region and window of a table of cases, as one compiled batch.

    By default this estimates the parameters declared with `fit=True`, and the initial values of the
    susceptible, infected and observed compartments. Any other compartment starts at 0.

    Args:
        model: The model. Its values are held where they are not fitted, and its schedules count days from
            the start of each window.
        cases: A table from `read_cases`, or any DataFrame that it can read.
        observe: What each column measures, such as `{"I": "active"}`, `{"I+Q": "active"}` or, for a flow's
            counts in each reporting interval, `{"infection": "new"}`. A `Series` says more about a column.
        population: The most that any initial value can be: a number, a column, a dict by region or a file.
        windows: Pairs `(start, end)` with both ends included, `rolling(...)` or `waves()`. By default each
            region's whole series.
        starts: How many starting points each window gets: 8 by default, and 2 with `varying`.
        loss: `"squared"`, `"log"`, `"huber"`, `"poisson"` or `"negative_binomial"`.
        fixed: Parameters or compartments to hold: a list of names, or a dict with their values.
        free: Parameters or compartments to estimate: a list of names, or a dict with their bounds.
        initial: Initial values, held unless they are `free`. `{"S": "rest"}` ties S to the population.
        varying: Parameters that change within a window: a list of names, or a dict of `Varying` or `Network`.
        order: The order of a Caputo derivative in place of the ODE, or bounds within which to estimate it.
        guess: Values for the first start, named as in the table: `{"recovery": 0.2, "I(0)": 3}`.
        optimizer: Any Optax optimizer. The default is bounded Levenberg-Marquardt.
        max_steps: The optimizer's steps for each start: 500 by default, and 5,000 for another optimizer.
        tolerance: A search has converged when its steps change the loss by less than this share.
        step: The solver's first step in days. It is halved for the windows that need it.
        seed: Chooses the starting points after the first.
        device: Such as `"cpu"`, `"gpu"` or `"gpu:1"`. By default, all local devices of JAX's default kind.
        precision: `"float32"` or `"float64"`. By default JAX's setting, which importing jaxepi makes float64.
        distributed: Share the windows between the processes of `jax.distributed`. Each must make this same
            call, and each gets the whole result.
        checkpoint: A folder in which to keep each finished block.
        resume: Go on from the blocks in `checkpoint`. This is refused if the data or settings have changed.
        overwrite: Discard the blocks in `checkpoint`. Without this or `resume`, blocks there are an error.
        progress: Called with the number of windows done and the total.
    """
    model, request = checked_request(model, observe, loss, fixed, free, initial, varying, order)
    starts = require_count((2 if request.varying else 8) if starts is None else starts, "starts")
    if starts > MOST_STARTS:
        raise InputError(f"{starts:,} starts are above the limit of {MOST_STARTS:,}. A few dozen are plenty.")
    optimizer = MARQUARDT if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an Optax optimizer such as optax.adam(0.05), not {optimizer!r}.")
    max_steps = (500 if optimizer is MARQUARDT else 5000) if max_steps is None else max_steps
    substeps = math.ceil(1 / require_positive(step, "step") - 1e-9)
    if substeps > MOST_SUBSTEPS:
        raise InputError(f"step must be at least 1/{MOST_SUBSTEPS} of a day, not {step}.")
    precision = precision or ("float64" if jax.dtypes.canonicalize_dtype(float) == np.float64 else "float32")
    require_names("precision", [precision], ("float32", "float64"))
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint, the folder that the stopped fit was given.")
    if distributed and not jax.distributed.is_initialized():
        raise InputError("distributed=True needs a cluster. Call jax.distributed.initialize() first.")
    devices = local_devices(device)

    panel = to_panel(cases, [series.column for series in request.observe.values()], population=population)
    study = Study.of(model, request, panel, resolve_windows(panel, windows))
    guess = _checked_guess(study, guess or {})
    limits = {
        "tolerance": max(require_positive(tolerance, "tolerance"), 100 * float(np.finfo(precision).eps)),
        "max_steps": require_count(max_steps, "max_steps"),
        "substeps": substeps,
    }
    engine = Engine.sized(study.problem, study.rows, devices[0].platform, optimizer=optimizer, **limits)
    settings = {
        **request.to_record(),
        **limits,
        "starts": starts,
        "seed": require_count(seed, "seed", 0),
        "guess": guess,
        "precision": precision,
        "optimizer": "default" if optimizer is MARQUARDT else "custom",
    }

    process, processes = (jax.process_index(), jax.process_count()) if distributed else (0, 1)
    mine = np.arange(process, len(study), processes)
    results = blank(study, len(study))

    def keep(which: np.ndarray, found: Arrays) -> None:
        for name, values in found.items():
            results[name][which] = values

    store = (
        None if checkpoint is None else Checkpoint.open(Path(checkpoint), study, optimizer, settings, process)
    )
    if store and not resume:
        store.clear(overwrite)
    for finished in store.finished() if store and resume else ():
        keep(*finished)

    def work(which: np.ndarray) -> Arrays:
        found = fit_block(study, engine, which, starts, seed, guess)
        if store:
            store.write(which, found)
        return found

    waiting = mine[results["status"][mine] == ""]
    blocks, done = (
        _blocks(waiting, max(1, engine.capacity // starts), workers(devices)),
        len(mine) - len(waiting),
    )
    with jax.enable_x64(precision == "float64"):
        for which, found in zip(blocks, map_blocks(work, blocks, device), strict=True):
            keep(which, found)
            done += len(which)
            if progress:
                progress(done, len(mine))
    if processes > 1:
        for part in from_all_processes(
            {"which": mine, **{name: each[mine] for name, each in results.items()}}
        ):
            keep(part.pop("which"), part)

    where = describe(devices) + (f" in each of {processes} processes" if processes > 1 else "")
    return Fits(
        study, results, {"settings": settings, "device": where, "notes": [*panel.notes, *_cautions(study)]}
    )


def _blocks(windows: np.ndarray, most: int, workers: int) -> list[np.ndarray]:
    """Equal blocks for every worker. Neighbours are alike in difficulty, so they are dealt out like cards."""
    count = min(len(windows), workers * math.ceil(len(windows) / (most * workers)))
    return [windows[index::count] for index in range(count)]


def _checked_guess(study: Study, guess: Mapping[str, Any]) -> dict[str, Any]:
    unknowns = {unknown.name: unknown for unknown in study.problem.unknowns}
    require_names("unknown", guess, unknowns, "guess")
    values = {name: np.asarray(as_floats(value, f"The guess for {name}")) for name, value in guess.items()}
    for name, value in values.items():
        if value.shape not in ((), unknowns[name].shape):
            raise InputError(f"The guess for {name} has shape {value.shape}. Give {unknowns[name].shape}.")
        if unknowns[name].floor is not None and (value < 0).any():
            raise InputError(f"The guess for {name} is negative. Give 0 or more.")
    return {name: value.tolist() for name, value in values.items()}


def _cautions(study: Study) -> list[str]:
    """Tell the user of values that the loss cannot take, and of a clock that restarts."""
    loss, notes = LOSSES[study.request.loss], []
    if TIME in study.influence.live and np.ptp(study.first):
        notes.append(
            "The model depends on time, and its t is 0 at the start of each window. A season or a schedule "
            "therefore falls on different dates in different windows."
        )
    for index, signal in enumerate(study.problem.signals if not loss.signed else ()):
        values, column = study.reported(index), study.panel.columns[index]
        increments = loss.counts and signal.kind == "cumulative"
        count = int(((pd.DataFrame(values.T).ffill().diff().to_numpy() if increments else values) < 0).sum())
        if count:
            notes.append(
                f"{column!r} {'falls' if increments else 'is negative'} on {count:,} days, which the "
                f"{study.request.loss} loss cannot fit, so they are left out."
            )
    for note in notes:
        warnings.warn(note, JaxepiWarning, stacklevel=3)
    return notes
