"""Kim 2021."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import ROTATION, Signal, close, last, optimum, randn, shake, soft, states

import unrolled
from unrolled import algorithms, monotone
from unrolled.errors import NotApplicableError, TheoremWarning
from unrolled.functions import L1, Box, LeastSquares, Linear
from unrolled.operators import Dense
from unrolled.problems import Constrained, Estimate, Inclusion, SumInclusion
from unrolled.worst_case import residual_bound, step_coefficients

UNIT = torch.tensor([[1.0, 0.0]], dtype=torch.float64)


def worst_case(n, mu=0.0):
    """Operators (29) and (36)."""
    return Inclusion(-ROTATION / math.sqrt(n - 1) + mu * torch.eye(2).double(), UNIT)


def residuals(layer, problem, count, start=None):
    return torch.stack([layer.residual(problem, s) for s in states(layer, problem, count, start)])


def bound_8(i):
    return (1 - 1 / i) ** (i - 1) / i


def assert_both_bounds(plain, accelerated, problem, radius, count=60, start=None):
    i = torch.arange(1.0, count + 1, dtype=torch.float64)[:, None]
    limit = radius * (1 + 1e-6)
    assert (residuals(plain, problem, count, start) <= limit * bound_8(i).sqrt()).all()
    assert (residuals(accelerated, problem, count, start) <= limit / i).all()


def random_monotone(size=6):
    skew, root = randn(2, size, size)
    return skew - skew.T + 0.01 * root @ root.T


@pytest.mark.parametrize("n", [2, 10, 100])
def test_proximal_point_meets_bound_8_with_equality(n):
    close(residuals(algorithms.proximal_point(), worst_case(n), n)[-1] ** 2, [bound_8(n)])


@pytest.mark.parametrize(
    ("method", "factor"), [(algorithms.guler_first, 2), (algorithms.guler_second, 1)]
)
def test_gulers_bounds_15_and_16(method, factor):
    function, start, i = L1(0.01), 3 * randn(20, 1), torch.arange(1, 101)[:, None]
    path = states(method(0.5), Inclusion(function, start), 100)
    values = torch.stack([function(state.estimate.x) for state in path])
    bound = factor * start[:, 0].square() / (0.5 * (i + 1) ** 2)
    assert (values <= bound).all() and (values / bound).max() > 0.4


def test_gulers_first_method_diverges_on_operator_29():
    assert last(algorithms.guler_first(), worst_case(100), 200).estimate.x.norm() > 100


@pytest.mark.parametrize("scale", [0.03, 0.3, 3.0])
def test_accelerated_residual_is_at_most_r_over_i(scale):
    start = randn(8, 6)
    plain, fast = algorithms.proximal_point(), algorithms.accelerated_proximal_point()
    assert_both_bounds(plain, fast, Inclusion(scale * random_monotone(), start), start.norm(dim=1))


def test_accelerated_method_is_halperns_iteration():
    problem = Inclusion(random_monotone(), randn(2, 6))
    y = anchor = problem.start.x
    for i, state in enumerate(states(algorithms.accelerated_proximal_point(0.7), problem, 25)):
        reflected = 2 * problem.operator.resolvent(y, 0.7) - y
        y = (anchor + (i + 1) * reflected) / (i + 2)
        close(state.current[0], y)


@pytest.mark.parametrize("when", [34, "residual"])
def test_restarts_beat_both_methods_when_strongly_monotone(when):
    problem, fast = worst_case(100, mu=0.02), algorithms.accelerated_proximal_point()
    restarted = residuals(fast.restarted(when), problem, 200)[-1]
    for other in (fast, algorithms.proximal_point()):
        assert restarted < residuals(other, problem, 200)[-1] / 5


def test_fixed_restart_begins_again_from_the_last_resolvent_point():
    problem, fast = worst_case(30), algorithms.accelerated_proximal_point()
    twice = last(fast, problem, 7, last(fast, problem, 7).estimate)
    close(last(fast.restarted(7), problem, 14).estimate.x, twice.estimate.x)


@pytest.mark.parametrize("when", ["residual", "speed"])
def test_restarts_are_decided_for_each_sample(when):
    scales = torch.tensor([0.05, 0.15, 1.0], dtype=torch.float64)
    function = LeastSquares(torch.zeros(1, 3).double(), Dense(scales.diag()))
    start, layer = torch.eye(3).double()[:2], algorithms.inertial_gradient().restarted(when)
    together = states(layer, Inclusion(function, start), 60)
    assert any(state.k[0] != state.k[1] for state in together)
    for i in range(2):
        alone = last(layer, Inclusion(function, start[i : i + 1]), 60)
        close(together[-1].estimate.x[i], alone.estimate.x[0])


def test_general_method_with_25_is_the_accelerated_one():
    problem = Inclusion(random_monotone(), randn(2, 6))
    general = states(algorithms.general_proximal_point(9), problem, 10)
    fast = states(algorithms.accelerated_proximal_point(), problem, 10)
    for ours, theirs in zip(general, fast, strict=True):
        close(ours.estimate.x, theirs.estimate.x)


def test_h_is_learnable_and_stays_a_fixed_step_method():
    problem = Inclusion(0.3 * random_monotone(), randn(16, 6))
    network = unrolled.unroll(algorithms.general_proximal_point(4), 5, learn=["history"])
    optimiser, losses = torch.optim.Adam(network.parameters(), 0.05), []
    for _ in range(30):
        losses.append(network[-1].residual(problem, network.run(problem)).mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]
    rebuilt = last(algorithms.general_proximal_point(step_coefficients(network)), problem, 5)
    close(rebuilt.estimate.x, network(problem))


@pytest.mark.parametrize("n", [2, 5, 8])
def test_worst_case_bounds_of_the_plain_and_accelerated_methods(n):
    assert residual_bound(torch.eye(n - 1)) == pytest.approx(bound_8(n), rel=1e-4)
    network = unrolled.unroll(algorithms.accelerated_admm(), n, learn=False)
    close(step_coefficients(network), algorithms.kim_coefficients(n - 1))
    for dual in (False, True):
        assert residual_bound(network, dual=dual) == pytest.approx(1 / n**2, rel=1e-4)


def test_d_drops_constraints_that_the_plain_method_needs():
    assert residual_bound(torch.eye(1), dual=True) == pytest.approx(bound_8(2), rel=1e-4)
    assert residual_bound(torch.eye(7), dual=True) == math.inf


def test_worst_case_bound_of_a_trained_network_covers_every_rotation():
    network = shake(unrolled.unroll(algorithms.relaxed_inertial_proximal_point(), 5), 0.3)
    speeds = torch.logspace(-2, 2, 400, dtype=torch.float64)
    problem = Inclusion(speeds[:, None, None] * ROTATION, UNIT.expand(400, 2))
    seen = network[-1].residual(problem, network.run(problem)).max().item() ** 2
    assert seen <= residual_bound(network) * (1 + 1e-6) < 10 * seen


@pytest.mark.parametrize(
    "layer", [algorithms.ip_admm(), algorithms.inertial_proximal_point(), algorithms.admm()]
)
def test_worst_case_bound_refuses_other_networks(layer):
    with pytest.raises(NotApplicableError):
        residual_bound(shake(unrolled.unroll(layer, 3)))


def test_accelerated_saddle_point_method():
    saddle = monotone.Saddle(lambda u, v: (u * v).sum(1) / 5, 1, constant=0.2)
    plain, fast = algorithms.proximal_point(), algorithms.accelerated_proximal_point()
    assert_both_bounds(plain, fast, Inclusion(saddle, UNIT), 1.0, count=12)


def test_accelerated_method_of_multipliers_on_example_6_1():
    A, u = randn(4, 10), cp.Variable(10)
    b = A[:, :2].sum(1)[None]
    link = A.numpy() @ u == b[0].numpy()
    optimum(cp.norm1(u), [link])
    radius = math.hypot(np.linalg.norm(u.value), np.linalg.norm(link.dual_value))
    problem = Constrained(L1(), None, A, c=b, x=torch.zeros(1, 10).double())
    fast = algorithms.accelerated_proximal_method_of_multipliers(0.1)
    assert_both_bounds(algorithms.proximal_method_of_multipliers(0.1), fast, problem, radius, 40)
    close(unrolled.solve(problem, fast.restarted(30), tol=1e-7).x[0], u.value, 1e-4)


def test_corollary_6_1_on_example_6_2():
    K, b, u, v = randn(5, 8), randn(1, 5), 10 + randn(1, 8), 10 + randn(1, 5)
    v_star, u_star = randn(1, 5), b @ torch.linalg.pinv(K).T
    a, size = -v_star @ K, 0.99 / torch.linalg.matrix_norm(K, 2).item()
    problem = Constrained(Linear(a), Box(0.0, 0.0), K, c=b, x=u)
    plain, fast = algorithms.pdhg(size, 0.99**2), algorithms.accelerated_pdhg(size, 0.99**2)

    first = last(fast, problem, 1, Estimate(u, None, v)).estimate
    close(first.x, u - size * (v @ K + a))
    close(first.multiplier, v + size * ((2 * first.x - u) @ K.T - b))
    du, dv = u - u_star, v - v_star
    radius = ((du.square().sum() + dv.square().sum()) / size - 2 * (du @ K.T * dv).sum()).sqrt()
    assert_both_bounds(plain, fast, problem, radius, start=Estimate(u, None, v))


def test_corollary_6_1_needs_its_steps_strictly_below_the_limit():
    assert algorithms.accelerated_pdhg(1.0, 0.99).schedule.check()
    with pytest.warns(TheoremWarning, match="< 1"):
        assert not algorithms.accelerated_pdhg(1.0, 1.0).schedule.check()


def test_corollary_6_2():
    start = randn(4, 6)
    problem = SumInclusion(0.1 * random_monotone(), L1(0.01), start)
    plain, fast = algorithms.douglas_rachford(), algorithms.accelerated_douglas_rachford()
    assert_both_bounds(plain, fast, problem, start.norm(dim=1))


def test_accelerated_admm_is_65_line_by_line_and_meets_corollary_6_3():
    signal, rho = Signal(), 0.05
    D, zero = signal.D, np.zeros(11)
    # Our first layer reaches Kim's x₁; his iteration starts there, at i = 0.
    xs, nus, etas, z = [None], [zero], [], zero
    for i in range(15):
        xs.append(signal.solve(rho, D.T @ (rho * z - nus[i])))
        eta = nus[i]
        if i >= 2:
            ahead = nus[i] - nus[i - 1] + rho * D @ (xs[i + 1] - xs[i])
            behind = nus[i - 1] - etas[i - 2] + rho * D @ (xs[i] - xs[i - 1])
            eta = eta + (i - 1) / (i + 1) * (ahead - behind)
        etas.append(eta)
        z = soft(D @ xs[i + 1] + eta / rho, signal.weight / rho)
        nus.append(eta + rho * (D @ xs[i + 1] - z))
    start = Estimate(*(torch.tensor(part)[None] for part in (xs[1], zero, zero)))
    fast = algorithms.accelerated_admm(rho)
    for state, x in zip(states(fast, signal.problem, 14, start), xs[2:], strict=True):
        close(state.estimate.x[0], x)
    radius = np.linalg.norm(rho * D @ (xs[1] - signal.x) - signal.z)
    assert_both_bounds(algorithms.admm(rho), fast, signal.problem, radius, start=start)


def test_accelerated_forward_method():
    start = randn(4, 6)
    function = LeastSquares(torch.zeros(1, 6).double(), Dense(randn(6, 6)))
    plain, fast = algorithms.forward(), algorithms.accelerated_forward()
    assert_both_bounds(plain, fast, Inclusion(function, start), start.norm(dim=1))
