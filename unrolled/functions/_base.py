"""The function interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, epsilon, times
from unrolled.errors import NotApplicableError
from unrolled.operators import Operator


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
        from unrolled.functions._calculus import Conjugate

        return Conjugate(self)

    def __rmul__(self, factor: Scalar) -> "Function":
        from unrolled.functions._calculus import Scaled

        return Scaled(self, factor)

    def __mul__(self, factor: Scalar) -> "Function":
        return self.__rmul__(factor)

    def __add__(self, other: "Function") -> "Function":
        from unrolled.functions._sums import Sum

        return Sum([self, other]) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        return self if other == 0 else NotImplemented  # where Python's `sum` begins

    def as_quadratic(self) -> QuadraticForm | None:
        """Its terms if it is quadratic, so that a subproblem is a linear solve; or else None."""
        return None


def indicator(excess: Tensor, size: Scalar) -> Tensor:
    """Zero where `excess` is no more than rounding on numbers of this size, else infinity."""
    inside = excess <= 256 * epsilon(excess) * size
    return torch.zeros_like(excess).masked_fill(~inside, torch.inf)


def fit_within(size: Tensor, limit: Scalar) -> Tensor:
    """min(1, limit / size), with finite gradients at zero."""
    outside = size > limit
    return torch.where(outside, limit / torch.where(outside, size, 1), 1)
