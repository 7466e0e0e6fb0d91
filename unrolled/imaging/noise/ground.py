"""Strokes on an even ground, as in print and line art, where the ground itself shows the noise.

Dense strokes leave no block without an edge, so the estimator may take them for noise, or take the
noise for part of them.
"""

from typing import Any

import numpy as np
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.imaging.noise.blocks import blocks_of

_BLOCKS = 96
_LEAST_PILE, _NEAR, _LEAST_NEAR = 0.15, 0.15, 0.45  # shares: of the pixels, the range, the steps
_LEAST_GROUND, _FAR_INK, _CLEARLY = 0.2, 2.5, 1.25
_FAR_DOTS, _HEAVY_TAILS = 1.6, 6.0  # a Gaussian's root mean square is 4 times its lowest fifth
_NEARLY_ALL, _LEVELS = 0.9, 50
_FAINT, _ROUNDS = 0.004, 12  # the first of the range


def noise_of_the_ground(image: Tensor, sigma: float) -> float | None:
    """Its deviation in (C, H, W), if that contradicts the estimate `sigma`."""
    blocks = as_array(blocks_of(image[len(image) // 2, None], _BLOCKS))[:, 0].astype(float)
    if not len(blocks := blocks[np.ptp(blocks, axis=(1, 2)) > 0]):
        return None
    steps = np.abs(_pairs(blocks, np.subtract))
    busy = np.quantile(np.square(steps).mean(1), 1 - _NEARLY_ALL) ** 0.5
    if busy > _HEAVY_TAILS * np.quantile(steps := steps[steps > 0], 0.2):
        width, share = _narrow_part(steps)
        is_far = busy > (_FAR_INK if share < _NEARLY_ALL else _FAR_DOTS) * width
        if share > _LEAST_GROUND and is_far and len(np.unique(steps)) > _LEVELS:
            own, faint = width / 2**0.5, _FAINT * np.ptp(blocks)
            return own if max(own, sigma) > max(_CLEARLY * min(own, sigma), faint) else None
    return 0.0 if _is_blank(blocks, sigma) else None


def _pairs(blocks: Any, combine: Any) -> Any:
    """(blocks, pairs), from each pixel and the next, down and across."""
    both = np.concatenate([blocks, blocks.swapaxes(1, 2)], 2)
    return combine(both[:, 1:], both[:, :-1]).reshape(len(blocks), -1)


def _is_blank(blocks: Any, sigma: float) -> bool:
    """Noise piles up on a value only by clipping or counting, and then the next values are near."""
    darkest, lightest = (blocks == end(blocks, (1, 2), keepdims=True) for end in (np.min, np.max))
    is_dark = darkest.sum((1, 2), keepdims=True) > lightest.sum((1, 2), keepdims=True)
    is_ground = np.where(is_dark, darkest, lightest)
    if np.quantile(is_ground.mean((1, 2)), 1 - _NEARLY_ALL) < _LEAST_PILE:
        return False
    levels, steps = np.unique(blocks), _pairs(blocks, np.subtract)[_pairs(is_ground, np.not_equal)]
    near = max(min(2 * sigma, _NEAR * np.ptp(levels)), 1.5 * np.diff(levels).min())
    return len(levels) == 2 or bool((np.abs(steps) <= near).mean() < _LEAST_NEAR)


def _narrow_part(steps: Any) -> tuple[float, float]:
    """The deviation and the share of a Gaussian among far wider steps, by Dempster's EM."""
    width, share, wide = 2 * np.quantile(steps, 0.2), 0.5, np.sqrt(2 * np.mean(steps**2))
    other = np.exp(-steps / wide) / wide
    for _ in range(_ROUNDS):
        own = share * np.exp(-((steps / width) ** 2) / 2) * (2 / np.pi) ** 0.5 / width
        own /= own + (1 - share) * other + 1e-300
        width, share = np.sqrt(own @ steps**2 / own.sum()), own.mean()
    return float(width), float(share)
