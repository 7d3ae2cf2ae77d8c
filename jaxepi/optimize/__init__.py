"""The Optax loop that fits, control and training share, and its bounded steps."""

from .marquardt import levenberg_marquardt
from .quasi_newton import projected_lbfgs

__all__ = ["levenberg_marquardt", "projected_lbfgs"]
