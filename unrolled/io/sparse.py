"""Sparse matrices from files, whose indices SciPy's compiled code would follow anywhere."""

import math
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.io.limits import require_few_values


def checked(matrix: Any, most_values: int, keep_sparse: bool) -> Any:
    """A sparse matrix has its indices checked, and is then kept or made dense."""
    if isinstance(matrix, np.ndarray):
        require_few_values(matrix.size, most_values)
        return matrix
    sides = list(map(int, matrix.shape))
    require_few_values(max(matrix.nnz, *sides) if keep_sparse else math.prod(sides), most_values)
    require_valid_indices(matrix)
    return matrix.tocsc() if keep_sparse else matrix.toarray()


def require_valid_indices(matrix: Any) -> None:
    if not hasattr(matrix, "indptr") or matrix.ndim != 2:  # other layouts check themselves
        return
    rows, columns = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
    limit = rows if matrix.format == "csc" else columns
    starts = matrix.indptr
    indices = matrix.indices
    ordered = starts[0] == 0 and (starts[1:] >= starts[:-1]).all() and starts[-1] <= len(indices)
    if not ordered or (len(indices) and not 0 <= indices.min() <= indices.max() < limit):
        raise InputError(f"its indices do not fit a sparse matrix of shape {matrix.shape}")
