"""Explicit matrices, which act on the last dimension."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.caches import kept, once
from unrolled._utils.checks import require_data, require_floating
from unrolled._utils.derivatives import with_derivative
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    epsilon,
    full_precision,
    is_traced,
    needs_gradient,
    per_sample,
    root,
)
from unrolled.errors import InputError, NotApplicableError
from unrolled.operators._base import CONVERTERS, Identity, Operator
from unrolled.operators._bases import SingularBasis, Spectrum, product
from unrolled.operators._external import External, is_external

_MOST_COPIED = 500_000  # entries


class Factors(NamedTuple):
    left: Tensor
    values: Tensor
    right: SingularBasis


class Dense(Operator):
    """A matrix that acts on the last dimension.

        x ↦ matrix·x

    One SVD serves every penalty. It is made at first need, and again if the matrix changes. Choose
    this operator while that is affordable.

    Args:
        matrix: (m, n) for the whole batch, or (N, m, n) for one to each sample; real or complex.
    """

    def __init__(self, matrix: Tensor) -> None:
        require_data(matrix, "the matrix")
        if matrix.ndim not in (2, 3):
            raise InputError(
                f"the matrix must have shape (m, n) or (N, m, n), not {tuple(matrix.shape)}"
            )
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        _require_compatible(self.matrix, x)
        with full_precision(x):
            return product(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        _require_compatible(self.matrix, y, dim=-2)
        with full_precision(y):
            return product(y, self.matrix.conj())

    def norm(self, like: Tensor) -> Scalar:
        left, values, right = self.svd()
        if not needs_gradient(self.matrix):
            return values[..., 0]
        size = (left[..., :1].mH @ self.matrix @ right.rows[..., :1, :].mH).real[..., 0, 0]
        return with_derivative(size, size, torch.clone, "a matrix's norm")

    def svd(self) -> Factors:
        """The thin SVD, which is kept and carries no gradient."""
        return kept(self, "_factors", self._factorised, self.matrix)

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        _, values, right = self.svd()
        null_space = int(values.shape[-1] < self.matrix.shape[-1])
        squares = torch.nn.functional.pad(values.square(), (0, null_space))
        return Spectrum(right, _along_last(squares, like), needs_gradient(self.matrix))

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        if needs_gradient(self.matrix):
            return None
        # Solving for the correction avoids the cancellation that a large weight would cause.
        with full_precision(centre):
            parts = partial(self._ridge_parts, target, centre)
            seen, values, into, back = once(target, (self, centre.ndim), parts)
            weighted = values * per_sample(weight, centre)
            misfit = torch.addcmul(seen, product(centre, into), values, value=-1)
            return centre + product(misfit * (weighted / (1 + weighted * values)), back)

    def _ridge_parts(self, target: Tensor, like: Tensor) -> tuple[Tensor, ...]:
        left, values, right = self.svd()
        seen = product(target, left.conj())
        return seen, _along_last(values, like), right.rows.mT, right.rows.conj()

    def _factorised(self) -> Factors:
        matrix = self.matrix.detach()
        # LAPACK is faster on a tall matrix than on its transpose.
        wide = matrix.shape[-2] < matrix.shape[-1]
        u, values, vh = torch.linalg.svd(matrix.mH if wide else matrix, full_matrices=False)
        left, right = (vh.mH, u.mH) if wide else (u, vh)
        values = values * (values > values[..., :1] * epsilon(matrix) * 8)
        return Factors(left.resolve_conj(), values, SingularBasis(right.resolve_conj()))


class Sparse(Operator):
    """A sparse matrix that the whole batch shares, acting on the last dimension.

        x ↦ matrix·x

    Choose it when the matrix is too large for `Dense`. Beyond 1,000 columns, its solves are by
    conjugate gradients.

    Args:
        matrix: (m, n), in one of PyTorch's sparse layouts.
    """

    def __init__(self, matrix: Tensor) -> None:
        require_floating(matrix, "the matrix")
        if matrix.ndim != 2:
            raise InputError(f"the matrix must have shape (m, n), not {tuple(matrix.shape)}")
        self.matrix = matrix.to_sparse_coo().coalesce()
        if self.matrix.values().numel():
            require_data(self.matrix.values(), "the matrix")

    def __call__(self, x: Tensor) -> Tensor:
        _require_compatible(self.matrix, x)
        if (dense := self._dense(x)) is not None:
            with full_precision(x):
                return x @ dense.mT
        return _sparse_product(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        _require_compatible(self.matrix, y, dim=-2)
        if (dense := self._dense(y)) is not None:
            with full_precision(y):
                return y @ dense.conj()
        transposed = once(self, "transposed", lambda: self.matrix.t().coalesce())
        return _sparse_product(transposed, y.conj()).conj().resolve_conj()

    def _dense(self, x: Tensor) -> Tensor | None:
        """A copy of a small matrix, as PyTorch's sparse products are slow on a batch."""
        is_worth_it = math.prod(self.matrix.shape) <= _MOST_COPIED and len(x) > 1
        if not is_worth_it or needs_gradient(self.matrix) or is_traced(x):
            return None
        return kept(self, "_copy", self.matrix.to_dense, self.matrix.values())


class SparseBatch(Sparse):
    """A sparse matrix (N, m, n) for each sample."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.to_sparse_coo().coalesce()

    def __call__(self, x: Tensor) -> Tensor:
        return self._product(x, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, -2)

    def _product(self, x: Tensor, dim: int) -> Tensor:
        _require_compatible(self.matrix, x, dim)
        places, (count, *_), length = (
            self.matrix.indices(),
            self.matrix.shape,
            self.matrix.shape[-3 - dim],
        )
        terms = self.matrix.values() * x.expand(count, -1)[places[0], places[dim]]
        sums = x.new_zeros(count * length).index_add(
            0, places[0] * length + places[-3 - dim], terms
        )
        return sums.reshape(count, length)


class SquareRoot(Operator):
    """Stands for any R with RᵀR = P, where only that product is needed."""

    def __init__(self, square: Dense | Sparse) -> None:
        self.square = square

    def __call__(self, x: Tensor) -> Tensor:
        raise NotApplicableError("a quadratic's matrix has no square root here")

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram(self, x: Tensor) -> Tensor:
        if not needs_gradient(self.square.matrix):
            return self.square(x)
        return (self.square(x) + self.square.adjoint(x)) / 2  # so that P's gradient is symmetric

    def norm(self, like: Tensor) -> Scalar:
        return root(as_real(self.square.norm(like), like))

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        if isinstance(self.square, Sparse):
            return None
        _, values, right = self.square.svd()
        return Spectrum(right, _along_last(values, like), needs_gradient(self.square.matrix))


def as_operator(value: Any) -> Operator:
    if value is None:
        return Identity()
    if isinstance(value, np.ndarray):
        value = as_tensor(value, "the matrix")
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            return Dense(value)
        return SparseBatch(value) if value.ndim == 3 else Sparse(value)
    return value if hasattr(value, "adjoint") and not is_external(value) else External(value)


CONVERTERS.append(as_operator)


def selected_matrices(operator: Dense, samples: Tensor) -> Dense:
    """Those of a matrix for each sample, with their factors."""
    fewer, (left, values, right) = Dense(operator.matrix[samples]), operator.svd()

    def factors() -> Factors:
        return Factors(left[samples], values[samples], SingularBasis(right.rows[samples]))

    kept(fewer, "_factors", factors, fewer.matrix)
    return fewer


def _along_last(values: Tensor, like: Tensor) -> Tensor:
    """A row of values, or one for each sample, shaped to broadcast against `like`."""
    return values if values.ndim == 1 else values.reshape(len(values), *[1] * (like.ndim - 2), -1)


def _sparse_product(matrix: Tensor, x: Tensor) -> Tensor:
    with full_precision(x):
        columns = torch.sparse.mm(matrix, x.reshape(-1, x.shape[-1]).T)
    return columns.T.reshape(*x.shape[:-1], -1)


def _require_compatible(matrix: Tensor, x: Tensor, dim: int = -1) -> None:
    if x.shape[-1] != matrix.shape[dim]:
        raise InputError(
            f"the matrix has {matrix.shape[dim]} {('rows', 'columns')[dim]}, "
            f"but the vectors have {x.shape[-1]} entries"
        )
    if matrix.ndim == 3 and len(matrix) != len(x) and 1 not in (len(matrix), len(x)):
        raise InputError(f"there are {len(matrix)} matrices for {len(x)} samples")
    if x.dtype != matrix.dtype:
        raise InputError(f"the matrix is {matrix.dtype}, but its input is {x.dtype}")
