import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import tifffile
import torch
from support import close, optimum, psnr

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.modalities import microscopy
from unrolled.imaging.modalities.cells import specimen, widefield_psf
from unrolled.operators import Hessian, VolumeBlur
from unrolled.problems import PoissonDeconvolution

PSF = widefield_psf((5, 9, 9), 0.2, 1.0).numpy()


def cells(size=(10, 24, 24), photons=200):
    scene = specimen(tuple(a + b - 1 for a, b in zip(size, PSF.shape, strict=True))).numpy()
    exact = photons * scipy.signal.fftconvolve(scene, PSF, "valid")
    return np.random.default_rng(0).poisson(exact), photons * scene[2:-2, 4:-4, 4:-4]


def test_the_problem_has_cvxpys_solution():
    blur = VolumeBlur(torch.rand(1, 2, 3).double(), (2, 3, 4))
    counts = torch.poisson(5 * torch.rand(1, 1, 2, 3, 4)).double()
    units = torch.eye(np.prod(blur.scene), dtype=torch.float64).reshape(-1, *blur.scene)
    x = cp.Variable(len(units), nonneg=True)
    curvature = Hessian(3, "periodic")(units).flatten(1).T.numpy() @ x
    value = cp.sum(cp.kl_div(counts.flatten().numpy(), blur(units).flatten(1).T.numpy() @ x))
    optimum(value + 0.05 * cp.sum(cp.norm(cp.reshape(curvature, (6, -1), order="C"), 2, axis=0)))
    found = unrolled.solve(PoissonDeconvolution(counts, blur, 0.05), tol=1e-6).x
    close(found[0, 0], x.value.reshape(blur.scene)[blur.frame], 5e-3)


def test_it_sharpens_counts_whatever_their_gain_and_baseline():
    counts, truth = cells()
    found = unrolled.restore(counts, kernel=PSF)
    assert psnr(found, truth) > psnr(counts, truth) + 2 and found.min() >= 0
    assert abs(found.mean() / truth.mean() - 1) < 0.1
    close(unrolled.restore(counts * 1e-9, kernel=7 * PSF) * 1e9, found, 1e-2)
    raised = unrolled.restore(2.5 * counts + 1000, kernel=PSF)
    assert psnr((raised - 1000) / 2.5, truth) > psnr(found, truth) - 0.5


def test_tiles_leave_no_seams(monkeypatch):
    counts, truth = cells((6, 30, 70))
    whole = unrolled.restore(counts, kernel=PSF)
    monkeypatch.setattr(microscopy, "_TILE_VOXELS", 10_000)
    tiled = unrolled.restore(counts, kernel=PSF)
    assert 0 < (tiled - whole).std() < 0.25 * (whole - torch.tensor(truth)).std()


def test_total_variation_in_three_dimensions():
    block = np.zeros((12, 16, 16), np.float32)
    block[3:9, 4:12, 5:11] = 1
    blurred = scipy.signal.fftconvolve(block, PSF, "same")
    solution = unrolled.restore_tv(blurred, 1e-3, kernel=PSF, tol=0.05)
    assert solution.converged and psnr(solution.x, block) > psnr(blurred, block) + 6


def test_mistakes_are_named(cli):
    assert "no one graph" in cli("export", "volume", "-o", "v.pt2", status=2)
    counts, _ = cells((6, 12, 12))
    with pytest.raises(InputError, match="positive sum"):
        unrolled.restore(counts, kernel=0 * PSF)
    with pytest.raises(InputError, match="trained for data=operator, not for volume"):
        unrolled.restore(counts, kernel=PSF, model="restore")
    with pytest.warns(UserWarning, match="far from its middle"):
        unrolled.restore(counts, kernel=np.fft.ifftshift(PSF))
    assert not unrolled.restore(0 * counts, kernel=PSF).any()


@pytest.mark.parametrize("style", [{"imagej": True}, {"ome": True}])
def test_the_command_restores_each_channel_and_keeps_the_metadata(cli, style):
    counts, _ = cells((6, 12, 12))
    stack, about = np.stack([counts, 9 * counts], 1).astype(np.uint16), {"axes": "ZCYX"}
    about |= {"spacing": 0.3} if "imagej" in style else {"PhysicalSizeZ": 0.3}
    tifffile.imwrite("in.tif", stack, metadata=about, **style)
    tifffile.imwrite("psf.tif", PSF)
    cli("restore", "in.tif", "--kernel", "psf.tif", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "ZCYX" and "0.3" in file.pages[0].description
        expected = unrolled.restore(9 * counts, kernel=PSF).numpy()
        assert np.abs(file.asarray()[:, 1] - expected).max() < 0.6


@pytest.mark.slow
def test_it_trains_and_evaluates(cli):
    short = ["trainer.epochs=1", "trainer.steps_per_epoch=2", "trainer.progress=false"]
    short += ["data.patch=12", "data.validation_patch=12", "summary=false", "model.depth=3"]
    cli("train", "experiment=volume", *short, "data.held_out_batches=1", "output=run")
    counts, truth = cells()
    assert psnr(unrolled.restore(counts, kernel=PSF, model="run"), truth) > psnr(counts, truth)
    np.save("psf.npy", PSF)
    tifffile.imwrite("cells.tif", cells((16, 32, 32))[1] / 200)
    rows = json.loads(cli("evaluate", "cells.tif", "--psf", "psf.npy", "--photons", 2000, "--json"))
    assert min(rows["model"]["psnr"], rows["Richardson–Lucy"]["psnr"]) > rows["input"]["psnr"] + 3
