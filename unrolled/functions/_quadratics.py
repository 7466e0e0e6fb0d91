"""Quadratic and linear functions, whose subproblems are linear solves."""

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_nonnegative
from unrolled._utils.tensors import Scalar, as_real, inner, norm, ratio, squared, times, total
from unrolled.errors import InputError
from unrolled.functions._base import Function, Quadratic, indicator
from unrolled.operators import Identity, Operator, solve_normal


class SquaredL2(Function):
    """The squared length, for ridge regression and Tikhonov regularisation.

        (weight/2)·‖x‖²

    Args:
        weight: A number, or one for each sample.
    """

    finite = coercive = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        require_nonnegative(weight, "weight")
        self.weight = weight

    def __call__(self, x: Tensor) -> Tensor:
        return total(squared(x)) * (self.weight / 2)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return times(1 / (1 + step * self.weight), x)

    def conjugate_value(self, u: Tensor) -> Tensor:
        weight, energy = as_real(self.weight, u), total(squared(u))
        return torch.where(weight > 0, ratio(energy, 2 * weight), indicator(energy, 0.0))

    def dual_scale(self, u: Tensor) -> Tensor:
        return super().dual_scale(u) * (self.weight > 0)

    def gradient(self, x: Tensor) -> Tensor:
        return times(self.weight, x)

    def smoothness(self, like: Tensor) -> Scalar:
        return self.weight

    def as_quadratic(self) -> Quadratic:
        return Quadratic(self.weight, Identity(), 0.0)


class Zero(SquaredL2):
    """The function that is zero everywhere. Use it for a block that has no cost of its own."""

    coercive = False

    def __init__(self) -> None:
        super().__init__(0.0)


class LeastSquares(Function):
    """The squared misfit to data, which is the data term for Gaussian noise.

        ½‖operator(x) − target‖²

    Its prox is solved directly where the operator allows, and otherwise by conjugate gradients.

    Args:
        target: The batch of data.
        operator: The linear map. The default is the identity.
    """

    finite = True

    def __init__(self, target: Tensor, operator: Operator | None = None) -> None:
        require_data(target, "the target")
        self.target = target
        self.operator = Identity() if operator is None else operator
        self.coercive = isinstance(self.operator, Identity)
        self.back_projection = self.operator.adjoint(target)

    def __call__(self, x: Tensor) -> Tensor:
        return total(squared(self.misfit(x))) / 2

    def misfit(self, x: Tensor) -> Tensor:
        """operator(`x`) − target."""
        predicted = self.operator(x)
        if self.target.shape not in (predicted.shape, (1, *predicted.shape[1:])):
            raise InputError(
                f"the target has shape {tuple(self.target.shape)}, "
                f"but the prediction has {tuple(predicted.shape)}"
            )
        return predicted - self.target

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        if isinstance(self.operator, Identity):
            return x - times(step / (1 + step), self.misfit(x))
        direct = self.operator.solve_ridge(self.target, x, step)
        if direct is not None:
            return direct
        return x - solve_normal([(step, self.operator)], 1.0, times(step, self.gradient(x)))

    def conjugate_value(self, u: Tensor) -> Tensor:
        if isinstance(self.operator, Identity):
            return total(squared(u)) / 2 + inner(u, self.target)
        x = solve_normal([(1.0, self.operator)], 0.0, u + self.back_projection)
        outside_range = norm(self.gradient(x) - u)
        return (
            inner(u, x)
            - self(x)
            + indicator(outside_range, 64 * (norm(u) + norm(self.back_projection)))
        )

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.misfit(x))

    def smoothness(self, like: Tensor) -> Scalar:
        return self.operator.norm(like) ** 2

    def as_quadratic(self) -> Quadratic:
        return Quadratic(1.0, self.operator, self.back_projection)


class Linear(Function):
    """A linear cost, for linear programs and bilinear games.

        ⟨slope, x⟩

    Args:
        slope: A batch of slopes, or a batch of one that every sample shares.
    """

    finite = True

    def __init__(self, slope: Tensor) -> None:
        require_data(slope, "the slope")
        self.slope = slope

    def __call__(self, x: Tensor) -> Tensor:
        return inner(self.slope, x)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x - times(step, self.slope.expand_as(x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        return indicator(norm(u - self.slope), norm(u))

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self.slope.expand_as(u)

    def gradient(self, x: Tensor) -> Tensor:
        return self.slope.expand_as(x)

    def smoothness(self, like: Tensor) -> Scalar:
        return 0.0

    def as_quadratic(self) -> Quadratic:
        return Quadratic(0.0, Identity(), -self.slope)
