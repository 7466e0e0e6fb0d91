"""Whether a matrix is symmetric and positive semidefinite, as far as its rounding can tell."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError

_MOST_ASYMMETRY = 1e-3
# Shares of the diagonal. Data that were stored with six digits need the last.
_SHIFTS = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4)


def on_host(matrix: Any) -> Any:
    """A NumPy array or SciPy's compressed rows, in double precision."""
    if not isinstance(matrix, Tensor):
        return matrix
    matrix = matrix.detach().to("cpu", torch.float64)
    if matrix.layout == torch.strided:
        return matrix.resolve_neg().numpy()
    import scipy.sparse

    matrix = matrix.to_sparse_coo().coalesce()
    entries = matrix.values().numpy(), tuple(matrix.indices().numpy())
    return scipy.sparse.csr_array(entries, tuple(matrix.shape))


def definite_shift(matrix: Any) -> float:
    """The share of its diagonal that makes P positive definite. P comes from `on_host`."""
    is_dense = isinstance(matrix, np.ndarray)
    diagonal = matrix.diagonal(0, -2, -1) if is_dense else matrix.diagonal()
    largest = np.abs(diagonal).max(-1, keepdims=True)
    scale = (diagonal.clip(min=0) + 1e-10 * largest + 1e-150) ** -0.5
    if is_dense:
        even = matrix * scale[..., None] * scale[..., None, :]
    else:
        even = matrix.copy()
        even.data *= np.repeat(scale, np.diff(even.indptr)) * scale[even.indices]
        if even.nnz == np.count_nonzero(diagonal) and (diagonal >= 0).all():
            return _SHIFTS[0]
    turned = even.swapaxes(-1, -2) if is_dense else even.T
    if abs(even - turned).max() > _MOST_ASYMMETRY:
        raise InputError("P is not symmetric; give the whole matrix, not one triangle")
    for shift in _SHIFTS:
        if _is_definite((even + turned) / 2, shift):
            return shift
    raise InputError("P is indefinite: it has a negative eigenvalue, so the problem is not convex")


def _is_definite(matrix: Any, shift: float) -> bool:
    size = matrix.shape[-1]
    if isinstance(matrix, np.ndarray):
        shifted = torch.from_numpy(matrix + shift * np.eye(size))
        return not torch.linalg.cholesky_ex(shifted).info.any()
    import qdldl
    import scipy.sparse

    try:
        factors = qdldl.Solver((matrix + shift * scipy.sparse.eye_array(size)).tocsc()).factors()
    except (RuntimeError, ValueError):  # a pivot was zero
        return False
    return bool((factors[1] > 0).all())
