"""Sparsity-inducing norms."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.checks import require_nonnegative
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    epsilon,
    largest,
    per_sample,
    ratio,
    root,
    squared,
    times,
    total,
)
from unrolled.functions._base import Function, fit_within, indicator


class Norm(Function):
    """weight·Σ magnitudes(x), whose conjugate is the indicator of max magnitudes ≤ weight."""

    finite = coercive = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        require_nonnegative(weight, "weight")
        self.weight = weight

    @abstractmethod
    def _magnitudes(self, x: Tensor) -> Tensor: ...

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        return x * fit_within(self._magnitudes(x), per_sample(radius, x))

    def __call__(self, x: Tensor) -> Tensor:
        return total(self._magnitudes(x)) * self.weight

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x - self._project(x, step * self.weight)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return indicator(largest(self._magnitudes(u)) - self.weight, self.weight)

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self._project(u, self.weight)

    def dual_scale(self, u: Tensor) -> Tensor:
        return fit_within(largest(self._magnitudes(u)), self.weight)


class L1(Norm):
    """The ℓ1 norm, which favours sparse vectors. Complex entries count by their modulus.

        weight·Σᵢ|xᵢ|

    Args:
        weight: A number, or one for each sample.
    """

    def _magnitudes(self, x: Tensor) -> Tensor:
        return x.abs()

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        if x.is_complex():
            return super()._project(x, radius)
        bound = as_real(per_sample(radius, x), x)
        # Unlike clamp, this keeps the radius's gradient right when the radius is zero.
        return torch.where(x.abs() > bound, x.sign() * bound, x)


class PositiveL1(Function):
    """The ℓ1 norm, with the constraint that no entry is negative."""

    coercive = True

    def __init__(self, weight: Scalar) -> None:
        self._norm = L1(weight)

    def __call__(self, x: Tensor) -> Tensor:
        return self._norm(x) + indicator(largest(-x), 0.0)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self._norm.prox(x.relu(), step)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self._norm.conjugate_value(u.relu())

    def dual_scale(self, u: Tensor) -> Tensor:
        return self._norm.dual_scale(u.relu())


class GroupL21(Norm):
    """The sum of the groups' lengths. Choose it when whole groups should be zero together.

        weight·Σ over groups of ‖group‖₂

    Args:
        weight: A number, or one for each sample.
        dim: The dimension, or dimensions, along which a group runs.
    """

    def __init__(self, weight: Scalar = 1.0, dim: int | tuple[int, ...] = -1) -> None:
        super().__init__(weight)
        self.dim = dim

    def _magnitudes(self, x: Tensor) -> Tensor:
        return root(squared(x).sum(self.dim, keepdim=True))


class Nuclear(Norm):
    """The nuclear norm of the real matrices in the last two dimensions, which favours low rank.

        weight·Σᵢ σᵢ(x)

    Args:
        weight: A number, or one for each sample.
    """

    def _magnitudes(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(x)

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        bound = as_real(per_sample(radius, x), x).expand(*x.shape[:-2], 1, 1)[..., 0]
        return _ClipSingularValues.apply(x, bound)


class _ClipSingularValues(torch.autograd.Function):
    """The derivative is by divided differences; the SVD's own is NaN at repeated values."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, bound: Tensor) -> Tensor:
        u, values, vh = torch.linalg.svd(x, full_matrices=False)
        ctx.save_for_backward(u, values, vh, bound)
        return (u * torch.minimum(values, bound)[..., None, :]) @ vh

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        u, values, vh, bound = ctx.saved_tensors
        clipped, slope = torch.minimum(values, bound), (values < bound).to(values.dtype)
        apart = values[..., :, None] - values[..., None, :]
        joint = values[..., :, None] + values[..., None, :]
        close = apart.abs() <= epsilon(values) * joint
        by_difference = ratio(clipped[..., :, None] - clipped[..., None, :], apart)
        by_difference = torch.where(close, slope[..., None], by_difference)
        by_sum = ratio(clipped[..., :, None] + clipped[..., None, :], joint)
        by_sum = torch.where(joint == 0, slope[..., None], by_sum)
        shrink = by_sum.diagonal(dim1=-2, dim2=-1)

        core = u.mT @ gradient @ vh.mT
        inside = (by_difference * (core + core.mT) + by_sum * (core - core.mT)) / 2
        beyond_rows = ((gradient @ vh.mT - u @ core) * shrink[..., None, :]) @ vh
        beyond_columns = (u * shrink[..., None, :]) @ (u.mT @ gradient - core @ vh)
        by_bound = (core.diagonal(dim1=-2, dim2=-1) * (1 - slope)).sum(-1, keepdim=True)
        return u @ inside @ vh + beyond_rows + beyond_columns, by_bound


class ElasticNet(Function):
    """The elastic net. Choose it over `L1` to keep correlated columns together.

        l1·‖x‖₁ + (l2/2)·‖x‖²

    Args:
        l1: The weight of the ℓ1 norm: a number, or one for each sample.
        l2: The weight of the square, likewise.
    """

    finite = coercive = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        require_nonnegative(l2, "l2")
        self._norm, self.l2 = L1(l1), l2

    def __call__(self, x: Tensor) -> Tensor:
        return self._norm(x) + total(squared(x)) * (self.l2 / 2)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return times(1 / (1 + step * self.l2), self._norm.prox(x, step))

    def conjugate_value(self, u: Tensor) -> Tensor:
        l2 = as_real(self.l2, u)
        smooth = ratio(total(squared(self._norm.prox(u, 1.0))), 2 * l2)
        return torch.where(l2 > 0, smooth, self._norm.conjugate_value(u))

    def dual_scale(self, u: Tensor) -> Tensor:
        return torch.where(as_real(self.l2, u) > 0, 1, self._norm.dual_scale(u))
