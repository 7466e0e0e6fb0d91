"""What a network's coefficients are, and that each of them can learn."""

import pytest
import torch
from support import APPLICABLE, close, config, randn

import unrolled
from unrolled import algorithms, unroll
from unrolled.models import NetworkSpec
from unrolled.problems import Lasso, TVDenoising
from unrolled.schedules import Schedule


def test_they_are_the_papers_alpha_s_and_lambda():
    layer = algorithms.ip_admm(damping=3.0, step_size=0.5, epsilon=2.5)
    found, k = unroll(layer, 5).coefficients(), torch.arange(1.0, 6.0).double()
    close(found["step_size"], [0.5] * 5)
    close(found["index"], 3.5 * 0.5 * k**2 / 9)
    close(found["damping"], [3] * 5)
    close(found["inertia"], (1 - 3 / k).clamp(min=0))


def test_a_slice_is_a_network_of_the_same_layers():
    network, problem = unroll(algorithms.ip_admm(), 6), Lasso(randn(4, 6), randn(3, 4), 0.1)
    assert isinstance(network[:4], unrolled.Network) and network[:4][3] is network[3]
    close(network[:4](problem), network.outputs(problem)[3])


def reaches_each_coefficient(network):
    problem = TVDenoising(0.1 * randn(2, 1, 6, 6), 0.03)
    problem.inner_iterations = 2
    problem.objective(network(problem)).sum().backward()
    alive = {}
    for layer in network:
        for name, rule in layer.schedule.rules.items():
            for parameter in rule.parameters():
                moves = parameter.grad is not None and bool(parameter.grad.abs().max() > 1e-12)
                alive[name] = alive.get(name, False) or moves
    return alive


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("name", [name for name, task in APPLICABLE if task == "tv"])
def test_no_coefficient_is_dead_at_the_default_depth(name, tied):
    alive = reaches_each_coefficient(NetworkSpec(name, tied=tied).build())
    if tied:  # one factor on every weight of a mean cancels
        alive.pop("average_weight", None)
    assert alive and all(alive.values()), alive


@pytest.mark.slow
def test_a_tied_alpha_finds_inertia():
    network = config("schedule=tied").network_spec().build()
    assert not network.coefficients()["inertia"].any()
    unrolled.fit(network, Lasso(randn(8, 12), randn(60, 8), 0.5), steps=30, progress=False)
    assert network.coefficients()["inertia"][-1] > 0.05


@pytest.mark.parametrize("batch", [1, 3, 4])
def test_units_scale_a_step_size_that_has_no_rule_for_each_sample(batch):
    A = torch.randn(batch, 5, 8) * torch.arange(1, batch + 1)[:, None, None]
    problem = unrolled.problems.Lasso(A, torch.randn(batch, 5), 0.1)
    parts = unrolled.steps.ADMM(), unrolled.accelerations.Inertia()
    left_out, given = (
        unrolled.unroll(unrolled.Layer(*parts, schedule, units=unrolled.Units()), 4)(problem)
        for schedule in (Schedule(inertia=0.1), Schedule(inertia=0.1, step_size=1.0))
    )
    close(left_out, given, 1e-6)
