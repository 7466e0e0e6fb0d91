"""A regression's data as people hold them, reduced to a plain lasso and back."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor, is_in_columns, require_system
from unrolled._utils.checks import require_finite, require_floating
from unrolled._utils.tensors import inner, needs_gradient, ratio, widened
from unrolled.errors import InputError
from unrolled.io.sparse import require_valid_indices
from unrolled.operators import Operator, as_operator, is_external, on_samples
from unrolled.sparse.design import Design, Implicit, columns_of

_ROWS_SEEN, _LEVEL = 16, 0.1


class Regression:
    """A and b, with the columns' weights and the intercept.

    Its "coefficients" are x, and then the intercept if there is one.
    """

    def __init__(self, A: object, b: object, feature_weights: object, fit_intercept: bool) -> None:
        matrix, vectors = _as_system(A, as_tensor(b, "b"))
        self.unknown = getattr(matrix, "unknown", matrix.shape[1:])
        entries = _entries(matrix)
        self.is_column = hasattr(A, "shape") and matrix.ndim == 2
        self.is_column = self.is_column and is_in_columns(vectors, matrix.shape[0])
        vectors = vectors.T.squeeze(0) if self.is_column else vectors
        require_system(matrix.shape, entries.device, vectors)
        dtype = torch.promote_types(entries.dtype, vectors.dtype)
        self.dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
        require_floating(vectors.to(self.dtype), "b")
        if feature_weights is not None:  # or else the solver's first pass over A finds out
            require_finite(entries, "A")
        require_finite(vectors, "b")
        if self.dtype.is_complex and not isinstance(matrix, Tensor | Implicit):
            matrix = torch.from_numpy(matrix.toarray())
        if isinstance(matrix, Tensor) and (self.dtype.is_complex or matrix.dtype != torch.float32):
            matrix = matrix.to(torch.promote_types(self.dtype, torch.float64))
        self.matrix, self.samples, self.has_intercept = matrix, vectors.shape[:-1], fit_intercept
        self.b = widened(vectors.to(self.dtype)).reshape(-1, matrix.shape[0])
        if isinstance(matrix, Implicit):  # a real x may give complex data
            self.dtype = entries.dtype

        self.weights = None if feature_weights is None else self._checked(feature_weights)
        self.unpenalised = torch.zeros(0, dtype=torch.long, device=self.b.device)
        free, scale = [], None
        if self.weights is not None:
            scale = ratio(torch.ones_like(self.weights), self.weights)
            self.unpenalised = (self.weights == 0).nonzero()[:, 0]
            free += [columns_of(matrix, self.unpenalised)] * bool(len(self.unpenalised))
        free += [torch.ones_like(self.b[:1])] * fit_intercept
        matrix = _without_large_offsets(matrix) if fit_intercept else matrix
        self.design = Design(matrix, scale, torch.cat(free).T if free else None)

    @property
    def needs_gradient(self) -> bool:
        return needs_gradient(self.matrix, self.b, self.weights)

    def reduced_start(self, start: object) -> Tensor:
        x = as_tensor(start, "start").detach().to(self.b.device)
        columns = self.matrix.shape[1]
        x = self._flat(x)
        x = x.T.squeeze(0) if self.is_column and x.shape == (columns, len(self.b)) else x
        if (
            x.shape not in ((columns,), (*self.samples, columns))
            or x.is_complex() > self.dtype.is_complex
        ):
            raise InputError(f"start must be like the answer, not {x.dtype} {tuple(x.shape)}")
        require_finite(x, "start")
        x = (
            widened(x.to(torch.promote_types(x.dtype, self.dtype)))
            .reshape(-1, columns)
            .expand(len(self.b), -1)
        )
        return x if self.weights is None else x * self.weights.detach()

    def coefficients(self, reduced: Tensor) -> Tensor:
        """From a solution of the plain lasso on `design`."""
        x = reduced if self.design.scale is None else reduced * self.design.scale
        if self.design.free is None:
            return x
        free, count = (self.b - self._predicted(x)) @ self.design.fit.T, len(self.unpenalised)
        return torch.cat([x.index_copy(1, self.unpenalised, free[:, :count]), free[:, count:]], 1)

    def objective(self, coefficients: Tensor, samples: Tensor, weight: Tensor) -> Tensor:
        x = coefficients[:, : self.matrix.shape[1]]
        misfit = self.b[samples % len(self.b)] - self._predicted(x)
        misfit = misfit - coefficients[:, -1:] if self.has_intercept else misfit
        sizes = x.abs() if self.weights is None else x.abs() * self.weights
        return inner(misfit, misfit) / 2 + weight * sizes.sum(1)

    def _flat(self, x: Tensor) -> Tensor:
        count = len(self.unknown)
        return x.flatten(-count) if count and x.shape[-count:] == tuple(self.unknown) else x

    def _predicted(self, x: Tensor) -> Tensor:
        if not isinstance(self.matrix, Tensor):
            return as_operator(self.matrix)(x)
        used = (x.ne(0).any(0) | x.requires_grad).nonzero()[:, 0]
        return x[:, used] @ columns_of(self.matrix, used)

    def _checked(self, feature_weights: object) -> Tensor:
        weights, count = as_tensor(feature_weights, "feature_weights"), self.matrix.shape[1]
        if (weights := self._flat(weights)).shape != (count,):
            raise InputError(
                f"A has {count} columns, but feature_weights has shape {tuple(weights.shape)}"
            )
        if weights.is_complex() or not ((weights >= 0) & weights.isfinite()).all():
            raise InputError("feature_weights must be finite, real and not negative")
        return weights.to(self.b.device, torch.float64)


def _as_system(A: Any, b: Tensor) -> tuple[Any, Tensor]:
    """A matrix, with `b` as it is; or an operator, with each sample of `b` flat."""
    if hasattr(A, "tocsr") or not (isinstance(A, Operator) or is_external(A)):
        return _as_matrix(A), b
    b = b if b.is_floating_point() or b.is_complex() else b.double()
    if hasattr(A, "shape") and b.ndim == 2 and len(b) == A.shape[0] != b.shape[1]:  # as columns
        return Implicit(on_samples(A, b.T, is_whole=False)), b
    posed = on_samples(A, b, is_whole=False)
    return Implicit(posed), b.reshape(*posed.samples, -1)


def _without_large_offsets(matrix: Any) -> Any:
    """For the solvers, which take a column's mean out of each product, and lose its digits there.

    Only nearly constant columns, such as timestamps, are changed, so that others cost no copy.
    """
    if isinstance(matrix, Implicit):
        return matrix
    rows = matrix.shape[0]
    if isinstance(matrix, Tensor):
        some = matrix.detach()[:: 1 + rows // _ROWS_SEEN]
        is_level = (some - some[0]).abs().amax(0) < _LEVEL * some[0].abs()
        return widened(matrix) - some[0] * is_level if is_level.any() else matrix
    places = matrix.indptr[:-1][np.diff(matrix.indptr) == rows, None] + np.arange(rows)
    full = matrix.data[places].astype(float)
    if (is_level := np.ptp(full, axis=1) < _LEVEL * np.abs(full[:, 0])).any():
        matrix = matrix.astype(float)
        matrix.data[places[is_level]] -= full[is_level, :1]
    return matrix


def _entries(matrix: Any) -> Tensor:
    if isinstance(matrix, Implicit):
        return matrix.like
    return matrix if isinstance(matrix, Tensor) else as_tensor(matrix.data, "A")


def _as_matrix(A: Any) -> Any:
    """A dense tensor on the caller's memory, or SciPy's compressed columns."""
    if isinstance(A, Tensor) and A.layout != torch.strided:
        if A.requires_grad or A.device.type != "cpu" or A.ndim != 2:
            return A.to_dense()
        from scipy.sparse import coo_matrix

        A = A.to_sparse_coo().coalesce()
        A = coo_matrix((A.values().numpy(), tuple(A.indices().numpy())), tuple(A.shape))
    sparse = sys.modules.get("scipy.sparse")  # whoever has such a matrix has imported it
    if sparse is not None and sparse.issparse(A):
        require_valid_indices(A)
        return _canonical(A.tocsc()) if A.ndim == 2 else as_tensor(A.toarray(), "A")
    array = np.asarray(A) if hasattr(A, "to_numpy") else A
    array = A if getattr(array, "dtype", None) is np.dtype(object) else array
    if isinstance(array, np.ndarray) and array.ndim == 2 and array.flags.f_contiguous:
        return as_tensor(array.T, "A").T
    return as_tensor(array, "A")


def _canonical(matrix: Any) -> Any:
    """With each entry once."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
