"""What a camera does: blur a scene that goes on past the frame, and sample it."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from unrolled._utils.caches import kept
from unrolled._utils.tensors import Scalar, inner, needs_gradient, per_sample, ratio, squared, times
from unrolled.operators import FourierBasis, Operator, Spectrum, fold, mirror

BOUNDARIES = ("unknown", "mirror", "periodic")
Size = tuple[int, int]
_MASK_ITERATIONS = 12
_GRID = 8  # suits the FFT, and the coarsest filters of a network


class Blur(Operator):
    """Convolve a scene with `kernel`, and keep every `scale`-th pixel of a frame of it.

    The kernel is (h, w), or (N, 1, h, w) for one to each sample, and is centred on each block of
    `scale` × `scale` pixels. `size` is that of the measurement. At an "unknown" `boundary` the
    scene is larger than the frame: by what the kernel reaches, or if `roomy` by enough to suit the
    FFT. At a "mirror" or "periodic" one they are the same. Where `known` is given, only its true
    pixels are measured.
    """

    def __init__(
        self,
        kernel: Tensor,
        size: Size,
        scale: int = 1,
        boundary: str = "unknown",
        roomy: bool = True,
        known: Tensor | None = None,
    ) -> None:
        self.kernel, self.size, self.scale, self.known = kernel, size, scale, known
        self.boundary, self.periodic = boundary, boundary == "periodic"
        grid, scene, frame, self._shifts, self._margins = [], [], [], [], []
        for taps, length in zip(kernel.shape[-2:], size, strict=True):
            before, after = (0, 0) if self.periodic else reach(taps, scale)
            least = before + length * scale + after
            grid.append(least if self.periodic else fast_multiple(least, math.lcm(_GRID, scale)))
            scene.append(length * scale if boundary != "unknown" else grid[-1] if roomy else least)
            first, origin = before + (grid[-1] - least) // 2, (grid[-1] - least) // 2
            origin = first if boundary == "mirror" else origin * (not roomy)
            frame.append(slice(first - origin, first - origin + length * scale))
            self._margins.append((origin, grid[-1] - origin - scene[-1]))
            self._shifts.append(-first - _centre(taps, scale))
        self.grid, self.scene = (grid[0], grid[1]), (scene[0], scene[1])
        self.frame = (frame[0], frame[1])
        """The part of the scene that the measurement shows."""
        self._coarse = (grid[0] // scale, grid[1] // scale)

    def __call__(self, x: Tensor) -> Tensor:
        blurred = irfft2(rfft2(self.extended(x)) * self.response(x), self.grid)
        return self.masked(self.sampled(blurred))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.folded(self._spread(rfft2(self.masked(y), self._coarse), y))

    def for_samples(self, samples: slice) -> "Blur":
        kernel = (
            self.kernel[samples] if self.kernel.ndim == 4 and len(self.kernel) > 1 else self.kernel
        )
        return self.but(kernel=kernel, known=None if self.known is None else self.known[samples])

    def but(self, **changes: Any) -> "Blur":
        """The blur with these arguments changed."""
        names = "kernel", "size", "scale", "boundary", "known"
        return Blur(**{name: getattr(self, name) for name in names} | changes)

    def masked(self, y: Tensor) -> Tensor:
        return y if self.known is None else y * self.known

    @property
    def is_circulant(self) -> bool:
        return self.periodic and self.known is None

    def norm(self, like: Tensor) -> Scalar:
        if self.boundary == "mirror":
            return super().norm(like)
        return self._cached(like)[1].amax().sqrt()

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        if not self.is_circulant or self.scale > 1:
            return None
        half = self._cached(like)[1]
        rest = half[..., 1 : (self.grid[1] + 1) // 2].flip(-2, -1).roll(1, -2)
        return Spectrum(FourierBasis(2), torch.cat([half, rest], -1))

    def extended(self, scene: Tensor) -> Tensor:
        """On the grid, where its mirror image fills what is spare."""
        return scene if self.scene == self.grid else mirror(scene, self._margins)

    def folded(self, on_grid: Tensor) -> Tensor:
        """The adjoint of `extended`."""
        return on_grid if self.scene == self.grid else fold(on_grid, self._margins)

    def sampled(self, on_grid: Tensor) -> Tensor:
        """A view of the pixels that are measured, in a blurred grid."""
        return on_grid[..., :: self.scale, :: self.scale][..., : self.size[0], : self.size[1]]

    def response(self, like: Tensor) -> Tensor:
        """The kernel's half spectrum on the grid, moved so that the frame starts at the origin."""
        return self._cached(like)[0]

    def power_by_frequency(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """At each frequency of the half spectrum, its gain in AᵀA, and that of all its aliases."""
        own = squared(self.response(like)) / self.scale**2
        if self.scale == 1:
            return own, own
        correlation = irfft2(self._cached(like)[1], self._coarse)
        return own, rfft2(self._spaced(correlation)).real.clamp(min=0)

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        return self.approach_ridge(target, centre, weight, 0) if self.is_circulant else None

    def approach_ridge(
        self, target: Tensor, centre: Tensor, weight: Scalar, iterations: int
    ) -> Tensor:
        """Nearly `solve_ridge`, and exactly in the limit of many `iterations`.

        The FFT solves it once the misfit beyond the frame, and at unknown pixels, is known. That
        starts at zero, and conjugate gradients improve it (Reeves 2005). A mirror image only starts
        the margin here, so at that boundary it stays near.
        """
        gain = 1 / (self._cached(centre)[1] + per_sample(1 / weight, centre))
        dual = rfft2(self.masked(target) - self(centre), self._coarse) * gain
        if iterations and not self.is_circulant:
            iterations += _MASK_ITERATIONS * (self.known is not None)
            spare = 0, self._coarse[1] - self.size[1], 0, self._coarse[0] - self.size[0]
            beyond = 1 - pad(self.masked(centre.new_ones(self.size)), spare)
            residual = direction = -irfft2(dual, self._coarse) * beyond
            size = inner(residual, residual)
            for _ in range(iterations):
                change = rfft2(direction) * gain
                product = irfft2(change, self._coarse) * beyond
                length = ratio(size, inner(direction, product))
                dual, residual = dual + times(length, change), residual - times(length, product)
                size, previous = inner(residual, residual), size
                direction = residual + times(ratio(size, previous), direction)
        (top, _), (left, _) = self._margins
        change = self._spread(dual, centre)
        return centre + change[..., top : top + self.scene[0], left : left + self.scene[1]]

    def _spread(self, coarse_spectrum: Tensor, like: Tensor) -> Tensor:
        spectrum = coarse_spectrum
        if self.scale > 1:
            spectrum = rfft2(self._spaced(irfft2(coarse_spectrum, self._coarse)))
        return irfft2(spectrum * self.response(like).conj(), self.grid)

    def _spaced(self, samples: Tensor) -> Tensor:
        spaced = samples.new_zeros(*samples.shape[:-2], *self.grid)
        spaced[..., :: self.scale, :: self.scale] = samples
        return spaced

    def _cached(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The response, and the eigenvalues of AAᵀ if nothing were cropped."""

        def make() -> tuple[Tensor, Tensor]:
            response = rfft2(
                _wrapped(self.kernel.to(like.real), self.grid).roll(self._shifts, (-2, -1))
            )
            power = squared(response)
            if self.scale > 1:
                power = rfft2(irfft2(power, self.grid)[..., :: self.scale, :: self.scale]).real
            return response, power.clamp(min=0)

        if needs_gradient(self.kernel):
            return make()
        return kept(self, "_responses", make, self.kernel, key=(like.dtype, like.device))


def reach(taps: int, scale: int) -> tuple[int, int]:
    """How many pixels before and after the frame a kernel of this length reads."""
    centre = _centre(taps, scale)
    return max(0, taps - 1 - centre), max(0, centre + 1 - scale)


def _centre(taps: int, scale: int) -> int:
    """The tap that meets the first pixel of a block."""
    return taps // 2 if scale == 1 else (taps + scale - 2) // 2


def _wrapped(kernel: Tensor, grid: Size) -> Tensor:
    """On the grid, around which a longer kernel winds."""
    rows, columns = (-taps % size for taps, size in zip(kernel.shape[-2:], grid, strict=True))
    padded = pad(kernel, (0, columns, 0, rows))
    return padded.unflatten(-1, (-1, grid[1])).unflatten(-3, (-1, grid[0])).sum((-4, -2))


def fast_multiple(least: int, step: int) -> int:
    sizes = itertools.count(math.ceil(least / step) * step, step)
    return next(size for size in sizes if pow(2 * 3 * 5 * 7 * step, 64, size) == 0)
