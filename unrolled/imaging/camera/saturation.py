"""Pixels that a sensor clipped at white, which say only that the light was at least as bright."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from unrolled._utils.tensors import squared
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.inversion import smooth_guess
from unrolled.operators import FiniteDifferences

_NEARLY_WHITE = 0.98  # JPEG leaves clipped values a little below white
_FEWEST = 4
_WORK, _ITERATIONS = 1.5e8, (30, 200)  # values times iterations
_WEIGHT, _PENALTY, _OTHER_PENALTIES, _RELAXATION = 0.07, 4.0, 0.02, 1.8  # the first two times σ
_OUTLIER, _GROSS = 2.0, 6.0  # times σ
_MOST_MISFITS, _HUBER_LIMIT = 0.07, 0.07
_LEAST_SIGMA = 1 / 255
_GLARE = 0.6  # of white; bounds that are passed by less only lose what white paper shows
_BRIGHT_LIGHT = 2.0  # times white


def clipped_in(images: Tensor) -> Tensor:
    """Where a batch is at white, in the images whose values pile up there and go no higher."""
    values = images.detach()
    peaks = values.amax((1, 2, 3), keepdim=True)
    is_clipped = ((peaks - 1).abs() < 1e-4) & ((values == peaks).sum((1, 2, 3), True) >= _FEWEST)
    return (values > _NEARLY_WHITE) & is_clipped


@torch.no_grad()
def saturated_regions(blur: Blur, values: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor] | None:
    """What to add to one image to undo its clipping and take out its lamps, and those lamps.

    A model would ring around them. It is None if nothing was far brighter than white.
    """
    if (
        blur.scale > 1
        or blur.periodic
        or values.min() < 0
        or not (clipped := clipped_in(values)).any()
    ):
        return None
    near = []
    for axis, taps in zip((3, 2), blur.kernel.shape[-2:], strict=True):
        first, last = clipped.any((0, 1, axis)).nonzero()[[0, -1], 0].tolist()
        near.append(slice(max(0, first - 2 * taps), last + 1 + 2 * taps))
    box: tuple[Any, ...] = (..., *near)
    part = values[box]
    clipped = clipped[box]
    known = None if blur.known is None else blur.known[box]
    own = Blur(blur.kernel, (part.shape[2], part.shape[3]), known=known)
    sigma = sigma.clamp(min=_LEAST_SIGMA)
    scene = _unclipped_scene(own, part, clipped, sigma)
    excess = own(scene) - part
    outlying = excess - excess.clamp(-_OUTLIER * sigma, _OUTLIER * sigma)
    lost = outlying.where(~clipped, excess.relu())
    if (lost * clipped).max() < _GLARE:
        return None
    change = torch.zeros_like(values)
    lamps = torch.zeros_like(values)
    bright = (scene - _BRIGHT_LIGHT).relu()
    change[box], lamps[box] = lost - own(bright), bright[(..., *own.frame)]
    return change, lamps


def _unclipped_scene(
    blur: Blur, values: Tensor, clipped: Tensor, sigma: Tensor, limit: float = math.inf
) -> Tensor:
    """A rough scene, lamps and all, by total variation with the clipped values as lower bounds.

    It is Douglas–Rachford on the blurred scene, its differences and its sign. Edges cost less the
    brighter they are, or lamps would be spread out. A real lamp's blur is never quite the kernel,
    so if many values misfit it starts again with Huber's data term, whose pull has a `limit`.
    """
    grid = blur.grid
    response, differences = blur.response(values), FiniteDifferences(2, "periodic")
    spare = 0, grid[1] - blur.size[1], 0, grid[0] - blur.size[0]
    target, is_bound = pad(values, spare), pad(clipped, spare)
    known = pad(blur.masked(torch.ones_like(values)), spare)
    trust, threshold = known / (known + _PENALTY * sigma), _WEIGHT / _PENALTY / _OTHER_PENALTIES
    x = blur.extended(smooth_guess(blur, blur.adjoint(values)))
    laplacian = differences.gram_spectrum(x).values[:, : grid[1] // 2 + 1]
    gain = 1 / (squared(response) + _OTHER_PENALTIES * (laplacian + 1))
    from_blurred, from_rest = gain * response.conj(), gain * _OTHER_PENALTIES
    blurred, slopes, copy = irfft2(rfft2(x) * response, grid), differences(x), x.clone()
    most = min(max(int(_WORK / x.numel()), _ITERATIONS[0]), _ITERATIONS[1])
    for count in range(most):
        if count == most // 3 and limit == math.inf:
            errors = (irfft2(rfft2(x) * response, grid) - target) * (known * ~is_bound)
            if (errors.abs() > _GROSS * sigma).sum() > _MOST_MISFITS * clipped.sum():
                return _unclipped_scene(blur, values, clipped, sigma, _HUBER_LIMIT)
        pull = (target - blurred).mul_(trust).clamp_(-limit, limit)
        u = pull.where(~is_bound, pull.relu()).add_(blurred)
        bound = (threshold / x.square().add_(1))[:, None]
        v = slopes - slopes.clamp(-bound, bound)
        w = copy.relu()
        rest = differences.adjoint(slopes.lerp(v, 2)).add_(copy.lerp(w, 2))
        spectrum = (rfft2(blurred.lerp(u, 2)) * from_blurred).addcmul_(rfft2(rest), from_rest)
        x = irfft2(spectrum, grid)
        blurred.add_(irfft2(spectrum.mul_(response), grid).sub_(u), alpha=_RELAXATION)
        slopes.add_(differences(x).sub_(v), alpha=_RELAXATION)
        copy.add_(x - w, alpha=_RELAXATION)
    return x
