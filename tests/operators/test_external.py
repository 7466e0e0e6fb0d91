"""Other libraries' operators, in every call that takes one."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator
from support import close, photograph, psnr, randn

import unrolled
from unrolled.errors import AdjointError, InputError
from unrolled.operators import Adjoint, Dense, External, Mask, Wavelet

RNG = np.random.default_rng(0)
M, B = RNG.normal(size=(12, 20)), RNG.normal(size=12)
SINGLE = torch.tensor(M).float()
FORMS = {
    "sparse": scipy.sparse.csr_array(M),
    "LinearOperator": aslinearoperator(M),
    "NumPy": (lambda x: M @ x, lambda y: M.T @ y),
    "PyTorch": (SINGLE.mv, SINGLE.T.mv),
    "physics": SimpleNamespace(A=lambda x: x @ SINGLE.T, A_adjoint=lambda y: y @ SINGLE),
    "ours": Dense(SINGLE),
}
every_form = pytest.mark.parametrize("name", FORMS)


@every_form
@pytest.mark.parametrize(
    "options", [{}, {"positive": True}, {"fit_intercept": True, "feature_weights": np.arange(20.0)}]
)
def test_the_lasso_is_that_of_the_matrix(name, options):
    expected = unrolled.lasso(M, B, 0.5, tol=1e-10, **options)
    found = unrolled.lasso(
        FORMS[name], B.astype("f4" if name == "ours" else "f8"), 0.5, tol=1e-5, **options
    )
    close(found.x, expected.x, 2e-3)
    assert found.converged


@every_form
def test_layers_and_solve_take_it(name):
    b, network = torch.tensor(B).float()[None], unrolled.unroll(unrolled.algorithms.ip_admm(), 3)
    problems = [unrolled.problems.Lasso(A, b, 0.5) for A in (FORMS[name], SINGLE)]
    close(*(unrolled.solve(problem, tol=1e-4).x for problem in problems), 5e-3)
    slopes = [torch.autograd.grad(network(p).sum(), list(network.parameters())) for p in problems]
    close(*(torch.cat([x.flatten() for x in each]) for each in slopes), 1e-3)


def test_derivatives_go_through_numpy():
    operator = External(FORMS["NumPy"])
    assert torch.autograd.gradcheck(operator, randn(2, 20).requires_grad_(), check_forward_ad=True)
    b = torch.tensor(B, requires_grad=True)
    slopes = [
        torch.autograd.grad(unrolled.lasso(A, b, 0.5, tol=1e-10, gradient="implicit").x.sum(), b)
        for A in (operator, M)
    ]
    close(slopes[0][0], slopes[1][0], 1e-3)


@pytest.mark.slow
def test_a_path_and_a_start_and_columns():
    operator = FORMS["LinearOperator"]
    close(*(unrolled.lasso_path(A, B, count=4, tol=1e-9).x for A in (operator, M)), 1e-3)
    columns = np.c_[B, -2 * B]
    solution = unrolled.lasso(operator, columns, 0.5, tol=1e-8)
    close(solution.x, unrolled.lasso(M, columns, 0.5, tol=1e-10).x, 1e-3)
    assert unrolled.lasso(operator, columns, 0.5, start=solution.x).iterations.max() < 10


def test_a_lasso_too_large_for_any_matrix():
    size = 2**16
    rows, x = RNG.permutation(size)[: size // 4], RNG.normal(size=size) * (RNG.random(size) < 0.01)

    def adjoint(y):
        full = np.zeros(size)
        full[rows] = y
        return scipy.fft.idct(full, norm="ortho")

    pair = (lambda x: scipy.fft.dct(x, norm="ortho")[rows], adjoint)
    found = unrolled.lasso(pair, pair[0](x), 0.005, tol=1e-3).x.numpy()
    assert np.linalg.norm(found - x) < 0.05 * np.linalg.norm(x)


def test_a_lasso_on_wavelet_coefficients_keeps_their_shape():
    image = photograph(size=16)[0].double()
    coefficients = Wavelet()(image[None])[0]
    expected = coefficients.sign() * (coefficients.abs() - 0.1).relu()
    A = Mask(torch.ones(16, 16)) @ Adjoint(Wavelet())
    close(unrolled.lasso(A, image, 0.1, tol=1e-9).x, expected, 1e-4)


@pytest.mark.parametrize(
    ("adjoint", "words"),
    [(lambda y: 3 * M.T @ y, "3 times what"), (lambda y: np.linalg.pinv(M) @ y, "not an adjoint")],
)
def test_a_wrong_adjoint_is_named(adjoint, words):
    pair = (lambda x: M @ x, adjoint)
    with pytest.raises(AdjointError, match=words):
        unrolled.lasso(pair, B, 0.5)
    with pytest.raises(AdjointError, match=words):
        unrolled.restore(B, operator=pair, shape=(4, 5))
    with pytest.raises(AdjointError, match=words):
        unrolled.problems.Lasso(pair, torch.tensor(B)[None], 0.5)


SIDE = 32
CLEAN = photograph(size=SIDE)[0].numpy()
ALONG_ROWS = scipy.sparse.diags([0.2] * 5, range(-2, 3), (SIDE, SIDE))
STREAK = scipy.sparse.kron(scipy.sparse.eye(SIDE), ALONG_ROWS).tocsr()
BLURRED = STREAK @ CLEAN.ravel() + 0.005 * RNG.normal(size=SIDE**2)


def test_restoring_does_not_depend_on_the_gain_or_the_form_or_the_units():
    def run(y, operator):
        return unrolled.restore(y, operator=operator, shape=CLEAN.shape)

    usual = run(BLURRED, STREAK)
    assert psnr(usual, CLEAN) > psnr(BLURRED.reshape(SIDE, SIDE), CLEAN) + 4
    close(run(1e5 * BLURRED, aslinearoperator(1e5 * STREAK)), usual, 1e-2)
    close(1e4 * run(1e-4 * BLURRED, STREAK.toarray()), usual, 1e-2)
    pair = (lambda x: 1e-3 * x @ ALONG_ROWS,) * 2
    assert psnr(run(1e-3 * BLURRED.reshape(SIDE, SIDE), pair), CLEAN) > psnr(usual, CLEAN) - 1
    solution = unrolled.restore_tv(BLURRED, 0.002, operator=STREAK, shape=CLEAN.shape, tol=1e-2)
    assert solution.converged and psnr(solution.x, CLEAN) > psnr(usual, CLEAN) - 4


def test_colours_may_come_last_and_a_matrix_takes_a_batch():
    colour = photograph("test/astronaut.png", SIDE).movedim(0, 2).numpy()
    matrix = scipy.sparse.kron(STREAK, scipy.sparse.eye(3))
    batch = np.stack([matrix @ colour.ravel()] * 2)
    found = unrolled.restore(batch, operator=matrix, shape=colour.shape, sigma=0.002)
    assert found.shape == (2, SIDE, SIDE, 3) and psnr(found[1], colour) > 32


def test_a_physics_with_a_rough_adjoint_gets_an_exact_one():
    def forward(x):
        return x.cumsum(3)

    physics, y = SimpleNamespace(A=forward, A_adjoint=forward), torch.tensor(CLEAN).cumsum(1)
    with pytest.warns(UserWarning, match="adjoint is wrong"):
        found = unrolled.restore(y[None, None], operator=physics, sigma=0.001)
    assert found.shape == (1, 1, SIDE, SIDE) and psnr(found, CLEAN) > 30


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(InputError, match="give shape="):
        unrolled.restore(BLURRED, operator=STREAK)
    with pytest.raises(InputError, match="no image of the shape"):
        unrolled.restore(BLURRED, operator=STREAK, shape=(8, 8))
    with pytest.raises(InputError, match="takes 1024 values"):
        unrolled.restore(BLURRED[1:], operator=STREAK, shape=(32, 32))
    with pytest.raises(InputError, match="shape goes with operator"):
        unrolled.restore(CLEAN, kernel=np.ones((3, 3)), shape=(32, 32))
