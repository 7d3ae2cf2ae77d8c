"""The days that a column holds, be it dates, weeks, a spreadsheet's serial dates or day numbers."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np

from ...core.errors import InputError
from ..cells.figures import readings
from ..cells.spelling import Spelling, calendar_days, civil_day, formatted_day, spelling
from ..names import cell_text, option, quoted, words
from .weeks import week_days

YEAR_WORDS = r"(?:epi|iso|mmwr)?year|yr|\w*jahr|annee|ano|anno|tahun|jaar"
MONTH_WORDS = r"month|monat|mois|mes|mese|bulan|maand"
_DATE_WORDS = (
    r"(?!update)\w*date|dates|\w*datum|data|fecha|tanggal|tgl|tarikh|"
    r"dt|ds|time|timestamp|datetime|дата|日期|日付|날짜"
)
DAY_WORDS = r"days?|t|hari|tag|jour|dia|giorno|dag"
WEEK_WORDS = r"(?:epi|iso|mmwr|year)?weeks?|wk|kw|\w*woche|semaine|semana|settimana|minggu"
TIME_WORDS = f"{_DATE_WORDS}|{DAY_WORDS}|{WEEK_WORDS}"
_ORDERS = ("dmy", "mdy", "ymd")


@dataclasses.dataclass(frozen=True)
class DateOptions:
    """The keywords of `read_cases` that concern dates."""

    date_column: str | None
    date_format: str | None
    week_system: str | None

    def __post_init__(self) -> None:
        form = self.date_format
        if (
            form is not None
            and form not in (*_ORDERS, "excel", "days")
            and not re.search("%[YyGcx]", str(form))
        ):
            raise InputError(
                f"{option('date_format')} must be 'dmy', 'mdy', 'ymd', 'excel', 'days' or a format with a "
                f"year, such as '%d/%m/%Y', not {form!r}."
            )


def is_called(name: str, pattern: str) -> bool:
    """Whether a column is called just that, give or take a word such as "ISO" or "number"."""
    around = r"(?:epi|iso|mmwr|report|reporting|calendar|year|number|no|num|nr|index|ke|id|of|ending|in)"
    return bool(re.fullmatch(rf"(?:{around} )*(?:{pattern})(?: (?:{around}|{TIME_WORDS}))*", words(name)))


def compact(cell: object) -> Spelling | None:
    """A date written 20210304, which is also a number and so is only sought where dates belong."""
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", cell_text(cell))
    return Spelling("ymd", tuple(map(int, match.groups()))) if match else None


def column_days(
    cells: list[object],
    name: str,
    options: DateOptions,
    clues: str,
    place: Callable[[int], str],
    notes: list[str],
) -> tuple[np.ndarray, bool]:
    """The day of each distinct cell, NaN where it has none, and whether those are calendar days."""
    form = options.date_format
    if form and "%" in form:
        days, dated = np.array([formatted_day(cell, form) for cell in cells], float), True
    else:
        spellings = [spelling(cell) or compact(cell) for cell in cells]
        weekly = options.week_system or is_called(name, WEEK_WORDS)
        for position, cell in enumerate(cells if weekly else []):
            if match := re.fullmatch(
                r"((?:19|20)\d\d)[-_/ ]?(\d\d)|((?:19|20)\d\d)[-_/ ](\d)", cell_text(cell)
            ):
                spellings[position] = Spelling("week", tuple(int(part) for part in match.groups() if part))
        forms = [each.form for each in spellings if each]
        numbers = _time_numbers(cells)
        if form in ("excel", "days") or len(forms) < np.isfinite(numbers).sum():
            days, dated = _from_numbers(numbers, name, form, notes)
        elif forms.count("week") > len(forms) / 2:
            weeks = [each.parts if each and each.form == "week" else None for each in spellings]
            written = next(cell for cell, week in zip(cells, weeks, strict=True) if week)
            days, dated = week_days(weeks, options.week_system, f"{clues} {written}", notes), True
        else:
            days, dated = calendar_days(cells, spellings, form, place), True
    if dated:  # a year beyond these has been mistyped
        days[(days < civil_day(1000, 1, 1)) | (days > civil_day(2261, 1, 1))] = np.nan
    if not np.isfinite(days).any():
        example = next((cell for cell in cells if re.search(r"\d", str(cell))), cells[0])
        raise InputError(
            f"Column {quoted(name)} has no dates that can be read; one cell is {quoted(example)}. A date "
            f"needs a day, a month and a year. Give the {option('date_format')}, such as '%d/%m/%Y' or "
            f"'%Y-%m' ('days' for day numbers), or another {option('date_column')}."
        )
    return days, dated


def _time_numbers(cells: list[object]) -> np.ndarray:
    """Cells such as 12, "day 12" or 0,5 as numbers, under the decimal mark that suits the whole column."""
    prefix = re.compile(rf"^(?:{DAY_WORDS}|d) ?(?=\d)", re.IGNORECASE)
    both = np.array(
        [readings(prefix.sub("", cell) if isinstance(cell, str) else cell) for cell in cells], float
    )
    small, large = np.fmin(*both.T), np.fmax(*both.T)
    if not (open_ := small < large).any():
        return large
    # 1.125 is a fraction among 1 and 1.25, but day 1125 among 999 and 1.126.
    others = large[np.isfinite(large) & ~open_]
    fractions = others.max() < 500 if len(others) else np.diff(np.unique(large[open_])).min(initial=999) > 92
    return small if fractions and open_.sum() + len(others) > 1 else large


def _from_numbers(
    numbers: np.ndarray, name: str, form: str | None, notes: list[str]
) -> tuple[np.ndarray, bool]:
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return numbers, False
    low, middle = known.min(), np.median(known)
    if form == "excel" or (form is None and 25_569 <= middle < 73_051):  # 1970 to 2099
        days = np.where(numbers > (60 if form else 10_000), np.floor(numbers) - 25_569, np.nan)
        if form is None:
            notes.append(
                f"The numbers in {quoted(name)} were read as Excel dates, so {middle:.0f} is "
                f"{np.datetime64(round(middle) - 25_569, 'D')}; "
                f"{option('date_format', 'days')} keeps them as they are."
            )
        return days, True
    for per_day, unit in ((86_400, "seconds"), (86_400_000, "milliseconds")):
        if form is None and 3_650 < low / per_day < 47_000:
            notes.append(f"The numbers in {quoted(name)} were read as {unit} since 1970, in UTC.")
            return np.floor(numbers / per_day), True
    if form != "days" and (form or (low > 1000 and not is_called(name, DAY_WORDS)) or middle > 100_000):
        return numbers * np.nan, True
    days = np.where(np.abs(numbers) < 1e9, numbers, np.nan)
    if (known % 1 != 0).any():  # times in the model's own unit
        return days, False
    if form is None and is_called(name, WEEK_WORDS):
        if np.diff(np.unique(known)).max(initial=0) > 4:
            raise InputError(
                f"Column {quoted(name)} has week numbers that seem to span two years. Add a column of years."
            )
        notes.append(
            f"Column {quoted(name)} has weeks but no year, so week 1 is day 7, week 2 is day 14, and so on."
        )
        return 7 * days, False
    if form is None and not is_called(name, f"{DAY_WORDS}|time|date"):
        notes.append(f"The numbers in {quoted(name)} were read as day numbers, not as calendar dates.")
    return days, False
