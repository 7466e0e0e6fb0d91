from contextlib import nullcontext

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from support import close, randn, shake

import unrolled
from unrolled.algorithms import vamp
from unrolled.errors import InputError, RangeWarning
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.operators import Dense
from unrolled.problems import Lasso
from unrolled.sparse.prior import LearnedPrior
from unrolled.sparse.training.source import nmse
from unrolled.sparse.training.vectors import conditioned_matrix, sparse_signals, with_noise
from unrolled.sparse.vamp import _through_data


def test_the_posterior_is_that_of_numerical_integration():
    prior = shake(LearnedPrior().shrinkage.double(), 0.5).requires_grad_(False)()
    shares, means, variances = (x.numpy() for x in prior.components)
    assert np.exp(shares) @ (means**2 + variances) == pytest.approx(1)
    grid, normal = np.linspace(-15, 15, 60001), scipy.stats.norm.pdf
    slab = np.exp(shares) @ normal(grid, 2 * means[:, None], 2 * variances[:, None] ** 0.5)
    joint, spike = 0.2 * slab * normal(0.9, grid, 0.5), 0.8 * normal(0.9, 0, 0.5)
    mass, first, second = (scipy.integrate.trapezoid(joint * grid**k, grid) for k in range(3))
    mass, first, second = np.array([mass, first, second]) / (mass + spike)
    found = prior.posterior(*torch.tensor([0.9, 0.25, np.log(0.25), 4.0]).double().view(4, 1, 1))
    close(torch.cat(found).flatten(), [first, second - first**2, mass], 1e-6)


@pytest.mark.parametrize("rows", [150, 400])
def test_the_datas_message_has_the_error_that_it_claims(rows):
    A, x = conditioned_matrix(rows, 300, 20).double(), randn(200, 300)
    told = (torch.full((200, 1), value).double() for value in (0.25, 0.01))
    seen, error, noise = _through_data(
        Dense(A), x @ A.T + 0.1 * randn(200, rows), x + randn(200, 300) / 2, *told
    )
    assert (seen - x).square().mean().item() == pytest.approx(error.mean().item(), rel=0.05)
    assert noise.mean().item() == pytest.approx(0.01, rel=0.1)


def test_untrained_it_nears_least_squares_on_the_true_support_in_any_units():
    A, x = conditioned_matrix(100, 200, None).double(), sparse_signals(50, 200, 0.1).double()
    b = with_noise(x @ A.T, 50)
    oracle = torch.stack(
        [torch.linalg.pinv(A * (row != 0)) @ own for row, own in zip(x, b, strict=True)]
    )
    network = unrolled.unroll(vamp(), 20, learn=False)
    found = network(Lasso(A, b, 1.0))
    assert nmse(found, x) < nmse(oracle, x) + 1
    close(network(Lasso(1e-5 * A, 1e4 * b, 1.0)) / 1e9, found, 1e-6)


@pytest.mark.parametrize(
    ("density", "condition", "snr", "most"),
    [
        (0.1, None, None, -120),
        (0.1, None, 20, -23.2),
        (0.2, None, 40, -40.3),
        (0.1, 100, None, -120),
        (0.1, 100, 40, -40.3),
    ],
)
def test_the_default_model_is_told_nothing(density, condition, snr, most):
    A, x = conditioned_matrix(250, 500, condition), sparse_signals(100, 500, density)
    found = unrolled.recover(A, with_noise(x @ A.T, snr))
    assert found.dtype == torch.float32 and nmse(found, x) < most


@pytest.mark.parametrize(("snr", "most"), [(None, -100), (70, -30)])
def test_a_coherent_matrix_falls_back_on_a_lasso_path(snr, most):
    A = 8 + randn(60, 1) * randn(1500) + randn(60, 300).repeat(1, 5) + 0.4 * randn(60, 1500)
    x = torch.zeros(3, 1500).double().scatter(1, torch.randint(1500, (3, 3)), 1 + randn(3, 3).abs())
    with pytest.warns(RangeWarning, match="so alike") if snr else nullcontext():
        assert nmse(unrolled.recover(A, with_noise(x @ A.T, snr)), x) < most


def test_a_dense_signal_gives_a_warning_and_a_tall_system_does_not():
    with pytest.warns(RangeWarning, match="too dense"):
        unrolled.recover(randn(60, 200), randn(60))
    A, x = randn(30, 10), randn(10)
    close(unrolled.recover(A, A @ x), x, 1e-6)
    assert not unrolled.recover(A, 0 * A[:, 0]).any()


def test_coupled_entries_follow_their_neighbours_and_not_themselves():
    mixture, given = (
        LearnedPrior(clustered=True).shrinkage,
        torch.tensor([0.1, -1.0, 1.0]).view(3, 1, 1),
    )
    seen = torch.tensor([[3.0, 3.0, 0.6, 3.0, 0.0, 0.0, 0.0, 0.0, 0.6, 0.0]])
    alone = mixture().posterior(seen, *given).activity[0]
    mixture.coupling.data[0] = 2
    coupled = mixture().posterior(seen, *given).activity[0]
    close(coupled[2].logit(), alone[2].logit() + 4 * (alone[1] - given[1].sigmoid().item()), 1e-4)
    assert coupled[8] < alone[8]


def test_a_mixture_goes_with_vamp_alone():
    for spec in (NetworkSpec("admm", shrinkage="mixture"), NetworkSpec("vamp", shrinkage="firm")):
        with pytest.raises(InputError, match="mixture"):
            build(TaskSpec("sparse"), spec)


def test_a_matrix_for_each_sample_is_refused_by_name():
    problem = unrolled.problems.Lasso(torch.randn(3, 5, 8), torch.randn(3, 5), 0.1)
    with pytest.raises(unrolled.errors.NotApplicableError, match="one real matrix for all"):
        unrolled.unroll(unrolled.algorithms.vamp(), 2)(problem)
