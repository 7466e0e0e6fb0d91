"""Clean scenes, (C, H, W), made from photographs or drawn, as varied as those that people have."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import interpolate

from unrolled._utils.draws import below, chance, log_uniform, uniform
from unrolled.models import TaskSpec
from unrolled.training.batches import Batches

LUMA = (0.299, 0.587, 0.114)


def crop(photograph: Tensor, side: int, zoom: float = 1.0) -> Tensor:
    """A random square of an RGB photograph, flipped and turned, and enlarged by about `zoom`."""
    source = min(math.ceil(side / zoom), *photograph.shape[1:])
    top, left = (below(size - source + 1) for size in photograph.shape[1:])
    scene = photograph[:, top : top + source, left : left + source]
    if source != side:
        scene = interpolate(scene[None], (side, side), mode="bicubic", antialias=source > side)[0]
    scene = scene.flip([dim for dim in (1, 2) if chance(0.5)])
    return (scene.mT if chance(0.5) else scene).clamp(0, 1)


def grey(scene: Tensor) -> Tensor:
    return torch.tensordot(torch.tensor(LUMA), scene, 1)[None]


def recoloured(scene: Tensor) -> Tensor:
    """With another exposure, contrast and saturation, and sometimes other hues."""
    if chance(0.3):
        scene = scene[torch.randperm(3)]
    scene = torch.lerp(grey(scene), scene, log_uniform(0.6, 1.8)).clamp(0, 1)
    return (scene ** log_uniform(0.7, 2.0) * log_uniform(0.6, 1.25)).clamp(0, 1)


def fluorescent(scene: Tensor) -> Tensor:
    """Bright structures on a dark ground."""
    scene = 1 - scene if chance(0.5) else scene
    scene = (scene - scene.mean() * uniform(0, 1.1)).clamp(min=0) ** uniform(1, 2)
    return scene / scene.max().clamp(min=0.05) * uniform(0.3, 0.95) + uniform(0, 0.05)


def drawing(side: int) -> Tensor:
    """Flat shapes, thin lines and lettering, as in documents, diagrams and packaging."""

    def colour() -> tuple[int, ...]:
        return tuple(torch.randint(256, (3,)).tolist()) if colourful else (below(256),) * 3

    colourful, fine = chance(0.6), side * (1 + below(2))
    canvas = Image.new("RGB", (fine, fine), colour())
    pen = ImageDraw.Draw(canvas)
    for _ in range(2 + int(side**2 / log_uniform(150, 3000))):
        x, y, kind = uniform(-20, fine), uniform(-20, fine), below(4)
        box = [x, y, x + log_uniform(3, 100), y + log_uniform(3, 100)]
        if kind == 0:
            pen.ellipse(box, colour())
        elif kind == 1:
            pen.rectangle(box, colour())
        elif kind == 2:
            pen.line([x, y, below(fine), below(fine)], colour(), 1 + below(4))
        else:
            pen.text((x, y), bytes(torch.randint(48, 123, (14,)).tolist()).decode(), colour())
    scene = torch.from_numpy(np.array(canvas)).movedim(2, 0) / 255
    return crop(scene, side, side / fine * (uniform(1, 2.5) if chance(0.6) else 1))


class SceneBatches(Batches):
    """Batches that are simulated from square patches of photographs."""

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        photographs: Sequence[Tensor],
        patch: int,
        channels: int,
    ) -> None:
        super().__init__(task, size, seed, split)
        self.photographs, self.patch, self.channels = photographs, patch, channels
