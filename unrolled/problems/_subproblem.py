"""One block's subproblem in a splitting method."""

from numbers import Real

import torch
from torch import Tensor

from unrolled._utils.tensors import (
    Scalar,
    as_real,
    between,
    choose,
    epsilon,
    inner,
    is_free_to_read,
    is_number,
    is_traced,
    needs_gradient,
    norm,
    per_sample,
    plus,
    reciprocal,
    times,
)
from unrolled._utils.warning import warn
from unrolled.errors import ConvergenceWarning
from unrolled.functions import Function, quadratic_forms
from unrolled.operators import Identity, Mask, Multiple, Operator, solve_normal

_TOLERANCE = 1e-6  # of the last change, as a share of the whole way
_BETWEEN_CHECKS, _MOST_ITERATIONS = 10, 20_000
USUAL_ITERATIONS = 100


def minimise(
    function: Function,
    operator: Operator,
    target: Tensor,
    penalty: Scalar,
    centre: Tensor,
    proximal_weight: Scalar,
    iterations: int,
) -> Tensor:
    """argmin f(x) + (penalty/2)‖Ax − target‖² + (proximal_weight/2)‖x − centre‖².

    A prox when A is the identity, a linear solve when f is quadratic, and otherwise
    restarted FISTA from `centre`, which autograd follows.
    """
    if isinstance(operator, Multiple) and isinstance(factor := operator.factor, Real) and factor:
        operator, target, penalty = operator.operator, target / factor, penalty * factor**2
    if isinstance(penalty, Tensor) and penalty.ndim == 2 and quadratic_forms(function) is not None:
        roots = penalty.sqrt()  # a penalty for each row
        operator, target, penalty = Mask(roots) @ operator, target * roots, 1.0
    if isinstance(operator, Identity):
        if is_number(proximal_weight, 0):
            return function.prox(target, reciprocal(penalty))
        if isinstance(penalty, Tensor) and penalty.ndim == 2:
            proximal_weight = per_sample(proximal_weight, penalty)
        step = reciprocal(penalty + proximal_weight)
        return function.prox(between(target, centre, proximal_weight * step), step)

    forms = quadratic_forms(function)
    if forms is not None:
        rhs = plus(times(penalty, operator.adjoint(target)), proximal_weight, centre)
        for form in forms:
            rhs = rhs + form.pull
        terms = [*((form.weight, form.operator) for form in forms), (penalty, operator)]
        return solve_normal(terms, proximal_weight, rhs, guess=centre.detach())

    step = 1 / as_real(penalty * operator.norm(centre) ** 2 + proximal_weight, centre)
    x = ahead = centre
    count = centre.real.new_zeros(centre.shape[0])
    loop = InnerLoop(iterations, centre)
    while True:
        slope = times(penalty, operator.adjoint(operator(ahead) - target))
        slope = slope + times(proximal_weight, ahead - centre)
        x, previous = function.prox(ahead - times(step, slope), step), x
        if loop.is_over(x, ahead):
            return x
        count = choose(inner(ahead - x, x - previous) > 0, torch.zeros_like(count), count + 1)
        ahead = x + times(count / (count + 3), x - previous)


class InnerLoop:
    """Counts the iterations of an inner solve, and says when it is over.

    Past the usual count it goes on to a tolerance, or warns. Any other count is a budget.
    """

    def __init__(self, iterations: int, start: Tensor) -> None:
        self.iterations, self.start, self.count = iterations, start, 0

    def is_over(self, new: Tensor, old: Tensor) -> bool:
        self.count += 1
        if self.count < self.iterations:
            # From a warm start the value settles before its derivative does.
            return not needs_gradient(new) and is_free_to_read(new) and self._is_within(0, new, old)
        if self.iterations != USUAL_ITERATIONS or is_traced(new):
            return True
        if self.count % _BETWEEN_CHECKS:
            return False
        if self._is_within(_TOLERANCE, new, old):
            return True
        if self.count >= _MOST_ITERATIONS:
            message = f"an inner solve did not converge in {_MOST_ITERATIONS} iterations"
            warn(f"{message}; lower the step, or set inner_iterations", ConvergenceWarning)
        return self.count >= _MOST_ITERATIONS

    @torch.no_grad()
    def _is_within(self, share: float, new: Tensor, old: Tensor) -> bool:
        allowed = 4 * epsilon(new) * norm(new) + (share and share * norm(new - self.start))
        return bool((norm(new - old) <= allowed).all())
