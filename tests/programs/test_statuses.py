"""A status is true or `stopped`, on programs that make the iterates mislead."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve

import unrolled
from unrolled import qp
from unrolled.errors import ConvergenceWarning, InputError
from unrolled.functions import L1, LeastSquares
from unrolled.operators import FiniteDifferences, SymmetricFactors, _symmetric
from unrolled.problems import Constrained, is_contradiction

INF = np.inf
pytestmark = pytest.mark.filterwarnings("ignore::unrolled.errors.ConvergenceWarning")
WAYS = [{}, pytest.param({"polish": False, "max_iterations": 400}, marks=pytest.mark.slow)]


def runaway(growth, steps, ceiling=INF):
    """x⁺ = growth·x + u from 10, with |u| ≤ 1: the states, and then the inputs."""
    moves = np.hstack([np.eye(steps) - growth * np.eye(steps, k=-1), -np.eye(steps)])
    first, limits = 10 * growth * np.eye(steps)[0], np.repeat([ceiling, 1], steps)
    A = np.vstack([moves, np.eye(2 * steps)])
    bounds = {"lower": np.r_[first, -limits], "upper": np.r_[first, limits]}
    return {"P": np.eye(2 * steps), "q": np.zeros(2 * steps), "A": A, **bounds}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_a_regular_system_is_not_infeasible(way, gap):
    A, b = np.array([[2, 1, 0], [2, 1 + gap, 0], [0, 1, 1]]), np.array([1.0, 2, 0])
    found = qp(np.eye(3), np.zeros(3), A, lower=b, upper=b, **way)
    assert found.status == "stopped" or np.allclose(found.x, np.linalg.solve(A, b), 1e-2)
    assert found.status in ("stopped", "solved")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("growth", "steps"), [(1.4, 40), (2.5, 25)])
def test_a_plant_that_runs_away_is_infeasible_only_under_a_ceiling(way, growth, steps):
    assert qp(**runaway(growth, steps), **way).status in ("stopped", "solved")
    assert qp(**runaway(growth, steps, 500.0)).status == "infeasible"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("width", [1e4, 1e8, 1e14])
def test_a_wide_box_hides_no_contradiction(way, width):
    draws = np.random.default_rng(1)
    rows, q = draws.normal(size=(2, 5)), draws.normal(size=5)
    A, upper = np.vstack([rows, rows.sum(0), np.eye(5)]), np.r_[1, 1, INF, [width] * 5]

    def status(least):
        lower = np.r_[-INF, -INF, least, [-width] * 5]
        return qp(np.zeros((5, 5)), q, A, lower=lower, upper=upper, **way).status

    assert status(2.02) in ["infeasible", *["stopped"] * bool(way)]
    assert status(1.9) in ["solved", *["stopped"] * bool(way)]


@pytest.mark.parametrize("far", [1e9, 1e15, 1e18])
@pytest.mark.parametrize("seed", range(3))
def test_a_far_bound_changes_nothing(far, seed):
    draws = np.random.default_rng(seed)
    A, upper, q = draws.normal(size=(30, 6)), draws.uniform(0.1, 1, 30), draws.normal(size=6)
    found = qp(np.zeros((6, 6)), q, A, lower=-far, upper=upper)
    exact = scipy.optimize.linprog(q, A, upper, bounds=(None, None)).x
    assert found.status == "solved" and np.allclose(found.x, exact, atol=1e-5)


def test_a_warm_start_reaches_an_answer_of_zero():
    found = qp(
        np.diag([1.0, 3, 2]),
        np.zeros(3),
        [[1.0, -1, 2]],
        lower=0,
        upper=0,
        start=[3.0, 1, 1],
        polish=False,
    )
    assert found.status == "solved" and not found.x.any()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_rough_proof_is_mended_and_a_false_one_is_not(unit):
    draws = np.random.default_rng(0)
    A, z = draws.normal(size=(8, 5)) * np.geomspace(1, unit, 5), draws.uniform(0.5, 1, 8)
    A[3] = -z[:3] @ A[:3] / z[3]
    rough, nearest = np.r_[z[:4], [0] * 4] + 1e-3 * draws.random(8), np.r_[-np.ones(4), np.ones(4)]
    assert is_contradiction(scipy.sparse.csr_array(A), rough, nearest, False)
    assert not is_contradiction(scipy.sparse.csr_array(A), rough, -nearest, False)
    A[3, 0] *= 1 + 1e-7
    assert not is_contradiction(scipy.sparse.csr_array(A[:4]), rough[:4], nearest[:4], False)


def terraces(scales):
    b = torch.randn(len(scales), 20).cumsum(1) * torch.tensor(scales)[:, None]
    return Constrained(LeastSquares(b), L1(torch.tensor(scales)), FiniteDifferences(1), x=b)


def test_a_gap_that_underflows_or_overflows_is_not_believed():
    with pytest.warns(ConvergenceWarning, match=r"1 sample.* underflow torch\.float32"):
        assert unrolled.solve(terraces([1e-28, 1e-9, 1.0])).status.tolist() == [
            "stopped",
            "solved",
            "solved",
        ]
    with pytest.raises(InputError, match=r"overflow torch\.float32"):
        unrolled.solve(terraces([1e19]))


@pytest.mark.parametrize("shift", [9.0, 0.5])
def test_factors_that_fill_in_are_dense_and_right(monkeypatch, shift):
    monkeypatch.setattr(_symmetric, "_LEAST_WORK", 1e4)
    monkeypatch.setattr(_symmetric, "_CORE", (50, 1000))
    half = scipy.sparse.random_array((400, 400), density=0.008, random_state=0)
    matrix, rhs = (half + half.T + shift * scipy.sparse.eye_array(400)).tocsc(), np.arange(400.0)
    factors = SymmetricFactors(scipy.sparse.triu(matrix, format="csc"))
    assert len(factors._sets) > 1 and np.allclose(factors.solve(rhs), spsolve(matrix, rhs), 1e-5)
    assert factors.is_definite() == (np.linalg.eigvalsh(matrix.toarray())[0] > 0) == (shift > 1)
    chain = scipy.sparse.diags_array(
        [np.full(400, 3.0), np.ones(399)], offsets=[0, 1], format="csc"
    )
    assert SymmetricFactors(chain)._sets is None


@pytest.mark.slow
def test_a_program_whose_factors_fill_in_has_the_same_answer(monkeypatch):
    root, A = (
        scipy.sparse.random_array((300, 300), density=0.012, random_state=seed) for seed in (0, 1)
    )
    given = (
        root @ root.T + 0.1 * scipy.sparse.eye_array(300),
        np.random.default_rng(0).normal(size=300),
        A,
    )
    plain = qp(*given, lower=-0.3, upper=0.3)
    monkeypatch.setattr(_symmetric, "_LEAST_WORK", 1e4)
    monkeypatch.setattr(_symmetric, "_CORE", (50, 1000))
    found = qp(*given, lower=-0.3, upper=0.3)
    assert found.status == "solved" and torch.allclose(found.x, plain.x, atol=1e-6)
