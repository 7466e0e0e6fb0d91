"""`unrolled restore` on measurements that are not pictures: k-space, sinograms, and the like."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.numbers import parse_number
from unrolled.cli._restoring import Job
from unrolled.cli.main import note
from unrolled.errors import InputError
from unrolled.imaging.io import images, scans
from unrolled.imaging.io.missing import missing_values
from unrolled.imaging.io.picture import Page, Picture, Pixels
from unrolled.imaging.modalities.k_space import find_coil_axis
from unrolled.imaging.modalities.mri import MRI
from unrolled.imaging.modalities.tomography import axis_of
from unrolled.io import matrices
from unrolled.io.limits import require_within

_FAINT, _BLACK = 0.25, 8 / 255  # in units that are arbitrary, and in those of an image
_FEWEST_VIEWS = 8


def from_k_space(job: Job) -> list[str] | None:
    """Reconstruct and write it, and return the notes. None if the input is no complex array."""
    arguments, source = job.arguments, job.arguments.input
    is_told = arguments.centred or arguments.centred_image
    centred = None if is_told else scans.read_fastmri(source, job.options)
    if centred is not None:
        array = centred.samples
    elif (found := _complex_array(job)) is None:
        return None
    elif scans.is_bart(source):
        array = (centred := scans.from_bart(found, is_k_space=True)).samples
    elif (array := _planes(found, source)).shape[:2] != (1, 1):
        note(
            f"note: {source} was read as {len(array)} slice(s) from {array.shape[1]} "
            "coil(s); store it as (slices, coils, rows, columns) to say otherwise"
        )
    samples, mask = _as_complex(array, job), job.pattern(arguments.fourier_mask, MRI())
    if is_told or centred:
        samples = torch.fft.ifftshift(samples, (-2, -1))
        mask = None if mask is None else torch.fft.ifftshift(mask)
    if arguments.centred_image or (centred and not is_told):
        # A ramp of phase moves the image, and keeps the zeros.
        rows, columns = (
            torch.fft.fftfreq(n, dtype=torch.float64) * (n // 2) for n in samples.shape[-2:]
        )
        samples *= torch.exp(-2j * torch.pi * (rows[:, None] + columns)).to(samples)
    gains = None
    if (path := arguments.sensitivities) is not None:
        maps = matrices.read(path, "sensitivities", job.options)
        maps = scans.from_bart(maps, False).samples if scans.is_bart(path) else _planes(maps, path)
        gains = _as_complex(maps, job)
    image = job(samples, arguments.white, fourier_mask=mask, sensitivities=gains)[:, 0].cpu()
    if centred and centred.bart_shape and scans.is_bart(arguments.output):
        matrices.write(arguments.output, scans.to_bart(image.numpy(), centred.bart_shape))
        return []
    return _write(image.squeeze(0).numpy(), arguments.output, _BLACK)


def from_projections(job: Job) -> list[str] | None:
    """The same for CT. None if the file is no scan, and the flags give no angles."""
    arguments, source, angles = job.arguments, job.arguments.input, job.arguments.angles
    if (found := scans.read_exchange(source, job.options)) is None:
        if angles is None:
            return None
        found = scans.Projections(_array(job, "sinogram", may_have_gaps=True), None, [])
    elif angles is None and found.degrees is None:
        found.notes.append("it lists no angles, so its views were spread evenly over 180°")
        angles = "0:180"
    require_within(found.sinograms.size, arguments.max_pixels)
    sinograms, degrees = torch.from_numpy(found.sinograms.astype(np.float32)), found.degrees
    if angles is not None:
        degrees = _degrees(angles, found, job)
    for remark in found.notes:
        note(f"note: {source}: {remark}")
    mask, centre = arguments.mask and _array(job, "mask", arguments.mask), arguments.centre
    if centre is None:
        centre = axis_of(sinograms, torch.tensor(degrees), mask)
        print(f"the axis is at detector {centre:g}")
    result = job(sinograms, arguments.white, None, angles=degrees, centre=centre, mask=mask)
    return _write(result.squeeze(0).cpu().numpy(), arguments.output)


def _views_in(found: scans.Projections) -> int:
    """The pages of a stack may be sinograms or views. Every view of a slice has the same sum."""
    stack = found.sinograms
    if stack.ndim != 3 or found.degrees is not None:
        return int(stack.shape[-2])
    pages, rows = stack.shape[:2]
    by_page, by_row = (np.nansum(stack, 2).std(axis).mean() for axis in (0, 1))
    has_few = min(pages, rows) < _FEWEST_VIEWS
    are_views = pages > rows if has_few else by_page < by_row / 2
    views, slices = (pages, rows) if are_views else (rows, pages)
    found.notes.append(
        f"it was read as {views} views of {slices} slice(s); a file of angles can say otherwise"
    )
    return int(views)


def under_own_operator(job: Job) -> list[str]:
    """The same for a matrix, or for a modality of the user's own."""
    arguments, matrix = job.arguments, None
    if arguments.operator is not None:
        matrix = matrices.read_as_stored(arguments.operator, "A", job.options)
    values = torch.from_numpy(_array(job, "b").squeeze())
    values = values if values.is_complex() else values.float()
    image = job(values, arguments.white, None, operator=matrix).cpu().numpy()
    return _write(image, arguments.output)


def _array(job: Job, name: str, source: Path | None = None, may_have_gaps: bool = False) -> Pixels:
    """The numbers of the input or of `source` as they are, whether it is a matrix or an image."""
    source = source or job.arguments.input
    if matrices.is_matrix(source):
        return matrices.read(source, name, job.options._replace(may_have_gaps=may_have_gaps))
    read = images.read if may_have_gaps else images.read_complete
    pages = read(source, job.arguments.max_pixels).pages
    if len({page.pixels.shape for page in pages}) > 1:
        raise InputError(f"{source}: its pages differ in size")
    planes = [
        x.pixels if (gaps := missing_values(x)) is None else np.where(gaps, np.nan, x.pixels)
        for x in pages
    ]
    return np.stack(planes).squeeze().astype(np.float32)


def _degrees(given: str, found: scans.Projections, job: Job) -> Pixels:
    if matrices.is_matrix(given):
        return matrices.read(given, "angles", job.options).ravel()
    if given.count(":") != 1:
        raise InputError(f"--angles takes a file of degrees, or FIRST:END, not {given!r}")
    first, end = (parse_number(word, "--angles") for word in given.split(":"))
    return np.linspace(first, end, _views_in(found), endpoint=False)


def _as_complex(array: Pixels, job: Job) -> Tensor:
    require_within(array.size, job.arguments.max_pixels)
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.complex64)


def _complex_array(job: Job) -> Pixels | None:
    arguments = job.arguments
    if not matrices.is_matrix(arguments.input):
        return None
    try:
        array = matrices.read(arguments.input, "kspace", job.options)
    except InputError:
        is_told = arguments.fourier_mask or arguments.centred or arguments.centred_image
        if is_told or scans.is_bart(arguments.input):
            raise
        return None  # an image may have missing values, and its own reader names any other fault
    return array if np.iscomplexobj(array) else None


def _planes(array: Pixels, path: Path) -> Pixels:
    """(slices, coils, rows, columns)."""
    is_one_coil = array.ndim == 4 and array.shape[1] == 1 and array.shape[2] > 1 < array.shape[3]
    array = array if is_one_coil else array.squeeze()
    if array.ndim not in (2, 3, 4):
        raise InputError(
            f"{path}: expected slices, coils, rows and columns at most, not {array.shape}"
        )
    if array.ndim == 4:  # the image is the largest pair of neighbouring axes
        rows = max((2, 1, 0), key=lambda axis: min(array.shape[axis : axis + 2]))
        array = np.moveaxis(array, (rows, rows + 1), (2, 3))
    else:
        array = (
            array[None] if array.ndim == 2 else np.moveaxis(array, find_coil_axis(array.shape), 0)
        )
        array = array[None]
    return array


def _write(image: Pixels, output: Path, least_peak: float = _FAINT) -> list[str]:
    if scans.is_bart(output) or (np.iscomplexobj(image) and matrices.is_matrix(output)):
        has_slices = scans.is_bart(output) and image.ndim == 3
        matrices.write(output, np.moveaxis(image, 0, -1) if has_slices else image)
        remark = "the image is complex, and is written so; an image format gets its magnitude"
        return [remark] * np.iscomplexobj(image)
    notes = ["the image is complex, and its magnitude is written"] * np.iscomplexobj(image)
    image = (np.abs(image) if notes else image).astype(np.float32)
    peak = np.quantile(np.abs(image), 0.999)
    if images.is_shallow(output) and 0 < peak < least_peak:
        notes.append(f"its values are small, so {peak:.3g} was written as white; .tif keeps them")
        image /= peak
    is_colour = image.ndim > 2 and image.shape[-1] == 3
    pages = (
        image.reshape(-1, *image.shape[-3:])
        if is_colour
        else image.reshape(-1, *image.shape[-2:], 1)
    )
    picture = Picture([Page(pixels, "rgb" if is_colour else "grey") for pixels in pages])
    return notes + images.write(output, picture)
