"""From files as they are published to a clean table, and from that to regions times windows."""

from .cases import read_cases
from .matrix import read_matrix
from .panel import Panel, to_panel
from .populations import read_populations
from .windows import Rolling, Waves, Windows, resolve_windows, rolling, waves

__all__ = [
    "Panel",
    "Rolling",
    "Waves",
    "Windows",
    "read_cases",
    "read_matrix",
    "read_populations",
    "resolve_windows",
    "rolling",
    "to_panel",
    "waves",
]
