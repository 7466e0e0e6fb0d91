"""Blind deblurring, kernels that are nearly right, clipped lights, and several faults at once."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image
from support import close, photograph, psnr, randn

import unrolled
from unrolled.accelerations import Inertia
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.operators.blur import Blur
from unrolled.imaging.operators.blur_kernels import bicubic_kernel
from unrolled.operators import motion_kernel
from unrolled.problems import BlindDeblurring
from unrolled.schedules import Schedule
from unrolled.steps import Alternation

SCENE = photograph(size=230, top=60, left=150)[0].numpy()
SHAKE = np.zeros((11, 11), np.float32)
SHAKE[[1, 2, 3, 4, 5, 6, 7, 8, 8, 8, 7], [2, 2, 3, 3, 4, 5, 5, 6, 7, 8, 9]] = 1
SHAKE = scipy.ndimage.gaussian_filter(SHAKE, 0.5)
SHAKE /= SHAKE.sum()
SHARP = SCENE[5:-5, 5:-5]


def shaken(scene=SCENE, noise=0.004):
    exact = scipy.signal.fftconvolve(scene, SHAKE, "valid")
    return (exact + noise * np.random.default_rng(0).normal(size=exact.shape)).astype(np.float32)


def likeness(kernel, other):
    overlap = scipy.signal.correlate(kernel, other).max()
    return overlap / np.linalg.norm(kernel) / np.linalg.norm(other)


def aligned_psnr(image):
    shifts = [(a / 2, b / 2) for a in range(-3, 4) for b in range(-3, 4)]
    moved = (scipy.ndimage.shift(np.asarray(image), shift, order=1) for shift in shifts)
    return max(psnr(x[9:-9, 9:-9], SHARP[9:-9, 9:-9]) for x in moved)


@pytest.mark.slow
def test_the_command_finds_the_kernel_and_saves_it(cli):
    Image.fromarray((255 * shaken()).clip(0, 255).round().astype(np.uint8)).save("in.png")
    cli("restore", "in.png", "--kernel", "auto", "--save-kernel", "k.png", "-o", "out.png")
    assert likeness(np.asarray(Image.open("k.png"), float), SHAKE) > 0.85
    assert aligned_psnr(np.asarray(Image.open("out.png")) / 255) > aligned_psnr(shaken()) + 6


def test_the_estimate_has_the_size_that_is_asked_for_in_any_units():
    kernels = unrolled.estimate_blur(np.stack([shaken(), 1e-5 * shaken()])[:, None], 16)
    assert kernels.shape == (2, 1, 16, 16) and likeness(kernels[0, 0].numpy(), SHAKE) > 0.85
    assert likeness(*kernels[:, 0].numpy()) > 0.99 and abs(kernels[0].sum() - 1) < 1e-5


@pytest.mark.parametrize("image", [SCENE, np.full((64, 64), 0.5)])
def test_a_sharp_or_blank_picture_comes_back_as_it_was(image):
    with pytest.warns(RangeWarning, match="no blur was found"):
        close(unrolled.restore(image, kernel="auto"), image, 1e-6)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_a_kernel_of_one_pixel_still_removes_clear_noise(sigma):
    clean = torch.tensor(SCENE[:64, :64]).float()
    noisy = clean + 0.1 * torch.randn(64, 64)
    assert psnr(unrolled.restore(noisy, kernel=torch.ones(1, 1), sigma=sigma), clean) > 25


@pytest.mark.slow
def test_a_blur_that_varies_is_doubted():
    streaks = (scipy.ndimage.convolve(SCENE, motion_kernel(13, x)) for x in (40, 65))
    with pytest.warns(RangeWarning, match="cannot be trusted"):
        unrolled.estimate_blur(np.hstack(list(streaks)))


def test_the_kernels_fit_is_least_squares():
    sharp, kernel = torch.zeros(1, 40, 44).double(), torch.rand(1, 3, 5).double()
    sharp[:, 8:-8, 8:-8], kernel = randn(24, 28), kernel / kernel.sum()
    blurred = torch.tensor(scipy.signal.convolve(sharp, kernel, "same"))
    problem = BlindDeblurring(blurred[None], torch.ones(3, 5) / 15)
    close(problem.fitted(problem.start.x, problem.edges(sharp, 1e-9), 0.0), kernel, 1e-3)


def test_the_alternation_has_true_gradients_and_learns():
    problem = BlindDeblurring(
        torch.tensor(shaken()[40:104, 40:104]).double()[None, None], torch.ones(11, 11) / 121
    )
    layer = unrolled.Layer(Alternation(), Inertia(), Schedule(step_size=0.004, tikhonov=0.1))
    network = unrolled.unroll(layer, 2, learn=["step_size", "tikhonov"]).double()

    def loss():
        return (network(problem) - torch.tensor(SHAKE)).square().sum()

    before = loss()
    for parameter, slope in zip(
        network.parameters(), torch.autograd.grad(before, list(network.parameters())), strict=True
    ):
        with torch.no_grad():
            parameter += 1e-7
            assert slope.sum().item() == pytest.approx((loss() - before).item() / 1e-7, rel=1e-2)
            parameter -= 1e-7
        assert slope.any()


@pytest.mark.slow
def test_a_wrong_kernel_is_mended_and_a_true_one_is_kept():
    turned = scipy.ndimage.rotate(SHAKE, 12, reshape=False, order=1)
    told, blind = (unrolled.restore(shaken(), kernel=turned, sigma=x) for x in (0.004, None))
    assert aligned_psnr(blind) > aligned_psnr(told) + 2
    told, blind = (unrolled.restore(shaken(), kernel=SHAKE, sigma=x) for x in (0.004, None))
    assert psnr(blind, SHARP) > psnr(told, SHARP) - 0.1


def test_clipped_lamps_do_not_ring():
    night = SCENE[:100, :100] / 3
    night[30:34, 40:44], night[70:73, 20:26] = 25, 8
    stored = (255 * shaken(night)).round().clip(0, 255).astype(np.uint8)
    restored = unrolled.restore(stored, kernel=SHAKE) / 255
    plain = unrolled.restore(stored / 255.5, kernel=SHAKE)  # in which nothing is at white
    clean = night[5:-5, 5:-5].clip(0, 1)
    assert psnr(restored, clean) > max(26, psnr(plain.clamp(0, 1), clean) + 8)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_blur_a_reduction_and_a_mask_combine(scale):
    sharp = torch.tensor(SCENE[:64, :64])[None, None]
    kernel = torch.tensor(SHAKE) if scale == 1 else bicubic_kernel(2)
    whole = Blur(kernel, (64 // scale,) * 2, scale, "mirror")(sharp)[0, 0]
    known = torch.rand(whole.shape) < 0.8
    options = {"kernel": kernel, "scale": scale}
    best = psnr(unrolled.restore(whole, **options, sigma=0.004), sharp[0, 0])
    holed = whole.where(known, torch.nan)
    assert psnr(unrolled.restore(holed, mask=known, **options), sharp[0, 0]) > best - 4
    solution = unrolled.restore_tv(holed, 0.002, mask=known, **options, tol=1e-2)
    assert solution.converged and psnr(solution.x, sharp[0, 0]) > best - 7


def test_upscaling_keeps_texture_and_removes_noise():
    grass = photograph("train/grass.png", 128, 0, 0)[0]
    small = torch.nn.functional.interpolate(grass[None, None], 64, mode="bicubic", antialias=True)[
        0, 0
    ]
    assert (
        psnr(unrolled.restore(small, scale=2), grass)
        > psnr(unrolled.restore(small, scale=2, sigma=0), grass) - 0.3
    )
    noisy = torch.tensor(SCENE[:64, :64]) + 0.04 * torch.randn(64, 64)
    clean = unrolled.restore(SCENE[:64, :64], scale=2, sigma=0)
    assert (
        psnr(unrolled.restore(noisy, scale=2), clean)
        > psnr(unrolled.restore(noisy, scale=2, sigma=0), clean) + 4
    )


def test_mistakes_are_named(cli):
    with pytest.raises(InputError, match="48 pixels a side"):
        unrolled.estimate_blur(SCENE[:20])
    with pytest.raises(InputError, match='or "auto"'):
        unrolled.restore(SCENE, kernel="blind")
    words = ["restore", "in.png", "--disc", 3, "--save-kernel", "k.png", "-o", "out.png"]
    assert "goes with --kernel auto" in cli(*words, status=2)
