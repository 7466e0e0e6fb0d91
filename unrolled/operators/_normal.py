"""The solve behind every quadratic subproblem: (shift·I + Σ weight·AᵀA) x = rhs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import (
    Scalar,
    as_real,
    epsilon,
    full_precision,
    inner,
    is_free_to_read,
    is_number,
    is_traced,
    per_sample,
    ratio,
    times,
)
from unrolled._utils.warning import warn
from unrolled.errors import ConvergenceWarning
from unrolled.operators._base import Operator
from unrolled.operators._bases import Basis, SingularBasis

Terms = Sequence[tuple[Scalar, Operator]]

_TRACED_ITERATIONS = 100  # a compiled graph cannot test for convergence
_BETWEEN_CHECKS = 10  # on a GPU, which each check synchronises
_MOST_ITERATIONS = 5000


def solve_normal(
    terms: Terms, shift: Scalar, rhs: Tensor, guess: Tensor | None = None, tolerance: float = 0.0
) -> Tensor:
    """Solve in a basis that the operators share, or else by conjugate gradients.

    Those stop at a relative residual of `tolerance`, or at rounding.
    """

    def multiply(x: Tensor) -> Tensor:
        product = times(shift, x)
        for weight, operator in terms:
            product = product + times(weight, operator.adjoint(operator(x)))
        return product

    with full_precision(rhs):
        diagonal = _shared_diagonal(terms, shift, rhs)
        if diagonal is None:
            with torch.no_grad():
                x = _conjugate_gradients(multiply, rhs, guess, tolerance)
            if not torch.is_grad_enabled():
                return x
            return x + _SolveInBackward.apply(rhs - multiply(x), multiply, tolerance)

        basis, values = diagonal
        gains = ratio(torch.ones_like(values), values)
        if basis is None:
            return rhs * gains
        x = basis.filter(rhs, gains)
        if isinstance(basis, SingularBasis):
            # The SVD is detached, as its derivative is infinite at repeated singular values.
            # One step of refinement carries the matrix's gradient, and restores lost digits.
            x = x.detach()
            x = x + basis.filter(rhs - multiply(x), gains.detach())
        return x


def _shared_diagonal(
    terms: Terms, shift: Scalar, like: Tensor
) -> tuple[Basis | None, Tensor] | None:
    basis = None
    values = as_real(per_sample(shift, like), like)
    for weight, operator in terms:
        if is_number(weight, 0):
            continue
        spectrum = operator.gram_spectrum(like)
        if spectrum is None:
            return None
        if spectrum.basis is not None:
            if basis is not None and not basis.matches(spectrum.basis):
                return None
            basis = spectrum.basis
        values = values + spectrum.values * per_sample(weight, like)
    return basis, values


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], rhs: Tensor, guess: Tensor | None, tolerance: float
) -> Tensor:
    x = torch.zeros_like(rhs) if guess is None else guess
    residual = direction = rhs if guess is None else rhs - multiply(x)
    size = inner(residual, residual)
    enough = max(tolerance, 4 * epsilon(rhs)) ** 2 * torch.maximum(inner(rhs, rhs), size)

    def advance(x: Tensor, residual: Tensor, direction: Tensor, size: Tensor) -> tuple[Tensor, ...]:
        active, product = size > enough, multiply(direction)
        length = ratio(size, inner(direction, product)) * active
        residual = residual - times(length, product)
        smaller = inner(residual, residual)
        turned = residual + times(ratio(smaller, size) * active, direction)
        return x + times(length, direction), residual, turned, smaller

    state: tuple[Tensor, ...] = x, residual, direction, size
    if torch.compiler.is_exporting():  # one loop in the graph, which a hundred copies would swamp
        return torch.while_loop(
            lambda count, *state: (count < _MOST_ITERATIONS) & (state[3] > enough).any(),
            lambda count, *state: (count + 1, *advance(*state)),
            (torch.zeros((), dtype=torch.long), *(part.contiguous().clone() for part in state)),
        )[1]
    watched, interval = not is_traced(rhs), 1 if is_free_to_read(rhs) else _BETWEEN_CHECKS
    for count in range(_MOST_ITERATIONS if watched else _TRACED_ITERATIONS):
        if watched and count % interval == 0 and not (state[3] > enough).any():
            return state[0].clone()
        state = advance(*state)
    if watched:
        message = f"a linear solve did not converge in {_MOST_ITERATIONS} iterations"
        warn(message, ConvergenceWarning)
    return state[0]


class _SolveInBackward(torch.autograd.Function):
    """Zero in value, the inverse matrix in derivative: the implicit gradient of a solve."""

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, multiply: Callable[[Tensor], Tensor], tolerance: float
    ) -> Tensor:
        ctx.multiply, ctx.tolerance = multiply, tolerance
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(gradient):
            return _conjugate_gradients(ctx.multiply, gradient, None, ctx.tolerance), None, None
