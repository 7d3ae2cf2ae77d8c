"""Several rows for one region and date: copies, corrections, or parts of a whole."""

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.figures import distinct, is_number
from ..cells.headings import calendar_unit, is_age, is_measure, is_place, is_rate, is_release, is_sex
from ..cells.spelling import spelling
from ..dates.timeline import Timeline
from ..names import counted, is_population, listed, option, quoted, words
from ..several_files import FILE
from .counts import Counts
from .labels import Labels, series_keys, subdivided, telling_apart
from .other_years import refuse_replaced_years
from .parts import TotalRow, total_among, why_not_parts
from .roles import Roles, label_columns

Columns = dict[str, Labels]

_SHARED = f"fit with {option('shared')} then estimates one value of a parameter from them all"
_REPLICATES = (
    f"If they are replicates, give each a name in one column and pass that to {option('region')}; {_SHARED}."
)


def settle_repeats(
    counts: Counts, others: pd.DataFrame, roles: Roles, policy: str, as_written: Timeline, notes: list[str]
) -> Counts:
    """One row for each region and date. `counts` is sorted, and `others` has the columns that were not read.

    `as_written` has the rows in the file's order, with the dates not yet moved to their periods' ends.
    """
    group = _groups(counts)
    if group[-1] + 1 == len(group):
        return counts
    columns = label_columns(others, roles)
    regular = _regularly(counts, group)
    if policy in ("auto", "first", "last"):
        copies = _copies(counts, group, others, columns, policy)
        # Many equal rows a date are a list of single cases, not copies.
        if copies.any() and not (policy == "auto" and regular.any() and np.bincount(group, copies).max() > 1):
            notes.append(
                f"Dropped {counted(int(copies.sum()), 'row')} that only repeated another, "
                f"from {counts.place(copies)}."
            )
            counts, group, columns = _taken(counts, group, columns, ~copies)
        if FILE in columns:
            counts, group, columns = _merged_across_files(counts, group, columns)
    repeated = np.bincount(group)[group] > 1
    if not repeated.any():
        return counts
    found = f"{counted(int((np.bincount(group) > 1).sum()), 'date')} with several rows, from {counts.place(repeated)}"
    if policy == "error":
        raise InputError(f"Found {found}. Mend the file, or choose another {option('repeated')}.")
    several, their_group, differing = _taken(counts, group, columns, repeated)
    dates = len(np.unique(their_group))
    differing = {
        name: each for name, each in differing.items() if subdivided(their_group, each.codes).max() >= dates
    }
    years = [name for name in differing if calendar_unit(name) in ("year", "season")]
    if years and policy not in ("sum", "mean") and (as_written.year_supplied or not counts.dated):
        raise InputError(
            f"Found {found}. They are of different years in {quoted(years[0])}, which is not part of the dates. "
            f"If it holds calendar years, name it and the other parts in {option('date_parts')}. To read each year "
            f"as a region, give {option('region', years[0])}."
        )
    if policy == "auto":
        if not differing.keys() - {FILE}:
            refuse_replaced_years(counts, repeated, regular[counts.codes], as_written, found)
        if differing or regular[several.codes].any():
            if is_release(as_written.date_column):
                found += (
                    f". The dates are those of {quoted(as_written.date_column)}; if other columns hold the true "
                    f"ones, name them in {option('date_parts')}"
                )
            telling = _require_parts(several, their_group, differing, regular, found)
            notes.append(
                f"Summed the rows of each date, which differ in {listed(telling)}, for "
                f"{listed([counts.regions[code] for code in np.unique(several.codes)])}."
            )
            if own := _named_as_region(several, [differing[name] for name in telling]):
                notes.append(
                    f"{listed(own)} names both a region and one of its parts. Going by its counts, that row "
                    "is no total."
                )
            part = subdivided(counts.codes, *(columns[name].codes for name in telling))
            return _summed(counts, group, part, notes)
        policy = "last"
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    if policy == "sum":
        total = total_among(several, their_group, differing, telling_apart(their_group, differing))
        notes.append(
            f"Summed {found}." + (f" That may count cases twice, since {total.reason}." if total else "")
        )
        return _summed(counts, group, None, notes)
    if policy == "mean":
        notes.append(f"Averaged {found}.")
        means = np.array(pd.DataFrame(counts.values).groupby(group).mean(), float)
        return counts.take(starts).with_values(means)
    replicates = "" if counts.dated else f" {_REPLICATES}"
    notes.append(
        f"Found {found}, and kept the {policy} row of each; {option('repeated')} chooses.{replicates}"
    )
    return counts.take(starts if policy == "first" else np.append(starts[1:], len(group)) - 1)


def _groups(counts: Counts) -> np.ndarray:
    changes = (np.diff(counts.codes) != 0) | (np.diff(counts.days) != 0)
    return np.concatenate([[0], np.cumsum(changes)])


def _taken(
    counts: Counts, group: np.ndarray, columns: Columns, rows: np.ndarray
) -> tuple[Counts, np.ndarray, Columns]:
    return counts.take(rows), group[rows], {name: column.take(rows) for name, column in columns.items()}


def _copies(
    counts: Counts, group: np.ndarray, others: pd.DataFrame, columns: Columns, policy: str
) -> np.ndarray:
    """The rows that equal another of their date in every column."""
    same = subdivided(group, *(column.codes for column in columns.values()))
    copies = np.zeros(len(group), bool)
    if (rows := np.bincount(same)[same] > 1).any():
        rest = [distinct(column.iloc[rows])[0] for name, column in others.items() if name not in columns]
        whole = pd.DataFrame(np.column_stack([same[rows], counts.values[rows], *rest]))
        copies[rows] = whole.duplicated(keep="first" if policy == "first" else "last").to_numpy()
    return copies


def _merged_across_files(
    counts: Counts, group: np.ndarray, columns: Columns
) -> tuple[Counts, np.ndarray, Columns]:
    """One row for those of different files that agree: files that overlap, or that hold different series."""
    others = {name: column for name, column in columns.items() if name != FILE}
    key, _ = series_keys(group, columns[FILE].codes, others)
    values = pd.DataFrame(counts.values).groupby(key)
    files = np.bincount(key[np.unique(subdivided(key, columns[FILE].codes), return_index=True)[1]])
    agree = (np.asarray(values.nunique()) <= 1).all(axis=1) & (files == np.bincount(key))
    # Files that are alike on a few dates only, as those of two regions may be, are not copies of each other.
    if not agree[files > 1].all():
        return counts, group, columns
    merged = np.where(agree[key, None], np.asarray(values.first(), float)[key], counts.values)
    return _taken(
        counts.with_values(merged), group, columns, ~(agree[key] & pd.Series(key).duplicated().to_numpy())
    )


def _require_parts(
    counts: Counts, group: np.ndarray, columns: Columns, regular: np.ndarray, found: str
) -> list[str]:
    """The columns that name the parts of each region. It is an error unless adding those is plainly right."""
    telling = telling_apart(group, columns)
    total = total_among(counts, group, columns, telling)
    shown = " and ".join(
        f"{quoted(name)} ({listed(columns[name].present(), most=6)})" for name in telling[:3]
    )
    alike = (
        len(group) - subdivided(pd.factorize(group)[0], *(columns[name].codes for name in telling)).max() - 1
    )
    # Naming the regions may leave only a slip or two, which are then settled like any other.
    if not telling or (alike and (counts.regions != [""] or alike > len(group) / 10)):
        differ = (
            f"They differ in {shown}, but some are alike in that too"
            if telling
            else "No label tells them apart"
        )
        add = f"{option('repeated', 'sum')} to add them up, " if total is None else ""
        raise InputError(
            f"Found {found}. {differ}. If a column of numbers names them, give it to {option('region')} or "
            f"{option('where')}. Otherwise give {add}{option('repeated', 'last')} if later rows correct earlier "
            f"ones, or {option('count', True)} if each row is one case. {_REPLICATES}"
        )
    if total:
        doubt = total.reason
    elif counts.regions == [""]:
        doubt = "no region is named"
    else:
        doubt = why_not_parts(telling, columns, counts.series)
        doubt = doubt or (None if regular[counts.codes].all() else "most dates have only one")
    if doubt is None:
        return telling
    advice = _advice(counts, columns, telling, total)
    if total or any(map(_is_known_label, telling)):
        replicates = ""
    elif counts.regions == [""]:
        replicates = f" If they are replicates, read them as regions: {_SHARED}."
    else:
        replicates = f" {_REPLICATES}"
    raise InputError(
        f"Found {found}. They differ in {shown} but were not summed, since {doubt}. "
        f"Give {', '.join(advice[:-1])}{', or ' * (len(advice) > 1)}{advice[-1]}.{replicates}"
    )


def _is_known_label(name: str) -> bool:
    """Whether a column is known to label something other than replicates."""
    return any(test(name) for test in (is_place, is_measure, is_age, is_sex, calendar_unit)) or name == FILE


def _named_as_region(counts: Counts, columns: list[Labels]) -> list[str]:
    """The regions with a part of the same name, such as a mainland beside its islands."""
    own = set()
    for column in columns:
        first = np.unique(subdivided(counts.codes, column.codes), return_index=True)[1]
        pairs = ((counts.regions[counts.codes[row]], column.names[column.codes[row]]) for row in first)
        own |= {region for region, part in pairs if region == part}
    return sorted(own)


def _advice(counts: Counts, columns: Columns, telling: list[str], total: TotalRow | None) -> list[str]:
    """The options that would give one row a date, each with what it does. None of them counts a case twice."""

    def appeal(name: str) -> tuple[bool, ...]:
        names = columns[name].present()
        plain = names[0] != "", not any(map(is_number, names)), "code" not in words(name)
        return is_place(name), name in telling or len(names) >= len(columns[telling[0]].present()), *plain

    advice = []
    if any(all(map(spelling, columns[name].present())) for name in telling if name != FILE):
        advice.append(f"{option('as_of', 'latest')} if those are the dates of releases")
    row = total.row if total else 0

    def picking(names: list[str]) -> str:
        return option("where", {name: columns[name].names[columns[name].codes[row]] for name in names})

    # Where the rows differ in several ways, each option must deal with them all, or it only leads to another stop.
    region = max([name for name in columns if name in telling or is_place(name)], key=appeal)
    if counts.regions == [""] and not is_measure(region):
        rest = [name for name in telling if name != region and not is_place(name)]
        advice.append(
            option("region", region) + (f" with {picking(rest)}" if rest else "") + " for a region each"
        )
    if len(telling) == 1 and not (is_place(telling[0]) and counts.regions == [""]):
        advice.append(f"{option('series_column', telling[0])} for a series each")
    if FILE in telling:
        advice.append(f"{option('repeated', 'last')} if later files correct earlier ones")
    advice.append(f"{picking(telling)} to pick rows")
    if total is None:
        advice.append(f"{option('repeated', 'sum')} if they do add up")
    return advice


def _regularly(counts: Counts, group: np.ndarray) -> np.ndarray:
    """For each region, whether several rows a date are its rule and not a slip."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    dates = np.bincount(counts.codes[starts])
    several = np.bincount(counts.codes[starts], np.bincount(group) > 1)
    return ((several > dates / 3) & (several > 1)) | ((several == dates) & (dates > 0))


def _summed(counts: Counts, group: np.ndarray, part: np.ndarray | None, notes: list[str]) -> Counts:
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    values = counts.values
    if part is not None:
        # A part that never reports a series does not make every sum of it missing.
        reports = pd.DataFrame(np.isfinite(values)).groupby(part).transform("any").to_numpy()
        values = np.where(reports, values, 0.0)
        parts = np.bincount(counts.codes[np.unique(part, return_index=True)[1]])
        if (short := np.bincount(group) < parts[counts.codes[starts]]).any():
            notes.append(
                f"On {counted(int(short.sum()), 'date')}, from {counts.take(starts).place(short)}, some "
                "parts have no row, so the sum is of the others alone."
            )
    sums = np.add.reduceat(values, starts)
    for column, name in enumerate(counts.series):
        # Every age group's row may carry the whole region's population.
        largest = np.fmax.reduceat(values[:, column], starts)
        if is_population(name) and not (values[:, column] < largest[group]).any():
            sums[:, column] = largest
    if part is not None and (rates := [name for name in counts.series if is_rate(name)]):
        sums[np.ix_(np.bincount(group) > 1, np.isin(counts.series, rates))] = np.nan
        notes.append(f"Rates cannot be added, so the sums of {listed(rates)} are missing.")
    reported = np.logical_or.reduceat(np.isfinite(counts.values), starts)
    addable = [not is_rate(name) for name in counts.series]
    if (spoilt := np.asarray((np.isnan(sums) & reported & addable).any(axis=1))).any():
        notes.append(
            f"On {counted(int(spoilt.sum()), 'date')}, from {counts.take(starts).place(spoilt)}, a part is "
            "missing, so the sum is missing too."
        )
    return counts.take(starts).with_values(np.where(reported, sums, np.nan))
