"""Cone programs, and problems from CVXPY."""

import inspect
import math
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import stand_in
import torch
from families import by_clarabel, cone_model, cone_values
from support import close, randn

import unrolled
from unrolled import algorithms
from unrolled import functions as F
from unrolled.errors import ConvergenceWarning, InputError
from unrolled.problems import ConeProgram

helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")
pytest.importorskip("cvxpy", "1.9")


def in_cvxpy(kind, x):
    if kind is F.SecondOrderCone:
        return cp.SOC(x[0], x[1:])
    if kind is F.ExponentialCone:
        return cp.ExpCone(*x)
    return cp.bmat([[x[0], x[1] / 2**0.5], [x[1] / 2**0.5, x[2]]]) >> 0


@pytest.mark.parametrize("kind", [F.SecondOrderCone, F.ExponentialCone, F.SemidefiniteCone])
def test_a_projection_is_the_nearest_point(kind):
    points = randn(3000, 3) * (3 * randn(3000, 3)).exp() * (torch.rand(3000, 3) > 0.1)
    nearest, sizes = kind().project(points), points.norm(dim=1, keepdim=True).clamp(min=1e-300)
    rest = (points - nearest) / sizes
    # Moreau's decomposition: a point of the cone, and one at right angles that is in its polar.
    assert ((kind().project(nearest) - nearest) / sizes).abs().max() < 1e-7
    assert (
        kind().project(rest).abs().max() < 1e-7
        and (rest * nearest / sizes).sum(1).abs().max() < 1e-7
    )
    close(kind().project(1e9 * points) / 1e9 / sizes, nearest / sizes, 1e-8)
    for point in randn(6, 3):
        x = cp.Variable(3)
        cp.Problem(cp.Minimize(cp.sum_squares(x - point.numpy())), [in_cvxpy(kind, x)]).solve(
            "CLARABEL"
        )
        close(kind().project(point[None])[0], x.value, 2e-4)


# One test needs another solver, and one is for CVXPY's other interface, that of QPs.
STANDARD = [
    (family, name)
    for family in ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "MixedCPs", "InfeasibleProblems")
    for name, _ in inspect.getmembers(
        getattr(helpers, f"StandardTest{family}", None), inspect.isfunction
    )
    if name.startswith("test")
    and not any(word in name for word in ("_mi_", "pcp", "power", "lp_7", "qp_bound"))
]


@pytest.mark.parametrize(("family", "name"), STANDARD)
def test_cvxpys_own_tests_of_a_solver(family, name):
    getattr(getattr(helpers, f"StandardTest{family}"), name)(solver=unrolled.cvxpy_solver())


def test_the_solver_for_cvxpy_reports_what_stopped_it():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x - 3) + cp.exp(x[0])), [x <= 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=unrolled.cvxpy_solver(), max_iterations=1)
    assert problem.status == "user_limit"
    with pytest.raises(InputError, match="no option 'eps'"):
        problem.solve(solver=unrolled.cvxpy_solver(), eps=1e-3)
    assert cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + 2)).solve(
        solver=unrolled.cvxpy_solver()
    ) == pytest.approx(2)


@pytest.mark.parametrize("by_sample", [False, True])
@pytest.mark.parametrize("count", [2, 30])
def test_a_batch_agrees_with_clarabel_by_name_however_it_is_solved(count, by_sample, tmp_path):
    model, values = cone_model(), cone_values(count, 1, by_sample)
    problems = unrolled.from_cvxpy(model, **values)
    unrolled.save(
        unrolled.compile(
            unrolled.from_cvxpy(model, **cone_values(24, 0, by_sample)), tol=1e-8, learn=False
        ),
        tmp_path / "a",
    )
    solver = unrolled.load(tmp_path / "a")
    assert ("gains" in solver.inputs) == by_sample
    answers = [
        unrolled.solve(problems, tol=1e-8),
        solver(problems),
        solver(**{key: values[key] for key in solver.inputs}),
    ]
    answers.append(
        unrolled.solve(
            problems.select_samples(torch.arange(2)), unrolled.default_method(problems), tol=1e-7
        )
    )
    for s in range(2):
        expected = by_clarabel(model, values, s)
        for found in answers:
            assert float(found.objective[s]) == pytest.approx(model.value, 1e-5)
            assert all(
                np.allclose(found.variables[key][s], x, atol=1e-4) for key, x in expected.items()
            )
    one = solver(**{key: values[key][1] for key in solver.inputs})
    assert one.variables["x"].shape == (3, 2) and np.allclose(
        one.variables["x"], expected["x"], atol=1e-4
    )
    with pytest.raises(InputError, match="price must not be negative"):
        solver(**{key: values[key][1] for key in solver.inputs} | {"price": np.array(-1.0)})


def other_cones():
    X, p = cp.Variable((2, 2), name="X", symmetric=True), cp.Variable(3, name="p")
    D = cp.Variable((2, 2), name="D", diag=True)
    C, costs = cp.Parameter((2, 2), name="C", symmetric=True), cp.Parameter(3, name="costs")
    weight = cp.Parameter(name="weight", nonneg=True)
    cost = (
        cp.sum_squares(X - C)
        + costs @ p
        - cp.sum(cp.entr(p))
        + weight * cp.sum_squares(p)
        + cp.sum_squares(D - 1)
    )
    values = {
        "C": np.array([[[1.0, 2.0], [2.0, -1.0]], [[-0.5, 1.0], [1.0, 3.0]]]),
        "weight": np.array([0.5, 2.0]),
    }
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.sum(p) == 1]), values | {
        "costs": np.array([[1.0, 0, 2], [0, 1, -1]])
    }


def test_other_cones_and_variables_with_structure():
    model, values = other_cones()
    problems = unrolled.from_cvxpy(model, **values)
    for found in (
        unrolled.solve(problems, tol=1e-8),
        unrolled.compile(problems, tol=1e-8)(**values),
    ):
        for key, x in by_clarabel(model, values, 1).items():
            assert np.allclose(found.variables[key][1], x.toarray() if key == "D" else x, atol=1e-4)
    with pytest.raises(InputError, match="C must be symmetric"):
        unrolled.from_cvxpy(model, **values | {"C": np.triu(np.ones((2, 2)))})


@pytest.mark.parametrize(
    "way",
    ["compiled", *(pytest.param(x, marks=pytest.mark.slow) for x in ("newton", "other cones"))],
)
def test_gradients_in_every_parameter(way, monkeypatch):
    model, values = (
        other_cones() if way == "other cones" else (cone_model(), cone_values(2, 1, True))
    )
    if way == "compiled":
        solver = unrolled.compile(
            unrolled.from_cvxpy(model, **cone_values(24, 0, True)), learn=False
        )
        monkeypatch.setattr("unrolled.compiled.gradient._by_factors", None)

    def outputs(*given):
        named = {
            key: (x + x.mT) / 2 if key == "C" else x for key, x in zip(values, given, strict=True)
        }
        found = (
            solver(**named, tol=1e-10)
            if way == "compiled"
            else unrolled.solve(unrolled.from_cvxpy(model, **named), tol=1e-10)
        )
        return torch.cat(
            [x.reshape(2, -1) for x in (*found.variables.values(), found.objective)], 1
        )

    inputs = [torch.tensor(x, requires_grad=True) for x in values.values()]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def risk_limited(unit=1.0):
    """Three assets. The rows are the budget, the signs, and the risk."""
    A = torch.cat(
        [torch.ones(1, 3), torch.eye(3), torch.zeros(1, 3), torch.tensor([0.1, 0.2, 0.4]).diag()]
    ).double()
    b = unit * torch.tensor([-1, 0, 0, 0, 0.15, 0, 0, 0]).double()
    return torch.zeros(3, 3).double(), torch.tensor([-0.02, -0.06, -0.1]).double(), A, b


CONES = {"zero": 1, "nonnegative": 3, "second_order": [4]}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_portfolio_in_any_units(unit):
    w = cp.Variable(3)
    cp.Problem(
        cp.Maximize([0.02, 0.06, 0.1] @ w),
        [sum(w) == 1, w >= 0, cp.norm(cp.multiply([0.1, 0.2, 0.4], w)) <= 0.15],
    ).solve("CLARABEL")
    _, q, A, b = risk_limited(unit)
    found = unrolled.solve(ConeProgram(None, q, A, b, **CONES), tol=1e-7)
    close(found.x[0] / unit, w.value, 1e-4)
    close(q + found.dual[0] @ A, torch.zeros(3), 1e-6)


def test_gradients_in_all_the_data_and_in_the_dual():
    def outputs(root, q, A, b):
        found = unrolled.solve(ConeProgram(root.T @ root, q, A, b, **CONES), tol=1e-10)
        return torch.cat([found.x, found.dual, found.objective[:, None]], 1)

    inputs = [x.requires_grad_() for x in (0.1 * randn(3, 3), *risk_limited()[1:])]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-6, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("copies", [1, 20])
def test_each_sample_has_a_status_and_a_proof(copies):
    A = torch.tensor([[1.0, 0], [0, 0], [0, 1], [1, 0]]).double()[[0, 1, 2]]  # x₀ ≥ −b₀; |x₁| ≤ b₁
    q = torch.tensor([[1.0, 1], [1, 1], [-1, 1], [-1, 1]]).double().repeat(copies, 1)
    b = torch.tensor([[0.0, 2, 0], [0, -1, 0], [0, 2, 0], [0, -1, 0]]).double().repeat(copies, 1)
    problem = ConeProgram(
        None, q[: 4 if copies == 1 else None], A, b, nonnegative=1, second_order=[2]
    )
    if copies > 1:
        problem = problem.select_samples(torch.tensor([0, 1, 2, 3] + [0] * 76))
    with pytest.warns(ConvergenceWarning):
        found = unrolled.solve(problem, tol=1e-7)
    assert found.status[:4].tolist() == ["solved", "infeasible", "unbounded", "infeasible"]
    assert found.objective[:3].tolist() == pytest.approx([-2, math.inf, -math.inf], 1e-6)
    proof, ray = found.dual[1] / found.dual[1].norm(), found.x[2] / found.x[2].norm()
    assert (proof @ A).norm() < 1e-6 and proof @ b[1] > 0.1
    close(ray, [1, 0], 1e-6)


@pytest.mark.slow
def test_layers_train_on_it_and_then_compile():
    seen, unseen = (unrolled.from_cvxpy(cone_model(), **cone_values(60, seed)) for seed in (0, 1))
    exact = unrolled.solve(unseen, tol=1e-8).x
    network = unrolled.fit(
        unrolled.unroll(algorithms.freed_admm(), 6), seen, steps=40, progress=False
    )
    assert (network(unseen) - exact).norm() < (unrolled.tune(seen, depth=6)(unseen) - exact).norm()
    close(unrolled.compile(seen, network, tol=None)(unseen).x, network(unseen).detach(), 1e-6)
    found, expected = (
        unrolled.solve(unseen, prefix=x, tol=1e-8).variables["x"] for x in (network, None)
    )
    close(found, expected, 1e-4)


def test_a_program_of_ones_own_compiles_and_runs_on_a_gpu():
    _, q, A, b = risk_limited()
    slopes, limits = q + 0.01 * randn(20, 3), b * (1 + 0.1 * torch.rand(20, 1))
    problem = ConeProgram(None, slopes, A, limits, **CONES)
    solver, expected = unrolled.compile(problem, learn=False), unrolled.solve(problem, tol=1e-8).x
    assert solver.inputs == {"q": (3,), "b": (8,)}
    close(solver(q=slopes, b=limits).x, expected, 1e-3)
    with stand_in.cuda():
        there = solver(q=slopes.to("cuda"), b=limits.to("cuda")).x.cpu()
    close(there, expected, 1e-3)


@pytest.mark.slow
def test_train_takes_a_function_that_gives_them(cli):
    code = "import families, unrolled\ndef mine():\n"
    code += "    return unrolled.from_cvxpy(families.cone_model(), **families.cone_values(40))"
    Path("cone_family.py").write_text(code)
    brief = ["model.depth=3", "trainer.epochs=1", "trainer.steps_per_epoch=2", "output=run"]
    assert "worst violation" in cli("train", "data._target_=cone_family.mine", *brief)
    assert "goal" in cli(
        "compile", "run", "-o", "a.safetensors", "--no-learn", "--allow", "cone_family.mine"
    )


def test_what_is_refused_has_its_cause():
    x, a, b = cp.Variable(2, name="x"), cp.Parameter(name="a", value=1.0), cp.Parameter(name="b")
    whole = cp.Variable(integer=True, name="whole")
    cases = {
        "whole is an integer": cp.Problem(cp.Minimize(whole), [whole >= 0]),
        "power cone": cp.Problem(cp.Maximize(x[0]), [cp.PowCone3D(x[1], 1, x[0], 0.3), x[1] <= 1]),
        "not DPP": cp.Problem(cp.Minimize(cp.sum_squares(a * a * x - 1))),
        "not DCP": cp.Problem(cp.Maximize(cp.sum_squares(x))),
        "'b' is missing": cp.Problem(cp.Minimize(cp.sum_squares(x - b))),
    }
    for message, problem in cases.items():
        with pytest.raises(InputError, match=message):
            unrolled.from_cvxpy(problem)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a - b)))
    close(
        unrolled.solve(unrolled.from_cvxpy(problem, b=[1.0, 2.0]), tol=1e-8).variables["x"],
        [[2, 2], [3, 3]],
        1e-6,
    )
    for values, message in ({"c": 1}, "no input 'c'"), ({"b": math.nan}, "b contains NaN"):
        with pytest.raises(InputError, match=message):
            unrolled.from_cvxpy(problem, **values)
    for call in (
        unrolled.solve,
        unrolled.compile,
        lambda x: unrolled.fit(unrolled.unroll(algorithms.admm(), 2), x),
    ):
        with pytest.raises(InputError, match="from_cvxpy"):
            call(problem)
    with pytest.raises(InputError, match="the cones take 7 rows, but A has 8"):
        ConeProgram(*risk_limited(), nonnegative=3, second_order=[4])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["start", "tol", "max_iterations"])
def test_a_parameter_may_have_the_name_of_an_option(name):
    x, aim = cp.Variable(2), cp.Parameter(2, name=name)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - aim)), [x >= 0])
    family = unrolled.from_cvxpy(model, **{name: np.random.default_rng(0).normal(size=(9, 2))})
    found = unrolled.compile(family, learn=False)(**{name: np.array([3.0, -1])})
    assert np.allclose(found.variables[x.name()], [3, 0], atol=1e-4)
