"""Case counts as one array of regions, calendar days and series."""

import dataclasses
import json
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, unknown_name, warn
from ..core.time.calendar import DateLike, Day, as_dates, day_numbers, day_text, parse_day
from . import limits
from .cases import read_cases
from .intervals import usual_interval
from .names import as_list, folded, listed, option, quoted, resolve
from .populations import read_populations

Population = float | str | os.PathLike[str] | Mapping[str, float] | pd.Series | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Reported values on a full calendar, as `to_panel` returns them.

    Attributes:
        regions: The regions' names, sorted. `("",)` when the data have no region column.
        dates: Every day from the first to the last: `datetime64[D]`, or integers for day numbers. Times that are
            not whole numbers are floats, with the gaps filled if they lie on an even grid.
        columns: The series, spelt as in the data.
        values: Shape (regions, days, columns), with NaN where nothing was reported.
        interval: The usual number of `dates` between reports: 1 for daily data, 7 for weekly.
        population: Shape (regions,). NaN when none was given.
        notes: The repairs made to the data, and cautions about them.
        months: How many calendar months each report covers, or 0 if the reports do not go by months.
        extras: Other columns, such as covariates, by the names asked for. Each has the shape (regions, days).
    """

    regions: tuple[str, ...]
    dates: np.ndarray
    columns: tuple[str, ...]
    values: np.ndarray
    interval: int
    population: np.ndarray
    notes: tuple[str, ...] = ()

    months: int = 0
    extras: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def dated(self) -> bool:
        return self.dates.dtype.kind == "M"

    @property
    def whole_days(self) -> bool:
        """Whether each position is one day, or one unit of time, after the one before."""
        return self.dates.dtype.kind != "f"

    @property
    def spacing(self) -> float:
        """The usual time from one position to the next."""
        return 1.0 if self.whole_days or len(self.dates) < 2 else float(np.median(np.diff(self.dates)))

    @property
    def uneven(self) -> bool:
        """Whether the times lie on no even grid, so that no reporting interval is the usual one."""
        return not self.whole_days and not np.allclose(np.diff(self.dates), self.spacing, rtol=1e-6, atol=0)

    def days(self, positions: Any) -> np.ndarray:
        """The numbers of the days at some positions, which may lie outside `dates`."""
        if self.whole_days:
            return day_numbers(self.dates[:1])[0] + np.asarray(positions)
        inside = np.clip(positions, 0, len(self.dates) - 1)
        return self.dates[inside] + (positions - inside) * self.spacing

    def dates_at(self, positions: Any) -> np.ndarray:
        """`days` as users see them."""
        return as_dates(self.days(positions), self.dated) if self.whole_days else self.days(positions)

    def day(self, number: Any) -> Day:
        return Day(float(number), self.dated)

    def position(self, days: Any) -> np.ndarray:
        """The reverse of `days`. Between two positions it is a fraction."""
        if self.whole_days:
            return np.asarray(days) - self.days(0)
        inside = np.clip(days, self.dates[0], self.dates[-1])
        return np.round(
            np.interp(inside, self.dates, np.arange(len(self.dates))) + (days - inside) / self.spacing, 6
        )

    def index(self, date: DateLike, *, after: bool = False) -> int:
        """The position of a date, or else the one before it, or `after` it. It may lie outside `dates`."""
        day = parse_day(date, self.dated)
        if self.whole_days and day % 1 and not self.dated:
            raise InputError(f"The data are by day number, so {date!r} must be a whole number such as 10.")
        return int(np.ceil(self.position(day)) if after and not self.dated else np.floor(self.position(day)))

    def periods_later(self, positions: Any, count: Any) -> np.ndarray:
        """The positions that lie so many reporting periods after others, or before them if it is negative."""
        if not self.months:
            return np.asarray(positions) + count * self.interval
        following = (self.dates_at(positions) + 1).astype("datetime64[M]") + count * self.months
        return self.position(day_numbers(following) - 1)

    def digest(self) -> str:
        """The SHA-256 of the data."""
        from ..core.results.checkpoints import digest  # This needs JAX, which reading a file does not.

        names = json.dumps([self.regions, self.columns])
        others = (*self.extras.values(), *[self.months] * bool(self.months))
        return digest(names, self.dates, self.values, self.population, *others)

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


def to_panel(
    cases: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    population: Population = None,
    extras: Sequence[str] = (),
) -> Panel:
    """Put some series of a table of cases on a full calendar.

    Args:
        cases: What `read_cases` returned, or any DataFrame that it can read. A column named
            "region" holds the regions.
        columns: The series wanted, in any letter case.
        population: A number, the name of a column, a mapping from region to number, or the path of
            a file that `read_populations` can read.
        extras: Other columns to put on the calendar. They are no reports, so they do not set the interval.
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
    needed = [*wanted, *extras, *as_list(population_column)]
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
    first, last = days.min(), days.max()
    span = (
        f"The data run from {day_text(first, dated)} to {day_text(last, dated)}: check for a mistyped date."
    )
    if days.dtype.kind == "f":
        calendar, places = _grid_of_times(days)
    else:
        limits.enforce(int(last - first) + 1, limits.DAYS, "days", span)
        calendar, places = as_dates(np.arange(first, last + 1), dated), days - first
    others = [resolve(name, series, where="the data") for name in extras]
    shape = (len(regions), len(calendar), len(wanted) + len(others))
    fix = f"{span} Or keep fewer regions with {option('only')}."
    limits.enforce(shape[0] * shape[1] * shape[2], limits.CELLS, "values (regions x days x series)", fix)
    values = np.full(shape, np.nan)
    values[codes, places] = cases[wanted + others].to_numpy(float)
    values, beside = (
        np.ascontiguousarray(values[..., : len(wanted)]),
        np.moveaxis(values[..., len(wanted) :], -1, 0),
    )

    notes = list(cases.attrs.get("notes", ()))
    if population_column is not None:
        column = resolve(population_column, series)
        population = _from_column(cases[column].to_numpy(float), codes, days, regions, column, notes)
    reported = np.nonzero(np.isfinite(values).any(axis=2))
    interval = usual_interval(reported[1], reported[0])
    panel = Panel(
        regions=regions,
        dates=calendar,
        columns=tuple(wanted),
        values=values,
        interval=interval,
        population=_populations(population, regions, list(names.values())),
        notes=tuple(notes),
        months=_months(calendar[reported[1]], interval, cases.attrs.get("period")) if dated else 0,
        extras=dict(zip(extras, beside, strict=True)),
    )
    return dataclasses.replace(panel, interval=1) if panel.uneven else panel


def _grid_of_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An even grid that holds all the times, or else just those times, and the place of each."""
    distinct, places = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return distinct, places
    steps = (distinct - distinct[0]) / np.diff(distinct).min()
    if np.abs(steps - np.round(steps)).max() > 1e-6 or steps[-1] > 10 * len(distinct):
        return distinct, places
    steps = np.round(steps).astype(int)
    return np.interp(np.arange(steps[-1] + 1), steps, distinct), steps[places]


def _months(reported: np.ndarray, interval: int, period: str | None) -> int:
    """How many calendar months lie between reports that all fall on the last day of a month, or else 0."""
    if (interval < 28 and period not in ("month", "quarter", "year")) or not len(reported):
        return 0
    if ((reported + 1).astype("datetime64[M]") != reported + 1).any():
        return 0
    return {"month": 1, "quarter": 3, "year": 12}.get(period or "", round(interval / 30.4))


def _is_clean(cases: pd.DataFrame, needed: list[str]) -> bool:
    """Whether the table came from `read_cases` and is still in that form, so needs no second set of notes."""
    if "notes" not in cases.attrs or "date" not in cases or cases.empty or not cases.columns.is_unique:
        return False
    # In NumPy, since each pandas operation here would cost a warm batch fit about 1% of its time.
    dates, wanted = cases["date"].to_numpy(), {folded(name) for name in needed} - {"date", "region"}
    used = [cases[name].to_numpy() for name in cases.columns if folded(name) in wanted]
    regions = pd.factorize(cases["region"])[0] if "region" in cases else np.zeros(len(cases), int)
    if dates.dtype.kind not in "iMf" or (dates.dtype.kind == "M" and (dates != dates.astype("M8[D]")).any()):
        return False
    days = day_numbers(dates)
    return (
        all(values.dtype.kind in "fiu" and not np.isinf(values).any() for values in used)
        and regions.min() >= 0
        and bool(np.isfinite(days).all())
        and len(np.unique(np.unique(days, return_inverse=True)[1] * (regions.max() + 1) + regions))
        == len(cases)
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
        warn(notes[-1])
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
