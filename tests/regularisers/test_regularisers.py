import numpy as np
import pytest
import torch
from support import close, randn, shake, small_data, soft
from torch import nn

import unrolled
from unrolled import algorithms
from unrolled.problems import TVDenoising
from unrolled.regularisers import (
    ColourSpline,
    Filters,
    Firm,
    PlugAndPlay,
    Regulariser,
    Soft,
    Spline,
)

V = torch.linspace(-12, 12, 2001, dtype=torch.float64)[None]
ONE = torch.tensor(1.0, dtype=torch.float64)


@pytest.mark.parametrize("shrinkage", [Soft(), Spline(), Spline(convex=True)])
def test_shrinkages_start_as_soft_thresholding(shrinkage):
    close(shrinkage(V, 0.7 * ONE), soft(V.numpy(), 0.7))


def test_firm_thresholding_in_closed_form():
    v = torch.tensor([[0.5, -2.0, 3.0, -7.0]]).double()
    close(Firm(reach=3.0)(v, ONE), [[0, -1.5, 3, -7]], 1e-6)


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_spline_is_odd_and_monotone_whatever_was_learned(convex, seed):
    torch.manual_seed(seed)
    shrunk = shake(Spline(levels=(0.1, 1, 2), convex=convex), 3.0)(V, ONE, ONE[None] / 2)
    close(shrunk, -shrunk.flip(1))
    slopes = shrunk.diff() / V.diff()
    assert slopes.min() >= -1e-9 and (slopes.max() <= 1 + 1e-9) == convex


def test_colour_spline_against_a_transcription_for_one_pixel():
    spline, threshold = ColourSpline(5, knots=[1.0]).double(), 0.8
    spline.coupling_roots.data.uniform_(0, 1)
    spline.log_votes.data.normal_()
    v = randn(5, 3).numpy()
    votes = 6 / 5 * spline.log_votes.detach().exp().numpy()
    axis = (votes * v[:, 0]) @ v + [threshold**2, 0, 0]
    halfway = axis / np.linalg.norm(axis) + [1, 0, 0]
    mirror = 2 * np.outer(halfway, halfway) / (halfway @ halfway) - np.eye(3)
    u = v @ mirror
    norms = np.einsum("cdf,fd->fc", spline.coupling_roots.detach().numpy() ** 2, u**2) ** 0.5
    expected = u * np.maximum(0, 1 - threshold / norms) @ mirror
    close(spline(torch.tensor(v).view(1, 5, 3, 1, 1), threshold * ONE).view(5, 3), expected)


def test_colour_spline_keeps_the_hue_of_shading_that_channels_apart_would_lose():
    hue = torch.tensor([0.8, 0.57, -0.18], dtype=torch.float64)
    v = (4 * randn(8, 1) * hue).view(1, 8, 3, 1, 1)

    def off_hue(shrinkage):
        return torch.linalg.cross(shrinkage(v, ONE).view(8, 3), hue[None]).norm()

    assert off_hue(ColourSpline(8)) < off_hue(Spline(8)) / 20


def test_colour_spline_is_the_plain_one_on_grey_and_finite_on_flat_images():
    spline, plain, v = shake(ColourSpline(4)), Spline(4), randn(2, 4, 1, 3, 3)
    plain.offsets = spline.offsets
    assert torch.equal(spline(v, ONE), plain(v, ONE))
    for threshold in (0.0, 1e-30, 1.0):
        flat = torch.zeros(1, 4, 3, 2, 2, requires_grad=True)
        shrunk = spline(flat, torch.tensor(threshold))
        assert not shrunk.any() and torch.autograd.grad(shrunk.sum(), flat)[0].isfinite().all()


def test_filters_decorrelate_colour_and_keep_an_exact_adjoint():
    bank, x, y = shake(Filters(4, 3).double())(), randn(2, 3, 5, 6), randn(2, 4, 3, 5, 6)
    close((bank(x) * y).sum(), (x * bank.adjoint(y)).sum())
    close(bank(x).norm(), bank(x.flatten(0, 1)[:, None]).norm())
    close(bank(x[:, :1].expand_as(x))[:, :, 1:], torch.zeros(2, 4, 2, 5, 6))


@pytest.mark.parametrize("count", [5, 12])
def test_filters_have_zero_mean_whatever_was_learned(count):
    close(shake(Filters(count, 3), 3.0)().filters.sum((1, 2)), torch.zeros(count), 1e-4)


@pytest.mark.parametrize(("tied", "banks"), [(False, 3), (["analysis"], 1)])
def test_filters_are_tied_or_per_layer(tied, banks):
    layer = algorithms.linearised_admm()
    layer.regulariser = Regulariser(Soft(), Filters(4, 3))
    network = unrolled.unroll(layer, 3, tied=tied)
    assert len({id(each.regulariser.analysis) for each in network}) == banks


def test_a_learned_weight_scales_the_problems_own():
    data, weights, pose = small_data("tv")
    network = unrolled.unroll(algorithms.admm(), 4, learn=["weight"], tied=True).double()
    expected = network(pose(data, 2 * weights))
    next(network.parameters()).data.fill_(2.0).log_()
    close(network(pose(data, weights)), expected)


def test_any_module_can_stand_in_for_the_prox():
    # Halving is the prox of ½‖x‖² at penalty 1, so the fixed point is half the image.
    halve = nn.Conv2d(1, 1, 1, bias=False).double()
    halve.weight.data.fill_(0.5)
    layer = algorithms.admm()
    layer.regulariser = Regulariser(PlugAndPlay(halve))
    image, network = randn(2, 1, 4, 4), unrolled.unroll(layer, 40, learn=False, tied=True)
    answer = network(TVDenoising(image, 0.1))
    close(answer, image / 2, 1e-8)
    answer.sum().backward()
    close(next(network.parameters()).grad.sum(), image.sum(), 1e-6)
