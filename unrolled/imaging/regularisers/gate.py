"""A shrinkage that reads the noise's description, and each response's neighbours."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d

from unrolled._utils.tensors import Scalar, full_precision, is_traced, ratio, times
from unrolled.errors import InputError, NotApplicableError
from unrolled.imaging.problems.noise import BANDS, Described
from unrolled.imaging.regularisers.pyramid import (
    CELL,
    SCALES,
    Pyramid,
    PyramidBank,
    by_scale,
    scattered,
    side_by_side,
)
from unrolled.problems import Constrained, Estimate
from unrolled.regularisers import ProxOnly, Regulariser

_LEAST_THRESHOLD = 1e-8
_LEAST_GAIN = 1e-2
_LEAST_SHARE = 1e-3  # of the noise's mean square, in one band
_COARSER_THRESHOLD = -0.5
# At a penalty of 10, this starts the thresholds at one deviation for the weight that suits TV.
_THRESHOLD_FOR_WEIGHT = 14.0
_NAMES = {1: "grey", 3: "colour"}


class GateWeights(NamedTuple):
    """All that one layer's shrinkage needs, with a first dimension of scales or (N, scales)."""

    gather: Tensor
    """(scale, G, F)"""
    stencil: Tensor
    """(scale, G, 9)"""
    scatter: Tensor
    """(scale, F, G)"""
    share: Tensor
    """(scale, F)"""
    slope: Tensor
    """(scale, F)"""
    sharpness: Tensor
    """(N, scale, F), the inverse of the threshold at a gain of 1."""
    bias: Tensor
    """(N, scale, G)"""


class Gate(nn.Module):
    """Shrinks each response v by a share that depends on the responses around it.

    With t the deviation that the described noise gives that response, times a learned factor:

        e = log(1 + (v/t)²) − 1
        h = relu(stencil ∗ (gather·e) + bias)
        shrinkage(v) = v − v/√(1 + (v/t)²) · (scatter·h + slope·e + share)

    The first factor alone is a smooth soft threshold. The second moves it by what the other
    filters find within 3×3 positions, so that an edge or a texture is kept as a whole.
    """

    def __init__(self, channels: int, count: int) -> None:
        super().__init__()
        groups, bands = count // 2, channels * BANDS
        self.gather = nn.Parameter(scattered(SCALES, groups, count) / count**0.5)
        self.stencil = nn.Parameter((torch.eye(9)[4] + 1 / 9).repeat(SCALES, groups, 1) / 2)
        self.scatter = nn.Parameter(0.1 * scattered(SCALES, count, groups) / groups**0.5)
        self.share = nn.Parameter(torch.ones(SCALES, count))
        self.slope = nn.Parameter(torch.zeros(SCALES, count))
        coarser = _COARSER_THRESHOLD * torch.arange(SCALES)[:, None]
        self.log_thresholds = nn.Parameter(coarser.repeat(1, count))
        self.bias = nn.Parameter(torch.zeros(SCALES, groups))
        self.by_spectrum = nn.Parameter(torch.zeros(SCALES * groups, bands))

    def weights(self, energy: Tensor, spectrum: Tensor, weight: Tensor) -> GateWeights:
        """For filters with this `energy` in each band, and one spectrum and weight a sample."""
        dtype, power = spectrum.dtype, spectrum.flatten(1).square()
        shape = (power / (power.mean(1, keepdim=True) + 1e-30) + _LEAST_SHARE).log() / 8
        with full_precision(power):
            variance = (energy.to(dtype) @ power.T).movedim(2, 0)
            bias = self.bias + (shape @ self.by_spectrum.T.to(dtype)).unflatten(1, self.bias.shape)
        squares = variance * times(weight, self.log_thresholds.exp()[None]).square()
        sharpness = torch.rsqrt(squares + _LEAST_THRESHOLD**2)
        halved = self.scatter / 2, self.share / 2, self.slope / 2
        parts = self.gather, self.stencil, *halved, sharpness, bias
        return GateWeights._make(part.to(dtype) for part in parts)


class GatedRegulariser(Regulariser):
    """A `Pyramid` and a `Gate` for colour, and another pair for grey, or those for `channels`."""

    reads_noise = True

    def __init__(self, count: int, size: int, channels: tuple[int, ...] = (1, 3)) -> None:
        if count % 8:
            raise InputError(f"a gate needs a multiple of 8 filters, not {count}")
        gates = nn.ModuleDict({_NAMES[c]: Gate(c, count) for c in channels})
        pyramids = nn.ModuleDict({_NAMES[c]: Pyramid(c, count, size) for c in channels})
        super().__init__(gates, pyramids)
        self.channels = channels

    def parts(self, problem: Constrained, weight: Scalar) -> tuple[PyramidBank, GateWeights]:
        """The filters and the gate for this problem's channels and noise."""
        if not isinstance(problem, Described):
            raise NotApplicableError("a gate needs a problem that describes its noise")
        _, channels, height, width = problem.start.x.shape
        if channels not in self.channels:
            raise InputError(f"a gate takes 1 or 3 channels, not {channels}; `denoise` takes any")
        if not is_traced(problem.start.x) and (height % CELL or width % CELL):
            raise InputError(
                f"a gate needs sides that are multiples of {CELL}, not {height}×{width}"
            )
        name = _NAMES[channels]
        bank = cast(nn.ModuleDict, self.analysis)[name]()
        gate = cast(Gate, cast(nn.ModuleDict, self.shrinkage)[name])
        described: Described = problem
        weight = weight * ratio(described.weight, described.level) * _THRESHOLD_FOR_WEIGHT
        return bank, gate.weights(bank.energy, problem.noise.spectrum, weight)

    def forward(self, problem: Constrained, estimate: Estimate) -> Constrained:
        bank, weights = self.parts(problem, 1.0)
        local = local_sharpness(cast(Described, problem))
        return problem.with_regulariser(_Gated(weights, local), bank)


def local_sharpness(problem: Described) -> list[Tensor]:
    """The inverse of the noise's gain at each scale's positions."""
    variances = [problem.variance]
    while len(variances) < SCALES:
        variances.append(avg_pool2d(variances[-1], 2))
    return [torch.rsqrt(variance + _LEAST_GAIN**2) for variance in variances]


class Pointwise:
    """The parts of a gate that treat each response on its own, which a kernel may replace.

    Responses are (N, F, H, W), `sharpness` is (N, F), and `local` is (N, 1, H, W).
    """

    def energy(self, v: Tensor, sharpness: Tensor, local: Tensor) -> Tensor:
        return (1 + (v * sharpness[..., None, None] * local).square()).log() - 1

    def removed(self, v: Tensor, energy: Tensor, share: Tensor, slope: Tensor) -> Tensor:
        return v * torch.exp(-(energy + 1) / 2) * (share + slope[:, None, None] * energy)


def removed_by_gate(x: Tensor, w: GateWeights, local: list[Tensor], parts: Pointwise) -> Tensor:
    """What the shrinkage takes away from the responses `x`, which lie side by side."""
    removed = []
    for scale, v in enumerate(by_scale(x)):
        e = parts.energy(v, w.sharpness[:, scale], local[scale])
        with full_precision(x):
            gathered = conv2d(e, w.gather[scale, :, :, None, None])
            stencil = w.stencil[scale].view(-1, 1, 3, 3)
            h = conv2d(gathered, stencil, padding=1, groups=len(stencil))
            h = torch.relu(h + w.bias[:, scale, :, None, None])
            share = conv2d(h, w.scatter[scale, :, :, None, None], w.share[scale])
        removed.append(parts.removed(v, e, share, w.slope[scale]))
    return side_by_side(removed)


class _Gated(ProxOnly):
    def __init__(self, weights: GateWeights, local: list[Tensor]) -> None:
        self.weights, self.local = weights, local

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        weights = self.weights._replace(sharpness=times(1 / step, self.weights.sharpness))
        return x - removed_by_gate(x, weights, self.local, Pointwise())
