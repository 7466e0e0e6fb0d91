"""Monotone inclusions."""

from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.checks import require_data
from unrolled._utils.tensors import times
from unrolled.functions import Function
from unrolled.monotone import Matrix, Monotone, Subdifferential
from unrolled.operators import join
from unrolled.problems._base import Estimate, Problem, relative_norm
from unrolled.problems._optimality import telling_step


class Inclusion(Problem):
    """Find a zero of one monotone operator.

        0 ∈ M(x)

    Choose it for games and saddle points, or to minimise a function that has a prox.

    Args:
        operator: M. A function stands for its subdifferential, and a tensor for a matrix.
        start: The batch of starting points.
    """

    def __init__(self, operator: Monotone | Function | Tensor, start: Tensor) -> None:
        require_data(start, "start")
        self.operator = as_monotone(operator)
        self.start = Estimate(start)

    def objective(self, x: Tensor) -> Tensor:
        if isinstance(self.operator, Subdifferential):
            return self.operator.function(x)
        return super().objective(x)

    def residual(self, estimate: Estimate) -> Tensor:
        x = estimate.x
        beta = self.operator.cocoercivity(x)
        if beta is None:
            move = x - self.operator.resolvent(x, once(self, "step", self._step))
        else:
            move = times(beta, self.operator(x))
        return relative_norm([move], [x, self.start.x])

    def _step(self) -> Tensor:
        x = self.start.x
        return telling_step(lambda step: x - self.operator.resolvent(x, step), x)


class SumInclusion(Problem):
    """Find a zero of the sum of two monotone operators.

        0 ∈ M₁(x) + M₂(x)

    Choose it when each has a resolvent but their sum has none.

    Args:
        first: M₁, in any form that `Inclusion` takes. Gradient methods need it to be cocoercive.
        second: M₂.
        start: The batch of starting points.
    """

    def __init__(
        self,
        first: Monotone | Function | Tensor,
        second: Monotone | Function | Tensor,
        start: Tensor,
    ) -> None:
        require_data(start, "start")
        self.first, self.second = as_monotone(first), as_monotone(second)
        self.start = Estimate(start)

    def objective(self, x: Tensor) -> Tensor:
        if isinstance(self.first, Subdifferential) and isinstance(self.second, Subdifferential):
            return self.first.function(x) + self.second.function(x)
        return super().objective(x)

    def residual(self, estimate: Estimate) -> Tensor:
        x, z = estimate.x, estimate.multiplier
        if z is None:
            z = -self.first(x)
        step, start = once(self, "step", self._step), self.start.x
        z = times(step, z)
        errors = [x - self.first.resolvent(x - z, step), x - self.second.resolvent(x + z, step)]
        return relative_norm(errors, [x, start, self.first.resolvent(start, step)])

    def _step(self) -> Tensor:
        x, first, second = self.start.x, self.first.resolvent, self.second.resolvent
        return telling_step(lambda step: join([x - first(x, step), x - second(x, step)]), x)


def as_monotone(operator: Monotone | Function | Tensor) -> Monotone:
    if isinstance(operator, Function):
        return Subdifferential(operator)
    return Matrix(operator) if isinstance(operator, Tensor) else operator
