"""The stages of `denoise` around its model. Each acts only on what the description has found."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from unrolled.imaging.noise.outliers import with_medians
from unrolled.imaging.operators.blur_kernels import gaussian_kernel
from unrolled.imaging.problems.noise import Noise, relative_variance, take
from unrolled.imaging.tasks.restore import restore
from unrolled.operators import Convolution

_FAINT_NOISE = 0.03  # of an image's spread; above it, a median's own error hardly counts
_LIGHT_CELL, _DARKEST = 4, 1e-4
_STAR_WIDTHS, _SIGNIFICANT = (1.2, 0.7), 3.0


def without_impulses(images: Tensor, places: list[Tensor | None], sigma: Tensor) -> Tensor:
    """With them filled in from the other pixels."""
    if all(each is None for each in places):
        return images
    return torch.stack(list(map(_filled, images, places, sigma)))


def with_faint_stars(restored: Tensor, noisy: Tensor, noise: Noise) -> Tensor:
    """In a sky, what was removed is put back wherever it adds up to more than noise would."""
    if noise.stars is None:
        return restored
    each = (take(noise, [number]) for number in range(len(noisy)))
    return torch.stack(list(map(_with_faint_stars, restored, noisy, each)))


def with_mean_light(restored: Tensor, noisy: Tensor, noise: Noise) -> Tensor:
    """With the local mean that `noisy` has in linear light, since a tone curve darkens noise."""
    if noise.gamma is None:
        return restored
    return torch.stack(list(map(_with_mean_light, restored, noisy, noise.gamma.tolist())))


def _filled(image: Tensor, outliers: Tensor | None, sigma: Tensor) -> Tensor:
    if outliers is None:
        return image
    filled = with_medians(image, outliers)
    if sigma > _FAINT_NOISE * filled.std() or outliers.float().mean() < 1e-3:
        return filled
    return restore(filled, mask=~outliers, sigma=0, channel_axis=0)


def _with_faint_stars(restored: Tensor, noisy: Tensor, noise: Noise) -> Tensor:
    if not noise.stars:
        return restored
    spot, core = (gaussian_kernel(width).to(noisy) for width in _STAR_WIDTHS)
    removed = noisy - restored
    deviation = noise.sigma * relative_variance(restored[None], noise)[0].sqrt() * spot.norm()
    score = Convolution(spot)(removed) / deviation.clamp(min=torch.finfo(noisy.dtype).tiny)
    raised = Convolution(spot)(restored) - Convolution(gaussian_kernel(4.0).to(noisy))(restored)
    score = max_pool2d(score.relu() + raised.relu() / deviation, 7, 1, 3)
    return restored + (score - _SIGNIFICANT).clamp(0, 1) * Convolution(core)(removed)


def _with_mean_light(restored: Tensor, noisy: Tensor, gamma: float) -> Tensor:
    if gamma == 1:
        return restored
    level = restored.clamp(min=_DARKEST)
    light = level**gamma
    # Only what the curve adds to the mean: the model has kept the plain one.
    lost = noisy.clamp(min=0) ** gamma - light - gamma * light / level * (noisy - restored)
    lost = avg_pool2d(lost[None], _LIGHT_CELL, ceil_mode=True)
    for _ in range(3):
        lost = avg_pool2d(lost, 3, 1, 1, count_include_pad=False)
    lost = interpolate(lost, light.shape[1:], mode="bilinear")[0]
    return restored + ((light + lost).clamp(min=_DARKEST**gamma) ** (1 / gamma) - level)
