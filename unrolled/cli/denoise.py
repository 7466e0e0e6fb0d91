"""`unrolled denoise`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from unrolled._utils.devices import choose_device
from unrolled._utils.files import require_writable
from unrolled.cli._common import (
    check_numbers,
    describe,
    require_unit_sigma,
    require_weight_or_sigma,
    with_whites,
)
from unrolled.cli.main import note
from unrolled.errors import DivergenceError, InputError
from unrolled.io import images, units
from unrolled.io.picture import Page
from unrolled.models import Denoiser, TaskSpec
from unrolled.tasks import denoise, denoise_tv, estimate_noise, resolve

# Deep data that use less of their scale than this are stretched, as models expect contrast.
_LEAST_CONTRAST = 0.25
_STRONGEST_NOISE = 50 / 255


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    device = choose_device(arguments.device)
    single = len(arguments.inputs) == 1 and not arguments.inputs[0].is_dir()
    jobs = _plan(arguments.inputs, arguments.output, single)
    model = None
    if arguments.weight is None:
        model = resolve(arguments.model or "filters", Denoiser, TaskSpec(), device)
    failures = 0
    for source, target in tqdm(jobs, "denoising", unit="file", disable=single):
        try:
            _denoise_file(source, target, model, device, arguments)
        except (InputError, OSError, DivergenceError) as error:
            if single:
                raise
            note(f"error: {error}" if str(source) in str(error) else f"error: {source}: {error}")
            failures += 1
    if failures:
        note(f"error: {failures} of {len(jobs)} file(s) were not done")
    return int(failures > 0)


def _plan(inputs: list[Path], output: Path, single: bool) -> list[tuple[Path, Path]]:
    if single and not output.is_dir():
        images.require_format(output)
        return [(inputs[0], output)]
    if output.is_file() or (images.is_image(output) and not output.is_dir()):
        raise InputError(f"there are several inputs, so {output} must be a folder")
    sources: dict[Path, Path] = {}
    for given in inputs:
        if given.is_dir():
            found, strays = images.list_images(given)
            if given.resolve() in output.resolve().parents:  # leave out earlier results
                found = [path for path in found if output.resolve() not in path.resolve().parents]
            pairs = [(path, output / path.relative_to(given)) for path in found]
        elif single or images.is_image(given) or not given.exists():
            pairs, strays = [(given, output / given.name)], []
        else:
            pairs, strays = [], [given]
        for stray in strays:
            note(f"note: skipped {stray}, which is not an image")
        for source, target in pairs:
            if sources.setdefault(target, source) != source:
                raise InputError(
                    f"{sources[target]} and {source} would both be written to {target}"
                )
    if not sources:
        raise InputError("none of the inputs is an image")
    return [(source, target) for target, source in sources.items()]


@torch.no_grad()
def _denoise_file(
    source: Path, target: Path, model: nn.Module | None, device: torch.device, arguments: Namespace
) -> None:
    require_writable(target, arguments.overwrite)
    picture = images.read(source, arguments.max_pixels)
    pages, reports = [], []
    for page, white in with_whites(picture, arguments.white):
        require_unit_sigma(arguments.sigma, white)
        restored, report = _denoise_page(page, white, model, device, arguments)
        pages.append(restored)
        reports.append(report + ("" if white in (1, 255) else f", white {white:g}"))
    for loss in images.write(target, replace(picture, pages=pages)):
        note(f"note: {target}: {loss}")
    more = f" (first of {len(pages)} pages)" if len(pages) > 1 else ""
    tqdm.write(f"{source} -> {target}: {reports[0]}{more}")


def _denoise_page(
    page: Page, white: float, model: nn.Module | None, device: torch.device, arguments: Namespace
) -> tuple[Page, str]:
    black, brightest = (0.0, white) if page.pixels.dtype == np.uint8 else units.extent(page.pixels)
    image = units.to_tensor(page.pixels, white, black).to(device)
    if model is None:
        solution = denoise_tv(image, arguments.weight, tol=arguments.tol)
        image, span, report = solution.x, white, describe(solution)
    else:
        sigma = estimate_noise(image).item() if arguments.sigma is None else arguments.sigma
        report = f"sigma {255 * sigma:.3g}/255" + " (estimated)" * (arguments.sigma is None)
        contrast = max((brightest - black) / white, sigma / _STRONGEST_NOISE)
        stretch = contrast if 0 < contrast < _LEAST_CONTRAST else 1.0
        image = image.div_(stretch) if page.colour == "rgb" else image.div_(stretch)[:, None]
        image = denoise(
            image[None] if page.colour == "rgb" else image, sigma / stretch, model=model
        )
        image, span = image.flatten(0, 1), white * stretch
    return replace(page, pixels=units.from_tensor(image, page.pixels.dtype, span, black)), report
