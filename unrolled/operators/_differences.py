"""Differences between neighbours."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.tensors import Scalar, times
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import CosineBasis, FourierBasis, Spectrum


class FiniteDifferences(Operator):
    """Forward differences, (N, ...) ↦ (N, ndim, ...). With a norm as g, they give TV.

        (Dx)ᵢ = (xᵢ₊₁ − xᵢ)/spacing  along each axis

    Args:
        ndim: How many of the last dimensions are differenced: 1, 2 or 3.
        boundary: "reflect" makes the difference across the border zero, and is solved by the DCT.
            "periodic" wraps around, and is solved by the FFT.
        spacing: The distance between samples along each of those dimensions. The default is 1.
    """

    def __init__(
        self,
        ndim: int = 2,
        boundary: Literal["reflect", "periodic"] = "reflect",
        spacing: Sequence[float] | None = None,
    ) -> None:
        if ndim not in (1, 2, 3):
            raise InputError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        require_boundary(boundary)
        self.ndim, self.spacing = ndim, checked_spacing(spacing, ndim)
        self.periodic = boundary == "periodic"
        self._basis = FourierBasis(ndim) if self.periodic else CosineBasis(ndim)

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim <= self.ndim:
            raise InputError(
                f"{self.ndim}-D differences need a batch dimension too, not {tuple(x.shape)}"
            )
        parts = [times(1 / self.spacing[dim], self._forward(x, dim)) for dim in self._basis.dims]
        return torch.stack(parts, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(y.unbind(1), self._basis.dims, strict=True)
        parts = [times(1 / self.spacing[dim], self._backward(part, dim)) for part, dim in pairs]
        return sum(parts[1:], parts[0])

    def norm(self, like: Tensor) -> Scalar:
        return 2 * math.sqrt(sum(step**-2 for step in self.spacing))

    def _forward(self, x: Tensor, dim: int) -> Tensor:
        if self.periodic:
            return x.roll(-1, dim) - x
        return pad(x.diff(dim=dim), (0, 0) * (-1 - dim) + (0, 1))

    def _backward(self, y: Tensor, dim: int) -> Tensor:
        if self.periodic:
            return y.roll(1, dim) - y
        inside = y.narrow(dim, 0, y.shape[dim] - 1)
        return -pad(inside, (0, 0) * (-1 - dim) + (1, 1)).diff(dim=dim)

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        values = like.real.new_zeros(())
        for size, step in zip(like.shape[-self.ndim :], self.spacing, strict=True):
            index = torch.arange(size, dtype=values.dtype, device=values.device)
            half_angle = index * (math.pi / (size if self.periodic else 2 * size))
            values = values[..., None] + 4 / step**2 * half_angle.sin().square()
        return Spectrum(self._basis, values)


class Differences(Operator):
    """Differences of any order along one axis, which gets shorter by that order.

    They have no terms at the ends, so they are zero on polynomials of a lower degree. With `L1` as
    g, order 2 is trend filtering; `Hessian(1)` would also penalise the slopes at both ends.

    Args:
        order: How many times to take the difference.
        dim: The axis.

    Example:
        >>> Differences(2)(torch.tensor([[0.0, 1.0, 4.0, 9.0]]))
        tensor([[2., 2.]])
    """

    def __init__(self, order: int = 1, dim: int = -1) -> None:
        require_count(order, "order")
        self.order, self.dim = order, dim

    def __call__(self, x: Tensor) -> Tensor:
        if not -x.ndim < self.dim < x.ndim or self.dim == 0:
            raise InputError(
                f"dim={self.dim} is not an axis after the batch of {tuple(x.shape)}; "
                "x[None] is a batch of one"
            )
        if x.shape[self.dim] <= self.order:
            raise InputError(f"{x.shape[self.dim]} values have no difference of order {self.order}")
        return x.diff(self.order, self.dim)

    def adjoint(self, y: Tensor) -> Tensor:
        margins = (0, 0) * (y.ndim - 1 - self.dim % y.ndim) + (self.order,) * 2
        return (-1) ** self.order * pad(y, margins).diff(self.order, self.dim)

    def norm(self, like: Tensor) -> Scalar:
        return 2.0**self.order


class Hessian(Operator):
    """Second differences, (N, ...) ↦ (N, ndim·(ndim + 1)/2, ...).

    The mixed ones come once, times √2, so `GroupL21(weight, dim=1)` of the result is the sum of
    the Hessians' Frobenius norms. Choose that penalty over TV for objects with no sharp edges,
    such as cells, which TV would turn into steps.

    Args:
        ndim: As in `FiniteDifferences`.
        boundary: As in `FiniteDifferences`.
        spacing: As in `FiniteDifferences`.

    Example:
        >>> Hessian(ndim=1)(torch.tensor([[0.0, 1.0, 4.0, 9.0]]))[..., 1:-1]
        tensor([[[2., 2.]]])
    """

    def __init__(
        self,
        ndim: int = 2,
        boundary: Literal["reflect", "periodic"] = "reflect",
        spacing: Sequence[float] | None = None,
    ) -> None:
        self.first = FiniteDifferences(ndim, boundary, spacing)
        steps = self.first.spacing
        self._entries = [
            (i, j, (-1 if i == j else math.sqrt(2)) / (steps[i] * steps[j]))
            for i, j in combinations_with_replacement(range(-ndim, 0), 2)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        first = self.first
        if x.ndim <= first.ndim:
            raise InputError(f"a {first.ndim}-D Hessian needs a batch too, not {tuple(x.shape)}")
        slopes = [first._forward(x, dim) for dim in range(-first.ndim, 0)]
        parts = [
            factor * (first._backward if i == j else first._forward)(slopes[i], j)
            for i, j, factor in self._entries
        ]
        return torch.stack(parts, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        first, slopes = self.first, dict[int, Tensor]()
        for (i, j, factor), part in zip(self._entries, y.unbind(1), strict=True):
            part = (first._forward if i == j else first._backward)(part, j)
            slopes[i] = slopes[i].add(part, alpha=factor) if i in slopes else factor * part
        parts = [first._backward(slope, dim) for dim, slope in slopes.items()]
        return sum(parts[1:], parts[0])

    def norm(self, like: Tensor) -> Scalar:
        return self.first.norm(like) ** 2

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        laplacian = self.first.gram_spectrum(like)
        return laplacian._replace(values=laplacian.values.square())


def require_boundary(boundary: str) -> None:
    if boundary not in ("reflect", "periodic"):
        raise InputError(f"boundary must be 'reflect' or 'periodic', not {boundary!r}")


def checked_spacing(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0,) * ndim
    try:
        steps = tuple(map(float, spacing))
    except (TypeError, ValueError):
        steps = ()
    if len(steps) != ndim:
        raise InputError(f"spacing must be {ndim} number(s), one for each axis, not {spacing!r}")
    for step in steps:
        require_positive(step, "spacing")
    return steps
