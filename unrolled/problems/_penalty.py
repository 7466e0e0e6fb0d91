"""Penalties that follow a problem's units."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, as_real, choose, norm, ratio, times
from unrolled.functions import Function
from unrolled.operators import Operator
from unrolled.problems._constrained import Constrained
from unrolled.problems._finite_sum import FiniteSum

_ENDLESS_STEP = 1e30


def unit_penalty(problem: Constrained | FiniteSum) -> Tensor:
    """A smooth term's curvature as the constraint sees it, or else `balancing_penalty`."""
    x = problem.start.x
    if isinstance(problem, FiniteSum):
        terms = [(f.smoothness(x), 1.0) for f in problem.functions]
    else:
        x, y, _ = problem.complete(problem.start)
        blocks = (problem.f, problem.A, x), (problem.g, problem.B, y)
        terms = [(f.smoothness(like), A.norm(like)) for f, A, like in blocks]  # type: ignore[misc]
    for curvature, size in terms:
        if isinstance(curvature, Tensor) or curvature:
            unit = ratio(as_real(curvature, x), as_real(size, x) ** 2)
            return unit.where(unit > 0, 1)
    return balancing_penalty(problem)


def balancing_penalty(problem: Constrained | FiniteSum) -> Tensor:
    """The penalty that prices the terms' disagreement as the cheapest way of ending it does."""
    if isinstance(problem, FiniteSum):
        wishes = [_near_minimiser(f, problem.start.x) for f in problem.functions]
        mean = torch.stack(wishes).mean(0)
        distance = norm(*(wish - mean for wish in wishes))
        costs = [f(mean) - f(wish) for f, wish in zip(problem.functions, wishes, strict=True)]
    else:
        f, g, (x, y, _) = problem.f, problem.g, problem.complete(problem.start)
        x, y = _near_minimiser(f, x), _near_minimiser(g, y)
        apart = problem.left(x) - problem.B(y)
        distance = norm(apart)
        costs = [
            f(x - _step_towards(problem.A, apart, x)) - f(x),
            g(y + _step_towards(problem.B, apart, y)) - g(y),
        ]
    penalties = 2 * ratio(ratio(torch.stack(costs).nan_to_num(0, 0, 0).abs(), distance), distance)
    least = penalties.where(penalties > 0, torch.inf).amin(0)
    return least.where(least.isfinite(), 1)


def _near_minimiser(function: Function, like: Tensor) -> Tensor:
    x = torch.zeros_like(like)  # the problem's start may be in any units
    smoothness = function.smoothness(x)
    if smoothness is None:
        # Along a slope that never ends, the prox goes as far as the step takes it.
        far, nearer = function.prox(x, _ENDLESS_STEP), function.prox(x, _ENDLESS_STEP / 100)
        return far.where(far.abs() <= 50 * nearer.abs(), 0)
    # A smooth function's minimiser may be ill-conditioned, or not exist.
    step = _over(10.0, smoothness, x).expand(len(x))
    return choose(step > 0, function.prox(x, step.where(step > 0, 1)), x)


def _step_towards(operator: Operator, target: Tensor, like: Tensor) -> Tensor:
    return times(_over(1.0, operator.norm(like) ** 2, like), operator.adjoint(target))


def _over(numerator: float, denominator: Scalar, like: Tensor) -> Tensor:
    return ratio(as_real(numerator, like), as_real(denominator, like))
