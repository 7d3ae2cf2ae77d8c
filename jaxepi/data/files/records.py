"""Tables in JSON: records, one record a line, or columns, at the top or under any key."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...core.errors import InputError
from .. import limits
from ..cells.figures import is_number
from ..cells.spelling import spelling
from ..names import listed, option, quoted, resolve

Record = dict[str, Any]
_DEEPEST = 6  # keys within keys


def read_json(text: str, sheet: str | int | None, notes: list[str]) -> pd.DataFrame:
    """The one table in a JSON document. `sheet` is the key of the one wanted, if there are several."""
    limits.enforce(text.count(","), limits.CELLS, "cells", limits.SPLIT)
    tables = {key or "top": records for key, records in _tables(_parsed(text), "", _DEEPEST)}
    if not tables:
        raise InputError(
            'The file is JSON with no table in it. It needs a list of records, such as [{"date": "2021-03-01", '
            '"cases": 5}].'
        )
    keys = list(tables)
    if sheet is not None:
        by_number = str(sheet) not in keys and str(sheet).isdecimal() and 1 <= int(sheet) <= len(keys)
        return _frame(tables[keys[int(sheet) - 1] if by_number else resolve(sheet, keys, "key")])
    if len(keys) > 1:
        # Beside the data, services list the fields, links or errors. Those have no dates.
        dated = [key for key in keys if any(map(spelling, _flat(tables[key][0]).values()))]
        keys = dated or [key for key in keys if any(map(is_number, _flat(tables[key][0]).values()))] or keys
        if len(keys) > 1 and all(tables[key][0].keys() == tables[keys[0]][0].keys() for key in keys):
            notes.append(f"Joined the records under {listed(keys)}. The column 'key' says which is which.")
            return _frame(
                [{**record, "key": key.rpartition(".")[2]} for key in keys for record in tables[key]]
            )
        if len(keys) > 1:
            raise InputError(
                f"The JSON has tables under several keys: {listed(keys, most=20)}. Choose one with "
                f"{option('sheet', keys[0])}."
            )
        notes.append(f"Read the records under {quoted(keys[0])}; {option('sheet')} chooses.")
    return _frame(tables[keys[0]])


def _parsed(text: str) -> Any:
    """The document, or the list of documents if several follow one another."""
    decoder = json.JSONDecoder(parse_int=float, strict=False)
    documents, at, text = [], 0, text.strip()
    try:
        while at < len(text):
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            while at < len(text) and text[at].isspace():
                at += 1
    except json.JSONDecodeError as error:
        raise InputError(
            f"The JSON is damaged or cut short at line {error.lineno}, column {error.colno}: {error.msg}. Mend "
            "it, or download it again."
        ) from None
    except RecursionError:
        raise InputError("The JSON is nested too deeply to be a table. Save it as CSV.") from None
    return documents[0] if len(documents) == 1 else documents


def _tables(node: Any, key: str, depth: int) -> Iterator[tuple[str, list[Record]]]:
    """Every table below a node as a list of records, with the keys that lead to it."""
    if isinstance(node, list) and node:
        if all(isinstance(each, dict) for each in node):
            yield key, [row for record in node for row in _unnested(record)]
        elif len(node) > 1 and all(isinstance(each, list) for each in node) and _are_names(node[0]):
            yield key, [dict(zip(node[0], row, strict=False)) for row in node[1:]]
    elif isinstance(node, dict) and depth:
        if _are_names(node.get("columns")) and isinstance(node.get("data"), list):  # pandas' "split" form
            yield from _tables([node["columns"], *node["data"]], key, depth)
        elif records := _from_columns(node) or _from_date_keys(node):
            yield key, records
        else:
            for name, child in node.items():
                yield from _tables(child, f"{key}.{name}" if key else name, depth - 1)


def _are_names(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(name, str) and not spelling(name) for name in node)


def _from_columns(node: Record) -> list[Record]:
    """{"date": [...], "cases": [...]}, or the same with numbered cells as pandas writes it."""
    columns = {
        name: list(cells.values()) if isinstance(cells, dict) else cells
        for name, cells in node.items()
        if isinstance(cells, list) or (isinstance(cells, dict) and cells and all(map(str.isdecimal, cells)))
    }
    plain = not any(isinstance(cell, dict | list) for cells in columns.values() for cell in cells[:1])
    if len(columns) < 2 or not plain or len(set(map(len, columns.values()))) > 1:
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _from_date_keys(node: Record) -> list[Record]:
    """{"2021-03-01": 5, ...}, or the same with a record for each date."""
    if not all(map(spelling, node)) or any(isinstance(cell, list) for cell in node.values()):
        return []
    return [
        {"date": day, **(cell if isinstance(cell, dict) else {"value": cell})} for day, cell in node.items()
    ]


def _unnested(record: Record) -> list[Record]:
    """A region's record that holds its own list of records, as one record for each of those."""
    for name, inner in record.items():
        if isinstance(inner, list) and inner and all(isinstance(each, dict) for each in inner):
            outer = {key: cell for key, cell in record.items() if key != name}
            if any(map(spelling, inner[0].values())):
                return [{**outer, **each} for each in inner]
    return [record]


def _flat(record: Record, depth: int = _DEEPEST) -> Record:
    """A record with the fields of any inner objects as its own: "attributes.date". Lists are left out."""
    flat = {}
    for name, cell in record.items():
        if isinstance(cell, dict):
            flat |= {
                f"{name}.{inner}": each for inner, each in (_flat(cell, depth - 1) if depth else {}).items()
            }
        elif not isinstance(cell, list):
            flat[name] = cell.strip() if isinstance(cell, str) else cell
    return flat


def _frame(records: list[Record]) -> pd.DataFrame:
    records = [_flat(record) for record in records]
    names = list(dict.fromkeys(name for record in records for name in record))
    limits.enforce_table(len(records), len(names))
    frame = pd.DataFrame(records, columns=pd.Index(names), dtype=object)
    # Services wrap every record in the same key, which is then no part of the names.
    wrappers = [
        name
        for name in ("attributes", "properties", "fields")
        if any(each.startswith(f"{name}.") for each in names)
    ]
    return frame.rename(columns=lambda name: name.removeprefix(f"{wrappers[0]}.")) if wrappers else frame
