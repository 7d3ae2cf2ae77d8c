"""Maximising a filter's likelihood in the shared Optax loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..optimize.loop import CONVERGED, Evaluation, minimise
from ..optimize.marquardt import levenberg_marquardt


def most_likely(
    terms: Callable[[Float[Array, " n"]], Float[Array, " steps"]],
    start: Float[Array, " n"],
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    optimizer: optax.GradientTransformation | None = None,
    *,
    tolerance: Float[ArrayLike, ""] = 1e-7,
    max_steps: int = 200,
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The point within bounds at which the log-likelihood `terms` sum highest, and whether it converged."""

    def evaluate(point: Array) -> Evaluation:
        scores, values = jax.jacfwd(lambda point: (terms(point),) * 2, has_aux=True)(point)
        # The scores' outer product estimates the information (Berndt, Hall, Hall and Hausman, 1974).
        # The count of terms keeps the value clear of zero in size, since the tolerance is relative to it.
        return Evaluation(10.0 * len(values) - values.sum(), -scores.sum(axis=0), scores.T @ scores)

    search, _ = minimise(
        evaluate,
        start,
        lower,
        upper,
        optimizer or levenberg_marquardt(),
        tolerance=tolerance,
        max_steps=max_steps,
    )
    return search.point, jnp.asarray(search.status == CONVERGED)
