"""The estimator's description of an image, in any units."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from unrolled.imaging.io.layouts import informative_channels
from unrolled.imaging.noise.estimator import estimate_description
from unrolled.imaging.noise.ground import noise_of_the_ground
from unrolled.imaging.noise.white import white_deviation
from unrolled.imaging.problems.noise import Noise, stacked, take, white_noise

_LEAST_CONTRAST = 0.15
_WIDEST_UNIT_SPAN = 2.0
_SAMPLED_SIDE = 128
_FEW_PIXELS = 64 * 64


class Stretch(NamedTuple):
    """x ↦ (x − offset)·scale, which gives an image the range of a photograph."""

    offset: float
    scale: float

    @staticmethod
    def of(image: Tensor) -> "Stretch":
        rows, columns = (min(4, size) for size in image.shape[-2:])
        down, across = (1 + size // (4 * _SAMPLED_SIDE) for size in image.shape[-2:])
        cells = image.detach().unfold(-2, rows, rows * down).unfold(-2, columns, columns * across)
        low, high = (end.item() for end in cells.sum((-2, -1)).aminmax())
        low, high = low / (rows * columns), high / (rows * columns)
        scale = 1.0
        if high - low > _WIDEST_UNIT_SPAN:  # such floats are mostly converted integers
            scale = 1 / (2 ** max(8, math.ceil(math.log2(high - min(low, 0)))) - 1)
        if 0 < (high - low) * scale < _LEAST_CONTRAST:
            scale = _LEAST_CONTRAST / (high - low)
        fits = low * scale > -0.5 and high * scale < 1.5
        return Stretch(0.0 if fits else low, scale)

    def apply(self, x: Tensor) -> Tensor:
        return x if self == (0, 1) else (x - self.offset) * self.scale

    def undo(self, x: Tensor) -> Tensor:
        return x if self == (0, 1) else x / self.scale + self.offset


def describe(images: Tensor, opponent: bool) -> Noise:
    """For a batch. If `opponent`, the first three channels go together; any other is grey."""
    descriptions = []
    for image in images:
        groups = [image[:3], *image[3:, None]] if opponent else list(image[:, None])
        rows = [take(noise, [c]) for noise in map(_one, groups) for c in range(len(noise.gain))]
        descriptions.append(replace(take(stacked(rows), (slice(None), 0)), opponent=opponent))
    return stacked(descriptions)


def _one(image: Tensor) -> Noise:
    units = Stretch.of(image)
    noise = estimate_description(units.apply(image).float())
    is_small = image[0].numel() < _FEW_PIXELS  # where the network takes noise for texture
    white = _of_few_blocks(image) if noise is None or is_small else image.new_zeros(1)
    if (
        noise is not None
        and (ground := noise_of_the_ground(image, noise.sigma.item() / units.scale)) is not None
    ):
        noise, white = None, image.new_tensor([ground])
    if noise is None or white.item() * units.scale > 1.5 * noise.sigma.item():
        return replace(take(white_noise(white, len(image)), 0), opponent=False)
    spectrum, brightness, gain = (
        x.to(image.dtype) for x in (noise.spectrum, noise.brightness, noise.gain)
    )
    return Noise(spectrum / units.scale, units.undo(brightness), gain)


def _of_few_blocks(image: Tensor) -> Tensor:
    if min(image.shape[1:]) >= 64 or not informative_channels(image):  # so it is blank
        return image.new_zeros(1)
    return white_deviation(image).to(image.dtype)[None]
