import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close, optimum, randn

from unrolled import functions as F
from unrolled._utils.tensors import inner, times
from unrolled.errors import InputError
from unrolled.operators import Dense

_rng = np.random.default_rng(0)
M, T, S = _rng.normal(size=(3, 6)), _rng.normal(size=3), _rng.normal(size=6)
LABELS, COUNTS = np.sign(S), np.array([0.0, 3, 1, 0.5, 7, 2])


def row(array):
    return torch.tensor(array)[None]


def blocks(x):
    return cp.reshape(x, (2, 3), order="C")


# Each is the function, the shape of a sample, and the same in CVXPY as (value, constraints).
CASES = {
    "l1": (F.L1(0.7), (6,), lambda x: (0.7 * cp.norm1(x), [])),
    "group": (F.GroupL21(0.7), (2, 3), lambda x: (0.7 * cp.sum(cp.norm(blocks(x), 2, axis=1)), [])),
    "squared": (F.SquaredL2(0.7), (6,), lambda x: (0.35 * cp.sum_squares(x), [])),
    "distance": (F.LeastSquares(row(S)), (6,), lambda x: (cp.sum_squares(x - S) / 2, [])),
    "least squares": (
        F.LeastSquares(row(T), Dense(torch.tensor(M))),
        (6,),
        lambda x: (cp.sum_squares(M @ x - T) / 2, []),
    ),
    "elastic": (F.ElasticNet(0.5, 2.0), (6,), lambda x: (cp.norm1(x) / 2 + cp.sum_squares(x), [])),
    "huber": (F.Huber(0.6), (6,), lambda x: (cp.sum(cp.huber(x, 0.6)) / 2, [])),
    "nuclear": (F.Nuclear(0.9), (2, 3), lambda x: (0.9 * cp.normNuc(blocks(x)), [])),
    "logistic": (
        F.Logistic(row(LABELS)),
        (6,),
        lambda x: (cp.sum(cp.logistic(-cp.multiply(LABELS, x))), []),
    ),
    "poisson": (
        F.Poisson(row(COUNTS), 0.3, row(S > -0.5)),
        (6,),
        lambda x: (cp.sum(cp.kl_div(COUNTS[S > -0.5], x[S > -0.5] + 0.3)), []),
    ),
    "linear": (F.Linear(row(S)), (6,), lambda x: (S @ x, [])),
    "box": (F.Box(-0.3, 0.8), (6,), lambda x: (0, [x >= -0.3, x <= 0.8])),
    "orthant": (F.Box(lower=0.0), (6,), lambda x: (0, [x >= 0])),
    "ball": (F.Ball(1.2), (6,), lambda x: (0, [cp.norm(x) <= 1.2])),
    "simplex": (F.Simplex(2.0), (6,), lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "affine": (F.AffineSet(Dense(torch.tensor(M)), row(T)), (6,), lambda x: (0, [M @ x == T])),
    "scaled": (3.0 * F.Huber(0.2), (6,), lambda x: (1.5 * cp.sum(cp.huber(x, 0.2)), [])),
    "translated": (F.Translated(F.L1(), row(S)), (6,), lambda x: (cp.norm1(x - S), [])),
    "separable": (
        F.SeparableSum([F.L1(), F.Ball()], [(2,), (2, 2)]),
        (6,),
        lambda x: (cp.norm1(x[:2]), [cp.norm(x[2:]) <= 1]),
    ),
    "conjugate": (F.Ball(0.8).conjugate(), (6,), lambda x: (0.8 * cp.norm(x), [])),
}
every_function = pytest.mark.parametrize("name", CASES)
STEPS = torch.tensor([0.05, 0.4, 1.0, 9.0], dtype=torch.float64)


@every_function
def test_prox_and_value_match_cvxpy(name):
    function, shape, model = CASES[name]
    v, x = randn(1, *shape), cp.Variable(6)
    value, constraints = model(x)
    best = optimum(0.8 * value + cp.sum_squares(x - v.flatten().numpy()) / 2, constraints)
    p = function.prox(v, 0.8)
    close(p.flatten(), x.value, 1e-4)
    close(0.8 * function(p) + (p - v).square().sum() / 2, [best], 1e-7)


@every_function
def test_moreau_identity_and_fenchel_young_equality(name):
    function, shape, _ = CASES[name]
    v = 2 * randn(4, *shape)
    p = function.prox(v, STEPS)
    u = function.conjugate_prox(times(1 / STEPS, v), 1 / STEPS)
    close(p + times(STEPS, u), v)
    close(function(p) + function.conjugate_value(u), inner(p, u), 1e-8)


@every_function
def test_prox_is_firmly_non_expansive(name):
    function, shape, _ = CASES[name]
    a, b = 2 * randn(2, 200, *shape)
    change = function.prox(a, 0.7) - function.prox(b, 0.7)
    assert (inner(change, change) <= inner(change, a - b) + 1e-10).all()


@every_function
def test_prox_gradients(name):
    function, shape, _ = CASES[name]
    inputs = randn(4, *shape).requires_grad_(), STEPS.clone().requires_grad_()
    assert torch.autograd.gradcheck(function.prox, inputs, fast_mode=True)


@every_function
@pytest.mark.parametrize("value", [0.0, 0.7])
def test_backward_is_finite_at_zero_and_at_the_threshold(name, value):
    function, shape, _ = CASES[name]
    x = torch.full((1, *shape), value, dtype=torch.float64, requires_grad=True)
    function.prox(x, 1.0).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][0].coercive])
def test_dual_scale_reaches_the_conjugates_domain(name):
    function, shape, _ = CASES[name]
    u = 5 * randn(20, *shape)
    assert function.conjugate_value(times(function.dual_scale(u), u)).isfinite().all()


@pytest.mark.parametrize("name", ["squared", "least squares", "huber", "logistic", "scaled"])
def test_gradient_and_its_lipschitz_constant(name):
    function = CASES[name][0]
    a, b = randn(50, 6).requires_grad_(), randn(50, 6)
    close(function.gradient(a), torch.autograd.grad(function(a).sum(), a)[0])
    slopes = (function.gradient(a) - function.gradient(b)).norm(dim=1) / (a - b).norm(dim=1)
    assert (slopes <= function.smoothness(a) + 1e-12).all()


def test_nuclear_gradient_at_repeated_singular_values():
    x = (2 * torch.eye(4, 3, dtype=torch.float64))[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: F.Nuclear(0.5).prox(x, 1.0), x)


def test_l1_shrinks_the_modulus_of_complex_entries():
    close(
        F.L1().prox(torch.tensor([[3 + 4j, 0.1j]], dtype=torch.complex128), 1.0), [[2.4 + 3.2j, 0]]
    )


def test_indicators_are_infinite_outside():
    assert F.Simplex()(torch.tensor([[0.5, 0.5], [0.5, 0.6]])).tolist() == [0, torch.inf]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: F.L1(-1.0), "negative"),
        (lambda: F.L1(float("nan")), "finite"),
        (lambda: F.Box(1.0, 0.0), "empty"),
        (lambda: F.Logistic(torch.tensor([[0.0, 1.0]])), "labels"),
        (lambda: -2.0 * F.L1(), "positive"),
        (lambda: F.L1().gradient(randn(1, 2)), "not smooth"),
        (lambda: F.LeastSquares(randn(1, 3))(randn(1, 4)), "shape"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
