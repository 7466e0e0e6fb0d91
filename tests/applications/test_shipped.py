"""Each shipped model against the quality that it had when it was trained, on bundled data."""

from functools import partial
from pathlib import Path

import pytest
import torch
from skimage.metrics import structural_similarity
from support import close, photograph, psnr

import unrolled
from unrolled._utils.resources import shipped_models
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.evaluation.metrics import ImageCase, ssim
from unrolled.imaging.noise.estimator import NoiseEstimator
from unrolled.imaging.tasks import denoise
from unrolled.sparse.training.source import nmse
from unrolled.sparse.training.vectors import SparseBatches
from unrolled.training.baselines import tuned_on_cases

filters = partial(unrolled.denoise, model="filters")


def noisy(clean, sigma):
    return clean + sigma / 255 * torch.randn_like(clean)


def signals(name, count=1000):
    batches = SparseBatches(unrolled.load(name).task, count, 7, "test")
    return batches.matrices[0], *batches[0][:2]


def test_models_are_small_and_each_has_a_card():
    assert (
        sum(path.stat().st_size for path in Path(unrolled.__file__).parent.glob("*/pretrained/*"))
        < 10e6
    )
    assert sum(p.numel() for p in unrolled.load("filters").parameters()) <= 100_000
    parts = unrolled.load("blind"), NoiseEstimator()
    assert sum(p.numel() for part in parts for p in part.parameters()) <= 500_000
    assert all(
        "unrolled train" in x.with_suffix(".md").read_text() for x in shipped_models().values()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "least"), [(5, 38.15), (15, 32.4), (25, 30.15), (50, 27.25)])
def test_filters_on_a_grey_photograph(sigma, least):
    clean = photograph(size=256)
    image = noisy(clean, sigma)
    known = psnr(filters(image, sigma / 255), clean)
    assert known > least
    assert psnr(filters(image), clean) > known - 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "least", "gain"), [(5, 40.5, 1.1), (25, 33.4, 1.9), (50, 29.9, 2)]
)
def test_filters_on_a_colour_photograph(sigma, least, gain):
    clean = photograph("test/astronaut.png", 160)
    image = noisy(clean, sigma)
    known = psnr(filters(image, sigma / 255), clean)
    assert known > least
    assert known > psnr(filters(image[:, None], sigma / 255)[:, 0], clean) + gain
    assert psnr(filters(image), clean) > known - 0.2


@pytest.mark.parametrize("name", ["test/camera.png", "test/astronaut.png"])
def test_filters_leaves_clean_images_and_borders_alone(name):
    clean = photograph(name, 128)
    assert psnr(filters(clean), clean) > 45
    close(filters(clean, 0.0), clean, 1e-6)
    for shape in [(1, 1), (1, 30), (9, 7)]:
        close(filters(torch.full(shape, 0.3), 0.1), torch.full(shape, 0.3), 1e-4)
    flat = clean[:, :1, :1].expand(16, -1, 64, 64)
    error = filters(noisy(flat, 25), 25 / 255) - flat
    assert error[..., 0].std() < 2.5 / 255 and error[..., 0].mean().abs() < 0.5 / 255


@pytest.mark.slow
@pytest.mark.parametrize("name", ["test/camera.png", "test/astronaut.png"])
def test_tiles_match_the_whole(monkeypatch, name):
    images = noisy(photograph(name, 300).expand(2, -1, -1, -1), 25)
    whole = filters(images, [0.1, 0.05])
    monkeypatch.setattr(denoise, "_TILE_BUDGET", 48 * 250**2)
    close(filters(images, [0.1, 0.05]), whole, 1e-5)


@pytest.mark.parametrize(("sigma", "gain"), [(5, 1), (25, 1.8), (50, 1)])
def test_tv_beats_over_relaxed_admm_even_when_that_is_tuned_on_the_same_image(sigma, gain):
    model, clean = unrolled.load("tv").requires_grad_(False), photograph(size=96)[None]
    case = ImageCase(*model.pose(noisy(clean, sigma), sigma / 255, None), clean)
    rival = tuned_on_cases("over-relaxed ADMM", 10, [case], minimise_objective=True)
    ours, theirs = (case.objective_error(run(case.problem)) for run in (model.network, rival))
    assert ours * gain < theirs


def test_the_learned_start_certifies_in_few_iterations():
    image = noisy(photograph(size=256), 25)
    assert unrolled.denoise_tv(image, 0.07, tol=1e-3).iterations <= 24
    assert unrolled.denoise_tv(image, 0.07, tol=1e-3, isotropic=False).iterations <= 32


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"), [("sparse", -85), ("sparse-40db", -45.2), ("sparse-20db", -23.3)]
)
def test_sparse_models_on_a_fresh_matrix(name, most):
    A, b, x = signals(name)
    assert nmse(unrolled.load(name)(A, b), x) < most
    assert nmse(unrolled.recover(A, b, model=name), x) < most


def test_sparse_recovery_does_not_depend_on_units():
    A, b, x = signals("sparse", 50)
    columns, sizes = 10 ** (4 * torch.rand(500) - 2), torch.logspace(-25, 25, 50)[:, None]
    assert (
        nmse(unrolled.recover((A * columns).numpy(), (b * sizes).numpy()) * columns / sizes, x)
        < -80
    )
    assert not unrolled.recover(A, 0 * b).any()


@pytest.mark.parametrize("name", ["sparse", "sparse-40db", "sparse-20db"])
def test_sparse_models_warn_of_a_dense_signal(name):
    A = signals(name, 1)[0]
    with pytest.warns(RangeWarning, match="too dense"):
        unrolled.recover(A, A @ (torch.randn(500) * (torch.rand(500) < 0.4)), model=name)


def test_the_noiseless_model_falls_back_where_its_layers_fail():
    u, _, vh = torch.linalg.svd(torch.randn(100, 200), full_matrices=False)
    A, x = u * torch.logspace(0, -2, 100) @ vh, torch.randn(9, 200) * (torch.rand(9, 200) < 0.1)
    assert nmse(unrolled.load("sparse")(A, x @ A.T), x) > -20
    assert nmse(unrolled.recover(A, x @ A.T, model="sparse"), x) < -70


@pytest.mark.slow
def test_the_noiseless_model_warns_of_noise():
    with pytest.warns(RangeWarning, match="noise stronger"):
        unrolled.recover(*signals("sparse-20db", 5)[:2], model="sparse")


def test_denoise_warns_outside_the_trained_range_and_names_mistakes():
    with pytest.warns(RangeWarning, match="1 for white"):
        filters(255 * torch.rand(40, 40))
    with pytest.raises(InputError, match="too small"):
        unrolled.denoise(torch.rand(3, 3))
    with pytest.raises(InputError, match="sigma must not be negative"):
        unrolled.denoise(torch.rand(9, 9), -0.1)


@pytest.mark.slow
def test_denoise_takes_a_network_and_passes_gradients():
    network = unrolled.unroll(unrolled.algorithms.admm(), 3)
    image = torch.rand(1, 1, 9, 9, requires_grad=True)
    expected = network(unrolled.problems.TVDenoising(image, 0.07))
    close(unrolled.denoise(image, 25 / 255, model=network), expected, 1e-6)
    filters(image, 0.1).sum().backward()
    close(image.grad, torch.ones_like(image), 1e-3)  # zero-mean filters keep the mean


@pytest.mark.parametrize("shape", [(200, 200), (3, 90, 90), (1, 9000), (6, 60, 60)])
def test_noise_is_estimated(shape):
    ramp = torch.linspace(0, 1, shape[-1])
    assert unrolled.estimate_noise(ramp + 0.05 * torch.randn(shape)) == pytest.approx(
        0.05, rel=0.04
    )


def test_ssim_is_scikit_images():
    clean = photograph(size=40).double()
    image = noisy(clean, 20)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    close(
        ssim(image[None], clean[None]),
        [structural_similarity(image[0].numpy(), clean[0].numpy(), **options)],
        1e-6,
    )
