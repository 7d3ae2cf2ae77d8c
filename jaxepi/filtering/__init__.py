"""Kalman filters, and tracking an outbreak with them."""

from ..core.aliases import moved_names
from .errors import error_measures
from .filtered import Filtered
from .kalman_filter import kalman_filter, kalman_smoother
from .learn_noise import LearnedNoise, learn_noise
from .noise_study import noise_study
from .tracking.track import track
from .tracking.tracking import Tracking

__all__ = [
    "Filtered",
    "LearnedNoise",
    "Tracking",
    "error_measures",
    "kalman_filter",
    "kalman_smoother",
    "learn_noise",
    "noise_study",
    "track",
]
__getattr__ = moved_names(__name__, __all__)
