"""Running layers to a tolerance, and differentiating the solution."""

from unrolled.solver._implicit import attach_implicit_gradient
from unrolled.solver._loop import (
    FIRST_CHECK,
    Gradient,
    Outcome,
    Solution,
    next_check,
    report,
    require_finite_measure,
    require_options,
    run_to_tolerance,
    solve,
)

__all__ = [
    "FIRST_CHECK",
    "Gradient",
    "Outcome",
    "Solution",
    "attach_implicit_gradient",
    "next_check",
    "report",
    "require_finite_measure",
    "require_options",
    "run_to_tolerance",
    "solve",
]
