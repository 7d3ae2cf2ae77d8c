"""Files that may hold several tables: workbooks and HTML pages."""

import contextlib
import datetime
import io
import itertools
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from .. import limits
from ..names import listed, option, quoted, resolve
from .cell_grid import CellGrid, to_grid
from .raw_table import has_figures

Rows = Iterator[tuple[int, list[object]]]


def read_xlsx(data: bytes, sheet: str | int | None, notes: list[str]) -> CellGrid:
    """One sheet of an xlsx file, with the values that its formulas last gave."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {each.title: partial(_sheet_rows, each) for each in book.worksheets}
            return _choose(sheets, sheet, "sheet", notes)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"The workbook is damaged ({error}). Open it and save it again.") from None


def read_xls_or_ods(data: bytes, sheet: str | int | None, notes: list[str]) -> CellGrid:
    """One sheet of an Excel 97-2003 or OpenDocument workbook."""
    # -P keeps the files beside the script from hiding the standard library's.
    command = [sys.executable, "-P", str(Path(__file__).with_name("calamine_script.py"))]
    sheets: dict[str, list[list[object]]] = {}
    # A few bytes can ask for a row to be repeated a billion times, so the time allowed goes by the file's size.
    with contextlib.suppress(subprocess.TimeoutExpired):
        run = subprocess.run(command, input=data, capture_output=True, timeout=8 + len(data) / 20_000)
        if b"ModuleNotFoundError" in run.stderr:
            raise InputError(
                "This kind of workbook needs python-calamine. Install it, or save the file as xlsx."
            )
        sheets = {} if run.returncode else pickle.loads(run.stdout)
    if not sheets:
        raise InputError(
            "The file is damaged, too large, locked with a password, or no workbook in Excel 97-2003 or "
            "OpenDocument format. Open it and save it as xlsx or CSV."
        )

    def rows(name: str) -> Rows:
        limits.enforce_table(len(sheets[name]), 1)
        return ((line, list(map(_sheet_cell, values))) for line, values in enumerate(sheets[name], 1))

    return _choose({name: partial(rows, name) for name in sheets}, sheet, "sheet", notes)


def read_html(text: str, sheet: str | int | None, notes: list[str]) -> CellGrid:
    """One table of a page. `pandas.read_html` would guess at the numbers and drop leading zeros."""
    from lxml import etree  # pyright: ignore[reportAttributeAccessIssue]

    limits.enforce_table(text.count("<tr") - 1, 1)
    parser = etree.HTMLParser(encoding="utf-8", remove_comments=True)
    page = etree.fromstring(text.replace("\0", "").encode(), parser)
    tables = [] if page is None else page.xpath("//table[not(.//table)][.//tr]")
    if not tables:
        raise InputError(
            "The file is HTML or XML with no table in it. If it was saved from a website, download the "
            "raw file instead of the page that shows it."
        )
    numbered = {str(number): partial(_table_rows, table) for number, table in enumerate(tables, 1)}
    return _choose(numbered, sheet, "table", notes)


def _choose(
    sheets: Mapping[str, Callable[[], Rows]], sheet: str | int | None, noun: str, notes: list[str]
) -> CellGrid:
    names = list(sheets)
    if sheet is not None:
        by_number = str(sheet) not in names and str(sheet).isdecimal() and 1 <= int(sheet) <= len(names)
        return to_grid(sheets[names[int(sheet) - 1] if by_number else resolve(sheet, names, noun)]())
    if len(names) > 1:
        tables = [
            name
            for name in names
            if any(has_figures(row) for _, row in itertools.islice(sheets[name](), 200))
        ]
        if len(tables) != 1:
            raise InputError(
                f"The file has several {noun}s: {listed(tables or names, most=20)}. "
                f"Choose one with {option('sheet', (tables or names)[0])}."
            )
        notes.append(f"Read {noun} {quoted(tables[0])}, the only one with figures in it.")
        names = tables
    return to_grid(sheets[names[0]]())


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        limits.enforce_table(line, 1)
        row = [_sheet_cell(value) for value in values]
        while row and row[-1] == "":
            row.pop()
        yield line, row


def _sheet_cell(value: object) -> object:
    if isinstance(value, int | float | datetime.date) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()


def _table_rows(table: Any) -> Rows:
    hanging: dict[int, tuple[str, int]] = {}  # column -> the text of a merged cell, and its last line
    for line, element in enumerate(table.iter("tr"), 1):
        row: list[object] = []
        for cell in [*element.iterchildren("td", "th"), None]:
            while hanging.get(len(row), ("", 0))[1] >= line:
                row.append(hanging[len(row)][0])
            if cell is None:
                break
            for inner in cell.iter("br", "sup"):
                # A footnote's number must not become another digit of the count before it.
                inner.text = " " if inner.tag == "br" else f"^{inner.text or ''}"
            text = " ".join("".join(cell.itertext()).split())
            for part in [text] + [""] * (_span(cell, "colspan") - 1):
                hanging[len(row)] = (part, line + _span(cell, "rowspan") - 1)
                row.append(part)
            limits.enforce_table(1, len(row))
        yield line, row


def _span(cell: Any, name: str) -> int:
    text = cell.get(name, "").strip()
    return min(max(int(text[:6]), 1), limits.COLUMNS) if text.isdecimal() else 1
