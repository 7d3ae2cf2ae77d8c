"""The largest inputs accepted. Each is checked before the memory for it is taken."""

from ..core.errors import InputError

FILE_BYTES = 250_000_000  # on disk, and again once unpacked
ROWS = 5_000_000
COLUMNS = 20_000
CELLS = 50_000_000  # of a table, and of regions x days x series
DAYS = 100_000
WINDOWS = 1_000_000  # regions x windows
WINDOW_DAYS = 100_000_000  # regions x windows x the days of the longest


def enforce(amount: int, limit: int, what: str, fix: str) -> None:
    """Stop if `amount` of `what` is over `limit`."""
    if amount > limit:
        raise InputError(f"Too many {what}: {amount:,}, where the limit is {limit:,}. {fix}")
