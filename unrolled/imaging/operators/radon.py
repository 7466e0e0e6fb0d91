"""Parallel-beam tomography."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import ArrayLike, as_tensor
from unrolled._utils.caches import kept
from unrolled._utils.checks import require_count, require_finite, require_floating
from unrolled.errors import InputError
from unrolled.imaging.operators.blur import fast_multiple
from unrolled.imaging.operators.gridding import Gridding
from unrolled.operators import Operator


class _Plan(NamedTuple):
    gridding: Gridding
    response: Tensor
    """(views, frequencies): a pixel's shadow, moved to the axis."""
    counts: Tensor
    """How often each frequency occurs in the whole spectrum, over that spectrum's length."""


class Radon(Operator):
    """Sums along parallel rays, (..., H, W) ↦ (..., views, detectors). Use it for CT.

    At the angle θ, the pixel that is x to the right of the middle one and y below it is seen by the
    detector centre + x·cos θ − y·sin θ. That is scikit-image's geometry, whose sinograms are
    the transposes of these. A detector is as wide as a pixel, and the middle pixel is `size // 2`.

    It takes each view from a line through the image's spectrum, so its cost grows as that of an
    FFT. A view holds no detail finer than the detectors, and may ring slightly beside a sharp edge.

    Args:
        angles: In degrees, in any order.
        size: The side of the images, or their (H, W).
        detectors: How many there are. The default is the longer side.
        centre: The detector on which the axis of rotation falls. The default is `detectors // 2`.

    Example:
        >>> square = torch.zeros(1, 32, 32)
        >>> square[:, 12:20, 10:22] = 1
        >>> Radon([0, 90], 32)(square)[0, :, 16].round()
        tensor([ 8., 12.])
    """

    def __init__(
        self,
        angles: ArrayLike | Sequence[float],
        size: int | tuple[int, int],
        detectors: int | None = None,
        centre: float | None = None,
    ) -> None:
        degrees = as_tensor(angles, "angles").detach()
        if degrees.ndim != 1 or not len(degrees) or degrees.is_complex():
            raise InputError(f"angles must be a list of degrees, not {tuple(degrees.shape)}")
        require_finite(degrees.double(), "angles")
        self.radians = np.deg2rad(degrees.cpu().double().numpy())
        sides = tuple(size) if isinstance(size, Sequence) else (size, size)
        if len(sides) != 2:
            raise InputError(f"size must be a side or (H, W), not {size!r}")
        self.size = sides[0], sides[1]
        self.detectors = max(sides) if detectors is None else detectors
        for name, count in (("size", sides[0]), ("size", sides[1]), ("detectors", self.detectors)):
            require_count(count, name)
        self.centre = float(self.detectors // 2 if centre is None else centre)
        if not 0 <= self.centre <= self.detectors - 1:
            raise InputError(f"centre must be from 0 to {self.detectors - 1}, not {centre}")
        # No corner's shadow may come round onto a detector.
        farthest = math.hypot(*sides) / 2 + max(self.centre, self.detectors - self.centre)
        self._period = fast_multiple(max(math.ceil(farthest) + 4, self.detectors), 2)

    def __call__(self, x: Tensor) -> Tensor:
        plan = self._plan(x, self.size, "images")
        lines = plan.gridding(x.reshape(-1, *self.size)).unflatten(1, plan.response.shape)
        views = torch.fft.irfft(lines * plan.response, self._period)[..., : self.detectors]
        return views.reshape(*x.shape[:-2], -1, self.detectors)

    def adjoint(self, y: Tensor) -> Tensor:
        plan = self._plan(y, (len(self.radians), self.detectors), "sinograms")
        lines = torch.fft.rfft(y, self._period) * (plan.response.conj() * plan.counts)
        images = plan.gridding.adjoint(lines.reshape(-1, plan.response.numel()))
        return images.reshape(*y.shape[:-2], *self.size)

    def filtered_back_projection(self, sinogram: Tensor) -> Tensor:
        """The classical image from `sinogram`. Each view counts for the angle that it spans."""
        period = fast_multiple(2 * self.detectors, 2)
        lag = np.fft.fftfreq(period, 1 / period).round()
        taps = np.where(lag % 2, -((np.pi * np.maximum(abs(lag), 1)) ** -2), (lag == 0) / 4)
        gains = torch.from_numpy(np.outer(self._spans(), np.fft.rfft(taps).real)).to(sinogram)
        filtered = torch.fft.irfft(torch.fft.rfft(sinogram, period) * gains, period)
        return self.adjoint(filtered[..., : self.detectors])

    def _spans(self) -> np.ndarray:
        """Half the gaps to each view's neighbours. A missing wedge is shared among all."""
        folded = self.radians % np.pi
        order = folded.argsort()
        gaps = np.diff(folded[order], append=folded.min() + np.pi)
        gaps = np.minimum(gaps, 4 * np.pi / len(gaps))
        spans: np.ndarray = (gaps + np.roll(gaps, 1))[order.argsort()]
        return spans * (np.pi / spans.sum())

    def _plan(self, like: Tensor, shape: tuple[int, int], what: str) -> _Plan:
        require_floating(like, what)
        if like.shape[-2:] != shape or like.is_complex():
            raise InputError(
                f"this Radon takes real {what} of {shape}, not {like.dtype} {tuple(like.shape)}"
            )

        def make() -> _Plan:
            frequency = np.fft.rfftfreq(self._period)
            down, across = (np.outer(f(self.radians), frequency) for f in (np.sin, np.cos))
            shadow = (np.sinc(down) * np.sinc(across)) ** 2  # of a bilinear pixel
            shadow[abs(np.sin(2 * self.radians)) < 1e-9] = 1  # along the grid, its aliases add up
            response = torch.from_numpy(shadow * np.exp(-2j * np.pi * self.centre * frequency))
            counts = np.where((frequency == 0) | (frequency == 0.5), 1, 2) / self._period
            return _Plan(
                Gridding(self.size, -down.ravel(), across.ravel(), like),
                response.to(like.device, like.dtype.to_complex()),
                torch.from_numpy(counts).to(like),
            )

        return kept(self, "_kept_plan", make, key=(like.dtype, like.device))
