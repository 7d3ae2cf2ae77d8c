"""Checks that the rows of one year are not mixed with those of another, nor replaced by them."""

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.time.calendar import day_text
from ..dates.options import DateOptions
from ..dates.timeline import Timeline
from ..dates.year_column import advise_parts, part_numbers
from ..names import folded, option, quoted
from .counts import Counts

_SIGNIFICANCE_LEVEL = 0.02  # the largest probability of a coincidence that counts as evidence
_CORRECTIONS = f"If later rows correct earlier ones, give {option('repeated', 'last')}."


def refuse_mixed_years(
    timeline: Timeline, keep: np.ndarray, options: DateOptions, series: list[str], notes: list[str]
) -> None:
    """Stop if the dates ignore a column of years, and so put one year's rows on or before an earlier year's.

    A column that the user has named among the `series` is not taken for years.
    """
    parts = timeline.likely_parts
    if not parts or parts["year"] not in timeline.rows or folded(parts["year"]) in map(folded, series):
        return
    days = timeline.days[keep]
    if not len(days) or (years := part_numbers(timeline.rows.loc[:, parts["year"]].loc[keep])) is None:
        return
    # Plain times may start again in each region, as the days of outbreaks in different years do.
    regions = timeline.codes[keep] * (not timeline.dated)
    rows = pd.DataFrame({"region": regions, "year": years, "day": days}).dropna().drop_duplicates()
    shares_days = bool(rows.duplicated(["region", "day"]).any())
    out_of_order = bool(
        (rows.sort_values(["region", "year", "day"]).groupby("region")["day"].diff() < 0).any()
    )
    name, advice = quoted(parts["year"]), advise_parts(parts, options, timeline.wide)
    if shares_days or (out_of_order and options.date_format != "days"):
        raise InputError(
            f"Column {name} seems to hold years, but the dates have none, so rows of different years would be "
            f"mixed. {advice}"
        )
    finest = [*parts][-1]
    if (
        finest in ("week", "month")
        and timeline.period is None
        and not (options.date_format or options.period)
    ):
        raise InputError(
            f"The numbers in {quoted(timeline.date_column)} would be read as days. {advice} If they are days, give "
            f"{option('period', 'day')}."
        )
    if finest in ("week", "month") and timeline.period == finest and not timeline.dated:
        notes.append(f"Column {name} was not used for the dates. {advice}")


def refuse_replaced_years(
    counts: Counts, repeated: np.ndarray, regular: np.ndarray, as_written: Timeline, found: str
) -> None:
    """Stop if `repeated` rows, which would pass for corrections, may be of different years.

    `regular` marks the regions' rows where repeats are the rule, and `found` describes the repeats.
    """
    if not counts.dated:
        return
    if as_written.year_supplied and _starts_again(counts, repeated, as_written):
        raise InputError(
            f"Found {found}. The dates have no year, so these rows may be of different years. Name a column of "
            f"years in {option('date_parts')}, or read each year on its own. If they are of one year, name the "
            f"column that tells them apart with {option('region')}, as for replicates to fit with "
            f"{option('shared')}. {_CORRECTIONS}"
        )
    occasional = repeated & ~regular
    if (split := occasional & np.isin(counts.days, as_written.ambiguous_weeks)).any():
        raise InputError(
            f"Several rows give the week ending {counts.place(split)}, at New Year. If they are its days in "
            f"December and in January, give {option('repeated', 'sum')}. If they are weeks of different "
            f"years, mend the year. {_CORRECTIONS}"
        )
    for region in np.unique(counts.codes[occasional]):
        own = counts.codes == region
        absent = _absent_a_year_away(np.unique(counts.days[own]), counts.days[own & occasional])
        if absent is not None:
            raise InputError(
                f"Found {found}, and no row for {day_text(absent, True)}, exactly a year from one of them. Mend "
                f"the year if it is mistyped. {_CORRECTIONS}"
            )


def _starts_again(counts: Counts, repeated: np.ndarray, as_written: Timeline) -> bool:
    """Whether a region's first or last date recurs after other rows, as it does where two years overlap."""
    for region in np.unique(counts.codes[repeated]):
        own, written = counts.codes == region, as_written.days[as_written.codes == region]
        for end, day in ((0, written.min()), (-1, written.max())):
            rows = np.flatnonzero(written == day)
            if repeated[own][end] and np.ptp(rows) >= len(rows):
                return True
    return False


def _absent_a_year_away(present: np.ndarray, repeated: np.ndarray) -> int | None:
    """The first of some absent days that the repeated ones would fill with another year, unless that may be chance."""
    repeated = np.unique(repeated)
    if np.ptp(present) < 365:
        return None
    share_absent = 1 - len(present) / (np.ptp(present) + 1)
    if share_absent ** len(repeated) > _SIGNIFICANCE_LEVEL:
        return None
    for years in (1, -1):
        dates = pd.DatetimeIndex(repeated.astype("datetime64[D]")) + pd.DateOffset(years=years)
        moved = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
        if ((moved > present[0]) & (moved < present[-1]) & ~np.isin(moved, present)).all():
            return int(moved[0])
    return None
