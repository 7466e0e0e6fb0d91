"""`unrolled restore`."""

from argparse import Namespace
from dataclasses import replace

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
from unrolled.data.degradations import operator_for
from unrolled.data.patterns import read_pattern
from unrolled.errors import InputError
from unrolled.io import images, matrices, units
from unrolled.io.limits import require_within
from unrolled.io.missing import with_gaps_of
from unrolled.io.picture import Page, Picture
from unrolled.models import Model
from unrolled.operators import Operator, SubsampledFourier
from unrolled.tasks import finite, restore_tv, warn_outside_range

_FLAGS = {"deblur": "kernel", "inpaint": "mask", "mri": "fourier_mask"}
_MOST_IMAGINARY = 0.1  # as a share of the size; noise alone leaves less


@torch.no_grad()
def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    require_unit_sigma(arguments.sigma)
    images.require_format(arguments.output)
    require_writable(images.file_of(arguments.output), arguments.overwrite)
    device = choose_device(arguments.device)
    task = next(task for task, flag in _FLAGS.items() if getattr(arguments, flag) is not None)
    if arguments.centred and task != "mri":
        raise InputError("--centred goes with --fourier-mask")
    model = None if arguments.model is None else stored_model(arguments.model, arguments, device)
    if model is not None and model.task.name != task:
        raise InputError(f"this model was trained for data={model.task.name}, not for {task}")
    pattern = read_pattern(
        getattr(arguments, _FLAGS[task]), task, arguments.max_pixels, matrix_options(arguments)
    ).to(device)
    if arguments.centred:
        pattern = torch.fft.ifftshift(pattern)
    operator = operator_for(task, pattern)

    if task == "mri":
        picture = _from_frequencies(pattern, operator, model, arguments)
    else:
        picture, pages = images.read(arguments.input, arguments.max_pixels), []
        for original, (page, white) in zip(
            picture.pages, with_whites(picture, arguments.white), strict=True
        ):
            image = units.to_tensor(page.pixels, white)[None].to(device)
            if task == "inpaint":
                _require_same_size(pattern, image)
                image = image * pattern
            restored = _restore(image, operator, model, arguments)[0]
            result = replace(page, pixels=units.from_tensor(restored, page.pixels.dtype, white))
            whole = with_gaps_of(original, result).pixels
            if task == "inpaint":  # filling the unknown pixels is the point
                whole = np.where(pattern.cpu().numpy()[..., None], whole, result.pixels)
            pages.append(replace(page, pixels=whole))
        picture = replace(picture, pages=pages)
    for loss in images.write(arguments.output, picture):
        note(f"note: {arguments.output}: {loss}")
    print(f"{arguments.input} -> {arguments.output}")
    return 0


def _from_frequencies(
    mask: Tensor, operator: Operator, model: Model | None, arguments: Namespace
) -> Picture:
    samples = np.empty(0)
    if matrices.is_matrix(arguments.input):
        samples = matrices.read(arguments.input, options=matrix_options(arguments))
    if samples.ndim != 2 or not np.iscomplexobj(samples):
        raise InputError(
            f"{arguments.input}: k-space must be a complex 2-D array in .npy, .mat or .h5"
        )
    require_within(samples.size, arguments.max_pixels)
    samples = np.fft.ifftshift(samples) if arguments.centred else samples
    frequencies = torch.tensor(samples, dtype=torch.complex64, device=mask.device)[None, None]
    _require_same_size(mask, frequencies)
    if not mask[0, 0]:
        raise InputError(
            "the mask lacks the zero frequency; if that is in the middle, add --centred"
        )
    if _has_a_phase(frequencies, mask):
        if model is None:
            note(f"note: {arguments.input}: its image is complex, and the magnitude is written")
            operator = SubsampledFourier(mask)
        else:
            note(
                f"warning: {arguments.input}: its image has a phase, but a model gives only the "
                "real part; --weight gives the magnitude"
            )
    zero_filled = _real(operator.adjoint(frequencies))[0, 0, :, :, None].cpu().numpy()
    white = arguments.white or units.white_level(zero_filled)
    restored = _real(_restore(frequencies * mask / white, operator, model, arguments)[0])
    return Picture([Page(units.from_tensor(restored, np.dtype(np.float32), white), "grey")])


def _has_a_phase(frequencies: Tensor, mask: Tensor) -> bool:
    """Judged where a frequency and its negative are both known."""
    both = mask & mask.flip(0, 1).roll((1, 1), (0, 1))
    image = torch.fft.ifft2(frequencies * both)
    return bool(image.imag.norm() > _MOST_IMAGINARY * image.abs().norm())


def _real(image: Tensor) -> Tensor:
    return image.abs() if image.is_complex() else image


def _restore(
    measurement: Tensor, operator: Operator, model: Model | None, arguments: Namespace
) -> Tensor:
    if model is not None:
        if arguments.sigma is not None:
            warn_outside_range(model.task, torch.tensor([arguments.sigma]))
        return finite(model(measurement, operator, arguments.sigma))
    if arguments.weight == 0:
        raise InputError("--weight must be positive here: the measurement alone fixes no image")
    exact = measurement.to(torch.complex128 if measurement.is_complex() else torch.float64)
    solution = restore_tv(exact, operator, arguments.weight, arguments.tol)
    print(describe(solution))
    return solution.x


def _require_same_size(mask: Tensor, image: Tensor) -> None:
    if mask.shape != image.shape[2:]:
        raise InputError(f"the mask is {tuple(mask.shape)}, but the input {tuple(image.shape[2:])}")
