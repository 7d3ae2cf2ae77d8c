"""`read_cases`: a published file to a clean table."""

import os
import warnings
from collections.abc import Sequence

import pandas as pd

from ..core.errors import JaxepiWarning
from .names import as_list, header_text, resolve


def read_cases(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    region: str | None = None,
    only: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    difference: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read case counts into a table of date, region and series."""
    raw = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    raw.columns = [header_text(name) for name in raw.columns]
    notes = []
    date = "date" if "date" in raw else raw.columns[0]
    if not pd.api.types.is_numeric_dtype(raw[date]) or str(date).lower() == "date":
        pass
    if not isinstance(source, pd.DataFrame) and "Country/Region" in raw:
        raw = raw.drop(columns=["Province/State", "Lat", "Long"]).groupby("Country/Region").sum()
        raw = raw.reset_index().melt("Country/Region", var_name="date", value_name="cases")
        date = "date"
        raw[date] = pd.to_datetime(raw[date], format="%m/%d/%y")
    numeric = pd.api.types.is_numeric_dtype(raw[date])
    frame = pd.DataFrame(
        {"date": raw[date].astype(int) if numeric else pd.to_datetime(raw[date]).dt.normalize()}
    )
    if region:
        region = resolve(region, raw.columns)
        frame["region"] = raw[region].astype(str)
    keys = list(frame.columns)
    series = [name for name in raw.select_dtypes("number") if name not in (date, region)]
    for name in [resolve(name, series) for name in as_list(columns)] or series:
        frame[name] = raw[name].astype(float)
    if only:
        frame = frame[frame["region"].isin(as_list(only))]
    if frame.duplicated(keys).any():
        notes.append("Some dates are repeated; the last row of each was kept.")
    frame = frame.drop_duplicates(keys, keep="last").sort_values(keys[::-1]).reset_index(drop=True)
    for name in [resolve(name, frame.columns) for name in as_list(difference)]:
        frame[name] = (frame.groupby("region") if region else frame)[name].diff()
    frame.attrs["notes"] = notes
    for note in notes:
        warnings.warn(note, JaxepiWarning, stacklevel=2)
    return frame
