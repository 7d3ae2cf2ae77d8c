"""`Trial`: what `closed_loop` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.results.result import Result
from ...core.results.stored_names import storable
from ...core.text import cell_text
from ..plan import Plan

if TYPE_CHECKING:
    import pandas as pd


@storable("Trial")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trial(Result):
    """How three policies fared on the same draws: `feedback`, the `fixed plan`, and the best `threshold rule`.

    Attributes:
        costs: By policy, the cost of each outbreak.
        usage: By policy, the most that each outbreak took of any cap on each day. Above 1 a cap is broken.
        controls: By policy, each control of shape `(outbreaks, intervals, *groups)`.
        thresholds: A row for each setting of the rule: its `threshold` in reports a day, its `strength` as a share
            of full effort, its mean `cost`, the share of outbreaks in which a cap is `broken`, and if it is the `best`.
        plan: The fixed plan.
        replans: How many of the feedback's searches ended with each status.
        settings: The reporting, the risk and the seed.
    """

    costs: dict[str, np.ndarray]
    usage: dict[str, np.ndarray]
    controls: dict[str, dict[str, np.ndarray]]
    thresholds: "pd.DataFrame"
    plan: Plan
    replans: dict[str, int]
    settings: dict[str, Any]

    @property
    def status(self) -> str:
        """`"complete"`, or `"incomplete"` if over 1% of the feedback's searches failed to converge."""
        return "complete" if self._unsolved <= 0.01 * sum(self.replans.values()) else "incomplete"

    @property
    def _unsolved(self) -> int:
        return sum(
            count for status, count in self.replans.items() if status not in ("converged", "infeasible")
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each `policy`: its mean `cost` and `cost_se`, the share of outbreaks in which a cap is `broken`,
        and the `median_usage` and `worst_usage` of the caps.
        """
        import pandas as pd

        rows = []
        for policy, costs in self.costs.items():
            highest = self.usage[policy].max(1)
            row = {"policy": policy, "cost": costs.mean(), "cost_se": costs.std(ddof=1) / np.sqrt(len(costs))}
            usage = {"median_usage": np.median(highest), "worst_usage": highest.max()}
            rows.append(row | {"broken": np.mean(highest > 1)} | usage)
        return pd.DataFrame(rows)

    def findings(self) -> list[str]:
        """What each policy costs, and how often it breaks a cap."""
        best = self.thresholds[self.thresholds["best"]].iloc[0]
        names = {
            "feedback": f"In {len(self.costs['feedback']):,} simulated outbreaks, planning again at each report",
            "fixed plan": "Keeping to the first plan",
            "threshold rule": f"The best threshold rule, {best['strength']:.0%} of full effort while reports average "
            f"over {cell_text(float(best['threshold']))} a day,",
        }
        return [
            f"{names[row['policy']]} costs {cell_text(row['cost'])} on average, "
            f"and breaks a cap in {row['broken']:.1%}."
            for row in self.to_frame().to_dict("records")
        ]

    def cautions(self) -> list[str]:
        """What the trial assumes, and any searches that failed."""
        said = [
            "The feedback's filter knows the model's form and how cases are reported, and the true rates never change. "
            "The threshold rule was tuned on the outbreaks that it is judged on, which flatters it."
        ]
        if self._unsolved:
            said.append(
                f"{self._unsolved:,} of the feedback's {sum(self.replans.values()):,} searches did not converge. "
                "It then used the best plan that it had."
            )
        return said

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)
