"""`unrolled restore`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.devices import choose_device
from unrolled._utils.files import require_writable
from unrolled.cli._common import (
    check_numbers,
    describe,
    matrix_options,
    require_unit_sigma,
    require_weight_or_sigma,
    stored_model,
    with_whites,
)
from unrolled.cli.main import note
from unrolled.data.patterns import read_pattern
from unrolled.errors import InputError
from unrolled.io import images, matrices, units
from unrolled.io.geometry import enlarged, with_larger_pixels
from unrolled.io.limits import require_within
from unrolled.io.missing import missing_values, with_gaps_of
from unrolled.io.picture import Page, Picture, Pixels
from unrolled.modalities import MRI, Deblurring, Description, Inpainting, Modality, find_coil_axis
from unrolled.models import Model
from unrolled.operators import disc_kernel, gaussian_kernel, motion_kernel
from unrolled.tasks import restore_tv, restored


@torch.no_grad()
def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    require_unit_sigma(arguments.sigma)
    if arguments.weight == 0:
        raise InputError("--weight must be positive here: the measurement alone fixes no image")
    images.require_format(arguments.output)
    require_writable(images.file_of(arguments.output), arguments.overwrite)
    device = choose_device(arguments.device)
    model = None if arguments.model is None else stored_model(arguments.model, arguments, device)
    kernel, mask = _kernel(arguments), _pattern(arguments.mask, Inpainting(), arguments)
    on_pixels = kernel is not None or mask is not None or arguments.scale != 1
    k_space_flags = ("fourier_mask", "sensitivities", "centred", "centred_image")
    is_scan = any(getattr(arguments, flag) for flag in k_space_flags)
    if is_scan and on_pixels:
        raise InputError("--centred, --centred-image and --sensitivities go with k-space alone")
    job = _Job(model, device, arguments)
    samples = None if on_pixels else _k_space(arguments)
    if samples is not None:
        notes = _write_scan(job.from_k_space(samples), arguments.output)
    elif is_scan:
        raise InputError(f"{arguments.input}: k-space must be a complex array in .npy, .mat or .h5")
    else:
        notes = images.write(arguments.output, job.from_pixels(kernel, mask))
    for loss in notes:
        note(f"note: {arguments.output}: {loss}")
    print(f"{arguments.input} -> {arguments.output}")
    return 0


class _Job:
    def __init__(self, model: Model | None, device: torch.device, arguments: Namespace) -> None:
        self.model, self.device, self.arguments = model, device, arguments

    def from_pixels(self, kernel: Tensor | None, mask: Tensor | None) -> Picture:
        arguments, scale, pages = self.arguments, self.arguments.scale, []
        picture = images.read(arguments.input, arguments.max_pixels)
        hidden = (
            picture
            if mask is None
            else replace(picture, pages=[_hidden(x, mask) for x in picture.pages])
        )
        prepared = with_whites(hidden, arguments.white)
        for original, (page, white) in zip(picture.pages, prepared, strict=True):
            known = _known_pixels(original, mask) if kernel is None and scale == 1 else None
            image = units.to_tensor(page.pixels, white).to(self.device)[None]
            if page.colour != "rgb" and arguments.weight is None and self.model is None:
                image = image.transpose(0, 1)  # bands that are not colours go one by one
            fitting = (
                None if known is None else known.expand(image.flatten(0, 1).shape).view(image.shape)
            )
            result = self._restored(image, kernel=kernel, mask=fitting, white=1.0).flatten(0, 1)
            del image  # as large as the result
            page = replace(original, pixels=units.from_tensor(result, page.pixels.dtype, white))
            if scale > 1:
                stretched = original.pixels.repeat(scale, 0).repeat(scale, 1)
                original = with_larger_pixels(original, stretched)
                page = replace(original, pixels=page.pixels)
            if known is not None:  # filling the unknown pixels is the point
                original = replace(original, pixels=page.pixels, masked=None)
                page = replace(
                    page, masked=None if page.masked is None else np.zeros_like(page.masked)
                )
            pages.append(with_gaps_of(original, page))
        return enlarged(picture, pages, scale) if scale > 1 else replace(picture, pages=pages)

    def from_k_space(self, array: Pixels) -> Pixels:
        arguments = self.arguments
        samples = self._planes(array, arguments.input)
        if samples.shape[:2] != (1, 1):
            note(
                f"note: {arguments.input} was read as {len(samples)} slice(s) from "
                f"{samples.shape[1]} "
                "coil(s); store it as (slices, coils, rows, columns) to say otherwise"
            )
        mask, gains = _pattern(arguments.fourier_mask, MRI(), arguments), arguments.sensitivities
        if arguments.centred or arguments.centred_image:
            samples = torch.fft.ifftshift(samples, (-2, -1))
            mask = None if mask is None else torch.fft.ifftshift(mask)
        if arguments.centred_image:  # a ramp of phase moves the image, and keeps the zeros
            rows, columns = (
                torch.fft.fftfreq(n, dtype=torch.float64) * (n // 2) for n in samples.shape[-2:]
            )
            samples = samples * torch.exp(-2j * torch.pi * (rows[:, None] + columns)).to(samples)
        if gains is not None:
            gains = self._planes(
                matrices.read(gains, "sensitivities", matrix_options(arguments)), gains
            )
        options = {"fourier_mask": mask, "sensitivities": gains, "white": arguments.white}
        return self._restored(samples, **options)[:, 0].squeeze(0).cpu().numpy()

    def _planes(self, array: Pixels, path: Path) -> Tensor:
        """(slices, coils, rows, columns)."""
        is_one_coil = (
            array.ndim == 4 and array.shape[1] == 1 and array.shape[2] > 1 < array.shape[3]
        )
        array = array if is_one_coil else array.squeeze()
        if array.ndim not in (2, 3, 4):
            raise InputError(
                f"{path}: expected slices, coils, rows and columns at most, not {array.shape}"
            )
        require_within(array.size, self.arguments.max_pixels)
        if array.ndim == 4:  # the image is the largest pair of neighbouring axes
            rows = max((2, 1, 0), key=lambda axis: min(array.shape[axis : axis + 2]))
            array = np.moveaxis(array, (rows, rows + 1), (2, 3))
        else:
            array = (
                array[None]
                if array.ndim == 2
                else np.moveaxis(array, find_coil_axis(array.shape), 0)
            )
            array = array[None]
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.complex64, device=self.device)

    def _restored(self, batch: Tensor, white: float | None, **operator: Any) -> Tensor:
        arguments = self.arguments
        operator |= {"scale": arguments.scale, "boundary": arguments.boundary}
        if arguments.weight is not None:
            options = {"tol": arguments.tol, "channel_axis": 1, "white": white}
            solution = restore_tv(batch, arguments.weight, **operator, **options)
            print(describe(solution))
            return solution.x
        result, used = restored(
            batch, Description(**operator), self.model, arguments.sigma, 1, white, progress=True
        )
        if arguments.sigma is None:
            print("sigma", ", ".join(f"{255 * each:.3g}/255" for each in used.tolist()))
        return result


def _kernel(arguments: Namespace) -> Tensor | None:
    if arguments.angle is not None and arguments.motion is None:
        raise InputError("--angle goes with --motion")
    motion = partial(motion_kernel, degrees=arguments.angle or 0.0)
    for flag, make in (("gaussian", gaussian_kernel), ("disc", disc_kernel), ("motion", motion)):
        if (size := getattr(arguments, flag)) is not None:
            return make(size)
    return _pattern(arguments.kernel, Deblurring(), arguments)


def _pattern(path: Path | None, modality: Modality, arguments: Namespace) -> Tensor | None:
    if path is None:
        return None
    return read_pattern(path, modality, arguments.max_pixels, matrix_options(arguments))


def _k_space(arguments: Namespace) -> Pixels | None:
    """The input, if it is a complex array."""
    if not matrices.is_matrix(arguments.input):
        return None
    try:
        array = matrices.read(arguments.input, "kspace", matrix_options(arguments))
    except InputError:
        if arguments.fourier_mask or arguments.centred or arguments.centred_image:
            raise
        return None  # an image may have missing values, and its own reader names any other fault
    return array if np.iscomplexobj(array) else None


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
            "say what to undo: --kernel, --gaussian, --disc, --motion, --scale or --mask; "
            "or give k-space, or an image with missing values"
        )
    if mask is not None and mask.shape != page.pixels.shape[:2]:
        raise InputError(f"the mask is {tuple(mask.shape)}, but the input {page.pixels.shape[:2]}")
    present = torch.tensor(True) if missing is None else torch.from_numpy(~missing).movedim(2, 0)
    return present if mask is None else present & mask[None]


def _write_scan(image: Pixels, output: Path) -> list[str]:
    if np.iscomplexobj(image) and matrices.is_matrix(output):
        matrices.write(output, image)
        return ["the image is complex, and is written so; an image format gets its magnitude"]
    notes = ["the image is complex, and its magnitude is written"] * np.iscomplexobj(image)
    slices = (
        (np.abs(image) if notes else image).astype(np.float32).reshape(-1, *image.shape[-2:], 1)
    )
    return notes + images.write(output, Picture([Page(pixels, "grey") for pixels in slices]))
