"""Sparse matrices from files, whose indices SciPy's compiled code would follow anywhere."""

import math
from typing import Any

import numpy as np

from unrolled.errors import InputError
from unrolled.io.limits import require_few_values
from unrolled.io.picture import Pixels


def densified(matrix: Any, most_values: int) -> Pixels:
    """The array itself, or a sparse matrix made dense once its indices are checked."""
    require_few_values(math.prod(map(int, matrix.shape)), most_values)
    if isinstance(matrix, np.ndarray):
        return matrix
    if hasattr(matrix, "indptr"):  # the other layouts check themselves when they are made
        rows, columns = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
        limit = rows if matrix.format == "csc" else columns
        starts, indices = matrix.indptr, matrix.indices
        ordered = starts[0] == 0 and (np.diff(starts) >= 0).all() and starts[-1] <= len(indices)
        if not ordered or ((indices < 0) | (indices >= limit)).any():
            raise InputError(f"its indices do not fit a sparse matrix of shape {matrix.shape}")
    dense: Pixels = matrix.toarray()
    return dense
