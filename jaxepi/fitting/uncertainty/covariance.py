"""Standard errors from the curvature of the loss, and the verdict on what each window determines."""

import dataclasses
import functools
import math
import statistics
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...backend.batching import Arrays
from ...core.errors import InputError
from ...estimation.likelihoods import LEAST_SD, LOG_OFFSET, OUTLIER
from ..study import Study
from .identifiability import Structure
from .linearisation import FittedBlock, Linearisation, linearise
from .plausibility import doubts
from .quantities import NUMBERS, Quantity, labels, positions, quantities
from .residual_noise import ResidualNoise, noise_of, running_noise

# A quantity is determined only if its 95% interval lies within a factor of three of it, which is to say that
# this many standard errors are less than itself.
WIDE = 1.96 / math.log(3)
# A reproduction number rests on an unknown if a change of 10% in that moves it by more than 1%.
RESTS = 0.1
# The least eigenvalue that rounding leaves readable in a curvature matrix with a unit diagonal.
_READABLE = 1e-13


class Verdict(NamedTuple):
    """A quantity in some windows. `error` is its standard error, or NaN where it is not determined."""

    value: Float[np.ndarray, " windows"]
    error: Float[np.ndarray, " windows"]


def normal_quantile(level: float) -> float:
    """How many standard errors to each side hold the share `level`."""
    if not isinstance(level, int | float | np.number) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + float(level)) / 2)


def interval(value: np.ndarray, error: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The interval that a standard error gives: even in the logarithm where the value is clear of zero."""
    half = normal_quantile(level) * error
    clear = value > WIDE * error
    factor = np.exp(np.divide(half, value, out=np.zeros_like(half), where=clear))
    return np.where(clear, value / factor, value - half), np.where(clear, value * factor, value + half)


@dataclasses.dataclass(frozen=True, eq=False)
class Sandwich:
    """A block of fits to first order, with the sandwich covariance of their unknowns (White, 1982).

    That is H⁻¹ S H⁻¹, where H is the loss's curvature and S the covariance of its gradient under the noise that
    the residuals show. With H⁻¹ = `root @ root.T`, it is `root @ score_covariance @ root.T`. It is kept in this
    form because a flat direction has a variance that would swamp the others' digits.
    """

    study: Study
    structure: Structure
    fits: FittedBlock
    at_bound: Bool[np.ndarray, "windows unknowns"]
    linearisation: Linearisation
    noises: list[ResidualNoise]
    root: Float[np.ndarray, "windows unknowns directions"]
    score_covariance: Float[np.ndarray, "windows directions directions"]
    doubts: dict[str, Bool[np.ndarray, " windows"]]

    @classmethod
    def of(cls, study: Study, results: Arrays, structure: Structure, fits: FittedBlock) -> "Sandwich":
        found, likelihoods = linearise(study, fits), study.objective.likelihoods
        seen = np.isfinite(np.stack(fits.windows.observed, axis=1))
        precision = np.sqrt(np.where(seen, found.weight, 1))
        design = np.where(seen[..., None], found.jacobian * precision[..., None], 0)
        design[~np.isfinite(design).all(axis=(1, 2, 3))] = 0  # Nothing is then determined.
        flat = design.reshape(len(design), -1, study.objective.size)
        prior = _prior(study, fits) + found.information[:, None] * np.eye(study.objective.size)
        curvature = np.nan_to_num(flat.transpose(0, 2, 1) @ flat + prior)
        lengths = np.sqrt(np.einsum("wuu->wu", curvature))
        lengths = np.where(lengths > 1e-100, lengths, 1e-100)
        sizes, directions = np.linalg.eigh(curvature / lengths[:, None] / lengths[:, :, None])
        root = directions / lengths[:, :, None] / np.sqrt(np.maximum(sizes, _READABLE))[:, None]

        residuals = found.score / precision
        for k, likelihood in enumerate(likelihoods):
            if likelihood.outliers:
                # Only the points in the squared part of Huber's loss give it curvature. So the sandwich divides by
                # their share (Huber and Ronchetti, 2009, section 7.6).
                corner = OUTLIER if likelihood.counts else 1
                inside = (seen[:, k] & (np.abs(residuals[:, k]) < corner - 1e-9)).sum(axis=1)
                residuals[:, k] /= np.maximum(inside / np.maximum(seen[:, k].sum(axis=1), 1), 0.1)[:, None]
        noises = []
        for k, signal in enumerate(study.objective.signals):
            noise = noise_of(
                residuals[:, k], seen[:, k], fits.curves[:, k], design[:, k] @ root, likelihoods[k].exact
            )
            if signal.kind in ("cumulative", "total") and not study.by_increments(k):
                since = 0 if fits.windows.since[k] is None else fits.windows.since[k]
                data: Any = (fits.windows.observed[k], fits.curves[:, k], since)
                changes = design[:, k] @ root / precision[:, k, :, None]
                noise = running_noise(noise, *data, changes=changes, weight=found.weight[:, k])
            noises.append(noise)
        score_covariance = sum(
            (each.score_covariance for each in noises), root.transpose(0, 2, 1) @ prior @ root
        )
        # A direction too flat to read gets no variance from the data, but must not pass for a known one.
        unread = (sizes < _READABLE) * np.maximum(np.einsum("wdd->wd", score_covariance).max(axis=1), 1)[
            :, None
        ]
        score_covariance = score_covariance + unread[:, None] * np.eye(study.objective.size)
        return cls(
            study,
            structure,
            fits,
            results["at_bound"][fits.which] != 0,
            found,
            noises,
            root,
            score_covariance,
            doubts(study, fits, found.numbers[:, 0], results["status"][fits.which]),
        )

    def errors(self, gradients: Float[np.ndarray, "windows quantities unknowns"]) -> np.ndarray:
        """The standard errors of quantities with these gradients, determined or not."""
        along = gradients @ self.root
        return np.sqrt(np.abs(np.einsum("wqd,wqd->wq", along @ self.score_covariance, along)))

    @functools.cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Everything that the table estimates."""
        return all_quantities(self.study, self.structure, self.fits, self.linearisation)

    @functools.cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The value of each of `quantities`, and its standard error where it is determined."""
        found = dict(self._direct)
        values, gradients = self.linearisation.numbers, self.linearisation.gradients
        errors = self.derived_errors(values, gradients)
        # R0 is taken in the long run, where a rate of zero can matter however little it does at the start.
        pinned = (gradients[:, 0] != 0) & self._pinned
        errors[pinned.any(axis=1), 0] = np.nan
        values = np.where(np.isfinite(values), values, np.nan)
        values[(pinned & (self.fits.estimates == 0)).any(axis=1), 0] = np.nan  # It may well be infinite.
        return found | {name: Verdict(values[:, k], errors[:, k]) for k, name in enumerate(NUMBERS)}

    @functools.cached_property
    def _direct(self) -> dict[str, Verdict]:
        """The verdicts on the unknowns and their combinations."""
        study, fits, columns = self.study, self.fits, positions(self.study)
        found = {name: each for name, each in self.quantities.items() if name not in NUMBERS}
        errors = self.errors(np.stack([each.gradient for each in found.values()], axis=1))
        lower, upper = (study.objective.unknowns.decoded(end, fits.unit) for end in (fits.lower, fits.upper))
        bound = {name: self.at_bound[:, where].all(axis=1) for name, where in columns.items()}
        for each in self.structure.combinations:
            # A member at zero merely leaves the work to the others. One on any other bound holds the whole back.
            held = [bound[name] & (found[name].value != 0) for name in each.weights]
            bound[each.name] = np.all([bound[name] for name in each.weights], axis=0) | np.any(held, axis=0)
        for each in study.objective.unknowns:
            if each.role == "weekday":
                bound |= dict.fromkeys(labels(each), self.at_bound[:, each.where].any(axis=1))
        verdicts = {}
        for (name, (value, _)), error in zip(found.items(), errors.T, strict=True):
            size = np.abs(value)
            if name in columns:
                first = columns[name][0]
                # Zero is an ordinary value for what can be negative. And an interval that fills the bounds
                # says no more than they did.
                size = np.where(lower[:, first] < 0, np.maximum(size, fits.unit[:, first]), size)
                size = np.minimum(size, np.maximum(value - lower[:, first], upper[:, first] - value))
            known = (WIDE * error < size) & ~bound.get(name, np.False_) & ~self._doubted
            known &= name not in (*self.structure.confounded, *self.structure.idle)
            verdicts[name] = Verdict(value, np.where(known, error, np.nan))
        return verdicts

    @property
    def _doubted(self) -> Bool[np.ndarray, " windows"]:
        return np.any(list(self.doubts.values()), axis=0)

    @functools.cached_property
    def _pinned(self) -> Bool[np.ndarray, "windows unknowns"]:
        """The parameters on a bound, unless they are part of a combination that is determined."""
        pinned, columns = self.at_bound.copy(), positions(self.study)
        for unknown in self.study.objective.unknowns:
            pinned[:, unknown.where] &= unknown.role == "parameter"
        for each in self.structure.combinations:
            for name in each.weights:
                pinned[:, columns[name]] &= np.isnan(self._direct[each.name].error)[:, None]
        return pinned

    def derived_errors(
        self, values: np.ndarray, gradients: np.ndarray
    ) -> Float[np.ndarray, "windows quantities"]:
        """The standard errors of quantities such as R0, or NaN where they rest on something undetermined.

        A small error is not enough. Far along a ridge of ever faster rates the reproduction number is 1 to
        several digits, and so is its interval, though the data allow the ridge's other end as well.
        """
        columns, estimates = positions(self.study), self.fits.estimates
        values = np.where(self._doubted[:, None], np.nan, values)
        joined = {name for each in self.structure.combinations for name in each.weights}
        # Only rates make such ridges. Other unknowns, and unnamed confounding, are left to the error.
        rates = {name for u in self.study.objective.unknowns if u.role == "parameter" for name in labels(u)}
        names = [name for name in columns if name in joined | (rates - set(self.structure.confounded))]
        members = np.zeros((self.study.objective.size, len(names)))
        for k, name in enumerate(names):
            members[columns[name], k] = 1
        steps = np.where(estimates != 0, np.abs(estimates), self.fits.unit)[:, None]
        loose = np.array([np.isnan(self._direct[name].error) for name in names]).reshape(
            len(names), len(values)
        )
        left = (gradients * steps / values[..., None]) @ members * loose.T[:, None]
        if self.structure.combinations:
            spans = [
                np.where(
                    np.isnan(self._direct[each.name].error)[:, None], 0, self.quantities[each.name].gradient
                )
                for each in self.structure.combinations
            ]
            spans = (np.stack(spans, axis=1) * steps) @ members
            spans /= np.maximum(np.linalg.norm(spans, axis=2, keepdims=True), 1e-300)
            overlap = spans @ spans.transpose(0, 2, 1) + 1e-9 * np.eye(spans.shape[1])
            left -= left @ spans.transpose(0, 2, 1) @ np.linalg.solve(overlap, spans)
        errors = self.errors(gradients)
        sound = (WIDE * errors < np.abs(values)) & (np.linalg.norm(left, axis=2) < RESTS)
        return np.where(sound, errors, np.nan)

    def aic(self, loss: np.ndarray) -> np.ndarray:
        """Akaike's criterion for independent errors. Confounded unknowns count as one."""
        study, fits = self.study, self.fits
        smoothed = np.einsum("wud,wud->w", _prior(study, fits) @ self.root, self.root)
        unknowns = study.objective.size - self.structure.nullity - smoothed
        penalty = np.einsum("wu,wu->w", fits.point @ study.objective.unknowns.roughness(), fits.point) / 2
        total, exact = 2 * unknowns, loss - penalty
        for index, (likelihood, observed) in enumerate(
            zip(study.objective.likelihoods, fits.windows.observed, strict=True)
        ):
            curve, n, scale = (
                fits.curves[:, index],
                np.isfinite(observed).sum(axis=1),
                fits.windows.scale[index],
            )
            if likelihood.exact:
                # The normal's loss leaves out a constant, which the others' do not.
                exact += n * np.log(LEAST_SD * scale * np.sqrt(2 * np.pi)) * (likelihood.level == "sd")
                continue
            # This series is judged by normal errors of the most likely size, in place of its loss.
            exact -= self.linearisation.losses[:, index]
            if likelihood.name == "log":
                offset = LOG_OFFSET * scale[:, None]
                observed, curve = np.log(observed + offset), np.log(np.maximum(curve, 0) + offset)
                total += 2 * np.nansum(observed, axis=1)  # The density of the data, not of their logarithms.
            variance = np.nansum((observed - curve) ** 2, axis=1) / np.maximum(n, 1)
            total += np.where(n > 0, n * (1 + np.log(2 * np.pi * variance)) + 2, 0)
        return total + 2 * exact * any(each.exact for each in study.objective.likelihoods)


def all_quantities(
    study: Study, structure: Structure, fits: FittedBlock, found: Linearisation
) -> dict[str, Quantity]:
    """The unknowns, their combinations and the reproduction numbers, as the table names them."""
    own = quantities(study, fits.which, fits.estimates)
    own |= {each.name: each.of(own) for each in structure.combinations}
    numbers = np.where(np.isfinite(found.numbers), found.numbers, np.nan)
    return own | {name: Quantity(numbers[:, k], found.gradients[:, k]) for k, name in enumerate(NUMBERS)}


def _prior(study: Study, fits: FittedBlock) -> np.ndarray:
    """The curvature of the roughness penalty. It counts as a prior, so it adds to the score's covariance too."""
    factor = study.objective.unknowns.per_unit(fits.point, fits.unit)
    return study.objective.unknowns.roughness() * factor[:, None] * factor[:, :, None]
