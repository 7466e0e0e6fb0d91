"""Steps on a single monotone operator."""

import torch

from unrolled._utils.tensors import Point, as_real, times
from unrolled.errors import NotApplicableError
from unrolled.functions import Origin
from unrolled.operators import join
from unrolled.problems import Constrained, Estimate, Inclusion, InnerLoop, Problem
from unrolled.schedules import Coefficients
from unrolled.steps._base import Step


class Proximal(Step):
    """The resolvent of one monotone operator, with the index λ = `step_size`.

        x⁺ = (I + λM)⁻¹(x)

    Choose it for an `Inclusion`. On a constrained problem M is the Lagrangian's operator, which
    gives the proximal method of multipliers (Attouch 2020, (2.3)).

    Args:
        lagrangian: Whether to accept a constrained problem.
    """

    def __init__(self, lagrangian: bool = True) -> None:
        self.lagrangian = lagrangian

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        if isinstance(problem, Inclusion):
            return (estimate.x,)
        if not isinstance(problem, Constrained):
            raise NotApplicableError(
                f"a proximal step needs one resolvent, which {type(problem).__name__} lacks; "
                "use a splitting such as inertial_douglas_rachford or consensus_admm"
            )
        if not self.lagrangian:
            raise NotApplicableError(
                "Güler's methods need the prox of the whole objective; on the Lagrangian of "
                "a constrained problem they can diverge. Use accelerated_proximal_point"
            )
        return problem.complete(estimate)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        if isinstance(problem, Constrained):
            image = _joint_resolvent(problem, point, c)
        else:
            assert isinstance(problem, Inclusion)
            image = (problem.operator.resolvent(point[0], c.step_size),)
        return image, Estimate(*image)


class Forward(Step):
    """An explicit step in a β-cocoercive operator, which is itself a resolvent (Kim 2021, §7).

        x⁺ = x − relative_step·β·M(x)

    Choose it for an `Inclusion` whose operator has no cheap resolvent.
    """

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        if not isinstance(problem, Inclusion) or problem.operator.cocoercivity(estimate.x) is None:
            raise NotApplicableError(
                "the forward method needs a single cocoercive operator, such as the gradient of "
                "a smooth function; with a non-smooth term use fista"
            )
        return (estimate.x,)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        assert isinstance(problem, Inclusion)
        (x,) = point
        beta = problem.operator.cocoercivity(x)
        assert beta is not None
        x = x - times(c.relative_step * beta, problem.operator(x))
        return (x,), Estimate(x)


def _joint_resolvent(problem: Constrained, point: Point, c: Coefficients) -> Point:
    """Minimise jointly in x and y by an inner ADMM, with the constraint's slack eliminated.

    Its own penalty stays at most 1, so that it does not slow down as the index grows.
    """
    u, v, w = point
    index = as_real(c.step_size, u)
    if isinstance(problem.g, Origin):  # one block, so there is nothing to alternate
        x = problem.minimise_x(torch.zeros_like(w), w, index, u, 1 / index)
        return x, torch.zeros_like(v), w + times(index, problem.left(x))
    penalty = index.clamp(max=1.0)
    share = penalty / (penalty + index)
    x, y, z = point
    loop = InnerLoop(problem.inner_iterations, join(point))
    while True:
        previous = join((x, y, z))
        right = problem.B(y) + times(1 / index, z - w)
        x = problem.minimise_x(right, z, penalty, u, 1 / index)
        left, blend = problem.left(x), z + times(share, w - z)
        y = problem.minimise_y(left, blend, share * index, v, 1 / index)
        z = blend + times(share * index, left - problem.B(y))
        if loop.is_over(join((x, y, z)), previous):
            return x, y, z
