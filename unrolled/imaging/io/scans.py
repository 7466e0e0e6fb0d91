"""Scanners' files, whose formats say what their axes and conventions are."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.picture import Pixels
from unrolled.io import matrices
from unrolled.io.containers import Entry, read_each
from unrolled.io.limits import with_remedy
from unrolled.io.naming import split_name

_BART_COILS, _BART_MAPS = 3, 4
_EXCHANGE = [f"exchange/{name}" for name in ("data", "data_white", "data_dark", "theta")]
_FAINTEST_TRANSMISSION = 1e-4


class KSpace(NamedTuple):
    """With the zero frequency, and the image's origin, in the middle."""

    samples: Pixels
    """(slices, coils, rows, columns), and zero where nothing was measured."""
    bart_shape: tuple[int, ...] | None = None
    """The dimensions of its image, if it is from BART."""


class Projections(NamedTuple):
    sinograms: Pixels
    """(slices, views, detectors), of absorption."""
    degrees: Pixels | None
    notes: list[str]


def is_bart(path: Path) -> bool:
    return path.suffix.lower() == ".cfl"


def from_bart(array: Pixels, is_k_space: bool) -> KSpace:
    """Its axes are space, three times; coils; sets of maps; and then any others."""
    array = array.reshape(array.shape + (1,) * (_BART_MAPS + 1 - array.ndim))
    if not is_k_space:
        array = array[:, :, :, :, :1]
    elif min(array.shape[:3]) > 1:  # the readout is fully sampled, so it parts the slices
        array = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(array, 0), None, 0, "ortho"), 0)
    order = _bart_order(array.shape)
    samples = array.transpose(order).reshape(-1, *(array.shape[axis] for axis in order[-3:]))
    return KSpace(samples, (*array.shape[:_BART_COILS], 1, *array.shape[_BART_MAPS:]))


def to_bart(images: Pixels, shape: tuple[int, ...]) -> Pixels:
    order = _bart_order(shape)
    return images.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def _bart_order(shape: tuple[int, ...]) -> list[int]:
    across = next((axis for axis in (2, 1, 0) if shape[axis] == 1), 0)
    plane = [axis for axis in range(3) if axis != across]
    return [*range(len(shape) - 1, _BART_COILS, -1), across, _BART_COILS, *plane]


def read_fastmri(source: Path, options: matrices.Options) -> KSpace | None:
    """None unless it is an HDF5 file whose array "kspace" is centred."""
    found = {key: x.array for key, x in _named(source, ["kspace", "mask"], options).items()}
    samples = found.get("kspace")
    if samples is None or samples.ndim not in (3, 4) or not np.iscomplexobj(samples):
        return None
    energy = np.abs(samples).sum(tuple(range(samples.ndim - 2)))
    near = np.outer(*(abs(np.fft.fftfreq(side)) < 1 / 8 for side in energy.shape))
    if not energy[np.fft.fftshift(near)].sum() > 2 * energy[near].sum():
        return None
    if (mask := found.get("mask")) is not None:
        if mask.squeeze().shape not in (energy.shape, energy.shape[1:]):
            raise InputError(f"{source}: its mask is {mask.shape}, but k-space {samples.shape}")
        samples = samples * (mask.squeeze() != 0)
    return KSpace(samples if samples.ndim == 4 else samples[:, None])


def read_exchange(source: Path, options: matrices.Options) -> Projections | None:
    """None unless it is a Data Exchange file (De Carlo et al. 2014). Dead readings become NaN."""
    data, flat, dark, theta = map(_named(source, _EXCHANGE, options).get, _EXCHANGE)
    if data is None:
        return None
    values, fields = _by_view(data), [x and _by_view(x) for x in (flat, dark)]
    if values.ndim != 3 or any(
        x is not None and (x.shape[-2:] != values.shape[1:] or not x.size) for x in fields
    ):
        raise InputError(f"{source}: its data, flat and dark fields must be stacks of one size")
    notes, values = [], values.astype(np.float32)
    if fields[0] is None:
        notes.append("it has no flat field, so its data were taken as absorption already")
    else:
        black = 0.0 if fields[1] is None else _typical(fields[1])
        values = _absorption(values - black, _typical(fields[0]) - black, notes)
    return Projections(values.transpose(1, 0, 2), theta and _degrees(theta, notes), notes)


def _text(entry: Entry, attribute: str) -> str:
    return str(np.ravel(entry.attributes.get("own", {}).get(attribute) or "")[0]).strip().lower()


def _by_view(entry: Entry) -> Any:
    """(views, rows, columns), from the order that its attribute "axes" gives."""
    names = [name.strip() for name in _text(entry, "axes").split(":")]
    if len(names) != entry.array.ndim or names.count("y") != 1 or names.count("x") != 1:
        return entry.array
    return np.moveaxis(entry.array, (names.index("y"), names.index("x")), (-2, -1))


def _degrees(theta: Entry, notes: list[str]) -> Any:
    angles, units = theta.array.ravel().astype(np.float64), _text(theta, "units")
    if not units.startswith(("deg", "rad")) and len(angles) > 4 and np.ptp(angles) <= 6.284:
        notes.append("its angles were taken as radians")
        units = "radians"
    return np.rad2deg(angles) if units.startswith("rad") else angles


def _typical(frames: Pixels) -> Pixels:
    mean: Pixels = frames.reshape(-1, *frames.shape[-2:]).mean(0, dtype=np.float32)
    return mean


def _absorption(counts: Pixels, beam: Pixels, notes: list[str]) -> Pixels:
    is_dead = ~(beam > 0)
    if is_dead.all(1).any():
        raise InputError("a whole row of the flat field is no brighter than the dark one")
    if is_dead.any():
        notes.append(f"{is_dead.sum():,} dead detector(s) of the flat field were left out")
    shares = counts / np.where(is_dead, np.nan, beam)
    if opaque := int((shares < _FAINTEST_TRANSMISSION).sum()):
        notes.append(f"{opaque:,} values were next to dark, and were raised")
    values: Pixels = -np.log(np.maximum(shares, _FAINTEST_TRANSMISSION))
    return values


def _named(source: Path, names: list[str], options: matrices.Options) -> dict[str, Entry]:
    path, name = split_name(source)
    if name or path.suffix.lower() not in (".h5", ".hdf5") or not path.is_file():
        return {}
    try:
        return read_each([path], names, options.max_values)[path]
    except InputError as error:
        raise InputError(with_remedy(error, "--max-values")) from error
