"""Noise that the estimator alone would miss, and stacks."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch
from support import close, photograph, psnr

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.tasks import denoise as _denoise

CLEAN = photograph(size=160, top=60, left=170)[0].numpy()


@pytest.fixture
def draws():
    return np.random.default_rng(0)


def correlated(draws, shape, sigma):
    noise = scipy.ndimage.gaussian_filter(draws.normal(size=shape), 0.8, axes=(0, 1))
    return sigma * noise / noise.std()


def test_a_quiet_border_does_not_hide_the_noise(draws, monkeypatch):
    clean, level = CLEAN[:157].copy(), np.ones((157, 160))
    clean[:, :32], level[:, :32] = 0.9, 0.1
    noisy = clean + level * correlated(draws, clean.shape, 0.08)
    noise, restored = unrolled.describe_noise(noisy), unrolled.denoise(noisy)
    assert "weaker in 20% of the frame" in str(noise)
    assert psnr(restored, clean) > psnr(noisy, clean) + 5
    assert psnr(restored[:, :24], clean[:, :24]) > psnr(noisy[:, :24], clean[:, :24]) + 5
    close(unrolled.denoise(noisy, noise=noise), restored, 1e-6)
    close(unrolled.denoise(np.stack([CLEAN[:157], noisy])[:, None])[1, 0], restored, 1e-4)
    monkeypatch.setattr(_denoise, "_GATED_TILE_PIXELS", 100)
    monkeypatch.setattr(_denoise, "_GATED_CONTEXT", 40)
    assert psnr(unrolled.denoise(noisy), restored) > 45


@pytest.mark.parametrize("order", [0, 3])
def test_an_enlargement(draws, order):
    small = CLEAN[:96, :96]
    clean, noisy = (
        scipy.ndimage.zoom(x, 2, order=order, grid_mode=True, mode="reflect")
        for x in (small, small + 0.08 * draws.normal(size=small.shape))
    )
    assert psnr(unrolled.denoise(noisy), clean) > psnr(noisy, clean) + 4.5


def test_salt_and_pepper(draws):
    chance = draws.random(CLEAN.shape)
    noisy = np.where(chance < 0.05, chance < 0.025, CLEAN)
    assert unrolled.describe_noise(noisy).outliers == pytest.approx(0.05, abs=0.005)
    assert (
        psnr(unrolled.denoise(noisy), CLEAN)
        > psnr(scipy.ndimage.median_filter(noisy, 3), CLEAN) + 7
    )


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_faint_stars_stay_and_hot_pixels_go(draws, unit):
    points, hot = np.zeros((160, 160)), (np.arange(9, 160, 20)[:, None], np.arange(10, 160, 40))
    faint = np.s_[20:150:20, 20:150:20]
    points[faint], points[5, 30] = 50, 30_000
    stars = 2 * np.pi * 1.1**2 * scipy.ndimage.gaussian_filter(points, 1.1)
    counts = draws.poisson(100 + stars).astype(np.float32)
    counts[hot] += 4000
    noise, found = (
        unrolled.describe_noise(unit * counts),
        unrolled.denoise(unit * counts) / unit - 100,
    )
    assert noise.sigma / unit == pytest.approx(10, rel=0.1) and "impulses" in str(noise)
    assert (found[faint] > 25).float().mean() >= 0.95 and found[hot].abs().max() < 15
    assert found[15:].sum() == pytest.approx(stars[15:].sum(), rel=0.15)
    assert found[stars < 0.01].std() < 10 / 5.6 and found.max() > 29_000


def test_a_few_photons_are_not_hot_pixels(draws):
    counts = draws.poisson(2 * CLEAN**2).astype(np.float32)
    assert unrolled.describe_noise(counts).outliers is None
    assert unrolled.denoise(counts).sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_noise_from_before_the_tone_curve_does_not_darken(draws):
    clean = np.full((128, 128, 3), 0.2)
    noisy = (clean**2.2 + correlated(draws, clean.shape, 0.02)).clip(0) ** (1 / 2.2)
    assert "tone curve" in str(unrolled.describe_noise(noisy))
    assert abs(unrolled.denoise(noisy).mean() - 0.2) < 0.5 * (0.2 - noisy.mean())


def time_lapse(draws):
    clean = np.stack([CLEAN[:64, :64]] * 12)
    for time in range(12):
        clean[time, 20:30, 4 * time : 4 * time + 10] = 1
    return clean, clean + 0.1 * draws.normal(size=clean.shape)


def test_a_time_lapse_gains_and_its_moving_thing_leaves_no_trail(draws):
    clean, noisy = time_lapse(draws)
    apart, together = unrolled.denoise(noisy[:, None])[:, 0], unrolled.denoise(noisy, ndim=3)
    assert psnr(together, clean) > psnr(apart, clean) + 3
    assert psnr(together[:, 20:30], clean[:, 20:30]) > psnr(apart[:, 20:30], clean[:, 20:30])


def test_unrelated_frames_are_left_apart(draws):
    frames = np.stack([photograph(size=64, top=top)[0] for top in (0, 130, 260, 390)])
    noisy = frames + 0.1 * draws.normal(size=frames.shape)
    together = unrolled.denoise(noisy, 0.1, ndim=3)
    close(together, unrolled.denoise(noisy[:, None], 0.1)[:, 0], 1e-4)
    with pytest.raises(InputError, match="needs a model with a gate"):
        unrolled.denoise(noisy, ndim=3, model="filters")


@pytest.mark.slow
def test_the_command_follows_time_in_each_channel(cli, draws):
    clean, noisy = time_lapse(draws)
    stack = np.stack([noisy, 1 - noisy], 1).astype(np.float32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    assert "2 stack(s) of 12 planes" in cli("denoise", "in.tif", "--ndim", 3, "-o", "out.tif")
    expected = unrolled.denoise(torch.tensor(noisy).float(), ndim=3)
    assert psnr(1 - tifffile.imread("out.tif")[:, 1], clean) > psnr(expected, clean) - 0.5
