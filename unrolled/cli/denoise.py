"""`unrolled denoise`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
from tqdm import tqdm

from unrolled._utils.checks import require_nonnegative
from unrolled._utils.devices import choose_device
from unrolled._utils.files import require_writable
from unrolled.cli._common import (
    check_numbers,
    describe,
    require_unit_sigma,
    require_weight_or_sigma,
    stored_model,
    with_whites,
)
from unrolled.cli.comparison import side_by_side
from unrolled.cli.main import note
from unrolled.errors import DivergenceError, InputError
from unrolled.io import images, units
from unrolled.io.picture import Page
from unrolled.models import Denoiser, TaskSpec
from unrolled.problems import Noise
from unrolled.tasks import (
    DEFAULT_DENOISER,
    denoise,
    denoise_tv,
    describe_noise,
    estimate_noise,
    resolve,
)

# Deep data that use less of their scale than this are stretched, as models expect contrast.
_LEAST_CONTRAST = 0.25
_STRONGEST_NOISE = 50 / 255


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    require_nonnegative(arguments.strength, "--strength")
    if arguments.weight is not None and arguments.strength != 1:
        raise InputError("--weight sets the strength of TV itself; leave out --strength")
    device = choose_device(arguments.device)
    single = len(arguments.inputs) == 1 and not arguments.inputs[0].is_dir()
    jobs = _plan(arguments.inputs, arguments.output, single)
    if arguments.compare is not None:
        _check_comparison(arguments.compare, jobs, single, arguments)
    model = None
    if arguments.weight is None:
        name = arguments.model or DEFAULT_DENOISER
        model = cast(
            Denoiser, resolve(stored_model(name, arguments, device), Denoiser, TaskSpec(), device)
        )
    failures = 0
    for source, target in tqdm(jobs, "denoising", unit="file", disable=single):
        try:
            comparison = _comparison_path(target, single, arguments)
            _denoise_file(source, target, comparison, model, device, arguments)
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


def _comparison_path(target: Path, single: bool, arguments: Namespace) -> Path | None:
    where: Path | None = arguments.compare
    if where is None or (single and not where.is_dir()):
        return where
    name = target.relative_to(arguments.output) if not single else Path(target.name)
    return where / name.with_name(f"{name.name}.png")


def _check_comparison(
    where: Path, jobs: list[tuple[Path, Path]], single: bool, arguments: Namespace
) -> None:
    if single and not where.is_dir():
        images.require_format(where)
    elif where.is_file() or (images.is_image(where) and not where.is_dir()):
        raise InputError(f"there are several inputs, so {where} must be a folder")
    taken = {path.resolve() for job in jobs for path in job}
    for _, target in jobs:
        path = _comparison_path(target, single, arguments)
        if path is not None and path.resolve() in taken:
            raise InputError(f"--compare would write over {path}")


@torch.no_grad()
def _denoise_file(
    source: Path,
    target: Path,
    comparison: Path | None,
    model: Denoiser | None,
    device: torch.device,
    arguments: Namespace,
) -> None:
    for path in filter(None, (target, comparison)):
        require_writable(path, arguments.overwrite)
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
    if comparison is not None:
        panels, gain = side_by_side(picture.pages[0], pages[0])
        images.write(comparison, panels)
        tqdm.write(f"{comparison}: the input, the result, and {gain:g}× what was removed{more}")


def _denoise_page(
    page: Page, white: float, model: Denoiser | None, device: torch.device, arguments: Namespace
) -> tuple[Page, str]:
    black, brightest = (0.0, white) if page.pixels.dtype == np.uint8 else units.extent(page.pixels)
    image, span = units.to_tensor(page.pixels, white, black).to(device), white
    if model is None:
        solution = denoise_tv(image, arguments.weight, tol=arguments.tol, channel_axis=0)
        image, report = solution.x, describe(solution)
    else:
        # Bands that are not colours are a batch, so that each has its own level.
        image = image[None] if page.colour == "rgb" else image[:, None]
        options = {"model": model, "strength": arguments.strength, "channel_axis": 1}
        if model.spec.is_gated and arguments.sigma is None:
            noise = describe_noise(image, channel_axis=1)
            image, report = denoise(image, noise=noise, **options), _summary(noise)
        else:
            sigma = image.new_tensor([arguments.sigma or 0.0])
            sigma = estimate_noise(image, channel_axis=1) if arguments.sigma is None else sigma
            report = "sigma " + ", ".join(f"{255 * each:.3g}/255" for each in sigma.tolist())
            report += " (estimated)" * (arguments.sigma is None)
            contrast = max((brightest - black) / white, sigma.max().item() / _STRONGEST_NOISE)
            stretch = contrast if 0 < contrast < _LEAST_CONTRAST else 1.0
            image, span = denoise(image.div_(stretch), sigma / stretch, **options), white * stretch
        image = image.flatten(0, 1)
    return replace(page, pixels=units.from_tensor(image, page.pixels.dtype, span, black)), report


def _summary(noise: Noise) -> str:
    lines = str(noise).splitlines()
    if len(lines) == 1:
        return f"noise {lines[0]}"
    return "noise " + "; ".join(f"in band {i} {line}" for i, line in enumerate(lines, 1))
