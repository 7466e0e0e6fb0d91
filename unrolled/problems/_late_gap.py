"""A duality gap for a finished solve, where one exists only near the solution."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from unrolled._utils.tensors import inner, norm, ratio, times
from unrolled.errors import NotApplicableError
from unrolled.functions import Function, LeastSquares
from unrolled.operators import Identity
from unrolled.problems._base import Estimate, Problem, relative_gap
from unrolled.problems._constrained import Constrained


@torch.no_grad()
def late_gap(problem: Problem, estimate: Estimate) -> Tensor:
    """The least gap over the dual points that `estimate` suggests; infinite if none is feasible."""
    gap = Problem.gap(problem, estimate)
    if not isinstance(problem, Constrained) or not isinstance(problem.B, Identity):
        return gap
    with suppress(NotApplicableError):  # a function may lack its value or its conjugate
        primal = problem.objective(problem.answer(estimate))
        for dual in _lower_bounds(problem, estimate):
            gap = gap.fmin(relative_gap(primal - dual, primal))
    return gap


def _lower_bounds(problem: Constrained, estimate: Estimate) -> Iterator[Tensor]:
    f, g, (x, y, z) = problem.f, problem.g, problem.complete(estimate)
    is_sum = isinstance(problem.A, Identity) and problem.c is None
    for fit, other, at in ((f, g, x), (g, f, y)) if is_sum else ():
        if isinstance(fit, LeastSquares):
            misfit = fit.misfit(at)
            pull = -fit.operator.adjoint(misfit)
            scale = other.dual_scale(pull)
            misfit, pull = times(scale, misfit), times(scale, pull)
            yield -inner(misfit, misfit / 2 + fit.target) - other.conjugate_value(pull)
    fits = [(each.operator, at) for each, at in ((f, x), (g, y)) if isinstance(each, LeastSquares)]
    if all(operator.gram_spectrum(at) is not None for operator, at in fits):  # or it would be slow
        yield problem.dual_objective(_subgradient(g, y, z))
        if isinstance(problem.A, Identity):
            yield problem.dual_objective(-_subgradient(f, x, -z))


def _subgradient(function: Function, x: Tensor, guess: Tensor) -> Tensor:
    """One that is exact at a point near `x`, and so lies in the conjugate's domain."""
    step = ratio(norm(x), norm(guess))
    step = step.where(step > 0, 1)
    moved = x + times(step, guess)
    return times(1 / step, moved - function.prox(moved, step))
