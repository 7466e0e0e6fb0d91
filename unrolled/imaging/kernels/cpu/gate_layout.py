"""The memory layouts of the gate's loops, for one batch of images."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._native.registers import LINE
from unrolled._native.runtime import Array, empty, zeros
from unrolled._native.simd import LANES
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.cores import thread_count
from unrolled._utils.tensors import as_array
from unrolled.imaging.kernels.cpu import pyramid_loops
from unrolled.imaging.kernels.cpu.gate_loops import Geometry, Scratch
from unrolled.imaging.kernels.cpu.products import BLOCK, INNER_ROWS, TILE
from unrolled.imaging.kernels.cpu.pyramid_loops import Scale

_LEAST_BAND = 12  # lags, of which a band repeats half of the work on two


class Band(NamedTuple):
    """The blocks of one job."""

    sample: int
    scale: int
    span: tuple[int, int]


class GateLayout:
    """Every array has a row for each sample, in which the scales follow one another."""

    def __init__(self, image_shape: torch.Size, filters_shape: torch.Size) -> None:
        self.batch, self.channels, height, width = image_shape
        count, self.filters, _, size, _ = filters_shape
        self.groups, margin = self.filters // 2, size // 2 - 1
        self.scales, self.geometries = [], []
        dense = np.arange(self.filters) * BLOCK
        for scale in range(1, count + 1):
            rows, columns = height >> scale, width >> scale
            pitch = columns + margin
            blocks = -(-rows * pitch // BLOCK)
            plane = _staggered(blocks * BLOCK + margin * (pitch + 1))
            c, i, j = np.indices((self.channels, size, size)).reshape(3, -1)
            taps = (4 * c + i % 2 * 2 + j % 2) * plane + i // 2 * pitch + j // 2
            self.scales.append(Scale(rows, columns, margin, pitch, plane, blocks))
            self.geometries.append(Geometry(pitch, blocks, pitch // BLOCK + 1, taps, dense))
        self.zeros = zeros(self.filters * BLOCK, np.float32)
        self.planes = _parts([4 * self.channels * scale.plane for scale in self.scales])
        self.positions = _parts([scale.blocks * BLOCK for scale in self.scales])
        self.responses = _parts([scale.blocks * BLOCK * self.filters for scale in self.scales])
        padded = [_staggered((g.blocks + 2 * g.lag) * BLOCK) for g in self.geometries]
        self.gathered = _parts([length * self.groups for length in padded])

    def new(self, parts: list[slice], cleared: bool = False) -> Array:
        size = self.batch * parts[-1].stop
        return (zeros if cleared else empty)(size, np.float32).reshape(self.batch, -1)

    def new_gathered(self) -> Array:
        """With zeros beyond each scale's blocks, and nothing set within them."""
        array = self.new(self.gathered)
        for part, shape in zip(self.gathered, self.geometries, strict=True):
            rows = array[:, part].reshape(self.batch, self.groups, -1)
            rows[..., : shape.lag * BLOCK] = rows[..., (shape.lag + shape.blocks) * BLOCK :] = 0
        return array

    def scratch(self, scale: int) -> Scratch:
        size, lag = self.filters * BLOCK, self.geometries[scale].lag
        ring = empty(self.groups * _staggered((2 * lag + 3) * BLOCK), np.float32)
        first, second, hidden, waiting = (
            empty(n * size, np.float32) for n in (1, 1, 1, 2 * lag + 2)
        )
        return Scratch(first, second, hidden, self.zeros, waiting, ring.reshape(self.groups, -1))

    @cached_property
    def bands(self) -> list[Band]:
        """They get smaller, so that the threads finish together however fast each runs."""
        threads, bands = thread_count(), []
        left = self.batch * sum(shape.blocks for shape in self.geometries)
        for (scale, shape), sample in product(enumerate(self.geometries), range(self.batch)):
            first, least = 0, _LEAST_BAND * shape.lag
            while first < shape.blocks:
                last = first + max(least, left // (2 * threads - 1))
                last = shape.blocks if last + least // 2 > shape.blocks else last
                bands.append(Band(sample, scale, (first, last)))
                first, left = last, left - (last - first)
        return bands

    def own_planes(self, band: Band) -> tuple[Array, Array]:
        """Zeros for all that a band's filters reach, and where each tap starts in them."""
        scale, (first, last) = self.scales[band.scale], band.span
        length = scale.plane - (scale.blocks - last + first) * BLOCK
        planes = zeros(4 * self.channels * length, np.float32).reshape(-1, length)
        plane, place = np.divmod(self.geometries[band.scale].taps, scale.plane)
        return planes, plane * length + place

    def planes_from(self, planes: Array, band: Band, block: int) -> Array:
        """A view of the planes of its sample and scale, from this block on."""
        own: Array = planes[band.sample, self.planes[band.scale]].reshape(4 * self.channels, -1)
        return own[:, block * BLOCK :]

    def flattened(self, maps: list[Tensor]) -> Tensor:
        """One map (N, 1, rows, columns) for each scale, with zeros at the spare positions."""
        parts = []
        for values, scale in zip(maps, self.scales, strict=True):
            rows = torch.nn.functional.pad(values, (0, scale.margin)).flatten(1)
            parts.append(torch.nn.functional.pad(rows, (0, scale.blocks * BLOCK - rows.shape[1])))
        return torch.cat(parts, 1)

    def split(self, image: Tensor, used: Array | None = None) -> Array:
        planes = self.new(self.planes, cleared=True) if used is None else used
        pixels = np.ascontiguousarray(as_array(image))
        self._each_channel(pyramid_loops.split, pixels, planes, 1)
        return planes

    def joined(self, planes: Array) -> Tensor:
        finest = self.scales[0]
        shape = self.batch, self.channels, 2 * finest.height, 2 * finest.width
        pixels = empty(math.prod(shape), np.float32).reshape(shape)
        self._each_channel(pyramid_loops.join, pixels, planes, -1)
        return torch.from_numpy(pixels)

    def _each_channel(
        self, loop: Callable[..., None], pixels: Array, planes: Array, order: int
    ) -> None:
        channels = list(product(range(self.batch), range(self.channels)))

        def work(share: tuple[int, int]) -> None:
            coarser = [np.empty((scale.height, scale.width), np.float32) for scale in self.scales]
            coarser[-1].fill(0)
            for sample, channel in channels[slice(*share)]:
                images = [pixels[sample, channel], *coarser]
                for i, scale in list(enumerate(self.scales))[::order]:
                    start = self.planes[i].start + 4 * channel * scale.plane
                    loop(images[i], scale, planes[sample, start:], images[i + 1])

        in_parallel(work, shares(len(channels)))


def tiled_zeros(shape: tuple[int, ...]) -> Array:
    """For sums of matrices (scale, m, k), as `add_inner_products` keeps them."""
    tiles = (shape[0], shape[1] // INNER_ROWS, shape[2] // TILE, LANES)
    return zeros(int(np.prod(tiles)), np.float32).reshape(tiles)


def untiled(tiles: Array) -> Array:
    square = tiles.reshape(*tiles.shape[:3], INNER_ROWS, TILE).swapaxes(2, 3)
    return square.reshape(len(tiles), tiles.shape[1] * INNER_ROWS, -1)


def _staggered(length: int) -> int:
    """An odd number of cache lines, so that rows do not compete for one set of the cache."""
    return (-(-length // LINE) | 1) * LINE


def _parts(lengths: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(lengths, accumulate(lengths), strict=True)]
