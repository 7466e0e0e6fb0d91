"""Missing values, unequal bands, and folders in which something goes wrong."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from unrolled.imaging.io import images

SCENE = 0.5 + 0.3 * np.sin(np.arange(96) / 9)[:, None] * np.cos(np.arange(96) / 13)
NOISE = np.random.default_rng(0).normal(size=(3, 96, 96))


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.mark.parametrize("way", [[], ["--weight", "0.05"]])
@pytest.mark.parametrize("gap", [np.nan, np.inf, -9999])
def test_missing_values_stay_and_cost_their_neighbours_little(cli, gap, way):
    whole = (SCENE + 0.05 * NOISE[0]).astype("f4")
    missing = (np.add.outer(np.arange(96), np.arange(96)) < 50) | (NOISE[1] > 2.5)
    tifffile.imwrite("whole.tif", whole)
    tags = [(42113, "s", 0, "-9999")] * (gap == -9999)
    tifffile.imwrite("gaps.tif", np.where(missing, np.float32(gap), whole), extratags=tags)
    cli("denoise", "whole.tif", "gaps.tif", "-o", "out", *way)
    reference, found = tifffile.imread("out/whole.tif"), tifffile.imread("out/gaps.tif")
    assert np.array_equal(found[missing], np.full(missing.sum(), gap), equal_nan=True)
    assert error(found[~missing], SCENE[~missing]) < 1.2 * error(reference, SCENE)


def test_each_band_is_denoised_at_its_own_level(cli):
    scales, levels = np.array([1, 500, 0.01]), np.array([0.1, 0.01, 0.04])
    bands = scales[:, None, None] * (SCENE + levels[:, None, None] * NOISE)
    tifffile.imwrite("a.tif", bands.astype("f4"), photometric="minisblack", planarconfig="separate")
    cli("denoise", "a.tif", "-o", "b.tif")
    for band, scale, level in zip(tifffile.imread("b.tif"), scales, levels, strict=True):
        assert error(band / scale, SCENE) < level / 2


def test_no_one_file_ends_a_folders_run(cli, monkeypatch):
    Path("in").mkdir()
    picture, exif = Image.fromarray((255 * SCENE).astype("u1")), Image.Exif()
    exif[270] = "x" * 70_000
    for name in ("1 greedy.png", "2 画像.png", "4 last.png"):
        picture.save(f"in/{name}")
    picture.save("in/3 exif.jpg", "PNG", exif=exif)
    read = images.read

    def greedy(path, *limit):
        if "greedy" in path.name:
            raise MemoryError
        return read(path, *limit)

    monkeypatch.setattr(images, "read", greedy)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    said = cli("denoise", "in", "-o", "out", status=1)
    assert "memory" in said and "cannot hold the EXIF" in said
    assert sorted(path.name[0] for path in Path("out").iterdir()) == ["2", "3", "4"]


def test_restore_takes_the_flag_that_its_error_asks_for(cli):
    np.save("a.npy", SCENE[:24, :24])
    Path("k.csv").write_text("0,1,2\n0,1,0\n1,4,1\n0,1,0\n")
    words = [
        "restore",
        "a.npy",
        "--kernel",
        "k.csv",
        "--weight",
        "0.001",
        "--tol",
        "0.1",
        "-o",
        "b.npy",
    ]
    assert "--header 1" in cli(*words, status=2)
    cli(*words, "--header", "1")
    assert error(np.load("b.npy"), SCENE[:24, :24]) < 0.02


def test_a_kernel_with_several_pages_is_not_cut_to_its_first(cli):
    np.save("a.npy", SCENE)
    tifffile.imwrite("k.tif", np.ones((2, 5, 5), "f4"))
    said = cli("restore", "a.npy", "--kernel", "k.tif", "--weight", "0.01", "-o", "b.npy", status=2)
    assert "a 3-D PSF" in said


def test_a_kernel_with_its_peak_in_the_corner_is_noticed(cli):
    np.save("a.npy", SCENE[:24, :24])
    bell = np.exp(-(np.arange(-3, 4) ** 2))
    words = "restore", "a.npy", "--kernel", "k.npy", "--weight", "0.01", "--tol", "0.9"
    np.save("k.npy", np.outer(bell, bell))
    assert "fftshift" not in cli(*words, "-o", "b.npy")
    np.save("k.npy", np.fft.ifftshift(np.outer(bell, bell)))
    assert "fftshift" in cli(*words, "-o", "c.npy")


@pytest.mark.parametrize("phase", [0, 1.2 + np.arange(32) / 40])
def test_k_space_with_a_phase_gives_the_magnitude(cli, phase):
    mask = np.abs(np.fft.fftfreq(32) - 0.05) < 0.3
    np.save("mask.npy", np.tile(mask, (32, 1)).T)
    np.save("k.npy", np.fft.fft2(SCENE[:32, :32] * np.exp(1j * phase), norm="ortho"))
    words = "--fourier-mask", "mask.npy", "--weight", "0.001", "--tol", "0.01"
    assert ("magnitude" in cli("restore", "k.npy", *words, "-o", "b.tif")) == np.any(phase)
    assert error(tifffile.imread("b.tif"), SCENE[:32, :32]) < 0.01
    cli("restore", "k.npy", *words, "-o", "b.npy")
    assert np.abs(np.load("b.npy") - SCENE[:32, :32] * np.exp(1j * phase)).mean() < 0.01
