"""Fused TV iterations on the CPU."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.kernels._tv_run import TVRun
from unrolled.kernels.cpu import tv_solver_loops as loops
from unrolled.kernels.cpu.runtime import Array, empty, flat
from unrolled.kernels.cpu.simd import BYTES
from unrolled.kernels.cpu.threads import in_parallel, shares
from unrolled.problems import Estimate
from unrolled.steps import TVData

_MOST_PER_PASS = 16
_MOST_PER_PASS_OF_A_VOLUME = 4  # its slabs are larger, and must stay in the cache
_FEWEST_VALUES_FOR_A_THREAD = 8192
_LEAST_WORK_FOR_THREADS = 400_000  # values times iterations; waking them takes about as long


class _Part(NamedTuple):
    band: loops.Band
    states: Array
    sums: Array


class CPURun(TVRun):
    """Few large images are cut into bands for the threads; many are shared out whole."""

    def __init__(self, data: TVData) -> None:
        super().__init__(data)
        batch, channels, slabs, *_, width = data.image.shape
        solid, weighted = data.spacing is not None, data.fidelity is not None
        rows, dtype = data.image.shape[3] if solid else 1, self.weight.dtype
        self.shape, self.fields = (
            (batch, channels, slabs, rows, width),
            loops.EXTRA + solid + weighted,
        )
        self.axes = (loops.DOWN, *[loops.EXTRA] * solid, loops.ACROSS)
        lanes, scales = BYTES // dtype.itemsize, 1 / np.array(data.spacing or (1, 1, 1), dtype)
        inner = np.zeros(-(-width // lanes) * lanes, dtype)
        inner[: width - 1] = scales[2]
        form = tuple((0,) * size for size in (channels, solid, weighted, data.isotropic))
        self.constants = inner, scales, form, self.weight
        self.stride = rows * len(inner) * channels * self.fields
        self.carried = (lanes + (rows + solid) * len(inner)) * channels
        self.per_pass = _MOST_PER_PASS_OF_A_VOLUME if solid else _MOST_PER_PASS
        self.ghosts = self.per_pass + 1  # an edge spoils a slab each iteration, and one for the gap

        values = channels * slabs * rows * width
        most = min(slabs // (2 * self.ghosts), values // _FEWEST_VALUES_FOR_A_THREAD)
        self.parts = []
        for first, last in shares(slabs, most if batch < 4 * torch.get_num_threads() else 1):
            top, bottom = max(0, first - self.ghosts), min(slabs, last + self.ghosts)
            states = empty(batch * (bottom - top) * self.stride, dtype).reshape(batch, -1)
            band = bottom - top, first - top, last - top, top
            self.parts.append(_Part(band, states, np.zeros((batch, 3))))
        weights = {} if data.fidelity is None else {loops.EXTRA: data.fidelity}
        self._put({loops.FRESH: data.image, **weights})

    def advance(self, samples: Array, table: Array, measure: bool) -> None:
        count = table.shape[1]
        for done in range(0, max(count, 1), self.per_pass):
            rows = np.ascontiguousarray(table[:, done : done + self.per_pass], self.weight.dtype)
            self._one_pass(samples, rows, measure and done + self.per_pass >= count)

    def sums(self) -> Array:
        return sum((part.sums for part in self.parts[1:]), self.parts[0].sums)

    def move_to(self, x: Tensor, multiplier: Tensor) -> None:
        self._put({loops.X: x, **dict(zip(self.axes, multiplier.unbind(1), strict=True))})

    def retarget(self, image: Tensor) -> None:
        self._put({loops.DATA: image})

    def estimate(self, with_multiplier: bool) -> Estimate:
        fields = (loops.X, *self.axes) if with_multiplier else (loops.X,)
        arrays = np.empty((len(fields), *self.shape), self.weight.dtype)
        self._copy(loops.get, dict(zip(fields, arrays, strict=True)))
        tensors = torch.from_numpy(arrays.reshape(-1, *self.data.image.shape))
        return Estimate(tensors[0], None, tensors[1:].movedim(0, 1) if with_multiplier else None)

    def _one_pass(self, active: Array, table: Array, measure: bool) -> None:
        def work(part: _Part, samples: Array) -> None:
            carry = empty((table.shape[1] + 1) * self.carried, table.dtype)
            loops.advance(
                part.states, samples, part.band, carry, *self.constants, table, part.sums, measure
            )

        span = self.ghosts * self.stride
        for upper, lower in pairwise(self.parts):
            upper.states[:, -span:] = lower.states[:, span : 2 * span]
            lower.states[:, :span] = upper.states[:, -2 * span : -span]
        self._each(active, work, table.shape[1] + measure)

    def _put(self, fields: dict[int, Tensor]) -> None:
        self._copy(loops.put, {key: flat(x).reshape(self.shape) for key, x in fields.items()})

    def _copy(self, loop: Callable[..., Any], fields: dict[int, Array]) -> None:
        def work(part: _Part, samples: Array) -> None:
            for field, images in fields.items():
                loop(part.states, samples, part.band, field, images, self.fields)

        self._each(self.everyone, work, len(fields))

    def _each(self, samples: Array, work: Callable[[_Part, Array], None], passes: int) -> None:
        if len(self.parts) > 1:
            jobs = [(part, samples) for part in self.parts]
        else:
            jobs = [(self.parts[0], samples[a:b]) for a, b in shares(len(samples))]
        if passes * len(samples) * math.prod(self.shape[1:]) >= _LEAST_WORK_FOR_THREADS:
            in_parallel(lambda job: work(*job), jobs)
        else:
            for job in jobs:
                work(*job)
