"""From the ways that people write dates to days."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ..names import option, quoted

_EPOCH = datetime.date(1970, 1, 1).toordinal()

# English, German, French, Spanish, Italian, Portuguese, Dutch and Indonesian, without accents.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari pebruari",
    "march marz maerz mrz mars marzo marco maart mrt maret",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus agustus agt ags",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro nopember",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_TIME = re.compile(
    r"(?:t|,? (?:at )?)\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[ap]\.?m\.?)?"
    r"(?: ?[a-z]{1,4})?(?: ?[-+]\d\d(?::?\d\d)?)?(?=$| \d{4}$)"
)
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?|[a-z]+\.?,(?= \d+\D+\w+\W+\d)) ")
_NUMERIC = re.compile(r"(\d{1,4})(?: ?[-/.] ?|[年년] ?)(\d{1,2})(?: ?[-/.] ?|[月월] ?)(\d{1,4})[.日일]?")
_WEEK = re.compile(r"(\d{4})[-_/ ]?(?:w|ew|kw|wk|week) ?(\d\d?)(?:-?([1-7]))?")
_WEEK_FIRST = re.compile(r"(?:w|ew|kw|wk|week) ?(\d\d?)[-_/, ]+(\d{4})")


class Spelling(NamedTuple):
    """The numbers in a date, and what they are: "ymd", "week" (year, week) or "open" (03/04/2021)."""

    form: str
    parts: tuple[int, ...]
    short: bool = False  # an open date with a two-digit year, which could also come first
    named: bool = False  # an open date whose middle is a month's name: 14-Mar-21


def spelling(cell: object) -> Spelling | None:
    """How a cell spells a date, or None if it does not. The date need not exist."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]").item()
    if isinstance(cell, datetime.date):
        return Spelling("ymd", (cell.year, cell.month, cell.day)) if cell == cell else None
    if not isinstance(cell, str) or not 5 <= len(cell) <= 60 or cell.isdecimal():
        return None
    plain = "".join(each for each in unicodedata.normalize("NFKD", cell) if not unicodedata.combining(each))
    text = re.sub("[‐-―−]", "-", " ".join(unicodedata.normalize("NFC", plain).casefold().split()))
    # The date is the one written: a time zone never moves it.
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    if match := _NUMERIC.fullmatch(text):
        first, _, last = match.groups()
        parts = tuple(map(int, match.groups()))
        if len(first) == 4 and len(last) <= 2:
            return Spelling("ymd", parts)
        return Spelling("open", parts, len(last) == 2) if len(first) <= 2 and len(last) in (2, 4) else None
    if match := re.fullmatch(r"x(\d{4})[._](\d\d)[._](\d\d)", text):  # as R renames a column
        return Spelling("ymd", tuple(map(int, match.groups())))
    if match := _WEEK.fullmatch(text):
        return Spelling("week", tuple(int(part) for part in match.groups() if part))
    if match := _WEEK_FIRST.fullmatch(text):
        return Spelling("week", (int(match[2]), int(match[1])))
    return _with_month_name(text)


def _with_month_name(text: str) -> Spelling | None:
    words = [
        word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "er", "de", "of")
    ]
    digits = re.findall(r"\d+", text)
    if len(words) != 1 or len(digits) != 2 or not (month := _month(words[0])):
        return None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    if len(day) > 2 or len(year) not in (2, 4):
        return None
    if len(year) == 2 and text[0].isdecimal():
        return Spelling("open", (int(day), month, int(year)), short=True, named=True)
    return Spelling("ymd", (_full_year(int(year)), month, int(day)))


@functools.lru_cache(maxsize=1024)
def _month(word: str) -> int | None:
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def civil_day(year: int, month: int, day: int) -> float:
    """Days since 1970, or NaN if there is no such date."""
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def formatted_day(cell: object, date_format: str) -> float:
    """Days since 1970 of a cell written in a `strptime` format, with or without a time after it."""
    if isinstance(cell, datetime.date):
        return civil_day(cell.year, cell.month, cell.day)
    text = str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell).strip()
    for candidate in (text, _TIME.sub("", text.casefold())):
        try:
            return datetime.datetime.strptime(candidate, date_format).toordinal() - _EPOCH
        except (ValueError, re.error):
            continue
    return np.nan


def time_of_day(cell: object) -> int:
    """The minutes since midnight that a date's cell gives, or 0."""
    if isinstance(cell, datetime.datetime):
        return 60 * cell.hour + cell.minute
    match = re.search(r"(\d\d?):(\d\d)[\d:.]* ?([ap](?=\.?m))?", str(cell).lower())
    if not match:
        return 0
    hour = int(match[1]) % 12 + 12 * (match[3] == "p") if match[3] else int(match[1])
    return 60 * hour + int(match[2])


def calendar_days(
    cells: Sequence[object],
    spellings: Sequence[Spelling | None],
    order: str | None,
    place: Callable[[int], str],
) -> np.ndarray:
    """Days since 1970 of the "ymd" and "open" spellings of one column, and NaN for the other cells.

    `order` is "dmy", "mdy" or "ymd". If None, the column must allow only one of them.
    """
    days = np.array(
        [civil_day(*each.parts) if each and each.form == "ymd" else np.nan for each in spellings], float
    )
    open_ = {position: each for position, each in enumerate(spellings) if each and each.form == "open"}
    if not open_:
        return days
    positions = list(open_)
    candidates = {}
    for each in [order] if order else ["dmy", "mdy", "ymd"]:
        year, month, day = (each.index(letter) for letter in "ymd")
        parts = [date.parts for date in open_.values()]
        candidates[each] = np.array([civil_day(_full_year(p[year]), p[month], p[day]) for p in parts], float)
    if "mdy" in candidates:
        candidates["mdy"][[each.named for each in open_.values()]] = np.nan
    if order is None:
        if not all(each.short for each in open_.values()):
            del candidates["ymd"]
        order = _only_order(candidates, lambda at: f"{quoted(cells[positions[at]])} ({place(positions[at])})")
        _refuse_half_converted(days, candidates[order])
    days[positions] = candidates[order]
    return days


def _only_order(candidates: dict[str, np.ndarray], show: Callable[[int], str]) -> str:
    def span(order: str) -> float:
        return float(np.ptp(candidates[order]))

    failures = {order: int(np.isnan(days).sum()) for order, days in candidates.items()}
    possible = [order for order in candidates if not failures[order]]
    day_first, month_first = np.isfinite(candidates["dmy"]), np.isfinite(candidates["mdy"])
    if not possible:
        if (day_first & ~month_first).any() and (month_first & ~day_first).any():
            raise InputError(
                f"The dates are written in two ways: {show(int((day_first & ~month_first).argmax()))} is "
                f"day-first and {show(int((month_first & ~day_first).argmax()))} is month-first. Write them "
                "all in one way."
            )
        return min(failures, key=lambda order: failures[order])  # the caller reports the impossible date
    # Any run of dd/mm/yy dates is also yy/mm/dd, a year apart each. That is no rival reading.
    if "ymd" in possible and len(possible) > 1 and span("ymd") >= min(map(span, possible[:-1])):
        possible.remove("ymd")
    if possible == ["ymd"] and span("ymd") > 100 * len(day_first):
        return min(("dmy", "mdy"), key=lambda order: failures[order])
    differs = np.ptp([candidates[order] for order in possible], axis=0) > 0
    if differs.any():
        at = int(differs.argmax())
        meanings = " or ".join(str(np.datetime64(int(candidates[order][at]), "D")) for order in possible)
        raise InputError(
            f"The date {show(at)} could be {meanings}, and no other date settles the order of day and "
            f"month. Give {' or '.join(option('date_format', order) for order in possible)}."
        )
    return possible[0]


def _refuse_half_converted(fixed: np.ndarray, open_days: np.ndarray) -> None:
    """A spreadsheet in another locale turns days up to 12 into months, and leaves the rest as text."""
    converted, left = (
        [datetime.date.fromordinal(int(day) + _EPOCH) for day in days[np.isfinite(days)]]
        for days in (fixed, open_days)
    )
    if (
        not converted
        or not left
        or any(date.day > 12 for date in converted)
        or any(date.day <= 12 for date in left)
    ):
        return
    swapped = [date.replace(month=date.day, day=date.month) for date in converted]
    if max(swapped + left) - min(swapped + left) < max(converted + left) - min(converted + left):
        raise InputError(
            "Dates up to the 12th of a month are written in one way and later ones in another, so a "
            "spreadsheet has probably swapped their day and month. Go back to the original file, or give "
            f"{option('date_format', 'dmy')} or 'mdy' to take them as they are."
        )
