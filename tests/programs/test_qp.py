"""Quadratic programs, against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, optimum, randn, shake

import unrolled
from unrolled import algorithms, qp
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.problems import QuadraticProgram
from unrolled.problems._penalty import unit_penalty
from unrolled.programs.kernels.batch import Programs

INF = np.inf


@pytest.fixture(params=["dense", "sparse"])
def either_solver(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(Programs, "_suits_dense", lambda *_: False)


def program(seed, rank=8, count=None, n=8, m=13):
    """Feasible and bounded, with equalities, one-sided rows and a free row."""
    rng, batch = np.random.default_rng(seed), () if count is None else (count,)
    factor, A = rng.normal(size=(rank, n)), np.vstack([np.eye(n), rng.normal(size=(m - n, n))])
    middle = rng.normal(size=(*batch, n)) @ A.T
    lower, upper = middle - rng.random(middle.shape), middle + rng.random(middle.shape)
    lower[..., n], upper[..., n] = middle[..., n], middle[..., n]
    lower[..., n + 1 : n + 3], upper[..., n + 2] = -INF, INF
    q = 3 * rng.normal(size=(*batch, n))
    return {"P": factor.T @ factor, "q": q, "A": A, "lower": lower, "upper": upper}


def reference(P, q, A, lower, upper):
    x, low, high = cp.Variable(len(q)), np.isfinite(lower), np.isfinite(upper)
    rows = [A[low] @ x >= lower[low], A[high] @ x <= upper[high]]
    return optimum(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, rows), x.value


def tensors(data, dtype=torch.float64):
    return {key: torch.tensor(value, dtype=dtype) for key, value in data.items()}


@pytest.mark.parametrize("rank", [8, 3, 0])
@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_cvxpy_in_any_units(either_solver, rank, seed):
    data, rng = program(seed, rank, count=3), np.random.default_rng(seed)
    rows, columns = 10 ** rng.uniform(-4, 4, 13), 10 ** rng.uniform(-3, 3, 8)
    cost, (P, q, A, lower, upper) = (1e-6, 1.0, 1e6)[seed], data.values()
    found = qp(
        *(cost * P * columns * columns[:, None], cost * q * columns, rows[:, None] * A * columns),
        lower=rows * lower,
        upper=rows * upper,
    )
    assert list(found.status) == ["solved"] * 3
    for i in range(3):
        value, expected = reference(P, q[i], A, lower[i], upper[i])
        x, z = found.x[i].numpy() * columns, found.dual[i].numpy() * rows / cost
        close(found.objective[i] / cost, value, 1e-5)
        np.testing.assert_allclose(x, expected, atol=1e-4)
        np.testing.assert_allclose(P @ x + q[i] + A.T @ z, 0, atol=1e-4)


def test_every_form_of_input_gives_one_answer():
    data = program(0)
    expected, sparse = reference(**data)[1], {x: scipy.sparse.coo_array(data[x]) for x in "PA"}
    forms = [
        {key: value.tolist() for key, value in data.items()},
        tensors(data, torch.float32),
        data | sparse,
        data | {key: torch.tensor(data[key]).to_sparse() for key in "PA"},
        data | {key: data[key].clip(-1e20, 1e20)[:, None] for key in ("q", "lower", "upper")},
    ]
    for form in forms:
        close(qp(**form).x, expected, 1e-5)
    assert qp(**forms[1]).x.dtype == torch.float32
    close(qp(np.eye(2, dtype=np.uint8), np.array([-3, 1]), lower=0, upper=2).x, [2, 0])
    close(qp(np.eye(2), [-3, 1]).x, [3, -1])
    close(qp(np.eye(2), [-3, 1], np.zeros((0, 2)), upper=np.zeros(0)).x, [3, -1])


@pytest.mark.parametrize("name", ["P", "q", "A", "lower", "upper"])
def test_any_argument_may_be_a_batch(either_solver, name):
    data = program(1)
    shift = {"lower": -1, "upper": 1}.get(name, 0)
    members = [data[name] * (1 if shift else 1 + k / 100) + shift * k for k in range(4)]
    found = qp(**data | {name: np.reshape(members, (2, 2, *data[name].shape))})
    assert found.x.shape == (2, 2, 8) and found.status.shape == found.objective.shape == (2, 2)
    for x, member in zip(found.x.flatten(0, 1), members, strict=True):
        close(x, reference(**data | {name: member})[1], 1e-5)


def test_a_large_sparse_program_is_never_made_dense():
    n = 60_000  # dense, it would need 29 GB
    b, steps = np.sin(np.arange(n) / 7), scipy.sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    found = qp(scipy.sparse.eye(n) + steps.T @ steps, -b, steps, lower=-0.12, upper=0.12)
    assert found.status == "solved" and np.abs(steps @ found.x.numpy()).max() == pytest.approx(0.12)


@pytest.mark.parametrize("polish", [True, False])
def test_bad_samples_are_named_and_leave_the_others_alone(either_solver, polish):
    P, A = np.diag([1.0, 0.0]), np.array([[1.0, 0], [1, 0], [0, 1]])
    lower, upper = [[0, 0, 0], [2, 0, 0], [0, 0, 0]], [[1, 1, 1], [3, 1, 1], [1, 1, INF]]
    q = torch.tensor([[-0.5, -1.0]] * 3, dtype=torch.float64, requires_grad=polish)
    with pytest.warns(ConvergenceWarning) as caught:
        found = qp(P, q, A, lower=lower, upper=upper, polish=polish)
    assert list(found.status) == ["solved", "infeasible", "unbounded"] and len(caught) == 2
    close(found.objective, [-1.125, INF, -INF], 1e-5)
    if polish:
        close(torch.autograd.grad(found.x.sum(), q)[0], [[-1, 0], [0, 0], [0, 0]], 1e-6)


def test_too_few_iterations_are_not_called_a_solution(either_solver):
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        found = qp(**program(0), max_iterations=2)
    assert found.status == "stopped" and found.iterations == 2 and found.residual > 1e-6


def test_a_warm_start_saves_work_and_a_wild_one_does_no_harm(either_solver):
    data = program(2, count=20)
    cold = qp(**data)
    warm = qp(**data | {"q": 1.001 * data["q"]}, start=cold)
    assert warm.converged.all() and warm.iterations.sum() < 0.7 * cold.iterations.sum()
    close(qp(**data, start=np.full(8, 1e30)).x, cold.x, 1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"P": np.diag([1.0, -1e-3])}, "indefinite"),
        ({"P": [[0, 1], [1, 0]]}, "indefinite"),
        ({"P": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"P": np.ones((2, 3))}, "P must be square"),
        ({"q": [np.nan, 0]}, "q contains NaN"),
        ({"q": [1j, 0]}, "q must be real"),
        ({"q": [1, 2, 3]}, r"q must have shape \(..., 2\)"),
        ({"A": np.ones((1, 3))}, "A must have shape"),
        ({"lower": [[0], [2]]}, "lower bound 2 is above the upper bound 1 in row 0 of sample 1"),
        ({"lower": np.nan}, "no number lies between"),
        ({"upper": None}, "A needs its bounds"),
        ({"q": np.ones((3, 2)), "upper": np.ones((4, 1))}, "batches differ"),
        ({"start": np.ones(3)}, "start must have shape"),
        ({"model": "tv"}, "Network for quadratic programs"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        qp(**{"P": np.eye(2), "q": [1, 1], "A": [[1, 1]], "upper": 1} | change)


@pytest.mark.parametrize("size", [20, 400])
def test_an_indefinite_sparse_matrix_is_found(size):
    def chain(diagonal):
        return scipy.sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (size, size))

    assert qp(chain(2.0), np.ones(size), lower=-1).converged
    with pytest.raises(InputError, match="indefinite"):
        qp(chain(1.9), np.ones(size), lower=-1)


@pytest.mark.parametrize("rank", [4, 2])
def test_gradients_match_finite_differences(either_solver, rank):
    data = tensors(program(3, 4, count=2, n=4, m=8))
    is_equal = data["lower"] == data["upper"]

    def outputs(factor, q, A, lower, upper):
        lower = upper.where(is_equal, lower)
        found = qp(factor.T @ factor, q, A, lower=lower, upper=upper, tol=1e-10)
        return found.x, found.dual, found.objective

    inputs = [randn(rank, 4), data["q"], data["A"], data["lower"], data["upper"]]
    inputs = [x.clamp(-50, 50).requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("penalty", [1e2, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_gradients_hold_under_a_heavy_penalty(either_solver, penalty, unit):
    """A cart brakes before a soft wall. The unknowns are its forces and the wall's slacks."""
    steps = np.arange(12)
    reach = 0.01 * (steps[:, None] - steps + 0.5).clip(min=0)
    P = np.diag(np.r_[np.ones(12), np.full(12, penalty)])
    A = np.block([[reach, -np.eye(12)], [np.zeros((12, 12)), np.eye(12)]])

    def plan(speed, tol):
        upper = torch.cat([0.3 - 0.1 * speed * torch.tensor(steps + 1), torch.full((12,), INF)])
        lower = np.r_[np.full(12, -INF), np.zeros(12)]
        return unit * qp(P, np.zeros(24), A, lower=lower, upper=upper, tol=tol).x[:3].sum()

    speed = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    plan(speed, 1e-6).backward()
    with torch.no_grad():
        slope = (plan(speed + 1e-4, 1e-11) - plan(speed - 1e-4, 1e-11)) / 2e-4
    assert speed.grad.item() == pytest.approx(slope.item(), rel=1e-4)


def test_an_overflowed_gradient_stays_in_its_sample():
    q = torch.tensor([[1.0, -3.0]] * 2, requires_grad=True)
    qp(2 * torch.eye(2), q, lower=0).x.backward(torch.tensor([[1.0, INF], [1.0, 1.0]]))
    assert q.grad[0].isnan().all()
    close(q.grad[1], [0, -0.5], 1e-6)


def test_a_derivative_that_does_not_exist_is_refused():
    q = torch.tensor([1.0, 0.0], requires_grad=True)
    x = qp(torch.diag(torch.tensor([1.0, 0.0])), q, lower=-2, upper=2).x
    (slope,) = torch.autograd.grad(x[0] ** 2, q, create_graph=True)
    close(slope, [2, 0], 1e-5)
    with pytest.raises(NotApplicableError, match="no second derivative"):
        torch.autograd.grad(slope[0], q, retain_graph=True)
    with pytest.raises(NotApplicableError, match="not unique"):
        x[1].backward()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [algorithms.admm(), algorithms.proximal_method_of_multipliers(30.0), algorithms.pdhg()],
    ids=["admm", "multipliers", "pdhg"],
)
def test_plain_layers_reach_the_kernels_answer(method):
    data = program(4, count=2)
    found, expected = unrolled.solve(QuadraticProgram(**data), method, tol=1e-7), qp(**data)
    close(found.x, expected.x, 1e-4)
    close(found.dual, expected.dual, 1e-3)


@pytest.mark.parametrize("form", ["shared", "each", "sparse", "identity"])
def test_row_penalties_are_those_of_a_plain_transcription(form):
    data = program(5, count=2)
    if form == "identity":
        data |= {"A": np.eye(8), "lower": data["lower"][:, :8], "upper": data["upper"][:, :8]}
    P, q, A, lower, upper = data.values()
    changes = {"each": {"P": np.stack([P, P]), "A": np.stack([A, A])}, "identity": {"A": None}}
    changes["sparse"] = {key: scipy.sparse.csr_array(data[key]) for key in "PA"}
    problem = QuadraticProgram(**data | changes.get(form, {}))
    layer = algorithms.freed_ip_admm()
    layer.units = shake(unrolled.Units(0.3, rows=(4, len(A))), 0.5)
    network, (x, y, _), z = unrolled.unroll(layer, 4, learn=False), problem.start, 0
    y, units = y.numpy(), network[0].units
    unit = 0.3 * unit_penalty(problem).max().item()
    for offsets in (units.by_row + units.by_layer_and_row).detach().double():
        penalty = unit * (problem.row_penalties()[0] * offsets.exp()).numpy()
        x = np.linalg.solve(P + A.T * penalty @ A, ((penalty * y - z) @ A - q).T).T
        y = (x @ A.T + z / penalty).clip(lower, upper)
        z = z + penalty * (x @ A.T - y)
    close(network(problem), y if form == "identity" else x, 1e-6)
    close(network.run(problem).estimate.multiplier, z, 1e-5)


@pytest.mark.slow
def test_learned_layers_beat_tuned_admm_and_the_status_holds_whatever_they_do(tmp_path):
    data = program(6, count=120)
    problem, network = QuadraticProgram(**data), unrolled.unroll(algorithms.freed_admm(), 10)
    unrolled.fit(network, problem, steps=60, progress=False)
    unrolled.save(network, path := tmp_path / "model.safetensors")
    exact = qp(**data).x
    with pytest.warns(ConvergenceWarning):
        own = qp(**data, model=path, max_iterations=10, polish=False).x
    close(own, network(problem))
    errors = [(x - exact).norm(dim=1).log().mean() for x in (own, unrolled.tune(problem)(problem))]
    assert errors[0] < errors[1] - 0.2
    close(qp(**data, model=shake(network, 10.0)).x, exact, 1e-6)
    with pytest.raises(InputError, match="13 rows, not 14"):
        qp(**program(0, m=14), model=path)


def test_it_can_be_watched(either_solver, capsys):
    found = qp(**program(0, count=2), history=True, progress=True)
    assert found.history[-1].residual.max() <= 1e-6 and "2/2 solved" in capsys.readouterr().err


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_nearly_symmetric_matrix_stands_for_its_symmetric_part(is_sparse, either_solver):
    P, q = np.array([[2, 1.0004], [1, 2]]), np.array([-1.0, 3.0])
    found = qp(scipy.sparse.csr_array(P) if is_sparse else P, q, tol=1e-10)
    close(found.x, np.linalg.solve((P + P.T) / 2, -q), 1e-8)


def test_a_program_with_no_rows_has_no_multiplier_and_starts_another():
    given = np.eye(2), [1, 2], np.zeros((0, 2))
    first = qp(*given, upper=np.zeros(0))
    assert first.dual.shape == (0,)
    close(qp(*given, upper=np.zeros(0), start=first).x, [-1, -2], 1e-8)


def test_bounds_that_could_be_misread_are_named():
    with pytest.warns(UserWarning, match="upper was taken as a column"):
        qp(np.eye(3), -np.ones((3, 3)), upper=np.ones((3, 1)))
    with pytest.raises(InputError, match=r"is 5\.6e-17 above the upper bound 0\.3"):
        qp(np.eye(1), [1.0], lower=np.array([0.1 + 0.2]), upper=np.array([0.3]))


def test_a_start_with_no_solution_is_forgotten():
    given, upper = (np.eye(2), [1, -3], [[1.0, 1], [1, 1]]), [1, INF]
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        outside = qp(*given, lower=[-INF, 3], upper=upper, polish=False)
    zero = unrolled.problems.Estimate(torch.zeros(2), None, torch.zeros(2))
    after, cold = (qp(*given, upper=upper, polish=False, start=x) for x in (outside, zero))
    assert after.iterations == cold.iterations and torch.equal(after.x, cold.x)
