"""Blur kernels from a few numbers. Each sums to 1."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.checks import require_finite, require_positive
from unrolled._utils.warning import warn
from unrolled.errors import InputError

_SUBPIXELS = 16
_WIDEST = 3000


def gaussian_kernel(deviation: float) -> Tensor:
    """The kernel of a Gaussian blur. Choose it for a soft lens, or when you know only the size.

    Args:
        deviation: Its standard deviation in pixels. It is cut off at three times that.

    Returns:
        A square kernel with an odd side, which sums to 1.
    """
    _require_size(deviation, "a Gaussian's deviation", _WIDEST / 6)
    radius = math.ceil(3 * deviation)
    profile = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / deviation).square())
    return torch.outer(profile, profile) / profile.sum().square()


def disc_kernel(diameter: float) -> Tensor:
    """The kernel of a lens that is out of focus: a disc, with each pixel's share of it.

    Args:
        diameter: The width in pixels to which a point of light is spread.

    Returns:
        A square kernel with an odd side, which sums to 1.
    """
    _require_size(diameter, "a disc's diameter", _WIDEST)
    side = 2 * math.ceil(diameter / 2 - 0.5) + 1
    parts = _SUBPIXELS if side < 256 else 1
    places = (torch.arange(side * parts) + 0.5) / parts - side / 2
    inside = torch.hypot(places[:, None], places) <= max(diameter / 2, 1 / parts)
    shares = inside.view(side, parts, side, parts).sum((1, 3)).float()
    return shares / shares.sum()


def motion_kernel(length: float, degrees: float = 0.0) -> Tensor:
    """The kernel of a straight motion at a steady speed.

    Args:
        length: The length of the streak that a point of light leaves, in pixels.
        degrees: Its direction, anticlockwise from the horizontal.

    Returns:
        A kernel with odd sides, which sums to 1.

    Example:
        >>> motion_kernel(5)
        tensor([[0.2000, 0.2000, 0.2000, 0.2000, 0.2000]])
    """
    _require_size(length, "a motion's length", _WIDEST)
    if not math.isfinite(degrees):
        raise InputError(f"a motion's angle must be finite, not {degrees}")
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


def normalised_kernel(kernel: Tensor, name: str) -> Tensor:
    """A user's kernel, checked, and scaled to sum to 1."""
    if kernel.ndim != 2 or kernel.is_complex():
        raise InputError(
            f"{name}: expected a real 2-D array, not {kernel.dtype} {tuple(kernel.shape)}"
        )
    kernel = kernel if kernel.is_floating_point() else kernel.double()
    require_finite(kernel, name)
    if not kernel.sum() > 0:
        raise InputError(f"{name}: a blur kernel must have a positive sum")
    if kernel[0, 0] == kernel.max() > 4 * kernel[kernel.shape[0] // 2, kernel.shape[1] // 2]:
        warn(
            f"{name}: its peak is in the corner, as an FFT has it, but a kernel is taken to be "
            "centred; apply fftshift to it"
        )
    border = torch.cat([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]]).detach()
    floor, is_flat = border.median(), border.std() < 0.3 * border.median()
    if is_flat and kernel.max() > 2 * floor and floor * kernel.numel() > 0.1 * kernel.sum():
        warn(
            f"{name}: it lies on a background of {floor:.3g}, which was taken for blur; "
            "subtract that"
        )
    return kernel / kernel.sum()


def _require_size(size: float, name: str, most: float) -> None:
    require_positive(size, name)
    if size > most:
        raise InputError(f"{name} is {size:g} pixels; the most allowed is {most:g}")


def stacked_kernels(kernels: list[Tensor]) -> Tensor:
    """(N, 1, side, side), with each in the middle. All their sides must be odd, or all even."""
    side = max(max(kernel.shape) for kernel in kernels)
    margins = [[(side - taps) // 2 for taps in kernel.shape] for kernel in kernels]
    padded = [pad(k, (c, c, r, r)) for k, (r, c) in zip(kernels, margins, strict=True)]
    return torch.stack(padded)[:, None]
