"""Notes for the options of `read_cases` that turn out to change nothing in the finished table."""

import pandas as pd

from .dates.weeks import LAST_WEEKDAY
from .names import unused

_DEFAULT_REPAIRS = {"repeated": "auto", "negative": "keep", "falling": "keep", "restarts": "keep"}


def note_unused_week_system(table: pd.DataFrame, system: str | None, notes: list[str]) -> None:
    """A week system has had its effect if the table's rows are weeks that end on its last weekday."""
    if system is None:
        return
    dates = table["date"].to_numpy()
    if table.attrs["period"] != "week":
        reason = "the rows are not weeks"
    elif dates.dtype.kind != "M":
        reason = "the weeks have no year"
    elif (dates.astype("datetime64[D]").astype(int) % 7 != LAST_WEEKDAY[system]).all():
        reason = "the file's own dates end the weeks on another weekday"
    else:
        return
    notes.append(unused("week_system", system, reason))


def note_unused_repairs(given: dict[str, object], notes: list[str]) -> None:
    """The cases of a line list are counted, so there are no repeats, totals or gaps to repair."""
    chosen = {name: given[name] for name, default in _DEFAULT_REPAIRS.items() if given[name] != default}
    chosen |= {"gaps": "error"} if given["gaps"] == "error" else {}
    notes += [unused(name, value, "each row is counted as one case") for name, value in chosen.items()]
