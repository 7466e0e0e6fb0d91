import cvxpy as cp
import pytest
import torch
from support import ROTATION, Signal, close, optimum, randn, shake, small_data, variation

import unrolled
from unrolled import algorithms
from unrolled.errors import ConvergenceWarning, DivergenceError, InputError
from unrolled.functions import L1, Box, Huber, LeastSquares
from unrolled.operators import Convolution, Mask, SubsampledFourier
from unrolled.problems import Constrained, Inclusion, TVRestoration


def test_the_gap_of_a_users_own_problem_bounds_its_error_at_every_iteration():
    signal = Signal()
    for state in unrolled.Network([algorithms.admm()] * 60).states(signal.problem):
        value = signal.problem.objective(state.estimate.x)
        assert (value - signal.value) / value <= signal.problem.gap(state.estimate) + 1e-10
    assert unrolled.solve(signal.problem, tol=1e-9).gap <= 1e-9


def test_a_problem_with_no_closed_form_subproblem():
    A, b, x = randn(8, 5), randn(1, 8), cp.Variable(5)
    best = optimum(cp.norm1(x) + cp.sum(cp.huber(A.numpy() @ x - b[0].numpy())) / 2)
    problem = Constrained(L1(), Huber(), A, c=b, x=torch.zeros(1, 5).double())
    close(problem.objective(unrolled.solve(problem, tol=1e-8).x), [best], 1e-7)


@pytest.mark.parametrize("kind", ["blur", "mask", "Fourier"])
def test_tv_restoration_is_certified(kind):
    mask = torch.rand(5, 6) < 0.6
    operator = {
        "blur": Convolution(torch.rand(3, 2).double() / 3),
        "mask": Mask(mask),
        "Fourier": SubsampledFourier(mask.index_put((torch.tensor(0),) * 2, mask.any()), real=True),
    }[kind]
    measured = operator(torch.rand(1, 1, 5, 6).double())
    columns, x = (
        operator(torch.eye(30).double().view(30, 1, 5, 6)).flatten(1).T,
        cp.Variable((5, 6)),
    )
    misfit = columns.numpy() @ cp.vec(x, order="C") - measured.flatten().numpy()
    best = optimum(cp.sum_squares(misfit) / 2 + 0.05 * variation([x], True))
    problem = TVRestoration(measured, operator, 0.05)
    for tol in (1e-1, 1e-5):
        general = unrolled.solve(problem, algorithms.linearised_admm(0.3), tol=tol)
        for solution in (general, unrolled.restore_tv(measured, 0.05, operator=operator, tol=tol)):
            assert -1e-9 <= 1 - best / problem.objective(solution.x) <= solution.gap <= tol


@pytest.mark.parametrize("task", ["tv", "sparse"])
def test_each_sample_stops_on_its_own(task):
    data, weights, pose = small_data(task, batch=6)
    together = unrolled.solve(pose(data, weights), tol=1e-7)
    assert len(together.iterations.unique()) > 1
    for i in range(6):
        alone = unrolled.solve(pose(data[i : i + 1], weights[i : i + 1]), tol=1e-7)
        close(together.x[i], alone.x[0])
        assert together.iterations[i] == alone.iterations


@pytest.mark.parametrize("name", ["ip_admm", "linearised_admm", "fista"])
def test_any_learned_prefix_still_converges(name):
    signal = Signal()
    prefix = shake(unrolled.unroll(getattr(algorithms, name)(), 7), 1.0)
    solution = unrolled.solve(signal.problem, prefix=prefix, tol=1e-10)
    assert signal.distance(solution.x.detach()) < 1e-4


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="1 of 1 sample"):
        solution = unrolled.solve(Signal().problem, tol=1e-12, max_iterations=7)
    assert not solution.converged and solution.iterations == 7 and solution.gap > 1e-12


def test_an_infeasible_problem_is_not_called_converged():
    problem = Constrained(Box(0.0, 1.0), Box(2.0, 3.0), x=randn(1, 3))
    with pytest.warns(ConvergenceWarning):
        assert not unrolled.solve(problem, tol=1e-2, max_iterations=300).converged


def test_divergence_is_an_error_not_a_nan():
    with pytest.raises(DivergenceError, match="diverges"):
        unrolled.solve(
            Inclusion(0.4 * ROTATION.float(), torch.ones(1, 2)), algorithms.guler_first()
        )


@pytest.mark.slow
@pytest.mark.parametrize("task", ["tv", "sparse"])
def test_the_three_kinds_of_gradient_agree_with_finite_differences(task):
    data, weights, pose = small_data(task)
    probe = torch.randn_like(unrolled.solve(pose(data, weights)).x)
    directions = torch.randn_like(data), torch.randn_like(weights)

    def loss(data, weights, gradient="unrolled"):
        return (unrolled.solve(pose(data, weights), tol=1e-12, gradient=gradient).x * probe).sum()

    ahead, behind = (
        loss(data + h * directions[0], weights + h * directions[1]) for h in (1e-4, -1e-4)
    )
    inputs = data.requires_grad_(), weights.requires_grad_()
    for gradient in ("unrolled", "checkpoint", "implicit"):
        found = torch.autograd.grad(loss(*inputs, gradient), inputs)
        slope = sum((g * d).sum() for g, d in zip(found, directions, strict=True))
        close(slope, (ahead - behind) / 2e-4, 1e-3)


def test_implicit_differentiation_saves_the_same_whatever_the_iterations():
    data, weights, pose = small_data("tv")
    counts, iterations = [], []
    for tol in (1e-2, 1e-13):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=saved: s.append(1) or t, lambda t: t
        ):
            solution = unrolled.solve(
                pose(data, weights.requires_grad_()), tol=tol, gradient="implicit"
            )
        counts.append(len(saved))
        iterations.append(solution.iterations.max())
    assert counts[0] == counts[1] > 0 and iterations[1] > 3 * iterations[0]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda p: unrolled.solve(p, tol=0), "tol"),
        (lambda p: unrolled.solve(p, max_iterations=0), "max_iterations"),
        (lambda p: unrolled.solve(p, gradient="exact"), "gradient"),
        (lambda p: unrolled.solve(Constrained(p.f, p.g, p.A, c=randn(1, 3), x=p.start.x)), "c has"),
        (
            lambda p: unrolled.solve(Constrained(LeastSquares(randn(1, 5)), p.g, x=p.start.x)),
            "shape",
        ),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake(Signal().problem)
