"""What `fit` returns."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..backend.batching import Arrays, take
from ..core.results.encoding import AbsentModel
from ..core.results.result import Result
from ..core.results.stored_names import storable
from . import saving
from .findings.cautions import about_priors, failures, implausible
from .findings.determined import findings
from .study import Study
from .table import answer_first, fits_frame
from .uncertainty.identifiability import Structure, structure_of
from .uncertainty.intervals import Examined, Selection
from .window_fit import WindowFit

if TYPE_CHECKING:
    from .posterior.posterior import Posterior

_RECORDED = ("settings", "device", "notes", "priors", "variations")


@storable("Fits")
class Fits(Examined, Result):
    """The fits of every region and window. `fits[i]` is the `WindowFit` of row `i` of `to_frame()`.

    Attributes:
        record: The settings, the device, any priors and the notes on the data. A loaded result also has the data's
            SHA-256, the libraries' versions and the format version.
    """

    def __init__(self, study: Study | AbsentModel, results: Arrays, record: dict[str, Any]) -> None:
        self._source, self._results, self.record = study, results, record

    @property
    def _study(self) -> Study:
        if isinstance(self._source, AbsentModel):
            raise self._source.error("Fits")
        return self._source

    @property
    def _named_device(self) -> str | None:
        return self._source.device if isinstance(self._source, Study) else None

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
        `r_effective` (at the initial state) and any products and sums that stand in for parameters.
        `undetermined` names those that are not determined, and `combinations` the products and sums that are. Each
        estimate has a standard error, such as `recovery_se`, which is missing where it is not determined. `caution`
        says why a whole fit is not to be believed.

        What the counts did is in `growth_rate`, `doubling_time`, `peak_date` and `peak_size`, and with a
        `generation_time` in `r_effective_mean` and `r_effective_end`. These are missing where they are not determined.

        With priors, `given_prior` names what the data alone would not determine, and `contradicted` the priors
        that they contradict. A column such as `recovery_from_data` holds the share of the priors' variance that
        the data removed.
        """
        return self._table.copy()

    def findings(self) -> list[str]:
        """What the counts did, and what is determined and what is not, in a few plain sentences for the whole batch."""
        return findings(self._table, self._structure, self.record)

    def correlation(self) -> pd.DataFrame:
        """Each fitted window's correlation matrix, stacked under the index `region, start, end, name`."""
        return self._selection.correlation()

    def cautions(self) -> list[str]:
        """Repairs to the data, the windows that did not converge, and how many leave something undetermined."""
        said = [*self.record["notes"], *failures(self.status), *implausible(self._table)]
        said += about_priors(self._table, self.record)
        if undetermined := np.count_nonzero(self._table["undetermined"].to_numpy() != ""):
            some = f"In {undetermined:,} of {len(self):,} windows some" if len(self) > 1 else "Some"
            said.append(
                f"{some} values are not determined by the data. The "
                "column 'undetermined' names them: other values fit as well, so do not quote them."
            )
        return said

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
        device: str | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> "Posterior":
        """Draws from the posterior of every window, by Hamiltonian Monte Carlo from the fit's mode and curvature.

        What has no prior is flat in the search's coordinates, within its bounds.

        Args:
            draws: How many each chain keeps.
            chains: How many each window gets.
            warmup: The iterations before those, which tune the step and the coordinates.
            seed: Chooses the draws.
            device: As in `fit`. By default it is the one that the fit was given, if any.
            progress: Called with the number of posteriors done and the total. By default a terminal shows a bar.
        """
        from .posterior.sample import sample  # BlackJAX is slow to import, and most fits are not sampled.

        return sample(self, draws, chains, warmup, seed, device, progress)

    def _record(self) -> dict[str, Any]:
        about = {"structure": dataclasses.asdict(self._structure), "data_sha256": self._study.panel.digest()}
        return {name: self.record[name] for name in _RECORDED if name in self.record} | about

    def _contents(self) -> dict[str, Any]:
        return saving.study_contents(self._study, self._results) | {"table": self._table}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> "Fits":
        from .markov.markov_fits import MarkovFits  # It is a subclass.

        kind = MarkovFits if record["settings"].get("process") == "markov" else cls
        fits = kind(*saving.study_from(contents, record), record)
        vars(fits).update(_table=contents["table"], _structure=Structure.from_record(record.pop("structure")))
        return fits

    @classmethod
    def _upgraded(cls, record: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
        return saving.upgraded(record, arrays)

    def _only(self, index: int) -> "Fits":
        """One window as a batch."""
        study, which = self._study, np.array([index])
        spans = {name: getattr(study, name)[which] for name in ("region", "first", "last", "period", "leads")}
        one = type(self)(dataclasses.replace(study, **spans), take(self._results, which), self.record)
        vars(one).update(_table=self._table.iloc[which].reset_index(drop=True), _structure=self._structure)
        return one

    @functools.cached_property
    def _leads(self) -> np.ndarray:
        """For each window, the days from its initial state to its first date."""
        leads = self._study.leads.mean(axis=1)
        for unknown in self._study.objective.unknowns:
            if unknown.role == "lead":
                estimates = self._results["estimates"][:, unknown.first]
                leads = np.where(np.isnan(estimates), leads, estimates)
        return leads

    def __len__(self) -> int:
        return len(self._results["status"])

    def __getitem__(self, index: int) -> WindowFit:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no window {index}: these fits have {len(self)}, counted from 0.")
        study, index = self._study, operator.index(index) % len(self)
        panel, first, last, lead = study.panel, study.first[index], study.last[index], self._leads[index]
        days = float(panel.days(last) - panel.days(first) + lead)
        return WindowFit(
            region=study.panel.regions[study.region[index]],
            start=panel.dates_at(first)[()],
            end=panel.dates_at(last)[()],
            status=str(self._results["status"][index]),
            rmse=float(self._results["rmse"][index, 0]),
            origin=panel.day(panel.days(first) - lead).date,
            days=int(days) if days.is_integer() else days,
            _fits=self,
            _index=index,
        )

    def __iter__(self) -> Iterator[WindowFit]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Fits: {self.converged.sum():,} of {len(self):,} windows converged\n{answer_first(self._table)!r}"
