import pytest
import torch
from support import ROTATION, close, randn

import unrolled
from unrolled import algorithms, monotone
from unrolled.errors import ConvergenceWarning, InputError
from unrolled.functions import SquaredL2
from unrolled.problems import Inclusion

TILTED = ROTATION + 0.3 * torch.eye(2, dtype=torch.float64)
STRETCH = torch.diag(torch.tensor([0.3, 1.0], dtype=torch.float64))


def saddle(u, v):
    return (0.15 * u * u - u * v - 0.15 * v * v).sum(1)


OPERATORS = {
    "matrix": (monotone.Matrix(TILTED), TILTED),
    "resolvent": (monotone.Resolvent(lambda x, index: x / (1 + index * STRETCH.diag())), STRETCH),
    "subdifferential": (monotone.Subdifferential(SquaredL2(2.0)), 2 * torch.eye(2).double()),
    "saddle": (monotone.Saddle(saddle, 1, constant=1.1), TILTED),
    "cocoercive": (monotone.Cocoercive(lambda x: x @ STRETCH, beta=1.0), STRETCH),
}
ACCELERATED = {
    "ripa": algorithms.ripa,
    "on-line inertia": algorithms.inertial_proximal_point,
    "relaxed inertia": algorithms.relaxed_inertial_proximal_point,
    "Kim": lambda: algorithms.accelerated_proximal_point().restarted(20),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_resolvent_and_yosida_approximation_match_the_matrix(name):
    operator, matrix = OPERATORS[name]
    x, index = randn(3, 2), torch.tensor([0.2, 1.0, 4.0], dtype=torch.float64)
    expected = torch.linalg.solve(torch.eye(2) + index[:, None, None] * matrix, x)
    close(operator.resolvent(x, index), expected)
    close(operator.yosida(index)(x), (x - expected) / index[:, None])
    inside = operator.yosida(0.5).resolvent(x, 2.0)
    close(inside + 2 * operator.yosida(0.5)(inside), x)


@pytest.mark.parametrize("name", ["matrix", "resolvent", "subdifferential", "cocoercive"])
@pytest.mark.parametrize("method", ACCELERATED)
def test_every_kind_of_operator_gets_every_acceleration(name, method):
    problem = Inclusion(OPERATORS[name][0], randn(3, 2))
    solution = unrolled.solve(problem, ACCELERATED[method](), tol=1e-5)
    assert solution.x.abs().max() < 1e-3
    assert solution.gap.isinf().all() and (solution.residual <= 1e-5).all()


def test_a_matrix_that_is_not_monotone_is_refused():
    with pytest.raises(InputError, match="not monotone"):
        monotone.Matrix(-STRETCH)


def test_an_unfinished_resolvent_warns():
    with pytest.warns(ConvergenceWarning, match="resolvent"):
        monotone.Lipschitz(lambda x: x @ ROTATION, 1.0, iterations=3).resolvent(randn(1, 2), 9.0)
