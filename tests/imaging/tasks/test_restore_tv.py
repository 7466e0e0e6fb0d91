import cvxpy as cp
import numpy as np
import pytest
import skimage.data
import torch
from support import close, optimum, photograph, randn, variation

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.blur_kernels import bicubic_kernel
from unrolled.operators import (
    Convolution,
    LinearMap,
    Mask,
    SubsampledFourier,
    gaussian_kernel,
    motion_kernel,
)
from unrolled.problems import TVRestoration

SIZE = 12, 10


def case(name):
    """The operator, and the arguments that name it."""
    kernel, mask = torch.rand(3, 4).double(), torch.rand(SIZE) < 0.5
    kernel, mask[0, 0] = kernel / kernel.sum(), True
    matrix = randn(60, 120) * 30
    own = LinearMap(lambda x: x.flatten(1) @ matrix.T, randn(1, 1, *SIZE))
    return {
        "mirror": (Convolution(kernel), {"kernel": kernel}),
        "symmetric": (Convolution(gaussian_kernel(0.6).double()), {"kernel": gaussian_kernel(0.6)}),
        "periodic": (Convolution(kernel, "periodic"), {"kernel": kernel, "boundary": "periodic"}),
        "scale": (Blur(bicubic_kernel(2), (6, 5), 2, "mirror"), {"scale": 2}),
        "mask": (Mask(mask), {"mask": mask}),
        "fourier": (fourier := SubsampledFourier(mask, real=True), {"operator": fourier}),
        "own": (own, {"operator": own}),
    }[name]


@pytest.mark.parametrize(
    "name", ["mirror", "symmetric", "periodic", "scale", "mask", "fourier", "own"]
)
def test_the_gap_bounds_the_true_error(name):
    operator, named = case(name)
    measured = operator(torch.rand(1, 1, *SIZE).double())
    columns, x = (
        operator(torch.eye(120).double().view(120, 1, *SIZE)).flatten(1).T,
        cp.Variable(SIZE),
    )
    misfit, weight = columns.numpy() @ cp.vec(x, order="C") - measured.flatten().numpy(), 0.02
    weight *= 5e4 if name == "own" else 1
    best = optimum(cp.sum_squares(misfit) / 2 + weight * variation([x], True))
    objective = TVRestoration(measured, operator, weight).objective
    for tol, fused in ((1e-2, False), (1e-5, True)):
        solution = unrolled.restore_tv(measured, weight, **named, tol=tol, fused=fused)
        assert -1e-7 <= 1 - best / objective(solution.x) <= solution.gap + 1e-8 <= tol + 1e-8


def test_an_unknown_border_is_the_frame_of_the_whole_scenes_solution():
    kernel = torch.rand(3, 3).double()
    blur = Blur(kernel / kernel.sum(), (8, 8), roomy=False)
    measured = blur(torch.rand(1, 1, 10, 10).double())
    columns, x = (
        blur(torch.eye(100).double().view(100, 1, 10, 10)).flatten(1).T,
        cp.Variable((10, 10)),
    )
    misfit = columns.numpy() @ cp.vec(x, order="C") - measured.flatten().numpy()
    optimum(cp.sum_squares(misfit) / 2 + 0.002 * variation([x], True))
    found = unrolled.restore_tv(measured, 0.002, kernel=kernel, boundary="unknown", tol=1e-6).x
    close(found[0, 0], x.value[1:-1, 1:-1], 5e-3)


@pytest.mark.parametrize("name", ["symmetric", "periodic", "mask"])
def test_the_gap_is_within_ten_times_the_true_error(name):
    clean = torch.nn.functional.avg_pool2d(photograph(size=512, top=0, left=0)[None], 4)
    blur, motion, mask = gaussian_kernel(1.6), motion_kernel(11, 30), torch.rand(128, 128) < 0.5
    operator, named = {
        "symmetric": (Convolution(blur), {"kernel": blur}),
        "periodic": (Convolution(motion, "periodic"), {"kernel": motion, "boundary": "periodic"}),
        "mask": (Mask(mask), {"mask": mask}),
    }[name]
    measured = (operator(clean) + 0.01 * torch.randn_like(clean)) * named.get("mask", 1)
    objective = TVRestoration(measured.double(), operator, 0.002).objective
    best = objective(unrolled.restore_tv(measured.double(), 0.002, **named, tol=1e-5).x)
    solution = unrolled.restore_tv(measured, 0.002, **named)
    error = 1 - best / objective(solution.x.double())
    assert solution.x.dtype == torch.float32 and error <= solution.gap <= 10 * error


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_answer_follows_the_units_and_each_sample_its_own_weight(unit):
    images, kernel = torch.rand(2, 3, 9, 9), torch.rand(2, 3)
    together = unrolled.restore_tv(images * unit, [0.01 * unit, 0.05 * unit], kernel=kernel)
    close(together.x[1] / unit, unrolled.restore_tv(images[1], 0.05, kernel=kernel).x, 2e-2)
    assert together.gap.shape == (2,) and together.x.dtype == torch.float32


def test_a_flat_or_black_image_stays_as_it_is():
    for value in (0.0, 0.5):
        image = np.full((6, 7), value)
        close(unrolled.restore_tv(image, 0.1, mask=np.eye(6, 7)).x, image, 1e-9)


def test_the_gradient_is_that_of_the_solution():
    image, weight = (
        torch.tensor([[1.0, 0.0, 1.0, 0.0]]).double(),
        torch.tensor(0.1, requires_grad=True),
    )
    unrolled.restore_tv(image, weight, mask=[[1, 0, 1, 1]], tol=1e-8).x[0, 3].backward()
    close(weight.grad, 1.0, 1e-2)


def test_a_weight_of_zero_is_refused():
    with pytest.raises(InputError, match="positive"):
        unrolled.restore_tv(torch.rand(4, 4), 0, kernel=torch.ones(2, 2))


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_wide_flat_regions_do_not_oscillate(boundary):
    image, kernel = torch.zeros(48, 48).double(), torch.tensor([[1.0, 2, 3, 1]])
    image[10:30, 14:34] = 1
    options = {"kernel": kernel, "boundary": boundary, "tol": 1e-5, "max_iterations": 300}
    assert unrolled.restore_tv(image + randn(48, 48) / 1000, 0.05, **options).converged


def test_flat_regions_settle_under_a_wide_blur():
    clean = torch.tensor(skimage.data.shepp_logan_phantom()).float()[None, ::2, ::2]
    kernel = unrolled.operators.gaussian_kernel(5.0)
    measured = Convolution(kernel)(clean) + 0.015 * torch.randn_like(clean)
    assert unrolled.restore_tv(measured, 0.003, kernel=kernel, max_iterations=40).converged


def test_a_tight_tolerance_skips_the_checks_that_could_hardly_pass():
    kernel, image = unrolled.operators.gaussian_kernel(1.0), torch.rand(24, 24)
    loose, tight = (
        unrolled.restore_tv(image, 0.01, kernel=kernel, tol=tol, history=True).history[0].iteration
        for tol in (1e-2, 1e-4)
    )
    assert (loose, tight) == (4, 7)
