"""`solve` says what happened to each sample, and can be watched."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close, optimum, randn, soft

import unrolled
from unrolled import Layer, algorithms, solve
from unrolled.accelerations import Anderson
from unrolled.errors import ConvergenceWarning
from unrolled.functions import L1, AffineSet, Ball, Box, LeastSquares, Linear
from unrolled.operators import Dense
from unrolled.problems import Constrained, FiniteSum, Lasso
from unrolled.schedules import Schedule
from unrolled.steps import ADMM


def tensor(*rows):
    return torch.tensor(rows, dtype=torch.float64)


@pytest.mark.parametrize("spread", [1.0, 1e4, 1e8])
def test_each_row_is_met_whatever_its_units(spread):
    A, b, units = randn(6, 4), 3 * randn(1, 4), spread ** torch.linspace(-0.5, 0.5, 6).double()
    found = solve(
        Constrained(LeastSquares(b), Box(-units, units), units[:, None] * A, x=b), tol=1e-7
    )
    x = cp.Variable(4)
    rows = [A.numpy() @ x <= 1, A.numpy() @ x >= -1]
    close(found.objective, [optimum(cp.sum_squares(x - b[0].numpy()) / 2, rows)], 1e-5)
    close(found.x[0], x.value, 1e-4)
    close(found.dual[0] * units, rows[0].dual_value - rows[1].dual_value, 1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_bad_sample_is_proved_so_and_neither_spoils_nor_slows_the_rest(scale):
    def posed(lower):
        return Constrained(Ball(scale), Box(scale * lower), x=scale * torch.ones_like(lower))

    with pytest.warns(ConvergenceWarning, match="1 of 2 sample.s. are infeasible"):
        found = solve(posed(tensor([0.5, 0.5], [0.8, 0.8])))
    alone = solve(posed(tensor([0.5, 0.5])))
    assert list(found.status) == ["solved", "infeasible"] and found.iterations[1] < 1000
    assert torch.equal(found.x[:1], alone.x) and found.iterations[0] == alone.iterations
    assert found.objective[1] == torch.inf


def test_other_kinds_of_problem_with_no_solution():
    x, rows = tensor([0.0, 0.0]), Dense(tensor([1, 1], [2, 2]))
    for status, problem in [
        ("unbounded", Constrained(Linear(tensor([-1, 1])), Box(0.0), x=x)),
        ("unbounded", Constrained(Linear(tensor([2, 0])), L1(), x=x)),
        ("infeasible", Constrained(L1(), AffineSet(rows, tensor([1, 3])), x=x)),
        ("infeasible", FiniteSum([Box(1.0), L1(), Box(upper=0.0)], x)),
    ]:
        with pytest.warns(ConvergenceWarning, match=status):
            assert list(solve(problem).status) == [status]


@pytest.mark.filterwarnings("ignore::unrolled.errors.ConvergenceWarning")
def test_more_iterations_never_give_a_worse_answer():
    problem = Lasso(torch.randn(20, 50), torch.randn(4, 20), 0.05)
    found = solve(problem, algorithms.ip_admm(), tol=1e-12, max_iterations=500, history=True)
    gaps = torch.stack([check.gap for check in found.history])
    assert torch.equal(found.gap, gaps.amin(0)) and (found.gap < gaps[-1]).any()
    close(problem.gap(found.estimate), found.gap, 1e-5)


@pytest.mark.parametrize("name", ["solve", "lasso", "lasso_path", "denoise_tv", "restore_tv"])
def test_every_solver_can_be_watched(name, capsys):
    A, b, image = randn(10, 20), randn(3, 10), randn(12, 12)
    arguments = {
        "solve": [Lasso(A, b, 0.1)],
        "lasso": [A, b, 0.1],
        "lasso_path": [A, b[0], [1, 0.1]],
    }
    options = {"kernel": torch.ones(3, 3) / 9} if name == "restore_tv" else {}
    call = partial(getattr(unrolled, name), *arguments.get(name, [image, 0.1]), **options)
    plain = call()
    assert plain.history is None and not capsys.readouterr().err
    watched = call(history=True, progress=True)
    assert watched.converged.all() and "solved" in capsys.readouterr().err
    assert watched.history[-1].gap.shape == watched.gap.shape
    assert watched.history[-1].gap.max() <= max(1e-3, watched.gap.max())
    close(watched.x, plain.x, 0.02)


def test_anderson_is_its_plain_transcription():
    A, b, penalty = randn(6, 4), randn(1, 6), 2.0
    layer = algorithms.anderson_admm(penalty, 1.0, window=2)
    problem = Constrained(LeastSquares(b, A), L1(0.3), x=0 * randn(1, 4))
    A, b, w, results, moves = A.numpy(), b[0].numpy(), np.zeros(4), [], []
    for state in unrolled.Network([layer] * 6).states(problem):
        y = soft(w / penalty, 0.3 / penalty)
        z = w - penalty * y
        x = np.linalg.solve(A.T @ A + penalty * np.eye(4), A.T @ b - z + penalty * y)
        close(state.estimate.x[0], x, 1e-5)
        results, moves = [*results[-2:], z + penalty * x], [*moves[-2:], z + penalty * x - w]
        weights = np.linalg.solve(np.array(moves) @ np.array(moves).T, np.ones(len(moves)))
        w = weights @ results / weights.sum()


def test_anderson_saves_iterations():
    problem = Lasso(randn(20, 40), randn(8, 20), 1.0)
    layers = algorithms.admm(5.0), Layer(ADMM(), Anderson(), Schedule(step_size=5.0))
    plain, fast = (solve(problem, layer, tol=1e-9).iterations.sum() for layer in layers)
    assert fast < 0.7 * plain
