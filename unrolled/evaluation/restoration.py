"""Scores of a restorer that is given the measurement and its operator, but not the noise level."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from tqdm import tqdm

from unrolled.data.batches import seeded
from unrolled.errors import InputError
from unrolled.evaluation.metrics import psnr, ssim
from unrolled.evaluation.protocols import Rows, Settings
from unrolled.modalities import MRI, Deblurring, Inpainting, Modality
from unrolled.models import Model
from unrolled.operators import Convolution, SubsampledFourier
from unrolled.tasks import restore, restore_tv

_TV_WEIGHTS = [1e-4 * 2**power for power in range(11)]
_TV_TOL = 1e-2
_TUNING_IMAGES = 8
_CENTRAL_LINES = 0.08


class Trial(NamedTuple):
    measurement: Tensor
    operator: dict[str, Any]
    """As the arguments of `restore`."""
    clean: Tensor
    plain: Tensor
    """What one has with no restoration."""


@dataclass(frozen=True)
class Protocol:
    """One way to degrade clean images, (1, C, H, W)."""

    sigma: float
    kernels: Sequence[Tensor] = ()
    kept: float | None = None
    scale: int = 1
    fourier_mask: Tensor | None = None
    lines: float | None = None
    phase: bool = False

    @property
    def is_scan(self) -> bool:
        return self.fourier_mask is not None or self.lines is not None

    @property
    def modality(self) -> Modality:
        return MRI() if self.is_scan else Deblurring() if self.kept is None else Inpainting()

    @property
    def plain_name(self) -> str:
        return "zero-filled" if self.is_scan else "bicubic" if self.scale > 1 else "input"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        if self.is_scan:
            return self._scanned(clean.mean(1, keepdim=True))
        if self.kernels:
            return self._blurred(clean, self.kernels[index % len(self.kernels)])
        if self.kept is not None:
            mask = torch.rand(clean.shape[2:]) < self.kept
            measurement = self._noisy(clean) * mask
            return Trial(measurement, {"mask": mask}, clean, measurement)
        height, width = (size // self.scale for size in clean.shape[2:])
        clean = clean[..., : height * self.scale, : width * self.scale]
        small = self._noisy(interpolate(clean, (height, width), mode="bicubic", antialias=True))
        plain = interpolate(small, scale_factor=self.scale, mode="bicubic")
        return Trial(small, {"scale": self.scale}, clean, plain)

    def _noisy(self, exact: Tensor) -> Tensor:
        return exact + self.sigma * torch.randn_like(exact)

    def _blurred(self, clean: Tensor, kernel: Tensor) -> Trial:
        """Only the part that the border does not reach is kept, as in a camera."""
        sizes = zip(kernel.shape, clean.shape[2:], strict=True)
        rows, columns = (slice((taps - 1) // 2, max(0, size - taps // 2)) for taps, size in sizes)
        valid = ..., rows, columns
        if not clean[valid].numel():
            raise InputError(f"an image is smaller than the kernel, {tuple(kernel.shape)}")
        measurement = self._noisy(Convolution(kernel)(clean)[valid])
        return Trial(
            measurement, {"kernel": kernel, "boundary": "unknown"}, clean[valid], measurement
        )

    def _scanned(self, clean: Tensor) -> Trial:
        mask, image = self.fourier_mask, clean + 0j
        if mask is None:
            assert self.lines is not None
            frequency = torch.fft.fftfreq(clean.shape[3]).abs()
            order = (
                torch.rand(len(frequency)) * (frequency > _CENTRAL_LINES / 2) + 1e-3 * frequency
            ).argsort()
            mask = (order.argsort() < self.lines * len(frequency)).expand(clean.shape[2:])
        if self.phase:
            angles = interpolate(
                torch.randn(1, 1, 4, 4), clean.shape[2:], mode="bicubic", align_corners=True
            )
            image = image * torch.exp(1j * angles)
        operator = SubsampledFourier(mask)
        samples = self._noisy(operator(image)) * mask
        plain = operator.adjoint(samples)
        return Trial(
            samples,
            {"fourier_mask": mask, "white": 1.0},
            clean,
            plain if self.phase else plain.real,
        )


@torch.no_grad()
def on_measurements(
    model: Model, images: Sequence[Tensor], protocol: Protocol, settings: Settings
) -> Rows:
    """The baseline is TV, at the one weight that scores best on some of these very images."""
    trials = []
    for index, image in enumerate(images):
        with seeded(settings.seed, index):
            trials.append(protocol(image[None], index))

    def by_model(trial: Trial) -> Tensor:
        return restore(
            trial.measurement.to(settings.device), **trial.operator, model=model, channel_axis=1
        )

    def by_tv(weight: float, trial: Trial) -> Tensor:
        measurement = trial.measurement.to(settings.device)
        return restore_tv(measurement, weight, **trial.operator, tol=_TV_TOL, channel_axis=1).x

    by_model(trials[0])  # a warm-up
    rows: Rows = {protocol.plain_name: {**_scores(lambda trial: trial.plain, trials)}}
    del rows[protocol.plain_name]["milliseconds"]
    rows["model"] = {**_scores(by_model, trials)}
    if settings.baselines and protocol.scale == 1:  # TV is very slow to certify an upscaling
        # An odd stride, so that every kernel of an even number has its turn.
        tuning = trials[:: len(trials) // _TUNING_IMAGES | 1]
        weight = _best(
            lambda weight: _scores(partial(by_tv, weight), tuning)["psnr"], protocol.sigma
        )
        rows["TV"] = {**_scores(partial(by_tv, weight), trials), "settings": f"weight {weight:.2g}"}
    return rows


def _best(quality: Callable[[float], float], sigma: float) -> float:
    """The top of the hill, climbed from the usual weight for this noise."""
    place = min(range(len(_TV_WEIGHTS)), key=lambda i: abs(_TV_WEIGHTS[i] - max(sigma / 5, 1e-3)))
    known = cache(lambda i: quality(_TV_WEIGHTS[i]) if 0 <= i < len(_TV_WEIGHTS) else -math.inf)
    for step in (1, -1):
        while known(place + step) > known(place) + 0.005:
            place += step
    return _TV_WEIGHTS[place]


def _scores(run: Callable[[Trial], Tensor], trials: Sequence[Trial]) -> dict[str, float]:
    rows = []
    for trial in tqdm(trials, "scoring", unit="image", leave=False, disable=None):
        started = time.perf_counter()
        image = run(trial).cpu()
        milliseconds = 1000 * (time.perf_counter() - started)
        image = (image.abs() if image.is_complex() else image).clamp(0, 1)
        scores = {metric.__name__: metric(image, trial.clean).item() for metric in (psnr, ssim)}
        rows.append(scores | {"milliseconds": milliseconds})
    return {key: statistics.fmean(row[key] for row in rows) for key in rows[0]}
