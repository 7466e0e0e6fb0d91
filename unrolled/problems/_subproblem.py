"""One block's subproblem in a splitting method."""

import torch
from torch import Tensor

from unrolled._utils.tensors import (
    Scalar,
    as_real,
    choose,
    epsilon,
    inner,
    is_free_to_read,
    norm,
    times,
)
from unrolled.functions import Function
from unrolled.operators import Identity, Operator, solve_normal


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

    A prox when A is the identity, a linear solve when f is quadratic, and otherwise up to
    `iterations` steps of restarted FISTA from `centre`, which autograd follows.
    """
    if isinstance(operator, Identity):
        stiffness = penalty + proximal_weight
        mean = target + times(proximal_weight / stiffness, centre - target)
        return function.prox(mean, 1 / stiffness)

    form = function.as_quadratic()
    if form is not None:
        rhs = form.pull + times(penalty, operator.adjoint(target)) + times(proximal_weight, centre)
        terms = [(form.weight, form.operator), (penalty, operator)]
        return solve_normal(terms, proximal_weight, rhs, guess=centre.detach())

    step = 1 / as_real(penalty * operator.norm(centre) ** 2 + proximal_weight, centre)
    x = ahead = centre
    count = centre.real.new_zeros(centre.shape[0])
    for _ in range(iterations):
        slope = times(penalty, operator.adjoint(operator(ahead) - target))
        slope = slope + times(proximal_weight, ahead - centre)
        x, previous = function.prox(ahead - times(step, slope), step), x
        if is_settled(x, ahead):
            break
        count = choose(inner(ahead - x, x - previous) > 0, torch.zeros_like(count), count + 1)
        ahead = x + times(count / (count + 3), x - previous)
    return x


def is_settled(new: Tensor, old: Tensor) -> bool:
    """Whether an inner iteration may stop early.

    Never while a gradient is recorded: from a warm start the value settles before its
    derivative does.
    """
    if new.requires_grad or not is_free_to_read(new):
        return False
    return bool((norm(new - old) <= 4 * epsilon(new) * norm(new)).all())
