"""The automatic parts of `denoise` and `restore`, on pictures that need little of them or none."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image, ImageDraw, ImageFont
from support import photograph, psnr

import unrolled
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.camera.spectrum import disc_diameter
from unrolled.operators import disc_kernel, gaussian_kernel, motion_kernel

FONTS = Path(matplotlib.get_data_path(), "fonts/ttf")
WORDS = "vivid; x/y = 2.71, i.e. just ivy: wavy mix, 4.5 kin... so, zinc is in. " * 3
CAMERA = photograph(size=256, top=40, left=120)[0].numpy()
slow = pytest.mark.slow


@pytest.fixture
def draws():
    return np.random.default_rng(0)


def printed(font, size, mode, paper=255, ink=0, leading=3):
    page = Image.new("L" if isinstance(paper, int) else "RGB", (200, 144), paper)
    draw = ImageDraw.Draw(page)
    draw.fontmode = mode
    for line in range(144 // (size + leading) + 1):
        draw.text(
            (1, line * (size + leading)),
            WORDS[3 * line :],
            ink,
            ImageFont.truetype(FONTS / font, size),
        )
    return np.asarray(page, np.float32) / 255


def music():
    page, draws = np.ones((144, 200), np.float32), np.random.default_rng(0)
    for top in range(12, 130, 44):
        page[top : top + 25 : 6] = 0
        for left in range(8, 190, 15):
            row = top + 3 * draws.integers(9)
            page[row - 2 : row + 3, left : left + 6] = page[max(0, row - 14) : row, left + 5] = 0
            page[row + 1 | 1, left + 9] = 0
    return page


def contours():
    heights = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(144, 200)), 9)
    return (np.diff((400 * heights).round(), axis=0, prepend=0) == 0).astype(np.float32)


def screenshot():
    window = printed("DejaVuSans.ttf", 11, "L", "whitesmoke", "navy", 9)
    window[:20], window[40:140:2, 150], window[100:130:5, 160:200:5] = (0.2, 0.4, 0.7), 0, 0
    return window


def dotted():
    paper = np.ones((144, 200), np.float32)
    paper[4::9, 4::9] = 0
    return paper


PAGES = {
    "thin print": lambda: printed("cmr10.ttf", 11, "L"),
    "print in one bit": lambda: printed("cmr10.ttf", 12, "1"),
    "white on black": lambda: printed("STIXGeneralItalic.ttf", 12, "1", 20, 230),
    "music": music,
    "line art": contours,
    "screenshot": screenshot,
    "dotted paper": dotted,
}
CROWDED = {
    "tiny print": lambda: printed("DejaVuSans.ttf", 7, "L", leading=0),
    "small print": lambda: printed("DejaVuSans.ttf", 9, "L", leading=0),
    "dither": lambda: np.asarray(
        Image.fromarray(255 * CAMERA[:144]).convert("L").convert("1"), np.float32
    ),
}


@pytest.mark.parametrize("name", PAGES | CROWDED)
def test_a_clean_page_is_left_alone_and_a_noisy_one_gains(draws, name):
    page = (PAGES | CROWDED)[name]()
    assert np.abs(unrolled.denoise(page).numpy() - page).max() < 0.1
    noisy = page + 10 / 255 * draws.normal(size=page.shape)
    assert psnr(unrolled.denoise(noisy), page) > psnr(noisy, page) + (3 if name in PAGES else 0.5)
    assert psnr(unrolled.denoise(noisy.clip(0, 1)), page) > psnr(noisy.clip(0, 1), page)


def test_a_clipped_sky_does_not_make_a_photograph_a_drawing(draws):
    clean = np.where(CAMERA > 0.7, 2, CAMERA)
    noisy, clean = (clean + 0.06 * draws.normal(size=clean.shape)).clip(0, 1), clean.clip(0, 1)
    assert psnr(unrolled.denoise(noisy), clean) > psnr(noisy, clean) + 5


@pytest.mark.parametrize("place", [np.s_[22:150, 10:138], np.s_[170:235, 60:130]])
@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("test/camera.png", 0),
        ("test/astronaut.png", 0),
        pytest.param("test/astronaut.png", 0.8, marks=slow),
    ],
)
def test_a_quiet_region_gets_no_worse(draws, name, width, place):
    clean = photograph(name, 256, 40, 120).movedim(0, 2).numpy()
    noise = scipy.ndimage.gaussian_filter(draws.normal(size=clean.shape), (width, width, 0))
    noise *= 0.08 / noise.std()
    noise[place] *= 0.15
    found = unrolled.denoise(clean + noise).numpy()
    assert psnr(found[place], clean[place]) > psnr(noise[place], 0)
    assert psnr(found, clean) > psnr(noise, 0) + 5


@pytest.mark.parametrize("name", ["val/gravel.png", "train/grass.png"])
def test_fine_texture_is_not_smoothed(name):
    clean = photograph(name, 512, 0, 0)
    assert psnr(unrolled.denoise(clean), clean) > 35


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_two_hot_pixels_go_and_the_rest_is_denoised_as_usual(draws, dtype):
    clean = 20 + 150 * scipy.ndimage.gaussian_filter(CAMERA[:128, :128], 1.5)
    counts, hot = draws.poisson(clean).astype(dtype), ([0, 70], [31, 90])
    usual = psnr(unrolled.denoise(counts), clean)
    counts[hot] = 65535, 900
    assert psnr(unrolled.denoise(counts), clean) > usual - 0.5
    assert unrolled.denoise(counts, impulses=False)[hot].min() > 800
    with pytest.warns(UserWarning, match="2 hot pixel"):
        assert unrolled.restore(counts, kernel=gaussian_kernel(1.0)).max() < 300


def test_a_hot_pixel_in_every_plane_makes_no_blob(draws):
    counts = draws.poisson(np.full((8, 24, 24), 60)).astype(np.float32)
    counts[:, 9, 14] = 4000
    psf = np.multiply.outer([0.25, 0.5, 0.25], gaussian_kernel(1.0).numpy())
    with pytest.warns(UserWarning, match="8 hot pixel"):
        assert unrolled.restore(counts, kernel=psf).max() < 120
    assert unrolled.restore(counts, kernel=psf, impulses=False).max() > 1000


@pytest.mark.parametrize("options", [{}, {"sigma": 0.01}, {"sigma": 0.01, "model": "tv"}])
def test_impulses_may_be_insisted_on(options):
    assert unrolled.denoise(dotted(), **options).min() < 0.1
    assert unrolled.denoise(dotted(), impulses=True, **options).min() > 0.9


def test_the_flag_switches_impulses(cli, draws):
    speckled = np.where(draws.random((96, 96)) < 0.02, 255, 200 * CAMERA[:96, :96]).astype("u1")
    Image.fromarray(speckled).save("in.png")
    for flags, is_kept in (
        ([], False),
        (["--no-impulses"], True),
        (["--sigma", 0.01, "--impulses"], False),
    ):
        cli("denoise", "in.png", "-o", "out.png", "--overwrite", *flags)
        assert (np.asarray(Image.open("out.png")).max() > 230) == is_kept
    assert "ignored" in cli(
        "denoise", "in.png", "-o", "x.png", "--weight", 1, "--impulses", status=2
    )
    with pytest.raises(InputError, match="True, False or None"):
        unrolled.denoise(speckled, impulses="no")


def blurred_by(kernel, draws, clean=CAMERA):
    exact, reach = scipy.signal.fftconvolve(clean, kernel, "same"), len(kernel.T) // 2 + 1
    inside = np.s_[reach:-reach, reach:-reach]
    return (exact + 0.005 * draws.normal(size=exact.shape))[inside].astype("f4"), clean[inside]


@pytest.mark.parametrize(
    "diameter", [7, pytest.param(15.5, marks=slow), pytest.param(27, marks=slow)]
)
def test_a_defocus_is_undone_nearly_as_well_as_by_its_own_kernel(draws, diameter):
    blurred, clean = blurred_by(disc_kernel(diameter), draws)
    found, best = (
        psnr(unrolled.restore(blurred, kernel=x), clean) for x in ("auto", disc_kernel(diameter))
    )
    assert found - psnr(blurred, clean) > 0.9 * (best - psnr(blurred, clean)) > 2


@pytest.mark.parametrize(
    "kernel", [gaussian_kernel(0.1), gaussian_kernel(2.5), motion_kernel(15, 40)]
)
def test_no_other_blur_is_taken_for_a_defocus(draws, kernel):
    assert disc_diameter(torch.tensor(blurred_by(kernel, draws)[0]), 40) is None


@slow
def test_a_cameras_coarse_noise_is_not_sharpened_into_grain(draws):
    blurred, clean = (
        x[20:-20, 20:-20]
        for x in (scipy.signal.fftconvolve(CAMERA, disc_kernel(25), "same"), CAMERA)
    )
    noisy = blurred + 0.006 * scipy.ndimage.gaussian_filter(draws.normal(size=blurred.shape), 0.8)
    found, best = (
        psnr(unrolled.restore(noisy, kernel=disc_kernel(25), sigma=x), clean) for x in (None, 0.006)
    )
    assert found > best - 0.5


@slow
def test_a_kernel_that_only_adds_ripples_is_dropped(draws):
    texture = photograph("train/brick.png", 256, 0, 100)[0].numpy()
    turned = [
        scipy.ndimage.rotate(texture, x, reshape=False, mode="mirror")
        for x in np.linspace(-8, 8, 25)
    ]
    blurred = scipy.ndimage.uniform_filter1d(np.mean(turned, 0), 7) + 0.01 * draws.normal(
        size=texture.shape
    )
    with pytest.warns(RangeWarning, match="left as it is"):
        assert psnr(unrolled.restore(blurred, kernel="auto") + 1e-9, blurred) > 60
