"""The ways in which people write a day, a week, a month or a quarter in one cell."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..names import cell_text

NO_YEAR = 0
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
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ]\d\d:\d\d:\d\d)?", re.ASCII)
_NO_DATE = re.compile(r"\D*|[-+]?\d*[.,]?\d*%?")  # words alone, or a plain number
_NUMBERED_UNITS = {
    **dict.fromkeys(["w", "ew", "kw", "wk", "week", "se", "semana", "semaine"], "week"),
    **dict.fromkeys(["q", "t", "quarter"], "quarter"),
    **{"m": "month", "fortnight": "fortnight", "day": "day of year"},
}
_NUMBERED = rf"(?P<unit>{'|'.join(_NUMBERED_UNITS)})\.? ?(?P<number>\d{{1,3}})"
_YEAR_THEN_NUMBER = re.compile(
    rf"(?P<year>\d{{4}}|\d\d(?=-?w\d\d$))[-_/, ]*{_NUMBERED}(?:-?(?P<weekday>[1-7]))?"
)
_NUMBER_THEN_YEAR = re.compile(rf"{_NUMBERED}(?:[-_/, ]+| of )(?P<year>\d{{4}})")
_WEEK_EDGE = re.compile(
    r"(?:(w/?c|week (?:of|commencing|beginning|starting))|w/?e|week end(?:ing|ed)):? (.+)"
)
_RANGE = re.compile(
    r".*\d(?: (?:-|to|bis|au|al) |(?<=-\d\d-\d)\d/|(?<=[/.]\d{3})\d-(?=\d\d?[/.]))(.+)|\d\d?-(\d\d? \D+ \d{4})"
)


class Spelling(NamedTuple):
    """The numbers in a date, and what they are.

    `form` is "ymd" (year, month, day), "open" (as written in 03/04/2021, whose order is not yet known), or
    a unit such as "week" or "month" (year, number within the year). A year left out is `NO_YEAR`.
    """

    form: str
    parts: tuple[int, ...]
    short: bool = False  # an open date with a two-digit year, which could also come first
    named: bool = False  # an open date whose middle is a month's name: 14-Mar-21
    starts_week: bool = False  # as "w/c 4 January 2021" does

    @property
    def lacks_year(self) -> bool:
        return len(self.parts) == 2 if self.form == "open" else self.parts[0] == NO_YEAR

    @property
    def is_day(self) -> bool:
        """Whether this is one day of a stated year."""
        return self.form in ("ymd", "open") and not self.lacks_year


def spelling(cell: object) -> Spelling | None:
    """How a cell spells a date, or None if it does not. The date need not exist."""
    if isinstance(cell, str):
        return _text_spelling(cell) if 3 <= len(cell) <= 60 and not cell.isdecimal() else None
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]").item()
    if isinstance(cell, datetime.date) and cell == cell:  # NaT is a date that does not equal itself
        return Spelling("ymd", (cell.year, cell.month, cell.day))
    return None


def compact(cell: object) -> Spelling | None:
    """A date written 20210304, which is also a number and so is only sought where dates belong."""
    match = re.fullmatch(r"((?:1[6-9]|20)\d\d)(\d\d)(\d\d)", cell_text(cell))
    return Spelling("ymd", tuple(map(int, match.groups()))) if match else None


@functools.lru_cache(maxsize=1024)  # the first rows are looked at several times
def _text_spelling(cell: str) -> Spelling | None:
    if match := _ISO.fullmatch(cell):  # the usual case, kept quick
        return Spelling("ymd", tuple(map(int, match.groups())))
    if _NO_DATE.fullmatch(cell):
        return None
    if not cell.isascii():
        bare = "".join(
            each for each in unicodedata.normalize("NFKD", cell) if not unicodedata.combining(each)
        )
        cell = re.sub("[‐-―−]", "-", unicodedata.normalize("NFC", bare))
    text = " ".join(cell.casefold().split())
    if (match := _WEEK_EDGE.fullmatch(text)) and (day := _single(match[2])):
        return day._replace(starts_week=bool(match[1]))
    # A range of days is dated by its last.
    if (match := _RANGE.fullmatch(text)) and (last := _single(match[1] or match[2])) and last.is_day:
        return last
    return _single(text)


def _single(text: str) -> Spelling | None:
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
    text = re.sub(r"^(\d{4}-?)s(?=\d\d$)", r"\1w", text)  # the French semaine; S1 alone is a half-year
    text = re.sub(r"^([1-4])q ?(?=\d{4}$)", r"q\1 ", text)
    if match := _YEAR_THEN_NUMBER.fullmatch(text) or _NUMBER_THEN_YEAR.fullmatch(text):
        numbers = full_year(int(match["year"])), match["number"], match.groupdict().get("weekday")
        return Spelling(_NUMBERED_UNITS[match["unit"]], tuple(int(each) for each in numbers if each))
    if match := re.fullmatch(r"(?P<y>[12]\d{3})(?:[-/]|[年년] ?)(?P<m>\d\d?)[月월]?", text) or re.fullmatch(
        r"(?P<m>\d\d?)[-/](?P<y>[12]\d{3})", text
    ):
        # 2021-05 may be a week too. That is for the whole column to show.
        return Spelling("month", (int(match["y"]), int(match["m"])))
    if match := re.fullmatch(r"(\d\d?)/(\d\d?)|(\d\d?)\.(\d\d?)\.", text):
        return Spelling("open", tuple(int(part) for part in match.groups() if part))
    return _with_month_name(text)


def _with_month_name(text: str) -> Spelling | None:
    words = [
        word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "er", "de", "of")
    ]
    digits = re.findall(r"\d+", text)
    if len(words) != 1 or not 1 <= len(digits) <= 2 or not (month := month_number(words[0])):
        return None
    if len(digits) == 1:
        if len(digits[0]) == 4:
            return Spelling("month", (int(digits[0]), month))
        return Spelling("ymd", (NO_YEAR, month, int(digits[0]))) if len(digits[0]) <= 2 else None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    if len(day) > 2 or len(year) not in (2, 4):
        return None
    if len(year) == 2 and text[0].isdecimal():
        return Spelling("open", (int(day), month, int(year)), short=True, named=True)
    return Spelling("ymd", (full_year(int(year)), month, int(day)))


@functools.lru_cache(maxsize=1024)
def month_number(word: str) -> int | None:
    """The month that a name or its first three or more letters mean. `word` is as `words` gives it."""
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def full_year(year: int) -> int:
    """Two-digit years run from 1969 to 2068, as in POSIX."""
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def civil_day(year: int, month: int, day: int) -> float:
    """Days since 1970, or NaN if there is no such date."""
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def week_directive(date_format: str) -> str | None:
    """The directive for the week in a `strptime` format that names whole weeks and no day."""
    week = re.search("%[UWV]", date_format)
    return week[0] if week and not re.search("%[djaAwucx]", date_format) else None


def formatted_day(cell: object, date_format: str) -> float:
    """Days since 1970 of a cell written in a `strptime` format, with or without a time after it."""
    if isinstance(cell, datetime.date):
        return civil_day(cell.year, cell.month, cell.day)
    text = str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell).strip()
    if directive := week_directive(date_format):  # strptime ignores a week that has no weekday
        text, date_format = f"{text} {6 if directive == '%U' else 0}", f"{date_format} %w"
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
