"""Statistics of 16×16 blocks, from which noise is measured or estimated."""

import math
from functools import cache

import torch
from torch import Tensor

from unrolled.imaging.problems.noise import Noise, band_members
from unrolled.imaging.regularisers.filters import opponent
from unrolled.operators import cosine_matrix

SIDE = 16
KNOTS = 8
_KNOT_POWER = 1.5  # the gain changes fastest in the dark


def blocks_of(image: Tensor, most: int | None = None) -> Tensor:
    """(C, H, W) as (count, C, 16, 16): all of its blocks, or at most `most`, evenly spread."""
    grid = image.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).movedim(0, 2)
    rows, columns = grid.shape[:2]
    if most is None or rows * columns <= most:
        return grid.flatten(0, 1)
    # Golden-ratio steps across, so that no periodic pattern is always hit or always missed.
    count = torch.arange(most, device=image.device)
    across = (count.double() * (math.sqrt(5) - 1) / 2 % 1 * columns).long()
    return grid[count * rows // most, across]


def cosine_coefficients(blocks: Tensor) -> Tensor:
    """(count, C, 256), with colour in the opponent space."""
    cosines = _tables(blocks.device)[0]
    return (cosines @ opponent(blocks) @ cosines.T).flatten(2)


def band_means(values: Tensor) -> Tensor:
    """The mean over each band of the last dimension, which holds 256 DCT coefficients."""
    means = _tables(values.device)[1] @ values.reshape(-1, SIDE**2).T  # the faster way round
    return means.T.reshape(*values.shape[:-1], len(means))


def knots_for(brightness: Tensor) -> Tensor:
    low, high = brightness.aminmax()
    shares = (
        torch.linspace(0, 1, KNOTS, dtype=brightness.dtype, device=brightness.device) ** _KNOT_POWER
    )
    return low + (high - low).clamp(min=1e-4) * shares


def knot_weights(brightness: Tensor, knots: Tensor) -> Tensor:
    """(count, knots): how much each block, of brightness (count, C), says about each knot."""
    passed = ((brightness[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1).mean(1)
    ones = torch.ones_like(passed[:, :1])
    return -torch.cat([ones, passed, 0 * ones], 1).diff(dim=1)


def measure_noise(noisy: Tensor, clean: Tensor) -> Noise:
    """The description of `noisy` − `clean`, which have one channel or three."""
    errors, brightness = blocks_of(noisy - clean), blocks_of(noisy).mean((2, 3))
    spectrum = band_means(cosine_coefficients(errors).square()).mean(0).sqrt()
    knots = knots_for(brightness)
    weights, energy = knot_weights(brightness, knots), errors.var((2, 3)).mean(1)
    weights = weights + 1e-3  # a knot that no block is near takes the mean
    gain = ((energy @ weights + 1e-20) / (weights.sum(0) * energy.mean() + 1e-20)).sqrt()
    channels = len(clean)
    return Noise(spectrum, knots.expand(channels, -1), gain.expand(channels, -1), channels == 3)


@cache
def _tables(device: torch.device) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        members = band_members(SIDE, device)
        members[0] = 0  # a block's mean is not noise
        return cosine_matrix(SIDE, device).float(), (members / members.sum(0)).T.contiguous()
