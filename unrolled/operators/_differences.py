"""Forward differences."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import CosineBasis, FourierBasis, Spectrum


class FiniteDifferences(Operator):
    """Forward differences, (N, ...) ↦ (N, ndim, ...). With a norm as g, they give TV.

        (Dx)ᵢ = xᵢ₊₁ − xᵢ  along each axis

    Args:
        ndim: How many of the last dimensions are differenced: 1, 2 or 3.
        boundary: "reflect" makes the difference across the border zero, and is solved by the DCT.
            "periodic" wraps around, and is solved by the FFT.
    """

    def __init__(self, ndim: int = 2, boundary: Literal["reflect", "periodic"] = "reflect") -> None:
        if ndim not in (1, 2, 3):
            raise InputError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        require_boundary(boundary)
        self.ndim = ndim
        self.periodic = boundary == "periodic"
        self._basis = FourierBasis(ndim) if self.periodic else CosineBasis(ndim)

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim <= self.ndim:
            raise InputError(
                f"{self.ndim}-D differences need a batch dimension too, not {tuple(x.shape)}"
            )
        return torch.stack([self._forward(x, dim) for dim in self._basis.dims], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = [self._backward(*pair) for pair in zip(y.unbind(1), self._basis.dims, strict=True)]
        return sum(parts[1:], parts[0])

    def norm(self, like: Tensor) -> Scalar:
        return 2 * math.sqrt(self.ndim)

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
        for size in like.shape[-self.ndim :]:
            index = torch.arange(size, dtype=values.dtype, device=values.device)
            half_angle = index * (math.pi / (size if self.periodic else 2 * size))
            values = values[..., None] + 4 * half_angle.sin().square()
        return Spectrum(self._basis, values)


def require_boundary(boundary: str) -> None:
    if boundary not in ("reflect", "periodic"):
        raise InputError(f"boundary must be 'reflect' or 'periodic', not {boundary!r}")
