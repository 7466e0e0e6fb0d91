"""Models that recover sparse vectors."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled._utils.tensors import is_traced, ratio, root, squared
from unrolled.errors import InputError
from unrolled.models import Model, NetworkSpec, Posed, TaskSpec, warn_if_unlike
from unrolled.operators import Dense
from unrolled.sparse.problems import Lasso


class UnitColumns(NamedTuple):
    """A matrix as `operator`·diag(`lengths`). Made once, its SVD serves many batches."""

    operator: Dense
    lengths: Tensor

    @staticmethod
    def of(matrix: Tensor) -> "UnitColumns":
        lengths = root(squared(matrix).sum(0))
        return UnitColumns(Dense(ratio(matrix, lengths)), lengths)


class SparseRecovery(Model):
    """A model that recovers sparse vectors.

        b = Ax + noise

    Its network sees unit columns and right-hand sides of unit mean square, so that units do not
    matter. Call it directly to train it; `recover` also checks the answers.

    Args:
        task: What it is for, and what it was trained on.
        spec: The description from which its network is built.
    """

    def forward(self, A: Tensor, b: Tensor) -> Tensor:
        """x, (N, n), from the matrix `A`, (m, n), and the measurements `b`, (N, m)."""
        problem, units = self.pose(UnitColumns.of(A), b)
        return self.answer(problem) * units

    def _problem(self, *inputs: Any) -> Posed:
        (operator, lengths), b = inputs
        if self.task.operator_profile is not None and not (self.training or is_traced(b)):
            warn_if_unlike(matrix_profile(operator), self.task.operator_profile, "matrix")
        # Dividing by the peak first keeps the squares within floating-point range.
        peak = b.abs().amax(1, keepdim=True)
        size = peak * root(squared(ratio(b, peak)).mean(1, keepdim=True))
        problem = Lasso(operator, ratio(b, size), self.task.weight)
        return Posed(problem, size * ratio(torch.ones_like(lengths), lengths))


def require_suited(task: TaskSpec, spec: NetworkSpec) -> None:
    if spec.filters or spec.levels:
        raise InputError("filters and levels apply to images, not to sparse recovery")


def matrix_profile(unit_columns: Dense) -> list[float]:
    """The matrix's shape and its condition, on scales where the tolerance suits them."""
    values = unit_columns.svd().values
    rows, columns = unit_columns.matrix.shape
    typical = values[values > 0].quantile(0.1).item() if values[0] > 0 else 1.0
    return [math.log2(rows / columns) / 4, math.log2(max(values[0].item() / typical, 1)) / 4]
