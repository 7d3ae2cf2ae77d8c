"""Matching the names that the user gives to those in the file, and quoting both in messages."""

import datetime
import functools
import html
import re
import unicodedata
from collections.abc import Iterable, Sequence

import pandas as pd

from ..core.errors import InputError, unknown_name

_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]")
_TAG = re.compile(r"</?(?:a|b|i|p|u|br|em|div|font|span|strong|sub|sup|small|h\d)\b[^<>]*>", re.IGNORECASE)


def cell_text(cell: object) -> str:
    """Any cell as one line of text, without terminal codes. Whole numbers have no ".0"."""
    if not isinstance(cell, str):
        if pd.isna(cell) is True:  # an array, if the cell holds one
            return ""
        if isinstance(cell, datetime.date):
            return cell.isoformat().removesuffix("T00:00:00")
        cell = str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell)
    return unicodedata.normalize("NFC", " ".join(_CONTROL.sub("", cell).split()))


def header_text(cell: object) -> str:
    """A column's name without the markup that web exports leave in it."""
    text = cell_text(cell)
    bare = _TAG.sub(" ", text)
    return text if bare == text else cell_text(html.unescape(bare))


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name as plain lower-case words, to recognise it by: "Año_ISO" and "anoIso" are "ano iso"."""
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
    bare = unicodedata.normalize("NFC", "".join(each for each in text if not unicodedata.combining(each)))
    return " ".join(re.findall(r"[^\W_]+", bare.casefold()))


def is_total(label: str) -> bool:
    """Whether a label marks a sum of other rows, as "Total" and "all ages" do."""
    opening = r"(?:grand |sub ?)?tota(?:l[es]?|al)|(?:ins)?gesamt|jumlah"
    alone = r"sum|summe|overall|all|alle|both|semua|todos|tous|tutti|ensemble|"
    alone += r"all (?:age|region|area|state|province|countr|sex)\w*"
    return bool(re.fullmatch(rf"(?:{opening})\b.*|(?:{alone}):?", folded(label)))


def is_population(name: str) -> bool:
    """Whether a column's name has a word for population in it."""
    people = (
        "pop|population|populasi|poblacion|populacao|popolazione|penduduk|einwohner|bevolkerung|inhabitants"
    )
    return bool(re.search(rf"\b(?:{people})(?:\b|\d)", words(name)))


def folded(name: object) -> str:
    """A name without the differences that do not tell two names apart."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def resolve(name: object, known: Iterable[str], kind: str = "column", where: str = "") -> str:
    """The one of `known` that `name` means, in any letter case."""
    known = list(known)
    if str(name) in known:
        return str(name)
    matches = [each for each in known if folded(each) == folded(name)]
    if not matches and kind == "column" and words(str(name)):  # new_cases for "New Cases"
        matches = [each for each in known if folded(each).replace("_", " ") == folded(name).replace("_", " ")]
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} could be {listed(matches, 'or')}. Spell it exactly.")
    if not matches:
        raise unknown_name(kind, name, known, where)
    return matches[0]


def as_list(names: str | Iterable[str] | None) -> list[str]:
    """One name, several or none, as a list."""
    if names is None:
        return []
    return (
        [str(each) for each in names]
        if isinstance(names, Iterable) and not isinstance(names, str)
        else [str(names)]
    )


def quoted(cell: object) -> str:
    """A piece of the user's file, short and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[object], joiner: str = "and", most: int = 5) -> str:
    """A few names for a sentence: 'a', 'b' and 3 more."""
    shown = [quoted(each) for each in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most} more")
    return f"{', '.join(shown[:-1])} {joiner} {shown[-1]}" if len(shown) > 1 else "".join(shown)


def option(keyword: str, value: object = ...) -> str:
    """How to give an option in Python and on the command line: decimal=',' (--decimal ,)."""
    flag = "--" + keyword.replace("_", "-")
    if value is ...:
        return f"{keyword}= ({flag})"
    if value is True:
        return f"{keyword}=True ({flag})"
    texts = [f"{key}={each}" for key, each in value.items()] if isinstance(value, dict) else [str(value)]
    typed = [text if re.fullmatch(r"[-+=%./,:\w]+", text) else repr(text) for text in texts]
    return f"{keyword}={value!r} ({' '.join(f'{flag} {word}' for word in typed)})"


def unused(keyword: str, value: object, reason: str) -> str:
    """The note for an option that was given but changes nothing."""
    return f"{option(keyword, value)} had no effect, since {reason}."


def counted(number: int, noun: str) -> str:
    """A number with its noun: 1 row, 2 rows."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
