import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import photograph, psnr

import unrolled


def noisy_pair(name="test/camera.png", sigma=0.06):
    """Clean and noisy (H, W[, C]), far enough from 0 and 1 that integers clip nothing."""
    clean = 0.2 + 0.6 * photograph(name, 80).movedim(0, -1).squeeze().numpy()
    return clean, clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


def eight_bit(array):
    return (array * 255).round().clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize("name", ["test/camera.png", "test/astronaut.png"])
@pytest.mark.parametrize("options", [[], ["--sigma", "15/255"], ["--model", "tv"]])
def test_a_photograph_is_denoised(cli, name, suffix, options):
    clean, noisy = noisy_pair(name)
    Image.fromarray(eight_bit(noisy)).save(f"in.{suffix}", quality=100, subsampling=0)
    cli("denoise", f"in.{suffix}", "-o", f"out.{suffix}", *options)
    assert psnr(np.array(Image.open(f"out.{suffix}")) / 255, clean) > psnr(noisy, clean) + 4.5


def test_weight_solves_tv_and_prints_the_gap(cli):
    pixels = eight_bit(noisy_pair()[1])
    Image.fromarray(pixels).save("in.png")
    printed = cli("denoise", "in.png", "-o", "out.png", "--weight", "0.05")
    solution = unrolled.denoise_tv((pixels / 255).astype(np.float32), 0.05)
    assert f"gap {solution.gap:.2e}" in printed
    assert np.array_equal(Image.open("out.png"), eight_bit(solution.x.double().numpy()))


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (np.uint16, 65535, 0),
        (np.uint16, 4095, 0),
        (np.uint16, 4095, 30000),
        (np.int16, 2000, -1000),
        (np.float32, 900, -300),
        (np.float32, 1e-4, 0),
        (np.float64, 1.5, 1e7),
    ],
)
def test_scientific_ranges_are_restored_as_well_and_in_their_own_units(cli, dtype, scale, offset):
    clean, noisy = noisy_pair()
    tifffile.imwrite("in.tif", (noisy * scale + offset + 0.5 * (scale > 1e3)).astype(dtype))
    cli("denoise", "in.tif", "-o", "out.tif")
    result = tifffile.imread("out.tif")
    assert result.dtype == dtype
    assert (
        psnr((result.astype(float) - offset) / scale, clean)
        > psnr(unrolled.denoise(noisy), clean) - 0.1
    )


def test_sigma_is_a_share_of_the_white_that_was_found(cli):
    noisy = noisy_pair()[1]
    tifffile.imwrite("in.tif", (noisy * 4095).round().astype(np.uint16))
    assert "white 4095" in cli("denoise", "in.tif", "-o", "out.tif", "--sigma", "0.06")
    assert psnr(tifffile.imread("out.tif") / 4095, unrolled.denoise(noisy, 0.06)) > 65


def test_alpha_depth_and_pages_pass_through(cli):
    clean, noisy = noisy_pair("test/astronaut.png")
    alpha = np.random.default_rng(1).integers(65536, size=clean.shape[:2], dtype=np.uint16)
    deep = np.dstack([(noisy.clip(0, 1) * 65535).astype(np.uint16), alpha])
    Path("in.png").write_bytes(imagecodecs.png_encode(deep))
    tifffile.imwrite("in.tif", eight_bit(noisy).transpose(2, 0, 1), photometric="minisblack")
    cli("denoise", "in.png", "in.tif", "-o", "out")
    result = imagecodecs.png_decode(Path("out/in.png").read_bytes())
    assert np.array_equal(result[..., 3], alpha) and (result[..., :3] % 257).any()
    assert psnr(result[..., :3] / 65535, clean) > 31
    assert psnr(tifffile.imread("out/in.tif").transpose(1, 2, 0) / 255, clean) > 29
    assert "cannot hold alpha" in cli("denoise", "in.png", "-o", "out.jpg")


def test_a_folder_goes_on_past_strays_and_corrupt_files(cli):
    Path("in/deeper").mkdir(parents=True)
    for name in ("in/a.png", "in/deeper/é.JPG"):
        Image.fromarray(eight_bit(noisy_pair()[1])).save(name)
    Path("in/broken.png").write_bytes(b"\x89PNG\r\n\x1a\nnot really")
    Path("in/notes.txt").touch()
    printed = cli("denoise", "in", "-o", "out", status=1)
    assert "broken.png" in printed and "skipped in/notes.txt" in printed and "3/3" in printed
    assert sorted(map(str, Path("out").rglob("*.*"))) == ["out/a.png", "out/deeper/é.JPG"]


def test_nothing_is_overwritten_unless_asked(cli):
    Image.fromarray(eight_bit(noisy_pair()[1])).save("in.png")
    before = Path("in.png").read_bytes()
    assert "--overwrite" in cli("denoise", "in.png", "-o", "in.png", status=2)
    assert Path("in.png").read_bytes() == before
    cli("denoise", "in.png", "-o", "in.png", "--overwrite")
    assert Path("in.png").read_bytes() != before


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.png -o out.png --sigma 25", "--sigma 25/255"),
        ("in.png -o out.png --sigma lots", "0.1 or 25/255"),
        ("in.png -o out.png --weight -1", "negative"),
        ("in.png -o out.png --weight 0.1 --sigma 0.1", "give one"),
        ("in.png -o out.png --weight 0.1 --model tv", "not allowed with"),
        ("in.png -o out.png --model sparse", "another task"),
        ("in.png -o out.png --model nonesuch", "shipped ones"),
        ("in.png -o out.png --device cuda:99", "not present"),
        ("in.png -o out.png --max-pixels 100", "6,400 pixels"),
        ("in.png -o out.gif", "extension"),
        ("missing.png -o out.png", "missing.png: no such file"),
        ("in.png in.png -o out.png", "must be a folder"),
        ("in.png", "-o/--output"),
    ],
)
def test_a_mistake_is_one_line(cli, words, cause):
    Image.fromarray(eight_bit(noisy_pair()[1])).save("in.png")
    printed = cli("denoise", *words.split(), status=2)
    assert cause in printed and len(printed.splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["in.png"]


@pytest.mark.parametrize("words", ["--help", "train --help", "denoise -h", "export --help"])
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "unrolled", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage: unrolled" in done.stdout
    assert "argparse" in done.stderr and "torch" not in done.stderr
