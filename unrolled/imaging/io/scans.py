"""Scanners' files, whose formats say what their axes and conventions are."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.picture import Pixels
from unrolled.io import matrices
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
    found = _named(source, ["kspace", "mask"], options)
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
    """None unless it is a Data Exchange file (De Carlo et al. 2014)."""
    data, flat, dark, theta = map(_named(source, _EXCHANGE, options).get, _EXCHANGE)
    if data is None:
        return None
    fields = [x for x in (flat, dark) if x is not None]
    if data.ndim != 3 or any(x.shape[-2:] != data.shape[1:] or not x.size for x in fields):
        raise InputError(f"{source}: its data, flat and dark fields must be stacks of one size")
    notes, values = [], data.astype(np.float32)
    if flat is None:
        notes.append("it has no flat field, so its data were taken as absorption already")
    else:
        black = 0.0 if dark is None else _typical(dark)
        values = _absorption(values - black, _typical(flat) - black, notes)
    if theta is not None:
        theta = theta.ravel().astype(np.float64)
        if len(theta) > 4 and np.ptp(theta) <= 2 * np.pi + 1e-3:
            notes.append("its angles were taken as radians")
            theta = np.rad2deg(theta)
    return Projections(values.transpose(1, 0, 2), theta, notes)


def _typical(frames: Pixels) -> Pixels:
    mean: Pixels = frames.reshape(-1, *frames.shape[-2:]).mean(0, dtype=np.float32)
    return mean


def _absorption(counts: Pixels, beam: Pixels, notes: list[str]) -> Pixels:
    is_dead = ~(beam > 0)
    if is_dead.all(1).any():
        raise InputError("a whole row of the flat field is no brighter than the dark one")
    shares = counts / np.where(is_dead, 1, beam)
    if opaque := int(((shares < _FAINTEST_TRANSMISSION) & ~is_dead).sum()):
        notes.append(f"{opaque:,} values were next to dark, and were raised")
    values: Pixels = -np.log(np.maximum(shares, _FAINTEST_TRANSMISSION))
    for row, dead in enumerate(is_dead):
        for view in values[:, row] if dead.any() else ():
            view[dead] = np.interp(dead.nonzero()[0], (~dead).nonzero()[0], view[~dead])
    if is_dead.any():
        notes.append(f"{is_dead.sum():,} dead detector(s) were filled from their neighbours")
    return values


def _named(source: Path, names: list[str], options: matrices.Options) -> dict[str, Pixels]:
    path, name = split_name(source)
    if name or path.suffix.lower() not in (".h5", ".hdf5") or not path.is_file():
        return {}
    try:
        return matrices.read_named([path], names, options.max_values)[0]
    except InputError as error:
        raise InputError(with_remedy(error, "--max-values")) from error
