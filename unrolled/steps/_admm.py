"""Alternating minimisations of the augmented Lagrangian."""

import torch
from torch import Tensor

from unrolled._utils.tensors import Point, between, is_number, norm, plus, reciprocal, times
from unrolled.errors import NotApplicableError
from unrolled.operators import Identity
from unrolled.problems import Agreement, Constrained, Estimate, FiniteSum, Problem, Terms, View
from unrolled.schedules import Coefficients
from unrolled.steps._base import Step, constrained


class ProximalADMM(Step):
    """One pass of proximal ADMM over the point (u, v, w) (Attouch 2020, §5).

    With the penalty ρ = `step_size` and μ = `proximal_weight`:

        p = argmin f(x) + ⟨w, Ax⟩ + (ρ/2)‖Ax − Bv − c‖² + (μ/2)‖x − u‖²
        q = argmin g(y) − ⟨w, By⟩ + (ρ/2)‖Ap − By − c‖² + (μ/2)‖y − v‖²
        r = w + ρ(Ap − Bq − c)

    Choose it to put inertia on all three variables, as `ip_admm` does. It is not a resolvent, so
    accelerations lose their guarantees around it.
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        return constrained(problem, "ADMM").complete(estimate)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        problem = constrained(problem, "ADMM")
        u, v, w = point
        if _has_two_proxes(problem, c):  # the same, with the scalars that both blocks share
            step = reciprocal(c.step_size + c.proximal_weight)
            share = 0.0 if is_number(c.proximal_weight, 0) else c.proximal_weight * step
            p = problem.f.prox(plus(between(v, u, share), step, w, -1), step)
            w = times(c.memory, w)
            q = problem.g.prox(plus(between(p, v, share), step, w), step)
            r = plus(w, c.step_size, p - q)
            return (p, q, r), Estimate(p, q, r)
        p = problem.minimise_x(problem.B(v), w, c.step_size, u, c.proximal_weight)
        left, w = problem.left(p), times(c.memory, w)
        q = problem.minimise_y(left, w, c.step_size, v, c.proximal_weight)
        r = plus(w, c.step_size, left - problem.B(q))
        return (p, q, r), Estimate(p, q, r)

    def coordinates(self, problem: Problem, point: Point, c: Coefficients) -> Point:
        return (plus(point[2], c.step_size, constrained(problem, "ADMM").B(point[1])),)

    def penalty_exponent(self, problem: Problem) -> int:
        return 1


class ADMM(Step):
    """ADMM as a Douglas–Rachford step on the dual (Boţ and Csetnek 2016, Theorem 9).

    The point (x, z) stands for their w = z + ρ(Ax − c), so that ρ may change between layers:

        y  = argmin g(y) − ⟨z, By⟩ + (ρ/2)‖Ax − By − c‖²
        z⁺ = z + ρ(Ax − By − c)
        x⁺ = argmin f(x) + ⟨z⁺, Ax⟩ + (ρ/2)‖Ax − By − c‖² + (μ/2)‖x − x_old‖²

    With μ = 0 it is a resolvent in w, so choose it when inertia, relaxation or Kim's correction
    must keep their guarantees. Given no y, it starts from zero, as classical ADMM does.
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        problem = constrained(problem, "ADMM")
        x, y, z = problem.complete(estimate)
        if estimate.y is None:
            x = torch.zeros_like(x)
        # With B not the identity, y rides along as the warm start of its subproblem.
        return (x, z) if isinstance(problem.B, Identity) else (x, z, y)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        problem = constrained(problem, "ADMM")
        x, z, *guess = point
        left, z = problem.left(x), times(c.memory, z)
        y = problem.minimise_y(left, z, c.step_size, guess[0] if guess else left, 0.0)
        right = problem.B(y)
        z = plus(z, c.step_size, left - right)
        x = problem.minimise_x(right, z, c.step_size, x, c.proximal_weight)
        image = (x, z, y) if guess else (x, z)
        if problem.answers_with_y:  # bring y up to date, or this layer's solve would be wasted
            y = problem.minimise_y(problem.left(x), z, c.step_size, y, 0.0)
        return image, Estimate(x, y, z)

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        return norm(*self.coordinates(problem, point, c))

    def coordinates(self, problem: Problem, point: Point, c: Coefficients) -> Point:
        return (plus(point[1], c.step_size, constrained(problem, "ADMM").A(point[0])),)

    def penalty_exponent(self, problem: Problem) -> int:
        return 1


class Consensus(ADMM):
    """`ADMM` on one copy of x for each term of a finite sum (Boţ and Csetnek 2016, §4).

        minimise Σᵢ fᵢ(xᵢ)  subject to  x₁ = x₂ = … = xₘ

    Choose it for a `FiniteSum`.

    Args:
        swapped: False makes the terms f and their agreement g (Algorithm 14). True is the other way
            round (Algorithm 17).
    """

    def __init__(self, swapped: bool = False) -> None:
        self.swapped = swapped

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        count = len(_terms(problem).functions)
        x = estimate.x if isinstance(problem, FiniteSum) else problem.answer(estimate)
        copies = x[:, None].repeat_interleave(count, 1)
        z = estimate.multiplier
        if z is None:
            return copies, torch.zeros_like(copies)
        subgradients = z if isinstance(problem, FiniteSum) else torch.stack([-z, z], 1)
        return copies, subgradients if self.swapped else -subgradients

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        image, found = super().__call__(self._lifted(problem), point, c)
        assert found.y is not None
        agreed = (found.x if self.swapped else found.y)[:, 0]
        subgradients = image[1] if self.swapped else -image[1]
        if isinstance(problem, FiniteSum):
            return image, Estimate(agreed, multiplier=subgradients)
        own = found.y if self.swapped else found.x
        return image, Estimate(own[:, 0], own[:, 1], subgradients[:, 1])

    def coordinates(self, problem: Problem, point: Point, c: Coefficients) -> Point:
        return super().coordinates(self._lifted(problem), point, c)

    def _lifted(self, problem: Problem) -> Constrained:
        terms, agreement = _terms(problem), Agreement()
        f, g = (agreement, terms) if self.swapped else (terms, agreement)
        return View(f, g, problem.start)


def _has_two_proxes(problem: Constrained, c: Coefficients) -> bool:
    kind, by_row = type(problem), getattr(c.step_size, "ndim", 0) == 2
    is_usual = (
        kind.minimise_x is Constrained.minimise_x and kind.minimise_y is Constrained.minimise_y
    )
    return is_usual and problem.is_plain_sum and not by_row


def _terms(problem: Problem) -> Terms:
    if isinstance(problem, FiniteSum):
        return Terms(problem.functions)
    if isinstance(problem, Constrained) and problem.is_plain_sum:
        return Terms([problem.f, problem.g])
    raise NotApplicableError(
        "consensus ADMM needs a sum of functions of one variable that each have a prox, "
        "and here a function is composed with an operator"
    )
