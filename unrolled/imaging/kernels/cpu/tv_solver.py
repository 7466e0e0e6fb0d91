"""Fused TV iterations on the CPU."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._native.registers import BYTES
from unrolled._native.runtime import Array, empty, flat, zeros
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.cores import thread_count
from unrolled.imaging.kernels.cpu import tv_solver_loops as loops
from unrolled.imaging.kernels.tv_run import TVRun
from unrolled.imaging.steps.tv_sweeps import TVData
from unrolled.problems import Estimate

_MOST_PER_PASS = 16
_MOST_PER_PASS_OF_A_VOLUME = 4  # its slabs are larger, and must stay in the cache
_FEWEST_VALUES_FOR_A_THREAD = 8192
_LEAST_WORK_FOR_THREADS = 400_000  # values times iterations; waking them takes about as long


class _Part(NamedTuple):
    band: loops.Band
    states: Array
    sums: Array


class _Layout(NamedTuple):
    shape: tuple[int, int, int, int]
    """Of one sample: channels, slabs, rows and columns."""
    fields: int
    stride: int
    per_pass: int
    carried: int
    constants: tuple[Array, Array, loops.Form]


def layout_of(data: TVData) -> _Layout:
    weighted, dtype = data.fidelity is not None, "f4" if data.image.dtype == torch.float32 else "f8"
    return _layout(data.image.shape[1:], dtype, data.spacing, weighted, data.isotropic)


@lru_cache(16)
def _layout(
    shape: torch.Size,
    dtype: str,
    spacing: tuple[float, ...] | None,
    weighted: bool,
    isotropic: bool,
) -> _Layout:
    (channels, slabs, *_, width), solid = shape, spacing is not None
    rows, fields = shape[2] if solid else 1, loops.EXTRA + solid + weighted
    scales = 1 / np.array(spacing or (1, 1, 1), dtype)
    lanes = BYTES // scales.itemsize
    inner = zeros(-(-width // lanes) * lanes, dtype)
    inner[: width - 1] = scales[2]
    form = tuple((0,) * size for size in (channels, solid, weighted, isotropic))
    lines = (len(inner) + loops.SPARE) * channels
    per_pass = _MOST_PER_PASS_OF_A_VOLUME if solid else _MOST_PER_PASS
    carried = loops.SPARE + lines * (2 + per_pass * (rows + solid))
    stride, constants = rows * lines * fields, (inner, scales, form)
    return _Layout((channels, slabs, rows, width), fields, stride, per_pass, carried, constants)


class CPURun(TVRun):
    """Few large images are cut into bands for the threads; many are shared out whole."""

    def __init__(self, data: TVData) -> None:
        super().__init__(data)
        self.layout = layout = layout_of(data)
        self.axes = (loops.DOWN, *[loops.EXTRA] * (data.spacing is not None), loops.ACROSS)
        # An edge spoils a slab each iteration, and one for the gap.
        self.ghosts = layout.per_pass + 1

        batch, slabs, threads = len(self.everyone), layout.shape[1], thread_count()
        most = min(
            slabs // (2 * self.ghosts), math.prod(layout.shape) // _FEWEST_VALUES_FOR_A_THREAD
        )
        self.parts = []
        for first, last in shares(slabs, min(most, threads) if batch < 4 * threads else 1):
            top, bottom = max(0, first - self.ghosts), min(slabs, last + self.ghosts)
            states = empty(batch * (bottom - top) * layout.stride, self.weight.dtype)
            band = bottom - top, first - top, last - top, top
            self.parts.append(_Part(band, states.reshape(batch, -1), np.zeros((batch, 3))))
        weights = {} if data.fidelity is None else {loops.EXTRA: data.fidelity}
        self._put({loops.FRESH: data.image, **weights})

    def advance(self, samples: Array, table: Array, measure: bool) -> None:
        count = table.shape[1]
        for done in range(0, max(count, 1), self.layout.per_pass):
            rows = np.ascontiguousarray(
                table[:, done : done + self.layout.per_pass], self.weight.dtype
            )
            self._one_pass(samples, rows, measure and done + self.layout.per_pass >= count)

    def sums(self) -> Array:
        return sum((part.sums for part in self.parts[1:]), self.parts[0].sums)

    def move_to(self, x: Tensor, multiplier: Tensor) -> None:
        self._put({loops.X: x, **dict(zip(self.axes, multiplier.unbind(1), strict=True))})

    def retarget(self, image: Tensor) -> None:
        self._put({loops.DATA: image})

    def estimate(self, with_multiplier: bool) -> Estimate:
        fields = (loops.X, *self.axes) if with_multiplier else (loops.X,)
        shape = len(fields), len(self.everyone), *self.layout.shape
        arrays = empty(math.prod(shape), self.weight.dtype).reshape(shape)
        self._copy(loops.get, dict(zip(fields, arrays, strict=True)))
        tensors = torch.from_numpy(arrays.reshape(-1, *self.data.image.shape))
        return Estimate(tensors[0], None, tensors[1:].movedim(0, 1) if with_multiplier else None)

    def _one_pass(self, active: Array, table: Array, measure: bool) -> None:
        def work(part: _Part, samples: Array) -> None:
            given = part.band, empty(self.layout.carried, table.dtype), *self.layout.constants
            for n in samples:
                part.sums[n] = loops.advance(
                    part.states[n], *given, self.weight[n], table[n], measure
                )

        span = self.ghosts * self.layout.stride
        for upper, lower in pairwise(self.parts):
            upper.states[:, -span:] = lower.states[:, span : 2 * span]
            lower.states[:, :span] = upper.states[:, -2 * span : -span]
        self._each(active, work, table.shape[1] + 2 * measure)

    def _put(self, fields: dict[int, Tensor]) -> None:
        shape = -1, *self.layout.shape
        self._copy(loops.put, {key: flat(x).reshape(shape) for key, x in fields.items()})

    def _copy(self, loop: Callable[..., Any], fields: dict[int, Array]) -> None:
        def work(part: _Part, samples: Array) -> None:
            for n in samples:
                for field, images in fields.items():
                    loop(part.states[n], part.band, field, images[n], self.layout.fields)

        self._each(self.everyone, work, 2 * len(fields))

    def _each(self, samples: Array, work: Callable[[_Part, Array], None], passes: int) -> None:
        jobs = [(part, samples[a:b]) for a, b in shares(len(samples)) for part in self.parts]
        if passes * len(samples) * math.prod(self.layout.shape) >= _LEAST_WORK_FOR_THREADS:
            in_parallel(lambda job: work(*job), jobs)
        else:
            for job in jobs:
                work(*job)
