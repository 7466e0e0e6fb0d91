"""Volumes from a fluorescence microscope."""

from itertools import islice
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import Scalar, per_sample, times
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, as_images
from unrolled.imaging.modalities import cells
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.measurements import Description, Measured, Scenes, Tiling, Variety
from unrolled.imaging.noise.outliers import without_hot_pixels
from unrolled.imaging.operators.inversion import richardson_lucy
from unrolled.imaging.operators.volume_blur import VolumeBlur
from unrolled.imaging.problems.deconvolution import PoissonDeconvolution
from unrolled.operators import Operator
from unrolled.problems import Constrained

# Trained weights depend on these.
_SPACING = 1.4, 1.0, 1.0
_GUESS_ITERATIONS = 15

_LOST_LIGHT, _WIDEST_REACH = 0.002, 48  # of a PSF, by trimming
_FINEST_NOISE = 1e-3
_SURVEYED_VOXELS, _BRIGHTNESS_BINS = 2**21, 8
_TILE_VOXELS, _CONTEXT = 4_000_000, 12


class Microscopy(Modality):
    """Photon counts in a volume that a 3-D point spread function blurred. Its name is "volume"."""

    name, pattern_name, pattern_ndim, has_any_units = "volume", "kernel", 3, True
    arguments = ("boundary",)
    command = "unrolled restore STACK --kernel PSF -o OUT"

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        blur = VolumeBlur(cells.random_psf(), (max(side // 2, 1), side, side))
        specimens = torch.stack([cells.specimen(blur.scene) for _ in range(count)])
        return Variety(blur, specimens[:, None], 0.0)

    def with_noise(self, exact: Tensor, sigma: Tensor) -> Tensor:
        return times(sigma.square(), torch.poisson(times(sigma**-2, exact.clamp(min=0))))

    def pose(
        self, task: Any, values: Tensor, operator: Operator, sigma: Tensor
    ) -> tuple[Constrained, Tensor | float]:
        if not isinstance(operator, VolumeBlur):
            raise InputError("this model is for volumes, and needs a VolumeBlur")
        counts = values.clamp(min=0)
        mean = counts.detach().flatten(1).mean(1).clamp(min=1e-6)
        counts = times(1 / mean, counts)
        weight = task.weight_for(sigma.clamp(min=_FINEST_NOISE) / mean.sqrt())
        guess = avg_pool3d(self.first_guess(operator, counts), 3, 1, 1, count_include_pad=False)
        problem = PoissonDeconvolution(counts, operator, weight, _SPACING, guess)
        return problem, per_sample(mean, counts)

    def pattern_from(self, values: Tensor, source: str) -> Tensor:
        return _normalised(values, source).float()

    def is_named_by(self, given: Description) -> bool:
        return given.has_psf

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        volumes = as_images(measurement, channel_axis, 1.0, ndim=3)
        require_finite(volumes.values, "measurement")
        (count, channels, *size), device = volumes.values.shape, volumes.values.device
        psf = _trimmed(_normalised(as_tensor(given.kernel, "kernel"), "kernel"), size)
        blur = VolumeBlur(psf.to(device), tuple(size), given.boundary or "unknown")
        planes = without_hot_pixels(volumes.values.flatten(0, 1), given.impulses)[:, None]
        whites = planes.new_tensor([white or _brightest(own) for own in planes])

        def as_given(x: Tensor) -> Tensor:
            x = times(whites, x).reshape(count, channels, *size)
            return volumes.in_own_layout(x)

        return [Measured(times(1 / whites, planes), blur, len(planes) > 1, as_given)]

    def takes_models_for(self, other: Modality) -> bool:
        return other.name == self.name

    def default_model(self, operator: Operator | None = None) -> str:
        return "volume"

    def seen_part(self, operator: Operator, images: Tensor) -> Tensor:
        return images[cast(VolumeBlur, operator).frame]

    def first_guess(self, operator: Operator, values: Tensor) -> Tensor:
        return next(islice(richardson_lucy(operator, values), _GUESS_ITERATIONS - 1, None))

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        surveys = map(_survey, values)
        return torch.stack([(v.mean() / b.mean().clamp(min=1e-12)).sqrt() for b, v in surveys])

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        return operator, 1.0

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        offsets = values.new_tensor(list(map(_black_level, values)))
        return offsets.view(-1, 1, 1, 1, 1), torch.ones_like(offsets)

    def takes_any_dtype(self, operator: Operator) -> bool:
        return True

    def tiling(self, operator: Operator) -> Tiling | None:
        blur = cast(VolumeBlur, operator)
        margin = VolumeBlur(blur.psf, (1, 1, 1), "shared").scene[1]
        side = int((_TILE_VOXELS / blur.scene[0]) ** 0.5) - margin
        most = max(side, 3 * _CONTEXT) ** 2 * blur.size[0]
        return None if blur.boundary == "periodic" else Tiling(1, _CONTEXT, most)

    def on_tile(self, operator: Operator, values: Tensor, tile: tuple[Any, ...]) -> Operator:
        return VolumeBlur(cast(VolumeBlur, operator).psf, tuple(values[tile].shape[2:]), "shared")


def _normalised(psf: Tensor, source: str) -> Tensor:
    if psf.ndim != 3 or psf.is_complex():
        raise InputError(f"{source}: expected a real 3-D PSF, not {psf.dtype} {tuple(psf.shape)}")
    psf = psf if psf.is_floating_point() else psf.float()
    require_finite(psf, source)
    if not psf.sum() > 0:
        raise InputError(f"{source}: a PSF must have a positive sum")
    peak = torch.unravel_index(psf.argmax(), psf.shape)
    if any(
        abs(at - taps // 2) > max(2, taps / 4) for at, taps in zip(peak, psf.shape, strict=True)
    ):
        warn(f"{source}: the PSF's peak is far from its middle, so the result will be shifted")
    if psf.median() * psf.numel() > 0.5 * psf.sum() and psf.max() > 10 * psf.median():
        warn(f"{source}: most of the PSF's light is an even background; subtract that first")
    return psf.clamp(min=0) / psf.clamp(min=0).sum()


def _trimmed(psf: Tensor, size: list[int]) -> Tensor:
    """Without the outer shells that hold next to no light, as each widens the scene."""
    for dim, taps in enumerate(psf.shape):
        distance = (torch.arange(taps, device=psf.device) - taps // 2).abs()
        light = psf.detach().movedim(dim, 0).flatten(1).sum(1)
        beyond = 1 - torch.bincount(distance.cpu(), light.cpu()).cumsum(0) / light.sum().item()
        reach = min(int((beyond > _LOST_LIGHT).sum()), _WIDEST_REACH if dim else size[0])
        psf = psf.movedim(dim, 0)[distance <= reach].movedim(0, dim)
    return psf / psf.sum()


def _brightest(volume: Tensor) -> float:
    block = [min(2, side) for side in volume.shape[1:]]
    return avg_pool3d(volume.detach(), block).abs().max().item() or 1.0


def _survey(volume: Tensor) -> tuple[Tensor, Tensor]:
    """The brightness and the noise's variance in blocks of 3×3×3, of which some are enough."""
    stride = max(1, round((volume.numel() / _SURVEYED_VOXELS) ** (1 / 3)))
    blocks = volume[0]
    for dim in range(3):
        blocks = blocks.unfold(dim, min(3, blocks.shape[dim]), stride)
    details = blocks = blocks.flatten(0, 2)
    for dim in (1, 2, 3):
        if details.shape[dim] == 3:
            details = details.diff(2, dim) / 6**0.5
    return blocks.mean((1, 2, 3)), details.square().mean((1, 2, 3))


def _black_level(volume: Tensor) -> float:
    """What the camera reads in the dark: where the noise's variance would fall to zero."""
    brightness, variance = _survey(volume)
    darkest = volume.flatten().topk(1 + volume.numel() // 1000, largest=False).values[-1].item()
    if darkest <= 0:
        return darkest
    bins = [x for x in brightness.argsort().tensor_split(_BRIGHTNESS_BINS) if len(x)]
    b, v = (torch.stack([x[each].mean() for each in bins]) for x in (brightness, variance))
    slope = ((v[len(v) // 2 :].mean() - v[0]) / (b[len(b) // 2 :].mean() - b[0])).item()
    black = b[0].item() - v[0].item() / slope if slope > 0 else 0.0
    return min(black, darkest) if black > darkest / 2 else 0.0
