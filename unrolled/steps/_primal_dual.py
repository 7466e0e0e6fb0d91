"""Steps that only apply A and its adjoint, with no linear solve in A."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Point, Scalar, as_real, inner, root, times
from unrolled.errors import NotApplicableError
from unrolled.operators import Identity
from unrolled.problems import Constrained, Estimate, Problem
from unrolled.schedules import Coefficients
from unrolled.steps._base import Step, constrained


class _Preconditioned(Step):
    """A proximal step on (x, z) in the metric of Kim 2021, (41).

    The dual step is ρ = `step_size`, and the primal one τ = `relative_step`/(ρ‖A‖²).
    """

    _coupling: float

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        problem = constrained(problem, type(self).__name__)
        if not isinstance(problem.B, Identity):
            raise NotApplicableError("linearised and primal-dual steps need B to be the identity")
        x, _, z = problem.complete(estimate)
        return x, z

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        problem = constrained(problem, type(self).__name__)
        x, z = point
        squares = inner(x, x) / primal_step(problem, x, c) + inner(z, z) / c.step_size
        return root((squares + 2 * self._coupling * inner(problem.A(x), z)).clamp(min=0))

    def coordinates(self, problem: Problem, point: Point, c: Coefficients) -> Point:
        step = primal_step(constrained(problem, type(self).__name__), point[0], c)
        return times(step**-0.5, point[0]), times(c.step_size**-0.5, point[1])

    def penalty_exponent(self, problem: Problem) -> int:
        return 1


class Linearised(_Preconditioned):
    """ADMM with the penalty linearised in the x-update.

    With ρ = `step_size`, τ = `relative_step`/(ρ‖A‖²) and θ = `extrapolation`:

        y  = prox of g/ρ at Ax − c + z/ρ
        z⁺ = z + ρ(Ax − c − y)
        x⁺ = prox of τf at x − τAᵀ(z⁺ + θ(z⁺ − z))

    Choose it when a linear solve in A would be costly. B must be the identity.
    """

    _coupling = 1.0

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        problem = constrained(problem, "Linearised")
        x, z = point[0], times(c.memory, point[1])
        y, moved = _dual_update(problem, x, z, c.step_size)
        x = _primal_update(problem, x, moved + times(c.extrapolation, moved - z), c)
        if problem.answers_with_y:  # bring y up to date, or this layer's update would be wasted
            y = _dual_update(problem, x, moved, c.step_size)[0]
        return (x, moved), Estimate(x, y, moved)


class PrimalDual(_Preconditioned):
    """The primal-dual hybrid gradient step (Kim 2021, §6.2, whose g is the conjugate of ours).

        x⁺ = prox of τf at x − τAᵀz
        z⁺ = prox of ρg* at z + ρ(A(x⁺ + θ(x⁺ − x)) − c)

    It is `Linearised` with the two updates in the other order. Choose it to follow Kim's paper.
    """

    _coupling = -1.0

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        problem = constrained(problem, "PrimalDual")
        x, z = point
        moved = _primal_update(problem, x, z, c)
        y, z = _dual_update(problem, moved + times(c.extrapolation, moved - x), z, c.step_size)
        return (moved, z), Estimate(moved, y, z)


def primal_step(problem: Constrained, like: Tensor, c: Coefficients) -> Scalar:
    squared_norm = problem.A.norm(like) ** 2
    if isinstance(squared_norm, Tensor):  # any step suits an operator that is zero
        squared_norm = torch.where(squared_norm > 0, as_real(squared_norm, like), 1)
    return c.relative_step / (c.step_size * squared_norm)


def _primal_update(problem: Constrained, x: Tensor, z: Tensor, c: Coefficients) -> Tensor:
    step = primal_step(problem, x, c)
    return problem.f.prox(x - times(step, problem.A.adjoint(z)), step)


def _dual_update(
    problem: Constrained, x: Tensor, z: Tensor, penalty: Scalar
) -> tuple[Tensor, Tensor]:
    shifted = problem.left(x) + times(1 / penalty, z)
    y = problem.g.prox(shifted, 1 / penalty)
    return y, times(penalty, shifted - y)
