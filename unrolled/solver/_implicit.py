"""Differentiation through the fixed-point equation u = T(u, θ) instead of the iterations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import (
    Point,
    as_real,
    choose,
    epsilon,
    is_forward_mode,
    map_tensors,
    norm,
)
from unrolled._utils.warning import warn
from unrolled.accelerations import combined, flattened, shaped_as
from unrolled.core import Layer
from unrolled.errors import ConvergenceWarning, NotApplicableError
from unrolled.problems import Estimate, Problem

_MOST_ITERATIONS = 5000
_MEMORY, _MOST_REMEMBERED_VALUES = 20, 2**19  # on more, mixing costs more than it saves
_PATIENCE = 40


def attach_implicit_gradient(
    problem: Problem, method: Layer, estimate: Estimate, tol: float
) -> Tensor:
    """The estimate's answer, with the derivative that the exact solution has."""
    return problem.answer(with_implicit_gradient(problem, method, estimate, tol))


def with_implicit_gradient(
    problem: Problem, method: Layer, estimate: Estimate, tol: float
) -> Estimate:
    """The same for all of `estimate`."""
    if is_forward_mode():
        raise NotApplicableError("a solve that begins near its solution has no forward derivative")
    estimate = map_tensors(Tensor.detach, estimate)
    if not torch.is_grad_enabled():
        return estimate
    bound = method.bind(problem, estimate, as_real(1.0, estimate.x))
    point = method.step.start(bound.problem, estimate, bound.coefficients)
    leaves = tuple(part.detach().requires_grad_() for part in point)
    image, _ = bound.apply(tuple(part.detach() for part in point))
    if not any(part.requires_grad for part in image):
        return estimate
    fixed = _FixedPoint.apply((bound.apply(leaves)[0], leaves, tol), *image)

    def carried(value: Any, carrier: Any) -> Any:
        return value if value is None or carrier is None else value + (carrier - carrier.detach())

    return Estimate._make(map(carried, estimate, bound.apply(fixed)[1]))


class _FixedPoint(torch.autograd.Function):
    """Takes T(u) to u, as if they were equal; its backward pass solves v = g + (∂T/∂u)ᵀv."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[Point, Point, float], *image: Tensor) -> Point:
        ctx.graph = graph
        ctx.save_for_backward(*image)
        # T(u) may lie across a kink from u. Then g would not suit ∂T/∂u, and no v would exist.
        return tuple(part.detach().clone() for part in graph[1])

    @staticmethod
    @first_order('an implicit gradient; use gradient="unrolled", and no warm start')
    @in_full_precision
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        image, leaves, tol = ctx.graph
        first = flattened(gradient)
        is_finite = first.isfinite().all(1, keepdim=True)
        first = first.where(is_finite, 0)

        def again(v: Tensor) -> Tensor:
            return first + flattened(_pull_back(image, leaves, shaped_as(v, gradient)))

        # A gap of tol leaves the point itself about √tol away, which limits the gradient too.
        enough = max(tol**0.5 / 10, 16 * epsilon(first))
        # An overflow stays in its own sample, where a loss scaler looks for it.
        found = _fixed_point(again, first, enough, tol).where(is_finite, torch.nan)
        return None, *shaped_as(found, gradient)


def _fixed_point(again: Callable[[Tensor], Tensor], v: Tensor, enough: float, aim: float) -> Tensor:
    """By Anderson's acceleration, until the relative residual is `enough`.

    A slow contraction hides a large error in a small residual. So it goes on towards `aim` while
    that is cheap, which it is on the small problems that a long memory solves outright.
    """
    memory = min(_MEMORY, max(2, _MOST_REMEMBERED_VALUES // v.numel()))
    results = residuals = v.new_zeros(len(v), memory, v.shape[1])
    is_kept, size, best = results[..., 0], norm(v), v
    least, last = torch.full_like(size, torch.inf), _MOST_ITERATIONS
    for count in range(_MOST_ITERATIONS):
        result = again(v)
        residual = result - v
        error = norm(residual)
        best, least = choose(error < least, result, best), error.fmin(least)
        if (least <= enough * size).all():
            last = min(last, count + _PATIENCE * (memory == _MEMORY))
            if count >= last or (least <= max(aim / 100, 4 * epsilon(v)) * size).all():
                return best
        failed = ~(error <= 10 * least)
        v = choose(failed, best, combined(result, residual, results, residuals, is_kept))
        pairs = (result, results), (residual, residuals), (torch.ones_like(size), is_kept)
        results, residuals, is_kept = (torch.cat([a[:, None], b[:, :-1]], 1) for a, b in pairs)
        is_kept = is_kept * ~failed[:, None]
    message = f"the implicit gradient did not converge in {_MOST_ITERATIONS} iterations"
    warn(message, ConvergenceWarning)
    return best


def _pull_back(image: Point, leaves: Point, v: Sequence[Tensor]) -> Point:
    pairs = [pair for pair in zip(image, v, strict=True) if pair[0].requires_grad]
    outputs, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, leaves, weights, retain_graph=True, materialize_grads=True)
