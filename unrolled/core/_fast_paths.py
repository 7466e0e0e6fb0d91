"""The one place that chooses a fast path. An application registers its own for a kind of problem.

Each gives None where it cannot compute what the plain layers would, and those then run.
"""

from functools import singledispatch
from typing import Any

from torch import Tensor

from unrolled.core._outcome import Checks, Outcome
from unrolled.problems import Estimate


@singledispatch
def fused_answer(problem: object, network: Any, is_asked_for: bool) -> Tensor | None:
    """The answer of a network's last layer."""
    return None


@singledispatch
def fused_outcome(
    problem: object,
    method: Any,
    prefix: Any,
    start: Estimate | None,
    tol: float,
    most: int,
    checks: Checks,
) -> Outcome | None:
    """What a prefix and a repeated layer reach."""
    return None


@singledispatch
def own_solution(
    problem: object, prefix: Any, start: Estimate | None, tol: float, most: int
) -> Any:
    """The `Solution` by the problem's own solver, where the caller names no method."""
    return None


@singledispatch
def reference_solution(problem: object) -> Any:
    """A `Solution` by the fastest solver that there is, and as exact as training needs."""
    return None
