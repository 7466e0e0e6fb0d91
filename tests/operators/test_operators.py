import pytest
import scipy.ndimage
import scipy.sparse
import torch
from support import close, randn

from unrolled._utils.tensors import inner
from unrolled.errors import InputError
from unrolled.operators import (
    Adjoint,
    Convolution,
    Dense,
    External,
    FilterBank,
    FiniteDifferences,
    Hessian,
    Identity,
    LinearMap,
    Mask,
    Radon,
    Sparse,
    Stack,
    SubsampledFourier,
    VolumeBlur,
    Wavelet,
)
from unrolled.operators._normal import solve_normal


def complex_randn(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def blur():
    profile = torch.tensor([0.25, 0.5, 0.25], dtype=torch.float64)
    return Convolution(torch.outer(profile, profile))


CASES = {
    "identity": lambda: (Identity(), randn(2, 5)),
    "wide": lambda: (Dense(randn(3, 5)), randn(2, 5)),
    "tall": lambda: (Dense(randn(7, 5)), randn(2, 5)),
    "rank one": lambda: (Dense(randn(4, 1) @ randn(1, 5)), randn(2, 5)),
    "complex": lambda: (Dense(complex_randn(3, 5)), complex_randn(2, 5)),
    "sparse": lambda: (Sparse((randn(4, 5) * (torch.rand(4, 5) < 0.5)).to_sparse()), randn(2, 5)),
    "1-D": lambda: (FiniteDifferences(1), randn(2, 7)),
    "2-D": lambda: (FiniteDifferences(2), randn(2, 2, 3, 5)),
    "one row": lambda: (FiniteDifferences(2), randn(2, 1, 1, 5)),
    "3-D": lambda: (FiniteDifferences(3), randn(2, 3, 2, 4)),
    "periodic": lambda: (FiniteDifferences(2, "periodic"), randn(2, 4, 5)),
    "circular": lambda: (Convolution(randn(2, 3), "periodic"), randn(2, 4, 5)),
    "mirrored": lambda: (Convolution(randn(4, 3)), randn(2, 4, 5)),
    "symmetric": lambda: (blur(), randn(2, 4, 5)),
    "mirrored, prime sizes": lambda: (Convolution(randn(4, 3)), randn(2, 8, 11)),
    "long kernel": lambda: (Convolution(randn(9)), randn(2, 3)),
    "filters": lambda: (FilterBank(randn(3, 5, 5)), randn(2, 2, 1, 6)),
    "mask": lambda: (Mask(torch.rand(4, 5) < 0.5), randn(2, 4, 5)),
    "Fourier": lambda: (SubsampledFourier(torch.rand(4, 5) < 0.5), complex_randn(2, 4, 5)),
    "real Fourier": lambda: (SubsampledFourier(torch.rand(4, 5) < 0.5, real=True), randn(2, 4, 5)),
    "composition": lambda: (FiniteDifferences(1) @ Dense(randn(4, 5)), randn(2, 5)),
    "stack": lambda: (Stack([Identity(), FiniteDifferences(1)], randn(1, 5)), randn(2, 5)),
    "Hessian": lambda: (Hessian(2, spacing=(0.5, 2)), randn(2, 6, 7)),
    "periodic Hessian": lambda: (Hessian(3, "periodic"), randn(2, 4, 2, 4)),
    "wavelet": lambda: (Wavelet(3), randn(2, 7, 10)),
    "synthesis": lambda: (Adjoint(Wavelet(2, ndim=3)), randn(2, 4, 1, 5)),
    "Radon": lambda: (Radon([3, 50, 90, 200], (5, 8), 9, 3.3), randn(2, 5, 8)),
    "volume": lambda: (VolumeBlur(torch.rand(2, 3, 5), (3, 4, 4), "periodic"), randn(2, 3, 4, 4)),
    "external": lambda: (External(scipy.sparse.random(4, 5, 0.6, random_state=0)), randn(2, 5)),
    "spectral stack": lambda: (Stack([blur(), Hessian(2)], randn(1, 6, 7)), randn(2, 6, 7)),
    "callable": lambda: (LinearMap(lambda x: x.cumsum(1)[:, ::2], randn(1, 5)), randn(2, 5)),
}
every_operator = pytest.mark.parametrize("case", CASES)


@every_operator
def test_adjoint_identity(case):
    operator, x = CASES[case]()
    y = torch.randn_like(operator(x))
    close(inner(operator(x), y), inner(x, operator.adjoint(y)))


@every_operator
def test_norm_bounds_the_largest_singular_value_closely(case):
    operator, x = CASES[case]()
    units = torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, *x.shape[1:])
    matrix = operator(units).flatten(1)
    if matrix.is_complex() and not x.is_complex():
        matrix = torch.view_as_real(matrix).flatten(1)
    exact = torch.linalg.matrix_norm(matrix, 2)
    bound = torch.as_tensor(operator.norm(x), dtype=torch.float64)
    assert ((exact * (1 - 1e-12) <= bound) & (bound <= 2.5 * exact)).all()


@every_operator
def test_gradients(case):
    operator, x = CASES[case]()
    weight = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)

    def everything(x, weight):
        return operator.adjoint(operator(x)) + solve_normal([(weight, operator)], 0.7, x)

    assert torch.autograd.gradcheck(everything, (x.requires_grad_(), weight), fast_mode=True)


@every_operator
def test_normal_equations_are_solved_for_each_samples_own_weight(case):
    operator, rhs = CASES[case]()
    weights = torch.tensor([0.1, 30.0], dtype=torch.float64)
    x = solve_normal([(weights, operator)], 0.5, rhs)
    weights = weights.reshape(2, *[1] * (x.ndim - 1))
    close(0.5 * x + weights * operator.adjoint(operator(x)), rhs, 1e-9)


@pytest.mark.parametrize("first", [blur, lambda: Mask(torch.rand(3, 520) < 0.5)])
def test_two_operators_in_one_solve_on_a_long_image(first):
    operator, differences, rhs = first(), FiniteDifferences(2), randn(1, 3, 520)
    x = solve_normal([(1.0, operator), (2.0, differences)], 0.1, rhs)
    close(0.1 * x + operator.adjoint(operator(x)) + 2 * differences.adjoint(differences(x)), rhs)


def test_gradient_in_a_matrix_with_repeated_singular_values():
    matrix, rhs = torch.eye(3, 5, dtype=torch.float64, requires_grad=True), randn(2, 5)
    assert torch.autograd.gradcheck(lambda A: solve_normal([(2.0, Dense(A))], 0.5, rhs), matrix)


def test_one_svd_serves_every_penalty(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    operator = Dense(randn(3, 5))
    for penalty in (0.1, 1.0, 10.0):
        solve_normal([(penalty, operator)], 1.0, randn(2, 5))
    assert len(calls) == 1


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (1, 5)])
def test_convolution_is_centred_as_scipys(boundary, mode, shape):
    kernel, x = randn(*shape), randn(1, 6, 7)
    close(Convolution(kernel, boundary)(x)[0], scipy.ndimage.convolve(x[0], kernel, mode=mode))


def test_differences_are_zero_across_the_border():
    x = torch.tensor([[[1.0, 3.0], [6.0, 10.0]]])
    close(FiniteDifferences(2)(x)[0], [[[5, 7], [0, 0]], [[2, 0], [4, 0]]])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Dense(randn(3, 5))(randn(1, 4)), "5 columns"),
        (lambda: Dense(randn(3, 5))(torch.randn(1, 5)), "float32"),
        (lambda: Dense(randn(3)), r"\(m, n\)"),
        (lambda: Dense(randn(2, 2) / 0), "NaN or infinite"),
        (lambda: Mask(torch.ones(3, 3))(randn(1, 4, 4)), "does not fit"),
        (lambda: FiniteDifferences(4), "ndim"),
        (lambda: Convolution(randn(3), "zero"), "boundary"),
        (lambda: SubsampledFourier(torch.ones(3, 3))(randn(1, 3, 3)), "real=False"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
