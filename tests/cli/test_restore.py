import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
from PIL import Image
from support import photograph, psnr

import unrolled
from unrolled.imaging.data.patterns import read_patterns
from unrolled.operators import disc_kernel, gaussian_kernel, motion_kernel

CLEAN = photograph(size=80)[0].numpy()


@pytest.mark.parametrize(
    ("words", "kernel"),
    [
        ("--gaussian 1.2", gaussian_kernel(1.2)),
        ("--disc 6", disc_kernel(6)),
        ("--motion 9 --angle 60", motion_kernel(9, 60)),
    ],
)
def test_a_blur_by_its_size(cli, words, kernel):
    blurred = (255 * scipy.ndimage.convolve(CLEAN, kernel)).round().astype(np.uint8)
    Image.fromarray(blurred).save("in.png")
    assert "sigma" in cli("restore", "in.png", *words.split(), "-o", "out.png")
    assert psnr(Image.open("out.png"), 255 * CLEAN) > psnr(blurred, 255 * CLEAN) + 3


def test_upscaling_keeps_alpha_and_the_printed_size_and_the_axes(cli):
    Image.fromarray((255 * CLEAN[:20, :30]).astype(np.uint8)).convert("LA").save(
        "in.png", dpi=(100, 100)
    )
    cli("restore", "in.png", "--scale", "3", "-o", "out.png")
    result = Image.open("out.png")
    assert (result.size, result.mode, round(result.info["dpi"][0])) == ((90, 60), "LA", 300)
    stack = np.stack([CLEAN[:20, :30]] * 5)
    np.save("in.npy", stack)
    cli("restore", "in.npy", "--scale", "2", "-o", "out.npy")
    assert np.load("out.npy").shape == (5, 40, 60)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX", "spacing": 2})
    cli("restore", "in.tif", "--scale", "2", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.imagej_metadata["spacing"] == 2 and file.series[0].axes == "ZYX"


def test_missing_values_are_the_mask(cli):
    np.save("in.npy", np.where(np.eye(80, dtype=bool), np.nan, CLEAN))
    cli("restore", "in.npy", "-o", "out.npy")
    assert psnr(np.load("out.npy"), CLEAN) > 38


@pytest.mark.slow
@pytest.mark.parametrize("size", [64, 63])
def test_k_space_as_mri_tools_centre_it(cli, size):
    image = np.pad(CLEAN[: size - 16, : size - 16], 8) * np.exp(1j * np.linspace(0, 2, size))
    gains = np.stack([np.cos(turn := np.linspace(0.2, 1.3, size)), np.sin(turn)])[..., None]
    samples = np.fft.fft2(np.fft.ifftshift(image * gains, (1, 2)), norm="ortho")
    samples = np.fft.fftshift(samples, (1, 2))
    samples[:, 1:20:2] = samples[:, 45::2] = 0
    scipy.io.savemat("in.mat", {"kspace": np.moveaxis(samples, 0, 2)})
    assert "--centred" in cli("restore", "in.mat", "-o", "out.tif", status=2)
    assert "magnitude" in cli("restore", "in.mat", "--centred-image", "-o", "out.tif")
    assert psnr(tifffile.imread("out.tif"), abs(image)) > 30
    np.save("gains.npy", gains * np.ones(size))
    cli("restore", "in.mat", "--centred-image", "--sensitivities", "gains.npy", "-o", "out.npy")
    assert psnr(abs(np.load("out.npy") - image), 0) > 32


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "say what"),
        ("--angle 3 --disc 3", "--motion"),
        ("--disc 3 --centred", "k-space"),
        ("--gaussian 1e9", "most"),
    ],
)
def test_a_mistake_is_named(cli, words, cause):
    np.save("in.npy", CLEAN)
    assert cause in cli("restore", "in.npy", *words.split(), "-o", "out.npy", status=2)


@pytest.mark.parametrize("job", ["--kernel k.npy", "--kept 0.4", "--lines 0.4 --phase"])
def test_evaluate_scores_each_job_beside_tv(cli, job):
    Path("in").mkdir()
    np.save("in/a.npy", CLEAN)
    np.save("k.npy", np.tri(6, 5))
    plain, model, tv = json.loads(cli("evaluate", "in", *job.split(), "--json")).values()
    assert model["psnr"] > tv["psnr"] > plain["psnr"] and "weight" in tv["settings"]


@pytest.mark.slow
def test_a_stack_is_a_volume_when_asked(cli):
    stack = np.random.default_rng(0).random((5, 8, 9), np.float32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    words = "denoise", "in.tif", "-o", "out.tif", "--volume"
    assert "--weight" in cli(*words, status=2)
    cli(*words, "--weight", "0.1", "--spacing", "2", "1", "1")
    expected = unrolled.denoise_tv(stack, 0.1, ndim=3, spacing=(2, 1, 1)).x
    assert np.allclose(tifffile.imread("out.tif"), expected, atol=1e-5)
    tifffile.imwrite("in.tif", np.stack([stack] * 2, 1), imagej=True, metadata={"axes": "ZCYX"})
    assert "one axis" in cli(*words, "--weight", "0.1", "--overwrite", status=2)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["restore", "mri"])
def test_a_shipped_restorer_can_be_tuned_further(cli, start):
    brief = "trainer.epochs=1", "trainer.steps_per_epoch=2", "data.batch_size=1", "data.patch=48"
    small = "data.validation_size=1", "data.validation_patch=48", "data.held_out_batches=5"
    assert "learned" in cli("train", f"start_from={start}", "output=run", *brief, *small)
    assert (
        Path("run/examples.png").exists() and unrolled.load("run").spec == unrolled.load(start).spec
    )
    assert "no one graph" in cli("export", "run", "-o", "run.pt2", status=2)


@pytest.mark.slow
def test_a_cell_array_gives_all_its_kernels_in_order(tmp_path):
    kernels = np.array([np.ones((1, size)) for size in (3, 5, 2)] + [None], object)[:3]
    scipy.io.savemat(tmp_path / "k.mat", {"kernels": kernels})
    assert [
        k.shape[1] for k in read_patterns(tmp_path / "k.mat", unrolled.modalities.Deblurring())
    ] == [3, 5, 2]


def test_evaluate_scores_upscaling_beside_bicubic(cli):
    Path("in").mkdir()
    np.save("in/a.npy", CLEAN[:79])
    rows = json.loads(cli("evaluate", "in", "--scale", "2", "--json"))
    assert rows["model"]["psnr"] > rows["bicubic"]["psnr"] + 1
