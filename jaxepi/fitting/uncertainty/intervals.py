"""The questions that can be put to one window or to a whole batch alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...backend.batching import Arrays
from ...backend.placement import JobMethods
from ...core.arrays import require_count
from ...core.errors import InputError, require_names
from ...core.parameters import declared
from ..study import Study
from ..table import days_of, names_where, spans
from .bands import BANDS, bands
from .covariance import Sandwich, normal_quantile
from .identifiability import Structure
from .linearisation import FittedBlock, over_fitted
from .over_time import over_time, over_time_columns
from .quantities import ANSWERS, NUMBERS, added_column, estimated, positions
from .refitting.bootstrap import replicates
from .refitting.profiles import PROFILE_SEARCHES, directions, profiles
from .verdicts import Judge, interval

# For a block of windows: the place in it of each row's window, and the columns.
Rows = tuple[np.ndarray, Arrays]
MOST_SAMPLES = 100_000
# A profile or a bootstrap that reaches this factor from the estimate overrules the curvature.
_OPEN = 10


class Selection(NamedTuple):
    """Some windows of a batch."""

    study: Study
    results: Arrays
    structure: Structure
    settings: dict[str, Any]
    which: np.ndarray

    @property
    def names(self) -> list[str]:
        """The unknowns' columns and their combinations."""
        return [*estimated(self.study), *(each.name for each in self.structure.combinations)]

    def frame(
        self, rows: Callable[[Sandwich], Rows], names: Sequence[str], most: int = 512, refits: int = 0
    ) -> pd.DataFrame:
        """A long table with the columns `names`. `most` and `refits` are as in `over_fitted`."""

        def block(fits: FittedBlock) -> Rows:
            window, columns = rows(Sandwich.of(self.study, self.results, self.structure, fits))
            return fits.which[window], columns

        parts = list(over_fitted(block, self.study, self.results, self.which, most, refits))
        which = np.concatenate([np.zeros(0, int), *(part[0] for part in parts)])
        columns = {name: np.concatenate([part[1][name] for part in parts] or [[]]) for name in names}
        return pd.DataFrame(spans(self.study, which) | columns)

    def bands(self, level: float) -> pd.DataFrame:
        quantile, names = normal_quantile(level), np.asarray(self.study.panel.columns, object)

        def rows(sandwich: Sandwich) -> Rows:
            window, row, dates = days_of(self.study, sandwich.fits.which)
            columns = {name: each[window, :, row].ravel() for name, each in bands(sandwich, quantile).items()}
            keys = {"date": dates.repeat(len(names)), "series": np.tile(names, len(dates))}
            return window.repeat(len(names)), keys | columns

        return self.frame(rows, ["date", "series", *BANDS])

    def correlation(self) -> pd.DataFrame:
        names = self.names

        def rows(sandwich: Sandwich) -> Rows:
            gradients = np.stack([sandwich.quantities[name].gradient for name in names], axis=1)
            along = gradients @ sandwich.root / sandwich.errors(gradients)[..., None]
            matrix = np.clip(along @ sandwich.score_covariance @ along.transpose(0, 2, 1), -1, 1)
            return _by_name(names, {name: matrix[:, :, k] for k, name in enumerate(names)})

        return self.frame(rows, ["name", *names]).set_index(["region", "start", "end", "name"])

    def require_separate(self, method: str) -> None:
        """Refuse a method that fits each window again on its own, or that would overlook the priors' doubt."""
        if self.study.request.linked:
            raise InputError(
                f"A {method} takes each window alone, but these were fitted together. Use sample() instead."
            )
        if method == "bootstrap" and self.study.objective.beliefs:
            raise InputError(
                "A bootstrap would take the priors as exact, so its spread would be too small. Use sample()."
            )

    def chosen(self, names: Iterable[str] | None, profiled: bool) -> list[str]:
        """`names` checked. By default everything, less any profiles that are impossible or flat."""
        every = [*self.names, *NUMBERS]
        answers = [added_column(name, declared(self.study.objective.model)) for name in ANSWERS]
        usual, every = every + answers * bool(self.study.objective.beliefs), every + answers
        known = list(directions(self.study, self.structure)) if profiled else every
        if names is None:
            names = [name for name in known if name not in self.structure.confounded] if profiled else usual
        names = list(dict.fromkeys([names] if isinstance(names, str) else names))
        for name in names:
            if name in self.structure.idle:
                raise InputError(f"{name} cannot affect the observed series, so the data say nothing of it.")
            if name in every and name not in known:
                raise InputError(
                    f"{name} is not a single unknown that can be held. Use the bootstrap for it."
                )
        require_names("estimate", names, known)
        if not names:
            raise InputError("There is nothing to examine. Name an estimate, or use the bootstrap.")
        return names


class Examined(JobMethods):
    """What `Fits` and `WindowFit` share.

    Each table starts with `region, start, end`, and leaves out the windows that have no fit.
    """

    @property
    def _selection(self) -> Selection:
        raise NotImplementedError

    def over_time(self) -> pd.DataFrame:
        """Each varying parameter and the effective reproduction number, `r_effective`, on every `date`.

        Each has a standard error, such as `r_effective_se`, which is missing where it is not determined. A
        product or sum that holds a varying parameter has a column too.
        """

        def rows(sandwich: Sandwich) -> Rows:
            window, row, dates = days_of(sandwich.study, sandwich.fits.which)
            return window, {"date": dates} | {
                name: each[window, row] for name, each in over_time(sandwich).items()
            }

        selection = self._selection
        return selection.frame(
            rows, ["date", *over_time_columns(selection.study, selection.structure)], most=128
        )

    def bands(self, *, level: float = 0.95) -> pd.DataFrame:
        """The `observed` and `fitted` values of each `series` on every `date`, with two pointwise bands.

        `lower` and `upper` hold the true curve, and `data_lower` and `data_upper` a report. A curve can be
        well determined when none of its parameters is.

        Args:
            level: The share that each band is to hold.
        """
        return self._selection.bands(level)

    def intervals(
        self,
        names: Iterable[str] | None = None,
        *,
        method: Literal["curvature", "profile", "bootstrap"] = "curvature",
        level: float = 0.95,
        samples: int = 200,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A row for each `name`, with its `estimate`, `lower`, `upper` and whether it is `determined`.

        What is not determined gets no interval. A profile or a bootstrap can find that something is not
        determined though the table says it is, but never the reverse.

        Args:
            names: Columns of the table. By default, all the estimates that the method can give, and with
                priors the trends too.
            method: `"curvature"` uses the standard errors. `"profile"` follows the likelihood where it is
                skewed, and `"bootstrap"` takes percentiles of `bootstrap`. Both fit each window many times.
            level: The share of intervals that are to hold the truth.
            samples: For the bootstrap, how many resampled series each window gets.
            seed: Chooses those.
        """
        require_names("method", [method], ("curvature", "profile", "bootstrap"))
        selection, quantile = self._selection, normal_quantile(level)
        names, settings = selection.chosen(names, method == "profile"), selection.settings
        if method != "curvature":
            selection.require_separate(method)
        signed = np.array(
            [name.rstrip("_") == "growth_rate" and name not in selection.names for name in names]
        )
        most = {"curvature": 512, "profile": 32, "bootstrap": _windows_for(samples, seed)}[method]
        refits = {"curvature": 0, "profile": PROFILE_SEARCHES * len(names), "bootstrap": samples}[method]

        def rows(sandwich: Sandwich) -> Rows:
            verdicts = Judge(sandwich).verdicts
            value, error = np.array([verdicts[name] for name in names]).transpose(1, 2, 0)
            if method == "curvature":
                lower, upper = _within_bounds(
                    sandwich, names, np.array(interval(value, error, level, signed))
                )
            elif method == "profile":
                losses = selection.results["loss"][sandwich.fits.which]
                lower, upper = np.moveaxis(
                    profiles(sandwich, settings, losses, names, quantile**2).ends(quantile), -1, 0
                )
            else:
                found = replicates(sandwich, settings, samples, seed)
                lower, upper = _percentiles(np.stack([found[name] for name in names], axis=1), level)
            known = np.isfinite(error + lower + upper)
            if method != "curvature":
                known &= (
                    signed
                    | (np.minimum(value, lower) < 0)
                    | ((upper < _OPEN * value) & (value < _OPEN * lower))
                )
            ends = {"lower": np.where(known, lower, np.nan), "upper": np.where(known, upper, np.nan)}
            return _by_name(names, {"estimate": value, **ends, "determined": known})

        return selection.frame(rows, ["name", "estimate", "lower", "upper", "determined"], most, refits)

    def profiles(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """The profile likelihood of each `name`: the `deviance` of the best fit that has it at each `value`.

        The deviance is scaled for the noise, so values below 3.84 make the 95% interval. A profile that stays
        flat to one side shows a quantity that the data do not determine.

        Args:
            names: Unknowns or combinations of them, named as in the table. By default, all but those that
                are confounded with others, whose profiles are flat.
        """
        selection = self._selection
        selection.require_separate("profile")
        names = selection.chosen(names, profiled=True)

        def rows(sandwich: Sandwich) -> Rows:
            found = profiles(
                sandwich, selection.settings, selection.results["loss"][sandwich.fits.which], names, 9.0
            )
            # The walk down is turned round and joined to the walk up, which starts at the same point.
            value, deviance = (np.concatenate([x[:, :, 0, :0:-1], x[:, :, 1]], axis=2) for x in found[:2])
            at = np.nonzero(np.isfinite(deviance))
            return at[0], {
                "name": np.asarray(names, object)[at[1]],
                "value": value[at],
                "deviance": deviance[at],
            }

        return selection.frame(rows, ["name", "value", "deviance"], 32, PROFILE_SEARCHES * len(names))

    def bootstrap(self, samples: int = 200, *, seed: int = 0) -> pd.DataFrame:
        """The estimates from resampled data: a row for each `sample`, with columns named as in the table.

        The resampled noise is as large and as persistent as the window's own. `undetermined` repeats the
        table's: those values barely leave the first fit, so their spread means nothing. The estimates of a
        sample whose fit failed are missing.

        Args:
            samples: How many resampled series each window gets.
            seed: Chooses them.
        """
        selection, most = self._selection, _windows_for(samples, seed)
        selection.require_separate("bootstrap")
        names = [*selection.names, *NUMBERS]

        def rows(sandwich: Sandwich) -> Rows:
            found = replicates(sandwich, selection.settings, samples, seed)
            window, sample = np.indices(found[names[0]].shape).reshape(2, -1)
            verdicts = Judge(sandwich).verdicts
            doubts = names_where({name: np.isnan(verdicts[name].error) for name in names})
            return window, {"sample": sample, "undetermined": doubts[window]} | {
                n: found[n].ravel() for n in names
            }

        return selection.frame(rows, ["sample", *names, "undetermined"], most, samples)


def _by_name(names: Sequence[str], columns: Arrays) -> Rows:
    """Arrays by window and name as rows."""
    window, name = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
    return window, {"name": np.asarray(names, object)[name]} | {key: x.ravel() for key, x in columns.items()}


def _windows_for(samples: int, seed: int) -> int:
    """How many windows to resample at a time. This also checks both arguments."""
    require_count(seed, "seed", 0)
    if require_count(samples, "samples") > MOST_SAMPLES:
        raise InputError(
            f"{samples:,} samples are above the limit of {MOST_SAMPLES:,}. A thousand are plenty."
        )
    return max(1, 1024 // samples)


def _percentiles(samples: np.ndarray, level: float) -> np.ndarray:
    """The interval over the last axis, or NaN if enough fits failed to hide one of its tails."""
    enough = np.isnan(samples).mean(axis=-1, keepdims=True) <= (1 - level) / 2
    ends = np.nanquantile(
        np.where(enough, samples, 0), [(1 - level) / 2, (1 + level) / 2], axis=-1, method="weibull"
    )
    return np.where(enough[..., 0], ends, np.nan)


def _within_bounds(sandwich: Sandwich, names: Sequence[str], ends: np.ndarray) -> np.ndarray:
    """Intervals by window and name, cut at the bounds of the search."""
    fits, columns = sandwich.fits, positions(sandwich.study)
    lower, upper = (
        sandwich.study.objective.unknowns.decoded(end, fits.unit) for end in (fits.lower, fits.upper)
    )
    for k, name in enumerate(names):
        if name in columns:
            ends[..., k] = np.clip(ends[..., k], lower[:, columns[name][0]], upper[:, columns[name][0]])
        elif name == f"{sandwich.study.objective.rest}(0)":
            ends[..., k] = np.minimum(ends[..., k], fits.windows.population)
    return ends
