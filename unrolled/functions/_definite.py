"""Whether a matrix is symmetric and positive semidefinite, as far as its rounding can tell."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import as_array
from unrolled.errors import InputError
from unrolled.operators import SymmetricFactors

_MOST_ASYMMETRY = 1e-3
_MOST_DENSE = 250  # below this, sparse factors cost more to set up than dense ones to make
# Shares of the diagonal. Data that were stored with six digits need the last.
_SHIFTS = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4)


def on_host(matrix: Any) -> Any:
    """A NumPy array or SciPy's compressed rows, in double precision.

    A batch of sparse matrices becomes the blocks on the diagonal of one.
    """
    if not isinstance(matrix, Tensor):
        return matrix
    matrix = matrix.detach().to("cpu", torch.float64)
    if matrix.layout == torch.strided:
        return as_array(matrix)
    import scipy.sparse

    matrix = matrix.to_sparse_coo().coalesce()
    places, shape = matrix.indices().numpy(), np.array(matrix.shape)
    if matrix.ndim == 3:
        places, shape = places[1:] + places[0] * shape[1:, None], shape[0] * shape[1:]
    return scipy.sparse.csr_array((matrix.values().numpy(), tuple(places)), tuple(shape))


def definite_shift(matrix: Any) -> float:
    """The share of its diagonal that makes P positive definite. P comes from `on_host`."""
    is_definite = _dense_test(matrix) if isinstance(matrix, np.ndarray) else _sparse_test(matrix)
    for shift in _SHIFTS:
        if is_definite(shift):
            return shift
    raise InputError("P is indefinite: it has a negative eigenvalue, so the problem is not convex")


def _dense_test(matrix: Any) -> Callable[[float], bool]:
    scale = _scale(matrix.diagonal(0, -2, -1))
    even = matrix * scale[..., None] * scale[..., None, :]
    _require_symmetric(even - even.swapaxes(-1, -2))
    identity = np.eye(even.shape[-1])
    return lambda shift: (
        not torch.linalg.cholesky_ex(torch.from_numpy(even + shift * identity)).info.any()
    )


def _sparse_test(matrix: Any) -> Callable[[float], bool]:
    import scipy.sparse

    rows, columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    if (rows == columns).all() and (matrix.data >= 0).all():
        return lambda shift: True
    is_used = np.zeros(matrix.shape[0], bool)
    is_used[rows] = is_used[columns] = True
    if (size := is_used.sum()) <= _MOST_DENSE:
        block, place = np.zeros((size, size)), is_used.cumsum() - 1
        block[place[rows], place[columns]] = matrix.data
        return _dense_test(block)
    even, scale = matrix.copy(), _scale(matrix.diagonal())
    even.data *= scale[rows] * scale[columns]
    _require_symmetric((even - even.T).data)

    def is_definite(shift: float) -> bool:
        shifted = scipy.sparse.triu(even + shift * scipy.sparse.eye_array(len(scale)), format="csc")
        try:
            return SymmetricFactors(shifted).is_definite()
        except (RuntimeError, ValueError):  # a pivot was zero
            return False

    return is_definite


def _scale(diagonal: Any) -> Any:
    largest = np.abs(diagonal).max(-1, keepdims=True)
    return (diagonal.clip(min=0) + 1e-10 * largest + 1e-150) ** -0.5


def _require_symmetric(differences: Any) -> None:
    if np.abs(differences).max(initial=0) > _MOST_ASYMMETRY:
        raise InputError("P is not symmetric; give the whole matrix, not one triangle")
