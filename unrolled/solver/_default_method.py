"""What `solve` runs when it is given no method: ADMM with a penalty that finds its own value.

The first penalty comes from the problem, and the later ones from the iterates, so none of them
depends on the units. It changes only a finite number of times, which keeps ADMM's convergence.
"""

import copy

import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.tensors import Point, as_real, choose, is_free_to_read, norm, subtract, times
from unrolled.accelerations import BoundStep, Inertia, State
from unrolled.core import Layer
from unrolled.functions import Function
from unrolled.operators import Identity, Operator, solve_normal
from unrolled.problems import Constrained, Estimate, FiniteSum, Inclusion, Problem
from unrolled.schedules import Coefficients, Schedule
from unrolled.steps import ADMM, Consensus, Step, constrained, is_plain_sum

_RELAXATION = 1.5  # more is slower on problems that are nearly linear programs
_FIRST_EPOCH, _EPOCH_GROWTH, _EPOCHS = 5, 0.25, 30
_DAMPING, _LARGEST_CHANGE, _WIDEST_RANGE = 0.5, 10.0, 1e12
_COPY_WEIGHT = 0.1  # of ‖A‖²
_ENDLESS_STEP = 1e30


def default_method(problem: Problem) -> Layer:
    if isinstance(problem, Inclusion):
        return algorithms.accelerated_proximal_point().restarted(20)
    if not isinstance(problem, Constrained | FiniteSum):
        return algorithms.douglas_rachford()
    step: Step = Consensus()
    if isinstance(problem, Constrained):
        is_direct = isinstance(problem.A, Identity) or problem.f.as_quadratic() is not None
        step = ADMM() if is_direct else _ThroughACopy(problem.A.norm(problem.start.x))
    return Layer(_WithOwnPenalty(step), _Rebalancing(), Schedule(relaxation=_RELAXATION))


def with_exact_answer(problem: Problem) -> Problem:
    """Where x = y, have the problem answer with the one that is feasible and has exact zeros."""
    if not isinstance(problem, Constrained) or not is_plain_sum(problem):
        return problem
    f, g, x = problem.f, problem.g, problem.start.x
    if problem.answers_with_y or not f.finite:
        return problem
    if not g.finite or (g.smoothness(x) is None and f.smoothness(x) is not None):
        problem = copy.copy(problem)
        problem.answers_with_y = True
    return problem


class _ThroughACopy(Step):
    """ADMM with f on a copy v of x, so that no subproblem needs an iteration of its own.

    The point is x, the constraint's multiplier z, the multiplier u of x = v, and the last y.
    """

    def __init__(self, operator_norm: float | Tensor) -> None:
        size = torch.as_tensor(operator_norm, dtype=torch.float64).detach().max().item()
        self.weight = _COPY_WEIGHT * size**2 or 1.0

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        problem = constrained(problem, "ADMM")
        x, y, z = problem.complete(estimate)
        return x, z, -problem.A.adjoint(z), y

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        problem = constrained(problem, "ADMM")
        (x, z, u, y), penalty, stiffness = point, c.step_size, self.weight * c.step_size
        left = problem.left(x)
        y = problem.minimise_y(left, z, penalty, y, 0.0)
        v = problem.f.prox(x + times(1 / stiffness, u), 1 / stiffness)
        apart, astray = times(penalty, left - problem.B(y)), times(stiffness, x - v)
        z, u = z + apart, u + astray
        slope = problem.A.adjoint(z + apart) + u + astray
        x = x - solve_normal([(penalty, problem.A)], stiffness, slope)
        return (x, z, u, y), Estimate(v, y, z)

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        (x, z, u, _), scale = point, self.weight**0.5
        constraint = z + times(c.step_size, constrained(problem, "ADMM").A(x))
        return norm(constraint, u / scale + times(c.step_size * scale, x))


class _WithOwnPenalty(Step):
    """A step whose point carries each sample's penalty, after its own parts."""

    def __init__(self, inner: Step) -> None:
        self.inner = inner

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        return *self.inner.start(problem, estimate, c), _first_penalty(problem)

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        penalty = point[-1].detach()  # it picks the way to the solution, not the solution
        image, estimate = self.inner(problem, point[:-1], c._replace(step_size=penalty))
        return (*image, penalty), estimate

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        return self.inner.norm(problem, point[:-1], c)


class _Rebalancing(Inertia):
    """After each epoch, moves the penalty towards the multipliers' travel over that of Ax.

    That ratio is the primal weight of Applegate et al. (2021). The memory holds the point at which
    the epoch began, the first penalty, and the iteration at which the epoch ends.
    """

    def remember(self, point: Point) -> tuple[Point, ...]:
        return point, (point[-1], as_real(_FIRST_EPOCH, point[-1]))

    def __call__(self, step: BoundStep, state: State, c: Coefficients) -> State:
        anchor, (first, end) = state.memory
        state = super().__call__(step, state, c)._replace(memory=state.memory)
        due = (c.k == end) & (end < _FIRST_EPOCH * (1 + _EPOCH_GROWTH) ** _EPOCHS)
        if is_free_to_read(due) and not due:
            return state
        with torch.no_grad():
            x, *rest = subtract(state.current, anchor)
            primal = step.norm((x, *map(torch.zeros_like, rest)))
            dual = step.norm((torch.zeros_like(x), *rest))
            penalty = state.current[-1]
            change = (dual / (penalty * primal)).nan_to_num(1.0) ** _DAMPING
            moved = penalty * change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            moved = moved.clamp(first / _WIDEST_RANGE, first * _WIDEST_RANGE)
        current = (*state.current[:-1], moved.where(due, penalty))
        anchor = tuple(
            choose(due, new.detach(), old) for new, old in zip(current, anchor, strict=True)
        )
        end = (end + (_EPOCH_GROWTH * end).clamp(min=_FIRST_EPOCH).ceil()).where(due, end)
        return state._replace(current=current, memory=(anchor, (first, end)))


@torch.no_grad()
def _first_penalty(problem: Problem) -> Tensor:
    """The penalty that prices the terms' disagreement as the cheapest way of ending it does."""
    if isinstance(problem, FiniteSum):
        wishes = [_near_minimiser(f, problem.start.x) for f in problem.functions]
        mean = torch.stack(wishes).mean(0)
        distance = norm(*(wish - mean for wish in wishes))
        costs = [f(mean) - f(wish) for f, wish in zip(problem.functions, wishes, strict=True)]
    else:
        problem = constrained(problem, "ADMM")
        f, g, (x, y, _) = problem.f, problem.g, problem.complete(problem.start)
        x, y = _near_minimiser(f, x), _near_minimiser(g, y)
        apart = problem.left(x) - problem.B(y)
        distance = norm(apart)
        costs = [
            f(x - _step_towards(problem.A, apart, x)) - f(x),
            g(y + _step_towards(problem.B, apart, y)) - g(y),
        ]
    penalties = 2 * (torch.stack(costs).abs() / distance) / distance
    least = penalties.where(penalties > 0, torch.inf).amin(0)
    return least.where(least.isfinite(), 1)


def _near_minimiser(function: Function, like: Tensor) -> Tensor:
    x = torch.zeros_like(like)  # the problem's start may be in any units
    smoothness = function.smoothness(x)
    if smoothness is None:
        return function.prox(x, _ENDLESS_STEP)
    # A smooth function's minimiser may be ill-conditioned, or not exist.
    step = (10 / as_real(smoothness, x)).expand(len(x))
    return choose(step.isfinite(), function.prox(x, step.nan_to_num(1, 1)), x)


def _step_towards(operator: Operator, target: Tensor, like: Tensor) -> Tensor:
    return times(1 / operator.norm(like) ** 2, operator.adjoint(target))
