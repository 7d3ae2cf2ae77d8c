"""The report: one HTML file that needs no network and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from ..core.text import cell_text

MOST_ROWS = 200
MOST_ITEMS = 12

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
h3, figcaption { font-size: 1rem; font-weight: 600; margin: 1rem 0 .3rem }
li { overflow-wrap: anywhere; margin: .2rem 0 }
.cautions { background: #fff6e5; border-left: 4px solid #e69f00; padding: .3rem 1rem .3rem .3rem }
figure { margin: 0 0 1.5rem } img { max-width: 100% } summary { cursor: pointer; margin-left: 1.4rem }
.scroll { overflow: auto; max-height: 32rem; border: 1px solid #ddd; width: fit-content; max-width: 100% }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap } .text { text-align: left }
th { position: sticky; top: 0; background: #eee } tr:nth-child(even) { background: #f8f8f8 }
.doubted { color: #888 } .doubted::after { content: "?" }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere }
"""


def html_report(
    title: str,
    findings: Sequence[str],
    cautions: Sequence[str],
    pictures: Mapping[str, bytes],
    tables: Mapping[str, pd.DataFrame],
    command: str,
) -> str:
    """The page. `pictures` are PNGs by caption, `tables` are named by their files, and all text is escaped."""
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        f"<h2>Findings</h2>{_items(findings)}",
        f'<h2>Cautions</h2><div class="cautions">{_items(cautions or ["None."])}</div>',
        "<h2>Plots</h2>" if pictures else "",
    ]
    for caption, png in pictures.items():
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        text = escape(caption)
        parts.append(f'<figure><figcaption>{text}</figcaption><img alt="{text}" src="{source}"></figure>')
    parts.append("<h2>Tables</h2>")
    parts += [_table(name, frame) for name, frame in tables.items()]
    parts.append(f"<h2>Command</h2><pre>{escape(command)}</pre></body></html>")
    return "\n".join(parts)


def _items(sentences: Sequence[str]) -> str:
    def listed(some: Sequence[str]) -> str:
        return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in some)}</ul>"

    rest = sentences[MOST_ITEMS:]
    more = f"<details><summary>{len(rest)} more</summary>{listed(rest)}</details>" if rest else ""
    return listed(sentences[:MOST_ITEMS]) + more


def _table(name: str, frame: pd.DataFrame) -> str:
    kinds = ["number" if dtype.kind in "fiu" else "text" for dtype in frame.dtypes]

    def row(tag: str, cells: Sequence[object]) -> str:
        named = dict(zip(frame.columns, cells, strict=True))
        doubted = str(named.get("undetermined")).split("; ") if tag == "td" else []
        classes = (
            "doubted" if column in doubted else kind for column, kind in zip(frame, kinds, strict=True)
        )
        pairs = zip(classes, cells, strict=True)
        texts = (f'<{tag} class="{kind}">{escape(cell_text(cell))}</{tag}>' for kind, cell in pairs)
        return f"<tr>{''.join(texts)}</tr>"

    body = "".join(row("td", cells) for cells in frame.head(MOST_ROWS).itertuples(index=False))
    key = "<p>A grey value with a question mark is not determined.</p>" if "undetermined" in frame else ""
    cut = f"<p>The first {MOST_ROWS} of {len(frame):,} rows. The file has them all.</p>"
    return (
        f"<h3>{escape(name)}</h3>{cut if len(frame) > MOST_ROWS else ''}{key}"
        f'<div class="scroll"><table>{row("th", list(frame.columns))}{body}</table></div>'
    )
