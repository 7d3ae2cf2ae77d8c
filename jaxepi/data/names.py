"""Matching the names that the user gives to those in the file, and quoting both in messages."""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence

from ..core.errors import InputError, unknown_name

_TAG = re.compile(r"</?(?:a|b|i|p|u|br|em|div|font|span|strong|sub|sup|small|h\d)\b[^<>]*>", re.IGNORECASE)


def header_text(cell: object) -> str:
    """A column's name without the markup and stray spaces that web exports leave in it."""
    text = str(cell)
    bare = _TAG.sub(" ", text)
    return unicodedata.normalize("NFC", " ".join((html.unescape(bare) if bare != text else text).split()))


def folded(name: object) -> str:
    """A name without the differences that do not tell two names apart."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def resolve(name: object, known: Iterable[str], kind: str = "column", where: str = "") -> str:
    """The one of `known` that `name` means, in any letter case."""
    known = list(known)
    if str(name) in known:
        return str(name)
    matches = [each for each in known if folded(each) == folded(name)]
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} could be {listed(matches, 'or')}. Give its exact letter case.")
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
    text = str(value)
    word = text if re.fullmatch(r"[-%./,:\w]+", text) else repr(text)
    return f"{keyword}={value!r} ({flag} {word})"


def counted(number: int, noun: str) -> str:
    """A number with its noun: 1 row, 2 rows."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
