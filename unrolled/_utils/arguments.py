"""Brings the public functions' arguments into the batched tensors that the core takes."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.checks import one_per_sample, require_finite
from unrolled._utils.warning import warn
from unrolled.errors import InputError

ArrayLike = Tensor | NDArray[Any]
Numbers = float | ArrayLike | list[float]

_MOST_SOFT = 0.15  # of a mask's values; with more it is some other picture


def as_tensor(value: object, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray):
        raise InputError(f"{name} is a masked array; fill it first")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):  # a frame with mixed columns
            array = array.astype(np.float64)
        # PyTorch takes neither negative strides, foreign byte order nor read-only memory.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers") from error


def as_system(A: ArrayLike, b: ArrayLike) -> tuple[Tensor, Tensor]:
    """A as (m, n) and b as (N, m), finite, in the wider of their two dtypes."""
    matrix, vectors = as_tensor(A.toarray() if hasattr(A, "toarray") else A, "A"), as_tensor(b, "b")
    if matrix.layout != torch.strided:
        matrix = matrix.to_dense()
    dtype = torch.promote_types(matrix.dtype, vectors.dtype)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.float64
    matrix, vectors = matrix.to(dtype), vectors.to(dtype)
    require_system(matrix.shape, matrix.device, vectors)
    for name, x in (("A", matrix), ("b", vectors)):
        require_real_floats(x, name)
        require_finite(x, name)
    return matrix, vectors.reshape(-1, matrix.shape[0])


def is_in_columns(b: Tensor, length: int) -> bool:
    """Whether `b` holds its vectors of this `length` as columns. A square one holds rows."""
    if b.shape == (length, length) and length > 1:
        warn(
            "b is square, and its rows were taken as the vectors; b[None] says so, and b.T "
            "takes its columns"
        )
    return b.ndim == 2 and b.shape[0] == length != b.shape[1]


def require_system(shape: tuple[int, ...], device: torch.device, b: Tensor) -> None:
    """That a matrix of this shape, on this device, suits `b`."""
    if len(shape) != 2:
        raise InputError(f"A must have shape (m, n), not {tuple(shape)}")
    if 0 in shape:
        raise InputError(f"A is empty: its shape is {tuple(shape)}")
    if b.ndim == 0 or b.shape[-1] != shape[0]:
        raise InputError(
            f"A has {shape[0]} rows, so b must have shape (..., {shape[0]}), not {tuple(b.shape)}"
        )
    if device != b.device:
        raise InputError(f"A is on {device}, but b is on {b.device}")


def as_per_sample(value: Numbers, like: Tensor, name: str) -> Tensor:
    numbers = value if isinstance(value, int | float) else as_tensor(value, name)
    return one_per_sample(numbers, like, name)


def require_real_floats(x: Tensor, name: str) -> None:
    if x.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(x.shape)}")
    if x.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} must be float32 or float64, not {x.dtype}")


def as_mask(value: object, name: str) -> Tensor:
    """True where `value` is not zero."""
    mask = as_tensor(value, name)
    if mask.dtype == torch.bool:
        return mask
    mask = mask if mask.is_complex() else mask.float()
    require_finite(mask, name)
    if (mask != 0).any() and (mask[mask != 0] != mask[mask != 0][0]).any():
        shares = mask.abs() / mask.abs().max()
        if ((shares - 0.5).abs() < 0.4).float().mean() > _MOST_SOFT or (mask.real < 0).any():
            raise InputError(f"{name} must have two values, zero and one other")
        warn(f"{name} has soft edges; only values above 75% of its largest were taken as known")
        return shares > 0.75
    return mask != 0


def is_sparse_matrix(value: object) -> bool:
    """Whether it is one of SciPy's, or a list of them."""
    return hasattr(value[0] if isinstance(value, list | tuple) and value else value, "tocoo")


def as_sparse_tensor(value: Any, name: str) -> Tensor:
    """From a SciPy matrix, or with a batch axis from a list of them."""
    matrices = value if (is_batch := isinstance(value, list | tuple)) else [value]
    if not all(hasattr(x, "tocoo") and x.shape == matrices[0].shape for x in matrices):
        raise InputError(f"the matrices of {name} must all be sparse, and have one shape")
    parts = [x.tocoo() for x in matrices]
    samples = np.repeat(np.arange(len(parts)), [x.nnz for x in parts])
    rows, columns, entries = (
        np.concatenate([getattr(x, key) for x in parts]) for key in ("row", "col", "data")
    )
    places, shape = np.stack([samples, rows, columns]), (len(parts), *parts[0].shape)
    first = 1 - is_batch
    return torch.sparse_coo_tensor(
        torch.from_numpy(places[first:]),
        torch.from_numpy(entries),
        shape[first:],
        check_invariants=True,
    ).coalesce()
