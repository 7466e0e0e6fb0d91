"""Sums, weights for each entry, and the shorthands with which a problem is posed."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close, optimum, randn

import unrolled
from unrolled import functions as F
from unrolled import operators
from unrolled.errors import InputError, NotApplicableError
from unrolled.operators import Dense, Identity, _normal
from unrolled.problems import Constrained

GENERATOR = torch.Generator().manual_seed(0)
M, B, W = (torch.rand(shape, generator=GENERATOR).double() for shape in ((3, 4), (1, 3), (4,)))
m, b, w = M.numpy(), B[0].numpy(), W.numpy()
# A function; and of a CVXPY variable, its value and its constraints.
CASES = {
    "weighted l1": (F.L1(W), lambda x: (w @ cp.abs(x), [])),
    "weighted ridge": (F.SquaredL2(W), lambda x: (w @ cp.square(x) / 2, [])),
    "weighted net": (
        F.ElasticNet(W, 1 - W),
        lambda x: (w @ cp.abs(x) + (1 - w) @ cp.square(x) / 2, []),
    ),
    "l1 in a box": (
        F.L1(W) * 2 + F.Box(-0.2, 0.5),
        lambda x: (2 * w @ cp.abs(x), [x >= -0.2, x <= 0.5]),
    ),
    "two quadratics": (
        F.LeastSquares(B, M) + 3 * F.SquaredL2(W),
        lambda x: (cp.sum_squares(m @ x - b) / 2 + 1.5 * w @ cp.square(x), []),
    ),
    "a slope on the simplex": (
        sum([F.Linear(W[None]), F.SquaredL2(2.0), F.Simplex()]),
        lambda x: (w @ x + cp.sum_squares(x), [x >= 0, cp.sum(x) == 1]),
    ),
    "negated matrix": (F.LeastSquares(B, -Dense(M)), lambda x: (cp.sum_squares(m @ x + b) / 2, [])),
    "quadratic": (F.Quadratic(M.T @ M, W), lambda x: (cp.sum_squares(m @ x) / 2 + w @ x, [])),
}


@pytest.mark.parametrize("name", CASES)
def test_the_prox_and_the_value_agree_with_cvxpy(name):
    (f, posed), x, point = CASES[name], cp.Variable(4), 2 * randn(1, 4)
    value, constraints = posed(x)
    optimum(0.7 * value + cp.sum_squares(x - point[0].numpy()) / 2, constraints)
    close(f.prox(point, 0.7)[0], x.value, 1e-5)
    close(f(f.prox(point, 0.7))[0], value.value, 1e-5)


def test_each_group_may_have_its_own_weight():
    x, weights = randn(2, 3, 2), torch.tensor([0.0, 0.5, 9.0]).double()
    f, lengths = F.GroupL21(weights), x.norm(dim=2, keepdim=True)
    close(f(x), (weights * lengths[..., 0]).sum(1))
    close(f.prox(x, 1.0), x * (1 - weights[:, None] / lengths).clamp(min=0))
    with pytest.raises(InputError, match="group"):
        F.GroupL21(randn(3, 2).abs()).prox(x, 1.0)


def test_a_sum_with_no_prox_shows_its_split():
    with pytest.raises(NotApplicableError, match=r"Constrained\(|FiniteSum\("):
        (F.LeastSquares(B, M) + F.L1()).prox(randn(1, 4), 1.0)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_two_dense_matrices_need_no_inner_loop(batch, monkeypatch):
    monkeypatch.delattr(_normal, "_conjugate_gradients")
    A, D, data, x = 1e3 * randn(*batch, 6, 4), randn(5, 4), randn(3, 6), cp.Variable(4)
    problem = Constrained(F.LeastSquares(data, A), F.L1(300.0), D, x=0 * randn(3, 4))
    fit = cp.sum_squares(A.expand(3, 6, 4)[2].numpy() / 1e3 @ x - data[2].numpy()) / 2
    optimum(fit + 0.3 * cp.norm1(D.numpy() @ x))
    close(1e3 * unrolled.solve(problem, tol=1e-9).x[2], x.value, 1e-5)


def test_some_samples_of_a_problem_behave_as_in_the_whole():
    f = F.LeastSquares(randn(4, 3), 2 * Identity() @ Dense(randn(4, 3, 4))) + F.Linear(randn(4, 4))
    g = F.L1(randn(4).abs()) + F.Box(-randn(4, 4).abs(), 1.0)
    problem, some = Constrained(f, g, x=randn(4, 4)), torch.tensor([3, 1])
    network = unrolled.unroll(unrolled.algorithms.admm(), 3)
    close(network(problem.select_samples(some)), network(problem)[some], 1e-8)


def test_group_huber_and_trend_filtering_agree_with_cvxpy():
    b = randn(1, 9, 2).cumsum(1)
    f, g = F.Translated(F.GroupHuber(0.5), b), F.L1(0.7)
    found = unrolled.solve(Constrained(f, g, operators.Differences(2, dim=1), x=b), tol=1e-9).x
    x, length = cp.Variable((9, 2)), cp.Variable(9)
    cost = cp.sum(cp.huber(length, 0.5)) / 2 + 0.7 * cp.sum(cp.abs(cp.diff(x, 2)))
    cp.Problem(cp.Minimize(cost), [cp.norm(x - b[0].numpy(), axis=1) <= length]).solve()
    close(found[0], x.value, 1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_are_numpys_and_have_their_adjoint(order):
    x, y, D = randn(2, 7, 3), randn(2, 7 - order, 3), operators.Differences(order, 1)
    close(D(x), np.diff(x, order, 1))
    close((D(x) * y).sum(), (x * D.adjoint(y)).sum())


def test_a_matrix_goes_wherever_an_operator_does():
    M, x, one = randn(3, 4), randn(2, 4), operators.Identity()
    for matrix in (M, M.numpy()):
        for operator in (one @ matrix, matrix @ one, operators.Stack([matrix], like=x)):
            close(operator(x), x @ M.T)
        close(operators.Adjoint(matrix).adjoint(x), x @ M.T)


def test_a_missing_batch_axis_is_named():
    b, M = randn(10), randn(6, 6)
    for pose in (
        lambda: Constrained(F.LeastSquares(b), F.L1(), torch.eye(10).double().diff(dim=0), x=b),
        lambda: Constrained(F.LeastSquares(b), F.Simplex(), x=b),
        lambda: Constrained(F.Nuclear(), F.Translated(F.L1(0.4), M), x=0 * M),
    ):
        with pytest.raises(unrolled.errors.InputError, match="batch"):
            unrolled.solve(pose())


@pytest.mark.parametrize("unit", [1.0, 1e-2, 1e3])
def test_a_linear_objective_under_a_ball_in_any_unit(unit):
    """The least of c·x on a ball is at −radius·c/‖c‖, which is inside the box."""
    c = randn(1, 3)
    A = operators.Stack([unit * torch.eye(3).double(), operators.Identity()], like=c)
    g = F.SeparableSum([F.Ball(unit), F.Box(-2.0, 2.0)], A.shapes)
    close(unrolled.solve(Constrained(F.Linear(c), g, A, x=0 * c), tol=1e-8).x, -c / c.norm(), 1e-5)
