"""From bytes to text."""

import codecs
import re
from collections.abc import Iterable

from ...core.errors import InputError
from ..names import option, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["gb18030", "big5", "cp932", "euc_jp", "cp949", "cp850", "mac_roman"]
_COMMONEST = ["cp1252", "cp1250", "cp1251", "cp1254", "cp850", "gb18030", "cp932", "cp949"]
_WESTERN_SIGNS = "\xa0’‘“”–—…°²³µ€«»·§©®±"


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file. An encoding that the file does not mark is reported, or asked for."""
    encoding = encoding or _marked(data)
    if encoding is None:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4000])) > 4:
            raise InputError("The file is not text. Save it as CSV, xlsx or Parquet.")
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            return data.decode()
        except UnicodeDecodeError:
            return _unmarked(data, notes)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try {option('encoding', 'cp1252')}.") from None
    except UnicodeError as error:
        raise InputError(f"The file is not in {encoding}: {error}. Give its {option('encoding')}.") from None


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every digit and separator has a zero byte on the same side.
    even, odd = data[0:4000:2], data[1:4000:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def _unmarked(data: bytes, notes: list[str]) -> str:
    """Text that is not UTF-8. Only its words beyond ASCII say anything about the code page."""
    fix = f"If that is wrong, give the {option('encoding')}."
    declared = re.search(rb"<(?:meta|\?xml)[^<>]*(?:charset|encoding)=[\"']?([\w-]+)", data[:4000], re.I)
    if declared:
        try:
            return data.decode(declared[1].decode())
        except (LookupError, UnicodeError):
            pass
    start = re.search(rb"[\x80-\xff]", data)
    near = data[max(0, start.start() - 40 if start else 0) :][:2_000_000]
    words = [word for word in dict.fromkeys(re.findall(rb"[^\x00-\x3f]+", near)) if not word.isascii()][:2000]
    valid = [word for word in words if "\ufffd" not in word.decode(errors="replace")]
    if (len(valid) >= len(words) / 2 and len(words) > 2) or _western(
        word for word in words if word not in valid
    ):
        if not valid:
            example = quoted(words[0].decode("cp1252"))
            notes.append(f"The file is not UTF-8 and was read as cp1252, which gives {example}. {fix}")
            return data.decode("cp1252", "replace")
        notes.append(f"The file is UTF-8 with some bytes that are not; those were read as cp1252. {fix}")
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
            data.decode(errors="surrogateescape"),
        )

    from charset_normalizer import from_bytes

    sample = b" ".join(words)
    matches = list(from_bytes(sample, cp_isolation=_CODE_PAGES))
    # On a few words the detector is often wrong, and a wrong code page garbles the regions' names.
    if matches and len(sample) >= 100 and matches[0].coherence >= 0.3 and matches[0].chaos < 0.1:
        best = matches[0].encoding
        example = quoted(words[0].decode(best, "replace"))
        notes.append(f"The file is not UTF-8 and was read as {best}, which gives {example}. {fix}")
        return data.decode(best, "replace")
    readings: dict[str, str] = {}
    for page in [match.encoding for match in matches[:3]] + _COMMONEST:
        if "\ufffd" not in (word := words[0].decode(page, "replace")):
            readings.setdefault(word, page)
    choices = ", ".join(f"{quoted(word)} in {page}" for word, page in readings.items()) or "nothing legible"
    raise InputError(
        f"The file is not UTF-8 and does not say what its encoding is. One word reads as {choices}. "
        f"Give the {option('encoding')}, or save the file as UTF-8."
    )


def _western(words: Iterable[bytes]) -> bool:
    """Whether cp1252 gives Latin words with the odd accent, as other scripts' bytes do not."""
    for word in (each.decode("cp1252", "replace") for each in words):
        beyond = [letter for letter in word if not letter.isascii() and letter not in _WESTERN_SIGNS]
        # These few are likelier to be Turkish or Mac letters than what cp1252 makes of them.
        if not all(letter.isalpha() and letter not in "ƒˆŸðÐþÞýÝ" for letter in beyond):
            return False
        if re.search(r"[^\x00-\x7f\xa0]{3}", word) or (len(beyond) > 1 and len(beyond) > 0.7 * len(word)):
            return False
    return True
