"""`unrolled restore`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.files import require_writable
from unrolled.cli import _scans
from unrolled.cli._common import (
    check_numbers,
    require_unit_sigma,
    require_weight_or_sigma,
    with_whites,
)
from unrolled.cli._restoring import Job
from unrolled.cli.main import note
from unrolled.errors import InputError
from unrolled.imaging.data.patterns import is_volume
from unrolled.imaging.io import images, scans, units
from unrolled.imaging.io.geometry import enlarged, volumes_of, with_larger_pixels
from unrolled.imaging.io.missing import filled, missing_values, with_gaps_of
from unrolled.imaging.io.picture import Page, Picture
from unrolled.imaging.modalities.blur import Deblurring
from unrolled.imaging.modalities.inpainting import Inpainting
from unrolled.imaging.modalities.microscopy import Microscopy
from unrolled.imaging.operators.blur_kernels import disc_kernel, gaussian_kernel, motion_kernel
from unrolled.imaging.tasks.estimate_blur import estimate_blur
from unrolled.io import matrices

_AUTO = Path("auto")
_FEWEST_PLANES = 5
_K_SPACE_FLAGS = "fourier_mask", "sensitivities", "centred", "centred_image"


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    require_unit_sigma(arguments.sigma)
    if arguments.weight == 0:
        raise InputError("--weight must be positive here: the measurement alone fixes no image")
    if not scans.is_bart(arguments.output):
        images.require_format(arguments.output, arguments.input)
    require_writable(images.file_of(arguments.output), arguments.overwrite)
    for loss in _restore_and_write(Job(arguments)):
        note(f"note: {arguments.output}: {loss}")
    print(f"{arguments.input} -> {arguments.output}")
    return 0


def _restore_and_write(job: Job) -> list[str]:
    arguments = job.arguments
    if arguments.save_kernel is not None:
        if arguments.kernel != _AUTO:
            raise InputError("--save-kernel goes with --kernel auto")
        if not matrices.is_matrix(arguments.save_kernel):
            images.require_format(arguments.save_kernel)
        require_writable(arguments.save_kernel, arguments.overwrite)
    is_scan = arguments.angles is not None or bool(
        arguments.mask and scans.read_exchange(arguments.input, job.options)
    )
    kernel, mask = _kernel(job), None if is_scan else job.pattern(arguments.mask, Inpainting())
    on_pixels = kernel is not None or mask is not None or arguments.scale != 1
    is_k_space = any(getattr(arguments, flag) for flag in _K_SPACE_FLAGS)
    is_own = arguments.operator is not None or arguments.modality is not None
    if on_pixels + is_k_space + is_own + (arguments.angles is not None) > 1:
        raise InputError(
            "these flags are for different kinds of measurement; --centred, --centred-image and "
            "--sensitivities go with k-space alone"
        )
    if is_own:
        return _scans.under_own_operator(job)
    if not on_pixels:
        notes = None if is_k_space else _scans.from_projections(job)
        if (notes := _scans.from_k_space(job) if notes is None else notes) is not None:
            return notes
    if is_k_space:
        raise InputError(f"{arguments.input}: k-space must be a complex array in .npy, .mat or .h5")
    images.require_format(arguments.output, arguments.input)
    if kernel is not None and kernel.ndim == 3:
        return images.write(arguments.output, _from_volumes(job, kernel, mask))
    return images.write(arguments.output, _from_pixels(job, kernel, mask))


def _from_pixels(job: Job, kernel: Tensor | None, mask: Tensor | None) -> Picture:
    arguments, scale, pages = job.arguments, job.arguments.scale, []
    picture = images.read(arguments.input, arguments.max_pixels)
    hidden = (
        picture
        if mask is None
        else replace(picture, pages=[_hidden(x, mask) for x in picture.pages])
    )
    prepared = with_whites(hidden, arguments.white)
    for original, (page, white) in zip(picture.pages, prepared, strict=True):
        is_filling = mask is not None or (kernel is None and scale == 1)
        known = _known_pixels(original, mask) if is_filling else None
        image = units.to_tensor(page.pixels, white)[None]
        if page.colour != "rgb" and arguments.weight is None and job.model is None:
            image = image.transpose(0, 1)  # bands that are not colours go one by one
        fitting = (
            None if known is None else known.expand(image.flatten(0, 1).shape).view(image.shape)
        )
        result = job(image, kernel=kernel, mask=fitting, white=1.0).flatten(0, 1)
        del image  # as large as the result
        page = replace(original, pixels=units.from_tensor(result, page.pixels.dtype, white))
        if scale > 1:
            stretched = original.pixels.repeat(scale, 0).repeat(scale, 1)
            original = with_larger_pixels(original, stretched)
            page = replace(original, pixels=page.pixels)
        if known is not None:  # filling the unknown pixels is the point
            original = replace(original, pixels=page.pixels, masked=None)
            page = replace(page, masked=None if page.masked is None else np.zeros_like(page.masked))
        pages.append(with_gaps_of(original, page))
    return enlarged(picture, pages, scale) if scale > 1 else replace(picture, pages=pages)


def _from_volumes(job: Job, psf: Tensor, mask: Tensor | None) -> Picture:
    picture = images.read(job.arguments.input, job.arguments.max_pixels)
    pages, notes = list(picture.pages), set[str]()
    if len(pages) < _FEWEST_PLANES:
        raise InputError(
            f"the kernel has {len(psf)} pages, so it is a 3-D PSF, which needs a stack of "
            f"{_FEWEST_PLANES} pages or more"
        )
    for numbers in volumes_of(picture):
        volume = torch.stack([units.to_tensor(filled(pages[i]).pixels, 1.0) for i in numbers], 1)
        result = job(volume, job.arguments.white, 0, kernel=psf, mask=mask)
        dtype = pages[numbers[0]].pixels.dtype
        if dtype.kind != "f" and result.max() > np.iinfo(dtype).max:
            notes.add(f"its peaks pass the range of {dtype}, and were clipped; give it as floats")
        for i, plane in zip(numbers, result.unbind(1), strict=True):
            page = replace(pages[i], pixels=units.from_tensor(plane, dtype, 1.0))
            pages[i] = with_gaps_of(pages[i], page)
    return replace(picture, pages=pages, unread=(*picture.unread, *notes))


def _kernel(job: Job) -> Tensor | None:
    arguments = job.arguments
    if arguments.angle is not None and arguments.motion is None:
        raise InputError("--angle goes with --motion")
    motion = partial(motion_kernel, degrees=arguments.angle or 0.0)
    for flag, make in (("gaussian", gaussian_kernel), ("disc", disc_kernel), ("motion", motion)):
        if (size := getattr(arguments, flag)) is not None:
            return make(size)
    if arguments.kernel == _AUTO:
        return _estimated_kernel(job)
    is_psf = arguments.kernel and is_volume(arguments.kernel, arguments.max_pixels, job.options)
    return job.pattern(arguments.kernel, Microscopy() if is_psf else Deblurring())


def _estimated_kernel(job: Job) -> Tensor:
    arguments = job.arguments
    picture = images.read(arguments.input, arguments.max_pixels)
    if len(picture.pages) > 1 or arguments.scale != 1:
        raise InputError("--kernel auto takes one page, and no --scale")
    ((page, white),) = with_whites(picture, arguments.white)
    image = units.to_tensor(page.pixels, white).to(job.device)
    kernel = estimate_blur(image, channel_axis=0).cpu()
    print("kernel {}×{}".format(*kernel.shape))
    if (path := arguments.save_kernel) is not None and matrices.is_matrix(path):
        matrices.write(path, kernel.numpy())
    elif path is not None:
        taps = (255 * kernel / kernel.max()).round().byte().numpy()
        images.write(path, Picture([Page(taps[..., None], "grey")]))
    return kernel


def _hidden(page: Page, mask: Tensor) -> Page:
    """With the unknown pixels marked as missing, so that they do not set the units."""
    if mask.shape != page.pixels.shape[:2]:
        return page
    return replace(page, masked=~mask.numpy() | (False if page.masked is None else page.masked))


def _known_pixels(page: Page, mask: Tensor | None) -> Tensor:
    """(1 or C, H, W): those of the mask that the file does not mark as missing."""
    missing = missing_values(page)
    if mask is None and missing is None:
        raise InputError(
            "say what to undo: --kernel, --gaussian, --disc, --motion, --scale, --mask or "
            "--angles; or give k-space, or an image with missing values"
        )
    if mask is not None and mask.shape != page.pixels.shape[:2]:
        raise InputError(f"the mask is {tuple(mask.shape)}, but the input {page.pixels.shape[:2]}")
    present = torch.tensor(True) if missing is None else torch.from_numpy(~missing).movedim(2, 0)
    return present if mask is None else present & mask[None]
