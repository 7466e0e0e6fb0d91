"""The function interface, and what `*`, `+` and `conjugate` make."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.checks import require_positive
from unrolled._utils.tensors import Scalar, epsilon, is_traced, per_sample, times
from unrolled.errors import NotApplicableError
from unrolled.operators import Identity, Operator, solve_normal


class QuadraticForm(NamedTuple):
    """(weight/2)·‖operator(x)‖² − <pull, x>, up to a constant."""

    weight: Scalar
    operator: Operator
    pull: Tensor | float


class Function(ABC):
    """A closed convex function of each sample in a batch.

    Subclass it for your own term, and give `__call__` and `prox`. Gradient methods also need
    `gradient` and `smoothness`. A duality gap needs `conjugate_value`, `dual_scale`, and the flags
    `finite` and `coercive`. Functions combine as `f + g` and `2 * f`.

    Example:
        >>> unrolled.functions.L1(1.0).prox(torch.tensor([[3.0, 0.5]]), step=1.0)
        tensor([[2., 0.]])
    """

    finite = False
    """Whether the value is finite everywhere."""
    coercive = False
    """Whether every point, scaled by `dual_scale`, lies in the conjugate's domain."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The value at `x`, one for each sample."""

    @abstractmethod
    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """The u that minimises `step`·f(u) + ½‖u − `x`‖²."""

    def conjugate_value(self, u: Tensor) -> Tensor:
        """f*(`u`), the supremum over x of ⟨u, x⟩ − f(x)."""
        raise NotApplicableError(f"{type(self).__name__} has no formula for its conjugate")

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        """The prox of `step`·f* at `u`. By default it comes from Moreau's identity."""
        return u - times(step, self.prox(times(1 / step, u), 1 / step))

    def dual_scale(self, u: Tensor) -> Tensor:
        """A factor in [0, 1] for each sample that brings `u` into the conjugate's domain."""
        return u.real.new_ones(u.shape[0])

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient at `x`, for a smooth function."""
        raise NotApplicableError(f"{type(self).__name__} is not smooth, so it has no gradient")

    def smoothness(self, like: Tensor) -> Scalar | None:
        """The gradient's Lipschitz constant on inputs shaped as `like`; None if not smooth."""
        return None

    def conjugate(self) -> "Function":
        """The convex conjugate, as a function."""
        return Conjugate(self)

    def _may_follow(self, first: "Function") -> bool:
        """Whether its prox after that of `first` is the prox of their sum."""
        return False

    def __rmul__(self, factor: Scalar) -> "Function":
        return Scaled(self, factor)

    def __mul__(self, factor: Scalar) -> "Function":
        return self.__rmul__(factor)

    def __add__(self, other: "Function") -> "Function":
        return Sum([self, other]) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        return self if other == 0 else NotImplemented  # where Python's `sum` begins

    def as_quadratic(self) -> QuadraticForm | None:
        """Its terms if it is quadratic, so that a subproblem is a linear solve; or else None."""
        return None


class Scaled(Function):
    """A positive multiple of a function. Write it as `factor * f`.

        factor·f(x)

    Args:
        function: f.
        factor: A positive number, or one for each sample.
    """

    def __init__(self, function: Function, factor: Scalar) -> None:
        if not isinstance(factor, Tensor):  # a layer's tensor is positive by construction
            require_positive(factor, "the factor")
        self.function, self.factor = function, factor
        self.finite, self.coercive = function.finite, function.coercive

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x) * self.factor

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(x, step * self.factor)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self.function.conjugate_value(times(1 / self.factor, u)) * self.factor

    def dual_scale(self, u: Tensor) -> Tensor:
        return self.function.dual_scale(times(1 / self.factor, u))

    def gradient(self, x: Tensor) -> Tensor:
        return times(self.factor, self.function.gradient(x))

    def smoothness(self, like: Tensor) -> Scalar | None:
        constant = self.function.smoothness(like)
        return None if constant is None else constant * self.factor

    def as_quadratic(self) -> QuadraticForm | None:
        form = self.function.as_quadratic()
        if form is None:
            return None
        pull = times(self.factor, form.pull) if isinstance(form.pull, Tensor) else 0.0
        return QuadraticForm(form.weight * self.factor, form.operator, pull)


class Conjugate(Function):
    """The convex conjugate, for posing a dual problem. Write it as `f.conjugate()`.

        f*(u) = sup over x of ⟨u, x⟩ − f(x)

    Args:
        function: f.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        return self.function.conjugate_value(x)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.conjugate_prox(x, step)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self.function(u)

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(u, step)

    def conjugate(self) -> Function:
        return self.function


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
            first, second = map(_unscaled, pair)
            if second._may_follow(first):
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


def indicator(excess: Tensor, size: Scalar) -> Tensor:
    """Zero where `excess` is no more than rounding on numbers of this size, else infinity."""
    inside = excess <= 256 * epsilon(excess) * size
    return torch.zeros_like(excess).masked_fill(~inside, torch.inf)


def fit_within(size: Tensor, limit: Scalar) -> Tensor:
    """min(1, limit / size), with finite gradients at zero."""
    outside = size > limit
    return torch.where(outside, limit / torch.where(outside, size, 1), 1)
