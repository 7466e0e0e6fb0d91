"""What `solve` runs when it is given no method: ADMM with a penalty that finds its own value.

The first penalty comes from the problem, and the later ones from the iterates, so none of them
depends on the units. It changes only a finite number of times, which keeps ADMM's convergence.
"""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.tensors import (
    Point,
    as_real,
    choose,
    epsilon,
    is_free_to_read,
    norm,
    subtract,
    times,
)
from unrolled.accelerations import BoundStep, Inertia, State
from unrolled.core import Layer
from unrolled.functions import quadratic_forms
from unrolled.operators import Identity, solve_normal
from unrolled.problems import (
    Constrained,
    Equilibrated,
    Estimate,
    FiniteSum,
    Inclusion,
    Problem,
    balancing_penalty,
    equilibrated,
)
from unrolled.schedules import Coefficients, Schedule
from unrolled.steps import ADMM, Consensus, Step, constrained

_RELAXATION = 1.5  # more is slower on problems that are nearly linear programs
_FIRST_EPOCH, _EPOCH_GROWTH, _EPOCHS = 5, 0.25, 30
_DAMPING, _LARGEST_CHANGE, _WIDEST_RANGE = 0.5, 10.0, 1e12
_COPY_WEIGHT = 0.1  # of ‖A‖²
_NOISE = 32  # units in the last place


def default_method(problem: Problem) -> Layer:
    """The layer that `solve` repeats when it is given none.

    For a `Constrained` problem or a `FiniteSum` it is over-relaxed ADMM. Rows and columns are
    scaled if their sizes differ much, and each sample's penalty adapts, so it needs no tuning in
    any units. For an inclusion it is a proximal point or Douglas–Rachford method with a step of 1.

    Args:
        problem: A problem of the kind that the layer will meet.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> problem = unrolled.problems.Lasso(torch.eye(2), torch.tensor([[3.0, 2.0]]), weight=1.0)
        >>> unrolled.Network([default_method(problem)] * 30)(problem).round(decimals=2)
        tensor([[2., 1.]])
    """
    if isinstance(problem, Inclusion):
        return algorithms.accelerated_proximal_point().restarted(20)
    if not isinstance(problem, Constrained | FiniteSum):
        return algorithms.douglas_rachford()
    step: Step = Consensus()
    if isinstance(problem, Constrained):
        posed = _posed(problem)
        is_direct = isinstance(posed.A, Identity) or quadratic_forms(posed.f) is not None
        step = ADMM() if is_direct else GraphSplitting(posed.A.norm(posed.start.x))
    return Layer(AdaptivePenalty(step), Rebalancing(), Schedule(relaxation=_RELAXATION))


def _posed(problem: Any) -> Any:
    """The problem as the default method iterates on it."""
    even = _scaling(problem)
    return problem if even is None else even.problem


def _scaling(problem: Problem) -> Equilibrated | None:
    return equilibrated(problem) if isinstance(problem, Constrained) else None


def with_exact_answer(problem: Problem) -> Problem:
    """Where x = y, have the problem answer with the one that is feasible and has exact zeros."""
    if not isinstance(problem, Constrained) or not problem.is_plain_sum:
        return problem
    f, g, x = problem.f, problem.g, problem.start.x
    if problem.answers_with_y or not f.finite:
        return problem
    if not g.finite or (g.smoothness(x) is None and f.smoothness(x) is not None):
        problem = copy.copy(problem)
        problem.answers_with_y = True
    return problem


class GraphSplitting(Step):
    """ADMM with f on a copy v of x, so that no subproblem needs an iteration of its own.

    The point is x, the constraint's multiplier z, the multiplier u of x = v, and the last y.
    """

    def __init__(self, operator_norm: float | Tensor) -> None:
        self.operator_norm = torch.as_tensor(operator_norm, dtype=torch.float64).max().item()
        self.weight = _COPY_WEIGHT * self.operator_norm**2 or 1.0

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


class AdaptivePenalty(Step):
    """A step on the equilibrated problem, whose point ends with each sample's penalty."""

    def __init__(self, inner: Step) -> None:
        self.inner = inner

    def start(self, problem: Problem, estimate: Estimate, c: Coefficients) -> Point:
        posed, even = _posed(problem), _scaling(problem)
        estimate = estimate if even is None else even.entered(estimate)
        with torch.no_grad():
            penalty = balancing_penalty(posed).detach()
        return *self.inner.start(posed, estimate, c), penalty

    def __call__(self, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Estimate]:
        even = _scaling(problem)
        posed: Any = problem if even is None else even.problem
        penalty = point[-1].detach()  # it picks the way to the solution, not the solution
        image, estimate = self.inner(posed, point[:-1], c._replace(step_size=penalty))
        estimate = (
            estimate if even is None else even.left_behind(estimate, cast(Constrained, problem))
        )
        return (*image, penalty), estimate

    def norm(self, problem: Problem, point: Point, c: Coefficients) -> Tensor:
        return self.inner.norm(_posed(problem), point[:-1], c)


class Rebalancing(Inertia):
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
            penalty = state.current[-1]
            primal, dual = _sizes(step, subtract(state.current, anchor), penalty)
            # Once both have settled their travel is rounding, which must not move the penalty.
            noise = _NOISE * epsilon(penalty) * sum(_sizes(step, state.current, penalty))
            change = ((dual + noise) / (primal + noise)).nan_to_num(1.0) ** _DAMPING
            moved = penalty * change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            moved = moved.clamp(first / _WIDEST_RANGE, first * _WIDEST_RANGE)
        current = (*state.current[:-1], moved.where(due, penalty))
        anchor = tuple(
            choose(due, new.detach(), old) for new, old in zip(current, anchor, strict=True)
        )
        end = (end + (_EPOCH_GROWTH * end).clamp(min=_FIRST_EPOCH).ceil()).where(due, end)
        return state._replace(current=current, memory=(anchor, (first, end)))


def _sizes(step: BoundStep, point: Point, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Those of ρAx and of the multipliers."""
    x, *rest = point
    primal = step.norm((x, *map(torch.zeros_like, rest)))
    return penalty * primal, step.norm((torch.zeros_like(x), *rest))


DEFAULT_PARTS = {
    "Rebalancing": Rebalancing,
    "ThroughACopy": GraphSplitting,
    "WithOwnPenalty": AdaptivePenalty,
}
"""By the names that model files hold."""
