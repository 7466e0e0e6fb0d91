"""Operators that keep some samples, in space or in frequency, and zero the rest."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import FourierBasis, PixelBasis, Spectrum


class Mask(Operator):
    """Multiplication of each entry by its own number. Use it for missing pixels.

        x ↦ mask ⊙ x

    Args:
        mask: Real or boolean. It must broadcast to the input.
    """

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
    """Some of the frequencies of a signal, with zeros for the rest. Use it for MRI.

        x ↦ mask ⊙ FFT(x)

    Args:
        mask: In the order of `torch.fft`, with the zero frequency first.
        ndim: How many of the last dimensions are transformed. The FFT is orthonormal.
        real: Whether the inputs are real signals, which makes the adjoint real too.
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
