"""`restore`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import ArrayLike, Numbers
from unrolled._utils.checks import require_switch
from unrolled._utils.tensors import Scalar, choose, times
from unrolled._utils.warning import warn
from unrolled.core import counting_layers
from unrolled.errors import InputError
from unrolled.imaging.camera.stages import run_around_saturation, with_refitted_kernel
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.general import AnyOperator
from unrolled.imaging.modalities.measurements import Description, Measured
from unrolled.imaging.modalities.registry import modality_of
from unrolled.imaging.models import Restorer, memory_factor, warn_outside_range
from unrolled.imaging.regularisers.pyramid import CELL
from unrolled.imaging.tasks.estimate_blur import estimate_blur
from unrolled.imaging.tasks.measurements import as_measured, joined, shared_out
from unrolled.imaging.tasks.tiles import Tile, by_tiles, with_a_bar
from unrolled.models import ModelLike, TaskSpec, finite, middle_sigma, resolve
from unrolled.operators import Operator

_TILE_VALUES = 3 * 1200**2
_BARE_TASK = TaskSpec(AnyOperator.name)  # for a module that has none


class _Scaled(NamedTuple):
    """A measurement as the model sees it: (given − offset)·gain/norm."""

    values: Tensor
    operator: Operator
    norm: Scalar
    offset: Tensor
    gain: Tensor


@in_full_precision
def restore(
    measurement: ImageLike,
    *,
    kernel: ArrayLike | Literal["auto"] | None = None,
    mask: ArrayLike | None = None,
    fourier_mask: ArrayLike | None = None,
    scale: int = 1,
    operator: Any = None,
    boundary: str | None = None,
    sensitivities: ArrayLike | None = None,
    sigma: Numbers | None = None,
    model: ModelLike | None = None,
    channel_axis: int | None = None,
    white: float | None = None,
    progress: bool = False,
    modality: str | Modality | None = None,
    angles: ArrayLike | Sequence[float] | None = None,
    centre: float | Literal["auto"] | None = None,
    shape: Sequence[int] | None = None,
    impulses: bool | None = None,
) -> Tensor:
    """Deblur, inpaint, upscale or reconstruct with a trained network that is told the operator.

        measurement = A(image) + noise

    Name A by `kernel` or `scale`, `mask`, `fourier_mask`, `angles` or `operator`. A complex
    measurement with none of them is k-space, known where it is not zero. Choose this for the best
    picture; choose `restore_tv` for an answer with a certificate. Large images go in tiles, except
    at a periodic boundary, in k-space, in CT or under your own operator.

    Args:
        measurement: An image or a batch, in any form that `denoise` takes. It may hold NaN where a
            mask says unknown. K-space is (H, W), (coils, H, W) or (N, coils, H, W): the orthonormal
            FFT, with the zero frequency first. A sinogram is (views, detectors), or a stack of
            them.
        kernel: The blur, (h, w); or (N, 1, h, w) or (1, C, h, w), for one to each image or channel.
            It is scaled to sum to 1, and its centre is at `size // 2`.
            `unrolled.operators` makes a Gaussian, a disc or a straight motion from its size.
            With "auto" it is found by `estimate_blur`. Unless `sigma` is given, a kernel that the
            image clearly contradicts is fitted to it.
            A 3-D kernel is the PSF of a volume (D, H, W) of photon counts, or of several.
        mask: Not zero at the pixels that are known: (H, W), or laid out as the measurement. For
            a sinogram, at the readings to use; NaN leaves one out too.
        fourier_mask: Not zero at the frequencies that are known.
        scale: Enlarge by this factor, up to 4. The measurement is taken to be a bicubic reduction,
            unless `kernel` gives its blur, in pixels of the result and centred on each block.
        operator: Your own `Operator`, from images (N, C, H, W) to measurements; a matrix; or
            anything that `unrolled.operators.External` takes. Its gain does not matter.
        boundary: What a blur reads past the frame: an "unknown" scene, as in a camera, the "mirror"
            image, or a "periodic" one. The default is "unknown", and "mirror" for a model that was
            trained on that.
        sensitivities: The coils' complex gains, shaped as k-space. By default they are estimated
            from its centre.
        sigma: The standard deviation of the noise, as a share of white: a number, or one for each
            image. By default it is estimated. At 0, the pixels that a mask knows stay as they are.
        model: A shipped name, a run's folder, a model file, a `Network` for `TVRestoration`, or any
            module that is called as `model(measurement, operator, sigma)`. The default is "mri" for
            k-space and sinograms, "volume" for volumes, and otherwise "restore".
        channel_axis: The axis of the channels or coils, where the shape leaves that in doubt.
        white: The value of white, if it is not the usual one for the measurement's type. For
            k-space the usual one is the brightest part of each scan's zero-filled image, and for
            a volume its own brightest part.
        progress: Whether to show a bar while slices, tiles or layers are worked through.
        modality: A kind of measurement of your own, or its name, with `operator` or without.
        angles: In degrees, one for each view of a sinogram, as `unrolled.operators.Radon` has them.
        centre: The detector on which a sinogram's axis falls, or "auto" to find it. The default is
            `detectors // 2`.
        shape: That of the image, where `operator` does not show it. For a sinogram the default is
            a square as wide as the detectors, with zeros beyond their reach.
        impulses: Whether to look for values that nothing explains, and do without them: hot pixels
            under a blur or a PSF, and in CT stuck or uneven detectors and stray counts. A warning
            says what was found. False takes every value as it is, and True is as in `denoise`.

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
    require_switch(impulses, "impulses")
    described = Description(
        kernel, mask, fourier_mask, scale, operator, boundary, sensitivities, modality
    )
    described = replace(described, angles=angles, centre=centre, shape=shape, impulses=impulses)
    return restored(measurement, described, model, sigma, channel_axis, white, progress)[0]


@in_full_precision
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
    if isinstance(described.kernel, str):
        if described.kernel != "auto" or described.mask is not None or described.scale != 1:
            raise InputError('kernel must be an array, or "auto" with no mask and no scale')
        kernel = estimate_blur(measurement, channel_axis=channel_axis, white=white)
        described = replace(described, kernel=kernel)
    modality = modality_of(measurement, described, channel_axis)
    parts = as_measured(modality, measurement, described, channel_axis, white)
    levels = [None] * len(parts) if sigma is None else shared_out(sigma, parts, "sigma")
    images, used = [], []
    by_part, by_tile = progress and len(parts) > 1, progress and len(parts) == 1
    for part, level in with_a_bar(list(zip(parts, levels, strict=True)), "image", by_part):
        found, level = _restored_part(modality, part, model, level, described.boundary, by_tile)
        images.append(part.as_given(found))
        used.append(level)
    return joined(images, channel_axis), torch.cat(used)


def _restored_part(
    modality: Modality,
    given: Measured,
    model: ModelLike | None,
    sigma: Tensor | None,
    boundary: str | None,
    progress: bool,
) -> tuple[Tensor, Tensor]:
    module, task = _model_for(modality, given, model)
    if not (isinstance(module, Restorer) and (module.reads_noise or modality.has_any_units)):
        if sigma is not None and isinstance(model, str | PathLike | Restorer):
            warn_outside_range(task, sigma)
        return _by_plain_model(modality, module, task, given, sigma, boundary)

    scaled = _in_training_units(modality, given)
    level = _noise_level(modality, task, given, scaled, sigma)
    if modality.is_on_pixels:
        scaled, level = _with_noise_in_range(task, scaled, level)
    operator = scaled.operator
    if sigma is None:
        refit = _stage(modality, "corrected", with_refitted_kernel)
        operator, level = refit(module, operator, scaled.values, level)
    warn_outside_range(task, level)
    images = _in_tiles(modality, module, scaled.values, operator, level, progress)
    images = finite(times(1 / scaled.gain, images) + scaled.offset)
    if sigma is not None and (sigma == 0).any():
        exact = modality.with_exact_values(operator, given.values, images)
        images = choose(sigma == 0, exact, images)
    return images, level * scaled.norm / scaled.gain


def _model_for(
    modality: Modality, given: Measured, model: ModelLike | None
) -> tuple[nn.Module, TaskSpec]:
    chosen = modality.default_model(given.operator) if model is None else model
    module = resolve(chosen, Restorer, _BARE_TASK, given.values.device)
    task = module.task if isinstance(module, Restorer) else _BARE_TASK
    if not modality.takes_models_for(task.modality):
        raise InputError(f"this model was trained for data={task.name}, not for {modality.name}")
    return module, task


def _by_plain_model(
    modality: Modality,
    module: nn.Module,
    task: TaskSpec,
    given: Measured,
    sigma: Tensor | None,
    boundary: str | None,
) -> tuple[Tensor, Tensor]:
    """One that knows only the data term takes the measurement as it is."""
    values = given.values
    sigma = values.real.new_full((len(values),), middle_sigma(task)) if sigma is None else sigma
    is_learned = isinstance(module, Restorer) and module.spec.replaces_regulariser
    operator, result = modality.for_plain_model(given.operator, boundary, is_learned)
    return finite(result(module(values, operator, sigma))), sigma


def _in_training_units(modality: Modality, given: Measured) -> _Scaled:
    operator, norm = modality.with_unit_norm(given.operator, given.values)
    with torch.no_grad():
        offset, gain = modality.units(operator, times(1 / norm, given.values))
    values = modality.measured_part(operator, times(gain / norm, given.values - offset))
    return _Scaled(values, operator, norm, offset, gain)


def _noise_level(
    modality: Modality, task: TaskSpec, given: Measured, scaled: _Scaled, sigma: Tensor | None
) -> Tensor:
    if sigma is not None:
        return sigma * scaled.gain / scaled.norm
    with torch.no_grad():
        level = modality.noise_level(given.operator, scaled.values.detach())
    if level.isnan().any():
        warn(
            "this measurement does not show its noise, so "
            f"{255 * middle_sigma(task):.2g}/255 was assumed; give sigma"
        )
    return level.nan_to_num(middle_sigma(task))


def _with_noise_in_range(task: TaskSpec, scaled: _Scaled, level: Tensor) -> tuple[_Scaled, Tensor]:
    """Undoes as much of the stretch as took the noise beyond what the model knows."""
    less = (task.sigma[1] / level).maximum(1 / scaled.gain).clamp(max=1)
    return scaled._replace(values=times(less, scaled.values), gain=less * scaled.gain), less * level


def _stage(modality: Modality, name: str, usual: Callable[..., Any]) -> Callable[..., Any]:
    is_replaced = getattr(type(modality), name) is not getattr(Modality, name)
    return getattr(modality, name) if is_replaced else usual


def _in_tiles(
    modality: Modality,
    model: Restorer,
    values: Tensor,
    operator: Operator,
    sigma: Tensor,
    progress: bool,
) -> Tensor:
    run_model = _stage(modality, "run", run_around_saturation)

    def run(part: Tensor, own: Operator, level: Tensor) -> Tensor:
        if not modality.takes_any_dtype(own):
            return run_model(model, part, own, level)
        # The kernels are written for float32.
        narrow = part.to(torch.complex64 if part.is_complex() else torch.float32)
        images = run_model(model, narrow, own, level.float())
        return images.to(torch.promote_types(images.dtype, part.real.dtype))

    def run_tile(part: Tensor, tile: Tile) -> Tensor:
        own = modality.on_tile(operator, values, (tile.samples, ..., *tile.outer))
        return run(part, own, sigma[tile.samples])

    if (tiling := modality.tiling(operator)) is None:
        operator, phase = modality.without_phase(operator, values)  # the models know little phase
        with counting_layers(len(model.network), progress):
            return times(phase, run(values, operator, sigma))
    scale, context, most = tiling
    usual = _TILE_VALUES * min(values.shape[1], 3) // 3 // scale**2 // memory_factor(model, values)
    return by_tiles(run_tile, values, context, most or usual, CELL, scale, progress)
