"""Arrays as people hold them."""

import numpy as np
import pytest
import torch
from PIL import Image
from support import close, photograph, psnr

import unrolled
from unrolled.errors import InputError

TASKS = {
    "denoise": unrolled.denoise,
    "filters": lambda image, **options: unrolled.denoise(image, model="filters", **options),
    "tv": lambda image, **options: unrolled.denoise_tv(image, 0.05, tol=1e-5, **options).x,
}
each_task = pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)


def pair(name="test/astronaut.png", size=64):
    clean = 0.2 + 0.6 * photograph(name, size)
    return clean, clean + 0.05 * torch.randn_like(clean)


@pytest.mark.slow
@each_task
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_channels_last_is_channels_first_turned(task, channels):
    image = torch.cat([pair()[1], pair()[1]])[:channels]
    expected = task(image)
    close(task(image.movedim(0, -1).numpy()), expected.movedim(0, -1), 1e-5)
    close(task(image.movedim(0, -1)[None]), expected.movedim(0, -1)[None], 1e-5)
    close(task(image.transpose(0, 1), channel_axis=1), expected.transpose(0, 1), 1e-5)


@each_task
@pytest.mark.parametrize(
    ("dtype", "white"), [("u1", 255), ("u2", 4095), (">u2", 65535), ("i4", 1023), ("i8", 255)]
)
def test_integers_come_back_in_their_own_units(task, dtype, white):
    counts = (pair()[1].clamp(0, 1).numpy() * white).round()
    result = task(counts.astype(dtype))
    assert result.dtype == torch.float32
    close(result / white, task(counts / white), 2e-3)
    close(task(counts, white=white) / white, result / white, 2e-3)


def test_sigma_is_a_share_of_white_and_integer_results_fit_their_type():
    counts = (4095 * pair(size=128)[1]).round().int()
    assert unrolled.estimate_noise(counts) == pytest.approx(0.05, rel=0.05)
    close(unrolled.denoise(counts, 0.05) / 4095, unrolled.denoise(counts / 4095, 0.05), 1e-4)
    result = unrolled.denoise(255 * (torch.rand(40, 40) < 0.5).byte(), 0.2)
    assert result.min() >= 0 and result.max() <= 255


@each_task
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "I;16"])
def test_pillow_images(task, mode):
    pixels = (255 * pair()[1].clamp(0, 1)).byte().movedim(0, -1).numpy()
    alpha = np.random.default_rng(0).integers(256, size=pixels.shape[:2], dtype=np.uint8)
    image = Image.fromarray(np.dstack([pixels, alpha]) if "A" in mode else pixels).convert(mode)
    result, plain = task(image), image.convert({"P": "RGB"}.get(mode, mode.removesuffix("A")))
    if "A" in mode:
        assert np.array_equal(result[..., -1], alpha)
        result = result[..., :-1].squeeze(-1)
    close(result, task(np.asarray(plain)), 1e-5)


@pytest.mark.parametrize("model", ["blind", "filters", "tv"])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_equal_or_empty_channels_do_not_matter(model, sigma):
    grey = pair("test/camera.png")[1]
    expected, zero = unrolled.denoise(grey, sigma, model=model), torch.zeros_like(grey)
    close(
        unrolled.denoise(grey.expand(3, -1, -1), sigma, model=model),
        expected.expand(3, -1, -1),
        1e-4,
    )
    green = unrolled.denoise(torch.cat([zero, grey, zero]), sigma, model=model)
    close(green, torch.cat([zero, expected, zero]), 1e-4)
    colour = pair()[1]
    opaque = unrolled.denoise(torch.cat([colour, zero + 1]), sigma, model=model)
    close(opaque, torch.cat([unrolled.denoise(colour, sigma, model=model), zero + 1]), 1e-4)


def test_each_image_of_a_batch_is_treated_as_it_would_be_alone():
    batch = torch.stack([pair()[1], pair("test/camera.png")[1].expand(3, -1, -1)])
    close(unrolled.denoise(batch), torch.stack([unrolled.denoise(image) for image in batch]), 1e-5)


@pytest.mark.parametrize(
    "estimate", [unrolled.estimate_noise, lambda image: unrolled.describe_noise(image).sigma]
)
@pytest.mark.parametrize("name", ["test/camera.png", "test/astronaut.png"])
@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_blank_and_saturated_regions_do_not_lower_the_estimate(estimate, name, value):
    image = pair(name, 200)[1].clamp(0, 1)
    image[:, :, :131] = value
    assert estimate(image) == pytest.approx(0.05, rel=0.1)


def test_a_region_that_is_clipped_does_not_lower_the_estimate():
    clean = torch.linspace(0.3, 1.8, 300).expand(200, -1)
    image = (clean + 0.05 * torch.randn(200, 300)).clamp(0, 1)
    assert unrolled.estimate_noise(image) == pytest.approx(0.05, rel=0.05)
    assert psnr(unrolled.denoise(image)[:, :100], clean[:, :100]) > 40


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (torch.rand(9, 9), {"channel_axis": 0}, "has no channel_axis"),
        (torch.rand(3, 9, 9), {"channel_axis": 3}, "not an axis"),
        (torch.rand(9, 9), {"white": 0}, "white must be a positive"),
        (torch.rand(1, 1, 1, 9, 9), {}, "must be"),
        (torch.zeros(0, 9, dtype=torch.uint8), {}, "empty"),
    ],
)
@each_task
def test_mistakes_are_named(task, image, options, cause):
    with pytest.raises(InputError, match=cause):
        task(image, **options)
