"""Sparse recovery."""

from typing import ClassVar

import torch
from torch import Tensor

from unrolled._utils.checks import one_per_sample
from unrolled._utils.tensors import Scalar, inner, largest, per_sample, ratio, squared, times, total
from unrolled.functions import L1, AffineSet, LeastSquares, PositiveL1
from unrolled.operators import Dense, Operator
from unrolled.problems import Constrained, Estimate, relative_gap, selected_operator


class Lasso(Constrained):
    """The lasso, split as x − y = 0. The answer is y, whose zeros are exact.

        minimise ½‖Ax − b‖² + weight·‖x‖₁

    Choose it to run or train layers on the lasso, or when A is an operator; `unrolled.lasso` is the
    fast solver. Its level is the weight over the least weight at which the solution is zero.

    Args:
        A: An operator, or a matrix (m, n).
        b: The batch of right-hand sides, (N, m).
        weight: A number, or one for each sample.
        positive: Whether no entry of x may be negative.
    """

    f: LeastSquares
    weight: Tensor
    has_gap = True
    answers_with_y = True
    input_names: ClassVar = {"f.target": "b"}

    def __init__(
        self, A: Operator | Tensor, b: Tensor, weight: Scalar, positive: bool = False
    ) -> None:
        f = LeastSquares(b, A)
        self.weight = one_per_sample(weight, b, "weight")
        self.positive = positive
        pull = f.back_projection
        g = (PositiveL1 if positive else L1)(per_sample(self.weight, pull))
        super().__init__(f, g, x=torch.zeros_like(pull))
        self.level = ratio(self.weight, largest(pull.abs()))
        if isinstance(f.operator, Dense):
            f.operator.svd()  # an SVD synchronises a GPU, so it must precede the layers

    def gap(self, estimate: Estimate) -> Tensor:
        answer = self.answer(estimate)
        primal = self.objective(answer)
        dual = self._dual_from(answer)
        if answer is not estimate.x:
            dual = torch.maximum(dual, self._dual_from(estimate.x))
        return relative_gap(primal - dual, primal)

    def _dual_from(self, x: Tensor) -> Tensor:
        """The dual objective at the misfit of `x`, scaled to be feasible."""
        misfit = self.f.misfit(x)
        scaled = times(self.g.dual_scale(-self.f.operator.adjoint(misfit)), misfit)
        return -total(squared(scaled)) / 2 - inner(scaled, self.f.target)

    def select_samples(self, samples: Tensor) -> "Lasso | None":
        A = selected_operator(self.f.operator, samples, self.start.x)
        if A is None:
            return None
        return Lasso(A, self.f.target[samples], self.weight[samples], self.positive)


class BasisPursuit(Constrained):
    """The solution of a linear system that has the least ℓ1 norm.

        minimise ‖x‖₁  subject to  Ax = b

    Choose it for sparse recovery with no noise. The answer meets the constraint to rounding.

    Args:
        A: An operator, or a matrix (m, n).
        b: The batch of right-hand sides, (N, m).
    """

    f: AffineSet
    has_gap = True

    def __init__(self, A: Operator | Tensor, b: Tensor) -> None:
        f = AffineSet(A, b)
        super().__init__(f, L1(), x=f.least_norm_solution(b))

    def dual_objective(self, z: Tensor) -> Tensor:
        # Only a multiplier in the row space of A gives a finite bound.
        z = self.f.least_norm_solution(self.f.operator(z))
        return self.g.dual_scale(z) * inner(z, self.f.least_norm_solution(self.f.target))

    def select_samples(self, samples: Tensor) -> "BasisPursuit | None":
        A = selected_operator(self.f.operator, samples, self.start.x)
        return None if A is None else BasisPursuit(A, self.f.target[samples])
