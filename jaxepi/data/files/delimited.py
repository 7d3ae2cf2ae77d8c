"""Text with separators: CSV, TSV and their kin."""

import collections
import contextlib
import csv
import io
import itertools
import re
import sys
from collections.abc import Iterator

from ...core.errors import InputError
from .. import limits
from ..cells.figures import is_number
from ..cells.spelling import spelling
from ..names import option
from .cell_grid import CellGrid, to_grid

_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(text: str, separator: str | None) -> CellGrid:
    """Split text into cells. The separator is detected unless given."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Padding from fixed-width exports, DOS's end mark, and marks left where files were joined.
    for invisible in "\0\x1a\ufeff\u200b":
        text = text.replace(invisible, "")
    limits.enforce_table(text.count("\n") - 1, 1)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = _WORDS.get(separator.lower(), separator) if separator else _detect(text)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"{option('separator')} must be one character, 'tab' or 'space', not {separator!r}.")
    limits.enforce(text.count(separator), limits.CELLS, "cells", limits.SPLIT)
    try:
        return to_grid(_rows(text, separator, strict=True), delimited=True)
    except csv.Error:
        # Text after a closing quote is harmless, provided that no quote runs over a line's end.
        text = re.sub(r'" +(?=[,;\t|\n])', '"', text)
    try:
        return to_grid(_rows(text, separator, strict=True), delimited=True)
    except csv.Error:
        return to_grid(_rows(text, separator, strict=False), delimited=True)


def _reader(text: str, separator: str, strict: bool = False):  # noqa: ANN202  (csv does not export the type)
    lines = io.StringIO(text)
    trimmed = (line.strip() + "\n" for line in lines) if separator == " " else lines
    return csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(text, separator, strict)
    line = 0
    try:
        for row in reader:
            if not strict and reader.line_num > line + 1:
                raise csv.Error
            # Interning stores each repeated date and name once.
            yield line + 1, list(map(sys.intern, map(str.strip, row)))
            line = reader.line_num
    except csv.Error:
        if strict:
            raise
        raise InputError(
            f"Line {line + 1} has a quotation mark that is never closed, or a cell of over "
            f"{csv.field_size_limit():,} characters. Mend that line."
        ) from None


def _detect(text: str) -> str:
    """The separator that leaves the most of the first lines as whole numbers and dates.

    `csv.Sniffer` goes by regularity alone, and so takes decimal commas and title lines for structure.
    """
    sample = text[:300_000]
    lines = len(list(itertools.islice(re.finditer(".+", sample), 200)))
    splits: dict[str, list[list[str]]] = {}
    regular: dict[str, int] = {}  # how many rows have the commonest number of fields
    for separator in "\t;|, ":
        rows: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            rows.extend(
                itertools.islice(filter(None, _reader(sample, separator)), 200 * (separator in sample))
            )
        if split := [row for row in rows if len(row) > 1]:
            splits[separator] = split
            regular[separator] = max(collections.Counter(map(len, split)).values())
        # Spaces are in names, dates and numbers too, so they are the last resort.
        if separator == "," and max(regular.values(), default=0) > lines / 2:
            break
    if len(splits) < 2:
        return next(iter(splits), "\t")

    def score(separator: str) -> tuple[float, int]:
        split = splits[separator]
        looked_at = split[:: 1 + len(split) // 40]
        figures = sum(
            len(cell) + 1 for row in looked_at for cell in row[:30] if is_number(cell) or spelling(cell)
        )
        return figures * len(split) / len(looked_at), regular[separator]

    return max(splits, key=score)
