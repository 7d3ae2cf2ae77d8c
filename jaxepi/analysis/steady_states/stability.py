"""Whether an equilibrium is stable, from the eigenvalues of its Jacobian."""

import numpy as np

# Beyond this degree, rounding in the Routh array can change its signs.
MOST_DEGREE = 20


def spectrum(*blocks: np.ndarray) -> np.ndarray:
    """The eigenvalues of these matrices, the least stable first."""
    values = np.concatenate([np.linalg.eigvals(block) for block in blocks]).astype(complex)
    return values[np.lexsort((-np.imag(values), -np.real(values)))]


def is_stable(eigenvalues: np.ndarray, order: float = 1.0) -> bool:
    """Whether every eigenvalue has |arg λ| > order π/2 (Matignon, 1996). At order 1 that is Re λ < 0."""
    return bool(np.all((np.abs(np.angle(eigenvalues)) > order * np.pi / 2) & (eigenvalues != 0)))


def routh_hurwitz(polynomial: np.ndarray) -> bool | None:
    """Whether the first column of the Routh array is positive, or None if the degree is too high to tell."""
    degree = len(polynomial) - 1
    if degree > MOST_DEGREE:
        return None
    padded = np.concatenate([polynomial, np.zeros(1 + degree % 2)])
    upper, lower = padded[0::2], padded[1::2]
    for _ in range(degree):
        if lower[0] <= 0:
            return False
        upper, lower = lower, np.append(upper[1:] - upper[0] / lower[0] * lower[1:], 0)
    return True
