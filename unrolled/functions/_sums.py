"""Sums of functions, and the cases in which their prox has a formula."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, is_traced, per_sample
from unrolled.errors import NotApplicableError
from unrolled.functions._base import Function, QuadraticForm
from unrolled.functions._calculus import Scaled
from unrolled.functions._indicators import Box
from unrolled.functions._losses import Huber, Logistic
from unrolled.functions._norms import L1, ElasticNet, GroupL21
from unrolled.operators import Identity, solve_normal

_BY_ENTRY = (L1, ElasticNet, Huber, Logistic, Box)


class Sum(Function):
    """A sum of functions of one variable. Write it as `f + g`.

        Σᵢ fᵢ(x)

    It has a prox if all terms are quadratic. Otherwise, beside any `SquaredL2`, `Linear` or plain
    `LeastSquares`, it may hold one function; or `L1` and `GroupL21`; or a `Box` and a function that
    treats each entry alone. For any other sum, pose a `FiniteSum`.

    Args:
        functions: The terms.
    """

    def __init__(self, functions: Sequence[Function]) -> None:
        self.functions: tuple[Function, ...] = tuple(
            term for each in functions for term in _terms(each)
        )
        self.finite = all(function.finite for function in self.functions)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([f(x) for f in self.functions]).sum(0)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        forms = [f.as_quadratic() for f in self.functions]
        squares = [form for form in forms if form is not None]
        others = [f for f, form in zip(self.functions, forms, strict=True) if form is None]
        for form in squares:
            x = x + per_sample(step, x) * form.pull
        if not others:
            return solve_normal([(step * form.weight, form.operator) for form in squares], 1.0, x)
        stiffness: Scalar = 1.0
        for form in squares:
            spectrum = form.operator.gram_spectrum(x)
            if spectrum is None or spectrum.basis is not None:
                raise self._refusal()
            gain = 1.0 if isinstance(form.operator, Identity) else spectrum.values.flatten()
            stiffness = stiffness + step * form.weight * gain
        x = x / per_sample(stiffness, x)
        for function in self._in_order(others):
            x = function.prox(x, step / stiffness)
        return x

    def gradient(self, x: Tensor) -> Tensor:
        return torch.stack([f.gradient(x) for f in self.functions]).sum(0)

    def smoothness(self, like: Tensor) -> Scalar | None:
        constants = [f.smoothness(like) for f in self.functions]
        known = [constant for constant in constants if constant is not None]
        return sum(known[1:], known[0]) if len(known) == len(constants) else None

    def _in_order(self, functions: list[Function]) -> list[Function]:
        """Those whose proxes, one after the other, give the prox of their sum (Yu 2013)."""
        if len(functions) == 1:
            return functions
        for pair in (functions, functions[::-1]) if len(functions) == 2 else ():
            first, second = (type(_unscaled(function)) for function in pair)
            if (first, second) in ((L1, GroupL21), (L1, L1)):
                return pair
            if first in _BY_ENTRY and second is Box:
                return pair
        raise self._refusal()

    def _refusal(self) -> NotApplicableError:
        names = [type(_unscaled(function)).__name__ for function in self.functions]
        return NotApplicableError(
            f"{' + '.join(names)} has no prox, so its terms must be split. Pose two as "
            "Constrained(f, g, x=start), or any number, with the problem's other terms, as "
            f"FiniteSum([{', '.join(f'{name}(…)' for name in names)}, …], start)"
        )


def quadratic_forms(function: Function) -> list[QuadraticForm] | None:
    """The form of each term, if all are quadratic."""
    forms = [term.as_quadratic() for term in _terms(function)]
    return None if any(form is None for form in forms) else list(filter(None, forms))


def _terms(function: Function) -> Sequence[Function]:
    if isinstance(function, Scaled) and isinstance(_unscaled(function), Sum):
        return [Scaled(term, function.factor) for term in _terms(function.function)]
    return function.functions if isinstance(function, Sum) else [function]


def _unscaled(function: Function) -> Function:
    return _unscaled(function.function) if isinstance(function, Scaled) else function


def is_constraint(function: Function, like: Tensor) -> bool:
    """Whether it is infinite somewhere. Of a user's function that does not say, try two points."""
    if function.finite:
        return False
    if type(function).__module__.startswith("unrolled.") or is_traced(like):
        return True
    far = torch.full_like(like, 1e9)
    try:
        return not all(function(x).isfinite().all() for x in (far, -far))
    except (NotImplementedError, NotApplicableError):
        return False
