"""A regression's matrix, as the lasso's solvers see it, without a copy of the user's."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

_BLOCK = 2**18  # values; a block converted to float64 stays in the cache


class Design:
    """P·A·diag(scale), in double precision, acting on the last dimension.

    P removes what the unpenalised columns and the intercept can fit, and `scale` makes the other
    columns' weights equal. What is left is a plain lasso.

    Args:
        matrix: A, as a dense tensor or in SciPy's compressed columns.
        scale: One number for each column, or None for ones.
        free: The columns (m, k) that have no penalty, or None.
    """

    def __init__(self, matrix: Any, scale: Tensor | None, free: Tensor | None) -> None:
        self.matrix, self.scale, self.shape = matrix, scale, tuple(matrix.shape)
        self.is_sparse = not isinstance(matrix, Tensor)
        self.free = free
        if free is not None:
            lengths = free.detach().norm(dim=0).clamp(min=1e-300)
            self.fit = torch.linalg.pinv(free / lengths) / lengths[:, None]

    def projected(self, rows: Tensor) -> Tensor:
        """P on each of these vectors."""
        return rows if self.free is None else rows - (rows @ self.fit.T) @ self.free.T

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
        """The adjoint on one real `misfit` that is projected already: one pass over A."""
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
    if not isinstance(matrix, Tensor):
        return widened(torch.from_numpy(matrix[:, numbers.numpy()].T.toarray()))
    if matrix.stride(0) == 1:
        return widened(matrix.T.index_select(0, numbers))
    return widened(matrix.gather(1, numbers.expand(len(matrix), -1))).T


def widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float64))
