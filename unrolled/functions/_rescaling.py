"""A function of a variable whose entries are in other units."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, per_sample, times
from unrolled.functions._base import Function, QuadraticForm, Scaled, Sum, quadratic_forms
from unrolled.functions._calculus import SeparableSum, Translated
from unrolled.functions._cones import NonNegativeCone, ZeroCone
from unrolled.functions._indicators import Box, Origin
from unrolled.functions._losses import Huber, Logistic, Poisson
from unrolled.functions._norms import L1, ElasticNet, PositiveL1
from unrolled.functions._quadratics import LeastSquares, Linear, SquaredL2, Zero
from unrolled.operators import Identity, Mask, join, solve_normal, split

_BY_ENTRY = (
    Box,
    ElasticNet,
    Huber,
    L1,
    Linear,
    Logistic,
    Origin,
    PositiveL1,
    SquaredL2,
    Zero,
    Poisson,
    NonNegativeCone,
    ZeroCone,
)


def possible_scale(function: Function, scale: Tensor) -> Tensor:
    """`scale` (N or 1, n), evened out over the entries that the function's prox ties together."""
    if isinstance(function, SeparableSum):
        return join(list(map(possible_scale, function.functions, split(scale, function.shapes))))
    if _is_by_entry(function) or quadratic_forms(function) is not None:
        return scale
    return times(scale.flatten(1).log().mean(1).exp(), torch.ones_like(scale))


def rescaled(function: Function, scale: Tensor) -> Function:
    """x ↦ function(scale ⊙ x), for a `possible_scale`."""
    if isinstance(function, SeparableSum):
        blocks = map(rescaled, function.functions, split(scale, function.shapes))
        return SeparableSum(list(blocks), function.shapes)
    if isinstance(function, Sum) and quadratic_forms(function) is not None:
        return Sum([rescaled(term, scale) for term in function.functions])
    return _Rescaled(function, scale)


def _is_by_entry(function: Function) -> bool:
    """Whether its prox takes a step for each entry."""
    if isinstance(function, Scaled) and isinstance(function.factor, Tensor):
        return function.factor.ndim == 0 and _is_by_entry(function.function)
    if isinstance(function, Scaled | Translated):
        return _is_by_entry(function.function)
    if type(function) is LeastSquares:
        return isinstance(function.operator, Identity)
    if isinstance(function, Sum):
        plain = [f for f in function.functions if type(f) in (Box, L1, Linear)]
        return len(plain) == len(function.functions)
    return type(function) in _BY_ENTRY


class _Rescaled(Function):
    def __init__(self, function: Function, scale: Tensor) -> None:
        self.function, self.scale, self.finite = function, scale, function.finite
        self._operator = None
        if (form := function.as_quadratic()) is not None:
            is_plain = isinstance(form.operator, Identity)
            self._operator = Mask(scale) if is_plain else form.operator @ Mask(scale)

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x * self.scale)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        if _is_by_entry(self.function):
            steps = per_sample(step, x) * self.scale.square()
            return self.function.prox(x * self.scale, steps) / self.scale
        if (form := self.as_quadratic()) is not None:
            rhs = x + times(step, form.pull + torch.zeros_like(x))
            return solve_normal([(step * form.weight, form.operator)], 1.0, rhs)
        steps = step * self.scale.flatten(1)[:, 0].square().expand(len(x))
        return self.function.prox(x * self.scale, steps) / self.scale

    def as_quadratic(self) -> QuadraticForm | None:
        form = self.function.as_quadratic()
        if form is None or self._operator is None:
            return None
        return QuadraticForm(form.weight, self._operator, form.pull * self.scale)
