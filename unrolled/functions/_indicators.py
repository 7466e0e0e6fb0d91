"""Indicators of convex sets: zero inside, up to rounding, and infinite outside."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_nonnegative, require_positive
from unrolled._utils.tensors import Scalar, as_real, inner, is_traced, norm, times, total
from unrolled.errors import InputError
from unrolled.functions._base import Function, fit_within, indicator
from unrolled.operators import Operator, as_operator, least_norm_solution

NO_BOUND = 1e19  # files of quadratic programs write infinity as 1e20, give or take rounding


class Indicator(Function):
    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The point of the set that is nearest to `x`."""

    def __call__(self, x: Tensor) -> Tensor:
        return indicator(norm(x - self.project(x)), norm(x))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.project(x)


class Origin(Indicator):
    """x = 0, which stands for a block that a problem does not have."""

    coercive = True

    def project(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return u.real.new_zeros(len(u))


class Box(Indicator):
    """The constraint that each entry lies between two bounds. Use `Box(0.0)` for x ≥ 0.

        0 if lower ≤ x ≤ upper, and ∞ otherwise

    Args:
        lower: A number, or a tensor that broadcasts to x. A size of 1e19 or more means no bound.
        upper: The same.
    """

    _acts_by_entry = True

    def __init__(self, lower: Tensor | float = -math.inf, upper: Tensor | float = math.inf) -> None:
        ordered = torch.as_tensor(lower <= upper)
        if not is_traced(ordered) and not ordered.all():
            raise InputError("the box is empty: a lower bound is above its upper bound, or NaN")
        self.lower, self.upper = lower, upper
        is_bounded = torch.as_tensor((lower > -NO_BOUND) & (upper < NO_BOUND))
        self.coercive = is_traced(ordered) or bool(is_bounded.all())

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(as_real(self.lower, x), as_real(self.upper, x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        corner = torch.where(u > 0, as_real(self.upper, u), as_real(self.lower, u))
        corner = torch.where(corner.abs() < NO_BOUND, corner, corner.detach() * torch.inf)
        return total(u * torch.where(u == 0, 0, corner))

    def _may_follow(self, first: Function) -> bool:
        return type(self) is Box and "_acts_by_entry" in vars(type(first))


class Ball(Indicator):
    """The constraint that each sample is short. Use it to bound a misfit by the noise's size.

        0 if ‖x‖₂ ≤ radius, and ∞ otherwise

    Args:
        radius: A number, or one for each sample.
    """

    coercive = True

    def __init__(self, radius: Scalar = 1.0) -> None:
        require_nonnegative(radius, "radius")
        self.radius = radius

    def project(self, x: Tensor) -> Tensor:
        return times(fit_within(norm(x), self.radius), x)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return norm(u) * self.radius


class Simplex(Indicator):
    """The constraint that the last dimension holds shares. Use it for probabilities or mixtures.

        0 if x ≥ 0 and Σx = total, and ∞ otherwise

    Args:
        total: What they sum to.
    """

    coercive = True

    def __init__(self, total: float = 1.0) -> None:
        require_positive(total, "total")
        self.total = total

    def project(self, x: Tensor) -> Tensor:
        x = x - x.detach().amax(-1, keepdim=True)  # or large values would swallow the total
        counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
        levels = (x.sort(descending=True).values.cumsum(-1) - self.total) / counts
        return torch.relu(x - levels.amax(-1, keepdim=True))

    def conjugate_value(self, u: Tensor) -> Tensor:
        return total(u.amax(-1, keepdim=True)) * self.total


class AffineSet(Indicator):
    """The constraint that a linear system holds. Use it for measurements with no noise.

        0 if operator(x) = target, and ∞ otherwise

    Args:
        operator: The linear map, as an `Operator` or a matrix.
        target: A batch of right-hand sides, for which the system must have a solution.
    """

    def __init__(self, operator: Operator | Tensor, target: Tensor) -> None:
        require_data(target, "the target")
        self.operator, self.target = as_operator(operator), target

    def __call__(self, x: Tensor) -> Tensor:
        return indicator(norm(self.operator(x) - self.target), norm(x) * self.operator.norm(x))

    def project(self, x: Tensor) -> Tensor:
        return x - self.least_norm_solution(self.operator(x) - self.target)

    def conjugate_value(self, u: Tensor) -> Tensor:
        across = norm(u - self.least_norm_solution(self.operator(u)))
        return inner(u, self.least_norm_solution(self.target)) + indicator(across, 64 * norm(u))

    def least_norm_solution(self, target: Tensor) -> Tensor:
        """The shortest x for which operator(x) = `target`."""
        return least_norm_solution(self.operator, target)
