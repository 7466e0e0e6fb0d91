"""Restoration, posed for regularisers that read a description of the error to remove."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from unrolled._utils.tensors import Scalar, full_precision
from unrolled.core import count_layer
from unrolled.functions import LeastSquares
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.canvas import Canvas
from unrolled.imaging.operators.inversion import (
    approach_ridge,
    smooth_guess,
    unknown_by_frequency,
    unknown_by_pixel,
)
from unrolled.imaging.problems.noise import BAND_EDGES, BANDS, Described, Noise
from unrolled.imaging.problems.total_variation import TVRestoration
from unrolled.operators import Operator
from unrolled.problems import Estimate

# Trained weights depend on all of these.
_DETAIL = 16 / 255  # the deviation of what a smooth guess gets wrong in a photograph
LEAST_SIGMA = 0.3 / 255  # what rounding to 8 bits leaves
_FIRMNESS = 2.0  # of the data term
_START_ITERATIONS = 8
_BORDER_ITERATIONS = 1


class DescribedRestoration(TVRestoration, Described):
    """Recovers images from `operator(images)` and white noise, whatever the operator.

    The layers learn of the operator from the data term, and from `noise`. That describes the error
    of a linear estimate, by frequency band and by place. x lies on a `Canvas`.
    """

    level: Tensor

    def __init__(
        self,
        measurement: Tensor,
        operator: Operator,
        sigma: Tensor,
        weight: Scalar,
        layout: tuple[int, tuple[int, ...]],
    ) -> None:
        with full_precision(measurement):
            back_projection = operator.adjoint(measurement)
            self.canvas = Canvas(back_projection, *layout)
            super().__init__(measurement, operator @ self.canvas, weight)
            self.level = sigma = sigma.clamp(min=LEAST_SIGMA)
            detail = (_DETAIL**2 + (2 * sigma).square()).sqrt()
            trust = (detail / sigma).square()
            x = smooth_guess(operator, back_projection)
            x = approach_ridge(operator, measurement, x, trust / 4, _START_ITERATIONS)
            width = operator.grid[1] if isinstance(operator, Blur) else x.shape[3]
            shares = _by_band(unknown_by_frequency(operator, x, trust), width)
            local = unknown_by_pixel(operator, x, trust)
        self.start = Estimate(self.canvas.mirrored(x))
        self._frame = operator.frame if isinstance(operator, Blur) else (slice(None),) * 2
        spectrum = (shares.sqrt() * detail[:, None])[:, None].expand(-1, self.start.x.shape[1], -1)
        ones = torch.ones_like(spectrum[..., :1])
        self.noise = Noise(spectrum, ones, ones, spectrum.shape[1] == 3)
        self._variance = self._relative(local)
        precision = _FIRMNESS * (self.noise.sigma / sigma).square()
        self.f = _Fit(self.f, operator, self.canvas, precision)

    @property
    def variance(self) -> Tensor:
        return self._variance

    def answer(self, estimate: Estimate) -> Tensor:
        return self.canvas(estimate.x)[(..., *self._frame)]

    def _relative(self, local: Tensor | None) -> Tensor:
        if local is None:
            return torch.ones_like(self.start.x[:, :1, ::2, ::2])
        local = torch.complex(local, local) if self.canvas.is_complex else local
        local = self.canvas.mirrored(local).mean(1, keepdim=True)
        local = avg_pool2d(avg_pool2d(local, 2), 3, 1, 1, count_include_pad=False)
        return local / local.mean((1, 2, 3), keepdim=True)


class _Fit(LeastSquares):
    """The data term as the layers meet it, weighted by `precision`."""

    def __init__(
        self, plain: LeastSquares, operator: Operator, canvas: Canvas, precision: Tensor
    ) -> None:
        vars(self).update(vars(plain))
        self._on_images, self._canvas, self._precision = operator, canvas, precision

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        weight = step * self._precision
        with full_precision(x):
            images = self._canvas(x)
            fitted = approach_ridge(
                self._on_images, self.target, images, weight, _BORDER_ITERATIONS
            )
        count_layer()
        return self._canvas.mirrored(fitted)


def _by_band(values: Tensor, width: int) -> Tensor:
    """The means of half spectra over each band. A band with no frequency takes the whole mean."""
    rows = torch.fft.fftfreq(values.shape[1], device=values.device)
    radius = torch.hypot(rows[:, None], torch.fft.rfftfreq(width, device=values.device)).flatten()
    band = torch.bucketize(radius, radius.new_tensor(BAND_EDGES), right=True)
    members = (band[:, None] == torch.arange(BANDS, device=band.device)).to(values.dtype) + 1e-9
    return (values.flatten(1) @ members / members.sum(0)).clamp(min=1e-8)
