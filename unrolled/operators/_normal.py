"""The solve behind every quadratic subproblem: (shift·I + Σ weight·AᵀA) x = rhs."""

from functools import partial

import torch
from torch import Tensor

from unrolled._utils.derivatives import Linear, refused_by_name, with_derivative
from unrolled._utils.tensors import (
    Scalar,
    epsilon,
    full_precision,
    inner,
    is_forward_mode,
    is_free_to_read,
    is_traced,
    needs_gradient,
    plus,
    ratio,
    times,
)
from unrolled._utils.warning import warn
from unrolled.errors import ConvergenceWarning
from unrolled.operators._algebra import Adjoint
from unrolled.operators._base import Operator, shared_spectrum
from unrolled.operators._bases import SingularBasis
from unrolled.operators._two_matrices import Terms, dense_inverse

_TRACED_ITERATIONS = 100  # a compiled graph cannot test for convergence
_BETWEEN_CHECKS = 10  # on a GPU, which each check synchronises
_MOST_ITERATIONS = 5000


def _same(x: Tensor) -> Tensor:
    return x


def solve_normal(
    terms: Terms,
    shift: Scalar,
    rhs: Tensor,
    guess: Tensor | None = None,
    tolerance: float = 0.0,
    rough_inverse: Linear = _same,
) -> Tensor:
    """Solve in a basis that the operators share, by dense factors, or else by conjugate gradients.

    Those stop at a relative residual of `tolerance`, or at rounding. `rough_inverse` is their
    preconditioner.
    """

    def multiply(x: Tensor) -> Tensor:
        product = times(shift, x)
        for weight, operator in terms:
            product = plus(product, weight, operator.gram(x))
        return product

    def by_iterating(rhs: Tensor, guess: Tensor | None = None) -> Tensor:
        with torch.no_grad(), full_precision(rhs), refused_by_name("conjugate gradients"):
            given = multiply, rhs.detach(), guess, tolerance, rough_inverse
            return _conjugate_gradients(*given).detach()

    with full_precision(rhs):
        spectrum = shared_spectrum(terms, shift, rhs)
        inverse = dense_inverse(terms, shift, rhs) if spectrum is None else None
        if spectrum is not None:
            basis, gains = spectrum.basis, ratio(torch.ones_like(spectrum.values), spectrum.values)
            if basis is None:
                return rhs * gains
            if not spectrum.is_frozen:
                x = basis.filter(rhs, gains)
                if isinstance(basis, SingularBasis):  # refinement restores the digits that it lost
                    x = x + basis.filter(rhs - multiply(x), gains).detach()
                return x
            # The SVD's own derivative is infinite at repeated singular values.
            inverse = partial(basis.filter, gains=gains.detach())
        if inverse is None:
            x = by_iterating(rhs, guess)
            if not (torch.is_grad_enabled() or is_forward_mode()):
                return x
            return with_derivative(x, rhs - multiply(x), by_iterating, "conjugate gradients")
        x = inverse(rhs.detach())
        residual = rhs - multiply(x)
        x = x + inverse(residual.detach())
        return with_derivative(x, residual, inverse, "a solve with a dense matrix")


def least_norm_solution(operator: Operator, target: Tensor) -> Tensor:
    """The shortest x for which operator(x) is nearest to `target`."""
    rhs = operator.adjoint(target)
    spectrum = operator.gram_spectrum(rhs)
    if not needs_gradient(rhs) or not (spectrum is None or spectrum.is_frozen):
        return solve_normal([(1.0, operator)], 0.0, rhs)
    # A change of the operator turns its null space, which only x = Aᵀ(AAᵀ)⁻¹b shows.
    x = solve_normal([(1.0, operator)], 0.0, rhs).detach()
    reachable = operator(x).detach() + (target - target.detach())
    carrier = operator.adjoint(solve_normal([(1.0, Adjoint(operator))], 0.0, reachable))
    return x + (carrier - carrier.detach())


def _conjugate_gradients(
    multiply: Linear,
    rhs: Tensor,
    guess: Tensor | None,
    tolerance: float,
    rough_inverse: Linear = _same,
) -> Tensor:
    x = torch.zeros_like(rhs) if guess is None else guess
    residual = rhs if guess is None else rhs - multiply(x)
    size = inner(residual, direction := rough_inverse(residual))
    whole = size if guess is None else size.maximum(inner(rhs, rough_inverse(rhs)))
    enough = max(tolerance, 4 * epsilon(rhs)) ** 2 * whole

    def advance(x: Tensor, residual: Tensor, direction: Tensor, size: Tensor) -> tuple[Tensor, ...]:
        active, product = size > enough, multiply(direction)
        length = ratio(size, inner(direction, product)) * active
        residual = residual - times(length, product)
        smaller = inner(residual, descent := rough_inverse(residual))
        turned = descent + times(ratio(smaller, size) * active, direction)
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
