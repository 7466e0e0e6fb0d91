"""Scenes under every kind of operator that the shipped restoring models are trained for."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unrolled._utils.tensors import times
from unrolled.data import random_operators as draw
from unrolled.data import scenes
from unrolled.data.batches import Batch, SceneBatches
from unrolled.data.draws import below, chance, log_uniform, uniform
from unrolled.operators import Blur, Mask, Operator, SubsampledFourier, reach

# What the batches of each task take in turn. Ten, against seven for grey and colour.
_TURNS = {"operator": ("deblur", "inpaint", "deblur", "upscale", "deblur") * 2}
_GREY_TURNS = (0, 2, 4, 6)
_NOISELESS = {"deblur": 0.0, "upscale": 0.6, "inpaint": 0.6, "mri": 0.6}
_ANY_SCALE = 24  # a side that this divides suits the filters at every scale


class VariedBatches(SceneBatches):
    """Each sample has its own kernel or mask. With three channels, some batches are grey."""

    def _draw(self, index: int) -> Batch:
        turns = _TURNS.get(self.task.name, (self.task.name,))
        kind = turns[index % len(turns)]
        grey = self.channels == 1 or index % 7 in _GREY_TURNS
        operator, scene = self._operator_and_scene(kind, grey)
        exact = operator(scene)
        lowest, highest = self.task.sigma
        if chance(_NOISELESS[kind]):
            sigma = lowest * (1 + 3 * torch.rand(self.size).square())
            real = sigma * torch.rand(self.size)  # an estimate takes some texture for noise
        else:
            lowest = min(3 * lowest, highest)
            sigma = lowest * (highest / lowest) ** torch.rand(self.size)
            real = sigma * torch.exp(0.05 * torch.randn(self.size))
        noisy = exact + times(real, torch.randn_like(exact))
        if isinstance(operator, Blur):
            return Batch(noisy, scene[(..., *operator.frame)], sigma, operator)
        assert isinstance(operator, Mask | SubsampledFourier)
        return Batch(noisy * operator.mask, scene, sigma, operator)

    def _operator_and_scene(self, kind: str, grey: bool) -> tuple[Operator, Tensor]:
        samples, side = range(self.size), self.patch
        if kind == "mri":
            scene = self._scenes(side, grey, medical=True)
            masks = torch.stack([draw.frequency_mask(side) for _ in samples])[:, None]
            if chance(0.2):
                scene = scene * torch.stack([_residual_phase(side) for _ in samples])
            return SubsampledFourier(masks, real=not scene.is_complex()), scene
        if kind == "inpaint":
            masks = torch.stack([draw.pixel_mask(side) for _ in samples])[:, None]
            return Mask(masks), self._scenes(side, grey)
        scale = 1 if kind == "deblur" else (2, 2, 2, 3, 4)[below(5)]
        widest = 2 * int(uniform(0.1, 0.17) * side) + 1
        kernels = draw.stacked_kernels(
            [
                draw.reduction_kernel(scale) if scale > 1 else draw.blur_kernel(widest)
                for _ in samples
            ]
        )
        side = max(_ANY_SCALE, side - side % _ANY_SCALE) if scale == 3 else side
        size = max(1, (side - sum(reach(kernels.shape[-1], scale))) // scale)
        operator = Blur(kernels, (size, size), scale)
        return operator, self._scenes(operator.scene[0], grey)

    def _scenes(self, side: int, grey: bool, medical: bool = False) -> Tensor:
        batch = []
        for _ in range(self.size):
            photograph = self.photographs[below(len(self.photographs))]
            if medical:
                scene = _slice(photograph, side)
            elif chance(0.03):
                scene = scenes.drawing(side)
            else:
                scene = scenes.crop(photograph, side, log_uniform(1, 2.5) if chance(0.1) else 1)
                scene = scenes.recoloured(scene) if chance(0.15) else scene
            batch.append(scenes.grey(scene) if grey else scene)
        return torch.stack(batch)


def _slice(photograph: Tensor, side: int) -> Tensor:
    """A crop, often cut off by a smooth outline, beyond which a scan is dark."""
    scene = scenes.crop(photograph, side, log_uniform(0.8, 1.4) if chance(0.4) else 1)
    scene = scene * min(log_uniform(0.7, 1.5), 1 / max(scene.max().item(), 1e-3))
    if chance(0.5):
        return scene
    field = _smooth_field(side, 4)
    inside = (field - field.quantile(uniform(0.1, 0.5))) * side * log_uniform(0.08, 0.4)
    return scene * torch.sigmoid(inside)


def _residual_phase(side: int) -> Tensor:
    """What is left once a smooth estimate of the phase is taken out."""
    phase = _smooth_field(side, 3 + below(8)) * log_uniform(0.02, math.pi / 4)
    return torch.exp(1j * phase)


def _smooth_field(side: int, knots: int) -> Tensor:
    return interpolate(torch.randn(1, 1, knots, knots), (side, side), mode="bicubic")[0]
