"""Parallel-beam CT."""

import math
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.arguments import as_tensor
from unrolled._utils.draws import uniform
from unrolled._utils.tensors import times
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities.axis import by_view, find_axis
from unrolled.imaging.modalities.base import Modality, peak_units
from unrolled.imaging.modalities.measurements import Description, Measured, Pattern
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.noise.level import sinogram_noise
from unrolled.imaging.operators.radon import Radon
from unrolled.operators import Multiple, Operator

_TRUNCATED = 0.15  # of the peak; an outermost detector that reads more sees the object
_ROOM_IF_TRUNCATED = 1.5


class Tomography(Modality):
    """Sums along parallel rays, from several angles. Its name is "ct"."""

    name, has_any_units, arguments = "ct", True, ("centre", "shape")
    command = "unrolled restore SINOGRAM --angles 0:180 -o OUT"

    def draw(self, task: Any, clean: Tensor) -> Pattern:
        height, width = clean.shape[2:]
        views = max(2, round(task.kept * max(height, width)))
        angles = (torch.arange(views) + uniform(0, 1)) * 180 / views
        radon = Radon(angles, (height, width), math.ceil(math.hypot(height, width)))
        return self.with_unit_norm(radon, radon(clean[:1]))[0]

    def is_named_by(self, given: Description) -> bool:
        return given.angles is not None

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        angles = _degrees(given.angles)
        sinograms = by_view(as_tensor(measurement, "measurement"), len(angles)) / (white or 1.0)
        slices, detectors = sinograms.reshape(-1, 1, *sinograms.shape[-2:]), sinograms.shape[-1]
        profile = slices.detach().abs().mean((0, 1, 2))
        _warn_if_not_absorption(profile)
        centre = detectors // 2 if given.centre is None else given.centre
        if isinstance(centre, str):
            if centre != "auto":
                raise InputError(f'centre must be a number or "auto", not {centre!r}')
            centre = find_axis(slices, angles)
        radius = max(centre, detectors - 1 - centre) + 0.5
        if given.shape is None:
            is_truncated = max(profile[0], profile[-1]) > _TRUNCATED * profile.max()
            size: Any = math.ceil(2 * radius * (_ROOM_IF_TRUNCATED if is_truncated else 1))
            shown = partial(_field_of_view, detectors, radius)
        else:
            size, shown = tuple(given.shape), partial(torch.as_tensor)
        radon = Radon(angles, size, detectors, float(centre))

        def as_given(images: Tensor) -> Tensor:
            images = shown(images) * (white or 1.0)
            return images.reshape(*[1] * (sinograms.ndim - 2), *images.shape[2:])

        return [Measured(own, radon, sinograms.ndim > 2, as_given) for own in slices.split(1)]

    def takes_models_for(self, other: Modality) -> bool:
        return isinstance(other, MRI) or super().takes_models_for(other)

    def default_model(self, operator: Operator | None = None) -> str:
        return "mri"  # a view is a line of k-space

    def first_guess(self, operator: Operator, values: Tensor) -> Tensor:
        if isinstance(operator, Multiple):
            return self.first_guess(operator.operator, times(1 / operator.factor, values))
        return cast(Radon, operator).filtered_back_projection(values)

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        return sinogram_noise(values)

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        return peak_units(self.first_guess(operator, values))

    def takes_any_dtype(self, operator: Operator) -> bool:
        return True


def _degrees(given: object) -> Tensor:
    angles = as_tensor(given, "angles").detach().squeeze().cpu()
    if angles.ndim != 1 or angles.is_complex() or not angles.isfinite().all():
        raise InputError("angles must be a list of finite degrees, one for each view")
    if len(angles) > 4 and angles.max() - angles.min() <= 2 * math.pi + 1e-3:
        raise InputError("the angles span less than 7°, so they seem to be radians; give degrees")
    return angles.double()


def _warn_if_not_absorption(profile: Tensor) -> None:
    if min(profile[0], profile[-1]) > 1.1 * profile.mean():
        warn(
            "this sinogram is brightest at its edges, as transmitted light is; "
            "give −log((counts − dark)/(flat − dark))"
        )


def _field_of_view(side: int, radius: float, images: Tensor) -> Tensor:
    """The middle of the images, with zeros where no detector reaches."""
    before = side // 2 - images.shape[-1] // 2
    images = pad(images, [before, side - images.shape[-1] - before] * 2)
    offsets = torch.arange(side, device=images.device) - side // 2
    return images * (offsets[:, None].square() + offsets.square() <= int(radius) ** 2)
