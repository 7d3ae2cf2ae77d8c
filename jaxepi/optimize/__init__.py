"""The Optax loop that fits, control and training share, its bounded steps, and batching over devices."""

from .marquardt import levenberg_marquardt

__all__ = ["levenberg_marquardt"]
