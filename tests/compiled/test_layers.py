"""Compiled layers are the very layers of their network."""

import numpy as np
import pytest
import stand_in
import torch
from families import FAMILIES, drawn
from support import close

import unrolled
from unrolled import algorithms
from unrolled import functions as F
from unrolled import operators as O
from unrolled.errors import InputError
from unrolled.problems import Constrained

ALGORITHMS = [
    "ip_admm",
    "freed_ip_admm",
    "prox_admm",
    "admm",
    "inertial_admm",
    "freed_admm",
    "accelerated_admm",
    "anderson_admm",
]
SHARED = [
    x
    for x in FAMILIES
    if "changing" not in x and x not in ("own matrices", "linear", "linear program")
]


def trained(algorithm, problem, depth=7):
    """With every coefficient moved, and with units as `fit` gives them."""
    layer = getattr(algorithms, algorithm)(
        **{"window": 3}
        if "anderson" in algorithm
        else {"damping": 3.0}
        if algorithm == "ip_admm"
        else {}
    )
    layer.units = unrolled.Units(
        0.7, (depth, problem.g.upper.shape[1]) if hasattr(problem, "row_penalties") else None
    )
    network = unrolled.unroll(layer, depth, learn=[*layer.schedule.rules, "weight"]).double()
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return network.requires_grad_(False)


@pytest.mark.filterwarnings("error:the network will run in PyTorch")
@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        (x, name)
        for x in ALGORITHMS
        for name in (SHARED if x in ("ip_admm", "freed_admm") else ["program", "lasso", "blocks"])
    ],
)
def test_they_give_the_networks_answer(algorithm, name):
    seen, unseen = FAMILIES[name]().problem, FAMILIES[name](5, 1).problem
    network = trained(algorithm, seen)
    found = unrolled.compile(seen, network, tol=None)(unseen)
    close(found.x, network(unseen), 1e-7)
    close(found.dual, network.run(unseen).estimate.multiplier, 1e-7)
    assert found.iterations.tolist() == [7] * 5 and torch.equal(
        found.converged, found.residual <= 1e-6
    )


@pytest.mark.parametrize("algorithm", ["ip_admm", "anderson_admm"])
def test_a_long_profile_takes_sparse_factors(algorithm):
    def terraces(b):
        return Constrained(F.LeastSquares(b), F.L1(2.0), O.FiniteDifferences(1), x=b)

    seen, b = terraces(drawn(4, 0, 200)), drawn(1, 1, 200)
    network = trained(algorithm, seen)
    solver = unrolled.compile(seen, network, tol=None)
    assert len(solver._runner.engine.opening.values) < 200**2
    close(network(terraces(b))[0], solver(target=b[0].numpy()).x, 1e-8)
    elsewhere = Constrained(F.LeastSquares(b), F.L1(2.0), O.FiniteDifferences(1), x=3 * b + 1)
    close(solver(elsewhere).x, network(elsewhere), 1e-8)


@pytest.mark.parametrize("algorithm", ["ip_admm", "accelerated_admm", "anderson_admm"])
@pytest.mark.parametrize("name", ["program", "lasso", "blocks"])
def test_they_have_its_gradient_and_run_on_a_gpu(algorithm, name):
    problem = FAMILIES[name](3, 1).problem
    network = trained(algorithm, problem)
    solver = unrolled.compile(problem, network, tol=None)
    with stand_in.cuda():
        there = solver(problem.to("cuda")).x.cpu()
    close(there, network(problem), 1e-7)
    leaf = (problem.f.q if name == "program" else problem.f.target).requires_grad_()
    close(
        *(
            torch.autograd.grad(x.square().sum(), leaf)[0]
            for x in (solver(problem).x, network(problem))
        ),
        1e-6,
    )


@pytest.mark.parametrize("name", ["program", "blocks"])
def test_the_answer_is_right_whatever_the_layers_do(name, tmp_path):
    family = FAMILIES[name](5, 1)
    network = unrolled.unroll(algorithms.freed_admm(1e6), 4, learn=False)
    unrolled.save(unrolled.compile(family.problem, network, tol=1e-8, learn=False), tmp_path / "a")
    found = unrolled.load(tmp_path / "a")(family.problem)
    close(found.x[:3], family.exact()[0], 1e-4)
    assert (found.iterations > 4).all() and found.converged.all()


@pytest.mark.parametrize(
    ("name", "network", "reason"),
    [
        ("lasso", unrolled.unroll(algorithms.fista(), 4), "its step is"),
        ("program", unrolled.unroll(algorithms.accelerated_admm().restarted(2), 4), "Restart"),
        ("changing", unrolled.unroll(algorithms.admm(), 4), "matrices differ by sample"),
        ("lasso", unrolled.unroll(algorithms.admm(), 4, levels=(0.01, 1.0, 3)), "level"),
    ],
)
def test_layers_that_no_kernel_has_run_in_pytorch_and_say_why(name, network, reason, tmp_path):
    family = FAMILIES[name](3, 1)
    with pytest.warns(UserWarning, match=f"run in PyTorch.*{reason}"):
        alone, whole = (
            unrolled.compile(family.problem, network, tol=x, learn=False) for x in (None, 1e-8)
        )
    unrolled.save(alone, tmp_path / "a")
    close(unrolled.load(tmp_path / "a")(family.problem).x, network(family.problem).detach())
    close(whole(family.problem).x, family.exact()[0], 1e-4)
    with pytest.raises(InputError, match="call it with a problem"):
        whole(**{key: np.zeros(shape) for key, shape in whole.inputs.items()})


def test_a_prefix_of_qp_runs_natively(monkeypatch):
    problem = FAMILIES["program"]().problem
    network = trained("freed_admm", problem, 60)
    expected = unrolled.solve(problem, tol=1e-8)
    monkeypatch.setattr(unrolled.Network, "run", None)
    found = unrolled.solve(problem, prefix=network, tol=1e-8)
    close(found.x, expected.x, 1e-7)
    assert (found.iterations - 60).sum() < expected.iterations.sum() / 1.5
