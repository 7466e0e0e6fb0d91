"""Convolutions of images, with exact adjoints at the border."""

import itertools
import math
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d, pad

from unrolled._utils.caches import kept
from unrolled._utils.checks import require_data
from unrolled._utils.tensors import Scalar, full_precision, is_traced, needs_gradient, squared
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import CosineBasis, FourierBasis, Spectrum
from unrolled.operators._differences import require_boundary


class Convolution(Operator):
    """Convolution of the last dimensions with one kernel, keeping their size. Use it for blur.

        (Ax)ᵢ = Σⱼ kernelⱼ·xᵢ₋ⱼ

    Solves are direct if it is periodic, or if the kernel is odd in size and symmetric along each
    axis.

    Args:
        kernel: Real, with 1 to 3 dimensions. Its centre is its element `size // 2` along each.
        boundary: "reflect" continues the signal as its mirror image, with the edge sample repeated.
            "periodic" wraps it around.
    """

    def __init__(
        self, kernel: Tensor, boundary: Literal["reflect", "periodic"] = "reflect"
    ) -> None:
        require_data(kernel, "the kernel")
        require_boundary(boundary)
        if kernel.is_complex() or kernel.ndim not in (1, 2, 3):
            raise InputError("the kernel must be real, with 1, 2 or 3 dimensions")
        self.kernel = kernel
        self.periodic = boundary == "periodic"
        self._dims = tuple(range(-kernel.ndim, 0))
        self._margins = [((size - 1) // 2, size // 2) for size in kernel.shape]
        self._basis = CosineBasis(kernel.ndim)
        self._is_symmetric()  # reading the kernel synchronises a GPU, so it must precede the layers

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim < self.kernel.ndim:
            raise InputError(f"the kernel has more dimensions than the input, {tuple(x.shape)}")
        if self.periodic:
            return self._circular(x, conjugate=False)
        if self._sums_directly:
            return self._directly(mirror(x, self._margins), self.kernel.flip(self._dims))
        y = self._within_margins(mirror(x, self._margins), conjugate=False)
        return _crop(y, self._margins)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.periodic:
            return self._circular(y, conjugate=True)
        if self._sums_directly:
            full = [(before + after, before + after) for before, after in self._margins]
            return fold(self._directly(_pad_with_zeros(y, full), self.kernel), self._margins)
        spread = self._within_margins(_pad_with_zeros(y, self._margins), conjugate=True)
        return fold(spread, self._margins)

    def norm(self, like: Tensor) -> Scalar:
        spectrum = self.gram_spectrum(like)
        return super().norm(like) if spectrum is None else spectrum.values.amax().sqrt()

    @property
    def _sums_directly(self) -> bool:
        """An exported program does, since ONNX has no complex numbers."""
        return torch.compiler.is_exporting() and self.kernel.ndim == 2

    def _directly(self, x: Tensor, kernel: Tensor) -> Tensor:
        planes = conv2d(x.flatten(0, -3)[:, None], kernel.to(x.dtype)[None, None])
        return planes[:, 0].unflatten(0, x.shape[:-2])

    def _within_margins(self, x: Tensor, conjugate: bool) -> Tensor:
        """Margins stop any wrapping, so zeros may be added up to a size that suits the FFT."""
        if is_traced(x):  # its sizes may be symbols
            return self._circular(x, conjugate)
        extra = [(0, _fast_size(x.shape[dim]) - x.shape[dim]) for dim in self._dims]
        return _crop(self._circular(_pad_with_zeros(x, extra), conjugate), extra)

    def _circular(self, x: Tensor, conjugate: bool) -> Tensor:
        response = self._response(x, turn=2 * math.pi)
        return FourierBasis(len(self._dims)).filter(x, response.conj() if conjugate else response)

    def _response(self, like: Tensor, turn: float) -> Tensor:
        make = partial(self._summed_response, like, turn)
        if is_traced(like) or needs_gradient(self.kernel):
            return make()
        key = like.shape[self._dims[0] :], like.real.dtype, like.device
        return kept(self, f"_response_{turn:.0f}", make, self.kernel, key=key)

    def _is_symmetric(self) -> bool:
        kernel = self.kernel
        # A learned kernel's gradient has an asymmetric part that the DCT would miss.
        if needs_gradient(kernel) or any(size % 2 == 0 for size in kernel.shape):
            return False

        def compare() -> bool:
            flips = (kernel.flip(dim) for dim in self._dims)
            return not is_traced(kernel) and all(torch.equal(kernel, each) for each in flips)

        return kept(self, "_symmetry", compare, kernel)

    def _summed_response(self, like: Tensor, turn: float) -> Tensor:
        """The frequency response at angles turn·j/n, summed directly so that any size fits."""
        response = self.kernel.to(like.real.dtype)
        is_real = self._is_symmetric()  # a symmetric kernel's sines cancel
        response = response if is_real else response + 0j
        for dim in self._dims:
            size, taps = like.shape[dim], self.kernel.shape[dim]
            frequency = torch.arange(size, device=like.device, dtype=torch.float64) * (turn / size)
            angles = (torch.arange(taps, device=like.device) - taps // 2)[:, None] * frequency
            phases = angles.cos() if is_real else torch.exp(-1j * angles)
            response = torch.tensordot(response, phases.to(response.dtype), dims=([0], [0]))
        return response

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        if self.periodic:
            basis = FourierBasis(len(self._dims))
            return Spectrum(basis, squared(self._response(like, 2 * math.pi)))
        if not self._is_symmetric():
            return None
        return Spectrum(self._basis, squared(self._response(like, math.pi)))


class FilterBank(Operator):
    """Correlation of every channel with several filters: (N, C, H, W) ↦ (N, F, C, H, W).

        (Ax)ⱼ = filterⱼ ⋆ x

    Use it as a fixed analysis operator, such as a wavelet frame. The border is mirrored.

    Args:
        filters: (F, k, k), with k odd.
        norm: Stands in for the estimated norm when step sizes are scaled.
    """

    def __init__(self, filters: Tensor, norm: float | None = None) -> None:
        if filters.ndim != 3 or filters.shape[1] != filters.shape[2] or filters.shape[1] % 2 == 0:
            raise InputError(f"filters must be (F, k, k) with k odd, not {tuple(filters.shape)}")
        self.filters = filters
        self._nominal_norm = norm
        self._margins = [(filters.shape[1] // 2, filters.shape[1] // 2)] * 2

    def __call__(self, x: Tensor) -> Tensor:
        planes = mirror(x, self._margins).flatten(0, 1)[:, None]
        responses = conv2d(planes, self.filters[:, None].to(x.dtype)).to(x.dtype)
        return responses.unflatten(0, x.shape[:2]).transpose(1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        responses = y.transpose(1, 2).flatten(0, 1)
        with full_precision(y):
            planes = conv_transpose2d(responses, self.filters[:, None].to(y.dtype))
        return fold(planes[:, 0].unflatten(0, (y.shape[0], y.shape[2])), self._margins)

    def norm(self, like: Tensor) -> Scalar:
        return super().norm(like) if self._nominal_norm is None else self._nominal_norm


def mirror(x: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    """Extend the last dimensions by their mirror image, however short they are."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        if torch.compiler.is_exporting():
            x = x.index_select(dim, mirror_index(x.shape[dim], (before, after), x.device))
            continue
        size = x.shape[dim]
        while before or after:  # by slices, whose gradient is repeatable on a GPU
            left, right = min(before, size), min(after, size)
            ends = x.narrow(dim, 0, left), x.narrow(dim, x.shape[dim] - right, right)
            x = torch.cat([ends[0].flip(dim), x, ends[1].flip(dim)], dim)
            before, after = before - left, after - right
    return x


def fold(x: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    """The adjoint of `mirror`."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        size = x.shape[dim] - before - after
        if torch.compiler.is_exporting():  # its sizes are symbols, so nothing may branch on them
            index, shape = mirror_index(size, (before, after), x.device), list(x.shape)
            shape[dim] = size
            x = x.new_zeros(shape).index_add(dim, index, x)
            continue
        # By slices, since adding at repeated indices is not repeatable on a GPU.
        inside = x.narrow(dim, before, size).clone()
        for start in range(before % size - size, x.shape[dim], size):
            low = max(start, 0)
            high = min(start + size, x.shape[dim])
            copy = (start - before) // size
            part, place = x.narrow(dim, low, high - low), low - start
            if copy % 2:
                part, place = part.flip(dim), start + size - high
            if copy:
                inside.narrow(dim, place, high - low).add_(part)
        x = inside
    return x


def _pad_with_zeros(x: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    return pad(x, [width for margin in reversed(margins) for width in margin])


def _crop(x: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    for dim, margin in enumerate(margins, -len(margins)):
        kept: list[Any] = [..., slice(margin[0], x.shape[dim] - margin[1])]
        x = x[(*kept, *[slice(None)] * (-1 - dim))]
    return x


def mirror_index(size: int, margin: tuple[int, int], device: torch.device) -> Tensor:
    index = torch.arange(-margin[0], size + margin[1], device=device)
    period = index.new_full((), 2 * size)  # ONNX takes no symbolic number as a modulus
    index = index % period
    return torch.minimum(index, period - 1 - index)


def _fast_size(least: int) -> int:
    """The first size from `least` on with no prime factor above 7."""
    return next(size for size in itertools.count(least) if pow(2 * 3 * 5 * 7, 64, size) == 0)
