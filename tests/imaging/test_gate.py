import numpy as np
import pytest
import torch
from scipy.ndimage import correlate
from support import close, gated, randn, shake, uneven_noise

import unrolled
from unrolled._utils.tensors import inner
from unrolled.errors import InputError
from unrolled.imaging.regularisers.pyramid import Pyramid, by_scale
from unrolled.models import NetworkSpec, TaskSpec, build


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", [4, 6])
def test_the_pyramid_has_its_adjoint_and_ignores_constants(channels, size):
    bank, x = shake(Pyramid(channels, 8, size)).double()(), randn(2, channels, 8, 24)
    y = torch.randn_like(bank(x))
    close(inner(bank(x), y), inner(x, bank.adjoint(y)))
    assert bank(randn(1, channels, 1, 1).expand(-1, -1, 8, 8)).abs().max() < 1e-6


def test_a_filters_energy_predicts_its_response_to_white_noise_at_every_scale():
    bank = shake(Pyramid(3, 8, 6))()
    for responses, energy in zip(
        by_scale(bank(torch.randn(16, 3, 192, 192))), bank.energy, strict=True
    ):
        measured = responses[..., 1:-1, 1:-1].square().mean((0, 2, 3))
        close(measured / energy.sum(1), torch.ones(8), 0.06)


def test_the_gate_is_its_formula():
    model, image = gated(1).double().requires_grad_(False), torch.rand(1, 1, 8, 16).double()
    problem, regulariser = model.pose(image, 0.1, None).problem, model.network[0].regulariser
    with torch.no_grad():
        bank, weights = regulariser.parts(problem, 1.0)
        shrunk = regulariser(problem, problem.start).g.prox(bank(image), 1.0)
    for scale, (v, ours) in enumerate(zip(by_scale(bank(image)), by_scale(shrunk), strict=True)):
        gather, stencil, scatter, share, slope = (part[scale].numpy() for part in weights[:5])
        v, t = v[0].numpy(), (1 + 1e-4) ** 0.5 / weights.sharpness[0, scale, :, None, None].numpy()
        e = np.log(1 + (v / t) ** 2) - 1
        planes = zip(
            np.tensordot(gather, e, 1), stencil, weights.bias[0, scale].numpy(), strict=True
        )
        h = np.array([correlate(g, s.reshape(3, 3), mode="constant") + b for g, s, b in planes])
        factor = (
            np.tensordot(scatter, h.clip(0), 1) + slope[:, None, None] * e + share[:, None, None]
        )
        close(ours[0], v - v / np.sqrt(1 + (v / t) ** 2) * factor)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_result_follows_any_change_of_units(channels):
    model, image, noise = gated().double(), randn(2, channels, 9, 11), uneven_noise(2, channels)
    moved = unrolled.Noise(
        50 * noise.spectrum, 50 * noise.brightness - 7, noise.gain, channels == 3
    )
    close(model(50 * image - 7, moved), 50 * model(image, noise) - 7, 1e-3)


def test_nothing_beyond_the_reach_matters():
    model, image = gated(2).double(), randn(1, 1, 8, 160).requires_grad_()
    for column in range(72, 80):
        (gradient,) = torch.autograd.grad(model(image, 0.5)[..., column].sum(), image)
        distance = (gradient[0, 0].abs().sum(0).nonzero() - column).abs().max()
        assert model.reach / 2 < distance <= model.reach


@pytest.mark.parametrize(
    ("task", "options", "cause"),
    [
        ("tv", {"filters": 0}, "needs filters"),
        ("tv", {"filters": 12}, "multiple of 8"),
        ("tv", {"filters": 8, "filter_size": 7}, "even size"),
    ],
)
def test_mistakes_are_named(task, options, cause):
    with pytest.raises(InputError, match=cause):
        build(TaskSpec(task), NetworkSpec("linearised_admm", shrinkage="gate", **options))
