"""Scenes under every kind of operator that the shipped restoring models are trained for."""

from functools import partial

import torch
from torch import Tensor

from unrolled._utils.draws import below, chance, log_uniform, smooth_field, uniform
from unrolled.imaging.data import scenes
from unrolled.imaging.data.scenes import SceneBatches
from unrolled.training.batches import Batch

_GREY_TURNS = (0, 2, 4, 6)  # of seven, which shares no factor with the turns of the operators


class VariedBatches(SceneBatches):
    """Each sample has its own kernel or mask. With three channels, some batches are grey."""

    def draw(self, index: int) -> Batch:
        modality, grey = self.task.modality, self.channels == 1 or index % 7 in _GREY_TURNS
        make = partial(self._scenes, grey)
        operator, scene, noiseless = modality.draw_varied(index, self.size, self.patch, make)
        exact = operator(scene)
        lowest, highest = self.task.sigma
        if chance(noiseless):
            sigma = lowest * (1 + 3 * torch.rand(self.size).square())
            real = sigma * torch.rand(self.size)  # an estimate takes some texture for noise
        else:
            lowest = min(3 * lowest, highest)
            sigma = lowest * (highest / lowest) ** torch.rand(self.size)
            real = sigma * torch.exp(0.05 * torch.randn(self.size))
        noisy = modality.measured_part(operator, modality.with_noise(exact, real))
        return Batch(noisy, modality.seen_part(operator, scene), sigma, operator)

    def _scenes(self, grey: bool, side: int, medical: bool = False) -> Tensor:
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
    field = smooth_field(side, 4)
    inside = (field - field.quantile(uniform(0.1, 0.5))) * side * log_uniform(0.08, 0.4)
    return scene * torch.sigmoid(inside)
