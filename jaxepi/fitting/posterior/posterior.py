"""What `Fits.sample` returns."""

import collections
import functools
import operator
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from ...backend.batching import Arrays, take
from ...core.arrays import require_count
from ...core.errors import InputError, SolveError, unknown_name, warn
from ...core.outbreak import Outbreak
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.time.calendar import DateLike, Day
from ..findings.wording import are, column, windows
from ..fits import Fits
from ..study import Study
from ..table import days_of, spans
from ..uncertainty.covariance import normal_quantile
from ..uncertainty.quantities import column_name
from .courses import Courses

if TYPE_CHECKING:
    import arviz  # pyright: ignore[reportMissingImports]

MOST_R_HAT, FEWEST_EFFECTIVE, MOST_DIVERGENT = 1.05, 100, 0.01
STATUSES = {
    "converged": "the chains agree",
    "not_mixed": f"the chains disagree (R-hat above {MOST_R_HAT}); add priors, or lengthen the warmup",
    "too_few_draws": f"the chains are worth under {FEWEST_EFFECTIVE} independent draws; ask for more draws",
    "divergent": f"over {MOST_DIVERGENT:.0%} of the paths diverged, so the draws may be biased; tighten the priors",
    "inaccurate": "the solver could not follow the model at some draws; bound the fastest rates",
    "no_fit": "it has no fit to start from",
}
# Bands are taken from this many draws.
_THINNED = 1000
_STREAKS = 0.5
_SUMMARY = ("mean", "sd", "median", "lower", "upper")


@storable("Posterior")
class Posterior(Result):
    """Draws from the posterior of every window of some fits.

    `posterior["recovery"]` has the shape `(windows, chains, draws)`, for any unknown or estimated column of the fits'
    table. `posterior[i]` is the posterior of window `i` alone.

    Attributes:
        fits: The fits that it started from.
    """

    def __init__(self, fits: Fits, unknowns: Arrays, columns: Arrays, checks: Arrays, chains: Arrays) -> None:
        self.fits, self._unknowns, self._columns, self._checks, self._chains = (
            fits,
            unknowns,
            columns,
            checks,
            chains,
        )

    @classmethod
    def _of(cls, fits: Fits, study: Study, arrays: Arrays) -> "Posterior":
        def under(prefix: str) -> Arrays:
            return {
                key.removeprefix(prefix): arrays.pop(key) for key in list(arrays) if key.startswith(prefix)
            }

        unknowns, columns = study.objective.unknowns.packing.unpack(arrays.pop("estimates")), under("column/")
        # A single number that is a column too is kept once, as that.
        unknowns = {
            name: each for name, each in unknowns.items() if each.ndim > 3 or column_name(name) not in columns
        }
        posterior = cls(fits, unknowns, columns, under("check/"), arrays)
        vars(posterior)["_study"] = study
        return posterior

    @functools.cached_property
    def _study(self) -> Study:
        return self.fits._study.with_noise_estimated()

    @property
    def _named_device(self) -> str | None:
        sampled = vars(self).get("_study")
        return (None if sampled is None else sampled.device) or self.fits._named_device

    @property
    def status(self) -> np.ndarray:
        """For each window, `"converged"` or a word that says why its draws are no answer."""
        return self._chains["status"].copy()

    @property
    def converged(self) -> np.ndarray:
        """Whether each window's chains converged."""
        return self._chains["status"] == "converged"

    def __len__(self) -> int:
        return len(self._chains["status"])

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...

    @overload
    def __getitem__(self, key: int) -> "Posterior": ...

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            index = self.fits[operator.index(key)]._index
            parts = (self._unknowns, self._columns, self._checks, self._chains)
            return Posterior(
                self.fits._only(index),
                *({n: v[index : index + 1] for n, v in each.items()} for each in parts),
            )
        known = self._columns | self._unknowns
        if key not in known:
            raise unknown_name("estimate", key, known)
        if failed := int(np.sum(~self.converged & (self.status != "no_fit"))):
            warn(
                f"The chains failed{windows(failed, len(self))}, so those draws are no answer. See cautions()."
            )
        return known[key].copy()

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each window and `name`, with its `mean`, `sd`, `median`, `lower`, `upper`, `r_hat` and `ess`.

        Where the `status` is not `"converged"` only the last two, and the count of `divergences`, are given.

        Args:
            level: The share of the draws that lies between `lower` and `upper`.
        """
        names, shares = list(self._columns), _shares(level)
        summary = np.full((len(self), len(names), len(_SUMMARY)), np.nan)
        for k, values in enumerate(self._columns.values()) if self.converged.any() else ():
            draws = values[self.converged].reshape(self.converged.sum(), -1)
            summary[self.converged, k] = np.column_stack(
                [draws.mean(1), draws.std(1), *np.quantile(draws, shares, axis=1)]
            )
        checks = np.stack([self._checks[name] for name in names], axis=1)
        each = self.fits._table[["region", "start", "end"]].assign(status=self.status.astype(object))
        return (
            each.iloc[np.arange(len(self)).repeat(len(names))]
            .reset_index(drop=True)
            .assign(
                name=names * len(self),
                **dict(zip(_SUMMARY, summary.reshape(-1, len(_SUMMARY)).T, strict=True)),
                r_hat=checks[..., 0].ravel(),
                ess=checks[..., 1].ravel(),
                divergences=self._chains["divergent"].sum(axis=(1, 2)).repeat(len(names)),
            )
        )

    def findings(self) -> list[str]:
        """How many posteriors converged, and what the latest say of R."""
        said = [
            f"The chains converged{windows(self.converged.sum(), len(self))}."
            if self.converged.any()
            else "No chains converged."
        ]
        table: Any = self.fits._table
        end = column(table, "r_effective_end")
        latest = table[self.converged].sort_values("end").groupby("region").tail(1).index.to_numpy()
        if end not in self._columns or not len(latest):
            return said
        if table[end].iloc[latest].isna().all():
            return [
                *said,
                "The fit does not determine R, so its draws show the priors and the bounds as much as the data.",
            ]
        chances = (self._columns[end][latest] > 1).mean(axis=(1, 2))
        if len(latest) > 1:
            return [
                *said,
                f"At the end of each region's latest window, R was above 1 with a chance of over 95% in "
                f"{(chances > 0.95).sum():,} of {len(latest):,} regions, and of under 5% in "
                f"{(chances < 0.05).sum():,}.",
            ]

        def told(name: str) -> str:
            middle, low, high = np.quantile(self._columns[name][latest[0]], _shares(0.95))
            return f"{middle:.3g} (95% interval {low:.3g} to {high:.3g})"

        chance = "over 99%" if chances[0] > 0.99 else "under 1%" if chances[0] < 0.01 else f"{chances[0]:.0%}"
        opening = "In the latest window, R0" if len(self) > 1 else "R0"
        return [
            *said,
            f"{opening} was {told('r0')}. The effective R ended at {told(end)}, above 1 with a chance of {chance}.",
        ]

    def cautions(self) -> list[str]:
        """Why chains failed, and what the draws of the others leave out."""
        counts, table = collections.Counter(self.status[~self.converged]), self.fits._table[self.converged]
        said = [
            f"{count:,} of {len(self):,} posteriors have the status {status}: {STATUSES[status]}."
            for status, count in counts.most_common()
        ]
        if streaky := int(np.sum(np.asarray(table["autocorrelation"]) > _STREAKS)):
            said.append(
                f"The residuals run in streaks{windows(streaky, len(table))}. The posterior takes them as "
                "independent, so it is too narrow there. The fit's own standard errors allow for them."
            )
        priors = {
            name
            for each in self.fits.record.get("priors", ())
            for name in each["name"].replace("1/", "").replace(",", "").split()
        }
        loose = dict.fromkeys(name for cell in table["undetermined"] for name in cell.split("; "))
        if bare := [
            name for name in loose if name in self._columns and name not in (*priors, "r0", "r_effective")
        ]:
            said.append(
                f"{are(bare)} not determined and without a prior, so the bounds of the search shape the draws."
            )
        return said

    def _courses(self, index: int, most: int | None = None) -> Courses:
        """A window's draws, in an order in which any first few are a fair sample."""
        unknowns = self._study.objective.unknowns
        values = {
            u.name: self._unknowns.get(u.name, self._columns.get(column_name(u.name))) for u in unknowns
        }
        shape = self._chains["divergent"].shape[1:]
        packed = unknowns.packing.pack(take(values, index), shape).reshape(-1, unknowns.size)
        return Courses(
            self._study,
            index,
            self._chains["substeps"][index],
            np.random.default_rng(0).permutation(packed)[:most],
        )

    def _by_day(self, columns: Any) -> pd.DataFrame:
        """A long table from `columns(courses, rows)` of each window that converged."""
        parts = []
        for index in np.flatnonzero(self._require_converged()).tolist():
            window, rows, dates = days_of(self._study, np.array([index]))
            keys = {name: values[window] for name, values in spans(self._study, np.array([index])).items()}
            parts += [
                pd.DataFrame(keys | {"date": dates} | each)
                for each in columns(self._courses(index, _THINNED), rows)
            ]
        return pd.concat(parts, ignore_index=True)

    def _require_converged(self) -> np.ndarray:
        if not self.converged.any():
            raise SolveError(f"This posterior is no answer: {STATUSES[self.status[-1]]}.")
        return self.converged

    def bands(self, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Predictive bands, with the columns of `Fits.bands`. `fitted` is the median curve.

        Args:
            level: The share that each band is to hold.
            seed: Chooses the reports that are drawn for `data_lower` and `data_upper`.
        """
        shares = _shares(level)

        def columns(courses: Courses, rows: np.ndarray) -> Any:
            curves, reports = (
                np.quantile(each[:, :, rows], shares, axis=0) for each in courses.reports(seed)
            )
            for k, name in enumerate(self._study.panel.columns):
                ends = dict(
                    zip(
                        ("fitted", "lower", "upper", "data_lower", "data_upper"),
                        (*curves[:, k], *reports[1:, k]),
                        strict=True,
                    )
                )
                tested = True if (trials := courses.window.trials[k]) is None else trials[rows] > 0
                yield {"series": name, "observed": courses.window.observed[k][rows]} | {
                    n: np.where(tested, v, np.nan) for n, v in ends.items()
                }

        return self._by_day(columns)

    def over_time(self, *, level: float = 0.95) -> pd.DataFrame:
        """The median of each varying parameter and of `r_effective` on every `date`, with `_lower` and `_upper`.

        Args:
            level: The share that each band is to hold.
        """
        names = [*(column_name(u.name) for u in self._study.objective.unknowns if u.curve), "r_effective"]
        shares = _shares(level)

        def columns(courses: Courses, rows: np.ndarray) -> Any:
            found = courses.solved(np.append(0, np.arange(self._study.rows)))[0]
            yield {
                name + suffix: values
                for name, draws in zip(names, (*found.curves, found.r_effective), strict=True)
                for suffix, values in zip(
                    ("", "_lower", "_upper"), np.quantile(draws[:, 1 + rows], shares, axis=0), strict=True
                )
            }

        return self._by_day(columns)

    def at(self, date: DateLike | None = None) -> Outbreak:
        """The outbreak on a date with all its draws, ready for `simulate`, `r0` and `optimal_control`.

        Args:
            date: By default, the last. Among several windows of one region, the latest that holds it is taken.
        """
        study, panel = self._study, self._study.panel
        if len(regions := np.unique(study.region)) > 1:
            raise InputError(
                f"This posterior is of {len(regions):,} regions. Choose a window first: posterior[0].at()."
            )
        first, last = panel.days(study.first), panel.days(study.last)
        day = last.max() if date is None else Day.of(date, panel.dated).number
        holding = np.flatnonzero((first - study.leads[:, 0] - 1e-4 <= day) & (day <= last + 1e-4))
        if not len(holding):
            raise InputError(
                f"{date} lies outside this posterior's windows. To go beyond them, simulate onward from at()."
            )
        index = int(holding[np.argmax(last[holding])])
        self[index]._require_converged()
        courses = self._courses(index)
        if not (rows := np.flatnonzero(np.abs(courses.stretch.times[0] - (day - first[index])) < 1e-4)).size:
            raise InputError(
                f"{date} lies between two reports. Choose one of their times, and simulate onward from it."
            )
        return courses.outbreak(int(rows[0]))

    def to_arviz(self) -> "arviz.InferenceData":
        """All draws for ArviZ, those of failed chains too. Several windows add the dimension `window`."""
        try:
            import arviz  # pyright: ignore[reportMissingImports]
        except ImportError:
            raise InputError(
                'to_arviz needs ArviZ. Install the "arviz" extra, or: pip install arviz'
            ) from None
        stats = {"lp": self._chains["log_density"], "diverging": self._chains["divergent"]}
        groups = {
            group: {
                name: np.moveaxis(each, 0, 2) if len(self) > 1 else each[0] for name, each in values.items()
            }
            for group, values in (("posterior", self._columns | self._unknowns), ("sample_stats", stats))
        }
        options: Any = {
            "dims": {name: ["window"] for each in groups.values() for name in each if len(self) > 1}
        }
        return (
            arviz.from_dict(**groups, **options)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups, **options)
        )  # pyright: ignore

    def _record(self) -> dict[str, Any]:
        return self.fits._record()

    def _contents(self) -> dict[str, Any]:
        return self.fits._contents() | {"draws": (self._unknowns, self._columns, self._checks, self._chains)}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any], record: dict[str, Any]) -> "Posterior":
        return cls(Fits._from_contents(contents, record), *contents["draws"])

    def __repr__(self) -> str:
        chains, draws = self._chains["divergent"].shape[1:]
        done = f"{self.converged.sum():,} of {len(self):,} windows converged"
        return f"Posterior: {chains} chains of {draws:,} draws; {done}"


def require_sizes(**sizes: Any) -> None:
    """Refuse too few `draws`, `chains` or `warmup` iterations to judge the chains by."""
    for name, size in sizes.items():
        require_count(size, name, {"draws": 10, "chains": 1, "warmup": 50}[name])


def _shares(level: float) -> list[float]:
    """The quantiles of the median and of an interval's ends."""
    normal_quantile(level)  # For its check.
    return [0.5, (1 - level) / 2, (1 + level) / 2]
