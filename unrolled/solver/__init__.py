"""Running layers to a tolerance, and differentiating the solution."""

from unrolled.solver._implicit import attach_implicit_gradient
from unrolled.solver._loop import (
    Checks,
    Gradient,
    Outcome,
    Solution,
    report,
    require_finite_measure,
    require_options,
    run_to_tolerance,
    solve,
)

__all__ = [
    "Checks",
    "Gradient",
    "Outcome",
    "Solution",
    "attach_implicit_gradient",
    "report",
    "require_finite_measure",
    "require_options",
    "run_to_tolerance",
    "solve",
]
