"""One window of a batch of fits."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float

from ..backend.batching import take
from ..core.arrays import on_device
from ..core.errors import InputError, SolveError
from ..core.model import Model
from ..core.outbreak import Outbreak, outbreak_of
from ..core.parameters import with_values
from ..core.results.result import Result
from ..core.state import State
from ..core.time.calendar import DateLike, Day
from ..core.time.clock import with_clock
from .findings.cautions import about_priors, failures, implausible
from .findings.determined import findings
from .search.search_path import search_path
from .table import STATUSES, curves_frame
from .uncertainty.intervals import Examined, Selection
from .uncertainty.log_likelihood import log_likelihood

if TYPE_CHECKING:
    from .fits import Fits
    from .posterior.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False)
class WindowFit(Examined, Result):
    """One window of a batch: `fits[i]`.

    Attributes:
        region: The region's name, or an empty string.
        start: The window's first day.
        end: Its last day.
        status: `"converged"`, or a word that says why not.
        rmse: The root mean squared error, in the data's units.
        origin: The day that is time 0 for `model` and `initial`. It is `start` less the lead, which by
            default is one reporting interval when a flow is observed.
        days: The days from `origin` to `end`.
    """

    region: str
    start: Any
    end: Any
    status: str
    rmse: float
    origin: Any
    days: Any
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
            each.name: values[each.where].reshape(each.shape) for each in self._fits._study.objective.unknowns
        }

    @property
    def model(self) -> Model:
        """The model with the fitted values, and with t counted from `origin`."""
        return self._beginning.model

    @property
    def initial(self) -> State:
        """The fitted state at `origin`."""
        return self._beginning.state

    def at(self, date: DateLike | None = None) -> Outbreak:
        """The fitted outbreak on a date, ready for `simulate`, `r0`, `optimal_control` and the rest.

        Args:
            date: From `origin` to `end`. By default, `end`.
        """
        from ..dynamics.simulate import advanced  # It imports Diffrax; see `rollout.step`.

        outbreak = advanced(self._beginning, self._days_to(date))
        return with_values(outbreak, {"_day": Day.of(self.end if date is None else date)})

    def _days_to(self, date: DateLike | None) -> float:
        days = self.days if date is None else Day.of(self.origin).until(date)
        if not -1e-4 <= days <= self.days + 1e-4:
            raise InputError(
                f"{date} lies outside this fit, which runs from {self.origin} to {self.end}. To go beyond its "
                "end, simulate onward from at()."
            )
        return max(days, 0)

    @functools.cached_property
    def _beginning(self) -> Outbreak:
        study, which = self._fits._study, np.array([self._index])
        model, x, _, _, order, _ = study.objective.setting(self.estimates, take(study.windows(which), 0))
        zero, covariates = study.panel.days(study.first[self._index]), study.covariate_schedules(self._index)
        lead = self._fits._leads[self._index]
        model = with_clock(with_values(model, covariates), x, -lead)
        model, x, order = on_device((model, x, order))
        return outbreak_of(model, x, study.panel.day(zero - lead), order)

    @property
    def _named_device(self) -> str | None:
        return self._fits._named_device

    @property
    def _selection(self) -> Selection:
        return self._fits._selection._replace(which=np.array([self._index]))

    def findings(self) -> list[str]:
        """What this window determines and what it does not, in a few plain sentences."""
        return findings(self._fits._table.iloc[[self._index]], self._fits._structure, self._fits.record)

    def cautions(self) -> list[str]:
        """Repairs to the data, and why the fit did not converge or is not to be believed, if so."""
        row = self._fits._table.iloc[[self._index]]
        said = [*self._fits.record["notes"], *failures(np.array([self.status])), *implausible(row)]
        return said + about_priors(row, self._fits.record)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store this window as fits of one window. An existing file is refused."""
        self._fits._only(self._index).save(path, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | None = None) -> "WindowFit":
        """A window that `save` stored. `model` is as in `Fits.load`."""
        from .fits import Fits

        fits = Fits.load(path, model)
        if len(fits) > 1:
            raise InputError(f"{path} holds {len(fits):,} windows. Open it with Fits.load, and choose one.")
        return fits[0]

    def correlation(self) -> pd.DataFrame:
        """The estimates' correlation matrix. Near 1 or -1, the data can hardly tell two of them apart."""
        self._require_fit()
        return self._selection.correlation().droplevel(["region", "start", "end"])

    def log_likelihood(self, values: Mapping[str, Any]) -> Float[Array, ""]:
        """The log-likelihood of this window's data. It is pure: it works under `jit`, `vmap` and `grad`.

        The squared, Huber and log losses give normal errors, in the logarithm for the last. The others give
        their own likelihoods. No prior, bound or roughness penalty is included.

        Args:
            values: Any of `estimates`, in their own units. The rest keep their fitted values. With those three
                losses it also takes, for a column `cases`, the errors' standard deviation `"sd[cases]"` (by
                default the most likely one) and `"autocorrelation[cases]"` (by default 0).
        """
        study, index = self._fits._study, self._index
        window, substeps = take(study.windows(np.array([index])), 0), self._fits._results["substeps"][index]
        return log_likelihood(study, window, 2 * int(substeps), self.estimates, values)

    def sample(self, draws: int = 1000, **options: Any) -> "Posterior":
        """Draws from this window's posterior. The arguments are those of `Fits.sample`."""
        self._require_fit()
        if self._fits._study.request.linked:
            raise InputError(
                "This window was fitted together with others. Sample them all, and then choose it."
            )
        return self._fits._only(self._index).sample(draws, **options)

    def search_path(self, *, optimizer: optax.GradientTransformation | None = None) -> pd.DataFrame:
        """The optimizer's path: the best `loss` and estimates so far, after each `step` of each `search`.

        There is one search from each start. They are run again for this, at the solver's final step.

        Args:
            optimizer: The one that `fit` was given, if any, or another to compare with it.
        """
        self._require_fit()
        self._selection.require_separate("search path")
        study, results, structure, settings, _ = self._selection
        substeps = int(results["substeps"][self._index])
        return search_path(study, structure, settings, self._index, substeps, optimizer)

    def _require_fit(self) -> None:
        if np.isnan(self.rmse):
            raise SolveError(f"The window {self.start} to {self.end} has no fit: {STATUSES[self.status]}.")

    def to_frame(self) -> pd.DataFrame:
        """The data and the fitted curve: a row for each series and day."""
        return curves_frame(self._fits._study, self._fits._results, np.array([self._index]))
