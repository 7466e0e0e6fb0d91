"""`unrolled denoise`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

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
from unrolled.cli.main import explained, note
from unrolled.errors import InputError
from unrolled.imaging.io import images, units
from unrolled.imaging.io.geometry import require_one_stack, volumes_of
from unrolled.imaging.io.missing import filled, with_gaps_of
from unrolled.imaging.io.picture import Page, Pixels
from unrolled.imaging.models import Denoiser
from unrolled.imaging.noise.survey import describe_noise
from unrolled.imaging.noise.white import estimate_noise
from unrolled.imaging.tasks.denoise import DEFAULT_DENOISER, denoise
from unrolled.imaging.tasks.denoise_tv import denoise_tv
from unrolled.models import TaskSpec, resolve

# Deep data that use less of their scale than this are stretched, as models expect contrast.
_LEAST_CONTRAST = 0.25
_STRONGEST_NOISE = 50 / 255
_MOST_REPORTED = 6


def run(arguments: Namespace) -> int:
    check_numbers(arguments)
    require_weight_or_sigma(arguments)
    require_nonnegative(arguments.strength, "--strength")
    if arguments.weight is not None and arguments.strength != 1:
        raise InputError("--weight sets the strength of TV itself; leave out --strength")
    if (arguments.volume and arguments.weight is None) or (
        arguments.spacing and not (arguments.volume or (arguments.ndim == 3 and arguments.weight))
    ):
        raise InputError(
            "--volume goes with --weight, and --spacing with --volume; a model takes --ndim 3"
        )
    arguments.volume = arguments.volume or (arguments.ndim == 3 and arguments.weight is not None)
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
        except Exception as error:  # one file must never cost the rest, whatever it does
            if single:
                raise
            reason = explained(error)
            note(f"error: {reason}" if str(source) in reason else f"error: {source}: {reason}")
            failures += 1
    if failures:
        note(f"error: {failures} of {len(jobs)} file(s) were not done")
    return int(failures > 0)


def _plan(inputs: list[Path], output: Path, single: bool) -> list[tuple[Path, Path]]:
    if single and not output.is_dir():
        images.require_format(output, inputs[0])
        return [(inputs[0], output)]
    if output.is_file() or (images.is_image(output) and not output.is_dir()):
        raise InputError(f"there are several inputs, so {output} must be a folder")
    sources: dict[Path, Path] = {}
    for given in images.without_companions(inputs):
        if given.is_dir():
            found, strays = images.list_images(given)
            if given.resolve() in output.resolve().parents:  # leave out earlier results
                found = [path for path in found if output.resolve() not in path.resolve().parents]
            pairs = [(path, output / path.relative_to(given)) for path in found]
        elif single or images.is_writable(given) or images.is_image(given) or not given.exists():
            pairs, strays = [(given, output / images.file_of(given).name)], []
        else:
            pairs, strays = [], [given]
        for stray in strays:
            note(f"note: skipped {stray}, which is not an image")
        for source, target in pairs:
            if not images.is_writable(target, source):  # a format that is only read
                target = target.with_name(
                    f"{target.name}.{'png' if target.suffix.lower() == '.gif' else 'tif'}"
                )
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
        require_writable(images.file_of(path), arguments.overwrite)
    picture = images.read(source, arguments.max_pixels)
    pages, reports = [], []
    prepared = with_whites(picture, arguments.white)
    if arguments.volume:
        require_one_stack(picture)
    require_unit_sigma(arguments.sigma, prepared[0][1])
    if arguments.volume:
        results = _denoise_volume(prepared, device, arguments)
    elif arguments.ndim == 3:
        results = _denoise_stacks(prepared, volumes_of(picture), model, device, arguments)
    else:
        results = (_denoise_page(*each, model, device, arguments) for each in prepared)
    for original, (_, white), (restored, report) in zip(
        picture.pages, prepared, results, strict=True
    ):
        pages.append(with_gaps_of(original, restored))
        reports.append(report + ("" if white in (1, 255) else f", white {white:g}"))
    for loss in images.write(target, replace(picture, pages=pages)):
        note(f"note: {target}: {loss}")
    is_stack = arguments.volume or arguments.ndim == 3
    more = f" (first of {len(pages)} pages)" if len(pages) > 1 and not is_stack else ""
    tqdm.write(f"{source} -> {target}: {reports[0]}{more}")
    if comparison is not None:
        panels, gain = side_by_side(prepared[0][0], filled(pages[0]))
        images.write(comparison, panels)
        tqdm.write(f"{comparison}: the input, the result, and {gain:g}× what was removed{more}")


def _denoise_volume(
    prepared: list[tuple[Page, float]], device: torch.device, arguments: Namespace
) -> Iterator[tuple[Page, str]]:
    white = prepared[0][1]
    volume = torch.stack([units.to_tensor(page.pixels, white) for page, _ in prepared], 1).to(
        device
    )
    options = {"ndim": 3, "spacing": arguments.spacing, "tol": arguments.tol, "channel_axis": 0}
    solution = denoise_tv(volume, arguments.weight, **options)
    for (page, _), change in zip(prepared, (solution.x - volume).unbind(1), strict=True):
        yield replace(page, pixels=units.moved(page.pixels, change, white)), describe(solution)


def _denoise_stacks(
    prepared: list[tuple[Page, float]],
    stacks: list[list[int]],
    model: Any,
    device: torch.device,
    arguments: Namespace,
) -> Iterator[tuple[Page, str]]:
    pages = [page for page, _ in prepared]
    for numbers in stacks:
        first, white = prepared[numbers[0]]
        black = 0.0 if first.pixels.dtype == np.uint8 else units.extent(first.pixels)[0]
        stack = torch.empty(first.pixels.shape[2], len(numbers), *first.pixels.shape[:2])
        for at, number in enumerate(numbers):
            stack[:, at] = units.to_tensor(pages[number].pixels, white, black)
        options = {"model": model, "strength": arguments.strength, "ndim": 3, "progress": True}
        options["impulses"] = arguments.impulses
        for bands in stack.split(len(stack) if first.colour == "rgb" else 1):
            restored = denoise(bands.to(device), arguments.sigma, channel_axis=0, **options)
            torch.sub(restored.cpu(), bands, out=bands)
        for number, change in zip(numbers, stack.unbind(1), strict=True):
            pages[number] = replace(
                pages[number], pixels=units.moved(pages[number].pixels, change, white)
            )
    return ((page, f"{len(stacks)} stack(s) of {len(stacks[0])} planes") for page in pages)


def _denoise_page(
    page: Page, white: float, model: Denoiser | None, device: torch.device, arguments: Namespace
) -> tuple[Page, str]:
    if model is None or page.colour == "rgb":
        pixels, report = _denoise_bands(page.pixels, white, model, device, arguments)
        return replace(page, pixels=pixels), report
    # Bands that are not colours each have their own range and their own noise.
    bands = np.split(page.pixels, page.pixels.shape[2], 2)
    results = [_denoise_bands(band, white, model, device, arguments) for band in bands]
    reports = [report for _, report in results]
    if len(set(reports)) > 1:
        reports = [f"band {number}, {report}" for number, report in enumerate(reports, 1)]
    report = "; ".join(list(dict.fromkeys(reports))[:_MOST_REPORTED])
    return replace(page, pixels=np.dstack([band for band, _ in results])), report


def _denoise_bands(
    pixels: Pixels, white: float, model: Denoiser | None, device: torch.device, arguments: Namespace
) -> tuple[Pixels, str]:
    black, brightest = (0.0, white) if pixels.dtype == np.uint8 else units.extent(pixels)
    image, span = units.to_tensor(pixels, white, black).to(device), white
    options = {"model": model, "strength": arguments.strength, "channel_axis": 0}
    options["impulses"] = arguments.impulses
    if model is None:
        solution = denoise_tv(image, arguments.weight, tol=arguments.tol, channel_axis=0)
        restored, report = solution.x, describe(solution)
    elif model.reads_noise and arguments.sigma is None:
        noise = describe_noise(image, channel_axis=0, impulses=arguments.impulses)
        restored, report = denoise(image, noise=noise, **options), f"noise {noise}"
    else:
        given = arguments.sigma is not None
        sigma = arguments.sigma if given else estimate_noise(image, channel_axis=0).item()
        report = f"sigma {255 * sigma:.3g}/255" + " (estimated)" * (not given)
        contrast = max((brightest - black) / white, sigma / _STRONGEST_NOISE)
        stretch = contrast if 0 < contrast < _LEAST_CONTRAST else 1.0
        restored, span = denoise(image.div_(stretch), sigma / stretch, **options), white * stretch
    change = torch.sub(restored, image, out=image)
    del restored  # as large as the image
    return units.moved(pixels, change, span), report
