"""A regression's matrix, as the lasso's solvers see it, without a copy of the user's."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from unrolled._utils.tensors import widened
from unrolled.errors import InputError
from unrolled.operators import OnSamples, Operator, as_operator

_MOST_MADE_DENSE = 2**22
_BLOCK = 2**18  # values; a block converted to float64 stays in the cache


class Implicit(Operator):
    """An operator as a matrix that is never formed: on flat samples, in double precision."""

    ndim = 2

    def __init__(self, posed: OnSamples) -> None:
        self.operator, self.unknown = posed.operator, posed.unknown
        self.measured = tuple(posed.values.shape[1:])
        self.shape = math.prod(self.measured), math.prod(self.unknown)
        self.like = posed.operator.adjoint(posed.values[:1].detach())
        self._precision = torch.float64
        try:
            posed.operator(widened(self.like))
        except (InputError, RuntimeError):  # it holds tensors of its own dtype
            self._precision = self.like.real.dtype

    def __call__(self, x: Tensor) -> Tensor:
        return widened(self.operator(self._fitted(x, self.unknown))).reshape(len(x), -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return widened(self.operator.adjoint(self._fitted(y, self.measured))).reshape(len(y), -1)

    def _fitted(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        dtype = self._precision.to_complex() if x.is_complex() else self._precision
        return x.reshape(len(x), *shape).to(dtype)


class Design(Operator):
    """P·A·diag(scale), in double precision, acting on the last dimension.

    P removes what the unpenalised columns and the intercept can fit, and `scale` makes the other
    columns' weights equal. What is left is a plain lasso.

    Args:
        matrix: A, as a dense tensor, in SciPy's compressed columns, or `Implicit`.
        scale: One number for each column, or None for ones.
        free: The columns (m, k) that have no penalty, or None.
    """

    def __init__(self, matrix: Any, scale: Tensor | None, free: Tensor | None) -> None:
        self.matrix, self.scale, self.shape = matrix, scale, tuple(matrix.shape)
        self.is_implicit = isinstance(matrix, Implicit)
        self.is_sparse = not (isinstance(matrix, Tensor) or self.is_implicit)
        self.free = free
        if free is not None:
            lengths = free.detach().norm(dim=0).clamp(min=1e-300)
            self.fit = torch.linalg.pinv(free / lengths) / lengths[:, None]

    def projected(self, rows: Tensor) -> Tensor:
        """P on each of these vectors."""
        return rows if self.free is None else rows - (rows @ self.fit.T) @ self.free.T

    def __call__(self, x: Tensor) -> Tensor:
        return self.projected(self._products(x if self.scale is None else x * self.scale))

    def adjoint(self, y: Tensor) -> Tensor:
        pull = self._products.adjoint(self.projected(y))
        return pull if self.scale is None else pull * self.scale

    @cached_property
    def _products(self) -> Operator:
        return as_operator(widened(self.matrix) if isinstance(self.matrix, Tensor) else self.matrix)

    def for_layers(self) -> "Design | Tensor":
        """The matrix where that is affordable, as its SVD makes ADMM fast; or else itself."""
        is_large = self.is_sparse and math.prod(self.shape) > _MOST_MADE_DENSE
        return self if self.is_implicit or is_large else self.dense()

    def dense(self) -> Tensor:
        matrix = torch.from_numpy(self.matrix.toarray()) if self.is_sparse else self.matrix
        matrix = self.projected(widened(matrix).T).T
        return matrix if self.scale is None else matrix * self.scale

    @cached_property
    def basis(self) -> Tensor:
        """Orthonormal columns that span what P removes."""
        assert self.free is not None
        free = self.free.detach()
        vectors, sizes, _ = torch.linalg.svd(free / free.norm(dim=0).clamp(min=1e-300), False)
        return vectors[
            :, sizes > sizes[0] * max(free.shape) * torch.finfo(sizes.dtype).eps
        ].contiguous()

    def pull(self, misfit: Tensor) -> Tensor:
        """The adjoint on one `misfit` that is projected already: one pass over A."""
        if self.is_implicit or misfit.is_complex():
            return self.adjoint(misfit[None])[0]
        if self.is_sparse:
            pull = torch.from_numpy(self.matrix.T @ misfit.numpy())
        elif self.matrix.dtype == misfit.dtype:
            pull = misfit @ self.matrix
        else:
            height = max(1, _BLOCK // self.shape[1])
            pull = misfit.new_zeros(self.shape[1])
            for part, block in zip(misfit.split(height), self.matrix.split(height), strict=True):
                pull.addmv_(block.double().T, part)
        return pull if self.scale is None else pull * self.scale


def columns_of(matrix: Any, numbers: Tensor) -> Tensor:
    """Those columns of a dense or sparse matrix, one to a row, in double precision."""
    if isinstance(matrix, Implicit):
        return matrix(one_hot(numbers, matrix.shape[1]).to(widened(matrix.like)))
    if not isinstance(matrix, Tensor):
        return widened(torch.from_numpy(matrix[:, numbers.numpy()].T.toarray()))
    if matrix.stride(0) == 1:
        return widened(matrix.T.index_select(0, numbers))
    return widened(matrix.gather(1, numbers.expand(len(matrix), -1))).T
