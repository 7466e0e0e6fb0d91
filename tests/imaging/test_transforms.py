"""Radon, wavelets, the Hessian and the volume's blur, against independent references."""

import numpy as np
import pytest
import scipy.signal
import torch
from skimage.transform import iradon, radon
from support import close, randn

from unrolled.errors import InputError
from unrolled.operators import Hessian, Radon, VolumeBlur, Wavelet


def blob(size, row, column, width):
    y, x = np.mgrid[:size, :size] - size // 2
    return np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2))


@pytest.mark.parametrize("size", [48, 49])
@pytest.mark.filterwarnings("ignore:Radon transform")
def test_radon_has_the_geometry_of_scikit_image(size):
    image, angles = blob(size, 7, -9, 2) + 2 * blob(size, -3, 11, 1.5), np.arange(0, 360, 7.5)
    expected = radon(image, angles).T
    close(
        Radon(angles, size)(torch.tensor(image)) / expected.max(), expected / expected.max(), 0.01
    )
    ours = Radon(angles[:24], size).filtered_back_projection(torch.tensor(expected[:24]))
    inside = blob(size, 0, 0, 20) > 0.6
    assert np.abs(ours.numpy() - iradon(expected[:24].T, angles[:24]))[inside].max() < 0.05


def test_a_gaussian_projects_to_a_gaussian_about_any_axis():
    angles, centre = np.array([10.0, 77, 140, 300]), 31.3
    shift = -9 * np.cos(np.deg2rad(angles)) - 7 * np.sin(np.deg2rad(angles))
    variance = 9 + 1 / 6  # with that of a bilinear pixel
    offsets = np.arange(70) - centre - shift[:, None]
    expected = 9 * np.sqrt(2 * np.pi / variance) * np.exp(-(offsets**2) / (2 * variance))
    close(Radon(angles, 64, 70, centre)(torch.tensor(blob(64, 7, -9, 3))), expected, 3e-3)


def test_uneven_views_count_for_their_own_angle():
    image = torch.tensor(blob(48, 7, -9, 2))
    projector = Radon(np.r_[np.arange(0, 90, 1.0), np.arange(90, 180, 3.0)], 48)
    assert (projector.filtered_back_projection(projector(image)) - image)[
        8:-8, 8:-8
    ].abs().max() < 0.09


def test_radon_has_derivatives_of_both_modes_and_orders():
    projector, x = Radon([0, 33, 100], 4), randn(2, 4, 4).requires_grad_()
    for function, at in ((projector, x), (projector.adjoint, randn(1, 3, 4).requires_grad_())):
        assert torch.autograd.gradcheck(function, at, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(lambda v, f=function: f(v) ** 2, at)
    close(torch.vmap(projector)(x[:, None].detach())[:, 0], projector(x).detach())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Radon([0, np.nan], 8), "NaN"),
        (lambda: Radon([0, 9], 8, centre=8), "from 0 to 7"),
        (lambda: Radon([0, 9], 8)(randn(8, 9)), r"images of \(8, 8\)"),
        (lambda: Wavelet(13), "at most 12"),
        (lambda: VolumeBlur(randn(3, 3), (4, 4, 4)), "3-D PSF"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("order", [1, 2, 4, 12])
def test_a_wavelet_is_orthogonal_and_blind_to_polynomials_below_its_order(order):
    x, transform = randn(2, 13, 40), Wavelet(order)
    close(transform.adjoint(transform(x)), x, 1e-8)
    ramp = torch.linspace(-1, 1, 64, dtype=torch.float64)[None]
    details = Wavelet(order, 1, 1)(ramp ** (order - 1))[0, 32 : 64 - order]
    assert details.abs().max() < 1e-9
    assert order == 12 or Wavelet(order, 1, 1)(ramp**order)[0, 32:-order].abs().min() > 1e-7


def test_the_second_wavelet_is_daubechies():
    taps = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5
    close(Wavelet(2, 1, 1)(torch.eye(8, dtype=torch.float64))[:4, 0], taps)


def test_the_hessian_of_a_quadratic_form_is_its_matrix():
    matrix, spacing = randn(3, 3), (2.0, 0.5, 1.0)
    axes = [step * torch.arange(5, dtype=torch.float64) for step in spacing]
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    field = ((places @ matrix) * places).sum(-1)
    close(
        Hessian(3, spacing=spacing)(field[None])[0, :, 2, 2, 2].norm(), (matrix + matrix.T).norm()
    )


def test_a_volume_is_blurred_with_the_scene_beyond_its_frame():
    psf, size = randn(3, 4, 5), (4, 5, 6)
    blur = VolumeBlur(psf, size)
    scene = randn(*blur.scene)
    before = [taps - 1 - taps // 2 for taps in psf.shape]
    expected = scipy.signal.convolve(scene.roll(before, (0, 1, 2)), psf, "valid")
    close(blur(scene), expected[:4, :5, :6])
