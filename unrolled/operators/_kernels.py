"""Blur kernels from a few numbers. Each sums to 1."""

import math

import torch
from torch import Tensor

_SUBPIXELS = 16


def gaussian_kernel(deviation: float) -> Tensor:
    radius = math.ceil(3 * deviation)
    profile = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / deviation).square())
    return torch.outer(profile, profile) / profile.sum().square()


def disc_kernel(diameter: float) -> Tensor:
    """Each pixel holds the share of it that the disc covers."""
    side = 2 * math.ceil(diameter / 2 - 0.5) + 1
    places = (torch.arange(side * _SUBPIXELS) + 0.5) / _SUBPIXELS - side / 2
    inside = torch.hypot(places[:, None], places) <= max(diameter / 2, 1 / _SUBPIXELS)
    shares = inside.view(side, _SUBPIXELS, side, _SUBPIXELS).sum((1, 3)).float()
    return shares / shares.sum()


def motion_kernel(length: float, degrees: float = 0.0) -> Tensor:
    """A straight path, `degrees` anticlockwise from the horizontal. Whole pixels count as 1."""
    angle, count = math.radians(degrees), max(1, round(length))
    # As many points as pixels along a row, where more would widen the line.
    count = count if degrees % 90 == 0 and length % 2 == 1 else _SUBPIXELS * count
    along = ((torch.arange(count) + 0.5) / count - 0.5) * length
    return path_kernel(torch.stack([-along * math.sin(angle), along * math.cos(angle)], 1))


def path_kernel(points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The trace of (row, column) `points` about the centre, each shared among four pixels."""
    tents = []
    for places in points.T:
        radius = math.ceil(places.abs().max().item() - 1e-4)
        tents.append((1 - (torch.arange(-radius, radius + 1)[:, None] - places).abs()).clamp(min=0))
    kernel = (tents[0] if weights is None else tents[0] * weights) @ tents[1].T
    return kernel / kernel.sum()


def bicubic_kernel(scale: int) -> Tensor:
    """What Pillow and MATLAB apply to reduce an image by `scale`: Keys's cubic, widened."""
    taps = 4 * scale - scale % 2
    x = ((torch.arange(taps) - (taps - 1) / 2) / scale).abs()
    profile = torch.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    return torch.outer(profile, profile) / profile.sum().square()
