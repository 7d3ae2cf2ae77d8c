"""Opening a file: what it is goes by its content, since extensions mislead."""

import gzip
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

import pandas as pd

from ...core.errors import InputError
from .. import limits
from ..names import listed, option, unused
from .cell_grid import CellGrid
from .decoding import decode
from .delimited import read_delimited
from .records import read_json
from .sheets import read_html, read_xls_or_ods, read_xlsx

Source = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame

_UNREAD = {
    b"%PDF": "a PDF",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
}
_EXCEL_97 = b"\xd0\xcf\x11\xe0"
_JSON = re.compile(r'\s*(?:(?:```|//).*\s+)?(?:(?:\[\s*)?\{\s*["}]|\[\s*[\[\]])')
_MARKUP = re.compile(r"\s*<(?:!doctype|\?xml|html|head|body|table|.{0,4000}?<table\b)", re.I | re.S)


def load(
    source: Source,
    notes: list[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> CellGrid | pd.DataFrame:
    """The cells of a source, or a DataFrame if its format already tells the header from the rows."""

    def note_unused(kind: str, **options: object) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        notes.extend(unused(name, value, f"the source is {kind}") for name, value in given.items())

    if isinstance(source, pd.DataFrame):
        limits.enforce_table(*source.shape)
        note_unused("a DataFrame", sheet=sheet, encoding=encoding, separator=separator)
        return source
    data = _content(source)
    if isinstance(data, bytes):
        data = _unpacked(data)
        if data.startswith((b"PK\x03\x04", _EXCEL_97)):
            note_unused("a workbook", encoding=encoding, separator=separator)
            return (read_xlsx if b"xl/workbook.xml" in data else read_xls_or_ods)(data, sheet, notes)
        if data.startswith(b"PAR1"):
            note_unused("Parquet", sheet=sheet, encoding=encoding, separator=separator)
            return _parquet(data)
        for mark, kind in _UNREAD.items():
            if data.startswith(mark):
                raise InputError(f"The file is {kind}, which jaxepi cannot read. Save it as xlsx or CSV.")
        data = decode(data, encoding, notes)
    else:
        note_unused("text that is already decoded", encoding=encoding)
    if _MARKUP.match(data):
        note_unused("HTML", separator=separator)
        return read_html(data, sheet, notes)
    if _JSON.match(data):
        note_unused("JSON", separator=separator)
        return read_json(data, sheet, notes)
    if data.startswith("version https://git-lfs"):
        raise InputError("The file is only a Git LFS pointer. Fetch its content with `git lfs pull`.")
    if sheet is not None:
        raise InputError(f"The file is plain text and has no sheets. Leave out {option('sheet')}.")
    return read_delimited(data, separator)


def _content(source: object) -> bytes | str:
    if isinstance(source, io.IOBase) or hasattr(source, "read"):
        return _bounded(source)  # pyright: ignore[reportArgumentType]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give the path of a file or a DataFrame, not {type(source).__name__}.")
    if re.match(r"(https?|ftp):/", str(source)):
        raise InputError(f"{source} is a web address. Download the file, then give its path.")
    try:
        path = Path(source).expanduser()
        _enforce_size(path.stat().st_size)
        with path.open("rb") as file:
            return _bounded(file)
    except OSError as error:
        raise InputError(f"Cannot read {str(source)[:200]}: {error.strerror}. Check the path.") from None


def _bounded(file: IO[bytes] | IO[str] | gzip.GzipFile) -> bytes | str:
    """Everything in a stream whose size is not known beforehand, such as a pipe."""
    data = file.read(limits.FILE_BYTES + 1)
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"The file holds more than the limit of {limits.FILE_BYTES:,} bytes. {limits.SPLIT}")
    return data


def _enforce_size(size: int) -> None:
    limits.enforce(size, limits.FILE_BYTES, "bytes in the file", limits.SPLIT)


def _unpacked(data: bytes) -> bytes:
    """The one file inside a gzip or zip archive. A workbook, which is a zip, is only measured."""
    try:
        if data.startswith(b"\x1f\x8b"):
            inner = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
            assert isinstance(inner, bytes)
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _enforce_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if "xl/workbook.xml" in names or "content.xml" in names:
                return data
            if "[Content_Types].xml" in names:
                raise InputError("The file is an office document but not xlsx. Save it as xlsx or CSV.")
            if len(names) != 1:
                raise InputError(
                    f"The archive holds {listed(names) or 'nothing'}. Unpack it and give the files to read."
                )
            inner = archive.read(names[0])
        else:
            return data
        if inner.startswith(b"PK\x03\x04"):
            _enforce_size(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(inner)).infolist()))
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"The file is damaged or cut short ({error}). Download or save it again.") from None
    return inner


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.enforce_table(about.num_rows, about.num_columns)
        _enforce_size(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Download or save it again.") from None
