"""`lasso` on data as people hold them, against CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, randn

import unrolled
from unrolled import lasso, lasso_path
from unrolled.errors import InputError
from unrolled.problems import Estimate, Lasso

RANDOM = np.random.default_rng(0)
A = (RANDOM.normal(size=(30, 90)) + 1) * (RANDOM.random((30, 90)) < 0.4)
B = A[:, :4] @ [2, -1, 3, 1] + 5 + 0.1 * RANDOM.normal(size=30)
WEIGHTS = RANDOM.uniform(0.2, 3, 90)
SOME_FREE = WEIGHTS * (np.arange(90) % 30 != 1)


def error(solution, A, b, weight, feature_weights=1.0, fit_intercept=False, positive=False):
    x, constant = (cp.Variable(n, complex=np.iscomplexobj(A)) for n in (A.shape[1], ()))
    objective = cp.sum_squares(A @ x + fit_intercept * constant - b) / 2
    objective += weight * cp.sum(cp.multiply(feature_weights, cp.abs(x)))
    best = cp.Problem(cp.Minimize(objective), [x >= 0] if positive else []).solve(cp.CLARABEL)
    x.value = solution.x.numpy().astype(A.dtype)
    constant.value = solution.intercept.numpy().astype(A.dtype) if fit_intercept else 0
    return 1 - best / objective.value


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": True},
        {"feature_weights": SOME_FREE},
        {"feature_weights": SOME_FREE, "fit_intercept": True},
        {"feature_weights": WEIGHTS, "fit_intercept": True, "positive": True},
    ],
    ids=lambda options: "+".join(options),
)
@pytest.mark.parametrize("way", ["dense", "by columns", "SciPy", "PyTorch", "float32", "layers"])
def test_every_option_is_certified_on_every_kind_of_matrix(way, options):
    matrix, b = (each.astype("f4").astype("f8") for each in (A, B))
    given = {
        "by columns": np.asfortranarray(matrix),
        "SciPy": scipy.sparse.csr_matrix(matrix),
        "PyTorch": torch.tensor(matrix).to_sparse(),
        "float32": matrix.astype("f4"),
    }.get(way, matrix)
    for tol in (0.1, 1e-6):
        own = b.astype("f4") if way == "float32" else b
        solution = lasso(given, own, 0.7, tol=tol, fused=way != "layers", **options)
        assert -1e-7 < error(solution, matrix, b, 0.7, **options) <= solution.gap + 1e-8
        assert solution.gap <= tol and (solution.x.min() == 0 or "positive" not in options)


def test_complex_data():
    matrix, b = A * np.exp(1j * RANDOM.normal(size=A.shape)), B * np.exp(0.3j)
    options = {"feature_weights": SOME_FREE, "fit_intercept": True}
    solution = lasso(matrix, b, 2.0, tol=1e-6, **options)
    assert -1e-7 < error(solution, matrix, b, 2.0, **options) <= solution.gap + 1e-8
    narrow = lasso(matrix.astype("c8"), b.astype("c8"), 2.0, tol=1e-5, **options)
    assert narrow.x.dtype == torch.complex64 and (narrow.x - solution.x).abs().max() < 0.01


def test_many_right_hand_sides_each_get_their_own_intercept():
    b = B + np.arange(20.0)[:, None]
    solution = lasso(A, b, 0.7, feature_weights=SOME_FREE, fit_intercept=True, tol=1e-10)
    close(solution.intercept - solution.intercept[0], torch.arange(20.0), 1e-4)


def test_a_column_of_targets_gives_a_column():
    close(lasso(A, B[:, None], 0.7).x, lasso(A, B, 0.7).x[:, None])


def test_a_matrix_too_large_to_be_dense():
    diagonal = scipy.sparse.identity(300_000, format="csr")
    b = np.zeros(300_000)
    b[[5, 70_000]] = 3, -2
    x = lasso(diagonal, b, 1.0, tol=1e-12).x
    assert x.count_nonzero() == 2 and x[[5, 70_000]].tolist() == pytest.approx([2, -1])


@pytest.mark.parametrize("fused", [True, False])
def test_a_start_at_the_solution_needs_few_iterations(fused):
    options = {"feature_weights": WEIGHTS, "fused": fused}
    cold = lasso(A, B, 0.7, tol=1e-10, **options)
    assert lasso(A, B, 0.7, tol=1e-6, start=cold.x, **options).iterations <= 8 < cold.iterations


def test_correlated_and_repeated_columns_at_a_small_weight():
    matrix = np.cumsum(RANDOM.normal(size=(25, 200)), 1).repeat(2, 1)
    b = RANDOM.normal(size=25)
    solution = lasso(matrix, b, 0.01, tol=1e-7, max_iterations=3000)
    assert -1e-7 < error(solution, matrix, b, 0.01) <= solution.gap + 1e-7


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_gradients_reach_the_feature_weights_and_the_intercept(gradient):
    def solved(A, b, weights):
        options = {"fit_intercept": True, "positive": True, "gradient": gradient}
        solution = lasso(A, b, 0.2, feature_weights=weights, tol=1e-13, **options)
        return solution.x, solution.intercept

    given = [each.requires_grad_() for each in (randn(7, 4), randn(7), 1 + randn(4).abs())]
    assert torch.autograd.gradcheck(solved, given, eps=1e-4, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feature_weights": [1.0, 2.0]}, "90 columns"),
        ({"feature_weights": -WEIGHTS}, "not negative"),
        ({"feature_weights": SOME_FREE, "positive": True}, "no weight of zero"),
        ({"start": np.zeros(3)}, "start must be like the answer"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        lasso(A, B, 0.7, **options)


@pytest.mark.parametrize("way", [np.asarray, np.asfortranarray, scipy.sparse.csc_matrix])
def test_a_path_is_certified_at_every_weight_and_starts_where_x_leaves_zero(way):
    options = {"feature_weights": WEIGHTS, "fit_intercept": True}
    path = lasso_path(way(A), B, count=12, tol=1e-7, **options)
    assert path.x[0].abs().max() < 1e-9 < path.x[1].abs().max() and path.gap.max() <= 1e-7
    close(path.weights[-1], path.weights[0] / 100)
    for k in (3, 11):
        one = replace(path, x=path.x[k], intercept=path.intercept[k])
        assert -1e-7 < error(one, A, B, path.weights[k].item(), **options) < 2e-7
    again = lasso_path(way(A.astype("f4")), B.astype("f4"), path.weights[[11, 3]], **options)
    close(again.x, path.x[[11, 3]], 0.05)


@pytest.mark.parametrize("seed", range(5))
def test_columns_that_are_not_looked_at_again_cannot_spoil_the_gap(seed, threads):
    threads(2)
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(200, 3000)) * random.lognormal(size=3000)
    matrix = np.asfortranarray(matrix + matrix[:, random.integers(0, 40, 3000)])
    b = matrix[:, :20] @ random.normal(size=20) + random.normal(size=200)
    path = lasso_path(matrix, b, count=8, tol=1e-3)
    problem = Lasso(torch.tensor(matrix), torch.tensor(b).expand(8, -1), path.weights)
    close(problem.gap(Estimate(path.x, path.x)), path.gap, 1e-9)


@pytest.mark.parametrize("way", [np.asarray, np.asfortranarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_named(way, value):
    matrix = A.copy()
    matrix[3, 50] = value
    for b in (B, 0 * B, np.tile(B, (20, 1))):
        with pytest.raises(InputError, match="A contains NaN"):
            lasso(way(matrix), b, 0.7)


def test_repeated_and_wild_entries_of_a_sparse_matrix():
    matrix = scipy.sparse.csc_matrix(([1.0, 1.0], [0, 0], [0, 2]), (2, 1))
    close(lasso(matrix, [4.0, 0.0], 4.0, tol=1e-9).x, [1.0], 1e-6)
    matrix.indices[1] = 7
    with pytest.raises(InputError, match="indices"):
        lasso(matrix, [4.0, 0.0], 4.0)


@pytest.mark.parametrize("shape", [(20, 6), (6, 20)])
@pytest.mark.parametrize("unit", [1e-18, 1e18])
def test_least_squares_fits_beside_a_column_in_other_units(shape, unit):
    rng = np.random.default_rng(0)
    A, b, units = rng.normal(size=shape), rng.normal(size=shape[0]), np.ones(shape[1])
    units[1] = unit
    solution = unrolled.lasso(A * units, b, 0)
    assert np.allclose(A @ (solution.x.numpy() * units), A @ np.linalg.lstsq(A, b, rcond=None)[0])
    assert solution.converged
    if shape[0] < shape[1] and unit < 1:  # the shortest answer has no use for that column
        assert np.allclose(np.delete(solution.x, 1), np.linalg.pinv(np.delete(A, 1, 1)) @ b)


def test_least_squares_of_least_norm_with_complex_and_repeated_columns():
    A = torch.randn(8, 3, dtype=torch.complex128) @ torch.randn(3, 5, dtype=torch.complex128)
    b = torch.randn(8, dtype=torch.complex128)
    assert torch.allclose(unrolled.lasso(A, b, 0).x, A.pinverse() @ b)


def test_a_row_that_hides_the_others_is_not_certified():
    A, b = torch.randn(20, 6).double(), torch.randn(20).double()
    A[0], b[0] = 1e18 * A[0], 0
    with pytest.warns(unrolled.errors.ConvergenceWarning):
        assert unrolled.lasso(A, b, 0).gap == 1


@pytest.mark.parametrize("level", [0.1, 7.3, 3e9])
def test_the_path_of_a_constant_is_its_intercept(level):
    A = np.random.default_rng(0).random((20, 50))
    path = unrolled.lasso_path(A, np.full(20, level), fit_intercept=True, count=3)
    assert not path.x.any() and np.allclose(path.intercept, level)


@pytest.mark.parametrize("form", [scipy.sparse.csc_matrix, np.asarray])
@pytest.mark.parametrize("epoch", [1.7e9, 1.7e15])
def test_an_intercept_takes_the_offset_of_a_column_of_timestamps(form, epoch):
    draws = np.random.default_rng(0)
    A = draws.normal(size=(60, 20)) * (draws.random((60, 20)) < 0.2)
    A[:, 4] = np.arange(60)
    b = 2 * A[:, 0] + 0.1 * A[:, 4] + 0.1 * draws.normal(size=60)
    plain = unrolled.lasso(A, b, 0.5, fit_intercept=True, tol=1e-9)
    A[:, 4] += epoch
    found = unrolled.lasso(form(A), b, 0.5, fit_intercept=True, tol=1e-9)
    assert torch.allclose(found.x, plain.x, atol=1e-5) and found.x[4] > 0.09
    assert found.intercept == pytest.approx(plain.intercept - epoch * found.x[4])
