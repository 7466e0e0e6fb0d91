"""Every function and operator against finite differences, and every cache against a change."""

import pytest
import torch
from support import close, randn

import unrolled
from unrolled import algorithms, functions, operators
from unrolled import functions as F
from unrolled import operators as O
from unrolled.errors import NotApplicableError
from unrolled.problems import Constrained, Lasso, QuadraticProgram

VECTORS, IMAGES = (2, 4), (2, 1, 4, 4)
MASK = torch.arange(16).reshape(4, 4) % 3 > 0
# The input's shape, whether it may be complex, a maker, and the shapes of the maker's tensors.
# A shape in a list is that of a real tensor.
OPERATORS = {
    "Identity": (VECTORS, True, O.Identity),
    "Dense": (VECTORS, True, O.Dense, (3, 4)),
    "Dense, tall": (VECTORS, True, O.Dense, (6, 4)),
    "Dense, for each sample": (VECTORS, True, O.Dense, (2, 3, 4)),
    "Sparse": (VECTORS, False, lambda a: O.Sparse(a.to_sparse()), (3, 4)),
    "Mask": (VECTORS, True, O.Mask, [4]),
    "Composition": (VECTORS, True, lambda a, m: O.Mask(m) @ O.Dense(a), (2, 3, 4), [3]),
    "Stack": (
        VECTORS,
        True,
        lambda a: O.Stack([O.Dense(a), -O.Identity()], a[:2].detach()),
        (3, 4),
    ),
    "LinearMap": (VECTORS, True, lambda a: O.LinearMap(lambda x: x @ a, a[:2].detach()), (4, 4)),
    "Identity, scaled": (VECTORS, True, lambda s: s * O.Identity(), [2]),
    "FiniteDifferences": (IMAGES, True, O.FiniteDifferences),
    "Differences": (VECTORS, True, lambda: O.Differences(2)),
    "Adjoint": (VECTORS, True, lambda a: O.Adjoint(O.Dense(a)), (4, 3)),
    "External": (VECTORS, False, lambda: O.External((lambda x: 2 * x,) * 2)),
    "Hessian": (IMAGES, True, O.Hessian),
    "Radon": (IMAGES, False, lambda: O.Radon([0, 70], IMAGES[2:])),
    "VolumeBlur": (IMAGES, False, lambda psf: O.VolumeBlur(psf, IMAGES[1:], "periodic"), [1, 2, 3]),
    "Wavelet": (IMAGES, True, lambda: O.Wavelet(2)),
    "Convolution": (IMAGES, False, O.Convolution, [3, 3]),
    "FilterBank": (IMAGES, False, O.FilterBank, [2, 3, 3]),
    "SubsampledFourier": (IMAGES, False, lambda: O.SubsampledFourier(MASK, real=True)),
}
FUNCTIONS = {
    "L1": (VECTORS, True, lambda w: F.L1(w**2), [4]),
    "ElasticNet": (VECTORS, True, lambda a, b: F.ElasticNet(a**2, b**2), [2], [2, 4]),
    "GroupL21": ((2, 3, 2), True, lambda w: F.GroupL21(w**2), [2]),
    "Nuclear": ((2, 3, 2), False, lambda w: F.Nuclear(w**2), [2]),
    "SquaredL2": (VECTORS, True, lambda w: F.SquaredL2(w**2), [4]),
    "Zero": (VECTORS, True, F.Zero),
    "Huber": (VECTORS, False, F.Huber),
    "Logistic": (VECTORS, False, lambda: F.Logistic(torch.ones(VECTORS).double())),
    "Poisson": (VECTORS, False, lambda y: F.Poisson(y**2 + 0.1, 9.0), VECTORS),
    "Linear": (VECTORS, True, F.Linear, VECTORS),
    "LeastSquares": (VECTORS, True, F.LeastSquares, (2, 3), (3, 4)),
    "Quadratic": (VECTORS, False, lambda a, q: F.Quadratic(a.mT @ a, q), (2, 3, 4), VECTORS),
    "Box": (VECTORS, False, lambda a, b: F.Box(-(a**2), b**2), [4], [2, 4]),
    "Ball": (VECTORS, True, lambda r: F.Ball(r**2), [2]),
    "Simplex": (VECTORS, False, F.Simplex),
    "GroupHuber": ((2, 3, 2), False, F.GroupHuber),
    "ZeroCone": (VECTORS, False, F.ZeroCone),
    "NonNegativeCone": (VECTORS, False, F.NonNegativeCone),
    "SecondOrderCone": ((2, 5, 3), False, F.SecondOrderCone),
    "SemidefiniteCone": ((2, 6), False, F.SemidefiniteCone),
    "ExponentialCone": ((2, 9, 3), False, F.ExponentialCone),
    "AffineSet": (VECTORS, True, lambda a, b: F.AffineSet(O.Dense(a), b), (3, 4), (2, 3)),
    "Conjugate": (VECTORS, True, lambda b: F.Conjugate(F.LeastSquares(b)), VECTORS),
    "Scaled": (VECTORS, True, lambda s: s**2 * F.L1(), [2]),
    "Translated": (VECTORS, True, lambda c: F.Translated(F.L1(), c), VECTORS),
    "SeparableSum": (
        VECTORS,
        True,
        lambda w: F.SeparableSum([F.L1(w**2), F.Ball()], [(1,), (3,)]),
        [2],
    ),
    "Sum": (VECTORS, True, lambda b, w: F.LeastSquares(b) + F.L1(w**2), VECTORS, [4]),
}


def cases(table):
    kinds = {False: [torch.float64], True: [torch.float64, torch.complex128]}
    return [(name, dtype) for name, case in table.items() for dtype in kinds[case[1]]]


def drawn(shapes, dtype):
    return [torch.randn(x, dtype=torch.float64 if isinstance(x, list) else dtype) for x in shapes]


def check(function, inputs, forward=True):
    """First derivatives must be right. Second ones must be right, or refused by name."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    options = {"atol": 1e-5, "fast_mode": True}
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=forward, **options)
    try:
        assert torch.autograd.gradgradcheck(function, inputs, **options)
    except NotApplicableError as refusal:
        assert "second derivative" in str(refusal)


def test_the_tables_hold_every_public_class():
    assert {x for x in functions.__all__ if x != "Function"} == set(FUNCTIONS)
    assert {x for x in operators.__all__ if x[0].isupper()} - {"Operator"} <= set(OPERATORS)


@pytest.mark.parametrize(("name", "dtype"), cases(OPERATORS))
def test_an_operator_its_adjoint_and_its_solve(name, dtype):
    shape, _, make, *shapes = OPERATORS[name]

    def outputs(x, step, *tensors):
        A = make(*tensors)
        return A(x), A.adjoint(A(x)), F.LeastSquares(A(x.flip(0)), A).prox(x, step**2)

    check(outputs, drawn([shape, [2], *shapes], dtype), forward=name != "Sparse")


@pytest.mark.parametrize(("name", "dtype"), cases(FUNCTIONS))
def test_a_function_and_both_of_its_proxes(name, dtype):
    shape, _, make, *shapes = FUNCTIONS[name]

    def outputs(x, step, *tensors):
        f = make(*tensors)
        return f.prox(x, step**2), f.conjugate_prox(x, step**2), *([f(x)] if f.finite else [])

    check(outputs, drawn([shape, [2], *shapes], dtype), forward=name != "Nuclear")


def test_the_nuclear_norm_refuses_the_derivatives_that_it_lacks():
    x = randn(1, 2, 2)
    with pytest.raises(NotApplicableError, match="no forward derivative"):
        torch.func.jvp(lambda x: F.Nuclear().prox(x, 1.0), (x,), (x,))
    with pytest.raises(NotApplicableError, match="complex"):
        F.Nuclear().prox((1j * x).requires_grad_(), 1.0)


def two_matrices(A, D, b):
    return Constrained(F.LeastSquares(b, A), F.L1(0.3), D, x=torch.zeros_like(b[:, :3]))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit", "warm"])
def test_a_solve_in_its_matrices_and_its_multiplier(gradient, dtype):
    inputs = drawn([(5, 3), (2, 3), (2, 5)], dtype)
    options = {"gradient": gradient}
    if gradient == "warm":
        options = {"start": unrolled.solve(two_matrices(*inputs), tol=1e-12).estimate}

    def outputs(*tensors):
        found = unrolled.solve(two_matrices(*tensors), tol=1e-12, **options)
        return found.x, found.dual

    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


POSED = {
    "lasso": lambda A, D, b: Lasso(A, b, 0.2),
    "two matrices": two_matrices,
    "program": lambda A, D, b: QuadraticProgram(A.T @ A, b[:, :3], D, upper=0.1),
}


@pytest.mark.parametrize("kind", POSED)
def test_a_network_with_units(kind):
    layer = algorithms.freed_admm()
    layer.units = unrolled.Units(0.5)
    network = unrolled.unroll(layer, 3, learn=False)
    inputs = drawn([(5, 3), (2, 3), (2, 5)], torch.float64)
    check(lambda *tensors: network(POSED[kind](*tensors)), inputs)


@pytest.mark.parametrize("kind", ["lasso", "two matrices"])
@pytest.mark.parametrize("changed", range(3))
def test_a_problem_follows_a_tensor_that_changes_in_place(kind, changed):
    inputs = [randn(5, 3), randn(2, 3), randn(2, 5)]
    problem, network = POSED[kind](*inputs), unrolled.unroll(algorithms.admm(), 4)
    with torch.inference_mode():
        network(problem)
    network(problem).sum().backward()
    inputs[changed].data.mul_(1.5)
    close(network(problem), network(POSED[kind](*map(torch.clone, inputs))))
