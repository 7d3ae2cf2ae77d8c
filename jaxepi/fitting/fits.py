"""What `fit` returns."""

import dataclasses
import functools
import operator
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float

from ..core.errors import SolveError
from ..core.model import Model
from ..core.state import State
from . import saving
from .search.blocks import Arrays
from .uncertainty.intervals import Examined, Selection
from .findings import findings
from .uncertainty.identifiability import Structure, structure_of
from .uncertainty.log_likelihood import log_likelihood
from .search.search_path import search_path
from .search.solve import take
from .study import Study
from .table import STATUSES, curves_frame, fits_frame


@dataclasses.dataclass(frozen=True, eq=False)
class WindowFit(Examined):
    """One window of a batch: `fits[i]`.

    Attributes:
        region: The region's name, or an empty string.
        start: The window's first day.
        end: Its last day.
        status: `"converged"`, or a word that says why not.
        rmse: The root mean squared error, in the data's units.
        origin: The day that is time 0 for `model` and `initial`. It is `start`, or one reporting interval
            before it when a flow is observed.
        days: The days from `origin` to `end`.
    """

    region: str
    start: Any
    end: Any
    status: str
    rmse: float
    origin: Any
    days: int
    _fits: "Fits" = dataclasses.field(repr=False)
    _index: int = dataclasses.field(repr=False)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """What was estimated, named as in the table. A varying parameter gives its knots.

        A `Network` gives the search's own coordinates. Its curve is in `model` and `over_time()`.
        """
        self._require_fit()
        values = self._fits._results["estimates"][self._index]
        return {
            each.name: values[each.where].reshape(each.shape) for each in self._fits._study.problem.unknowns
        }

    @property
    def model(self) -> Model:
        """The model with the fitted values, ready for `simulate`, `r0` or `optimal_control`."""
        return self._setting[0]

    @property
    def initial(self) -> State:
        """The fitted state at `origin`."""
        return self._setting[1]

    @functools.cached_property
    def _setting(self) -> tuple[Model, State]:
        study = self._fits._study
        given: Any = (self.estimates, study.panel.population[study.region[self._index]])
        return jax.device_put(study.problem.setting(*given)[:2])

    @property
    def _selection(self) -> Selection:
        return self._fits._selection._replace(which=np.array([self._index]))

    def findings(self) -> list[str]:
        """What this window determines and what it does not, in a few plain sentences."""
        return findings(self._fits._table.iloc[[self._index]], self._fits._structure)

    def correlation(self) -> pd.DataFrame:
        """The estimates' correlation matrix. Near 1 or -1, the data can hardly tell two of them apart."""
        self._require_fit()
        return self._selection.correlation().droplevel(["region", "start", "end"])

    def log_likelihood(self, values: Mapping[str, Any]) -> Float[Array, ""]:
        """The log-likelihood of this window's data. It is pure: it works under `jit`, `vmap` and `grad`.

        The Poisson and negative binomial losses give their own likelihoods. The others give normal errors, in
        the logarithm for the log loss. No prior, bound or roughness penalty is included.

        Args:
            values: Any of `estimates`, in their own units. The rest keep their fitted values. With normal
                errors it also takes, for a column `cases`, their standard deviation `"noise[cases]"` (by
                default the most likely one) and `"autocorrelation[cases]"` (by default 0).
        """
        study, index = self._fits._study, self._index
        window, substeps = take(study.windows(np.array([index])), 0), self._fits._results["substeps"][index]
        return log_likelihood(study, window, 2 * int(substeps), self.estimates, values)

    def search_path(self, *, optimizer: optax.GradientTransformation | None = None) -> pd.DataFrame:
        """The optimizer's path: the best `loss` and estimates so far, after each `step` of each `search`.

        There is one search from each start. They are run again for this, at the solver's final step.

        Args:
            optimizer: The one that `fit` was given, if any, or another to compare with it.
        """
        self._require_fit()
        study, results, structure, settings, _ = self._selection
        substeps = int(results["substeps"][self._index])
        return search_path(study, structure, settings, self._index, substeps, optimizer)

    def _require_fit(self) -> None:
        if np.isnan(self.rmse):
            raise SolveError(f"The window {self.start} to {self.end} has no fit: {STATUSES[self.status]}.")

    def to_frame(self) -> pd.DataFrame:
        """The data and the fitted curve: a row for each series and day."""
        return curves_frame(self._fits._study, self._fits._results, np.array([self._index]))


class Fits(Examined):
    """The fits of every region and window. `fits[i]` is the `WindowFit` of row `i` of `to_frame()`.

    Attributes:
        record: The settings, the device and the notes on the data. A loaded result also has the data's
            SHA-256, the libraries' versions and the format version.
    """

    def __init__(self, study: Study | saving.Absent, results: Arrays, record: dict[str, Any]) -> None:
        self._source, self._results, self.record = study, results, record

    @property
    def _study(self) -> Study:
        if isinstance(self._source, saving.Absent):
            raise self._source.error()
        return self._source

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        return fits_frame(self._study, self._results, self._structure)

    @functools.cached_property
    def _structure(self) -> Structure:
        return structure_of(self._study, self._results)

    @property
    def _selection(self) -> Selection:
        return Selection(
            self._study, self._results, self._structure, self.record["settings"], np.arange(len(self))
        )

    @property
    def status(self) -> np.ndarray:
        """For each window, `"converged"` or a word that says why not."""
        return self._results["status"].copy()

    @property
    def converged(self) -> np.ndarray:
        """Whether each window converged."""
        return self._results["status"] == "converged"

    @property
    def rmse(self) -> np.ndarray:
        """Each window's root mean squared error in the data's units, or NaN where there is no fit."""
        return self._results["rmse"][:, 0].copy()

    def to_frame(self) -> pd.DataFrame:
        """The table that `fits.csv` holds: a row for each region and window.

        After `region, start, end, status, n, rmse` come the parameters and initial values, `r0`,
        `r_effective` (at the window's start) and any products and sums that stand in for parameters.
        `undetermined` names the values that the data do not determine, and `combinations` the products and
        sums that they do. Each estimate has
        a standard error, such as `recovery_se`, which is missing where it is not determined.
        """
        return self._table.copy()

    def findings(self) -> list[str]:
        """What the data determine and what they do not, in a few plain sentences for the whole batch."""
        return findings(self._table, self._structure)

    def correlation(self) -> pd.DataFrame:
        """Each fitted window's correlation matrix, stacked under the index `region, start, end, name`."""
        return self._selection.correlation()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the fits with their data and settings as an `.npz` file. An existing file is refused."""
        record = self.record | {"structure": dataclasses.asdict(self._structure)}
        saving.save(path, self._study, self._results, self._table, record, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | None = None) -> "Fits":
        """Fits that `save` or the command stored.

        Args:
            path: The file.
            model: Code is never stored. So for a model of your own, or one with a function as a schedule,
                pass the model that was fitted. Without it the table can still be read.
        """
        study, results, table, record = saving.load(path, model)
        fits = cls(study, results, record)
        vars(fits).update(_table=table, _structure=Structure.from_record(record.pop("structure")))
        return fits

    def __len__(self) -> int:
        return len(self._results["status"])

    def __getitem__(self, index: int) -> WindowFit:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no window {index}: these fits have {len(self)}, counted from 0.")
        study, index = self._study, operator.index(index) % len(self)
        first, last = study.first[index], study.last[index]
        return WindowFit(
            region=study.panel.regions[study.region[index]],
            start=study.dates(first),
            end=study.dates(last),
            status=str(self._results["status"][index]),
            rmse=float(self._results["rmse"][index, 0]),
            origin=study.dates(first - study.lead),
            days=int(last - first + study.lead),
            _fits=self,
            _index=index,
        )

    def __iter__(self) -> Iterator[WindowFit]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Fits: {self.converged.sum():,} of {len(self):,} windows converged\n{self._table!r}"

    def _repr_html_(self) -> str:
        heading = f"<p>Fits: {self.converged.sum():,} of {len(self):,} windows converged</p>"
        return heading + self._table.to_html(max_rows=20, float_format=lambda value: f"{value:.4g}")
