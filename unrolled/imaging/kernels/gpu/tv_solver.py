"""Fused TV iterations on a GPU. The host waits for the device only to read `sums`."""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled.imaging.kernels.gpu import tv_loops as loops
from unrolled.imaging.kernels.tv_run import Array, TVRun
from unrolled.imaging.steps.tv_sweeps import TVData
from unrolled.problems import Estimate


class GPURun(TVRun):
    def __init__(self, data: TVData) -> None:
        super().__init__(data)
        self.image = data.image.detach().resolve_neg().contiguous()
        batch, channels, *sizes = self.image.shape
        self.x, self.z = (
            self.image.clone(),
            self.image.new_zeros(batch, len(sizes), channels, *sizes),
        )
        self.ahead, self.weights = torch.empty_like(self.z), data.weight.detach().contiguous()
        self.fidelity = self.image if data.fidelity is None else data.fidelity.contiguous()
        self.blocks = math.ceil(math.prod(sizes) / loops.BLOCK.value)
        self.shares = self.image.new_zeros(batch, self.blocks, 3)
        geometry = np.array([(math.prod(sizes[a + 1 :]), size) for a, size in enumerate(sizes)])
        scales = 1 / np.array(data.spacing or (1, 1), self.weight.dtype)
        self.layout = self._sent(geometry), self._sent(scales), math.prod(sizes), channels

    def advance(self, samples: Array, table: Array, measure: bool) -> None:
        grid, count = (len(samples) * self.blocks,), table.shape[1]
        rows = self._sent(table.astype(self.weight.dtype))
        where = self._sent(samples), *self.layout
        axes = self.z.shape[1]
        isotropic = self.data.isotropic
        weighted = self.data.fidelity is not None
        with torch.cuda.device_of(self.x):
            for row in range(count):
                when = rows, *where, row, count, axes
                loops.dual[grid](self.x, self.z, self.ahead, self.weights, *when, isotropic)
                loops.primal[grid](self.x, self.ahead, self.image, self.fidelity, *when, weighted)
            if measure:
                fields = self.x, self.z, self.image, self.weights, self.shares
                loops.measure[grid](*fields, *where, axes, isotropic)

    def sums(self) -> Array:
        return self.shares.sum(1, dtype=torch.float64).cpu().numpy()

    def move_to(self, x: Tensor, multiplier: Tensor) -> None:
        self.x.copy_(x)
        self.z.copy_(multiplier)

    def retarget(self, image: Tensor) -> None:
        self.image = image.contiguous()

    def estimate(self, with_multiplier: bool) -> Estimate:
        return Estimate(self.x.clone(), None, self.z.clone() if with_multiplier else None)

    def _sent(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.x.device, non_blocking=True)
