"""Ordinary problems at the defaults, against CVXPY, in any units."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import ROTATION, close, randn, variation

import unrolled
from unrolled.algorithms import proximal_method_of_multipliers
from unrolled.errors import ConvergenceWarning
from unrolled.functions import (
    L1,
    Ball,
    Box,
    ElasticNet,
    GroupL21,
    LeastSquares,
    Logistic,
    Nuclear,
    Translated,
)
from unrolled.operators import Convolution, Dense, FiniteDifferences
from unrolled.problems import (
    BasisPursuit,
    Constrained,
    Estimate,
    FiniteSum,
    Inclusion,
    SumInclusion,
    TVRestoration,
    _subproblem,
)

RANDOM = np.random.default_rng(0)
TALL, WIDE = (torch.tensor(RANDOM.normal(size=shape)) for shape in [(60, 40), (40, 100)])
NOISE = torch.tensor(RANDOM.normal(size=(1, 60)))
SPARSE = torch.tensor(RANDOM.normal(size=(1, 100)) * (RANDOM.random(100) < 0.1))
LABELS = (TALL[:, :3].sum(1) + NOISE).sign()
OUTLIERS = torch.tensor(RANDOM.normal(size=(12, 12)) * (RANDOM.random((12, 12)) < 0.08))
IMAGE = torch.ones(12, 12).triu().double() + OUTLIERS
LOW_RANK = TALL[:12, :1] @ TALL[12:13, :12] + 3 * OUTLIERS
KERNEL = torch.tensor([[1.0, 2, 1], [2, 4, 2], [1, 2, 1]]).double() / 16


def zeros(*shape):
    return torch.zeros(1, *shape).double()


# Each takes the unit s of x and the unit u of the data. Its solution is s times that for s = u = 1.


def fit(s, u):
    return LeastSquares(u * NOISE, Dense(u / s * TALL))


PROBLEMS = {
    "non-negative": lambda s, u: Constrained(fit(s, u), Box(0.0), x=zeros(40)),
    "non-negative, swapped": lambda s, u: Constrained(Box(0.0), fit(s, u), x=zeros(40)),
    "box": lambda s, u: Constrained(fit(s, u), Box(-0.1 * s, 0.1 * s), x=zeros(40)),
    "idle box": lambda s, u: Constrained(fit(s, u), Box(-9.0 * s, 9.0 * s), x=zeros(40)),
    "elastic net": lambda s, u: Constrained(
        fit(s, u), ElasticNet(4 * u**2 / s, u**2 / s**2), x=zeros(40)
    ),
    "group lasso": lambda s, u: Constrained(
        LeastSquares(u * NOISE.view(1, 3, 20), Dense(u / s * TALL[:20])),
        GroupL21(4 * u**2 / s, dim=1),
        x=zeros(3, 40),
    ),
    "fused lasso": lambda s, u: Constrained(
        fit(s, u), L1(3 * u**2 / s), FiniteDifferences(1), x=zeros(40)
    ),
    "logistic lasso": lambda s, u: Constrained(
        L1(2 * u / s), u * Logistic(LABELS), TALL / s, x=zeros(40)
    ),
    "basis pursuit": lambda s, u: BasisPursuit(u / s * WIDE, u * SPARSE @ WIDE.T),
    "basis pursuit, as a constraint": lambda s, u: Constrained(
        L1(), None, u / s * WIDE, c=u * SPARSE @ WIDE.T, x=zeros(100)
    ),
    "robust PCA": lambda s, u: Constrained(
        Nuclear(u), L1(0.3 * u), c=s * LOW_RANK[None], x=zeros(12, 12)
    ),
    "TV-L1": lambda s, u: Constrained(
        Translated(L1(u), s * IMAGE[None, None]),
        GroupL21(0.6 * u, dim=(1, 2)),
        FiniteDifferences(2),
        x=zeros(1, 12, 12),
    ),
    "TV deblurring": lambda s, u: TVRestoration(
        u * IMAGE[None, None], Convolution(u / s * KERNEL), 0.02 * u**2 / s
    ),
    "three terms": lambda s, u: FiniteSum([fit(s, u), L1(u**2 / s), Box(-0.1 * s)], zeros(40)),
}


@cache
def reference(name):
    """The solution's variable, and the objective as an expression in it."""
    x, X, b = cp.Variable(40), cp.Variable((12, 12)), NOISE[0].numpy()
    misfit, limits = cp.sum_squares(TALL.numpy() @ x - b) / 2, []
    match name.split(",")[0]:
        case "non-negative":
            objective, limits = misfit, [x >= 0]
        case "box":
            objective, limits = misfit, [cp.abs(x) <= 0.1]
        case "idle box":
            objective = misfit
        case "elastic net":
            objective = misfit + 4 * cp.norm1(x) + cp.sum_squares(x) / 2
        case "group lasso":
            x = cp.Variable((3, 40))
            misfit = cp.sum_squares(x @ TALL[:20].T.numpy() - b.reshape(3, 20)) / 2
            objective = misfit + 4 * cp.sum(cp.norm(x, axis=0))
        case "fused lasso":
            objective = misfit + 3 * cp.norm1(cp.diff(x))
        case "logistic lasso":
            objective = cp.sum(cp.logistic(-(LABELS.T * TALL).numpy() @ x)) + 2 * cp.norm1(x)
        case "basis pursuit":
            x = cp.Variable(100)
            objective, limits = cp.norm1(x), [WIDE.numpy() @ (x - SPARSE[0].numpy()) == 0]
        case "robust PCA":
            x, objective = X, cp.normNuc(X) + 0.3 * cp.sum(cp.abs(X - LOW_RANK.numpy()))
        case "TV-L1":
            x, objective = X, cp.sum(cp.abs(X - IMAGE.numpy())) + 0.6 * variation([X], True)
        case "TV deblurring":
            blur = Convolution(KERNEL)(torch.eye(144).double().view(144, 1, 12, 12)).flatten(1).T
            misfit = cp.sum_squares(blur.numpy() @ cp.vec(X, order="C") - IMAGE.flatten().numpy())
            x, objective = X, misfit / 2 + 0.02 * variation([X], True)
        case "three terms":
            objective, limits = misfit + cp.norm1(x), [x >= -0.1]
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    return x, objective, torch.tensor(x.value), best


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_and_the_iterations_do_not_depend_on_the_units(name):
    variable, objective, expected, best = reference(name)
    counts = []
    for s, u in [(1.0, 1.0), (1.0, 1e-6), (1e-6, 1e3), (1e6, 1e6)]:
        solution = unrolled.solve(PROBLEMS[name](s, u), max_iterations=1000)
        x = solution.x.reshape(expected.shape) / s
        variable.value = x.numpy()
        assert solution.converged and objective.value == pytest.approx(best, rel=1e-3)
        assert (x - expected).norm() < 0.02 * expected.norm()
        counts.append(solution.iterations.item())
    assert max(counts) <= 1.1 * min(counts)


@pytest.mark.parametrize("name", ["non-negative", "non-negative, swapped", "elastic net"])
def test_the_answer_has_its_exact_zeros_either_way_round(name):
    x = unrolled.solve(PROBLEMS[name](1.0, 1.0), tol=1e-6).x[0]
    assert torch.equal(x == 0, reference(name)[2].abs() < 1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_feasible_point_is_not_optimal_for_that_alone(unit):
    problem, x = PROBLEMS["non-negative"](1.0, unit), reference("non-negative")[2][None].clamp(0)
    assert problem.residual(Estimate(x, x, -problem.f.gradient(x))) < 1e-4
    # Each of these meets the constraint, and the condition of one block only.
    assert problem.residual(Estimate(x + 1, x + 1, 0 * x)) > 0.1
    assert problem.residual(Estimate(x + 1, x + 1, -problem.f.gradient(x + 1))) > 0.1


@pytest.mark.parametrize("name", ["non-negative", "three terms"])
def test_a_penalty_that_does_not_suit_the_units_is_not_called_converged(name):
    method = unrolled.algorithms.consensus_admm()
    for unit in (1e-4, 1e4):
        with pytest.warns(ConvergenceWarning):
            unrolled.solve(PROBLEMS[name](1.0, unit), method, max_iterations=50)


def test_a_weak_operator_is_not_taken_for_a_solved_inclusion():
    start = torch.ones(1, 2).double()
    for problem in (
        Inclusion(1e-7 * ROTATION, start),
        SumInclusion(1e-7 * ROTATION, L1(1e-8), start),
    ):
        with pytest.warns(ConvergenceWarning):
            unrolled.solve(problem, max_iterations=50)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_zero_solution_and_a_zero_multiplier_converge(dtype):
    A, start = TALL.abs().to(dtype), randn(1, 40).to(dtype)
    nothing = Constrained(LeastSquares(-A.sum(1)[None], Dense(A)), Box(0.0), x=0 * start)
    assert not unrolled.solve(nothing, max_iterations=300).x.any()
    assert unrolled.solve(Constrained(Box(-1.0), L1(), x=start), max_iterations=300).x.norm() < 1e-4
    x = unrolled.solve(Constrained(Ball(9.0), Box(1.0), x=start), max_iterations=300).x
    assert x.norm() <= 9.001 and x.min() >= 0.999


def test_a_solutions_estimate_is_a_warm_start():
    problem = PROBLEMS["fused lasso"](1.0, 1.0)
    first = unrolled.solve(problem, tol=1e-8)
    again = unrolled.solve(problem, start=first.estimate, tol=1e-7)
    assert again.iterations < first.iterations / 4
    close(again.x, first.x, 1e-5)


@pytest.mark.parametrize(
    "name", sorted(PROBLEMS.keys() - {"three terms", "basis pursuit, as a constraint"})
)
def test_every_feasible_answer_gets_a_gap_that_bounds_its_error(name):
    variable, objective, expected, best = reference(name)
    for tol, most in ((1e-2, 1), (1e-6, 1e-4)):
        solution = unrolled.solve(PROBLEMS[name](1.0, 1.0), tol=tol)
        variable.value = solution.x.reshape(expected.shape).numpy()
        assert 1 - best / objective.value - 1e-7 <= solution.gap <= most


def test_an_inner_solve_reaches_the_true_resolvent_or_warns(monkeypatch):
    problem, method = (
        PROBLEMS["basis pursuit, as a constraint"](1.0, 1.0),
        proximal_method_of_multipliers(10.0),
    )
    x = cp.Variable(100)
    misfit = WIDE.numpy() @ (x - SPARSE[0].numpy())
    cp.Problem(
        cp.Minimize(cp.norm1(x) + 5 * cp.sum_squares(misfit) + cp.sum_squares(x) / 20)
    ).solve()
    close(method(problem, method.start(problem)).estimate.x[0], x.value, 1e-3)
    monkeypatch.setattr(_subproblem, "_MOST_ITERATIONS", 110)
    with pytest.warns(ConvergenceWarning, match="inner solve"):
        method(problem, method.start(problem))


def test_the_joint_resolvent_of_basis_pursuit_is_exact():
    problem, method = PROBLEMS["basis pursuit"](1.0, 1.0), proximal_method_of_multipliers(10.0)
    x, y, first = cp.Variable(100), cp.Variable(100), problem.start.x[0].numpy()
    nearness = cp.sum_squares(x - first) + cp.sum_squares(y)
    objective = cp.norm1(y) + 5 * cp.sum_squares(x - y) + nearness / 20
    cp.Problem(cp.Minimize(objective), [WIDE.numpy() @ (x - SPARSE[0].numpy()) == 0]).solve(
        cp.CLARABEL
    )
    close(method(problem, method.start(problem)).estimate.x[0], x.value, 1e-3)
