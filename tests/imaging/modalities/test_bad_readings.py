"""CT with readings that are missing or wrong, and with objects that only look so."""

import warnings
from functools import cache

import numpy as np
import pytest
import tifffile
import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize
from support import close, psnr, randn

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.modalities import bad_readings
from unrolled.imaging.modalities.tomography import axis_of
from unrolled.imaging.operators.readings import Readings
from unrolled.operators import Radon

PHANTOM, ANGLES = (
    resize(shepp_logan_phantom(), (64, 64), anti_aliasing=True),
    np.arange(0, 180, 3.0),
)


def scan(image, angles=ANGLES):
    exact = radon(image, angles).T
    return (exact + 0.003 * exact.max() * np.random.default_rng(0).normal(size=exact.shape)).astype(
        "f4"
    )


def faulty(kind):
    sinogram, draws = scan(PHANTOM), np.random.default_rng(1)
    if kind == "dead":
        sinogram[:, [20, 21, 41]] = 0
    elif kind == "stuck":
        sinogram[:, 37] = sinogram.max()
    elif kind == "stray":
        struck = draws.random(sinogram.shape) < 0.005
        sinogram[struck] += sinogram.max() * draws.uniform(0.2, 2, struck.sum())
    else:
        sinogram += 0.01 * sinogram.max() * draws.normal(size=64).astype("f4")
    return sinogram


@cache
def clean_score():
    return psnr(unrolled.restore(scan(PHANTOM), angles=ANGLES), PHANTOM)


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("dead", r"\(s\) 20, 21, 41;"),
        ("stuck", r"\(s\) 37;"),
        ("stray", "stray"),
        ("stripes", "uneven by [01]"),
    ],
)
def test_a_fault_is_reported_and_costs_little(kind, said):
    with pytest.warns(UserWarning, match=said):
        assert (
            psnr(unrolled.restore(1e-4 * faulty(kind), angles=ANGLES) * 1e4, PHANTOM)
            > clean_score() - 3
        )
    assert (
        psnr(unrolled.restore(faulty(kind), angles=ANGLES, impulses=False), PHANTOM)
        < clean_score() - 4
    )
    assert abs(axis_of(torch.tensor(faulty(kind)), torch.tensor(ANGLES)) - 32) < 0.25


def test_a_reading_that_is_left_out_counts_for_nothing_and_that_beats_filling_it_in():
    sinogram, known = scan(PHANTOM), np.random.default_rng(0).random((60, 64)) > 0.1
    known[:, 8:11] = False
    gapped = np.where(known, sinogram, np.nan)
    found = unrolled.restore(gapped, angles=ANGLES)
    close(
        unrolled.restore(np.where(known, sinogram, 1e6).T, angles=ANGLES, mask=known.T), found, 1e-4
    )
    filled = unrolled.restore(bad_readings.filled(gapped), angles=ANGLES)
    assert psnr(found, PHANTOM) > max(clean_score() - 3, psnr(filled, PHANTOM) + 4)
    with pytest.raises(InputError, match="the mask is"):
        unrolled.restore(sinogram, angles=ANGLES, mask=known[1:])
    with pytest.raises(InputError, match="no reading"):
        unrolled.restore(np.nan * sinogram, angles=ANGLES)


@pytest.mark.parametrize("thing", ["phantom", "wire", "plate", "tube", "pin"])
def test_what_is_real_is_not_left_out(thing):
    radius = np.hypot(*np.mgrid[-32:32, -32:32])
    image = PHANTOM if thing == "phantom" else 0.2 * (radius < 22)
    places = {
        "wire": np.s_[22:24, 40:42],
        "plate": np.s_[27, 18:45],
        "tube": abs(radius - 27) < 0.7,
        "pin": np.s_[32, 32],
    }
    if thing in places:
        image[places[thing]] = 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, plain = (
            unrolled.restore(scan(image), angles=ANGLES, impulses=x) for x in (None, False)
        )
    assert psnr(found, image) > psnr(plain, image) - 0.3


def test_readings_have_their_adjoint_and_nearly_their_ridge_solution():
    readings = Readings(Radon(ANGLES[::6], 8), torch.rand(10, 8) > 0.2, 0.9, 0.3)
    matrix = readings(torch.eye(64).double().view(64, 1, 8, 8)).flatten(1).T
    y, centre = readings(randn(1, 1, 8, 8)), randn(1, 1, 8, 8)
    close(readings.adjoint(y).flatten(), matrix.T @ y.flatten())
    exact = torch.linalg.solve(
        torch.eye(64) + 2 * matrix.T @ matrix, centre.flatten() + 2 * matrix.T @ y.flatten()
    )
    assert (readings.approach_ridge(y, centre, 2.0).flatten() - exact).norm() < 0.1 * (
        centre.flatten() - exact
    ).norm()


def test_the_command_takes_a_mask_and_a_stack_of_views(cli):
    sinogram = faulty("stuck")
    sinogram[7, 30] = np.nan
    tifffile.imwrite("views.tif", np.stack([sinogram] * 2, 1), photometric="minisblack")
    np.save("known.npy", np.arange(64) != 37)
    said = cli("restore", "views.tif", "--angles", "0:180", "--mask", "known.npy", "-o", "x.npy")
    assert "60 views of 2 slice(s)" in said and "left out" not in said
    assert psnr(np.load("x.npy")[1], PHANTOM) > clean_score() - 1.5


def test_a_faint_sample_in_transmitted_light_is_named():
    with pytest.warns(UserWarning, match="as transmitted light is"):
        unrolled.restore(np.exp(-scan(PHANTOM, ANGLES[::4]) / 400), angles=ANGLES[::4])
