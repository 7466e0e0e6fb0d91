"""A small network that tells an image's noise from its texture."""

from functools import cache
from typing import NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.functional import pad

from unrolled._utils.resources import IMAGING_WEIGHTS
from unrolled.imaging.noise.blocks import (
    KNOTS,
    SIDE,
    band_means,
    blocks_of,
    cosine_coefficients,
    knot_weights,
    knots_for,
)
from unrolled.imaging.problems.noise import BANDS, Noise
from unrolled.imaging.regularisers.filters import opponent

FLOOR = 0.25 / 255
"""Added in quadrature to every deviation whose logarithm is taken."""
FEWEST_BLOCKS = 4

_MOST_BLOCKS = 2048
_BLOCKS_IN_A_GROUP = 200
_LEVELS = 3 * BANDS
_FEATURES = 2 * _LEVELS + BANDS + 14
_WIDTH, _HEADS, _SUMMARY = 64, 4, 12


class Evidence(NamedTuple):
    """What the network sees of one image."""

    features: Tensor
    """(blocks, features). The first 18 are log deviations by channel and band, over `FLOOR`."""
    near: Tensor
    """(blocks, knots): how near each block's brightness is to each knot."""
    knots: Tensor


def gather_evidence(image: Tensor) -> Evidence | None:
    """From (1 or 3, H, W), with 1 for white. None if too few of its blocks can hold noise."""
    blocks = blocks_of(image, _MOST_BLOCKS)
    cells = opponent(blocks)[:, 0].unflatten(2, (-1, 4)).unflatten(1, (-1, 4)).transpose(2, 3)
    cells = cells.reshape(len(blocks), -1, 16)
    spread = (cells - cells[..., :1]).square().mean(2)
    # Blank and saturated regions have lost their noise, and would pass for the best evidence.
    lively = spread.amin(1) > 0
    if lively.sum() < FEWEST_BLOCKS:
        return None
    if not lively.all():
        blocks, cells = blocks[lively], cells[lively]
    spread = _log_deviation((cells - cells.mean(2, keepdim=True)).square().mean(2))

    coefficients = cosine_coefficients(blocks)
    power = coefficients.square()
    sizes = coefficients.abs()
    shared = coefficients[:, :1] * coefficients[:, 1:]

    def by_band(values: Tensor) -> Tensor:
        return pad(band_means(values), (0, 0, 0, 3 - len(image)))

    energy = by_band(power) + FLOOR**2
    sparsity = (by_band(sizes) + 0.8 * FLOOR) * energy.rsqrt() - 0.8
    shared = by_band(shared).square() / energy[:, 1:]
    directions = _log_deviation(power[:, 0] @ _sectors(image.device)).view(-1, 2, 3)
    pixels, brightness = blocks.flatten(1), blocks.mean((2, 3))
    knots = knots_for(brightness)
    singles = [
        *(spread.amin(1), spread.mean(1), spread.amax(1)),
        *(brightness.mean(1), brightness.amax(1) - brightness.amin(1)),
        (brightness.mean(1) - knots[0]) / (knots[-1] - knots[0]),
        ((brightness.mean(1) - knots[0]).clamp(min=0) + 0.01).log() / 2,
        *((1 - (pixels - end).sign_().mean(1).abs()).sqrt() for end in pixels.aminmax()),
        torch.full_like(spread[:, 0], len(image) == 3),
    ]
    features = [
        (energy / FLOOR**2).log().flatten(1) / 2,
        4 * sparsity.flatten(1),
        2 * (shared.sum(1) / energy[:, 0]).sqrt(),
        *(directions.amin(2), directions.amax(2)),
        torch.stack(singles, 1),
    ]
    return Evidence(torch.cat(features, 1), knot_weights(brightness, knots), knots)


class NoiseEstimator(nn.Module):
    """Weighs each block as evidence of noise, given the others, and corrects the weighted means.

    It returns log deviations over `FLOOR`, (N, 3, bands), and log gains, (N, knots).
    """

    def __init__(self) -> None:
        super().__init__()
        pooled = _HEADS * (_SUMMARY + _LEVELS)
        self.alone = nn.Sequential(nn.Linear(_FEATURES, _WIDTH), nn.SiLU())
        self.first_look = nn.Linear(_WIDTH, _HEADS + _SUMMARY)
        self.context = nn.Linear(pooled, _WIDTH)
        self.together = _two_layers(_WIDTH, _WIDTH, _HEADS + _SUMMARY + 1)
        self.of_knot = _two_layers(_SUMMARY + _LEVELS + 1, 24, 4)
        self.correction = _two_layers(pooled + 4 * KNOTS, 96, _LEVELS + KNOTS + _HEADS * BANDS)

    def forward(self, features: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        levels = features[..., :_LEVELS]
        hidden = self.alone(features - 0.5)
        trust, summary = self.first_look(hidden).split([_HEADS, _SUMMARY], 2)
        context = (3 * trust).softmax(1).mT @ torch.cat([summary, levels / 2 - 1], 2)
        hidden = hidden + self.context(context.flatten(1))[:, None]
        trust, summary, local_trust = self.together(hidden).split([_HEADS, _SUMMARY, 1], 2)
        values = torch.cat([summary, levels / 2 - 1], 2)
        pooled = (3 * trust).softmax(1).mT @ values

        local_trust = (3 * local_trust).softmax(1)
        mass = (local_trust * near).sum(1)[..., None] + 1e-4
        by_knot = (local_trust * near).mT @ (values - local_trust.mT @ values) / mass
        knots = self.of_knot(torch.cat([2 * by_knot, mass.log() / 4 + 1], 2))
        moves = self.correction(torch.cat([pooled.flatten(1), knots.flatten(1)], 1))
        spectrum, gain, blend = moves.split([_LEVELS, KNOTS, _HEADS * BANDS], 1)
        measured = 2 * (pooled[..., _SUMMARY:] + 1).unflatten(2, (3, BANDS))
        blend = blend.view(-1, _HEADS, 1, BANDS).softmax(1)
        return (blend * measured).sum(1) + spectrum.view(-1, 3, BANDS), gain + knots[..., 0]


@torch.no_grad()
def estimate_description(image: Tensor) -> Noise | None:
    """For float32 (1 or 3, H, W), with 1 for white. None if it is too small or too blank."""
    evidence = gather_evidence(image) if min(image.shape[1:]) >= SIDE else None
    if evidence is None:
        return None
    # Each group is as large as a training image. Their median ignores a few odd blocks.
    groups = max(1, len(evidence.near) // _BLOCKS_IN_A_GROUP)
    features, near = (
        part[: len(part) // groups * groups].unflatten(0, (-1, groups)).transpose(0, 1)
        for part in evidence[:2]
    )
    levels, log_gain = _shipped(image.device)(features, near)
    overall = log_gain @ evidence.near.mean(0)
    levels = (levels + overall[:, None, None]).quantile(0.5, 0)
    squares, knots = (2 * (log_gain - overall[:, None]).quantile(0.5, 0)).exp(), evidence.knots
    mean = squares @ evidence.near.mean(0)
    spectrum = FLOOR * ((2 * levels[: len(image)]).exp() * mean - 1).clamp(min=0).sqrt()
    # Spots smaller than a block can be far brighter than any block, and noisier in proportion.
    peak, half = torch.maximum(image.max(), knots[-1]), KNOTS // 2
    slope = ((squares[-1] - squares[half]) / (knots[-1] - knots[half])).clamp(min=0)
    rise = (slope * (peak - knots[-1])).minimum(4 * squares[-1])
    gain = (torch.cat([squares, (squares[-1] + rise)[None]]) / mean).sqrt()
    brightness = torch.cat([knots, peak[None]])
    channels = len(image)
    return Noise(spectrum, brightness.repeat(channels, 1), gain.repeat(channels, 1), channels == 3)


def _two_layers(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


def _log_deviation(variance: Tensor) -> Tensor:
    return (variance / FLOOR**2 + 1).log() / 2


@cache
def _sectors(device: torch.device) -> Tensor:
    """Means over horizontal, diagonal and vertical frequencies, in the middle and at the top."""
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        index = torch.arange(SIDE, device=device).float()
        radius, angle = torch.hypot(index[:, None], index), torch.atan2(index[:, None], index)
        sector = (angle / (torch.pi / 2) * 3).long().clamp(max=2) + 3 * (radius >= 10)
        members = nn.functional.one_hot(sector.flatten()) * (radius >= 4).flatten()[:, None]
        return (members / members.sum(0)).float()


@cache
def _shipped(device: torch.device) -> NoiseEstimator:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        estimator = NoiseEstimator().float()
        estimator.load_state_dict(load_file(IMAGING_WEIGHTS / "noise-estimator.safetensors"))
        return estimator.requires_grad_(False).to(device)
