"""`restore`."""

import math
from dataclasses import replace
from os import PathLike
from typing import cast

import torch
from torch import Tensor, nn

from unrolled._utils.ambient import shielded
from unrolled._utils.tensors import Scalar, as_real, per_sample, times
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.models import Restorer, TaskSpec, middle_sigma
from unrolled.operators import (
    Blur,
    Coils,
    Mask,
    Operator,
    Scaled,
    SubsampledFourier,
    centre_image,
    smooth_guess,
)
from unrolled.regularisers import CELL
from unrolled.tasks._arguments import Data, Numbers
from unrolled.tasks._describe_noise import Units
from unrolled.tasks._layouts import ImageLike
from unrolled.tasks._measured_noise import measured_deviation
from unrolled.tasks._measurements import (
    Description,
    Measured,
    as_convolution,
    as_measured,
    joined,
    shared_out,
)
from unrolled.tasks._models import ModelLike, finite, memory_factor, resolve, warn_outside_range
from unrolled.tasks._tiles import Tile, by_tiles

_TILE_VALUES = 3 * 1200**2
_CONTEXT = 48  # beside twice the kernel's side
_PEAK, _PEAK_QUANTILE = 0.8, 0.999  # of a scan, as the models know it


@shielded
def restore(
    measurement: ImageLike,
    *,
    kernel: Data | None = None,
    mask: Data | None = None,
    fourier_mask: Data | None = None,
    scale: int = 1,
    operator: Operator | None = None,
    boundary: str | None = None,
    sensitivities: Data | None = None,
    sigma: Numbers | None = None,
    model: ModelLike | None = None,
    channel_axis: int | None = None,
    white: float | None = None,
    progress: bool = False,
) -> Tensor:
    """Deblur, inpaint, upscale or reconstruct with a trained network that is told the operator.

        measurement = A(image) + noise

    Name A by `kernel` or `scale`, `mask`, `fourier_mask` or `operator`. A complex measurement with
    none of them is k-space, known where it is not zero. Choose this for the best picture; choose
    `restore_tv` for an answer with a certificate. Large images go in tiles, except at a periodic
    boundary, in k-space or under your own operator.

    Args:
        measurement: An image or a batch, in any form that `denoise` takes. It may hold NaN where a
            mask says unknown. K-space is (H, W), (coils, H, W) or (N, coils, H, W): the orthonormal
            FFT, with the zero frequency first.
        kernel: The blur, (h, w). It is scaled to sum to 1, and its centre is at `size // 2`.
            `unrolled.operators` makes a Gaussian, a disc or a straight motion from its size.
        mask: Not zero at the pixels that are known: (H, W), or laid out as the measurement.
        fourier_mask: Not zero at the frequencies that are known.
        scale: Enlarge by this factor, up to 4. The measurement is taken to be a bicubic reduction,
            unless `kernel` gives its blur, in pixels of the result and centred on each block.
        operator: Your own `Operator`, from images (N, C, H, W) to measurements.
        boundary: What a blur reads past the frame: an "unknown" scene, as in a camera, the "mirror"
            image, or a "periodic" one. The default is "unknown", and "mirror" for a model that was
            trained on that.
        sensitivities: The coils' complex gains, shaped as k-space. By default they are estimated
            from its centre.
        sigma: The standard deviation of the noise, as a share of white: a number, or one for each
            image. By default it is estimated. At 0, the pixels that a mask knows stay as they are.
        model: A shipped name, a run's folder, a model file, a `Network` for `TVRestoration`, or any
            module that is called as `model(measurement, operator, sigma)`. The default is "mri" for
            k-space, and otherwise "restore".
        channel_axis: The axis of the channels or coils, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the measurement's type. For
            k-space the usual one is the brightest part of each scan's zero-filled image.
        progress: Whether to show a bar while tiles are worked through.

    Returns:
        A tensor of floats, in the layout and units of `measurement`. From k-space it is one image
        for all the coils, and complex unless the data are those of a real image.

    Example:
        >>> sharp = torch.zeros(64, 64)
        >>> sharp[20:40, 20:40] = 1
        >>> kernel = unrolled.operators.motion_kernel(9, degrees=30)
        >>> blurred = unrolled.operators.Convolution(kernel)(sharp[None])[0]
        >>> bool((restore(blurred, kernel=kernel) - sharp).std() < 0.02)
        True
    """
    described = Description(kernel, mask, fourier_mask, scale, operator, boundary, sensitivities)
    return restored(measurement, described, model, sigma, channel_axis, white, progress)[0]


@shielded
def restored(
    measurement: ImageLike,
    described: Description,
    model: ModelLike | None,
    sigma: Numbers | None,
    channel_axis: int | None,
    white: float | None,
    progress: bool,
) -> tuple[Tensor, Tensor]:
    """The images in the caller's layout, and the noise level that was used for each."""
    parts = as_measured(measurement, described, channel_axis, white, "unknown")
    levels = [None] * len(parts) if sigma is None else shared_out(sigma, parts, "sigma")
    images, used = [], []
    for part, level in zip(parts, levels, strict=True):
        found, level = _restored_part(part, model, level, described.boundary, progress)
        images.append(part.as_given(found))
        used.append(level)
    return joined(images, channel_axis), torch.cat(used)


def _restored_part(
    given: Measured,
    model: ModelLike | None,
    sigma: Tensor | None,
    boundary: str | None,
    progress: bool,
) -> tuple[Tensor, Tensor]:
    values, operator = given.values, given.operator
    is_scan = isinstance(operator, SubsampledFourier | Coils)
    module = resolve(
        ("mri" if is_scan else "restore") if model is None else model,
        Restorer,
        TaskSpec("operator"),
        values.device,
    )
    task = module.task if isinstance(module, Restorer) else TaskSpec("operator")
    if task.name not in (given.task, "operator") and given.task != "operator":
        raise InputError(f"this model was trained for data={task.name}, not for {given.task}")
    if not (isinstance(module, Restorer) and module.spec.is_gated):
        if sigma is not None and isinstance(model, str | PathLike | Restorer):
            warn_outside_range(task, sigma)
        sigma = values.real.new_full((len(values),), middle_sigma(task)) if sigma is None else sigma
        return finite(_as_trained(module, given, sigma, boundary)), sigma

    operator, norm = _with_unit_norm(given)
    offset, gain = _units(replace(given, operator=operator, values=times(1 / norm, values)))
    scaled = times(gain / norm, values - offset)
    scaled = operator(scaled) if given.task == "inpaint" else scaled
    level = measured_deviation(scaled, given.operator) if sigma is None else sigma * gain / norm
    if level.isnan().any():
        level = level.nan_to_num(middle_sigma(task))
        warn(
            "this measurement does not show its noise, so "
            f"{255 * middle_sigma(task):.2g}/255 was assumed; give sigma"
        )
    if given.task in ("deblur", "inpaint"):  # stretching must not take the noise out of range
        less = (task.sigma[1] / level).maximum(1 / gain).clamp(max=1)
        scaled, level, gain = times(less, scaled), less * level, less * gain
    warn_outside_range(task, level)
    if given.task == "mri" or given.task == "operator":
        images = _whole(module, scaled, operator, level)
    else:
        images = _tiled(module, scaled, operator, level, progress)
    images = finite(times(1 / gain, images) + offset)
    if given.task == "inpaint" and sigma is not None:
        images = torch.where(
            cast(Mask, operator).mask & (per_sample(sigma, values) == 0), values, images
        )
    return images, level * norm / gain


def _as_trained(module: nn.Module, given: Measured, sigma: Tensor, boundary: str | None) -> Tensor:
    """For a model that knows nothing of its operator but the data term."""
    operator = given.operator
    if isinstance(operator, Blur):
        blur = Blur(
            operator.kernel, operator.size, operator.scale, boundary or "mirror", roomy=False
        )
        return module(given.values, as_convolution(blur), sigma)[(..., *blur.frame)]
    if isinstance(module, Restorer) and module.spec.replaces_regulariser and given.task == "mri":
        if isinstance(operator, Coils):
            raise InputError("this model is for real images from one coil; use the model mri")
        if isinstance(operator, SubsampledFourier) and not operator.real:
            warn(
                "the image has a phase, but this model gives only its real part; use the model mri"
            )
            operator = SubsampledFourier(operator.mask, real=True)
    return module(given.values, operator, sigma)


def _with_unit_norm(given: Measured) -> tuple[Operator, Scalar]:
    """The operator as the models know it, and what it was divided by."""
    operator = given.operator
    if given.task != "operator" and not isinstance(operator, Coils):
        return operator, 1.0
    with torch.no_grad():
        norm = as_real(operator.norm(operator.adjoint(given.values)), given.values)
    if not (norm > 0).all():
        raise InputError("the operator is zero, so nothing is measured")
    return (
        (operator, 1.0) if ((norm - 1).abs() < 0.05).all() else (Scaled(operator, 1 / norm), norm)
    )


@torch.no_grad()
def _units(given: Measured) -> tuple[Tensor, Tensor]:
    """An offset and a gain for each sample, which give it the range of the training images."""
    values, operator = given.values, given.operator
    if given.task == "mri" or (values.is_complex() and values.ndim == 4):
        sizes = operator.adjoint(values).abs().flatten(1)
        peak = sizes.kthvalue(math.ceil(_PEAK_QUANTILE * sizes.shape[1])).values
        return peak.new_zeros(()), torch.where(peak > 0, _PEAK / peak, 1)
    if given.task == "inpaint":
        known = cast(Mask, operator).mask.expand_as(values)
        rough = [own[there][None] for own, there in zip(values, known, strict=True)]
    else:
        is_image = given.task == "deblur"
        rough = list(values if is_image else smooth_guess(operator, operator.adjoint(values)).real)
    offset, gain = values.real.new_tensor(list(map(Units.of, rough))).T
    gain = gain.where((gain < 1) | (given.task != "operator"), 1)  # a rough guess lacks contrast
    return (gain.new_zeros(()) if given.task == "operator" else offset.view(-1, 1, 1, 1)), gain


def _whole(model: Restorer, values: Tensor, operator: Operator, sigma: Tensor) -> Tensor:
    """The models know images with little phase, so the smooth part of it joins the operator."""
    if isinstance(operator, SubsampledFourier) and not operator.real and values.shape[1] == 1:
        known = operator.mask != 0
        phase = torch.polar(
            torch.ones_like(values.real), centre_image(values.detach(), known).angle()
        )
        return phase * _in_float32(model, values, Coils(known, phase, unimodular=True), sigma)
    return _in_float32(model, values, operator, sigma)


def _tiled(
    model: Restorer, values: Tensor, operator: Operator, sigma: Tensor, progress: bool
) -> Tensor:
    blur = operator if isinstance(operator, Blur) else None
    if blur is not None and blur.periodic:
        return _in_float32(model, values, blur, sigma)

    def run(part: Tensor, tile: Tile) -> Tensor:
        own: Operator
        if blur is None:
            own = Mask(
                cast(Mask, operator).mask.expand_as(values)[(tile.samples, ..., *tile.outer)]
            )
        else:
            boundary = blur.boundary if part.shape[2:] == values.shape[2:] else "unknown"
            own = Blur(blur.kernel, (part.shape[2], part.shape[3]), blur.scale, boundary)
        return _in_float32(model, part, own, sigma[tile.samples])

    scale, side = (1, 0) if blur is None else (blur.scale, max(blur.kernel.shape))
    most = _TILE_VALUES * min(values.shape[1], 3) // 3 // scale**2 // memory_factor(model, values)
    return by_tiles(run, values, (_CONTEXT + 2 * side) // scale, most, CELL, scale, progress)


def _in_float32(model: Restorer, values: Tensor, operator: Operator, sigma: Tensor) -> Tensor:
    """Where the operator is known to allow it, as the kernels are written for float32."""
    if not isinstance(operator, Blur | Mask | SubsampledFourier | Coils):
        return model(values, operator, sigma)
    narrow = values.to(torch.complex64 if values.is_complex() else torch.float32)
    images: Tensor = model(narrow, operator, sigma.float())
    return images.to(torch.promote_types(images.dtype, values.real.dtype))
