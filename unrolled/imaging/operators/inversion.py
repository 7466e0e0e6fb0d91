"""Rough inverses of an operator on images, and what the operator leaves unknown."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from unrolled._utils.tensors import Scalar, per_sample, ratio, squared, times
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.readings import Readings
from unrolled.operators import Mask, Operator, solve_normal

_TOLERANCE = 0.03  # of a solve within a layer, whose error the next layer takes up
_LARGE_SLICE = 64  # pixels a side; a smaller one is quick as it is, and keeps its known answer
_FAINTEST_COVERAGE = 1e-3
_LEAST_SHARE = 0.01  # of the best-seen pixel's coverage


def approach_ridge(
    operator: Operator, target: Tensor, centre: Tensor, weight: Scalar, border_iterations: int
) -> Tensor:
    """argmin weight·‖Ax − target‖² + ‖x − centre‖²: exactly if a transform allows, else roughly."""
    if isinstance(operator, Blur):
        return operator.approach_ridge(target, centre, weight, border_iterations)
    if isinstance(operator, Readings) and max(centre.shape[-2:]) >= _LARGE_SLICE:
        return operator.approach_ridge(target, centre, weight)
    direct = operator.solve_ridge(target, centre, weight)
    if direct is not None:
        return direct
    pull = times(weight, operator.adjoint(target - operator(centre)))
    return centre + solve_normal([(weight, operator)], 1.0, pull, tolerance=_TOLERANCE)


def smooth_guess(operator: Operator, back_projection: Tensor) -> Tensor:
    """The back-projection, with what the operator hardly sees filled in from around it."""
    if back_projection.is_complex():
        return back_projection
    coverage = operator.adjoint(operator(torch.ones_like(back_projection)))
    peak = coverage.amax((1, 2, 3), keepdim=True)
    blind_to_constants = peak < _FAINTEST_COVERAGE
    peak = torch.where(blind_to_constants, 1, peak)
    weights = coverage / peak + blind_to_constants
    seen = weights > _LEAST_SHARE  # a kernel's negative lobes would be amplified without limit
    return _filled(back_projection / peak * seen, weights * seen)


def _filled(weighted: Tensor, weights: Tensor) -> Tensor:
    """Push and pull (Gortler et al. 1996): each scale fills what the finer one lacks."""
    if max(weighted.shape[2:]) == 1:
        return ratio(weighted, weights)
    coarse, share = (avg_pool2d(x, 2, ceil_mode=True) for x in (weighted, weights))
    gain = 1 / share.clamp(min=0.25)
    below = _filled(coarse * gain, share * gain)
    below = interpolate(below, scale_factor=2, mode="bilinear")
    return weighted + (1 - weights) * below[..., : weighted.shape[2], : weighted.shape[3]]


def unknown_by_frequency(operator: Operator, like: Tensor, weight: Tensor) -> Tensor:
    """The diagonal of (I + weight·AᵀA)⁻¹ on the half spectrum of `like`, (N, rows, columns).

    It is the share of a white image's variance that the measurement leaves open. For operators
    that the FFT does not diagonalise, only its means over many frequencies are right.
    """
    height, width = like.shape[2:]
    if isinstance(operator, Blur):  # on its grid, away from the border; aliases share their samples
        own, shared = operator.power_by_frequency(like)
        if operator.known is not None:
            weight = weight * operator.known.flatten(1).to(weight.dtype).mean(1)
        return (1 - own / (shared + per_sample(1 / weight, like))).mean(1)
    probe = _flat_probe(like)
    echo = approach_ridge(operator, torch.zeros_like(operator(probe)), probe, weight, 0)
    shares = (torch.fft.fft2(probe).conj() * torch.fft.fft2(echo)).real / (height * width)
    return shares.mean(1)[..., : width // 2 + 1]


def unknown_by_pixel(operator: Operator, like: Tensor, weight: Tensor) -> Tensor | None:
    """The same diagonal by pixel, if the operator treats each on its own."""
    if not isinstance(operator, Mask):
        return None
    return 1 / (1 + times(weight, squared(operator(torch.ones_like(like)))))


def _flat_probe(like: Tensor) -> Tensor:
    """Noise with a power of 1 at every frequency, the same every time."""
    noise = torch.randn(
        like.shape[1:], dtype=like.dtype, device="cpu", generator=torch.Generator().manual_seed(0)
    )
    probe = torch.fft.ifft2(torch.fft.fft2(noise.to(like.device)).sgn(), norm="ortho")
    return (probe if like.is_complex() else probe.real).expand_as(like)


def richardson_lucy(operator: Operator, counts: Tensor) -> Iterator[Tensor]:
    """Its iterates. What the operator hardly sees stays near the mean count."""
    coverage = operator.adjoint(torch.ones_like(counts)) + _LEAST_SHARE
    mean = per_sample(counts.flatten(1).mean(1), counts)
    x, least = torch.ones_like(coverage) * mean, 1e-6 * mean + torch.finfo(counts.dtype).tiny
    while True:
        pull = operator.adjoint(counts / operator(x).clamp(min=least)).clamp(min=0)
        yield (x := x * (pull + _LEAST_SHARE) / coverage)
