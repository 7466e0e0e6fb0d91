"""An image's Fourier transform at any frequencies: the non-uniform FFT."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from unrolled._utils.derivatives import linear
from unrolled.imaging.operators.blur import fast_multiple

_TAPS = 5  # along each axis of a grid twice as fine, which leaves an error near 1e-4
_SHARPNESS = 2.3 * _TAPS


class _Rows(NamedTuple):
    """A sparse matrix by rows, whose product needs no atomic additions."""

    columns: Tensor
    starts: Tensor
    weights: Tensor

    def times(self, x: Tensor) -> Tensor:
        """On each complex row of `x`."""
        table = torch.view_as_real(x.T.contiguous()).flatten(1)
        sums = embedding_bag(
            self.columns,
            table,
            self.starts,
            mode="sum",
            per_sample_weights=self.weights,
            include_last_offset=True,
        )
        return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T


class Gridding:
    """Σ image[r, c]·exp(−2πi(r·down + c·across)), with r and c counted from the middle pixel.

    The frequencies are flat arrays, in cycles per pixel. The window is that of Barnett, Magland
    and af Klinteberg (2019).
    """

    def __init__(self, size: tuple[int, int], down: Any, across: Any, like: Tensor) -> None:
        from scipy.sparse import csr_array

        self.size = size
        self.grid = [fast_multiple(2 * max(side, _TAPS), 2) for side in size]
        dtype = np.float32 if like.dtype == torch.float32 else np.float64
        (rows, row_weights), (columns, column_weights) = (
            _neighbours(frequencies * side, side, dtype)
            for frequencies, side in zip((down, across), self.grid, strict=True)
        )
        places = (rows[:, :, None] * self.grid[1] + columns[:, None]).ravel()
        weights = (row_weights[:, :, None] * column_weights[:, None]).ravel()
        starts = np.arange(0, len(places) + 1, _TAPS**2, dtype=np.int32)
        matrix = csr_array((weights, places, starts), (len(down), math.prod(self.grid)))
        self.there, self.back = (
            _Rows(*(torch.from_numpy(x).to(like.device) for x in (m.indices, m.indptr, m.data)))
            for m in (matrix, matrix.tocsc())
        )
        self.gains = (1 / torch.outer(*map(_window_spectrum, size, self.grid))).to(like)

    def __call__(self, images: Tensor) -> Tensor:
        """(N, H, W) to (N, frequencies)."""
        (height, width), (tall, wide) = self.size, self.grid
        padded = pad(images * self.gains, (0, wide - width, 0, tall - height))
        spectrum = torch.fft.fft2(padded.roll((-(height // 2), -(width // 2)), (1, 2)))
        return linear(spectrum.flatten(1), self.there.times, self.back.times)

    def adjoint(self, values: Tensor) -> Tensor:
        height, width = self.size
        spectrum = linear(values, self.back.times, self.there.times).unflatten(1, self.grid)
        padded = torch.fft.ifft2(spectrum, norm="forward").real
        return padded.roll((height // 2, width // 2), (1, 2))[:, :height, :width] * self.gains


def _window(distance: Any) -> Any:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * distance / _TAPS) ** 2, 0)) - 1))


def _neighbours(places: Any, side: int, dtype: type) -> tuple[Any, Any]:
    nearest = np.ceil(places - _TAPS / 2)[:, None] + np.arange(_TAPS)
    return (nearest % side).astype(np.int32), _window(nearest - places[:, None]).astype(dtype)


def _window_spectrum(length: int, side: int) -> Tensor:
    nodes, weights = (x * _TAPS / 2 for x in np.polynomial.legendre.leggauss(8 * _TAPS))
    waves = np.cos(2 * np.pi / side * np.outer(np.arange(length) - length // 2, nodes))
    return torch.from_numpy(waves @ (weights * _window(nodes)))
