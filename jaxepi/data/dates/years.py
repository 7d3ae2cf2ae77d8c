"""The year of each date in a column that leaves it out."""

import numpy as np


def assign_years(position: np.ndarray, first_year: int, one_series: bool) -> np.ndarray:
    """Each row's year, from its `position` in the year (0 to 1) and the year of the earliest date.

    In a single series, each step back to January starts another year. In a table of several, such a step may
    be the next region's first row, so its dates are taken to lie within twelve months.
    """
    steps = np.diff(position)
    nearest = steps - np.round(steps)  # from December to January is a short step forward
    moves = np.sign(nearest[nearest != 0])
    if one_series and abs(moves.sum()) == len(moves) and np.abs(nearest).max(initial=0) < 0.3:
        years = np.concatenate([[0], np.cumsum(-np.round(steps))]).astype(np.int64)
        return first_year + years - years.min()

    def reversals(start: float) -> int:
        signs = np.sign(np.diff((position - start) % 1))
        return int(min((signs < 0).sum(), (signs > 0).sum()))

    # The twelve months start in January, after the longest pause, or at either end of the file.
    known = np.unique(position)
    pauses = np.diff(known, prepend=known[-1] - 1)
    starts = [known[pauses.argmax()], known[0]][:: 1 if pauses.max() > 0.25 else -1]
    # Dates that lie within half a year do not start in their midst, however the rows are ordered.
    ends = [position[0], position[-1]] if pauses.max() < 0.5 else []
    start = min([*starts, *ends], key=reversals)
    if reversals(start) > len(moves) / 4:  # the rows are in no order
        start = starts[0]
    return first_year + (position < start).astype(np.int64)


def season_years(first_years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The calendar year of each week of a season such as 2018/19, given the season's first year."""

    def years(first_week: int) -> np.ndarray:
        return first_years + (weeks < first_week)

    def reversals(first_week: int) -> int:
        signs = np.sign(np.diff(100 * years(first_week) + weeks))
        return int(min((signs < 0).sum(), (signs > 0).sum()))

    # Agencies start the season anywhere from July to October. The right week leaves the rows in order.
    return years(min(range(40, 26, -1), key=reversals))
