"""Coefficients as functions of the iteration number: constant, a paper's rule, or learned."""

from unrolled.schedules._coefficients import Coefficients
from unrolled.schedules._rules import Constant, Nesterov, Power, Rule, Table, Vanishing
from unrolled.schedules._schedule import Schedule, Verdict, YosidaSchedule
from unrolled.schedules._theorems import largest_relaxation

__all__ = [
    "Coefficients",
    "Constant",
    "Nesterov",
    "Power",
    "Rule",
    "Schedule",
    "Table",
    "Vanishing",
    "Verdict",
    "YosidaSchedule",
    "largest_relaxation",
]
