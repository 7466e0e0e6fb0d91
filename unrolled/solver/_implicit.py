"""Differentiation through the fixed-point equation u = T(u, θ) instead of the iterations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.ambient import shielded
from unrolled._utils.tensors import Point, add_scaled, as_real, epsilon, norm
from unrolled._utils.warning import warn
from unrolled.core import Layer
from unrolled.errors import ConvergenceWarning
from unrolled.problems import Estimate, Problem

_MOST_ITERATIONS = 5000


def attach_implicit_gradient(
    problem: Problem, method: Layer, estimate: Estimate, tol: float
) -> Tensor:
    """The estimate's answer, with the derivative that the exact solution has."""
    bound = method.bind(problem, estimate, as_real(1.0, estimate.x))
    point = method.step.start(bound.problem, estimate, bound.coefficients)
    leaves = tuple(part.detach().requires_grad_() for part in point)
    answer = problem.answer(estimate).detach()
    image, _ = bound.apply(tuple(part.detach() for part in point))
    if not any(part.requires_grad for part in image):
        return answer
    fixed = _FixedPoint.apply((bound.apply(leaves)[0], leaves, tol), *image)
    carrier = problem.answer(bound.apply(fixed)[1])
    return answer + (carrier - carrier.detach())


class _FixedPoint(torch.autograd.Function):
    """Takes T(u) to u, as if they were equal; its backward pass solves v = g + (∂T/∂u)ᵀv."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[Point, Point, float], *image: Tensor) -> Point:
        ctx.graph = graph
        # T(u) may lie across a kink from u. Then g would not suit ∂T/∂u, and no v would exist.
        return tuple(part.detach().clone() for part in graph[1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    @shielded
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        image, leaves, tol = ctx.graph
        # A gap of tol leaves the point itself about √tol away, which limits the gradient too.
        enough = max(tol**0.5 / 10, 16 * epsilon(gradient[0])) * norm(*gradient)
        # The series Σ (∂T/∂u)ᵀⁿ g, which converges because T is averaged.
        v = term = gradient
        for _ in range(_MOST_ITERATIONS):
            term = _pull_back(image, leaves, term)
            v = add_scaled(v, 1.0, term)
            if (norm(*term) <= enough).all():
                break
        else:
            message = f"the implicit gradient did not converge in {_MOST_ITERATIONS} iterations"
            warn(message, ConvergenceWarning)
        return None, *v


def _pull_back(image: Point, leaves: Point, v: Sequence[Tensor]) -> Point:
    pairs = [pair for pair in zip(image, v, strict=True) if pair[0].requires_grad]
    outputs, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, leaves, weights, retain_graph=True, materialize_grads=True)
