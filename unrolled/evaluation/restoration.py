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
from unrolled.modalities import MRI, Deblurring, Inpainting, Microscopy, Modality, Tomography
from unrolled.models import Model
from unrolled.operators import Convolution, Radon, SubsampledFourier, VolumeBlur, richardson_lucy
from unrolled.tasks import restore, restore_tv

_TV_WEIGHTS = [1e-4 * 2**power for power in range(18)]
_PATIENCE, _MOST_ITERATIONS = 20, 1000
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
    views: int | None = None
    """For CT, where `sigma` is a share of each sinogram's peak."""
    psf: Tensor | None = None
    """For volumes (1, C, D, H, W), where `sigma` is the shot noise at white."""

    @property
    def is_scan(self) -> bool:
        return self.fourier_mask is not None or self.lines is not None

    @property
    def modality(self) -> Modality:
        if self.views or self.psf is not None:
            return Tomography() if self.views else Microscopy()
        return MRI() if self.is_scan else Deblurring() if self.kept is None else Inpainting()

    @property
    def plain_name(self) -> str:
        if self.views:
            return "filtered back-projection"
        return "zero-filled" if self.is_scan else "bicubic" if self.scale > 1 else "input"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        if self.views:
            return self._projected(clean.mean(1, keepdim=True), self.views)
        if self.psf is not None:
            return self._counted(clean, self.psf)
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

    def _projected(self, clean: Tensor, views: int) -> Trial:
        size, angles = (clean.shape[2], clean.shape[3]), torch.arange(views) * 180 / views
        radon = Radon(angles, size, math.ceil(math.hypot(*size)))
        exact = radon(clean)
        sinogram = exact + self.sigma * exact.max() * torch.randn_like(exact)
        plain = radon.filtered_back_projection(sinogram)
        return Trial(sinogram, {"angles": angles, "shape": size}, clean, plain)

    def _counted(self, clean: Tensor, psf: Tensor) -> Trial:
        """Only the part that the border does not reach is kept."""
        sizes = zip(psf.shape, clean.shape[2:], strict=True)
        valid: Any = (
            ...,
            *(slice((taps - 1) // 2, max(0, size - taps // 2)) for taps, size in sizes),
        )
        if not clean[valid].numel():
            raise InputError(f"a volume is smaller than the PSF, {tuple(psf.shape)}")
        exact = VolumeBlur(psf, tuple(clean.shape[2:]), "periodic")(clean)[valid]
        counts = Microscopy().with_noise(exact, torch.tensor(self.sigma))
        return Trial(counts, {"kernel": psf}, clean[valid], counts)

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
    if settings.baselines and protocol.psf is not None:
        rows["Richardson–Lucy"] = {**_scores(_at_its_best, trials), "settings": "the best stop"}
        del rows["Richardson–Lucy"]["milliseconds"]
    elif settings.baselines and protocol.scale == 1:  # TV is very slow to certify an upscaling
        # An odd stride, so that every kernel of an even number has its turn.
        tuning = trials[:: len(trials) // _TUNING_IMAGES | 1]
        sigma = protocol.sigma * (20 * tuning[0].measurement.max().item() if protocol.views else 1)
        weight = _best(lambda weight: _scores(partial(by_tv, weight), tuning)["psnr"], sigma)
        rows["TV"] = {**_scores(partial(by_tv, weight), trials), "settings": f"weight {weight:.2g}"}
    return rows


def _at_its_best(trial: Trial) -> Tensor:
    """Richardson–Lucy at an unknown boundary, stopped where it is nearest to the truth."""
    blur = VolumeBlur(trial.operator["kernel"], tuple(trial.measurement.shape[2:]))
    least, best, when = math.inf, trial.measurement, 0
    for count, scene in enumerate(richardson_lucy(blur, trial.measurement)):
        if (error := (scene[blur.frame].clamp(0, 1) - trial.clean).norm().item()) < least:
            least, best, when = error, scene[blur.frame], count
        if count >= min(when + _PATIENCE, _MOST_ITERATIONS):
            break
    return best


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
