"""The real files, and the fits and networks of the Semarang series that two papers share."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .. import Fits, fit, models, read_cases
from ..fitting import Surrogate, train_surrogate
from .record import Record

# The papers divide Semarang's active cases by their highest count.
UNIT = 2460
POPULATION = 1.65e6
# Five consecutive blocks of 150 rows. The papers print other dates for the last three.
WINDOWS = (
    ("2020-04-09", "2020-09-05"),
    ("2020-09-06", "2021-02-01"),
    ("2021-02-02", "2021-07-01"),
    ("2021-07-02", "2021-11-30"),
    ("2021-12-01", "2022-05-17"),
)
START = {"S": 4, "I": 3}
# The Kalman filters' variances. Of the four observations' variances only I's is used: the rest have no data.
PROCESS_NOISE = np.array([10.0, 10.0, 10.0, 5.0])
OBSERVATION_NOISE = 10.0
INITIAL_VARIANCE = 1000.0
CREDITS = {
    "semarang.csv": "Semarang city government",
    "central_java.csv": "covid19.go.id",
    "west_java.csv": "covid19.go.id",
}


@dataclasses.dataclass
class Sources:
    """The folder in which to look for the real files. `used` names those that were found."""

    folder: Path
    used: set[str] = dataclasses.field(default_factory=set)

    def has(self, name: str, record: Record, parts: str) -> bool:
        """Whether a file is there. If not, `record` says which parts were skipped for want of it."""
        if (self.folder / name).is_file():
            self.used.add(name)
            return True
        record.cautions.append(f"Skipped {parts}: there is no {self.folder / name}.")
        return False

    def between(self, name: str, columns: Sequence[str], first: str, last: str) -> pd.DataFrame:
        """Some columns of a file, from one date to another."""
        cases = read_cases(self.folder / name, columns=list(dict.fromkeys(columns)))
        return cases.loc[cases["date"].between(first, last)].reset_index(drop=True)

    @functools.cached_property
    def semarang(self) -> pd.DataFrame:
        """The `active` cases in the papers' unit."""
        cases = read_cases(self.folder / "semarang.csv", columns=["POSITIF"])
        return pd.DataFrame({"date": cases["date"], "active": cases["POSITIF"] / UNIT})

    def daily(self, windows: Sequence[tuple[str, str]]) -> list[pd.Series]:
        """The active cases on each day of each window, with NaN where there is no report."""
        active = self.semarang.set_index("date")["active"]
        return [pd.Series(active.reindex(pd.date_range(*each))) for each in windows]

    @functools.cached_property
    def fits(self) -> Fits:
        return fit(
            models.SIQR(),
            self.semarang,
            observe={"I": "active"},
            population=POPULATION / UNIT,
            windows=list(WINDOWS),
        )

    @functools.cached_property
    def surrogates(self) -> list[Surrogate]:
        return [train_surrogate(window) for window in self.fits]
