"""The method of `restore_tv` as a layer, and the kernels that `solve` finds for itself."""

import pytest
import torch
from support import close, photograph, shake

import unrolled
from unrolled import Layer, algorithms, solve, unroll
from unrolled.accelerations import Inertia
from unrolled.imaging.operators.blur import Blur
from unrolled.operators import Convolution, Mask, gaussian_kernel
from unrolled.problems import TVDenoising, TVRestoration
from unrolled.schedules import Schedule
from unrolled.solver import _solve
from unrolled.steps import TVSplitting

OPERATORS = {
    "mask": lambda: Mask(torch.rand(12, 12) < 0.6),
    "diagonal": lambda: Convolution(gaussian_kernel(0.8).double()),
    "apart": lambda: Blur(torch.rand(3, 3).double() / 4.5, (12, 12), 1, "mirror", roomy=False),
}


def posed(kind, scale=1.0):
    clean, operator = scale * photograph(size=12, top=140)[None].double(), OPERATORS[kind]()
    return TVRestoration(operator(clean), operator, 0.005 * scale)


@pytest.mark.parametrize("kind", OPERATORS)
def test_it_nears_the_minimum_in_any_units_whatever_its_penalties(kind):
    problem = posed(kind, 1e4)
    best = unrolled.restore_tv(
        problem.f.target, problem.weight, operator=problem.f.operator, white=1
    )
    layer = Layer(TVSplitting(), Inertia(), Schedule(step_size=[1.0, 2.0, 0.5] * 4))
    assert problem.objective(unroll(layer, 12, learn=False)(problem)) < 1.003 * problem.objective(
        best.x
    )


@pytest.mark.parametrize("kind", OPERATORS)
def test_its_penalty_has_a_gradient(kind):
    problem, network = (
        posed(kind),
        unroll(Layer(TVSplitting(), Inertia(), Schedule(step_size=1.0)), 2),
    )
    offset = network.double()[0].schedule.rules["step_size"].offset
    (slope,) = torch.autograd.grad(network(problem).square().sum(), offset)
    values = []
    with torch.no_grad():
        for shift in (1e-6, -1e-6):
            offset.fill_(shift)
            values.append(network(problem).square().sum())
    assert slope != 0
    close((values[0] - values[1]) / 2e-6 / slope, 1.0, 1e-3)


@pytest.mark.parametrize("has_prefix", [False, True])
def test_solve_runs_a_kernel_that_agrees_with_the_layers(has_prefix, monkeypatch):
    problem = TVDenoising(torch.rand(2, 1, 16, 16).double(), 0.1)
    method = algorithms.linearised_admm([1.0, 2.0, 3.0])
    prefix = (
        shake(unroll(method, 3, learn=["step_size"])).requires_grad_(False) if has_prefix else None
    )
    plain = solve(problem, method, prefix=prefix, history=True)
    monkeypatch.delattr(_solve, "run_to_tolerance")
    fused = solve(problem, method, prefix=prefix)
    assert torch.equal(fused.iterations, plain.iterations)
    close(fused.x, plain.x, 1e-8)
    close(fused.dual, plain.dual, 1e-8)
