"""A column that holds years under a name that is not known. It is never used unasked, only advised."""

import itertools
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..cells import headings
from ..cells.figures import distinct
from ..names import is_population, option, quoted
from .column import Parts
from .date_parts import part_number
from .options import DateOptions

# The parts that may follow a year, each with its largest value.
_LAYOUTS = ({"month": 12}, {"week": 53}, {"month": 12, "day": 31}, {"day": 366})


def suggest_parts(rows: pd.DataFrame, times: Collection[str], unit: str | None) -> Parts | None:
    """The `date_parts` that give the most dates with few gaps, if some column looks like years.

    They include the columns in `times`, and end in `unit` if that is known.
    """
    names = [name for name in map(str, rows.columns) if name not in times and _may_be_part(name)]
    # A first look at a few rows rules out most columns of a large table.
    names = [
        name for name in names if part_numbers(rows.loc[:, name].iloc[:: 1 + len(rows) // 20]) is not None
    ]
    numbers = {
        name: each for name in [*times, *names[:20]] if (each := part_numbers(rows.loc[:, name])) is not None
    }
    # Beside day numbers, 10, 11 and 12 are more likely to label groups than years.
    years = [name for name in names if name in numbers and _are_years(name, numbers[name], unit != "day")]
    if times:
        # Times that are no part of a date, such as 1 March or day 5000, cannot show an unnamed column to be years.
        time = numbers.get([*times][-1])
        years = [
            name
            for name in years
            if headings.calendar_unit(name) or (time is not None and _restarts(time, numbers[name], unit))
        ]
    if not years:
        return None
    year = max(years, key=lambda name: np.nanmax(numbers[name]))
    surely_years = np.nanmax(numbers[year]) > 99 or headings.calendar_unit(year) == "year"
    scores: list[tuple[tuple[float, ...], Parts]] = []
    for layout in _LAYOUTS:
        fitting = [
            [name for name, each in numbers.items() if np.nanmin(each) >= 1 and np.nanmax(each) <= largest]
            for largest in layout.values()
        ]
        for columns in itertools.product(*fitting):
            if len({year, *columns}) <= len(columns) or not set(times) <= set(columns):
                continue
            ordinal = numbers[year]
            for name, largest in zip(columns, layout.values(), strict=True):
                ordinal = ordinal * largest + numbers[name]
            dates = np.unique(ordinal[np.isfinite(ordinal)])
            dense = len(dates) > 1 and (np.diff(dates) <= 2).mean() >= 0.8
            named = [*layout][-1] == unit
            fits = (dense and (named or unit is None)) or (named and set(times) == set(columns))
            if fits and (surely_years or _is_unbroken(dates)):
                # Of equally fine layouts, prefer that with the fewest gaps, and then adjacent columns.
                adjacent = np.ptp(rows.columns.get_indexer([year, *columns])) == len(columns)
                score = len(dates), -(np.diff(dates) > 2).sum(), adjacent * len(columns)
                scores.append((score, dict(zip(["year", *layout], [year, *columns], strict=True))))
    if scores:
        return max(scores, key=lambda each: each[0])[1]
    return {"year": year} if surely_years else None


def advise_parts(parts: Parts, options: DateOptions, in_header: bool = False) -> str:
    """A sentence that says how to date the rows by these columns. All but the year may be `in_header`."""
    if len(parts) == 1:
        return (
            f"If {quoted(parts['year'])} holds years, name it and the columns of week, or month and day, in "
            f"{option('date_parts')}. Or read one year at a time, with {option('where')} and {option('year')}."
        )
    named = {"year": parts["year"]} if in_header else parts
    others = "".join(f" and {quoted(name)} the {unit}" for unit, name in named.items() if unit != "year")
    advice = f"If {quoted(parts['year'])} is the year{others}, give {option('date_parts', named)}"
    if replaced := [option(name) for name in ("date_format", "year") if getattr(options, name)]:
        advice += f" in place of {' and '.join(replaced)}"
    if "week" in parts and options.week_system is None:
        advice += f" with {option('week_system', 'iso')}, or 'mmwr' for weeks that end on Saturday"
    return f"{advice}."


def _may_be_part(name: str) -> bool:
    tests = headings.is_count, headings.is_code, headings.is_age, headings.is_birth_date, is_population
    return not any(test(name) for test in tests)


def part_numbers(column: pd.Series) -> np.ndarray | None:
    """A column of whole numbers up to 2100, with NaN for a few other cells such as a footer's. Otherwise None."""
    codes, cells = distinct(column)
    if len(cells) > 400:
        return None
    texts = [part_number(cell, "month") for cell in cells]
    values = np.array([float(text) if text.isdecimal() else np.nan for text in texts])[codes]
    return values if np.isfinite(values).mean() > 0.7 and np.nanmax(values) <= 2100 else None


def _are_years(name: str, values: np.ndarray, two_digits: bool) -> bool:
    """Whether numbers are consecutive years, each on several rows."""
    years = np.unique(values[np.isfinite(values)])
    if headings.calendar_unit(name):
        return headings.calendar_unit(name) == "year" and years[0] >= 10
    plausible = years[0] >= 1800 or (two_digits and len(years) > 1 and years[0] >= 10 and years[-1] <= 99)
    return bool(plausible and (np.diff(years) <= 2).all() and len(values) >= 2 * len(years))


def _restarts(times: np.ndarray, years: np.ndarray, unit: str | None) -> bool:
    """Whether the times start again with each year. They do not where 2000, 1999, 1998 count susceptibles."""
    spans = pd.Series(times).groupby(years).agg(["min", "max"]).to_numpy()
    if unit == "day":  # day numbers usually count on, so they must be seen to run to a year's end
        return bool((spans[:-1, 1] > 330).all())
    return bool((np.diff(spans[1:-1], axis=1) >= (np.nanmax(times) - np.nanmin(times)) / 2).all())


def _is_unbroken(dates: np.ndarray) -> bool:
    """Whether ordinal dates have few gaps, but for one at each New Year. Small counts can pass for years too."""
    return len(dates) >= 8 and bool((np.diff(dates) == 1).mean() >= 0.85)
