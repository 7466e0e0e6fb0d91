"""No call depends on the units of its data, on the rest of its batch, or on masked pixels."""

import numpy as np
import pytest
import torch
from PIL import Image
from support import close, photograph, streaked_blocks

import unrolled
from unrolled.operators import gaussian_kernel
from unrolled.problems import Lasso

GENERATOR = torch.Generator().manual_seed(0)
A = torch.randn(24, 32, generator=GENERATOR).double()
KNOWN = torch.rand(32, 32, generator=GENERATOR) < 0.7
LINES = (torch.fft.fftfreq(32).abs() < 0.3).expand(32, 32)
KERNEL = gaussian_kernel(1.0)


def images():
    clean = torch.stack([photograph(size=32, top=top) for top in (100, 160)]).double()
    return clean + 0.03 * torch.randn_like(clean)


def scans():
    return torch.fft.fft2(images(), norm="ortho") * LINES


def vectors():
    return (torch.randn(2, 32) * (torch.rand(2, 32) < 0.1)).double() @ A.T + 0.01 * torch.randn(
        2, 24
    )


def compiled(b, unit):
    problem = Lasso(A, b, 0.5 * unit)
    return unrolled.compile(problem, tol=1e-9, learn=False)(problem).x


def from_a_model(b, unit):
    cvxpy = pytest.importorskip("cvxpy", "1.9")
    x, target = cvxpy.Variable(24, name="x"), cvxpy.Parameter(24, name="target")
    model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), [cvxpy.norm(x) <= unit])
    return unrolled.solve(unrolled.from_cvxpy(model, target=b), tol=1e-9).variables["x"]


# Each has its data, and a call on those data when their unit is `u`.
CALLS = {
    "denoise": (images, lambda y, u: unrolled.denoise(y, white=u)),
    "denoise_tv": (images, lambda y, u: unrolled.denoise_tv(y, 0.03 * u, tol=1e-7).x),
    "describe_noise": (images, lambda y, u: u * unrolled.describe_noise(y, white=u).sigma),
    "estimate_blur": (
        lambda: streaked_blocks().expand(2, 1, -1, -1),
        lambda y, u: u * unrolled.estimate_blur(y, 9, white=u),
    ),
    "estimate_noise": (images, lambda y, u: unrolled.estimate_noise(y)),
    "restore": (images, lambda y, u: unrolled.restore(y, kernel=KERNEL, white=u)),
    "restore, masked": (images, lambda y, u: unrolled.restore(y, mask=KNOWN, white=u)),
    "restore, k-space": (scans, lambda y, u: unrolled.restore(y)),
    "restore_tv": (images, lambda y, u: unrolled.restore_tv(y, 0.02 * u, mask=KNOWN, tol=1e-6).x),
    "restore_tv, k-space": (scans, lambda y, u: unrolled.restore_tv(y, 0.02, tol=1e-5).x),
    "lasso": (vectors, lambda b, u: unrolled.lasso(A, b, 0.5 * u, tol=1e-9).x),
    "lasso_path": (vectors, lambda b, u: unrolled.lasso_path(A, b[0], count=3, tol=1e-9).x[None]),
    "recover": (vectors, lambda b, u: unrolled.recover(A, b)),
    "qp": (vectors, lambda b, u: unrolled.qp(A @ A.T, b, lower=0, upper=0.1 * u).x),
    "compile": (vectors, compiled),
    "from_cvxpy": (vectors, from_a_model),
    "solve": (vectors, lambda b, u: unrolled.solve(Lasso(A, b, 0.5 * u), tol=1e-9).x),
}


def test_every_call_that_takes_data_is_here():
    takes_layers = {"default_method", "fit", "load", "save", "tune", "unroll", "cvxpy_solver"}
    calls = {x for x in unrolled.__all__ if x.islower() and not x.startswith("plot")}
    assert calls - takes_layers <= CALLS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_units_and_batch(name):
    make, call = CALLS[name]
    expected = call(data := make(), 1.0)
    for unit in (1e-5, 1e5):
        close(call(unit * data, unit) / unit, expected, 2e-3)
    close(call(data[:1], 1.0)[0], expected[0], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [(), (0.05,)], ids=["restore", "restore_tv"])
def test_what_masked_pixels_hold(weight, cli):
    counts, results = (1000 * images()[0, 0].clamp(0, 1)).numpy().astype(np.uint16), []
    Image.fromarray(KNOWN.numpy()).save("known.png")
    for fill in (0, 65535):
        np.save("in.npy", given := np.where(KNOWN, counts, np.uint16(fill)))
        flags = ["--mask", "known.png", "--overwrite", *(f"--weight={x}" for x in weight)]
        cli("restore", "in.npy", "-o", "out.npy", *flags)
        x = (unrolled.restore_tv if weight else unrolled.restore)(given, *weight, mask=KNOWN)
        results.append([x.x if weight else x, np.load("out.npy")])
    np.testing.assert_array_equal(*map(np.stack, results))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (images, "denoise in.npy --white {}"),
        (images, "denoise in.npy --white {} --weight 0.03 --tol 1e-6"),
        (images, "restore in.npy --white {} --gaussian 1"),
        (scans, "restore in.npy"),
        (vectors, "recover A.npy in.npy"),
    ],
)
def test_the_commands_follow_the_units(make, words, cli):
    np.save("A.npy", A)
    data, results = make()[0].squeeze().numpy(), []
    for unit in (1e-4, 1e4):
        np.save("in.npy", unit * data)
        cli(*words.format(unit).split(), "-o", "out.npy", "--overwrite")
        results.append(np.load("out.npy") / unit)
    np.testing.assert_allclose(*results, atol=2e-3)
