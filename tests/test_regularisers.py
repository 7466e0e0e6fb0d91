import pytest
import torch
from support import close, randn, shake, small_data, soft
from torch import nn

import unrolled
from unrolled import algorithms
from unrolled.problems import TVDenoising
from unrolled.regularisers import Filters, Firm, PlugAndPlay, Regulariser, Soft, Spline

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
