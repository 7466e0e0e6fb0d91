"""Running layers to a tolerance, and differentiating the solution."""

from unrolled.solver._default_method import DEFAULT_PARTS, default_method
from unrolled.solver._implicit import attach_implicit_gradient
from unrolled.solver._loop import run_to_tolerance
from unrolled.solver._solution import Solution, report
from unrolled.solver._solution import rounded_to_float32 as rounded_to_float32
from unrolled.solver._solution import shaped_solution as shaped_solution
from unrolled.solver._solve import Gradient, require_options, solve

__all__ = [
    "DEFAULT_PARTS",
    "Gradient",
    "Solution",
    "attach_implicit_gradient",
    "default_method",
    "report",
    "require_options",
    "run_to_tolerance",
    "solve",
]
