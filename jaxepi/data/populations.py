"""Populations by region, from a second file."""

import os
from collections.abc import Sequence

import pandas as pd

from .names import resolve


def read_populations(source: str | os.PathLike[str], regions: Sequence[str]) -> dict[str, float]:
    """The population of each of `regions` that a file lists."""
    table = pd.read_csv(source, dtype=str, keep_default_na=False)
    key = max(table.columns, key=lambda name: table[name].isin(regions).sum())
    return dict(zip(table[key], table[resolve("population", table.columns)].astype(float), strict=True))
