"""Boţ and Csetnek 2016. Their z is our y, and their y our multiplier."""

import numpy as np
import pytest
import torch
from support import Signal, close, last, randn, soft, states

import unrolled
from unrolled import algorithms
from unrolled.errors import TheoremWarning
from unrolled.functions import L1, LeastSquares, Translated
from unrolled.problems import FiniteSum
from unrolled.schedules import largest_relaxation

GAMMA, COUNT = 1.3, 12


@pytest.fixture(scope="module")
def signal():
    return Signal()


def algorithm_5(minimise_x, L, prox_g, shape, alpha, lam):
    """Yields (xᵏ⁺¹, yᵏ⁺¹, zᵏ⁺¹) by (15) to (18) and Remark 7, from w = y + γz = 0."""
    z = z_old = prox_g(np.zeros(shape))
    y = y_old = -GAMMA * z
    for _ in range(COUNT):
        push = y - y_old + GAMMA * (z - z_old)
        x = minimise_x(GAMMA * z - (y - alpha * push))
        bar = alpha * lam * (L(x) - z) + (1 - lam) * alpha**2 / GAMMA * push
        blend = lam * L(x) + (1 - lam) * z
        z_new = prox_g(bar + blend + (y + (1 - lam) * alpha * push) / GAMMA) - bar
        y_new = y + GAMMA * (blend - z_new) + (1 - lam) * alpha * push
        y_old, z_old, y, z = y, z, y_new, z_new
        yield x, y, z


def on_signal(signal, alpha, lam):
    return algorithm_5(
        lambda pull: signal.solve(GAMMA, signal.D.T @ pull),
        lambda x: signal.D @ x,
        lambda v: soft(v, signal.weight / GAMMA),
        len(signal.D),
        alpha,
        lam,
    )


@pytest.mark.parametrize(
    ("layer", "alpha", "lam"),
    [
        (algorithms.inertial_admm(GAMMA, 0.25, 0.8), 0.25, 0.8),
        (algorithms.relaxed_admm(GAMMA, 1.7), 0.0, 1.7),
        (algorithms.admm(GAMMA), 0.0, 1.0),
    ],
)
def test_admm_is_algorithm_5(signal, layer, alpha, lam):
    ours = states(layer, signal.problem, COUNT + 1)
    for k, (x, y, _) in enumerate(on_signal(signal, alpha, lam)):
        close(ours[k].estimate.x[0], x)
        close(ours[k + 1].estimate.multiplier[0], y)


def test_inertial_douglas_rachford_on_the_dual_is_algorithm_5(signal):
    ours = states(algorithms.inertial_douglas_rachford(GAMMA, 0.25, 0.8), signal.problem, COUNT)
    for state, (_, y, z) in zip(ours, on_signal(signal, 0.25, 0.8), strict=True):
        close(state.current[0][0], y + GAMMA * z)


def test_primal_and_dual_values_meet(signal):
    x, _, z = last(algorithms.inertial_admm(inertia=0.3), signal.problem, 300).estimate
    close(signal.problem.objective(x), [signal.value], 1e-8)
    close(signal.problem.dual_objective(z), [signal.value], 1e-8)


@pytest.mark.parametrize("alpha", [0.01, 0.2, 0.5, 0.9])
def test_largest_relaxation_is_the_supremum_of_condition_10(alpha):
    delta, sigma = np.geomspace(1e-4, 1e4, 20001)[:, None], np.geomspace(1e-9, 1, 10)
    bracket = alpha * (1 + alpha) + alpha * delta + sigma
    bounds = 2 * (delta - alpha * bracket) / (delta * (1 + bracket))
    assert largest_relaxation(alpha) == pytest.approx(bounds.max(), rel=1e-5)
    with pytest.warns(TheoremWarning, match=r"by \(10\)"):
        algorithms.inertial_admm(inertia=alpha, relaxation=1.01 * bounds.max())


@pytest.mark.parametrize("swapped", [False, True])
def test_consensus_admms_are_algorithm_5_in_the_product_space(swapped):
    weights, centres = np.array([[1.0], [3.0], [0.5]]), randn(3, 4).numpy()
    terms = [
        w.item() * LeastSquares(torch.tensor(c)[None])
        for w, c in zip(weights, centres, strict=True)
    ]

    def each(v):
        return (weights * centres + GAMMA * v) / (weights + GAMMA)

    def mean(v):
        return np.broadcast_to(v.mean(0), v.shape)

    first, second = (mean, each) if swapped else (each, mean)
    theirs = algorithm_5(lambda pull: first(pull / GAMMA), lambda x: x, second, (3, 4), 0.25, 0.8)
    problem = FiniteSum(terms, torch.zeros(1, 4).double())
    ours = states(algorithms.consensus_admm(GAMMA, 0.25, 0.8, swapped=swapped), problem, COUNT)
    for state, (x, _, _) in zip(ours, theirs, strict=True):
        close(state.image[0][0], x.copy())


@pytest.mark.parametrize("swapped", [False, True])
def test_consensus_finds_the_median(swapped):
    points = randn(5, 2, 3)
    problem = FiniteSum([Translated(L1(), point) for point in points], torch.zeros(2, 3).double())
    solution = unrolled.solve(problem, algorithms.consensus_admm(swapped=swapped), tol=1e-9)
    close(solution.x, points.median(0).values, 1e-7)
