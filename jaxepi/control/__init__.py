"""Optimal control: plans by gradients or by the sweep, scenarios, and the papers' problems."""

from .optimal_control import optimal_control
from .papers import PAPER_PROBLEMS, paper_problem
from .plan import Plan
from .scenarios import Comparison, frontier, scenarios

__all__ = [
    "PAPER_PROBLEMS",
    "Comparison",
    "Plan",
    "frontier",
    "optimal_control",
    "paper_problem",
    "scenarios",
]
