"""A date that is split over several columns, such as year and week."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.figures import distinct, is_missing, readings
from ..cells.headings import is_birth_date, is_event, unit_and_event
from ..cells.spelling import full_year, month_number
from ..names import cell_text, option, quoted, resolve, words
from .column import Parts
from .years import season_years

# The units that make a date between them, the finest first, and how one cell would spell that date.
_SPLITS = {
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "day of year"): "{} day {}",
    ("year", "week"): "{} week {}",
    ("season", "week"): "{} week {}",
    ("year", "fortnight"): "{} fortnight {}",
    ("month", "day"): "{}-{}",
    ("year", "month"): "{} m{}",
    ("year", "quarter"): "{} q{}",
}
_MONTH_NAMES = ["", "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_SHAPES = {
    "year": r"[12]\d{3}",
    "season": r"[12]\d{3}[-/–_](?:\d\d){1,2}|\d\d[-/–_]\d\d",
    "day of year": r"\d{1,3}",
    "day": r"[0-2]?\d|3[01]",
}
_LETTERS = {"y": "year", "m": "month", "d": "day"}
_AFFIXES = re.compile(r"^(?:[^\W\d]+\.?[- ]?|['’])(?=\d)|(?<=\d)\.? ?[^\W\d]+\.?$")


def declared_parts(rows: pd.DataFrame, date_parts: Mapping[str, str]) -> Parts:
    """The `date_parts` keyword, with its columns spelt as in the file and its units in order."""
    names = [str(name) for name in rows.columns]
    parts = {
        unit: resolve(date_parts[unit], names, where="the file")
        for unit in ("year", "month", "week", "day")
        if unit in date_parts
    }
    if [*parts] == ["year", "day"]:
        return {"year": parts["year"], "day of year": parts["day"]}
    if [*parts] == ["year", "week"]:
        years = distinct(rows.loc[:, parts["year"]])[1]
        if any(re.fullmatch(_SHAPES["season"], cell_text(cell)) for cell in years):
            return {"season": parts["year"], "week": parts["week"]}
    return parts


def find_splits(filled: dict[str, list[object]]) -> list[Parts]:
    """The sets of columns whose names and cells show that they make a date between them, the finest first."""
    events: dict[str, Parts] = {}
    dated_months = False  # the months are written with their years, as 2021-03
    for name, cells in filled.items():
        unit, event = unit_and_event(name)
        unit = "day" if unit == "date" else unit or _LETTERS.get(words(name))  # year, month, date
        unit = "week" if words(name) in ("se", "sem") else unit
        if unit is None or is_birth_date(name) or words(name) in ("t", "time"):
            continue
        shape = _SHAPES.get(unit, r"\d\d?") + (r"|[12]\d{3}-\d\d" if unit == "month" else "")
        if unit == "year" and (not event or is_event(event)) and has_short_years(cells):
            shape += r"|\d\d?"
        cells = cells[:: 1 + len(cells) // 30]
        texts = [part_number(cell, unit) for cell in cells]
        if unit == "year" and texts and re.fullmatch(_SHAPES["season"], texts[0]):
            unit, shape = "season", _SHAPES["season"]
        fitting = [text for text in texts if re.fullmatch(shape, text)]
        if len(fitting) > len(cells) / 2 and not (unit == "day" and len(fitting) < 0.9 * len(cells)):
            events.setdefault(event, {}).setdefault(unit, name)
            dated_months |= unit == "month" and len(fitting[0]) == 7
    # Any column of years serves for "onset_week" too. But "cases_this_week" is no week.
    years = {
        unit: name
        for found in reversed(events.values())
        for unit, name in found.items()
        if unit in ("year", "season")
    }
    splits = []
    for units in _SPLITS:
        for event, own in events.items():
            found = (years if not event or is_event(event) else {}) | own
            needs_year = "month" not in units or (bool(years) and not dated_months)
            if all(unit in found for unit in units) and (units[0] != "month") == needs_year:
                splits.append({unit: found[unit] for unit in units})
    # Weeks that count on past 53 show that years such as 9 and 10 are those of a study.
    for parts in [each for each in splits if [*each] == ["year", "week"]]:
        weeks = [part_number(cell, "week") for cell in filled[parts["week"]]]
        if (
            has_short_years(filled[parts["year"]])
            and sum(each.isdecimal() and int(each) > 53 for each in weeks) > 2
        ):
            splits.remove(parts)
    # Single letters name compartments too, so they count only all together.
    return [
        parts
        for parts in splits
        if len(parts) == 3 or not any(words(name) in _LETTERS for name in parts.values())
    ]


def has_short_years(cells: list[object]) -> bool:
    """Whether a column of years has two digits, as 09 and 22 do. Years 1, 2, 3 are those of a study."""
    texts = {cell_text(cell) for cell in cells}
    years = {int(each) for text in texts if re.fullmatch(r"\d\d?", each := part_number(text, "year"))}
    return bool(years) and (max(years) >= 69 or not texts & {"0", "1"}) and not all(len(t) < 2 for t in texts)


def join_parts(
    rows: pd.DataFrame, parts: Parts, first_year: int | None, notes: list[str]
) -> tuple[np.ndarray, list[object], bool]:
    """The date's columns as one, in the form that `distinct` gives: 2021 and 5 become "2021 week 5".

    The last result says whether two-digit years were completed, for which `first_year` gives the century.
    """
    if len(parts) == 1 and "year" not in parts:
        return *distinct(rows.loc[:, next(iter(parts.values()))]), False
    texts, short = [], False
    for unit, name in parts.items():
        codes, cells = distinct(rows.loc[:, name])
        numbers = [part_number(cell, unit) for cell in cells]
        if unit == "year" and (years := _complete_years(numbers, name, first_year, notes)):
            numbers, short = [years.get(text, text) for text in numbers], True
        texts.append(np.array(numbers, object)[codes])
    if "season" in parts:
        known = pd.Series(texts[0]).str.fullmatch(_SHAPES["season"]) & pd.Series(texts[1]).str.fullmatch(
            "[0-9]{1,2}"
        )
        known = known.to_numpy(bool)
        first_years = np.array(
            [full_year(int(re.split(r"\D", text)[0])) for text in texts[0][known]], np.int64
        )
        texts[0][known] = season_years(first_years, texts[1][known].astype(np.int64)).astype(str)
    codes, combinations = pd.MultiIndex.from_arrays(texts).factorize()
    form = _SPLITS.get(tuple(parts), "{}")

    def whole(pieces: tuple[str, ...]) -> str:
        if is_missing(pieces[0]) and pieces[-1].isdecimal():  # as under a merged cell
            return ""
        if tuple(parts) == ("month", "day"):  # the month is 3, or has its year, as in 2021-03
            month, day = pieces
            return (
                f"{day} {_MONTH_NAMES[int(month)]}" if month in map(str, range(1, 13)) else f"{month}-{day}"
            )
        return form.format(*pieces) if pieces[-1] else pieces[0]

    return codes, [whole(each) for each in combinations], short


def part_number(cell: object, unit: str) -> str:
    """One part of a date as a plain number: "W05", "5週", "5.0" and "May" are "5", and "2,021" is "2021"."""
    text = cell_text(cell)
    if unit == "month" and (month := month_number(words(text))):
        return str(month)
    # "1 Mar" is a day and a month, and not the number 1 with a unit.
    bare = text if any(map(month_number, words(text).split())) else _AFFIXES.sub("", text)
    whole = [value for value in readings(bare) if value is not None and value % 1 == 0]
    return f"{min(whole):.0f}" if whole else text


def _complete_years(texts: list[str], name: str, first_year: int | None, notes: list[str]) -> dict[str, str]:
    """The full year for each text of one or two digits. They are kept together across a century's end."""
    short = np.array(sorted({int(text) for text in texts if re.fullmatch(r"[0-9]{1,2}", text)}))
    if not len(short):
        return {}
    latest = int(short[np.diff(short, append=short[0] + 100).argmax()])  # the one before the longest gap
    years = full_year(latest) - (latest - short) % 100
    if first_year is not None:
        if (first_year - years.min()) % 100:
            raise InputError(
                f"The earliest year in {quoted(name)} is {years.min() % 100:02}, which is not "
                f"{first_year}. Give its century, as in {option('year', int(years.min()))}, or leave the option out."
            )
        years += first_year - years.min()
    else:
        span = " to ".join(map(str, dict.fromkeys([years.min(), years.max()])))
        notes.append(
            f"The years in {quoted(name)} were read as {span}; {option('year')} gives another century."
        )
    return {str(each): str(year) for each, year in zip(short, years, strict=True)}
