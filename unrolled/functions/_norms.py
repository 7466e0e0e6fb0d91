"""Sparsity-inducing norms."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.checks import require_nonnegative
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    epsilon,
    is_forward_mode,
    largest,
    needs_gradient,
    per_sample,
    ratio,
    root,
    squared,
    total,
)
from unrolled.errors import InputError, NotApplicableError
from unrolled.functions._base import Function, fit_within, indicator
from unrolled.functions._weights import aligned, fits, is_uniform, leaves_none_free


class Norm(Function):
    """Σ weight·magnitudes(x), whose conjugate is the indicator of magnitudes ≤ weight."""

    finite = coercive = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        require_nonnegative(weight, "weight")
        self.weight, self.coercive = weight, leaves_none_free(weight)

    @abstractmethod
    def _magnitudes(self, x: Tensor) -> Tensor: ...

    def _weights(self, x: Tensor) -> Scalar:
        """The weight, shaped to broadcast against the magnitudes of `x`."""
        return aligned(self.weight, x)

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        return x * fit_within(self._magnitudes(x), radius)

    def _shrink(self, x: Tensor, radius: Scalar) -> Tensor:
        return x - self._project(x, radius)

    def __call__(self, x: Tensor) -> Tensor:
        return total(self._magnitudes(x) * self._weights(x))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self._shrink(x, per_sample(step, x) * self._weights(x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        sizes, weights = self._magnitudes(u), self._weights(u)
        return indicator(largest(sizes - weights), largest(torch.zeros_like(sizes) + weights))

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self._project(u, self._weights(u))

    def dual_scale(self, u: Tensor) -> Tensor:
        if is_uniform(self.weight, u):
            weights = as_real(self.weight, u).flatten()
            return fit_within(largest(self._magnitudes(u)), weights)
        return -largest(-fit_within(self._magnitudes(u), self._weights(u)))


class L1(Norm):
    """The ℓ1 norm, which favours sparse vectors. Complex entries count by their modulus.

        Σᵢ weightᵢ·|xᵢ|

    Args:
        weight: A number; a vector with one for each sample; or a tensor with one for each entry,
            which broadcasts to x.
    """

    _acts_by_entry = True

    def _magnitudes(self, x: Tensor) -> Tensor:
        return x.abs()

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        if x.is_complex():
            return super()._project(x, radius)
        bound = as_real(radius, x)
        if not needs_gradient(bound):
            return x.clamp(max=bound).clamp(min=-bound)
        # Unlike clamp, this keeps the radius's gradient right when the radius is zero.
        return torch.where(x.abs() > bound, x.sign() * bound, x)

    def _shrink(self, x: Tensor, radius: Scalar) -> Tensor:
        if x.is_complex() or not needs_gradient(x, radius):
            return super()._shrink(x, radius)
        # The same, with a cheaper backward pass.
        sign = x.detach().sign()
        return sign * torch.relu(sign * x - as_real(radius, x))

    def _may_follow(self, first: Function) -> bool:
        return type(self) is type(first) is L1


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

        Σ over groups of weight·‖group‖₂

    Args:
        weight: A number; a vector with one for each sample; or a tensor with one for each group,
            which has the shape of x without `dim`, or broadcasts to that.
        dim: The dimension, or dimensions, along which a group runs.
    """

    def __init__(self, weight: Scalar = 1.0, dim: int | tuple[int, ...] = -1) -> None:
        super().__init__(weight)
        self.dim = dim

    def _magnitudes(self, x: Tensor) -> Tensor:
        return root(squared(x).sum(self.dim, keepdim=True))

    def _weights(self, x: Tensor) -> Scalar:
        return _for_each_group(self.weight, x, self.dim, "group")

    def _may_follow(self, first: Function) -> bool:
        return type(self) is GroupL21 and type(first) is L1


def _for_each_group(weight: Scalar, x: Tensor, dim: int | tuple[int, ...], name: str) -> Scalar:
    if not isinstance(weight, Tensor) or is_uniform(weight, x):
        return per_sample(weight.flatten() if isinstance(weight, Tensor) else weight, x)
    dims = [each % x.ndim for each in ((dim,) if isinstance(dim, int) else dim)]
    shape = [1 if place in dims else size for place, size in enumerate(x.shape)]
    groups = x.real.new_empty(()).expand(shape)
    if fits(weight, groups.squeeze(dims)):
        return weight.to(groups.dtype).expand_as(groups.squeeze(dims)).reshape(shape)
    if not fits(weight, groups):
        raise InputError(
            f"weights of shape {tuple(weight.shape)} are not one for each sample or {name} of "
            f"{tuple(x.shape)}. To weigh the entries within a {name}, pose the norm as g, with "
            "A=Mask(weights)"
        )
    return weight.to(groups.dtype)


class Nuclear(Norm):
    """The nuclear norm of the real matrices in the last two dimensions, which favours low rank.

        weight·Σᵢ σᵢ(x)

    Args:
        weight: A number, or one for each sample or matrix.
    """

    def _magnitudes(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(x)[..., None]

    def _weights(self, x: Tensor) -> Scalar:
        if x.ndim < 3:
            raise InputError(
                f"Nuclear takes a batch of matrices, not {tuple(x.shape)}; give x[None] for one"
            )
        return _for_each_group(self.weight, x, (-2, -1), "matrix")

    def _project(self, x: Tensor, radius: Scalar) -> Tensor:
        if x.is_complex() and needs_gradient(x, radius):
            raise NotApplicableError("the prox of Nuclear has no derivative at complex matrices")
        if is_forward_mode():
            raise NotApplicableError("the prox of Nuclear has no forward derivative")
        bound = as_real(radius, x).expand(*x.shape[:-2], 1, 1)[..., 0]
        return _ClipSingularValues.apply(x, bound)


class _ClipSingularValues(torch.autograd.Function):
    """The derivative is by divided differences; the SVD's own is NaN at repeated values."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, bound: Tensor) -> Tensor:
        u, values, vh = torch.linalg.svd(x, full_matrices=False)
        ctx.save_for_backward(u, values, vh, bound, x)
        return (u * torch.minimum(values, bound)[..., None, :]) @ vh

    @staticmethod
    @first_order("the prox of Nuclear")
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        u, values, vh, bound, _ = ctx.saved_tensors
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

        Σᵢ l1ᵢ·|xᵢ| + (l2ᵢ/2)·|xᵢ|²

    Args:
        l1: The weight of the ℓ1 norm, in any form that `L1` takes.
        l2: The weight of the square, likewise.
    """

    _acts_by_entry = True

    finite = coercive = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        require_nonnegative(l2, "l2")
        self._norm, self.l2 = L1(l1), l2
        self.coercive = self._norm.coercive or bool(torch.as_tensor(l2 > 0).all())

    def __call__(self, x: Tensor) -> Tensor:
        return self._norm(x) + total(squared(x) * aligned(self.l2, x)) / 2

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self._norm.prox(x, step) / (1 + per_sample(step, x) * aligned(self.l2, x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        l2 = as_real(aligned(self.l2, u), u)
        smooth = total(ratio(squared(self._norm.prox(u, 1.0)), 2 * l2))
        return smooth + self._norm.conjugate_value(u * (l2 == 0))

    def dual_scale(self, u: Tensor) -> Tensor:
        return self._norm.dual_scale(u * (aligned(self.l2, u) == 0))


def weights_of(function: Any, like: Tensor) -> Scalar:
    """A norm's or a square's weight, shaped to broadcast against `like`."""
    return function._weights(like) if isinstance(function, Norm) else aligned(function.weight, like)
