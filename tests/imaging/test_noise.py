import pytest
import torch
from support import close, photograph

from unrolled.imaging.data import camera
from unrolled.imaging.data.mixed_noise import KINDS, MixedNoiseBatches, draw_shot
from unrolled.imaging.noise.blocks import measure_noise
from unrolled.models import TaskSpec

SIGMA = (2 / 255, 75 / 255)


def test_a_measured_description_has_the_noises_deviation_in_every_band():
    clean = torch.linspace(0.1, 0.9, 320).expand(3, 320, -1)
    noise = measure_noise(clean + 0.1 * clean.sqrt() * torch.randn_like(clean), clean)
    close(noise.spectrum / (0.1 * 0.5**0.5), torch.ones(3, 6), 0.05)
    close((noise.gain.square() * 0.5)[0, 1:-1], noise.brightness[0, 1:-1], 0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_kind_of_noise_is_finite_and_nearly_unbiased(kind, channels):
    source = photograph("test/astronaut.png", 200)
    shots = [draw_shot(source, 48, channels, kind, SIGMA) for _ in range(20)]
    errors = torch.stack([shot.noisy - shot.clean for shot in shots])
    assert errors.shape == (20, channels, 48, 48)
    assert errors.mean().abs() < 0.15 * errors.std() and errors.std() > 1 / 255


def test_the_cameras_noise_lies_at_low_frequencies():
    scene = torch.full((3, 64, 64), 0.4)
    spectra = [measure_noise(camera.through_camera(scene), scene).spectrum for _ in range(20)]
    assert all((spectrum[:, 1] > spectrum[:, -1]).all() for spectrum in spectra)


def test_batches_are_fixed_by_their_index_and_some_are_grey():
    photographs = [photograph("test/astronaut.png")]
    batches = MixedNoiseBatches(TaskSpec(sigma=SIGMA), 3, 0, "train", photographs, 32, 3)
    assert [batches[index].clean.shape[1] for index in range(5)] == [3, 1, 3, 1, 3]
    assert torch.equal(batches[2].measurement, batches[2].measurement)
    assert not torch.equal(batches[2].measurement, batches[4].measurement)
