"""Whether the rows of a date are parts of one whole, as provinces are, and so may be added up."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..cells import headings
from ..cells.figures import is_number
from ..cells.spelling import spelling
from ..names import folded, is_total, quoted, words
from .counts import Counts
from .labels import Labels, subdivided

_WHOLE = re.compile(r"national|nasional|nationwide|world|persons|people|(?:all|both) .*")
_UNSTATED = r"|unknown|unk|na|n a|missing|other|others|not \w+|unspecified|unassigned|unbekannt|ignorado|u"
_SEXES = re.compile(
    rf"m|f|w|h|l|p|males?|females?|men|women|man|woman|hommes?|femmes?|(?:mann|weib)lich|divers|"
    rf"masculino|feminino|femenino|hombres?|mujer(?:es)?|laki laki|perempuan{_UNSTATED}"
)
_AGE_WORDS = re.compile(rf"young|old|infants?|child(?:ren)?|adults?|elderly|seniors?{_UNSTATED}")
_MEASURES = re.compile(
    r"\b(?:cases|deaths|dead|infected|confirmed|recovered|active|tests|tested|positive|admissions|hospitali[sz]\w+|icu|"
    r"influenza|flu|rsv|covid|sars|dengue|measles|rate|percent)\b"
)


class TotalRow(NamedTuple):
    """Evidence that some rows already hold the others."""

    reason: str
    row: int  # one of them


def total_among(
    counts: Counts, group: np.ndarray, columns: Mapping[str, Labels], telling: list[str]
) -> TotalRow | None:
    """A row that is a total of other rows of its group, by its label or by its numbers.

    Every group has several rows. They differ in `columns`, of which those in `telling` tell them apart.
    """
    for name in sorted(columns, key=lambda name: name not in telling):
        column, names_parts = columns[name], name in telling or headings.is_place(name)
        if found := _by_label(counts, column, names_parts) or _overlapping_ages(name, column):
            return found
    return _by_arithmetic(counts, group, columns[telling[0]] if telling else None)


def why_not_parts(telling: list[str], columns: Mapping[str, Labels], series: list[str]) -> str | None:
    """Why rows that hold no total still cannot be added, or None if they plainly can.

    Only places, sexes and age bands are known not to overlap. Pathogens, measures and anything unknown may.
    """
    for name, column in columns.items():
        values = column.present()
        # A province's "status" is only something about it. Its "level" says that provinces lie within nations.
        names_rows = name in telling or any(len(values) == len(columns[each].present()) for each in telling)
        measures = not headings.is_place(name) and any(_MEASURES.search(words(each)) for each in values)
        if (names_rows and (measures or headings.is_measure(name))) or headings.is_level(name):
            return f"the values of {quoted(name)} may be different measures"
    for name in telling:
        values = columns[name].present()
        texts = [words(each) for each in values]
        sexes = (headings.is_sex(name) or {"male", "female"} <= set(texts)) and all(
            map(_SEXES.fullmatch, texts)
        )
        ages = all(
            _AGE_WORDS.fullmatch(text) or _age_band(each) for each, text in zip(values, texts, strict=True)
        )
        ages = ages and not all(map(is_number, values)) and (headings.is_age(name) or "group" in words(name))
        places = headings.is_place(name) and not any(_MEASURES.fullmatch(text) for text in texts)
        places = places and not {"s", "i", "r"} <= set(texts)  # a model's states
        if not (sexes or ages or places) or (places and all(map(spelling, values))):
            return "nothing shows that they are parts of one whole"
    return "rates cannot be added" if all(map(headings.is_rate, series)) else None


def _by_label(counts: Counts, column: Labels, names_parts: bool) -> TotalRow | None:
    """A label that says "total", or one that stands for no part on rows that hold half of the cases.

    The region's own name, a blank or a zero may label its total, or its mainland beside some islands.
    """
    pair = subdivided(counts.codes, column.codes)
    first = np.unique(pair, return_index=True)[1]
    regions, sizes = counts.codes[first], np.bincount(pair, np.nan_to_num(np.abs(counts.values)).sum(axis=1))
    several, whole = np.bincount(regions) > 1, np.bincount(regions, sizes)
    says_total = [is_total(label) or bool(_WHOLE.fullmatch(words(label))) for label in column.names]
    for row, region, size in zip(first.tolist(), regions, sizes, strict=True):
        label = column.names[column.codes[row]]
        half = 0.48 * whole[region] < size < 0.6 * whole[region]
        no_part = (
            names_parts and half and (not label.strip("0") or folded(label) == folded(counts.regions[region]))
        )
        if several[region] and (no_part or says_total[column.codes[row]]):
            return TotalRow(
                f"{quoted(label) if label else 'the blank one'} looks like a total of the others", row
            )
    return None


def _age_band(label: str) -> tuple[float, float] | None:
    """The youngest and oldest age in a label such as "5-14", "A60+" or "<1"."""
    text = folded(label)
    ages = [float(number) for number in re.findall(r"\d+", text)]
    units = re.findall(r"\d ?(m|y)", text)
    months = [unit == "m" for unit in (units * 2)[:2]] if units else [False, False]
    ages = [age / 12 if in_months else age for age, in_months in zip(ages, months, strict=False)]
    if len(re.findall(r"\d+", text)) == 2 and ages[0] <= ages[1] <= 200:
        return ages[0], ages[1]
    if len(re.findall(r"\d+", text)) != 1 or ages[0] > 120:
        return None
    if re.search(r"[+>≥]|plus|over|older|above|\bge|mas|mais", text):
        return ages[0], np.inf
    return (0, ages[0]) if re.search(r"[<≤]|under|less|below|\blt", text) else (ages[0], ages[0])


def _overlapping_ages(name: str, column: Labels) -> TotalRow | None:
    bands = {label: band for label in column.present() if (band := _age_band(label))}
    if not headings.is_age(name) and not any(
        re.fullmatch(r"\d+ ?(?:\+|[-–] ?\d+)", label) for label in bands
    ):
        return None
    ordered = sorted(bands, key=lambda label: (bands[label][0], -bands[label][1]))
    for label, following in itertools.pairwise(ordered):
        # Bands written 0-5 and 5-10 only touch.
        if bands[following][0] < bands[label][1] and bands[following][1] > bands[label][0]:
            row = int((column.codes == column.names.index(label)).argmax())
            return TotalRow(f"the ages {quoted(label)} overlap {quoted(following)}", row)
    return None


def _by_arithmetic(counts: Counts, group: np.ndarray, column: Labels | None) -> TotalRow | None:
    """In some region and series, one row nearly always equals the sum of the others.

    A total may be a little more than its parts, since it includes the cases that have no age or district.
    """
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    region, sizes = counts.codes[starts], np.diff(starts, append=len(group))
    for values in np.nan_to_num(counts.values).T:
        largest, total = np.maximum.reduceat(values, starts), np.add.reduceat(values, starts)
        large_enough = (np.add.reduceat(values > 0, starts, dtype=int) > 2) & (largest >= 10)
        excess = 2 * largest - total
        equal = large_enough & (excess >= -0.01 * largest) & (excess <= 0.1 * largest)
        tested, hits = np.bincount(region, large_enough), np.bincount(region, equal)
        if (found := equal & ((hits >= 2) & (hits > 0.8 * tested))[region]).any():
            start = starts[found.argmax()]
            row = int(start + values[start : start + sizes[found.argmax()]].argmax())
            label = quoted(column.names[column.codes[row]]) if column else "one row"
            return TotalRow(f"on nearly every date, {label} is the total of the others", row)
    return None
