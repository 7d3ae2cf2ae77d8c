"""Case counts as one array of regions, calendar days and series."""

import dataclasses
import numbers
import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.errors import InputError, JaxepiWarning, unknown_name
from . import limits
from .calendar import Day, day_numbers, day_text, parse_day, usual_interval
from .cases import read_cases
from .names import as_list, folded, listed, option, quoted, resolve
from .populations import read_populations

Population = float | str | os.PathLike[str] | Mapping[str, float] | pd.Series | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Reported values on a full calendar, as `to_panel` returns them.

    Attributes:
        regions: The regions' names, sorted. `("",)` when the data have no region column.
        dates: Every day from the first to the last: `datetime64[D]`, or integers for day numbers.
        columns: The series, spelt as in the data.
        values: Shape (regions, days, columns), with NaN where nothing was reported.
        interval: The usual number of days between reports: 1 for daily data, 7 for weekly.
        population: Shape (regions,). NaN when none was given.
        notes: The repairs made to the data, and cautions about them.
    """

    regions: tuple[str, ...]
    dates: np.ndarray
    columns: tuple[str, ...]
    values: np.ndarray
    interval: int
    population: np.ndarray
    notes: tuple[str, ...] = ()

    def index(self, date: Day) -> int:
        """The position in `dates` of a date, ISO string or day number. It may lie outside them."""
        return parse_day(date, self.dates.dtype.kind == "M") - int(day_numbers(self.dates[:1])[0])

    def to_frame(self) -> pd.DataFrame:
        """The days on which something was reported, laid out as `read_cases` does."""
        region, day = np.nonzero(np.isfinite(self.values).any(axis=2))
        frame = pd.DataFrame(self.values[region, day], columns=pd.Index(self.columns))
        if self.regions != ("",):
            frame.insert(0, "region", [self.regions[each] for each in region])
        frame.insert(0, "date", self.dates[day])
        return frame

    def __repr__(self) -> str:
        return (
            f"Panel(regions={len(self.regions)}, dates={self.dates[0]}..{self.dates[-1]}, "
            f"columns={self.columns}, interval={self.interval})"
        )


def to_panel(cases: pd.DataFrame, columns: str | Sequence[str], *, population: Population = None) -> Panel:
    """Put some series of a table of cases on a full calendar.

    Args:
        cases: What `read_cases` returned, or any DataFrame that it can read. A column named
            "region" holds the regions.
        columns: The series wanted, in any letter case.
        population: A number, the name of a column, a mapping from region to number, or the path of
            a file that `read_populations` can read.
    """
    if not isinstance(cases, pd.DataFrame):
        raise InputError(
            f"cases must be a DataFrame, not {type(cases).__name__}. Read a file with read_cases(path)."
        )
    wanted = as_list(columns)
    if not wanted:
        raise InputError("No series was named. Name at least one column of the data.")
    names = {folded(name): str(name) for name in [*cases.index.names, *cases.columns]}
    population_column = names.get(folded(population)) if isinstance(population, str) else None
    needed = wanted + as_list(population_column)
    if not _is_clean(cases, needed):
        cases = read_cases(cases, region=names.get("region"), columns=needed)
    series = [name for name in cases.columns if name not in ("date", "region")]
    wanted = [resolve(name, series, where="the data") for name in wanted]

    codes, regions = np.zeros(len(cases), int), ("",)
    if "region" in cases:
        codes, labels = pd.factorize(cases["region"].astype(str), sort=True)
        regions = tuple(str(label) for label in labels)
    days = day_numbers(cases["date"].to_numpy())
    dated = cases["date"].dtype.kind == "M"
    first, last = int(days.min()), int(days.max())
    span = (
        f"The data run from {day_text(first, dated)} to {day_text(last, dated)}: check for a mistyped date."
    )
    limits.enforce(last - first + 1, limits.DAYS, "days", span)
    shape = (len(regions), last - first + 1, len(wanted))
    fix = f"{span} Or keep fewer regions with {option('only')}."
    limits.enforce(shape[0] * shape[1] * shape[2], limits.CELLS, "values (regions x days x series)", fix)
    values = np.full(shape, np.nan)
    values[codes, days - first] = cases[wanted].to_numpy(float)

    notes = list(cases.attrs.get("notes", ()))
    if population_column is not None:
        column = resolve(population_column, series)
        population = _from_column(cases[column].to_numpy(float), codes, days, regions, column, notes)
    calendar = np.arange(first, last + 1)
    reported = np.nonzero(np.isfinite(values).any(axis=2))
    return Panel(
        regions=regions,
        dates=calendar.astype("datetime64[D]") if dated else calendar,
        columns=tuple(wanted),
        values=values,
        interval=usual_interval(reported[1], reported[0]),
        population=_populations(population, regions, list(names.values())),
        notes=tuple(notes),
    )


def _is_clean(cases: pd.DataFrame, needed: list[str]) -> bool:
    """Whether the table came from `read_cases` and is still in that form, so needs no second set of notes."""
    if "notes" not in cases.attrs or "date" not in cases or cases.empty or not cases.columns.is_unique:
        return False
    # In NumPy, since each pandas operation here would cost a warm batch fit about 1% of its time.
    dates, wanted = cases["date"].to_numpy(), {folded(name) for name in needed} - {"date", "region"}
    used = [cases[name].to_numpy() for name in cases.columns if folded(name) in wanted]
    regions = pd.factorize(cases["region"])[0] if "region" in cases else np.zeros(len(cases), int)
    if dates.dtype.kind not in "iM" or (dates.dtype.kind == "M" and (dates != dates.astype("M8[D]")).any()):
        return False
    return (
        all(values.dtype.kind in "fiu" and not np.isinf(values).any() for values in used)
        and regions.min() >= 0
        and len(np.unique(day_numbers(dates) * (regions.max() + 1) + regions)) == len(cases)
    )


def _from_column(
    values: np.ndarray,
    codes: np.ndarray,
    days: np.ndarray,
    regions: tuple[str, ...],
    name: str,
    notes: list[str],
) -> dict[str, float]:
    order = np.argsort(days, kind="stable")
    groups = pd.Series(values[order]).groupby(codes[order])
    if (np.asarray(groups.nunique()) > 1).any():
        notes.append(f"The population in {quoted(name)} changes over time; the latest value is used.")
        warnings.warn(notes[-1], JaxepiWarning, stacklevel=3)
    return dict(zip(regions, np.asarray(groups.last()), strict=True))


def _populations(population: Population, regions: tuple[str, ...], columns: list[str]) -> np.ndarray:
    if population is None:
        return np.full(len(regions), np.nan)
    where = ""
    if isinstance(population, os.PathLike) or (isinstance(population, str) and os.path.exists(population)):
        where = f" in {os.fspath(population)}"
        try:
            population = read_populations(population, regions)
        except InputError as error:
            apart = " Reading options reach this file only through read_populations." * ("(--" in str(error))
            raise InputError(f"The populations{where} cannot be used. {error}{apart}") from None
    elif isinstance(population, str):
        try:
            population = float(population)
        except ValueError:
            hint = unknown_name("column", population, columns)
            raise InputError(f"The population is not a number, a file or a column. {hint}") from None
    if isinstance(population, Mapping | pd.Series):
        exact = {str(name): value for name, value in population.items()}
        loose = {folded(name): value for name, value in exact.items()}
        found = [exact.get(name, loose.get(folded(name), np.nan)) for name in regions]
        absent = [name for name, value in zip(regions, found, strict=True) if value is None or value != value]
        if absent == [""]:
            raise InputError(
                f"There is no population{where} for data without regions. Give one number, or name the "
                f"column of regions with {option('region')}."
            )
        if absent:
            raise InputError(
                f"There is no population{where} for {listed(absent)}. Add what is missing, or keep the other "
                f"regions with {option('only')}."
            )
    else:
        found = [population] * len(regions)
    for name, value in zip(regions, found, strict=True):
        value = value.item() if getattr(value, "shape", None) == () else value  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            of = f" of {quoted(name)}" if name else ""
            raise InputError(f"The population{of} must be a positive number, not {value!r}.")
    return np.array(found, float)
