"""The default denoiser, and the description of the noise that it reads."""

import pytest
import torch
from support import close, photograph, psnr

import unrolled
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.data import camera
from unrolled.imaging.tasks import denoise

GREY, COLOUR = "test/camera.png", "test/astronaut.png"
NOISES = {
    "white": lambda x: x + 25 / 255 * torch.randn_like(x),
    "jpeg": lambda x: camera.stored(x + 15 / 255 * torch.randn_like(x), 75, subsampling=2),
    "photons": lambda x: torch.poisson(30 * x) / 30,
    "correlated": lambda x: x + 0.1 * camera.blurred(torch.randn_like(x), 0.8),
}


@pytest.mark.parametrize(
    ("name", "kind", "gain"),
    [
        (GREY, "white", 9.0),
        (COLOUR, "white", 11.0),
        (COLOUR, "jpeg", 4.0),
        (GREY, "photons", 9.0),
        (COLOUR, "photons", 11.0),
        (COLOUR, "correlated", 4.0),
    ],
)
def test_noise_is_removed_with_nothing_given(name, kind, gain):
    clean = photograph(name, 256)
    image = NOISES[kind](clean)
    assert psnr(unrolled.denoise(image), clean) > psnr(image, clean) + gain


@pytest.mark.parametrize("name", [GREY, COLOUR, "val/gravel.png", "val/chelsea.png"])
def test_a_clean_photograph_is_left_alone(name):
    clean = photograph(name, 256, 0, 100)
    assert psnr(unrolled.denoise(clean), clean) > 38
    close(unrolled.denoise(clean, 0.0), clean, 1e-5)
    close(unrolled.denoise(clean, strength=0), clean, 1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (9, 7), (3, 20, 33), (100, 100)])
def test_a_constant_image_stays_constant(shape):
    close(unrolled.denoise(torch.full(shape, 0.3), 0.1), torch.full(shape, 0.3), 1e-4)
    close(unrolled.denoise(torch.full(shape, 0.3)), torch.full(shape, 0.3), 1e-4)


@pytest.mark.parametrize("name", [GREY, COLOUR])
def test_white_noise_is_described_as_white(name):
    noise = unrolled.describe_noise(NOISES["white"](photograph(name, 300)))
    close(noise.spectrum * 255 / 25, torch.ones_like(noise.spectrum), 0.06)
    assert str(noise).endswith("/255, white") and noise.opponent == (name == COLOUR)


def test_photon_noise_is_described_as_growing_with_the_root_of_the_brightness():
    noise = unrolled.describe_noise(
        NOISES["photons"](torch.linspace(0.05, 0.95, 400).expand(400, -1))
    )
    ratios = noise.sigma * noise.gain / (noise.brightness / 30).sqrt()
    close(ratios[0, 1:-1], torch.ones(7), 0.08)
    assert "as strong where bright" in str(noise)


def test_correlated_noise_is_described_by_its_spectrum():
    noise = unrolled.describe_noise(NOISES["correlated"](torch.full((1, 300, 300), 0.5)))
    # A Gaussian of 0.8 pixels passes exp(−2π²·0.64·f²), at about these frequencies.
    expected = 0.1 * torch.exp(-12.6 * torch.tensor([0.11, 0.18, 0.28]) ** 2)
    close(noise.spectrum[0, 1:4] / expected, torch.ones(3), 0.3)
    assert "correlated" in str(noise)


def test_each_channel_that_is_not_a_colour_has_its_own_level():
    levels = torch.tensor([0.02, 0.1])[:, None, None]
    noise = unrolled.describe_noise(photograph(size=200) + levels * torch.randn(2, 200, 200))
    close(noise.spectrum[:, 3] / levels.flatten(), torch.ones(2), 0.1)


def test_a_description_is_what_denoise_would_use_and_frames_can_share_it():
    frames = torch.stack([NOISES["photons"](photograph(COLOUR)) for _ in range(2)])
    noise = unrolled.describe_noise(frames[0])
    shared = unrolled.denoise(frames, noise=noise)
    close(shared[0], unrolled.denoise(frames[0]), 1e-5)
    close(shared[1], unrolled.denoise(frames[1], noise=noise), 1e-5)
    close(unrolled.denoise(frames, noise=unrolled.describe_noise(frames)), unrolled.denoise(frames))


def test_a_dimmer_frame_of_deep_integers_takes_the_white_of_the_description():
    bright, dim = (torch.poisson(peak * photograph(size=128)).int() for peak in (900, 200))
    noise = unrolled.describe_noise(bright)
    assert noise.white == 1023
    close(
        unrolled.denoise(dim, noise=noise), 1023 * unrolled.denoise(dim / 1023, noise=noise), 1e-4
    )


def test_more_strength_removes_more():
    image = NOISES["white"](photograph())
    removed = [(unrolled.denoise(image, strength=s) - image).std() for s in (0.5, 1, 2)]
    assert removed == sorted(removed) and removed[0] < 0.8 * removed[2]


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (1e-6, 0), (3000, -1000), (1, 1e7)])
def test_floats_in_any_units_are_restored_as_well(scale, offset):
    clean = photograph(size=128).double()
    image = NOISES["white"](clean)
    restored = (unrolled.denoise(image * scale + offset) - offset) / scale
    assert psnr(restored, clean) > psnr(unrolled.denoise(image), clean) - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", [GREY, COLOUR])
def test_tiles_leave_no_seam(monkeypatch, name):
    image = NOISES["photons"](photograph(name, 500, 0, 0))[:, :300]
    whole = unrolled.denoise(image)
    monkeypatch.setattr(denoise, "_GATED_TILE_PIXELS", 250**2)
    assert 0 < (unrolled.denoise(image) - whole).abs().max() < 0.5 / 255


def test_gradients_reach_the_image_and_sigma():
    image = NOISES["white"](photograph(size=24)).requires_grad_()
    sigma = torch.tensor(0.04, requires_grad=True)
    (unrolled.denoise(image, sigma) - photograph(size=24)).square().sum().backward()
    assert image.grad.abs().sum() > 0 and sigma.grad < 0


def test_mistakes_are_named():
    image = torch.rand(40, 40)
    noise = unrolled.describe_noise(image)
    negative = unrolled.Noise(-noise.spectrum, noise.brightness, noise.gain)
    for mistake, cause in [
        (lambda: unrolled.denoise(image, 0.1, noise=noise), "give one"),
        (lambda: unrolled.denoise(image, noise), "as noise="),
        (lambda: unrolled.denoise(image, noise=0.1), "is it sigma"),
        (lambda: unrolled.denoise(image, noise=noise, model="filters"), "only white noise"),
        (lambda: unrolled.denoise(torch.rand(3, 9, 9), noise=noise), "of 1 channel"),
        (lambda: unrolled.denoise(image, noise=negative), "must not be negative"),
        (lambda: unrolled.denoise(image, strength=-1), "strength must not be negative"),
        (lambda: unrolled.Noise(noise.spectrum[:, :2], noise.brightness, noise.gain), "must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            mistake()
    with pytest.warns(RangeWarning, match="1 for white"):
        unrolled.denoise(image, 25)
