"""What recomputing one paper leaves: printed values beside ours, tables, figures, and what was left out."""

import dataclasses
import decimal
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report import style


@dataclasses.dataclass
class Record:
    """One paper's results. `figures` holds each figure with its caption."""

    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: dict[str, tuple[Figure, str]] = dataclasses.field(default_factory=dict)
    cautions: list[str] = dataclasses.field(default_factory=list)

    def compare(self, item: str, printed: str, ours: Any, reason: str = "") -> None:
        """Set a value as the paper prints it beside ours. `reason` is shown only if they differ."""
        value, ours = float(printed), float(ours)
        last_digit = 10.0 ** int(decimal.Decimal(printed).as_tuple().exponent)
        # Digits beyond the seventh show the paper's own rounding errors.
        agrees = abs(ours - value) <= max(last_digit / 2, 1e-7 * abs(value))
        self.rows.append(
            {
                "item": item,
                "printed": value,
                "ours": ours,
                "agrees": agrees,
                "reason": "" if agrees else reason,
            }
        )

    def panels(self, name: str, caption: str, count: int, columns: int = 3) -> list[Axes]:
        """The axes of a new figure."""
        figure, axes = style.panels(count, columns=columns)
        self.figures[name] = (figure, caption)
        return axes

    def require_converged(self, table: pd.DataFrame, what: str) -> None:
        """Make sure that a search which stopped short is not taken for an answer."""
        if failed := sum(status != "converged" for status in table["status"]):
            self.cautions.append(f"{failed} of {len(table)} {what} did not converge. See their status.")

    def agreement(self) -> str:
        """How many of the printed values ours agree with."""
        values = self.to_frame()
        return f"ours agree with {values['agrees'].sum()} of {len(values)} printed values, to the digits printed."

    def to_frame(self) -> pd.DataFrame:
        """A row for each printed value."""
        return pd.DataFrame(self.rows)
