"""Orthonormal bases in which the Gram matrices AᵀA of structured operators are diagonal."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.cores import thread_count
from unrolled._utils.tensors import (
    as_array,
    is_free_to_read,
    is_traced,
    is_transformed,
    needs_gradient,
)

# Up to this length a dense cosine matrix beats the FFT of the mirrored signal.
_LONGEST_COSINE_MATRIX = 512
_SHORTEST_FOR_SCIPY, _VALUES_FOR_A_THREAD = 200, 2**20


class Basis(ABC):
    @abstractmethod
    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        """Multiply each coordinate of `x` in this basis by its gain."""

    def matches(self, other: "Basis") -> bool:
        return self is other


class Spectrum(NamedTuple):
    basis: Basis | None  # None: a multiple of the identity, diagonal in every basis
    values: Tensor
    is_frozen: bool = False  # the operator has a derivative that these do not carry


class PixelBasis(Basis):
    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        return x * gains

    def matches(self, other: Basis) -> bool:
        return isinstance(other, PixelBasis)


class FourierBasis(Basis):
    def __init__(self, ndim: int) -> None:
        self.dims = tuple(range(-ndim, 0))

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        if x.is_complex():
            return torch.fft.ifftn(torch.fft.fftn(x, dim=self.dims) * gains, dim=self.dims)
        half = torch.fft.rfftn(x, dim=self.dims) * gains[..., : x.shape[-1] // 2 + 1]
        return torch.fft.irfftn(half, s=x.shape[self.dims[0] :], dim=self.dims)

    def matches(self, other: Basis) -> bool:
        return isinstance(other, FourierBasis) and other.dims == self.dims


class CosineBasis(Basis):
    """The DCT-II, which diagonalises symmetric filters with a mirrored boundary."""

    def __init__(self, ndim: int) -> None:
        self.dims = tuple(range(-ndim, 0))
        self._matrices: dict[tuple[int, torch.dtype, torch.device], Tensor] = {}

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        sizes = [x.shape[dim] for dim in self.dims]  # symbolic in an exported program
        is_plain = is_free_to_read(x) and not (needs_gradient(x, gains) or is_transformed())
        if is_plain and max(sizes) >= _SHORTEST_FOR_SCIPY:
            return self._transformed(self._transformed(x, "dctn") * gains, "idctn")
        if any(isinstance(size, int) and size > _LONGEST_COSINE_MATRIX for size in sizes):
            return self._filter_mirrored(x, gains)
        for dim in self.dims:
            x = _multiply(self._matrix(x, dim), x, dim)
        x = x * gains
        for dim in self.dims:
            x = _multiply(self._matrix(x, dim).T, x, dim)
        return x

    def matches(self, other: Basis) -> bool:
        return isinstance(other, CosineBasis) and other.dims == self.dims

    def _transformed(self, x: Tensor, name: str) -> Tensor:
        """PyTorch has no DCT, and SciPy's has no derivative."""
        import scipy.fft

        workers = min(thread_count(), 1 + x.numel() // _VALUES_FOR_A_THREAD)
        transform = getattr(scipy.fft, name)
        return torch.from_numpy(
            transform(as_array(x), axes=self.dims, norm="ortho", workers=workers)
        )

    def _matrix(self, x: Tensor, dim: int) -> Tensor:
        if is_traced(x):
            return cosine_matrix(x.shape[dim], x.device).to(x.dtype)
        key = x.shape[dim], x.dtype, x.device
        if key not in self._matrices:
            with torch.inference_mode(False):  # it outlives the caller's mode
                self._matrices[key] = cosine_matrix(x.shape[dim], x.device).to(x.dtype)
        return self._matrices[key]

    def _filter_mirrored(self, x: Tensor, gains: Tensor) -> Tensor:
        sizes = x.shape
        for dim in self.dims:
            x = torch.cat([x, x.flip(dim)], dim)
            # A mirrored signal has nothing at the Nyquist frequency, so any gain serves there.
            negative = gains.narrow(dim, 1, gains.shape[dim] - 1).flip(dim)
            gains = torch.cat([gains, gains.narrow(dim, 0, 1), negative], dim)
        x = FourierBasis(len(self.dims)).filter(x, gains)
        for dim in self.dims:
            x = x.narrow(dim, 0, sizes[dim])
        return x


class SingularBasis(Basis):
    """A matrix's right singular vectors. One extra gain, if given, serves its null space."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        coordinates = product(x, self.rows.mT)
        if gains.shape[-1] == self.rows.shape[-2]:
            return product(coordinates * gains, self.rows.conj())
        rest = gains[..., -1:]
        return x * rest + product(coordinates * (gains[..., :-1] - rest), self.rows.conj())


def product(x: Tensor, matrix: Tensor) -> Tensor:
    """x @ matrix, with one matrix for the batch or one for each sample."""
    if matrix.ndim == 2:
        return x @ matrix
    rows = x.reshape(len(x), -1, x.shape[-1]) @ matrix
    return rows.reshape(-1, *x.shape[1:-1], matrix.shape[-1])


def cosine_matrix(size: int, device: torch.device | None = None) -> Tensor:
    """The orthonormal DCT-II in float64, one frequency to a row."""
    index = torch.arange(size, device=device, dtype=torch.float64)
    rows = torch.cos(index[:, None] * (index + 0.5) * (math.pi / size))
    return rows / rows.norm(dim=1, keepdim=True)


def _multiply(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    if dim == -1:
        return x @ matrix.T
    return (matrix @ x.transpose(dim, -2)).transpose(dim, -2)
