"""Attouch 2020, and Attouch and Peypouquet 2019."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import ROTATION, Signal, close, last, optimum, randn, soft, states

import unrolled
from unrolled import algorithms, dynamics
from unrolled.functions import L1, Box, Huber, LeastSquares
from unrolled.operators import Dense
from unrolled.problems import Constrained, Estimate, Inclusion

START = torch.tensor([[10.0, 10.0]], dtype=torch.float64)


@pytest.fixture(scope="module")
def signal():
    return Signal()


@pytest.mark.parametrize("clamp", [True, False])
def test_ip_admm_is_section_5_line_by_line(signal, clamp):
    alpha, s, epsilon, D = 4.0, 0.7, 1.5, signal.D
    now = before = (signal.b, np.zeros(len(D)), np.zeros(len(D)))
    layer = algorithms.ip_admm(alpha, s, epsilon, clamp=clamp)
    for k, state in enumerate(states(layer, signal.problem, 15), 1):
        inertia = max(0, 1 - alpha / k) if clamp else 1 - alpha / k
        lam = (1 + epsilon) * s * k**2 / alpha**2
        m = lam + s
        u, v, w = (a + inertia * (a - b) for a, b in zip(now, before, strict=True))
        p = signal.solve(m, D.T @ (m * v - w) + u / m, proximal=1 / m)
        q = soft((w + m * D @ p + v / m) / (m + 1 / m), signal.weight / (m + 1 / m))
        r = w + m * (D @ p - q)
        before, now = now, [(lam * a + s * b) / m for a, b in ((u, p), (v, q), (w, r))]
        for ours, theirs in zip((*state.estimate, *state.current), (p, q, r, *now), strict=True):
            close(ours[0], theirs)


@pytest.mark.filterwarnings("ignore::unrolled.errors.TheoremWarning")
def test_ip_admm_without_inertia_or_relaxation_is_prox_admm(signal):
    bare = last(algorithms.ip_admm(damping=100, step_size=0.8, index=0.0), signal.problem, 20)
    close(bare.estimate.x, last(algorithms.prox_admm(0.8), signal.problem, 20).estimate.x)


def test_prox_admm_solves_a_problem_with_general_a_b_and_c():
    A, B, c, target = randn(3, 5), randn(3, 4), randn(1, 3), randn(1, 5)
    x, y = cp.Variable(5), cp.Variable(4)
    link = A.numpy() @ x - B.numpy() @ y == c[0].numpy()
    optimum(cp.sum_squares(x - target[0].numpy()) / 2 + cp.norm1(y), [link])
    problem = Constrained(LeastSquares(target), L1(), A, B, c, x=target, inner_iterations=20)
    for method in (algorithms.prox_admm(), algorithms.relaxed_admm()):
        close(unrolled.solve(problem, method, tol=1e-8).x[0], x.value, 1e-5)


def test_method_of_multipliers_solves_the_joint_subproblem(signal):
    index, (u, v, w) = 3.0, (randn(1, 12), randn(1, 11), randn(1, 11))
    x, y = cp.Variable(12), cp.Variable(11)
    slack = signal.D @ x - y
    moves = cp.sum_squares(x - u[0].numpy()) + cp.sum_squares(y - v[0].numpy())
    objective = cp.sum_squares(x - signal.b) / 2 + signal.weight * cp.norm1(y)
    optimum(
        objective + w[0].numpy() @ slack + index / 2 * cp.sum_squares(slack) + moves / 2 / index
    )
    layer = algorithms.proximal_method_of_multipliers(index)
    found = last(layer, signal.problem, 1, Estimate(u, v, w)).estimate
    for ours, theirs in zip(
        found, (x.value, y.value, w[0].numpy() + index * slack.value), strict=True
    ):
        close(ours[0], theirs, 1e-6)


@pytest.mark.slow
def test_pimm_converges_where_ip_admm_stalls_and_a_cap_helps(signal):
    def distance(layer, count):
        return signal.distance(last(layer, signal.problem, count).estimate.x)

    assert distance(algorithms.pimm(), 100) < 1e-6
    stalled = distance(algorithms.ip_admm(3.0), 1000)
    assert stalled > 0.8 * distance(algorithms.ip_admm(3.0), 100) > 1e-2
    assert distance(algorithms.ip_admm(3.0, penalty_cap=2.0), 1000) < stalled / 2


@pytest.mark.parametrize("perturbation", [None, lambda k: torch.ones(2) / k**3])
def test_ripa_on_the_rotation_has_speed_of_order_one_over_k(perturbation):
    layer = algorithms.ripa(perturbation=perturbation)
    points = torch.cat(
        [state.current[0] for state in states(layer, Inclusion(ROTATION, START), 600)]
    )
    scaled_speed = torch.arange(1, 600) * points.diff(dim=0).norm(dim=1)
    assert scaled_speed[300:].max() <= scaled_speed[:100].max()
    assert points[-1].norm() < 1e-2


def test_perturbed_ripa_is_section_3_3_line_by_line():
    alpha, s, epsilon = 5.0, 0.5, 2.0
    layer = algorithms.ripa(alpha, s, epsilon, perturbation=lambda k: torch.ones(2) / k**3)
    x = before = START[0].numpy()
    for k, state in enumerate(states(layer, Inclusion(ROTATION, START), 12), 1):
        lam = (1 + s / 2 + epsilon) * 2 * s * k**2 / alpha**2
        y = x + max(0, 1 - alpha / k) * (x - before) + s / k**3
        resolved = np.linalg.solve(np.eye(2) + (lam + s) * ROTATION.numpy(), y)
        before, x = x, (lam * y + s * resolved) / (lam + s)
        close(state.current[0][0], x, 1e-7)


def test_ripa_on_a_subdifferential_has_values_of_order_one_over_k_squared():
    scales = torch.logspace(-3, 0, 40, dtype=torch.float64)
    function = LeastSquares(torch.zeros(1, 40).double(), Dense(scales.diag()))
    problem = Inclusion(function, torch.ones(1, 40).double())

    def growth(layer):
        """Of k² times the value, from k = 100 to k = 400."""
        path = states(layer, problem, 400)
        return 16 * function(path[399].estimate.x) / function(path[99].estimate.x)

    assert growth(algorithms.ripa(damping=4.0)) < 1.05
    assert growth(algorithms.proximal_point()) > 3


def test_the_output_is_the_resolvent_point_which_is_feasible():
    state = last(algorithms.ripa(), Inclusion(Box(0.0, 1.0), START), 1)
    assert state.estimate.x.max() == 1 < state.current[0].max()


def test_online_rule_tames_inertia_that_would_diverge_on_the_rotation():
    problem = Inclusion(ROTATION, START)
    tamed = algorithms.inertial_proximal_point(inertia=0.95)
    untamed = unrolled.Layer(tamed.step, unrolled.accelerations.Inertia(), tamed.schedule)
    assert last(tamed, problem, 500).estimate.x.norm() < 1e-2
    assert last(untamed, problem, 500).estimate.x.norm() > 1e3


def test_table_1_to_four_digits():
    times = [1.0, 100.0]
    paths = [
        dynamics.flow(ROTATION, START, times),
        dynamics.vanishing_damping(ROTATION, START, times, 10.0),
        dynamics.flow(ROTATION, START, times, index=lambda t: 2.25 * t * t / 100),
        dynamics.flow(ROTATION, START, times, index=10.0),
        dynamics.yosida_regularised(ROTATION, START, times),
    ]
    expected = [14.142136, 3.18618e24, 0.0135184, 0.00078265, 0.00032303]
    assert [path[-1].norm().item() for path in paths] == pytest.approx(expected, rel=5e-5)


def test_heavy_ball_matches_the_critically_damped_oscillator():
    times = torch.linspace(0, 5, 6, dtype=torch.float64)
    path = dynamics.heavy_ball(Huber(10.0), torch.ones(1, 1).double(), times, damping=2.0)
    close(path.flatten(), (1 + times) * torch.exp(-times), 1e-8)
