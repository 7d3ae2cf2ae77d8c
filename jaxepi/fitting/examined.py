"""The questions that can be put to one window or to a whole batch alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .bands import BANDS, bands
from .blocks import Arrays
from .course import course, course_names
from .identifiability import Structure
from .slopes import over_fitted
from .study import Study
from .table import days_of, spans
from .uncertainty import Local, normal_quantile


class Selection(NamedTuple):
    """Some windows of a batch."""

    study: Study
    results: Arrays
    structure: Structure
    settings: dict[str, Any]
    which: np.ndarray

    def frame(
        self, rows: Callable[[Local], tuple[np.ndarray, Arrays]], names: list[str], most: int = 512
    ) -> pd.DataFrame:
        """A long table. For a block of windows, `rows` gives the place of each row's window, and the columns."""
        study, results = self.study, self.results

        def block(fits: Any) -> tuple[np.ndarray, Arrays]:
            window, columns = rows(Local.of(study, results, self.structure, fits))
            return fits.which[window], columns

        parts = list(over_fitted(block, study, results, self.which, most))
        which = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
        columns = {name: np.concatenate([part[1][name] for part in parts] or [[]]) for name in names}
        return pd.DataFrame(spans(study, which) | columns)

    def bands(self, level: float) -> pd.DataFrame:
        quantile, names = normal_quantile(level), np.asarray(self.study.panel.columns, object)

        def rows(local: Local) -> tuple[np.ndarray, Arrays]:
            window, row, dates = days_of(self.study, local.fits.which)
            columns = {name: each[window, :, row].ravel() for name, each in bands(local, quantile).items()}
            keys = {"date": dates.repeat(len(names)), "series": np.tile(names, len(dates))}
            return window.repeat(len(names)), keys | columns

        return self.frame(rows, ["date", "series", *BANDS])


class Examined:
    """What `Fits` and `WindowFit` share. Each table starts with `region, start, end` and leaves out windows
    that have no fit."""

    @property
    def _selection(self) -> Selection:
        raise NotImplementedError

    def over_time(self) -> pd.DataFrame:
        """Each varying parameter and the effective reproduction number, `r_effective`, on every `date`.

        Each has a standard error, such as `r_effective_se`, which is missing where it is not determined.
        """

        def rows(local: Local) -> tuple[np.ndarray, Arrays]:
            window, row, dates = days_of(local.study, local.fits.which)
            return window, {"date": dates} | {name: each[window, row] for name, each in course(local).items()}

        return self._selection.frame(rows, ["date", *course_names(self._selection.study)], most=128)

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """The `observed` and `fitted` values of each `series` on every `date`, with two pointwise bands.

        `lower` and `upper` hold the true curve, and `data_lower` and `data_upper` a report. A curve can be well
        determined when none of its parameters is.

        Args:
            level: The share that each band is to hold.
        """
        return self._selection.bands(level)
