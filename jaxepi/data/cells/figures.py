"""From cells to numbers: decimal and thousands marks, percent signs and marks for missing."""

import collections
import decimal
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..names import listed, option, quoted, unused

_MARKS_FOR_MISSING = (
    "|na|n/a|n.a.|n.a|n/d|nd|n.d.|nr|k.a.|nan|nat|<na>|null|\\n|none|missing|unknown|not available|no data|"
    "not reported|suppressed|.|..|...|…|-|--|---|–|—|:|x|?|*|**|inf|-inf|+inf|infinity|-infinity|∞|"
    "#n/a|#nv|#div/0!|#value!|#ref!|#num!|#name?|#null!"
)
_MISSING = frozenset(_MARKS_FOR_MISSING.split("|"))


def _pattern(point: str, marks: str) -> re.Pattern[str]:
    # Groups are of three digits, or of two before the last three as in India.
    grouped = rf"[1-9]\d{{0,2}}([{marks}])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?([{marks}])(?:\d\d\2)+\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ", '’"), ",": _pattern(",", ". '’")}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_NO_NUMBER = re.compile(r"[a-df-zA-DF-Z/:]|\d-\d|^$")  # rules out most words and dates at a glance
_NAMES = {".": "point", ",": "comma"}


def readings(cell: object) -> tuple[float | None, float | None]:
    """A cell's value if the decimal mark is a point, and if it is a comma. None where it is no number."""
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
            return float(cell), float(cell)
        return None, None
    if cell.isdecimal():
        return float(cell), float(cell)
    whole, _, fraction = cell.partition(".")
    if whole.isdecimal() and fraction.isdecimal() and len(fraction) != 3:  # the usual case, kept quick
        return float(cell), None
    if _NO_NUMBER.search(cell):
        return None, None
    if not cell.isascii():
        # Superscripts are footnotes, which normalising would turn into digits.
        cell = (
            unicodedata.normalize("NFKC", re.sub("[¹²³⁰-⁹]", "^", cell)).replace("−", "-").replace("–", "-")
        )
    text = cell.strip().removesuffix("%").rstrip()
    if text.endswith((")", "-")) and (negative := re.fullmatch(r"\((\d[^()]*)\)|(\d[^-]*)-", text)):
        text = "-" + (negative[1] or negative[2])
    point, comma = (
        float(text.translate(_PLAIN[mark])) if pattern.fullmatch(text) else None
        for mark, pattern in _PATTERNS.items()
    )
    return point, comma


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return readings(cell) != (None, None)


def is_missing(cell: object, extra: frozenset[str] = frozenset()) -> bool:
    """Whether a cell is empty or holds one of the usual marks for a missing value."""
    if isinstance(cell, str):
        return (text := cell.strip().casefold()) in _MISSING or text in extra
    return cell is None or cell is pd.NaT or cell is pd.NA or (isinstance(cell, float) and cell != cell)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    """A column as codes into its distinct cells, so that each spelling is parsed once. Nulls become ""."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, cells = pd.factorize(column.map(str))
    return np.where(codes < 0, len(cells), codes), [*cells.tolist(), *[""] * bool((codes < 0).any())]


def _all_readings(cells: list[object]) -> np.ndarray:
    """`readings` of every cell, with NaN for None."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if len(texts) == len(cells) and "".join(texts).isdecimal():  # the usual case, kept quick
        return np.array([float(text or "nan") for text in texts]).repeat(2).reshape(-1, 2)
    return np.array([readings(cell) for cell in cells], float).reshape(-1, 2)


class _Scan(NamedTuple):
    codes: np.ndarray
    cells: list[object]
    values: np.ndarray  # (cells, 2): under a decimal point, and under a decimal comma
    absent: np.ndarray  # (cells,)


class _OpenMark(InputError):
    """A column's decimal mark is not settled, though a column read later may yet settle it."""


class Figures:
    """Reads the numbers of one table, in which one column may show the decimal mark of another."""

    def __init__(
        self, table: pd.DataFrame, unit: str, decimal: str | None, missing: Sequence[object]
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
        self._table, self._unit, self._decimal = table, unit, decimal
        self._missing = frozenset(str(mark).strip().casefold() for mark in missing)
        self._sentinels = [value for mark in self._missing if (value := readings(mark)[0]) is not None]
        self._unseen = {
            str(mark).strip().casefold(): mark for mark in missing
        }  # the marks that no cell has had
        self._has_decimal_marks = False
        self._elsewhere: set[str] | None = None  # the decimal marks that the table's columns prove
        self._marks: collections.Counter[str] = collections.Counter()
        self._cautions: dict[str, list[str]] = collections.defaultdict(list)

    def kind(self, column: pd.Series) -> str:
        """What a column holds: "number", "text", "code" (digits that name something, as 01) or "empty"."""
        scan = self._scan(column.iloc[:: 1 + len(column) // 5000] if len(column) >= 5000 else column)
        if scan.absent.all():
            scan = self._scan(column)
        rows = np.bincount(scan.codes, minlength=len(scan.cells))
        numeric = ~np.isnan(scan.values[:, 0]) | ~np.isnan(scan.values[:, 1])
        if scan.absent.all():
            return "empty"
        if numeric.any():  # small counts are often published as "<5"
            for at in np.flatnonzero(~numeric & ~scan.absent):
                numeric[at] = bool(re.match(r"[<≤] ?\d", str(scan.cells[at])))
        if rows[numeric].sum() < rows[~scan.absent].sum() / 2:
            return "text"
        if any(
            isinstance(cell, str) and cell[:1] == "0" and cell.isdecimal() and int(cell[:9])
            for cell in scan.cells
        ):
            digits = [cell for cell in scan.cells if isinstance(cell, str) and cell.isdecimal()]
            return "code" if len(set(map(len, digits))) == 1 else "number"
        return "number"

    def read_series(self, table: pd.DataFrame, neighbours: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """All the columns of a table as floats, with `blank` for an empty cell.

        `neighbours` has the pairs of rows that follow each other in time, in the shape (2, pairs).
        """
        values = np.empty(table.shape)
        waiting = []
        for at, (_, column) in enumerate(table.items()):
            try:
                values[:, at] = self.read(column, neighbours, blank)
            except _OpenMark:
                waiting.append(at)
        for at in waiting:
            values[:, at] = self.read(table.iloc[:, at], neighbours, blank)
        return values

    def read(
        self, column: pd.Series, neighbours: np.ndarray | None = None, blank: float = np.nan
    ) -> np.ndarray:
        """A column as floats, with NaN for missing. Any other cell that is no number is an error."""
        name = str(column.name)
        if column.dtype.kind in "fiu":
            values = column.to_numpy(float, na_value=np.nan)
            self._see_marks(values[np.isin(values, self._sentinels)].tolist())
            values = np.where(np.isnan(values), blank, values)
            if infinite := int(np.isinf(values).sum()):
                self._marks["inf"] += infinite
            return np.where(np.isinf(values) | np.isin(values, self._sentinels), np.nan, values)
        scan = self._scan(column)

        def first(which: np.ndarray) -> str:
            row = int(which[scan.codes].argmax())
            return f"{quoted(scan.cells[scan.codes[row]])} ({self._unit} {column.index[row]})"

        valid = ~np.isnan(scan.values)
        if (junk := ~valid.any(axis=1) & ~scan.absent).any():
            cell = str(scan.cells[scan.codes[junk[scan.codes].argmax()]])[:60]
            raise InputError(
                f"Column {quoted(name)} has {first(junk)}, which is not a number. Mend the cell, read it "
                f"as missing with {option('missing', cell)}, or use other columns."
            )
        only = {".": valid[:, 0] & ~valid[:, 1], ",": valid[:, 1] & ~valid[:, 0]}
        both = valid.all(axis=1) & (scan.values[:, 0] != scan.values[:, 1])
        self._has_decimal_marks |= bool((both | only["."] | only[","]).any())
        mark = self._decimal or next((mark for mark in only if only[mark].any()), None)
        if mark and (against := only["," if mark == "." else "."]).any():
            reason = f"{option('decimal', mark)} says" if self._decimal else f"{first(only[mark])} shows"
            raise InputError(
                f"Column {quoted(name)} has {first(against)}, but {reason} that the decimal mark is a "
                f"{_NAMES[mark]}. Write all its numbers in one way."
            )
        if mark is None and both.any():
            mark = self._borrowed_mark(name, scan, both)
            if mark is None and neighbours is not None:
                mark = self._mark_from_neighbours(name, scan, both, neighbours)
            if mark is None:
                point, comma = scan.values[scan.codes[both[scan.codes].argmax()]]
                raise _OpenMark(
                    f"Column {quoted(name)} has {first(both)}, which is {point:g} if the decimal mark is a point "
                    f"and {comma:g} if it is a comma, and the file does not settle which. "
                    f"Give {option('decimal', '.')} or {option('decimal', ',')}."
                )

        rows = np.bincount(scan.codes, minlength=len(scan.cells))
        for position in np.flatnonzero(scan.absent):
            if text := str(scan.cells[position]).strip():
                self._marks[text] += int(rows[position])
            else:
                scan.values[position] = blank
        endings = {
            cell[-1:]
            for cell, ok in zip(scan.cells, ~scan.absent, strict=True)
            if ok and isinstance(cell, str)
        }
        if "%" in endings:
            self._cautions["Percent signs were dropped in {}, so 4% is 4."].append(name)
        if endings & {")", "-"}:
            self._cautions[
                "Numbers in brackets or with a minus after them were read as negative in {}."
            ].append(name)
        return scan.values[scan.codes, int(mark == ",")]

    def notes(self) -> list[str]:
        """What was done to the columns read so far."""
        notes = [sentence.format(listed(names)) for sentence, names in self._cautions.items()]
        if self._marks:
            marks = [mark for mark, _ in self._marks.most_common()]
            notes.append(f"Read as missing: {listed(marks)}, in {self._marks.total():,} of the cells.")
        notes += [unused("missing", mark, "no count has that mark") for mark in self._unseen.values()]
        if self._decimal and not self._has_decimal_marks:
            notes.append(
                f"{option('decimal', self._decimal)} had no effect on the counts, since none is written with a "
                "point or comma."
            )
        return notes

    def _see_marks(self, absent: list[object]) -> None:
        """Record which of the user's marks for a missing value these cells have."""
        seen = {each for cell in absent for each in (str(cell).strip().casefold(), readings(cell)[0])} - {
            None
        }
        self._unseen = {key: mark for key, mark in self._unseen.items() if not seen & {key, readings(key)[0]}}

    def _scan(self, column: pd.Series) -> _Scan:
        codes, cells = distinct(column)
        values = _all_readings(cells)
        absent = np.isinf(values).any(axis=1) | (values[:, :1] == self._sentinels).any(axis=1)
        for position in np.flatnonzero(np.isnan(values).all(axis=1)):
            absent[position] = is_missing(cells[position], self._missing)
        values[absent] = np.nan
        if self._unseen:
            self._see_marks([cells[at] for at in np.flatnonzero(absent)])
        return _Scan(codes, cells, values, absent)

    def _borrowed_mark(self, name: str, scan: _Scan, both: np.ndarray) -> str | None:
        """The decimal mark of a column like 1.010, 1.250, if the rest of the table settles it."""
        if self._elsewhere is None:
            self._elsewhere = set()
            for _, column in self._table.iloc[:: 1 + self._table.size // 200_000].items():
                if column.dtype.kind not in "fiu" and self.kind(column) == "number":
                    valid = ~np.isnan(self._scan(column).values)
                    self._elsewhere |= {
                        ".,"[side] for side in (0, 1) if (valid[:, side] & ~valid[:, 1 - side]).any()
                    }
        if len(self._elsewhere) == 1:
            (mark,) = self._elsewhere
            chosen = scan.values[:, ".,".index(mark)]
            # 998 beside 1.010 is a count with a thousands mark, whatever the latitudes next to it use.
            as_fraction = (np.abs(chosen[both]) < 1000).any()
            if not (as_fraction and (np.abs(chosen[~both]) >= 10).any()):
                sentence = (
                    f"The decimal mark in {{}} was taken to be a {_NAMES[mark]}, as in the rest of the file."
                )
                self._cautions[sentence].append(name)
                return mark
        return None

    def _mark_from_neighbours(
        self, name: str, scan: _Scan, both: np.ndarray, pairs: np.ndarray
    ) -> str | None:
        """The decimal mark of a column like 963, 994, 1,025, whose plain numbers show that 1,025 is no 1.025."""
        plain = ~both & ~scan.absent
        size = np.abs(scan.values)
        side = int(size[both.argmax()].argmax())  # the reading in which the mark is between thousands
        # A writer who marks thousands marks them all, and all in one way.
        if (
            len(scan.codes) < 4
            or not plain.any()
            or size[plain].max() >= 1000
            or size[both, side].min() < 1000
        ):
            return None
        before, after = scan.codes[pairs]
        meet = (both[before] & plain[after]) | (plain[before] & both[after])
        low, high = np.sort([size[before[meet], side], size[after[meet], side]], axis=0)
        if not meet.any():  # each region is all below 1,000 or all above
            low, high = np.array([size[plain].max()]), np.array([size[both, side].min()])
        # Read as fractions, the marked numbers would be a thousand times smaller. A day with no report has 0.
        close = high[low > 0] < 10 * low[low > 0]
        if close.sum() < max(1, 0.6 * len(close)):
            return None
        mark = ".,"[side]
        self._elsewhere = (self._elsewhere or set()) | {mark}
        other = _NAMES[",."[side]]
        sentence = (
            f"The {other} in {{}} was read as a mark between thousands, going by the values next to it."
        )
        self._cautions[sentence].append(name)
        return mark
