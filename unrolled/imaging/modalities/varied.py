"""Random kernels and masks, as varied as those that people have."""

import math

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import conv2d

from unrolled._utils.draws import below, chance, log_uniform, smooth_field, uniform
from unrolled.imaging.operators.blur_kernels import (
    bicubic_kernel,
    disc_kernel,
    gaussian_kernel,
    motion_kernel,
    path_kernel,
)

_PATH_POINTS = 128


def blur_kernel(widest: int) -> Tensor:
    """Camera shake, a straight motion, defocus or a Gaussian, at most `widest` across."""
    kind, extent = uniform(0, 1), widest - 5
    if kind < 0.62:
        kernel = _shake(extent * uniform(0.3, 1))
        return _softened(kernel, uniform(0.3, 0.75)) if chance(0.75) else kernel
    if kind < 0.72:
        return motion_kernel(extent * uniform(0.15, 1), uniform(0, 180))
    if kind < 0.82:
        return disc_kernel(log_uniform(2, 0.7 * extent))
    return _oval_gaussian(log_uniform(0.5, extent / 6), widest)


def reduction_kernel(scale: int) -> Tensor:
    """What comes before every `scale`-th pixel is kept."""
    if chance(0.6):
        return bicubic_kernel(scale)
    box = torch.full((scale, scale), scale**-2.0)
    return box if chance(0.3) else _softened(box, scale * uniform(0.2, 0.6))


def pixel_mask(side: int) -> Tensor:
    """True where a pixel is known: random pixels, or all but scratches, spots and lettering."""
    if chance(0.62):
        return torch.rand(side, side) < log_uniform(0.12, 0.8)
    sheet = Image.new("1", (side, side), 1)
    pen = ImageDraw.Draw(sheet)
    for _ in range(2 + below(12)):
        x, y, kind = uniform(0, side), uniform(0, side), below(5)
        if kind == 0:
            pen.ellipse([x, y, x + uniform(2, 14), y + uniform(2, 14)], 0)
        elif kind == 1:
            pen.text((x - 40, y), bytes(torch.randint(48, 123, (14,)).tolist()).decode(), 0)
        else:
            corners = [(x, y), *((below(side), below(side)) for _ in range(1 + below(2)))]
            pen.line(corners, 0, int(log_uniform(1, 8)))
    return torch.from_numpy(np.array(sheet))


def frequency_mask(side: int) -> Tensor:
    """Spokes, lines or scattered points of k-space, with the zero frequency first."""
    kind, kept = uniform(0, 1), log_uniform(0.1, 0.5)
    if kind < 0.5:
        return _spokes(side, round(1.05 * kept * side))
    if kind < 0.7:
        return variable_density_mask(torch.empty(1, 1, side, side), kept)[0, 0]
    kept = max(kept, 0.2)
    frequency, centre = torch.fft.fftfreq(side).abs(), kept * uniform(0.1, 0.22)
    if chance(0.3):
        lines = torch.arange(side) % round(1 / kept) == 0
    else:
        odds = (frequency + 0.05) ** -uniform(0, 1.5)
        lines = torch.rand(side) < (kept - centre) * odds / odds.mean()
    mask = (lines | (frequency <= centre)).expand(side, side)
    return mask.T if chance(0.5) else mask


def variable_density_mask(like: Tensor, kept: float) -> Tensor:
    """Low frequencies are the likelier to be kept, and the lowest always are."""
    rows, columns = (torch.fft.fftfreq(size) for size in like.shape[2:])
    radius = torch.hypot(rows[:, None], columns)
    priority = torch.rand(len(like), 1, *radius.shape) * (radius - 0.04).clamp(min=0).square()
    count = max(1, round(kept * radius.numel()))
    return priority <= priority.flatten(1).kthvalue(count).values[:, None, None, None]


def residual_phase(side: int) -> Tensor:
    """What is left once a smooth estimate of the phase is taken out."""
    phase = smooth_field(side, 3 + below(8)) * log_uniform(0.02, math.pi / 4)
    return torch.exp(1j * phase)


def _spokes(side: int, count: int) -> Tensor:
    angles = (torch.arange(count) + uniform(0, 1)) * math.pi / count
    directions = torch.stack([angles.sin(), angles.cos()])
    if chance(0.6):  # out to the corners
        directions = directions / directions.abs().amax(0)
    places = (directions[..., None] * torch.arange(-side // 2, side // 2 + 1)).round().long() % side
    mask = torch.zeros(side, side, dtype=torch.bool)
    mask[places[0], places[1]] = True
    return mask


def _shake(extent: float) -> Tensor:
    """A smooth random path, which lingers here and there."""
    harmonics = torch.arange(1, 9)
    amplitudes = torch.randn(8, 2) / harmonics[:, None] ** uniform(1.2, 2.2)
    waves = torch.cos(math.pi * torch.linspace(0, 1, _PATH_POINTS)[:, None] * harmonics)
    path = waves @ amplitudes
    path = path - (path.amax(0) + path.amin(0)) / 2
    exposure = torch.exp(uniform(0, 0.35) * waves @ torch.randn(8))
    return path_kernel(path * extent / (2 * path.abs().max()), exposure)


def _oval_gaussian(deviation: float, widest: int) -> Tensor:
    radius = min(math.ceil(3 * deviation), widest // 2)
    places, angle = torch.arange(-radius, radius + 1.0), uniform(0, math.pi)
    along = places[:, None] * math.sin(angle) + places * math.cos(angle)
    across = places[:, None] * math.cos(angle) - places * math.sin(angle)
    narrowing = 1 if chance(0.6) else uniform(1, 2.5)
    kernel = torch.exp(-0.5 * (along.square() + (narrowing * across).square()) / deviation**2)
    return kernel / kernel.sum()


def _softened(kernel: Tensor, deviation: float) -> Tensor:
    spot = gaussian_kernel(deviation)
    return conv2d(kernel[None, None], spot[None, None], padding=len(spot) - 1)[0, 0]
