"""From files as they are published to a clean table, and from that to regions times windows."""

from .cases import read_cases
from .matrix import read_matrix
from .populations import read_populations
from .windows import rolling, waves

__all__ = ["read_cases", "read_matrix", "read_populations", "rolling", "waves"]
