"""Running layers to a tolerance, and differentiating the solution."""

from unrolled.solver._default_method import DEFAULT_PARTS, default_method
from unrolled.solver._implicit import attach_implicit_gradient
from unrolled.solver._loop import Checks, Outcome, require_finite_measure, run_to_tolerance
from unrolled.solver._solution import Solution, report
from unrolled.solver._solve import Gradient, require_options, solve
from unrolled.solver._watch import Check, Watch, is_watched, note, on_part

__all__ = [
    "DEFAULT_PARTS",
    "Check",
    "Checks",
    "Gradient",
    "Outcome",
    "Solution",
    "Watch",
    "attach_implicit_gradient",
    "default_method",
    "is_watched",
    "note",
    "on_part",
    "report",
    "require_finite_measure",
    "require_options",
    "run_to_tolerance",
    "solve",
]
