"""The shapes that people have, and what is said where one has two readings."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, optimum, photograph, psnr, randn

import unrolled
from unrolled.errors import InputError
from unrolled.operators import Convolution, Mask, gaussian_kernel
from unrolled.regularisers import PlugAndPlay

STREAKS = torch.stack([torch.eye(5), torch.eye(5).flip(0), torch.ones(5, 5)])


def test_each_image_has_its_own_kernel():
    sharp = photograph(size=24).expand(3, 1, 24, 24)
    blurred = torch.stack(
        [Convolution(k / k.sum())(x) for k, x in zip(STREAKS, sharp, strict=True)]
    )
    alone = [unrolled.restore(x, kernel=k) for k, x in zip(STREAKS, blurred, strict=True)]
    for kernels in (STREAKS, STREAKS[:, None]):
        close(unrolled.restore(blurred, kernel=kernels), torch.stack(alone), 1e-5)
    with pytest.raises(InputError, match="one for each of 3 image"):
        unrolled.restore(blurred, kernel=STREAKS[:2])


@pytest.mark.slow
@pytest.mark.parametrize("weight", [(), (3e-4,)], ids=["restore", "restore_tv"])
def test_each_channel_has_its_own_kernel(weight):
    sharp = photograph(size=32, top=140) * torch.tensor([1.0, 0.8, 0.6])[:, None, None]
    blurred = torch.stack(
        [Convolution(k / k.sum())(x) for k, x in zip(STREAKS, sharp, strict=True)]
    )

    def quality(kernel):
        if weight:
            return psnr(unrolled.restore_tv(blurred, *weight, kernel=kernel, tol=0.02).x, sharp)
        return psnr(unrolled.restore(blurred, kernel=kernel, sigma=0.003), sharp)

    assert quality(STREAKS) > max(quality(STREAKS[0]), psnr(blurred, sharp)) + 3


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"kernel": torch.nn.functional.pad(gaussian_kernel(1.0), [4] * 4) + 0.01}, "background"),
        ({"kernel": gaussian_kernel(1.0), "scale": 2}, "half a pixel"),
        ({"mask": torch.nn.functional.pad(torch.ones(6, 6), [5] * 4)}, "invert it"),
        ({"mask": torch.tensor([0.0, 0.4] + [1] * 14).expand(16, 16)}, "soft edges"),
    ],
)
def test_a_likely_mistake_is_named(options, said):
    with pytest.warns(UserWarning, match=said):
        unrolled.restore(photograph(size=16), sigma=0.01, **options)


@pytest.mark.slow
def test_scans_have_their_own_masks_and_given_coils_need_no_centre():
    clean = photograph(size=16, top=140).expand(2, 1, 16, 16)
    masks = torch.stack([torch.arange(16) % 2 == first for first in (0, 1)])[:, None].expand(
        2, 16, 16
    )
    gains = torch.stack(
        [torch.ones(16, 16), torch.exp(1j * torch.linspace(0, 6, 16)).expand(16, 16)]
    )
    samples = torch.fft.fft2(clean * gains, norm="ortho") * masks[:, None]
    x = unrolled.restore_tv(samples, 1e-4, fourier_mask=masks, sensitivities=gains, tol=0.05).x
    close(x.abs(), clean, 0.01)


def test_the_command_says_how_it_read_k_space(cli):
    slices = torch.stack([photograph(size=16, top=top)[0] for top in (100, 140, 180)])
    np.save("coils.npy", samples := torch.fft.fft2(slices, norm="ortho").numpy())
    assert "1 slice(s) from 3 coil(s)" in cli("restore", "coils.npy", "-o", "one.npy")
    np.save("slices.npy", samples[:, None])
    assert "3 slice(s) from 1 coil(s)" in cli("restore", "slices.npy", "-o", "three.npy")
    np.testing.assert_allclose(np.load("three.npy"), slices, atol=0.05)


def test_vectors_in_columns():
    A, x = randn(30, 40), torch.eye(40).double()[:, [3, 17, 20]]
    close(unrolled.recover(scipy.sparse.csr_array(A.numpy()), A @ x), x, 1e-3)
    found = unrolled.lasso(A, A @ x, 1e-3, fit_intercept=True, start=x)
    close(found.x, x, 1e-2)
    assert found.intercept.shape == found.gap.shape == (3,)
    with pytest.warns(UserWarning, match="its rows were taken"):
        close(
            unrolled.lasso(torch.eye(2), torch.tensor([[3.0, 2], [0, 0]]), 1).x,
            [[2, 1], [0, 0]],
            1e-3,
        )


def test_a_frame_may_have_a_boolean_column():
    class Frame:  # as pandas gives one
        def __array__(self, dtype=None, copy=None):
            return np.array([[0.5, True], [2.0, False], [1.0, True]], object)

        to_numpy = __array__

    close(unrolled.lasso(Frame(), np.array([4.0, 4, 5]), 0).x, [2, 3], 1e-8)


def test_a_tensor_of_coefficients_is_said_to_be_a_table():
    with pytest.warns(UserWarning, match="table by iteration"):
        unrolled.algorithms.admm(torch.tensor([1.0, 2.0]))


def test_tv_with_complex_values_and_with_a_weight_for_each_sample_of_a_signal():
    signal, weights = randn(12) + 1j * randn(12), torch.linspace(0.01, 1, 12).double()
    for weight in (0.3, weights):
        x, factors = cp.Variable(12, complex=True), np.broadcast_to(weight, 12)[:-1]
        optimum(cp.sum_squares(x - signal.numpy()) / 2 + factors @ cp.abs(cp.diff(x)))
        close(unrolled.denoise_tv(signal, weight, tol=1e-9).x, x.value, 1e-3)


def test_a_complex_image_under_a_mask():
    image, known = photograph(size=16, top=140) * (0.6 + 0.8j), torch.rand(16, 16) < 0.7
    assert (
        unrolled.restore(image * known, operator=Mask(known), sigma=0.01) - image
    ).abs().mean() < 0.03


def test_restore_has_its_gradient_in_sigma():
    image, mask = photograph(size=16, top=140).double()[None], Mask(torch.rand(16, 16) < 0.6)
    model, sigma = unrolled.load("restore").double(), torch.tensor(0.04).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: model(mask(image), mask, x).square().sum(), sigma, eps=1e-7
    )


def test_the_noise_of_a_small_picture_with_edges():
    squares = ((torch.arange(32) // 11 % 2)[:, None] ^ (torch.arange(32) // 11 % 2)) * 0.4 + 0.3
    found = unrolled.describe_noise(squares + 0.02 * torch.randn(8, 1, 32, 32)).sigma
    assert 0.015 < found.mean() < 0.035


def test_a_denoiser_with_strides_takes_any_size():
    halving = torch.nn.Sequential(torch.nn.AvgPool2d(2), torch.nn.Upsample(scale_factor=2))
    close(PlugAndPlay(halving)(torch.ones(1, 1, 5, 7), torch.ones(1)), torch.ones(1, 1, 5, 7))
    with pytest.raises(InputError, match="keep its input's shape"):
        PlugAndPlay(halving[0])(torch.ones(1, 1, 5, 7), torch.ones(1))


@pytest.mark.parametrize("ndim", [None, 1])
def test_a_signal_in_a_column(ndim):
    step = torch.tensor([[0.0], [0.0], [1.0], [1.0]])
    close(unrolled.denoise_tv(step, 0.2, ndim=ndim, tol=1e-6).x, [[0.1], [0.1], [0.9], [0.9]], 1e-3)


def test_integers_of_different_depths_are_said_to_share_their_white():
    counts = np.arange(16, dtype=np.uint16).reshape(1, 4, 4)
    with pytest.warns(UserWarning, match="white at 16383, though alone one would have it at 255"):
        unrolled.denoise_tv(np.stack([counts, 1000 * counts]), 0.01)
