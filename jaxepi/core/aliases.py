"""Every released spelling that has given way to another. They all go on working; the manual teaches the new."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# For each package, the names that it used to export, and the package that has them now.
MOVED = {
    "jaxepi.filtering": dict.fromkeys(
        ("Backtest", "Forecast", "backtest", "forecast", "weighted_interval_score"), "jaxepi.forecasting"
    )
}
# A flag has the name of the keyword that it sets. These are the released flags, by the flag that they mean.
FLAGS = {
    "--fixed": "--fix",
    "--no-smooth": "--piecewise",
    "--windows": "--window",
    "--controls": "--control",
    "--weights": "--weight",
    "--caps": "--cap",
    "--budgets": "--budget",
    "--horizons": "--horizon",
}
# Released names of a tracked quantity and of the noise's standard deviation, as in `noise[cases]`.
QUANTITIES = {"reproduction_number": "r_effective"}
UNKNOWNS = {"noise": "sd"}
# The argument `loss` of `track`, `forecast` and `backtest` called the robust likelihood "huber". In a `Series`,
# and in `fit`, that name is Huber's loss on the data's own scale.
FILTER_LOSSES = {"huber": "robust"}


def moved_names(package: str, exported: list[str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package` that finds the names which have left it. They also join `exported`."""
    moved = MOVED[package]
    exported.extend(moved)

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(moved[name]), name)

    return find


def current_unknown(name: str) -> str:
    """The name of an unknown such as `sd[cases]`, given that or its released spelling."""
    role, bracket, column = str(name).partition("[")
    return f"{UNKNOWNS[role]}[{column}" if bracket and role in UNKNOWNS else name


def with_released_columns(table: "pd.DataFrame") -> "pd.DataFrame":
    """`table` with each released column in its old place, and the same values under the new name at the end."""
    released = {
        column: old + str(column).removeprefix(new)
        for old, new in QUANTITIES.items()
        for column in table
        if column in (new, f"{new}_lower", f"{new}_upper")
    }
    return table.rename(columns=released).assign(**{column: table[column] for column in released})
