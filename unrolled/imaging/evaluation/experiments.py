"""The fixed experiments on which `unrolled evaluate` scores each kind of measurement."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unrolled.errors import InputError
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.blur import Deblurring
from unrolled.imaging.modalities.cells import specimen
from unrolled.imaging.modalities.inpainting import Inpainting
from unrolled.imaging.modalities.microscopy import Microscopy
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.modalities.tomography import Tomography
from unrolled.imaging.operators.inversion import richardson_lucy
from unrolled.imaging.operators.radon import Radon
from unrolled.imaging.operators.volume_blur import VolumeBlur
from unrolled.operators import Convolution, SubsampledFourier

_CENTRAL_LINES = 0.08
_SPECIMENS, _FRAME = 8, (31, 79, 79)
_PATIENCE, _MOST_ITERATIONS = 20, 1000


class Trial(NamedTuple):
    measurement: Tensor
    operator: dict[str, Any]
    """As the arguments of `restore`."""
    clean: Tensor
    plain: Tensor
    """What one has with no restoration."""


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """One way to degrade clean images, (1, C, H, W), with noise of `sigma`."""

    sigma: float = 0.0
    modality: ClassVar[Modality]
    plain_name: ClassVar[str] = "input"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        raise NotImplementedError

    def scenes_in(self, files: Iterable[Sequence[Tensor]]) -> list[Tensor]:
        """The clean images, from the pages of each file."""
        return [page for pages in files for page in pages]

    def own_scenes(self) -> tuple[str, list[Tensor]] | None:
        """Random scenes and their name, if photographs do not suit it."""
        return None

    def tv_weight(self, trial: Trial) -> float | None:
        """Where the search for the TV baseline's weight starts; None if TV is no baseline."""
        return self.sigma / 5

    def oracles(self) -> dict[str, Callable[[Trial], Tensor]]:
        """Iterative baselines, each of which the truth tells where to stop."""
        return {}

    def _noisy(self, exact: Tensor) -> Tensor:
        return self.modality.with_noise(exact, torch.tensor(self.sigma))


@dataclass(frozen=True, kw_only=True)
class Blurred(Protocol):
    """By each of the `kernels` in turn."""

    kernels: Sequence[Tensor]
    sigma: float = 2.55 / 255
    modality = Deblurring()

    def __call__(self, clean: Tensor, index: int) -> Trial:
        kernel = self.kernels[index % len(self.kernels)]
        valid = _valid_part(clean, kernel)
        blurred = self._noisy(Convolution(kernel)(clean)[valid])
        return Trial(blurred, {"kernel": kernel, "boundary": "unknown"}, clean[valid], blurred)


@dataclass(frozen=True, kw_only=True)
class Reduced(Protocol):
    scale: int
    modality, plain_name = Deblurring(), "bicubic"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        height, width = (size // self.scale for size in clean.shape[2:])
        clean = clean[..., : height * self.scale, : width * self.scale]
        small = self._noisy(interpolate(clean, (height, width), mode="bicubic", antialias=True))
        plain = interpolate(small, scale_factor=self.scale, mode="bicubic")
        return Trial(small, {"scale": self.scale}, clean, plain)

    def tv_weight(self, trial: Trial) -> float | None:
        return None  # it is very slow to certify an upscaling


@dataclass(frozen=True, kw_only=True)
class Masked(Protocol):
    kept: float
    modality = Inpainting()

    def __call__(self, clean: Tensor, index: int) -> Trial:
        mask = torch.rand(clean.shape[2:]) < self.kept
        measurement = self._noisy(clean) * mask
        return Trial(measurement, {"mask": mask}, clean, measurement)


@dataclass(frozen=True, kw_only=True)
class Scanned(Protocol):
    """Under a mask of k-space, or at a random share of its lines."""

    sampling: Tensor | float
    phase: bool = False
    modality, plain_name = MRI(), "zero-filled"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        clean = clean.mean(1, keepdim=True)
        mask, image, size = self.sampling, clean + 0j, clean.shape[2:]
        if not isinstance(mask, Tensor):
            frequency = torch.fft.fftfreq(size[1]).abs()
            draws = torch.rand(size[1]) * (frequency > _CENTRAL_LINES / 2) + 1e-3 * frequency
            mask = (draws.argsort().argsort() < mask * size[1]).expand(size)
        if self.phase:
            angles = interpolate(torch.randn(1, 1, 4, 4), size, mode="bicubic", align_corners=True)
            image = image * torch.exp(1j * angles)
        operator = SubsampledFourier(mask)
        samples = self._noisy(operator(image)) * mask
        plain = operator.adjoint(samples)
        named = {"fourier_mask": mask, "white": 1.0}
        return Trial(samples, named, clean, plain if self.phase else plain.real)


@dataclass(frozen=True, kw_only=True)
class Projected(Protocol):
    """`sigma` is a share of each sinogram's peak."""

    views: int
    sigma: float = 0.002
    modality, plain_name = Tomography(), "filtered back-projection"

    def __call__(self, clean: Tensor, index: int) -> Trial:
        clean, size = clean.mean(1, keepdim=True), (clean.shape[2], clean.shape[3])
        angles = torch.arange(self.views) * 180 / self.views
        radon = Radon(angles, size, math.ceil(math.hypot(*size)))
        exact = radon(clean)
        sinogram = self.modality.with_noise(exact, self.sigma * exact.max())
        plain = radon.filtered_back_projection(sinogram)
        return Trial(sinogram, {"angles": angles, "shape": size}, clean, plain)

    def tv_weight(self, trial: Trial) -> float | None:
        return 4 * self.sigma * trial.measurement.max().item()


@dataclass(frozen=True, kw_only=True)
class Counted(Protocol):
    """For volumes (1, C, D, H, W). `sigma` is the shot noise at white."""

    psf: Tensor
    modality = Microscopy()

    def __call__(self, clean: Tensor, index: int) -> Trial:
        valid = _valid_part(clean, self.psf)
        counts = self._noisy(VolumeBlur(self.psf, tuple(clean.shape[2:]), "periodic")(clean)[valid])
        return Trial(counts, {"kernel": self.psf}, clean[valid], counts)

    def scenes_in(self, files: Iterable[Sequence[Tensor]]) -> list[Tensor]:
        return [torch.stack(list(pages), 1) for pages in files]

    def own_scenes(self) -> tuple[str, list[Tensor]] | None:
        shape = tuple(a + b for a, b in zip(_FRAME, self.psf.shape, strict=True))
        return "simulated cells", [specimen(shape)[None] for _ in range(_SPECIMENS)]

    def tv_weight(self, trial: Trial) -> float | None:
        return None

    def oracles(self) -> dict[str, Callable[[Trial], Tensor]]:
        return {"Richardson–Lucy": self._richardson_lucy}

    def _richardson_lucy(self, trial: Trial) -> Tensor:
        blur = VolumeBlur(self.psf, tuple(trial.measurement.shape[2:]))
        least, best, when = math.inf, trial.measurement, 0
        for count, scene in enumerate(richardson_lucy(blur, trial.measurement)):
            if (error := (scene[blur.frame].clamp(0, 1) - trial.clean).norm().item()) < least:
                least, best, when = error, scene[blur.frame], count
            if count >= min(when + _PATIENCE, _MOST_ITERATIONS):
                break
        return best


def _valid_part(clean: Tensor, kernel: Tensor) -> tuple[Any, ...]:
    """The part of a blur that the border does not reach, which is all that a camera records."""
    sizes = list(zip(kernel.shape, clean.shape[2:], strict=True))
    if any(size < taps for taps, size in sizes):
        raise InputError(f"an image is smaller than the kernel, {tuple(kernel.shape)}")
    return ..., *(slice((taps - 1) // 2, size - taps // 2) for taps, size in sizes)
