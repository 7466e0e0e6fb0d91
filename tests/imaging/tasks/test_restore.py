import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image
from support import close, photograph, psnr, randn

import unrolled
from unrolled.errors import InputError
from unrolled.imaging.modalities.varied import frequency_mask
from unrolled.imaging.tasks import restore as _restore
from unrolled.operators import Convolution, LinearMap, Mask, disc_kernel, motion_kernel

GREY, COLOUR = (
    photograph(size=128)[0].numpy(),
    photograph("test/astronaut.png").movedim(0, 2).numpy(),
)
KERNEL = motion_kernel(9, 30).numpy()


def noisy(x, sigma=0.01):
    return (x + sigma * np.random.default_rng(0).standard_normal(x.shape)).astype(np.float32)


@pytest.mark.parametrize("kernel", [KERNEL, np.tril(np.ones((6, 6))), disc_kernel(7).numpy()])
def test_a_cameras_blur_is_undone_up_to_the_border_better_than_by_tv(kernel):
    blurred = noisy(scipy.signal.convolve2d(GREY, kernel / kernel.sum(), "valid"))
    (top, left), (height, width) = ((size - 1) // 2 for size in kernel.shape), blurred.shape
    clean, found = (
        GREY[top : top + height, left : left + width],
        unrolled.restore(blurred, kernel=kernel),
    )
    by_tv = unrolled.restore_tv(blurred, 0.001, kernel=kernel, boundary="unknown", tol=0.01).x
    assert psnr(found, clean) > max(psnr(by_tv, clean) + 0.3, psnr(blurred, clean) + 4)
    assert psnr(found[:3], clean[:3]) > psnr(blurred[:3], clean[:3])


@pytest.mark.parametrize(("boundary", "mode"), [("mirror", "reflect"), ("periodic", "wrap")])
def test_a_known_boundary_does_about_as_well(boundary, mode):
    clean = GREY[:61, :75]
    blurred = noisy(scipy.ndimage.convolve(clean, KERNEL, mode=mode))
    known, unknown = (
        unrolled.restore(blurred, kernel=KERNEL, boundary=b) for b in (boundary, None)
    )
    assert psnr(known, clean) > max(psnr(unknown, clean) - 0.4, psnr(blurred, clean) + 4)


def test_layouts_and_units_are_kept():
    blurred = noisy(scipy.ndimage.convolve(COLOUR, KERNEL[..., None])).clip(0, 1)
    eight = (255 * blurred).round().astype(np.uint8)
    expected = unrolled.restore(eight / 255, kernel=KERNEL).clamp(0, 1)
    assert expected.dtype == torch.float64 and psnr(expected, COLOUR) > psnr(blurred, COLOUR) + 3
    for given in (eight, Image.fromarray(eight), eight.astype(np.float32)):
        close(unrolled.restore(given, kernel=7 * KERNEL).clamp(0, 255) / 255, expected, 1e-3)
    batch = torch.tensor(np.stack([eight, eight])).movedim(3, 1)
    close(unrolled.restore(batch, kernel=KERNEL)[1].movedim(0, 2) / 255, expected, 1e-3)


def test_unknown_pixels_may_hold_anything_and_known_ones_can_be_kept():
    known = np.random.default_rng(0).random(GREY.shape) < 0.3
    found = unrolled.restore(np.where(known, GREY, np.nan), mask=known)
    close(unrolled.restore(np.where(known, GREY, 9), mask=255 * known), found, 1e-6)
    assert (
        psnr(found, GREY) > psnr(unrolled.restore_tv(GREY, 0.003, mask=known, tol=0.01).x, GREY) + 1
    )
    scratched = np.ones(COLOUR.shape[:2], bool)
    scratched[40:43] = scratched[:, 20] = False
    mended = unrolled.restore(COLOUR * scratched[..., None], mask=scratched, sigma=0).numpy()
    assert (mended[scratched] == COLOUR[scratched]).all()
    by_tv = unrolled.restore_tv(COLOUR, 0.002, mask=scratched, tol=0.01).x
    assert psnr(mended, COLOUR) > psnr(by_tv, COLOUR) + 1


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_upscaling_beats_bicubic_and_stretches_alpha(scale):
    clean = Image.fromarray((255 * COLOUR).round().astype(np.uint8))
    small = clean.resize((96 // scale,) * 2, Image.Resampling.BICUBIC)
    plain, found = (
        small.resize((96, 96), Image.Resampling.BICUBIC),
        unrolled.restore(small.convert("RGBA"), scale=scale),
    )
    assert psnr(found[..., :3], clean) > psnr(plain, clean) + 0.7
    close(found[..., 3], np.full((96, 96), 255), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "named", [{"kernel": KERNEL}, {"scale": 2}, {"mask": np.indices((260, 270)).sum(0) % 3 > 0}]
)
def test_tiles_leave_no_seam(named, monkeypatch, capsys):
    image = noisy(scipy.ndimage.convolve(photograph(size=270)[0, :260].numpy(), KERNEL))
    whole = unrolled.restore(image, **named, sigma=0.01)
    monkeypatch.setattr(_restore, "_TILE_VALUES", 3 * 200**2)
    tiled = unrolled.restore(image, **named, sigma=0.01, progress=True)
    assert 45 < psnr(tiled, whole) < 150 and "tile" in capsys.readouterr().err


def scan(phase, coils=1):
    rows, columns = np.indices(GREY.shape) / 128
    image = (
        GREY
        * (np.hypot(rows - 0.5, columns - 0.5) < 0.42)
        * np.exp(1j * phase * (2 * rows + 3 * columns**2))
    )
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    gains = np.exp((1.5 + 2j) * (rows * np.cos(angles) + columns * np.sin(angles)) * (coils > 1))
    gains /= np.linalg.norm(gains, axis=0)
    mask = (np.abs(np.fft.fftfreq(128)) < 0.05) | (np.random.default_rng(0).random(128) < 0.3)
    return image, gains, np.fft.fft2(image * gains, norm="ortho") * mask


def test_k_space_gives_a_real_or_a_complex_image_in_any_units():
    mask = frequency_mask(128).numpy()
    assert not unrolled.restore(np.fft.fft2(GREY, norm="ortho"), fourier_mask=mask).is_complex()
    image, _, (samples,) = scan(phase=1)
    found, plain = unrolled.restore(samples), np.fft.ifft2(samples, norm="ortho")
    assert np.linalg.norm(found.numpy() - image) < 0.7 * np.linalg.norm(plain - image)
    close(1e6 * unrolled.restore(1e-6 * samples), found, 1e-3)


@pytest.mark.slow
def test_several_coils_do_better_than_one_with_gains_given_or_estimated():
    image, gains, samples = scan(phase=1, coils=6)
    one = psnr(unrolled.restore(scan(phase=1)[2][0]).abs(), abs(image))
    assert psnr(unrolled.restore(samples, sensitivities=5 * gains).abs() * 5, abs(image)) > one + 2
    assert psnr(unrolled.restore(np.moveaxis(samples, 0, 2)).abs(), abs(image)) > one + 1


def test_the_users_operator_may_have_any_gain_and_any_shape():
    blurred = noisy(scipy.ndimage.convolve(GREY, KERNEL))
    found = unrolled.restore(40 * blurred, operator=Convolution(40 * torch.tensor(KERNEL)))
    assert psnr(found, GREY) > psnr(unrolled.restore(blurred, kernel=KERNEL), GREY) - 0.5
    clean, matrix = torch.tensor(GREY[:32, :32]), torch.randn(400, 1024) + 0.1
    sensing = LinearMap(lambda x: x.flatten(1) @ matrix.T, clean[None, None])
    measured = matrix @ clean.flatten()
    assert psnr(unrolled.restore(measured, operator=sensing, sigma=0.01)[0], clean) > 27
    with pytest.warns(UserWarning, match="give sigma"):
        assert unrolled.restore(measured[None], operator=sensing).shape == (1, 1, 32, 32)


@pytest.mark.parametrize("name", ["restore", "mri"])
def test_the_kernel_runs_the_shipped_layers(name):
    model, mask = unrolled.load(name).requires_grad_(False), Mask(torch.rand(21, 30) < 0.5)
    measured = mask(torch.tensor(GREY[None, None, :21, :30]))
    close(*(model(measured, mask, 0.01) for model.fused in (True, False)), 1e-3)


def test_tiny_black_and_odd_inputs_come_through():
    for shape in ((1, 1), (2, 9), (5, 7, 7)):
        for value in (0.0, 0.6):
            close(
                unrolled.restore(torch.full(shape, value), kernel=KERNEL, sigma=0.01),
                np.full(shape, value),
                1e-3,
            )


@pytest.mark.parametrize(
    ("given", "named", "cause"),
    [
        (GREY, {}, "give one"),
        (GREY, {"kernel": KERNEL, "fourier_mask": GREY > 0}, "give one"),
        (GREY, {"scale": 5}, "from 1 to 4"),
        (GREY, {"mask": GREY > 0, "boundary": "mirror"}, "goes with"),
        (GREY, {"kernel": KERNEL, "boundary": "reflect"}, "mirror"),
        (GREY, {"kernel": -KERNEL}, "positive sum"),
        (GREY, {"mask": np.ones((3, 3))}, r"\(3, 3\)"),
        (GREY, {"mask": 0 * GREY}, "nothing is known"),
        (GREY, {"mask": GREY}, "two values"),
        (GREY * np.nan, {"mask": GREY > 0}, "NaN"),
        (GREY, {"fourier_mask": GREY > 0}, "complex"),
        (np.fft.fftshift(np.fft.fft2(GREY)), {}, "ifftshift"),
        (GREY, {"operator": np.flip}, "LinearMap"),
        (GREY, {"kernel": KERNEL, "model": "mri"}, "data=mri"),
    ],
)
def test_a_mistake_is_named(given, named, cause):
    with pytest.raises(InputError, match=cause):
        unrolled.restore(given, **named)


def test_a_kernel_with_its_peak_in_the_corner_is_noticed():
    with pytest.warns(UserWarning, match="fftshift"):
        unrolled.restore(randn(9, 9) / 9, kernel=np.fft.ifftshift(np.pad([[1.0]], 2)), sigma=0.01)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("trained", [False, True])
def test_a_scan_depends_on_neither_its_units_nor_its_batch(coils, trained):
    def reconstructed(samples):
        if trained:
            return unrolled.restore(samples, sigma=0.02)
        return unrolled.restore_tv(samples, 0.02, tol=1e-2).x

    image, ramp = GREY[:32, :32], np.exp(1j * np.linspace(0, 2, 32))
    gains = np.stack([np.outer(ramp**c, np.ones(32)) for c in range(coils)])
    rows = np.random.default_rng(0).random((2, 1, 32, 1)) < 0.4
    rows[:, :, :5] = rows[:, :, -4:] = rows[0, :, 5] = rows[0, :, -5] = True
    scans = np.fft.fft2(np.stack([image, image.T * ramp])[:, None] * gains, norm="ortho") * rows
    units = np.array([1e-6, 1e4])[:, None, None, None]
    together = reconstructed(units * scans).numpy() / units
    for own, scan in zip(together, scans, strict=True):
        assert np.allclose(own, reconstructed(scan[None])[0], atol=2e-3)
