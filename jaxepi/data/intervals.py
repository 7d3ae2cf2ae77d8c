"""How often a table reports."""

import numpy as np


def usual_interval(days: np.ndarray, groups: np.ndarray) -> int:
    """The commonest number of days between a group's reports. Both arrays are sorted by group, then day."""
    steps = np.diff(days)[groups[1:] == groups[:-1]]
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(sizes[counts.argmax()]) if len(sizes) else 1
