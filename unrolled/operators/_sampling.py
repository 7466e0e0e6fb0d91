"""Operators that keep some samples, in space or in frequency, and zero the rest."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import FourierBasis, PixelBasis, Spectrum


class Mask(Operator):
    """Multiplication by a real or boolean `mask` that broadcasts to the input."""

    def __init__(self, mask: Tensor) -> None:
        require_finite(mask, "the mask")
        self.mask = mask

    def __call__(self, x: Tensor) -> Tensor:
        return x * _fitted(self.mask, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def norm(self, like: Tensor) -> Scalar:
        return _fitted(self.mask, like).abs().amax()

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(PixelBasis(), _fitted(self.mask, like).square())


class SubsampledFourier(Operator):
    """The orthonormal FFT of the last `ndim` dimensions, times `mask`.

    Frequencies are in `torch.fft` order, zero first. With `real`, inputs are real signals and
    the adjoint is real too; otherwise they are complex.
    """

    def __init__(self, mask: Tensor, ndim: int = 2, real: bool = False) -> None:
        require_finite(mask, "the mask")
        self.mask = mask
        self.real = real
        self._basis = FourierBasis(ndim)

    def __call__(self, x: Tensor) -> Tensor:
        if x.is_complex() == self.real:
            raise InputError(f"SubsampledFourier(real={self.real}) cannot take {x.dtype} input")
        return torch.fft.fftn(x, dim=self._basis.dims, norm="ortho") * _fitted(self.mask, x)

    def adjoint(self, y: Tensor) -> Tensor:
        x = torch.fft.ifftn(y * _fitted(self.mask, y), dim=self._basis.dims, norm="ortho")
        return x.real if self.real else x

    def norm(self, like: Tensor) -> Scalar:
        return _fitted(self.mask, like).abs().amax()

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        dims = self._basis.dims
        power = _fitted(self.mask, like).square()
        power = power.expand(torch.broadcast_shapes(power.shape, like.shape[dims[0] :]))
        if self.real:  # a real signal ties each frequency to its negative
            power = (power + power.flip(dims).roll([1] * len(dims), dims)) / 2
        return Spectrum(self._basis, power)


def _fitted(mask: Tensor, x: Tensor) -> Tensor:
    sizes = zip(reversed(mask.shape), reversed(x.shape), strict=False)
    if mask.ndim > x.ndim or any(own not in (1, other) for own, other in sizes):
        raise InputError(f"a mask of shape {tuple(mask.shape)} does not fit {tuple(x.shape)}")
    return mask.to(x.real.dtype)
