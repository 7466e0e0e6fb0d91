"""Coefficients as functions of the iteration number: constant, a paper's rule, or learned."""

from unrolled.schedules import theorems as theorems
from unrolled.schedules._coefficients import RANGES as RANGES
from unrolled.schedules._coefficients import Coefficients
from unrolled.schedules._coefficients import is_factor as is_factor
from unrolled.schedules._coefficients import non_negative as non_negative
from unrolled.schedules._coefficients import positive as positive
from unrolled.schedules._coefficients import up_to_one as up_to_one
from unrolled.schedules._rules import Constant, Nesterov, Own, Power, Rule, Table, Vanishing
from unrolled.schedules._rules import Learned as Learned
from unrolled.schedules._rules import RuleLike as RuleLike
from unrolled.schedules._rules import as_rule as as_rule
from unrolled.schedules._rules import damping_of as damping_of
from unrolled.schedules._rules import level_weights as level_weights
from unrolled.schedules._rules import range_of as range_of
from unrolled.schedules._schedule import Schedule, Verdict, YosidaSchedule
from unrolled.schedules._schedule import Theorem as Theorem
from unrolled.schedules._schedule import all_at_once as all_at_once
from unrolled.schedules._schedule import depth_of as depth_of
from unrolled.schedules._schedule import put_theorem as put_theorem
from unrolled.schedules._schedule import rows_of as rows_of
from unrolled.schedules._schedule import set_depth as set_depth
from unrolled.schedules._schedule import theorem_of as theorem_of
from unrolled.schedules.theorems import largest_relaxation

__all__ = [
    "Coefficients",
    "Constant",
    "Nesterov",
    "Own",
    "Power",
    "Rule",
    "Schedule",
    "Table",
    "Vanishing",
    "Verdict",
    "YosidaSchedule",
    "largest_relaxation",
]
