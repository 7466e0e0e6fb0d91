"""A quadratic program's arguments, checked and brought to one form."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_sparse_tensor, as_tensor, is_sparse_matrix
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import is_traced
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.functions import NO_BOUND

_MOST_DENSE = 2**24  # values in a batch of sparse matrices that is quicker to use whole


class ProgramData(NamedTuple):
    """A matrix is a tensor, with a batch or without, or SciPy's compressed rows in float64."""

    P: Any
    q: Tensor
    """(N, n)."""
    A: Any
    """None for the identity."""
    lower: Tensor
    """(N or 1, m). A bound that is absent may be any number beyond `NO_BOUND`."""
    upper: Tensor
    samples: tuple[int, ...]
    """The shape of the batch as it was given."""
    has_rows: bool = True
    """False for an A with none, which the identity with no bounds stands in for."""


def program_data(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> ProgramData:
    given = {"P": P, "q": q, "A": A, "lower": lower, "upper": upper}
    for name in ("P", "q"):
        if given[name] is None:
            raise InputError(f"{name} must be an array, not None; give zeros if there is none")
    if A is not None and lower is None and upper is None:
        raise InputError("A needs its bounds: give lower, upper or both")
    parts = _alike({name: value for name, value in given.items() if value is not None})
    P, q, A = parts["P"], parts["q"], parts.get("A")
    if P.ndim < 2 or P.shape[-1] != P.shape[-2] or not P.shape[-1]:
        raise InputError(f"P must be square and not empty, but has shape {tuple(P.shape)}")
    n = P.shape[-1]
    if A is not None and (A.ndim < 2 or A.shape[-1] != n):
        raise InputError(f"P is {n}×{n}, so A must have shape (..., m, {n}), not {tuple(A.shape)}")
    has_rows = A is None or bool(A.shape[-2])
    if not has_rows:
        A, parts = None, {}
    m = n if A is None else A.shape[-2]
    lower = parts["lower"] if "lower" in parts else q.new_full((), -math.inf)
    upper = parts["upper"] if "upper" in parts else q.new_full((), math.inf)
    for name, bound in ("lower", lower), ("upper", upper):
        if m > 1 and bound.shape == (m, 1) and q.shape == (m, n):
            warn(
                f"{name} was taken as a column, with a bound for each row; for one bound for each "
                f"sample, give it the shape ({m}, {m})"
            )
    q, lower, upper = _rows(q, n, "q"), _rows(lower, m, "lower"), _rows(upper, m, "upper")
    shapes = {"P": P.shape[:-2], "q": q.shape[:-1], "A": () if A is None else A.shape[:-2]}
    shapes |= {"lower": lower.shape[:-1], "upper": upper.shape[:-1]}
    try:
        samples = np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        sizes = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(f"the batches differ in size: {sizes}") from error
    if 0 in samples:
        raise InputError("the batch is empty")
    for name, value in (("P", P), ("q", q), ("A", A)):
        if value is not None:
            require_finite(_entries(value), name)
    lower, upper = _batch(lower, samples, 1), _batch(upper, samples, 1)
    _require_ordered(lower, upper)
    q = _batch(q, samples, 1).expand(math.prod(samples), n)
    return ProgramData(
        _matrices(P, samples), q, _matrices(A, samples), lower, upper, samples, has_rows
    )


def as_torch(matrix: Any, like: Tensor) -> Any:
    if matrix is None or isinstance(matrix, Tensor):
        return matrix
    return as_sparse_tensor(matrix, "the matrix").to(like.device, like.dtype)


def _alike(given: dict[str, Any]) -> dict[str, Any]:
    """In the widest floating dtype that an array has, and on the device of the tensors."""
    devices = {x.device for x in given.values() if isinstance(x, Tensor) and x.ndim}
    if len(devices) > 1:
        raise InputError(f"the arguments are on several devices: {sorted(map(str, devices))}")
    parts, dtypes = {}, []
    for name, value in given.items():
        if isinstance(value, list | tuple) and is_sparse_matrix(value):
            value = as_sparse_tensor(value, name)
        is_sparse = hasattr(value, "tocsr")
        if is_sparse and name not in ("P", "A"):
            value, is_sparse = value.toarray(), False
        part = as_tensor(np.empty(1, value.dtype) if is_sparse else value, name)
        if part.is_complex():
            raise InputError(f"{name} must be real")
        if part.is_floating_point() and part.ndim and not isinstance(value, list | tuple):
            dtypes.append(part.dtype)
        parts[name] = _compressed(value) if is_sparse else part
    dtype = reduce(torch.promote_types, dtypes, torch.float32) if dtypes else torch.float64
    device = next(iter(devices), None)
    return {key: x.to(device, dtype) if isinstance(x, Tensor) else x for key, x in parts.items()}


def _compressed(matrix: Any) -> Any:
    rows = matrix.tocsr(copy=True).astype(np.float64, copy=False)
    rows.sum_duplicates()
    return rows


def _entries(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        return torch.from_numpy(value.data)
    return value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()


def _rows(value: Tensor, length: int, name: str) -> Tensor:
    if value.ndim == 0:
        return value.expand(length)
    if value.shape == (length, 1) and length > 1:  # a column, as MATLAB keeps a vector
        return value[:, 0]
    if value.shape[-1] != length:
        raise InputError(f"{name} must have shape (..., {length}), not {tuple(value.shape)}")
    return value


def _batch(value: Tensor, samples: tuple[int, ...], ndim: int) -> Tensor:
    shape = value.shape[-ndim:]
    if value.numel() == shape.numel():
        return value.reshape(1, *shape)
    return value.expand(*samples, *shape).reshape(-1, *shape)


def _matrices(matrix: Any, samples: tuple[int, ...]) -> Any:
    if matrix is None or matrix.ndim == 2:
        return matrix
    if (
        matrix.layout != torch.strided
        and matrix.shape[:-2] == samples
        and matrix.numel() > _MOST_DENSE
    ):
        return (
            matrix.to_sparse_coo().coalesce()
            if len(samples) == 1 < len(matrix)
            else _matrices(matrix.to_dense(), samples)
        )
    batch = _batch(matrix if matrix.layout == torch.strided else matrix.to_dense(), samples, 2)
    return batch[0] if len(batch) == 1 else batch


def _require_ordered(lower: Tensor, upper: Tensor) -> None:
    is_fine = (lower <= upper) & (lower < NO_BOUND) & (upper > -NO_BOUND)
    if is_traced(is_fine) or is_fine.all():
        return
    sample, row = (~is_fine).nonzero()[0].tolist()
    low, high = (x.expand_as(is_fine)[sample, row].item() for x in (lower, upper))
    where = f"row {row}" + (f" of sample {sample}" if len(is_fine) > 1 else "")
    if 0 < low - high < 1e-5 * abs(high):
        raise InputError(
            f"the lower bound is {low - high:.2g} above the upper bound {high:g} in {where}"
        )
    if low > high:
        raise InputError(f"the lower bound {low:g} is above the upper bound {high:g} in {where}")
    raise InputError(f"no number lies between the bounds {low:g} and {high:g} in {where}")
