"""Global sensitivity: partial rank correlation over a Latin hypercube (Marino et al., 2008)."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend.placement import job
from ...core.arrays import require_count
from ...core.errors import InputError, SolveError
from ...core.model import Model
from ...core.outbreak import Outbreak
from ...core.parameters import as_bounds, checked_value
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.state import State
from .outcomes import Outcome, as_outcome, evaluate, outcome_label, require_parameters, warn_of_failures

if TYPE_CHECKING:
    import pandas as pd


@storable("Correlations")
@dataclasses.dataclass(frozen=True, eq=False)
class Correlations(Result):
    """What `prcc` returns.

    Attributes:
        outcome: The name of the outcome.
        coefficients: The partial rank correlation of each parameter with it.
        p_values: For each, the two-sided p-value of the hypothesis that it is zero.
        samples: The sampled values of each parameter.
        values: The outcome for each sample, NaN where it failed.
    """

    outcome: str
    coefficients: State
    p_values: State
    samples: State
    values: np.ndarray

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if some values could not be computed."""
        return "complete" if np.isfinite(self.values).all() else "incomplete"

    def findings(self) -> list[str]:
        """The parameter that the outcome follows most closely."""
        name = max(self.coefficients, key=lambda name: abs(float(self.coefficients[name])))
        return [
            f"{self.outcome} follows {name} most closely: its PRCC is {float(self.coefficients[name]):+.2f}."
        ]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter, the most influential first."""
        import pandas as pd

        rows = [(name, float(value), float(self.p_values[name])) for name, value in self.coefficients.items()]
        return pd.DataFrame(
            sorted(rows, key=lambda row: -abs(row[1])), columns=["parameter", "prcc", "p_value"]
        )

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.3f}" for name, value in self.coefficients.items())
        return f"Correlations(with {self.outcome} over {len(self.values)} samples: {listed})"


@job
def prcc(
    model: Model | Outbreak,
    ranges: Mapping[str, Any],
    outcome: Outcome | None = None,
    *,
    disease_free: Mapping[str, Any] | None = None,
    samples: int = 1000,
    seed: int = 0,
) -> Correlations:
    """Partial rank correlation coefficients of R0 or another outcome, by Latin hypercube sampling.

    They measure monotone effects: one near zero does not rule out an effect that rises and then falls.

    Args:
        model: The model. Parameters that are not in `ranges` keep its values.
        ranges: For each parameter to vary, `(low, high)` for a uniform distribution, or a SciPy
            distribution such as `scipy.stats.loguniform(0.01, 1)`.
        outcome: Any function from a model to one number. The default is R0.
        disease_free: The population without infection, as for `r0`.
        samples: How many parameter sets to draw.
        seed: The seed of the draw.
    """
    from scipy import stats

    model, outcome, _ = as_outcome(model, outcome, disease_free)
    require_parameters(model, ranges, '{"recovery": (0.05, 0.2)}')
    least = len(ranges) + 3
    cube = stats.qmc.LatinHypercube(len(ranges), seed=require_count(seed, "seed", 0))  # pyright: ignore[reportCallIssue]
    quantiles = cube.random(require_count(samples, "samples", least)).T
    columns = {name: _draw(model, name, ranges[name], u) for name, u in zip(ranges, quantiles, strict=True)}
    values = evaluate(model, outcome, columns)
    kept, label = ~np.isnan(values), outcome_label(outcome)
    if kept.sum() < least:
        raise SolveError(f"{label} could be computed for only {kept.sum()} samples. Narrow the ranges.")
    if np.allclose(values[kept], values[kept][0], rtol=1e-12, atol=0):
        raise SolveError(f"{label} is the same in every sample. Vary a parameter that affects it.")
    warn_of_failures(values, outcome, "They are left out.")
    ranks = stats.rankdata(np.column_stack([*columns.values(), values])[kept], axis=0)
    coefficients = np.array([_partial(ranks - ranks.mean(0), index) for index in range(len(columns))])
    freedom = kept.sum() - len(columns) - 1
    with np.errstate(divide="ignore"):
        p_values = 2 * stats.t.sf(np.abs(coefficients) * np.sqrt(freedom / (1 - coefficients**2)), freedom)

    def named(numbers: Any) -> State:
        return State(dict(zip(columns, numbers, strict=True)), "parameter")

    return Correlations(label, named(coefficients), named(p_values), named(columns.values()), values)


def _draw(model: Model, name: str, spread: Any, quantiles: np.ndarray) -> np.ndarray:
    if hasattr(spread, "ppf"):
        return np.asarray(spread.ppf(quantiles), dtype=float)
    low, high = as_bounds(spread, f"The limits of {name}")
    checked_value(model, name, [low, high])
    if low == high:
        raise InputError(
            f"The range of {name} is the single value {low:g}. Widen it, or set it in the model."
        )
    return low + (high - low) * quantiles


def _partial(ranks: np.ndarray, index: int) -> float:
    """The correlation of one column with the last, once the other columns are regressed out of both."""
    pair, others = ranks[:, [index, -1]], np.delete(ranks[:, :-1], index, axis=1)
    left = pair - others @ np.linalg.lstsq(others, pair)[0]
    sizes = np.linalg.norm(left, axis=0)
    if sizes[1] <= 1e-9 * np.linalg.norm(pair[:, 1]):  # The others explain it all.
        return 0.0
    return float(np.clip(left[:, 0] @ left[:, 1] / sizes.prod(), -1, 1))
