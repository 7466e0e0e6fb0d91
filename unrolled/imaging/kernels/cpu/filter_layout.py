"""The memory layouts of the filter loops."""

import numpy as np
import torch
from torch import Tensor

from unrolled._native.runtime import Array, empty, flat, zeros
from unrolled._native.simd import LANES
from unrolled.imaging.kernels.cpu import colour_loops, filter_loops
from unrolled.imaging.kernels.cpu.filter_loops import Operands, Shape
from unrolled.operators import mirror_index


class FilterLayout:
    """Converts between PyTorch's layouts and those of the loops."""

    def __init__(self, x: Tensor, filters: Tensor, coupling: Tensor, knots: list[float]) -> None:
        self.coupled = len(coupling) > 0
        self.loops = colour_loops if self.coupled else filter_loops
        self.groups = len(x) // 3 if self.coupled else len(x)  # of planes that go together
        self.planes, height, width = x.shape
        self.count, self.size = filters.shape[:2]
        self.margin = self.size - 1
        stride = -(-width // LANES) * LANES + -(-self.margin // LANES) * LANES
        chunks = -(-self.count // LANES)
        self.shape = Shape(height, width, chunks, stride, (stride + self.margin) * LANES)
        self.constants = self.shape, (0,) * self.size, tuple(map(np.float32, knots))
        self.multiplier_size = self.planes * height * chunks * width * LANES
        half = (self.margin // 2, self.margin // 2)
        self.rows, self.columns = (mirror_index(n, half, x.device).numpy() for n in (height, width))

    def blank(self) -> Array:
        return np.zeros((self.planes, len(self.rows), self.shape.stride), np.float32)

    def mirrored(self, x: Tensor) -> Array:
        padded, half = self.blank(), self.margin // 2
        padded[:, :, half : half + self.shape.width] = x.detach().numpy()[:, self.rows]
        for column in self._border(self.shape.width):
            padded[:, :, column] = padded[:, :, half + self.columns[column]]
        return padded.reshape(-1)

    def folded(self, padded: Array) -> Tensor:
        half, (height, width) = self.margin // 2, self.shape[:2]
        for column in self._border(width):
            padded[:, :, half + self.columns[column]] += padded[:, :, column]
        for row in self._border(height):
            padded[:, half + self.rows[row]] += padded[:, row]
        return torch.from_numpy(padded[:, half : half + height, half : half + width].copy())

    def chunked(self, x: Tensor) -> Array:
        """(P, items, filters) as [P, chunk, item, lane], with zeros for the spare lanes."""
        padded = np.zeros((*x.shape[:2], self.shape.chunks * LANES), np.float32)
        padded[..., : self.count] = x.detach().numpy()
        aligned = empty(padded.size, np.float32)
        aligned[:] = padded.reshape(*x.shape[:2], -1, LANES).swapaxes(1, 2).reshape(-1)
        return aligned

    def unchunked(self, array: Array, planes: int) -> Tensor:
        items = array.reshape(planes, self.shape.chunks, -1, LANES).swapaxes(1, 2)
        return torch.from_numpy(items.reshape(*items.shape[:2], -1)[..., : self.count].copy())

    def operands(self, *tensors: Tensor) -> Operands:
        x, z, z_before, filters, ramps, table, coupling = tensors
        return Operands(
            self.mirrored(x),
            flat(z),
            flat(z_before),
            self.chunked(filters.flatten(1).T[None]),
            self.chunked(ramps),
            flat(table).reshape(-1, 4),
            self.chunked(coupling[None]) if self.coupled else flat(coupling),
        )

    def scratch(self) -> tuple[Array, Array]:
        line = self.shape.stride * LANES
        ring = self.size * self.shape.chunks * self.shape.ring_stride
        if self.coupled:
            line, ring = 3 * self.shape.chunks * line, 3 * ring
        return empty(line, np.float32), zeros(ring, np.float32)

    def _border(self, length: int) -> list[int]:
        half = self.margin // 2
        return [*range(half), *range(half + length, self.margin + length)]
