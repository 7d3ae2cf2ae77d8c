"""Refusing a simulation that cannot finish, before it starts."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import as_times, is_traced
from ..core.errors import InputError


def memory_bytes() -> float:
    """The memory of this machine or container, or 16 GB where the system does not say."""
    total = 16e9
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(numbers: float, what: str, fix: str) -> None:
    """Refuse to hold so many numbers. Each is counted three times, as results are copied on their way out."""
    needed, total = 3 * 8 * numbers, memory_bytes()
    if needed > total:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:,.0f} GB. {fix}"
        )


def fixed_times(times: Any) -> np.ndarray:
    """`times` on the host, for a scheme whose number of steps follows from them."""
    if is_traced(times):
        raise InputError(
            "times fixes the number of steps, so it cannot be traced. Make it with NumPy, outside the "
            "arguments of the function that you jit or vmap."
        )
    return np.asarray(as_times(times), dtype=float)


def step_counts(spans: Any, step: float) -> Any:
    """How many equal steps of at most `step`, give or take rounding, cover each span. They may be vast."""
    return np.maximum(np.ceil(np.asarray(spans) / step * (1 - 1e-6)), 1)
