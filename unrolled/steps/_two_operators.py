"""Steps for 0 ∈ first(x) + second(x), and the ways to see other problems in that form."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Point, Scalar, as_real, is_number, times
from unrolled.errors import NotApplicableError
from unrolled.functions import Indicator, LeastSquares, Zero
from unrolled.monotone import Monotone, Subdifferential
from unrolled.operators import Identity
from unrolled.problems import Constrained, Estimate, Inclusion, Problem, SumInclusion
from unrolled.schedules import Coefficients
from unrolled.steps._base import Perturbation, Step


class ForwardBackward(Step):
    """An explicit step in one operator, and the resolvent of the other (Attouch 2018, slide 1e).

        x⁺ = (I + sM₂)⁻¹(x − sM₁(x) − s·εₖ·x + s·eₖ)

    The step s is `relative_step` times the cocoercivity of M₁, and εₖ is `tikhonov`. Choose it when
    the first term is smooth. Denoising is solved in its dual.

    Args:
        perturbation: A map from k to the error eₖ, which is otherwise zero.
    """

    def __init__(self, perturbation: Perturbation | None = None) -> None:
        self.perturbation = perturbation

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        pair = _as_pair(problem)
        x, _ = pair.enter(estimate)
        if pair.first.cocoercivity(x) is None:
            raise NotApplicableError("a gradient step needs the first term to be smooth")
        return (x,)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        pair, (x,) = _as_pair(problem), point
        beta = pair.first.cocoercivity(x)
        assert beta is not None
        step = c.relative_step * beta
        slope = pair.first(x)
        if not is_number(c.tikhonov, 0):
            slope = slope + times(c.tikhonov, x)
        if self.perturbation is not None:
            slope = slope - self.perturbation(c.k)
        x, subgradient = pair.backward(x - times(step, slope), step)
        return (x,), pair.leave(x, subgradient)


class DouglasRachford(Step):
    """One step of Douglas–Rachford splitting (Kim 2021, (45)).

    With J₁ and J₂ the two resolvents of index `step_size`:

        y = J₂(w)
        w⁺ = w + J₁(2y − w) − y

    The estimate is y. Choose it when both terms have cheap resolvents.
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        x, subgradient = _as_pair(problem).enter(estimate)
        return (x if subgradient is None else x + times(c.step_size, subgradient),)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        pair, (w,) = _as_pair(problem), point
        y, subgradient = pair.backward(w, c.step_size)
        v = pair.first.resolvent(2 * y - w, c.step_size)
        estimate = pair.leave(y, subgradient)
        if _is_primal(problem) and _only_f_constrains(problem):
            estimate = estimate._replace(x=v)
        return (w + v - y,), estimate

    def penalty_exponent(self, problem: Problem) -> int:
        return -1 if _is_primal(problem) else 1


def _is_primal(problem: Problem) -> bool:
    return not isinstance(problem, Constrained) or problem.is_plain_sum


def _only_f_constrains(problem: Problem) -> bool:
    return (
        isinstance(problem, Constrained) and isinstance(problem.f, Indicator) and problem.g.finite
    )


class _Pair:
    """Two operators, and the translation between their variable and a problem's estimate."""

    def __init__(self, first: Monotone, second: Monotone) -> None:
        self.first, self.second = first, second

    def backward(self, point: Tensor, index: Scalar) -> tuple[Tensor, Tensor]:
        """The resolvent of `second`, and the element of second(·) that it finds."""
        x = self.second.resolvent(point, index)
        return x, times(1 / index, point - x)

    def enter(self, estimate: Estimate) -> tuple[Tensor, Tensor | None]:
        return estimate.x, estimate.multiplier

    def leave(self, x: Tensor, subgradient: Tensor) -> Estimate:
        return Estimate(x, x, subgradient)


class _DualPair(_Pair):
    def __init__(self, problem: Constrained, target: Tensor) -> None:
        self.denoising = _DualOfDenoising(problem, target)
        super().__init__(self.denoising, Subdifferential(problem.g.conjugate()))

    def enter(self, estimate: Estimate) -> tuple[Tensor, Tensor | None]:
        _, y, z = self.denoising.problem.complete(estimate)
        return z, y

    def leave(self, x: Tensor, subgradient: Tensor) -> Estimate:
        return Estimate(self.denoising.primal(x), subgradient, x)


class _DualOfDenoising(Monotone):
    """The gradient of f*(−Aᵀz) + <c, z>, for f = ½‖x − target‖²."""

    def __init__(self, problem: Constrained, target: Tensor) -> None:
        self.problem, self.target = problem, target

    def primal(self, z: Tensor) -> Tensor:
        return self.target - self.problem.A.adjoint(z)

    def __call__(self, x: Tensor) -> Tensor:
        return -self.problem.left(self.primal(x))

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        primal = self.problem.minimise_x(torch.zeros_like(x), x, index, self.target, 0.0)
        return x + times(index, self.problem.left(primal))

    def cocoercivity(self, like: Tensor) -> Scalar:
        squared_norm = as_real(self.problem.A.norm(self.target), like) ** 2
        return 1 / torch.where(squared_norm > 0, squared_norm, 1)


def _as_pair(problem: Problem) -> _Pair:
    if isinstance(problem, SumInclusion):
        return _Pair(problem.first, problem.second)
    if isinstance(problem, Inclusion):
        return _Pair(problem.operator, Subdifferential(Zero()))
    if isinstance(problem, Constrained):
        f = problem.f
        if problem.is_plain_sum:
            return _Pair(Subdifferential(f), Subdifferential(problem.g))
        denoising = isinstance(f, LeastSquares) and isinstance(f.operator, Identity)
        if denoising and isinstance(problem.B, Identity):
            assert isinstance(f, LeastSquares)
            return _DualPair(problem, f.target)
    raise NotApplicableError(
        "this method needs a sum of two terms in one variable, or the dual of a denoising "
        "problem; here both terms involve an operator. Use admm or linearised_admm"
    )
