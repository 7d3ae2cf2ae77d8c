"""`Comparison`: plans side by side."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import unknown_name
from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.text import cell_text
from ..plan import Plan

if TYPE_CHECKING:
    import pandas as pd


@storable("Comparison")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result, Mapping[Any, Plan]):
    """Plans by scenario, such as `"masks+treatment"` and `"none"`, by weight, or by region.

    Attributes:
        plans: The plans, which are also this mapping's items.
        part: For a frontier, the part of the cost that the weights multiply.
        by: What the keys are, if they are not scenarios or weights: `region`, `window` or `draw`.
        price: If the plans share a limit, how much their total cost would fall with one more unit of it.
    """

    plans: dict[Any, Plan]
    part: str | None = None
    by: str | None = None
    price: float | None = None

    @property
    def _key(self) -> str:
        return self.by or ("scenario" if self.part is None else "weight")

    def __getitem__(self, key: Any) -> Plan:
        if key not in self.plans:
            raise unknown_name(self._key, key, self.plans)
        return self.plans[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.plans)

    def __len__(self) -> int:
        return len(self.plans)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each plan: its key, `status`, `cost`, parts as `cost_NAME`, and outcomes.

        A frontier's weighted part is shown before weighting, so that its rows can be compared. Where they
        apply, there are also `risk`, `rounding_cost`, and each plan's `share` of a shared limit.
        """
        import pandas as pd

        rows = []
        for key, plan in self.plans.items():
            parts = {f"cost_{n}": value / key if n == self.part else value for n, value in plan.parts.items()}
            first = {self._key: key, "status": plan.status, "cost": plan.cost}
            last = {
                "risk": plan.risk,
                "rounding_cost": plan.rounding_cost,
                "share": plan.settings.get("share"),
            }
            last = {name: value for name, value in last.items() if value is not None}
            rows.append(first | (parts if len(parts) > 1 or self.part else {}) | plan.outcomes() | last)
        return pd.DataFrame(rows)

    @property
    def status(self) -> np.ndarray:
        """Each plan's status."""
        return np.array([plan.status for plan in self.plans.values()])

    def findings(self) -> list[str]:
        """Each plan's cost and the infections that it averts, or why there is none. Regions have what to do too."""
        said = self._in_all() if self.by else []
        for key, plan in self.plans.items():
            name = f"With {key}" if self.part is None else f"At weight {key:g}"
            name = f"For {key if self.by == 'region' else f'{self.by} {key}'}" if self.by else name
            averted = plan.outcomes()["infections_averted"]
            gain = f" and averts {cell_text(averted)} infections" if np.isfinite(averted) else ""
            outcome = (
                f"the best plan costs {cell_text(plan.cost)}{gain}"
                if plan.converged
                else f"the search ended as {plan.status}"
            )
            actions = plan.findings()[: len(plan.controls)] if self.by and plan.converged else []
            said.append(" ".join([f"{name}, {outcome}.", *actions]))
        return said

    def _in_all(self) -> list[str]:
        good = [plan for plan in self.plans.values() if plan.converged]
        averted = float(sum(plan.outcomes()["infections_averted"] for plan in good))
        adds_up = self.by == "region" and good and np.isfinite(averted)
        together = f" Together they avert {cell_text(averted)} infections." if adds_up else ""
        said = [f"{len(good):,} of {len(self):,} plans converged.{together}"]
        if self.price is not None:
            worth = f"One more unit of the shared limit would save {cell_text(self.price)} of the total cost."
            said.append(worth if self.price else "The shared limit does not bind.")
        return said

    def cautions(self) -> list[str]:
        """Which plans are no answer, and what to bear in mind for all the others."""
        counts = collections.Counter(status for status in self.status if status != "converged")
        said = [
            f"{count:,} plan(s) ended as {status}, and are no answer." for status, count in counts.items()
        ]
        doubts = [plan.cautions() for plan in self.plans.values() if plan.converged]
        rising = sum(any(text.startswith("Infection is ") for text in each) for each in doubts)
        said += [text for each in doubts[:1] for text in each if not text.startswith("Infection is ")]
        later = f"Infection is rising or high at the end of {rising:,} plan(s), so what they avert may only be put off."
        return said + [later] * bool(rising)

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)
