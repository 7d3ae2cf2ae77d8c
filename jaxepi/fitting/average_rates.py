"""Rates as averages of the data, with no model solved."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..backend.placement import job
from ..core.errors import InputError
from ..data.panel import to_panel
from ..data.windows import Windows, resolve_windows


@job
def average_rates(
    cases: pd.DataFrame, *, active: str, rates: Mapping[str, str], windows: Windows = None
) -> pd.DataFrame:
    """Each rate as the mean of its daily events per active case, after Purwani et al. (2022).

    For transmission this supposes that nearly everyone is susceptible. Days without active cases are skipped.

    Args:
        cases: A table from `read_cases`.
        active: The column of active cases.
        rates: For each rate's name, the column of its new events, such as `{"recovery": "new_recovered"}`.
        windows: As in `fit`.

    Returns:
        A row for each region and window, with `region, start, end, n` and then the rates.
    """
    if not isinstance(rates, Mapping) or not rates:
        raise InputError('rates must map names to columns, such as {"recovery": "new_recovered"}.')
    panel = to_panel(cases, [active, *rates.values()])
    region, first, last = resolve_windows(panel, windows)
    positions = np.arange(len(panel.dates))
    spans = panel.days(positions) - panel.days(panel.periods_later(positions, -1))
    people = np.where(panel.values[:, :, :1] > 0, panel.values[:, :, :1], np.nan)
    ratios = panel.values / people / spans[:, None]

    def totals(values: np.ndarray) -> np.ndarray:
        running = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0), (0, 0)))
        before, after = np.clip([first, last + 1], 0, values.shape[1])
        return running[region, after] - running[region, before]

    counts = totals(np.isfinite(ratios))
    means = totals(np.nan_to_num(ratios)) / np.where(counts > 0, counts, np.nan)
    keys = {
        "region": np.asarray(panel.regions)[region],
        "start": panel.dates_at(first),
        "end": panel.dates_at(last),
    }
    return pd.DataFrame({**keys, "n": counts[:, 0], **dict(zip(rates, means.T[1:], strict=True))})
