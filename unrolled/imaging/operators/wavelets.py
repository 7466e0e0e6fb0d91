"""Orthogonal wavelets."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.checks import require_count
from unrolled._utils.tensors import Scalar
from unrolled.errors import InputError
from unrolled.operators import Operator, Spectrum

_HIGHEST_ORDER = 12  # beyond it, the roots that define the filters lose too many digits


class Wavelet(Operator):
    """Daubechies' orthogonal wavelet transform, with a periodic border. Its adjoint undoes it.

    The coefficients have the shape of the input, with the coarsest first along each axis. Any size
    will do: where a length is odd, its last sample passes unchanged.

    Args:
        order: The number of vanishing moments, up to 12. At 1 it is Haar's, and at 4 "db4".
        levels: How many times the coarse part is split, at most.
        ndim: How many of the last dimensions are transformed: 1, 2 or 3.

    Example:
        >>> Wavelet(order=1, ndim=1)(torch.tensor([[3.0, 3.0, 1.0, 1.0]])).round().abs()
        tensor([[4., 2., 0., 0.]])
    """

    def __init__(self, order: int = 4, levels: int = 4, ndim: int = 2) -> None:
        require_count(order, "order")
        require_count(levels, "levels")
        if ndim not in (1, 2, 3) or order > _HIGHEST_ORDER:
            raise InputError(f"ndim must be 1, 2 or 3, and order at most {_HIGHEST_ORDER}")
        self.order, self.levels, self.ndim = order, levels, ndim
        self._low = _daubechies(order)
        self._high = tuple(tap * (-1) ** k for k, tap in enumerate(self._low[::-1]))

    def __call__(self, x: Tensor) -> Tensor:
        for corner in self._corners(x):
            part = x[corner]
            for dim in range(-self.ndim, 0):
                part = self._split(part, dim)
            x = _with(x, corner, part)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for corner in reversed(self._corners(y)):
            part = y[corner]
            for dim in range(-self.ndim, 0):
                part = self._merged(part, dim)
            y = _with(y, corner, part)
        return y

    def norm(self, like: Tensor) -> Scalar:
        return 1.0

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(None, like.real.new_ones(()))

    def _corners(self, x: Tensor) -> list[tuple[slice, ...]]:
        """The coarse part that each level splits."""
        if x.ndim <= self.ndim:
            raise InputError(f"a {self.ndim}-D wavelet needs a batch too, not {tuple(x.shape)}")
        whole, sides = (slice(None),) * (x.ndim - self.ndim), x.shape[-self.ndim :]
        levels = range(min(self.levels, max(sides).bit_length() - 1))
        return [(*whole, *(slice(max(1, side >> level)) for side in sides)) for level in levels]

    def _split(self, x: Tensor, dim: int) -> Tensor:
        if (half := x.shape[dim] // 2) == 0:
            return x
        pairs, odd_one = x.tensor_split([2 * half], dim)
        phases = pairs.unflatten(dim, (half, 2)).unbind(dim)
        moved = [phases[k % 2].roll(-(k // 2), dim) for k in range(2 * self.order)]
        return torch.cat([_sum(self._low, moved), _sum(self._high, moved), odd_one], dim)

    def _merged(self, y: Tensor, dim: int) -> Tensor:
        if (half := y.shape[dim] // 2) == 0:
            return y
        *bands, odd_one = y.tensor_split([half, 2 * half], dim)
        moved = [band.roll(k, dim) for band in bands for k in range(self.order)]
        phases = [_sum(self._low[first::2] + self._high[first::2], moved) for first in (0, 1)]
        return torch.cat([torch.stack(phases, dim).flatten(dim - 1, dim), odd_one], dim)


def _with(x: Tensor, corner: tuple[slice, ...], part: Tensor) -> Tensor:
    if part.shape == x.shape:
        return part
    x = x.clone()
    x[corner] = part
    return x


def _sum(taps: tuple[float, ...], parts: list[Tensor]) -> Tensor:
    total = taps[0] * parts[0]
    for tap, part in zip(taps[1:], parts[1:], strict=True):
        total = total.add(part, alpha=tap)
    return total


@cache
def _daubechies(order: int) -> tuple[float, ...]:
    """The low-pass filter of least phase, by spectral factorisation (Daubechies 1988)."""
    roots = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))])
    middles = 1 - 2 * roots.astype(complex)
    zeros = middles - np.sqrt(middles**2 - 1)
    taps = np.poly([*np.where(abs(zeros) < 1, zeros, 1 / zeros), *[-1] * order]).real
    return tuple((taps * math.sqrt(2) / taps.sum()).tolist())
