"""Parallel-beam CT."""

import math
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled._utils.arguments import as_mask, as_tensor
from unrolled._utils.draws import uniform
from unrolled._utils.tensors import Scalar, as_array, largest, times
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities import bad_readings
from unrolled.imaging.modalities.axis import by_view, find_axis, fullest
from unrolled.imaging.modalities.base import Modality, peak_units
from unrolled.imaging.modalities.measurements import Description, Measured, Pattern
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.noise.level import sinogram_noise
from unrolled.imaging.operators.radon import Radon
from unrolled.imaging.operators.readings import Readings
from unrolled.io.naming import listed
from unrolled.operators import Multiple, Operator

_TRUNCATED = 0.15  # of the peak; an outermost detector that reads more sees the object
_ROOM_IF_TRUNCATED = 1.5
_EDGE = 2  # detectors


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
        sinograms = _with_gaps(as_tensor(measurement, "measurement"), given.mask, len(angles))
        slices = sinograms.reshape(-1, 1, *sinograms.shape[-2:]) / (white or 1.0)
        detectors, arrays = slices.shape[-1], as_array(slices[:, 0]).astype(float)
        faults = [bad_readings.suspects(x, as_array(angles)) for x in arrays]
        mended = _mended(arrays, faults)
        profile = np.abs(mended).mean((0, 1))
        _warn_if_not_absorption(profile)
        centre = detectors // 2 if given.centre is None else given.centre
        if isinstance(centre, str):
            if centre != "auto":
                raise InputError(f'centre must be a number or "auto", not {centre!r}')
            centre = find_axis(torch.from_numpy(mended)[:, None], angles)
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

        if given.impulses is False:
            scans = [Readings(radon, _known(x, slices)) for x in arrays]
        else:
            scans = _without_faults(radon, arrays, faults, slices)
        return [
            Measured(scan.weighted(own.nan_to_num(0, 0, 0)), scan, sinograms.ndim > 2, as_given)
            for own, scan in zip(slices.split(1), scans, strict=True)
        ]

    def takes_models_for(self, other: Modality) -> bool:
        return isinstance(other, MRI) or super().takes_models_for(other)

    def default_model(self, operator: Operator | None = None) -> str:
        return "mri"  # a view is a line of k-space

    def first_guess(self, operator: Operator, values: Tensor) -> Tensor:
        if isinstance(operator, Multiple):
            return self.first_guess(operator.operator, times(1 / operator.factor, values))
        if not isinstance(operator, Readings):
            return cast(Radon, operator).filtered_back_projection(values)
        if operator.known is not None:
            gaps = as_array(values.where(operator.known, math.nan)).reshape(-1, *values.shape[-2:])
            values = values.new_tensor(np.stack(list(map(bad_readings.filled, gaps)))).view_as(
                values
            )
        return self.first_guess(operator.radon, times(1 / operator.gain, values))

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        known = operator.known if isinstance(operator, Readings) else None
        return sinogram_noise(values if known is None else values.where(known, math.nan))

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        if not isinstance(operator, Readings):
            return super().with_unit_norm(operator, values)
        # In float32, as the model runs. Radon is ten times as slow in float64.
        norm = operator.norm(values.new_ones(1, 1, *operator.radon.size, dtype=torch.float32))
        return operator.scaled(1 / norm), norm

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        size = largest(values.abs()).clamp(min=torch.finfo(values.dtype).tiny)
        offset, gain = peak_units(self.first_guess(operator, times(1 / size, values).float()))
        return offset, gain / size

    def takes_any_dtype(self, operator: Operator) -> bool:
        return True


def _degrees(given: object) -> Tensor:
    angles = as_tensor(given, "angles").detach().squeeze().cpu()
    if angles.ndim != 1 or angles.is_complex() or not angles.isfinite().all():
        raise InputError("angles must be a list of finite degrees, one for each view")
    if len(angles) > 4 and angles.max() - angles.min() <= 2 * math.pi + 1e-3:
        raise InputError("the angles span less than 7°, so they seem to be radians; give degrees")
    return angles.double()


def _with_gaps(values: Tensor, mask: object, views: int) -> Tensor:
    """(..., views, detectors), with NaN for each reading to leave out."""
    sinograms = by_view(values, views)
    if mask is not None:
        known = as_mask(mask, "mask").to(values.device)
        if known.shape == values.shape:
            known = by_view(known.float(), views) > 0
        elif known.squeeze().shape in (sinograms.shape[-2:], sinograms.shape[-1:]):
            known = known.squeeze()
        else:
            raise InputError(
                f"the mask is {tuple(known.shape)}; it must be as the sinogram, "
                f"{tuple(values.shape)}, or as one slice or one view of it"
            )
        sinograms = sinograms.where(known, math.nan)
    if not sinograms.isfinite().flatten(-2).any(-1).all():
        raise InputError("a slice has no reading but NaN, infinite or masked ones")
    return sinograms.where(sinograms.isfinite(), math.nan)


def axis_of(sinograms: Tensor, degrees: Tensor, mask: object = None) -> float:
    """What `centre="auto"` finds, for any layout that `restore` takes."""
    slices = _with_gaps(sinograms, mask, len(degrees))
    slices = fullest(slices.reshape(-1, *slices.shape[-2:]))
    arrays = as_array(slices).astype(float)
    faults = [bad_readings.suspects(x, as_array(degrees)) for x in arrays]
    return find_axis(torch.from_numpy(_mended(arrays, faults))[:, None], degrees)


def _mended(sinograms: Any, faults: list[Any]) -> Any:
    """With every gap and every suspect reading filled in."""
    pairs = zip(sinograms, faults, strict=True)
    return np.stack([bad_readings.filled(np.where(a | b | c, np.nan, x)) for x, (a, b, c) in pairs])


def _known(sinogram: Any, like: Tensor) -> Tensor | None:
    gaps = np.isnan(sinogram)
    return torch.from_numpy(~gaps).to(like.device) if gaps.any() else None


def _without_faults(
    radon: Radon, sinograms: Any, faults: list[Any], like: Tensor
) -> list[Readings]:
    scans, detectors, strays, offsets = [], set[int](), 0, []
    for sinogram, (is_stuck, is_apart, is_stray) in zip(sinograms, faults, strict=True):
        is_bad = is_stuck | bad_readings.without_tubes(is_apart, radon.centre)
        sinogram = np.where(is_bad | is_stray, np.nan, sinogram)
        offset, noise = bad_readings.unevenness(sinogram)
        doubt = offset and 1 - noise / math.hypot(noise, offset * len(sinogram) ** 0.5)
        scans.append(Readings(radon, _known(sinogram, like), doubt))
        detectors, strays = detectors | set(is_bad.nonzero()[0].tolist()), strays + is_stray.sum()
        offsets += [offset / np.nanmax(np.abs(sinogram))] if offset else []
    found = []
    if detectors:
        names = listed(list(map(str, sorted(detectors))), 12)
        found.append(f"left out the dead or stuck detector(s) {names}")
    if strays:
        found.append(f"left out {strays:,} stray reading(s)")
    if offsets:
        found.append(f"allowed for detectors that are uneven by {np.mean(offsets):.2%} of the peak")
    if found:
        warn(f"restore {', and '.join(found)}; impulses=False takes every reading as it is")
    return scans


def _warn_if_not_absorption(profile: Any) -> None:
    edge = min(profile[:_EDGE].mean(), profile[-_EDGE:].mean())
    if edge > profile.mean() + min(0.1 * profile.mean(), 0.3 * np.ptp(profile)):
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
