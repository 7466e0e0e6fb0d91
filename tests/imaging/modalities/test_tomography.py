import json

import h5py
import numpy as np
import pytest
import tifffile
import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, radon, resize
from support import close, psnr

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.modalities.axis import find_axis
from unrolled.operators import Radon

PHANTOM = resize(shepp_logan_phantom(), (48, 48), anti_aliasing=True)
ANGLES = np.arange(0, 180, 9.0)
SINOGRAM = radon(PHANTOM, ANGLES, circle=False)[10:58].T
SINOGRAM = SINOGRAM + 0.02 * np.random.default_rng(0).normal(size=SINOGRAM.shape)


def test_it_beats_back_projection_in_any_units_and_layout():
    found = unrolled.restore(SINOGRAM, angles=ANGLES)
    assert psnr(found, PHANTOM) > psnr(iradon(SINOGRAM.T, ANGLES), PHANTOM) + 6
    stack = unrolled.restore(np.stack([1e-7 * SINOGRAM, 1e6 * SINOGRAM], 1), angles=ANGLES)
    close(stack[0] * 1e7, found, 5e-3)
    close(stack[1] / 1e6, found, 5e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("angles", [np.arange(0, 180, 3.0), np.arange(0, 360, 7.0)])
@pytest.mark.parametrize(("detectors", "centre"), [(80, 33.3), (80, 47.75), (36, 19.4)])
def test_the_axis_is_found_even_if_the_object_is_too_wide(angles, detectors, centre):
    sinogram = Radon(angles, 48, detectors, centre)(torch.tensor(PHANTOM).roll(3, 1))
    noisy = sinogram + 0.02 * torch.randn_like(sinogram) + 0.5
    assert abs(find_axis(noisy, torch.tensor(angles)) - centre) < 0.2
    assert find_axis(noisy.squeeze().T, torch.tensor(angles)) == find_axis(
        noisy, torch.tensor(angles)
    )


def test_total_variation_about_an_axis_off_the_middle():
    sinogram = Radon(ANGLES, 48, 56, 25.4)(torch.tensor(PHANTOM).float())
    options = {"angles": ANGLES, "centre": 25.4, "shape": (48, 48), "tol": 0.02}
    solution = unrolled.restore_tv(sinogram, 0.03, **options)
    assert solution.converged and psnr(solution.x, PHANTOM) > 28


def test_mistakes_are_named():
    with pytest.raises(InputError, match="seem to be radians"):
        unrolled.restore(SINOGRAM, angles=np.deg2rad(ANGLES))
    with pytest.raises(InputError, match=r"\(19, detectors\)"):
        unrolled.restore(SINOGRAM, angles=ANGLES[1:])
    with pytest.raises(InputError, match="centre goes with angles"):
        unrolled.restore(PHANTOM, scale=2, centre=3)
    with pytest.warns(UserWarning, match="as transmitted light is"):
        unrolled.restore_tv(np.exp(-SINOGRAM / 4), 0.1, angles=ANGLES, tol=0.9)
    with pytest.warns(UserWarning, match="hardly show their axis"):
        find_axis(torch.randn(20, 48), torch.tensor(ANGLES))


def test_the_command_reads_data_exchange_and_finds_the_axis(cli):
    angles = np.arange(0, 180, 4.0)
    absorption = Radon(angles, 48, 56, 25.4)(torch.tensor(PHANTOM) / 10).numpy()[:, None]
    flat = np.linspace(900, 1500, 56)[None, None].repeat(3, 0)
    flat[..., 30] = 0  # a dead detector
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = 100 + flat[0] * np.exp(-absorption)
        file["exchange/data_white"], file["exchange/data_dark"] = 100 + flat, 100 + 0 * flat
        file["exchange/theta"] = np.deg2rad(angles)
    said = cli("restore", "scan.h5", "-o", "slice.tif")
    assert "detector 25.4" in said and "1 dead" in said and "radians" in said
    assert psnr(10 * tifffile.imread("slice.tif")[4:-4, 4:-4], PHANTOM) > 32


def test_the_command_takes_a_plain_sinogram(cli):
    tifffile.imwrite("sinogram.tif", SINOGRAM.astype(np.float32))
    cli("restore", "sinogram.tif", "--angles", "0:180", "--centre", 24, "-o", "slice.npy")
    close(unrolled.restore(SINOGRAM, angles=ANGLES), np.load("slice.npy"), 5e-3)
    assert "FIRST:END" in cli("restore", "sinogram.tif", "--angles", "9", "-o", "x.npy", status=2)


@pytest.mark.slow
def test_it_trains_and_evaluates(cli):
    short = ["trainer.epochs=1", "trainer.steps_per_epoch=2", "trainer.progress=false"]
    short += ["data.patch=16", "data.validation_patch=16", "summary=false", "model.depth=3"]
    cli("train", "experiment=ct", *short, "output=run")
    with pytest.warns(unrolled.errors.RangeWarning):
        assert unrolled.restore(SINOGRAM, angles=ANGLES, model="run", sigma=9).shape == (48, 48)
    tifffile.imwrite("phantom.tif", PHANTOM.astype(np.float32))
    scores = cli("evaluate", "phantom.tif", "--views", 20, "--json", "--no-baselines")
    plain, learned = (row["psnr"] for row in json.loads(scores).values())
    assert learned > plain + 5
