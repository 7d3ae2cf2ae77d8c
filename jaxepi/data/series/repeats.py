"""Several rows for one region and date: copies, corrections, or parts of a whole."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.figures import distinct, is_number
from ..cells.spelling import spelling
from ..names import counted, folded, is_population, is_total, listed, option, quoted, words
from .counts import Counts
from .regions import labels

Tags = dict[str, tuple[np.ndarray, list[str]]]  # each label column, as `labels` gives it

# Rows told apart by such a column measure different things, or one thing at different times.
_NOT_PARTS = re.compile(
    r"\b(?:variable|metric|measure|indicator|series|type|status|outcome|target|unit|source|version|scenario|"
    r"model|quantile|category)\b"
)
_REMARKS = re.compile(r"\b(?:notes?|comments?|remarks?)\b")
_WHOLE = re.compile(r"national|nasional|world|(?:all|both) .*")
_WHERE = "where={COLUMN: VALUE} (--where COLUMN=VALUE)"
_COMBINE = f"{option('repeated', 'sum')}, 'first', 'last' or 'mean'"


def settle_repeats(
    counts: Counts, others: pd.DataFrame, labelling: list[str], policy: str, notes: list[str]
) -> Counts:
    """One row for each region and date, sorted.

    `others` has the columns that were not read. Those in `labelling` name things, such as provinces.
    """
    order = np.lexsort((counts.days, counts.codes))  # stable, so "last" is last in the file
    counts, others = counts.take(order), others.iloc[order]
    group = _groups(counts)
    if group[-1] + 1 == len(group):
        return counts
    tags = {name: labels(others.loc[:, name]) for name in labelling}
    regular = _regularly(counts, group)
    if policy in ("auto", "first", "last"):
        rest = [
            tags[str(name)][0] if name in tags else distinct(column)[0] for name, column in others.items()
        ]
        whole = pd.DataFrame(np.column_stack([group, counts.values, *rest]))
        copies = whole.duplicated(keep="first" if policy == "first" else "last").to_numpy()
        # Many equal rows a date are a list of single cases, not copies.
        if copies.any() and not (policy == "auto" and regular.any() and np.bincount(group, copies).max() > 1):
            notes.append(
                f"Dropped {counted(int(copies.sum()), 'row')} that only repeated another, "
                f"from {counts.place(copies)}."
            )
            counts, group = counts.take(~copies), group[~copies]
            tags = {name: (codes[~copies], names) for name, (codes, names) in tags.items()}
    repeated = np.bincount(group)[group] > 1
    if not repeated.any():
        return counts
    dates = counted(len(np.unique(group[repeated])), "date")
    found = f"{dates} with several rows, from {counts.place(repeated)}"
    if policy == "error":
        raise InputError(f"Found {found}. Mend the file, or choose another {option('repeated')}.")
    if policy == "auto":
        tags = {name: tag for name, tag in tags.items() if not _REMARKS.search(words(name))}
        telling = _telling_apart(
            group[repeated], {name: codes[repeated] for name, (codes, _) in tags.items()}
        )
        if telling and counts.regions == [""]:
            _ask_for_region(group, tags, found)
        if telling or regular[counts.codes[repeated]].any():
            part = _parts(counts, group, repeated, regular, telling, tags, found)
            names = np.unique(counts.codes[repeated])
            notes.append(
                f"Summed the rows of each date, which differ in {listed(telling)}, for "
                f"{listed([counts.regions[code] for code in names])}. Sums suit counts, not rates."
            )
            return _summed(counts, group, part, notes)
        policy = "last"
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    if policy == "sum":
        notes.append(f"Summed {found}.")
        return _summed(counts, group, None, notes)
    if policy == "mean":
        notes.append(f"Averaged {found}.")
        means = np.array(pd.DataFrame(counts.values).groupby(group).mean(), float)
        return counts.take(starts).with_values(means)
    notes.append(f"Found {found}, and kept the {policy} row of each; {option('repeated')} chooses.")
    return counts.take(starts if policy == "first" else np.append(starts[1:], len(group)) - 1)


def _groups(counts: Counts) -> np.ndarray:
    changes = (np.diff(counts.codes) != 0) | (np.diff(counts.days) != 0)
    return np.concatenate([[0], np.cumsum(changes)])


def _telling_apart(group: np.ndarray, tags: dict[str, np.ndarray]) -> list[str]:
    """The few label columns that between them best tell apart the rows of each group."""
    chosen: list[str] = []
    while tags and len(np.unique(group)) < len(group):
        split = {name: pd.factorize(group * (codes.max() + 1) + codes)[0] for name, codes in tags.items()}
        best = max(split, key=lambda name: split[name].max())
        if split[best].max() + 1 == len(np.unique(group)):
            break
        chosen.append(best)
        group = split[best]
    return chosen


def _ask_for_region(group: np.ndarray, tags: Tags, found: str) -> None:
    def appeal(name: str) -> tuple[bool, bool, bool]:
        names = tags[name][1]
        return names[0] != "", not any(map(is_number, names)), "code" not in words(name)

    telling = [name for name, (codes, _) in tags.items() if _telling_apart(group, {name: codes})]
    telling.sort(key=appeal, reverse=True)
    raise InputError(
        f"Found {found}, and no region is named. They differ in {listed(telling)}. Give "
        f"{option('region', telling[0])}, pick rows with {_WHERE}, or combine them with {_COMBINE}."
    )


def _regularly(counts: Counts, group: np.ndarray) -> np.ndarray:
    """For each region, whether several rows a date are its rule and not a slip."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    dates = np.bincount(counts.codes[starts])
    several = np.bincount(counts.codes[starts], np.bincount(group) > 1)
    return ((several > dates / 3) & (several > 1)) | ((several == dates) & (dates > 0))


def _parts(
    counts: Counts,
    group: np.ndarray,
    repeated: np.ndarray,
    regular: np.ndarray,
    telling: list[str],
    every: Tags,
    found: str,
) -> np.ndarray:
    """Which part of its region each row is. It is an error unless adding the parts is plainly right."""
    if not telling:
        raise InputError(
            f"Found {found}. If a column tells them apart, name it with {option('region')} or pick rows "
            f"with {_WHERE}. Otherwise combine them with {_COMBINE}."
        )
    tags = {name: every[name] for name in telling}
    part = counts.codes
    for codes, names in tags.values():
        part = pd.factorize(part * len(names) + codes)[0]
    doubt = _total_by_label(counts, repeated, every)
    if any(_NOT_PARTS.search(words(name)) or any(map(spelling, tags[name][1])) for name in tags):
        doubt = doubt or "they may not be parts of one whole"
    if _holds_totals(counts, group, repeated):
        doubt = doubt or "one row of each date is the total of the others"
    if pd.Series(group * (part.max() + 1) + part).duplicated().any():
        doubt = doubt or "some of them are repeated themselves"
    if not regular[counts.codes[repeated]].all():
        doubt = doubt or "most dates have only one"
    if doubt:
        raise InputError(
            f"Found {found}. They differ in {listed(telling)} but were not summed, since {doubt}. "
            f"Pick rows with {_WHERE}, name another {option('region')}, or combine them with {_COMBINE}."
        )
    return part


def _total_by_label(counts: Counts, repeated: np.ndarray, tags: Tags) -> str | None:
    """Why a label marks some rows as totals: it says so, or it is the region's name on half its cases."""
    size = np.nan_to_num(np.abs(counts.values)).sum(axis=1)
    for codes, names in tags.values():
        pairs, pair = np.unique(counts.codes[repeated] * len(names) + codes[repeated], return_inverse=True)
        regions, sizes = pairs // len(names), np.bincount(pair, size[repeated])
        several, whole = np.bincount(regions) > 1, np.bincount(regions, sizes)
        for region, code, amount in zip(regions, pairs % len(names), sizes, strict=True):
            label = names[code]
            own = folded(label) == folded(counts.regions[region]) and amount > 0.4 * whole[region]
            if several[region] and (own or is_total(label) or _WHOLE.fullmatch(words(label))):
                return f"{quoted(label)} looks like a total of the others"
    return None


def _holds_totals(counts: Counts, group: np.ndarray, rows: np.ndarray) -> bool:
    """Whether, in some region and series, one row nearly always equals the sum of the others."""
    starts = np.flatnonzero(np.diff(group[rows], prepend=-1))
    region = counts.codes[rows][starts]
    for values in np.nan_to_num(counts.values[rows]).T:
        largest, total = np.maximum.reduceat(values, starts), np.add.reduceat(values, starts)
        telling = (np.add.reduceat(values > 0, starts, dtype=int) > 2) & (largest >= 10)
        equal = telling & (np.abs(total - 2 * largest) <= 0.01 * largest)
        tested, hits = np.bincount(region, telling), np.bincount(region, equal)
        if ((hits >= 2) & (hits > 0.8 * tested)).any():
            return True
    return False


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
    reported = np.logical_or.reduceat(np.isfinite(counts.values), starts)
    if (spoilt := np.asarray((np.isnan(sums) & reported).any(axis=1))).any():
        notes.append(
            f"On {counted(int(spoilt.sum()), 'date')}, from {counts.take(starts).place(spoilt)}, a part is "
            "missing, so the sum is missing too."
        )
    return counts.take(starts).with_values(np.where(reported, sums, np.nan))
