"""Where an image holds too little detail for the noise that the rest of its frame has."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from unrolled.imaging.noise.blocks import SIDE, blocks_of
from unrolled.imaging.problems.noise import Noise, band_members, relative_variance, take
from unrolled.imaging.regularisers.filters import opponent

_CELL, _REGION = 4, 5  # pixels, and cells
_BANDS = (1, 2), (2, 1)  # as the step and the order of their differences
_QUIET, _NEARLY_QUIET, _CLEARLY_LESS = 0.65, 0.75, 0.4  # of the noise's size
_AS_EVEN, _CAUTION = 1.15, 0.8
_LEAST_SHARE, _MOST_BLOCKS, _SAMPLE = 0.005, 1024, 2003


def mixed_differences(image: Tensor) -> Tensor:
    """White noise has twice its own deviation in them."""
    down = image[:, 1:] - image[:, :-1]
    return down[..., 1:] - down[..., :-1]


def energy_in_differences(noise: Noise, step: int = 1, order: int = 1) -> Tensor:
    """Each channel's mean square in mixed differences of this `order`, after means over `step`."""
    angles = torch.arange(32).to(noise.spectrum) * torch.pi / 64
    passed = ((2 * (step * angles).sin()) ** order * angles.cos() ** (step - 1)).square()
    shares = torch.outer(passed, passed).flatten() @ band_members(32).to(passed) / 32**2
    return noise.spectrum.square() @ shares


def quiet_field(image: Tensor, noise: Noise, estimate: Callable[[Tensor], Noise]) -> Tensor | None:
    """The `field` of this `noise`, or None if it is even. `estimate` describes a part of `image`.

    Texture can only add to the detail in a band, so any band that has too little refutes the noise.
    """
    if not noise.sigma > 0 or (noise.opponent and len(image) != 3):
        return None
    brightness = avg_pool2d(image, _CELL)
    gain = relative_variance(_around(brightness)[None], take(noise, None))[0]
    detail = _detail_over_noise(image, noise, gain.clamp(max=gain.median()))
    is_quiet = (_around(detail) < _QUIET).any(0, True).to(image.dtype)
    if is_quiet.mean() < _LEAST_SHARE:
        return None
    is_quiet = _grown(1 - _grown(1 - _grown(is_quiet, 3), _REGION + 2), _REGION)
    is_quiet = is_quiet.maximum(_grown(is_quiet, 3) * (detail < _NEARLY_QUIET).any(0))
    inside = blocks_of(image)[avg_pool2d(is_quiet, SIDE // _CELL).flatten() == 1]
    if is_quiet.mean() < _LEAST_SHARE or not len(inside):
        return None
    level = estimate(torch.cat(list(inside[:: 1 + len(inside) // _MOST_BLOCKS]), 2)).sigma
    share = level / noise.sigma / gain[is_quiet > 0].mean().sqrt()
    # Compression empties the finest band of a flat region, and leaves its coarser noise.
    return torch.where(is_quiet[0] > 0, _CAUTION * share, 1) if share < _CLEARLY_LESS else None


def _detail_over_noise(image: Tensor, noise: Noise, gain: Tensor) -> Tensor:
    """In each cell, for the bands that the noise rules. The others are not described as well."""
    planes, bands = opponent(image[None])[0] if noise.opponent else image, []
    for step, order in _BANDS:
        detail = pad(planes if step == 1 else avg_pool2d(planes, 2), (order - 1, 1) * 2, "reflect")
        for _ in range(order):
            detail = mixed_differences(detail)
        energy = energy_in_differences(noise, step, order)[:, None, None] * gain
        own = avg_pool2d(detail.abs_(), _CELL // step) / (2 / torch.pi * energy + 1e-30).sqrt()
        bands += [own[0], own[1:].mean(0)] if noise.opponent else list(own)
    sizes = torch.stack(bands)
    sample = _around(sizes).flatten(1)[:, :: 1 + sizes[0].numel() // _SAMPLE]
    usual, high = sample.quantile(sample.new_tensor([0.55, 0.9]), 1).clamp(min=1e-30)
    is_even = high / usual < _AS_EVEN * (high / usual).min()
    # A camera's noise is described as stronger than its flat regions show.
    return (sizes / usual.clamp(max=1)[:, None, None])[is_even]


def _around(cells: Tensor) -> Tensor:
    return avg_pool2d(cells, 3, 1, 1, count_include_pad=False)


def _grown(marks: Tensor, side: int) -> Tensor:
    return max_pool2d(marks, side, 1, side // 2)
