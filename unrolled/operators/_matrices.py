"""Explicit matrices, shared by the batch and acting on the last dimension."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_floating
from unrolled._utils.tensors import Scalar, epsilon, full_precision, needs_gradient, per_sample
from unrolled.errors import InputError
from unrolled.operators._base import Operator
from unrolled.operators._bases import SingularBasis, Spectrum


class Factors(NamedTuple):
    left: Tensor
    values: Tensor
    right: SingularBasis


class Dense(Operator):
    """A matrix that the whole batch shares, acting on the last dimension.

        x ↦ matrix·x

    One SVD, made at first need and kept, serves every penalty. Choose it while that is affordable.

    Args:
        matrix: (m, n), real or complex.
    """

    def __init__(self, matrix: Tensor) -> None:
        require_data(matrix, "the matrix")
        _require_two_dimensions(matrix)
        self.matrix = matrix
        self._svd: Factors | None = None

    def __call__(self, x: Tensor) -> Tensor:
        _require_compatible(self.matrix, x)
        with full_precision(x):
            return x @ self.matrix.T

    def adjoint(self, y: Tensor) -> Tensor:
        _require_compatible(self.matrix, y, dim=0)
        with full_precision(y):
            return y @ self.matrix.conj()

    def norm(self, like: Tensor) -> Scalar:
        left, values, right = self.svd()
        if needs_gradient(self.matrix):
            return torch.vdot(left[:, 0], self(right.rows[:1].conj())[0]).real
        return values[0]

    def svd(self) -> Factors:
        """The thin SVD, which is computed once and carries no gradient."""
        if self._svd is None:
            matrix = self.matrix.detach()
            # LAPACK is faster on a tall matrix than on its transpose.
            wide = matrix.shape[0] < matrix.shape[1]
            u, values, vh = torch.linalg.svd(matrix.mH if wide else matrix, full_matrices=False)
            left, right = (vh.mH, u.mH) if wide else (u, vh)
            values = values * (values > values[0] * epsilon(matrix) * 8)
            self._svd = Factors(left.resolve_conj(), values, SingularBasis(right.resolve_conj()))
        return self._svd

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        _, values, right = self.svd()
        null_space = int(values.shape[0] < self.matrix.shape[1])
        return Spectrum(right, torch.nn.functional.pad(values.square(), (0, null_space)))

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        if needs_gradient(self.matrix):
            return None
        # Solving for the correction avoids the cancellation that a large weight would cause.
        left, values, right = self.svd()
        weighted = values * per_sample(weight, centre)
        with full_precision(centre):
            misfit = target @ left.conj() - (centre @ right.rows.T) * values
            return centre + (misfit * (weighted / (1 + weighted * values))) @ right.rows.conj()


class Sparse(Operator):
    """A sparse matrix that the whole batch shares, acting on the last dimension.

        x ↦ matrix·x

    Choose it when the matrix is too large for `Dense`. Its solves are by conjugate gradients.

    Args:
        matrix: (m, n), in one of PyTorch's sparse layouts.
    """

    def __init__(self, matrix: Tensor) -> None:
        require_floating(matrix, "the matrix")
        _require_two_dimensions(matrix)
        self.matrix = matrix.to_sparse_coo().coalesce()
        if self.matrix.values().numel():
            require_data(self.matrix.values(), "the matrix")
        self._transposed = self.matrix.t().coalesce()

    def __call__(self, x: Tensor) -> Tensor:
        _require_compatible(self.matrix, x)
        return _sparse_product(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        _require_compatible(self.matrix, y, dim=0)
        return _sparse_product(self._transposed, y.conj()).conj().resolve_conj()


def _sparse_product(matrix: Tensor, x: Tensor) -> Tensor:
    with full_precision(x):
        columns = torch.sparse.mm(matrix, x.reshape(-1, x.shape[-1]).T)
    return columns.T.reshape(*x.shape[:-1], -1)


def _require_two_dimensions(matrix: Tensor) -> None:
    if matrix.ndim != 2:
        raise InputError(f"the matrix must have shape (m, n), not {tuple(matrix.shape)}")


def _require_compatible(matrix: Tensor, x: Tensor, dim: int = 1) -> None:
    if x.shape[-1] != matrix.shape[dim]:
        raise InputError(
            f"the matrix has {matrix.shape[dim]} {('rows', 'columns')[dim]}, "
            f"but the vectors have {x.shape[-1]} entries"
        )
    if x.dtype != matrix.dtype:
        raise InputError(f"the matrix is {matrix.dtype}, but its input is {x.dtype}")
