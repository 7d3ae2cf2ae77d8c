"""How a filter's errors depend on its noise settings and its order, as one batch."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..backend.placement import job
from ..core.arrays import require_positive
from ..core.errors import InputError
from ..core.model import Model
from ..core.outbreak import Outbreak
from ..core.running import Running
from .errors import error_table
from .filter_inputs import Variances, checked_inputs
from .kalman_filter import solve


@job
def noise_study(
    model: Model | Outbreak,
    initial: Any = None,
    windows: Any = None,
    *,
    process_noise: Sequence[Variances] | Mapping[str, Variances],
    observation_noise: Sequence[Variances] | Mapping[str, Variances],
    initial_variance: Variances,
    orders: Sequence[float] = (1.0,),
    step: float = 1.0,
    **running: Unpack[Running],
) -> pd.DataFrame:
    """The study of Ghani and Rantini (2024): every window under every noise setting and fractional order.

    The table has a row for each `window`, `process_noise`, `observation_noise`, `order`, `series` and
    `estimate`, with `rmse`, `nrmse`, `mse` and `mape`. The estimate is `updated`, which has seen the value
    that it is compared with; `one_step`, which has not; or `persistence`, the observation before.

    Args:
        model: The model, or an `Outbreak`, which gives the state too.
        initial: The state at the start of every window, or a list with one for each.
        windows: The observations of each window, as `kalman_filter` takes them. Their lengths may differ.
            This and the next two are lists, numbered from 0 in the table, or dicts whose keys label them.
        process_noise: The settings to try, each as `kalman_filter` takes it.
        observation_noise: Likewise.
        initial_variance: The variance of each compartment at the start.
        orders: The Caputo orders to try. Order 1 is the ordinary filter with Euler's step.
        step: The time from one observation to the next.
        **running: Where the batch runs, as in `fit`.
    """
    if isinstance(model, Outbreak) and windows is None:
        initial, windows = None, initial
    given = {
        "window": windows,
        "process_noise": process_noise,
        "observation_noise": observation_noise,
        "order": orders,
    }
    axes = {name: _labelled(each, name) for name, each in given.items()}
    series = list(axes["window"].values())
    starts = [initial] * len(series) if isinstance(initial, Mapping | None) else list(initial)
    if not all(isinstance(each, Mapping) and each and each.keys() == series[0].keys() for each in series):
        raise InputError(
            'Each window must be a dict of the same series, such as [{"I": first}, {"I": second}].'
        )
    if len(starts) != len(series):
        raise InputError(
            f"There are {len(starts)} initial states for {len(series)} windows. Give one, or one each."
        )
    length = max(len(values) for each in series for values in each.values())
    times = require_positive(step, "step") * np.arange(length)

    def padded(window: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {
            name: np.append(window[name], np.full(length - len(window[name]), np.nan)) for name in series[0]
        }

    cases: Any = itertools.product(
        zip(starts, map(padded, series), strict=True), *(each.values() for each in list(axes.values())[1:])
    )
    problems = [
        checked_inputs(model, start, times, window, process, observation, initial_variance, order=order)
        for (start, window), process, observation, order in cases
    ]
    varied = ("observed", "start", "process", "observation", "order")
    batch = dataclasses.replace(
        problems[0], **{name: np.stack([getattr(each, name) for each in problems]) for name in varied}
    )
    found = solve(batch, varied, running)
    labels = {name: list(each) for name, each in axes.items()} | {
        "order": list(axes["order"].values()),
        "series": list(series[0]),
    }
    return error_table(labels, batch.observed, found.fitted, found.one_step)


def _labelled(choices: Any, what: str) -> dict[Any, Any]:
    if not hasattr(choices, "__len__") or not len(choices):
        raise InputError(f"The study needs a list with at least one {what}, not {choices!r}.")
    return dict(choices if isinstance(choices, Mapping) else enumerate(choices))
