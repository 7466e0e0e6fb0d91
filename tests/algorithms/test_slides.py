"""Attouch 2018."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import ROTATION, close, last, optimum, randn, soft, states

from unrolled import algorithms, dynamics
from unrolled.functions import L1, LeastSquares
from unrolled.operators import Dense
from unrolled.problems import Inclusion, SumInclusion
from unrolled.schedules import Power, Vanishing


def quadratic(curvatures):
    scales = torch.tensor(curvatures, dtype=torch.float64).sqrt()
    function = LeastSquares(torch.zeros_like(scales)[None], Dense(scales.diag()))
    return Inclusion(function, torch.ones_like(scales)[None])


def values(layer, problem, count):
    return torch.cat([problem.objective(s.estimate.x) for s in states(layer, problem, count)])


@pytest.fixture
def sparse():
    A, b, x = randn(10, 20), randn(1, 10), cp.Variable(20)
    best = optimum(cp.sum_squares(A.numpy() @ x - b[0].numpy()) / 2 + 0.1 * cp.norm1(x))
    problem = SumInclusion(LeastSquares(b, Dense(A)), L1(0.1), torch.zeros(1, 20).double())
    return problem, A.numpy(), b[0].numpy(), best, x.value


@pytest.mark.parametrize(
    ("inertia", "relaxation"),
    [
        (Vanishing(5.0), Power(14.0, -2, cap=1.5)),
        (Vanishing(2.0, 0.5), Power(3.0, -1, cap=1.5)),
        (Vanishing(1.5, 0.3), Power(2.0, -0.8, cap=1.5)),
        (0.4, 0.75),
    ],
)
def test_the_four_regimes_of_slide_4d_converge(inertia, relaxation):
    layer = algorithms.relaxed_inertial_proximal_point(2.0, inertia, relaxation)
    assert layer.schedule.check()
    assert last(layer, Inclusion(ROTATION, randn(1, 2)), 1000).current[0].norm() < 1e-3


def test_fista_is_beck_and_teboulles(sparse):
    problem, A, b, _, _ = sparse
    step, x, y, t = 1 / np.linalg.norm(A, 2) ** 2, np.zeros(20), np.zeros(20), 1.0
    for state in states(algorithms.fista(), problem, 20):
        x, before = soft(y - step * A.T @ (A @ y - b), 0.1 * step), x
        t, old = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (old - 1) / t * (x - before)
        close(state.estimate.x[0], x)


@pytest.mark.parametrize("layer", [algorithms.fista(), algorithms.inertial_gradient()])
def test_values_are_within_the_one_over_k_squared_bound(sparse, layer):
    problem, A, _, best, x = sparse
    k = torch.arange(1, 301)
    bound = 2 * np.linalg.norm(A, 2) ** 2 * (x @ x) / k.square()
    assert (values(layer, problem, 300) - best <= bound).all()


def test_summable_errors_change_the_path_and_keep_the_rate(sparse):
    problem, _, _, best, _ = sparse
    layer = algorithms.inertial_gradient(4.0, perturbation=lambda k: 20 / k**3)
    errors = values(layer, problem, 600) - best
    assert errors[0] > values(algorithms.inertial_gradient(4.0), problem, 1) - best
    scaled = errors * torch.arange(1, 601).square()
    assert scaled[300:].max() < scaled[:50].max() / 10


def test_tikhonovs_weighted_mean_tends_to_the_least_norm_solution():
    A, b, start = randn(3, 6), randn(1, 3), 3 * randn(1, 6)
    problem = Inclusion(LeastSquares(b, Dense(A)), start)
    least = b @ torch.linalg.pinv(A).T
    path = states(algorithms.tikhonov_gradient(tikhonov=1.0), problem, 3000)
    weights = 1 / torch.arange(1.0, 3001, dtype=torch.float64)
    mean = weights @ torch.cat([state.image[0] for state in path]) / weights.sum()
    close(path[-1].estimate.x[0], mean)
    # The mean forgets its start as 1/log k, so the distance times log k must not grow.
    early, late = ((path[k - 1].estimate.x - least).norm() * weights[:k].sum() for k in (300, 3000))
    assert late < 1.05 * early
    assert (path[-1].image[0] - least).norm() < 0.05 * least.norm()
    assert (last(algorithms.fista(), problem, 300).estimate.x - least).norm() > least.norm()


def test_hessian_damping_removes_oscillation():
    def swing(path):
        """How far the stiff coordinate travels; 1 if it goes straight to its optimum."""
        return path[:, 1].diff().abs().sum()

    problem = quadratic([0.0001, 0.1, 1.0])
    plain, damped = (
        torch.cat([problem.start.x, *(state.estimate.x for state in states(layer, problem, 150))])
        for layer in (algorithms.inertial_gradient(), algorithms.hessian_damped_gradient())
    )
    assert swing(damped) - 1 < (swing(plain) - 1) / 2
    assert problem.objective(damped[-1:]) < 1.1 * problem.objective(plain[-1:])

    problem, times = quadratic([1.0, 1000.0]), torch.linspace(1, 4, 300)
    plain, damped = (
        dynamics.vanishing_damping(problem.operator, problem.start.x, times, hessian=b, tol=1e-6)
        for b in (0.0, 0.5)
    )
    assert swing(damped[:, 0]) < 1.01 and swing(plain[:, 0]) > 10


def test_speed_restart_gives_a_linear_rate_when_strongly_convex():
    problem = quadratic([0.002, 0.03, 1.0])
    restarted = values(algorithms.inertial_gradient().restarted("speed"), problem, 900)
    assert restarted[599] < 1e-3 * restarted[299] and restarted[899] < 1e-3 * restarted[599]
    assert restarted[899] < 1e-3 * values(algorithms.inertial_gradient(), problem, 900)[-100:].max()
