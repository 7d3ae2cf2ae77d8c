"""Files that hold the same dates as they were published at several times."""

import dataclasses
import re

import numpy as np

from ...core.errors import InputError
from ...core.time.calendar import DateLike, day_text, parse_day
from ..cells.figures import distinct
from ..cells.headings import calendar_unit, is_place, is_release, mentions_date
from ..cells.spelling import spelling, time_of_day
from ..dates.column import DateCells
from ..dates.column_days import column_days
from ..dates.options import DateOptions
from ..dates.timeline import Timeline
from ..names import counted, listed, option, quoted, words
from .labels import series_keys, subdivided
from .roles import Roles, label_columns

LATEST = "latest"
_OF_THE_RELEASE = re.compile(
    r"\b(?:status|flag|provisional|preliminary|final|complete|commit|hash|file|id|lag)\b"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Releases:
    """When each row was published, in days since 1970, with the time of day as a fraction."""

    column: str
    times: np.ndarray

    def take(self, rows: np.ndarray) -> "Releases":
        return Releases(self.column, self.times[rows])

    def known_on(self, as_of: DateLike | None) -> np.ndarray:
        """Which rows had been published by the end of a day."""
        known = self.times < (np.inf if as_of in (None, LATEST) else parse_day(as_of, True) + 1)
        if not known.any():
            first = day_text(self.times.min(), True)
            raise InputError(
                f"Nothing was published by {as_of}: the first release in {quoted(self.column)} is of {first}. Give "
                f"that or a later date, as in {option('as_of', first)}."
            )
        return known


def find_releases(
    timeline: Timeline, options: DateOptions, asked: bool, series_column: str | None
) -> Releases | None:
    """The column of release dates. If one is `asked` for, any second column of dates will do."""
    rows = timeline.rows
    free = [str(name) for name in rows.columns if name != series_column]
    names = list(filter(is_release, free))
    if asked and not names:
        names = [name for name in free if spelling(rows.loc[:, name].iloc[0])]
    found = [each for name in names if (each := _releases(timeline, name, options, asked))]
    found.sort(key=lambda each: -len(np.unique(each.times)))
    if asked and (not found or (len(found) > 1 and not is_release(found[0].column))):
        problem = (
            f"{listed(names, 'or')} could be it" if found else "the file has none with a date on every row"
        )
        raise InputError(
            f"{option('as_of')} needs one column that says when each row was published, but {problem}. Call that "
            "column 'as_of', or leave the option out."
        )
    return found[0] if found else None


def _releases(timeline: Timeline, name: str, options: DateOptions, asked: bool) -> Releases | None:
    codes, cells = distinct(timeline.rows.loc[:, name])
    # "released" may count the patients who went home, so numbers are dates only under a plainer name.
    if not (
        mentions_date(name)
        or words(name) in ("as of", "asof", "issue", "vintage")
        or all(map(spelling, cells))
    ):
        return None
    order = options.date_format if options.date_format in ("dmy", "mdy") else None
    column = DateCells(name, codes, cells, lambda row: f"{timeline.unit} {timeline.rows.index[row]}")
    try:
        days, dated, *_ = column_days(
            column, DateOptions(date_format=order, week_system=options.week_system), []
        )
    except InputError:
        if asked:
            raise
        return None  # if the column matters, the rows that it repeats will stop the reading
    if not dated or np.isnan(days).any():
        return None
    return Releases(name, days + np.array([time_of_day(cell) for cell in cells])[codes] / (24 * 60))


def latest_rows(
    timeline: Timeline, releases: Releases, roles: Roles, asked: bool, notes: list[str]
) -> Timeline:
    """For each report, the row that was published last. This suits full releases and files of changes alike."""
    times, version = np.unique(releases.times, return_inverse=True)
    others = label_columns(timeline.rows.drop(columns=releases.column), roles)
    # A province that was updated later than another does not replace it. A "final" row replaces a "provisional".
    lasting = [column.codes for name, column in others.items() if _names_a_group(name)]
    key, _ = series_keys(subdivided(timeline.groups(), *lasting), version, others)
    newest = np.zeros(key.max() + 1, np.int64)
    np.maximum.at(newest, key, version)
    latest = version == newest[key]
    if asked or not latest.all():
        notes.append(
            f"Read the data as of {day_text(times[-1], True)}, "
            + (
                f"the last release in {quoted(releases.column)} by the date given."
                if asked
                else f"the latest release in {quoted(releases.column)}; {option('as_of')} gives an earlier one."
            )
        )
        if older := int((version[latest] < len(times) - 1).sum()):
            notes.append(
                f"That release lacks {counted(older, 'row')}, taken from the last release before it that has them."
            )
    return dataclasses.replace(timeline, rows=timeline.rows.drop(columns=releases.column)).take(latest)


def _names_a_group(name: str) -> bool:
    """Whether a column of labels says what a row is about, and not how or when it was published."""
    return is_place(name) or not (
        is_release(name) or calendar_unit(name) or _OF_THE_RELEASE.search(words(name))
    )
