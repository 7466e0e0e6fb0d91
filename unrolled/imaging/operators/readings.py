"""A CT scan as `restore` fits it: some readings left out, and each detector a little uneven."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft, irfft2, rfft, rfft2, rfftfreq

from unrolled._utils.tensors import Scalar, norm, per_sample, ratio, times
from unrolled.imaging.operators.blur import fast_multiple
from unrolled.imaging.operators.radon import Radon
from unrolled.operators import Operator, solve_normal

_POWER_ITERATIONS, _POWER_MARGIN = 6, 1.02
_TOLERANCE = 0.02  # of a solve within a layer, whose error the next layer takes up
_SLOW = 4  # cycles across the detectors


@dataclass(eq=False)
class Readings(Operator):
    """x ↦ gain·`weighted`(radon(x)).

    An offset for each detector, with a Gaussian prior, is the same as less weight on the detector's
    mean over the views. So `doubt` is the share of that mean which is taken away.
    """

    radon: Radon
    known: Tensor | None = None
    """(views, detectors), or None for all."""
    doubt: float = 0.0
    gain: Scalar = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return times(self.gain, self.weighted(self.radon(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.radon.adjoint(times(self.gain, self.weighted(y)))

    def weighted(self, sinogram: Tensor) -> Tensor:
        """It is its own adjoint."""
        sinogram = sinogram if self.known is None else sinogram * self.known
        if not self.doubt:
            return sinogram
        known = torch.ones_like(sinogram) if self.known is None else self.known
        shares = known * known.sum(-2, True).clamp(min=1).rsqrt()
        means, period = (shares * sinogram).sum(-2, True), 2 * sinogram.shape[-1]
        # Slow changes across the detectors do the image little harm, and hold most of its mass.
        cycles = torch.arange(period // 2 + 1).to(means) / 2
        gains = self.doubt * (1 - (-((cycles / _SLOW) ** 2)).exp())
        return sinogram - shares * irfft(rfft(means, period) * gains)[..., : period // 2]

    def norm(self, like: Tensor) -> Scalar:
        """That of the whole scan. Its leading direction is smooth, so few iterations find it."""
        x = torch.ones_like(like)
        for _ in range(_POWER_ITERATIONS):
            x = self.radon.gram(times(ratio(torch.ones_like(size := norm(x)), size), x))
        return _POWER_MARGIN * self.gain * norm(x).sqrt()

    def scaled(self, factor: Scalar) -> "Readings":
        return replace(self, gain=self.gain * factor)

    def approach_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor:
        """Nearly `solve_ridge`. AᵀA is nearly a filter, whose inverse is the preconditioner."""
        (height, width), views = centre.shape[-2:], len(self.radon.radians)
        grid = [fast_multiple(side + side // 4, 2) for side in (height, width)]
        radius = torch.hypot(fftfreq(grid[0])[:, None], rfftfreq(grid[1])).to(centre)
        # Where the views' lines through the spectrum no longer overlap, each has a ray's length.
        density = (views / math.pi / radius.clamp(min=0.4 / max(grid))).clamp(
            min=min(height, width)
        )
        strength = per_sample(weight * self.gain**2, centre)
        gains = 1 / (1 + strength * density * torch.sinc(radius) ** 4)

        def rough_inverse(x: Tensor) -> Tensor:
            return irfft2(rfft2(x, grid) * gains, grid)[..., :height, :width]

        pull = times(weight, self.adjoint(target - self(centre)))
        return centre + solve_normal([(weight, self)], 1.0, pull, None, _TOLERANCE, rough_inverse)
