"""Compiled solvers against CVXPY, and as their users call them."""

import copy
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import stand_in
import torch
from families import FAMILIES, N, drawn, program, program_data, wide_box
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support import close

import unrolled
from unrolled import functions as F
from unrolled import operators as O
from unrolled.compiled import learning
from unrolled.compiled.reading import read
from unrolled.compiled.trials import ActiveSetTrial, SplittingTrial
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.problems import Constrained, QuadraticProgram

VECTORS = ("q", "lower", "upper")


@cache
def solver_of(name):
    return unrolled.compile(FAMILIES[name]().problem, tol=1e-8, learn=False)


def vectors(seed=1, count=24, **options):
    return {key: program_data(count, seed, **options)[key] for key in VECTORS}


@pytest.mark.parametrize("name", FAMILIES)
def test_it_agrees_with_cvxpy_on_unseen_problems_with_no_help_from_the_sure_method(
    name, monkeypatch
):
    solver, unseen = solver_of(name), FAMILIES[name](9, 1)
    if name != "linear program":
        monkeypatch.setattr("unrolled.compiled.finishing._finisher", None)
    found, (x, objective) = solver(unseen.problem), unseen.exact()
    assert (
        (found.status == "solved").all()
        and found.converged.all()
        and (found.residual <= 1e-8).all()
    )
    close(found.x[:3], x, 1e-4)
    close(found.objective[:3], objective, 1e-6)
    assert (
        found.gap if unseen.problem.has_gap else unseen.problem.residual(found.estimate)
    ).max() < 1e-4
    close(solver(unseen.problem.select_samples(torch.tensor([4]))).x[0], found.x[4], 1e-6)


def test_the_inputs_are_the_data_with_a_batch_axis():
    assert solver_of("program").inputs == {"q": (N,), "lower": (11,), "upper": (11,)}
    assert solver_of("changing").inputs["A"] == (11, N)
    assert solver_of("lasso").inputs == {"b": (10,), "weight": ()}
    assert solver_of("columns").inputs == {"target": (2, 3)}
    lasso, x = FAMILIES["lasso"](3, 1).problem, FAMILIES["lasso"](3, 1).exact()
    found = solver_of("lasso")(b=lasso.f.target.numpy(), weight=lasso.weight.numpy())
    assert np.allclose(found.x, x[0], atol=1e-5) and np.allclose(found.objective, x[1])
    assert (found.x == 0).any() and (solver_of("lasso")(lasso).gap < 1e-7).all()


def test_it_answers_in_kind():
    solver, data = solver_of("program"), vectors()
    batch, one = solver(**data), solver(**{key: x[3] for key, x in data.items()})
    assert isinstance(one, unrolled.Solution) and type(one.x) is type(batch.dual) is np.ndarray
    assert one.x.shape == (N,) and one.status == "solved" and one.iterations == batch.iterations[3]
    assert np.array_equal(one.x, batch.x[3]) and one.objective == batch.objective[3]
    single = solver(**{key: torch.tensor(x).float().reshape(2, 12, -1) for key, x in data.items()})
    assert single.x.dtype == torch.float32 and single.status.shape == (2, 12)
    assert np.allclose(single.x.reshape(24, N), batch.x, atol=1e-4)
    awkward = {
        "q": data["q"][3].tolist(),
        "lower": data["lower"][3].astype(">f8"),
        "upper": data["upper"].T.copy()[:, 3],
    }
    assert np.array_equal(solver(**awkward).x, one.x)
    assert np.array_equal(solver(**data | {"q": data["q"][3]}).x[3], one.x)


def test_an_answer_does_not_change_with_its_inputs_or_with_later_calls():
    solver, b = solver_of("terraces"), drawn(2, 1, N).numpy()
    expected = solver(target=b[0].copy())
    own = b[0].copy()
    first = solver(target=own)
    own[:] = b[1]
    solver(target=own)
    assert np.array_equal(first.x, expected.x) and first.objective == expected.objective


@pytest.mark.parametrize("name", ["program", "blocks"])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_status_is_true_far_outside_the_family(name, unit):
    solver, problem = solver_of(name), FAMILIES[name](4, 1).problem
    if name == "program":
        found = solver(**{key: unit * x for key, x in vectors(1, 4).items()})
        expected = unit * solver(problem).x.numpy()
    else:
        found, b = solver(target=unit * problem.f.target.numpy(), tol=1e-7), unit * problem.f.target
        expected = unrolled.solve(
            Constrained(F.LeastSquares(b), problem.g, problem.A, x=b), tol=1e-9
        ).x.numpy()
    assert (found.status == "solved").all()
    assert np.abs(found.x - expected).max() < 1e-4 * np.abs(expected).max()


def test_each_sample_has_its_own_status():
    data = vectors()
    data["lower"][2, :N], data["upper"][2, :N] = 0, 0
    data["lower"][2, -1], data["upper"][2, -1] = 1, 2
    with pytest.warns(ConvergenceWarning, match="1 of 24 .* infeasible"):
        found = solver_of("program")(**data)
    assert (
        found.status[2] == "infeasible"
        and found.converged.sum() == 23
        and found.objective[2] == np.inf
    )
    data = vectors(rank=0)
    data["lower"][5], data["upper"][5] = -np.inf, np.inf
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert np.flatnonzero(solver_of("linear program")(**data).status == "unbounded") == [5]


def test_bounds_that_were_equal_in_training_may_part():
    unseen = program(5, 1)
    close(solver_of("equations")(unseen.problem).x[:3], unseen.exact()[0], 1e-5)


@pytest.mark.parametrize("name", ["program", "blocks"])
def test_a_warm_start_saves_iterations_and_a_bad_one_does_no_harm(name):
    solver, problem = solver_of(name), FAMILIES[name](9, 1).problem
    cold = solver(problem)
    for start in (cold, cold.estimate):
        warm = solver(problem, start=start)
        assert warm.iterations.sum() < cold.iterations.sum() / 2
    close(
        solver(
            problem, start=unrolled.problems.Estimate(1e9 * cold.x, None, -1e12 * cold.dual - 5)
        ).x,
        cold.x,
        1e-5,
    )
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        assert solver(problem, max_iterations=1).iterations.max() == 1


@pytest.mark.parametrize(
    "name",
    ["program", "equations", "changing", "lasso", "blocks", "columns", "simplex", "elastic net"],
)
def test_gradients_agree_with_finite_differences(name):
    solver, family = solver_of(name), FAMILIES[name](2, 1).problem
    if isinstance(family, QuadraticProgram):
        given = {"q": family.f.q, "upper": family.g.upper} | (
            {"A": family.A.matrix} if name == "changing" else {}
        )
        room = (family.g.upper - family.g.lower).clamp(max=9)
        fixed = {"P": family.f.root.square.matrix} if name == "changing" else {}
    else:
        given, fixed = dict(zip(solver.inputs, (family.f.target, family.weight), strict=False)), {}

    def outputs(*values):
        named = dict(zip(given, values, strict=True))
        named |= {"lower": named["upper"] - room} if "upper" in named else {}
        found = solver(**named, **fixed, tol=1e-11)
        return found.x, found.objective

    inputs = [x.clone().requires_grad_() for x in given.values()]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def test_a_problem_keeps_the_gradient_of_its_shared_matrix():
    data = {key: torch.tensor(x) for key, x in program_data(3, 1).items()}
    data["A"].requires_grad_()
    found, expected = solver_of("program")(QuadraticProgram(**data)).x, unrolled.qp(**data).x
    close(*(torch.autograd.grad(x.square().sum(), data["A"])[0] for x in (found, expected)), 1e-6)


def test_matrices_may_come_as_a_list_with_one_pattern():
    solver, data = solver_of("changing, sparse"), program_data(4, 1, by_sample=True, equations=1)
    listed = data | {key: list(map(scipy.sparse.csc_array, data[key])) for key in "PA"}
    close(unrolled.qp(**listed).x, solver(**listed).x, 1e-6)
    close(unrolled.qp(**data).x, solver(**listed).x, 1e-6)
    with pytest.raises(InputError, match="indefinite"):
        solver(**data | {"P": -data["P"]})


def test_a_large_batch_of_sparse_matrices_stays_sparse(monkeypatch):
    monkeypatch.setattr("unrolled.programs.data._MOST_DENSE", 0)
    seen, unseen = (FAMILIES["changing, sparse"](*x) for x in ((8, 0), (3, 1)))
    solver, expected = unrolled.compile(seen.problem, learn=False), unseen.exact()[0]
    assert seen.problem.A.matrix.is_sparse
    for found in (solver(unseen.problem), unrolled.solve(unseen.problem, tol=1e-7)):
        close(found.x, expected, 1e-4)
    close(
        unrolled.solve(unseen.problem, unrolled.default_method(unseen.problem), tol=1e-6).x,
        expected,
        1e-3,
    )
    with pytest.raises(InputError, match="outside the pattern"):
        solver(**program_data(3, 1, by_sample=True) | {"A": np.ones((11, N))})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": np.full(N, np.nan)}, "q contains NaN"),
        ({"q": np.full(N, np.inf)}, "q contains NaN or infinite"),
        ({"upper": np.r_[np.full(10, 50.0), np.nan]}, "upper contains NaN"),
        ({"lower": np.r_[np.nan, np.full(10, -50.0)]}, "lower contains NaN"),
        ({"lower": np.full(11, 99.0)}, "no number lies between"),
        ({"q": np.zeros(N + 1)}, r"q must have shape \(6,\)"),
        ({"q": np.zeros((2, N)), "upper": np.ones((3, 11))}, "batches differ"),
        ({"P": np.eye(N)}, "no input 'P'; the inputs are q, lower, upper"),
        ({"q": None}, "'q' is missing"),
        ({"q": np.zeros(N, complex)}, "must be real"),
        ({"start": np.zeros(2)}, "start must have shape"),
        ({"tol": -1.0}, "tol must be a positive"),
    ],
)
def test_bad_input_is_named_and_spoils_no_later_call(change, message):
    solver, one = solver_of("program"), {key: x[0] for key, x in vectors().items()}
    before = solver(**one)
    with pytest.raises(InputError, match=message):
        solver(**one | change)
    assert np.array_equal(solver(**one).x, before.x)


def test_a_nan_spoils_neither_the_lanes_nor_later_calls():
    solver, b = solver_of("blocks"), drawn(20, 1, N).numpy()
    before = solver(target=b).x
    with pytest.raises(InputError, match="target contains NaN"):
        solver(target=np.where(np.arange(20)[:, None] == 3, np.nan, b))
    assert np.array_equal(solver(target=b).x, before)
    assert np.array_equal(solver(target=b[::-1]).x[::-1], before)
    with pytest.raises(InputError, match="negative"):
        solver_of("lasso")(b=np.ones(10), weight=-1.0)


def test_a_problem_of_another_family_is_refused():
    data = program_data(3, 1)
    with pytest.raises(InputError, match="P is not the matrix"):
        solver_of("program")(QuadraticProgram(**data | {"P": 2 * data["P"]}))
    with pytest.raises(InputError, match="is for 6 unknowns and 11 rows, not 6 unknowns and 6"):
        solver_of("program")(FAMILIES["box"]().problem)
    with pytest.raises(InputError, match="another kind"):
        solver_of("box")(FAMILIES["simplex"]().problem)
    b = drawn(2, 1, N)
    tighter = Constrained(F.LeastSquares(b), F.Box(0.0, 0.1), x=b)
    close(solver_of("box")(tighter).x, b.clamp(0, 0.1))


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"f": F.Huber()}, "quadratic or linear f, not Huber"),
        ({"g": F.Logistic(torch.ones(2, N).double())}, "Logistic as g"),
        ({"g": F.L1() + F.Box(0.0)}, r"L1 \+ Box as g"),
        ({"B": O.Dense(torch.eye(N).double())}, "B to be the identity"),
    ],
)
def test_what_cannot_be_compiled_is_named(parts, name):
    b = drawn(2, 0, N)
    with pytest.raises(NotApplicableError, match=name):
        unrolled.compile(Constrained(**{"f": F.LeastSquares(b), "g": F.L1()} | parts, x=b))


@pytest.mark.parametrize("name", FAMILIES)
def test_it_is_saved_and_copied_whole(name, tmp_path):
    solver, problem = solver_of(name), FAMILIES[name](5, 1).problem
    unrolled.save(solver, tmp_path / "solver.safetensors")
    for twin in (
        unrolled.load(tmp_path / "solver.safetensors"),
        pickle.loads(pickle.dumps(solver)),
        copy.deepcopy(solver),
    ):
        assert twin.inputs == solver.inputs and repr(twin) == repr(solver)
        close(twin(problem).x, solver(problem).x, 1e-9)


@pytest.mark.slow
def test_a_damaged_file_never_reaches_a_kernel(tmp_path):
    path, refused = tmp_path / "solver.safetensors", 0
    unrolled.save(solver_of("blocks"), path)
    with safe_open(path, "pt") as file:
        notes = file.metadata()
    tensors = load_file(path)
    for name, x in tensors.items():
        for damaged in (
            (x[..., :-1], x + 10**6)[: 1 + (x.dtype == torch.int64)] if x.numel() else ()
        ):
            save_file(tensors | {name: damaged.contiguous()}, tmp_path / "damaged", notes)
            try:
                assert unrolled.load(tmp_path / "damaged")(target=np.ones(N)).converged
            except InputError:
                refused += 1
    assert refused > len(tensors) / 2


def test_threads_share_a_solver_and_a_batch(threads):
    for name, data in (
        ("program", vectors(1, 600)),
        ("blocks", {"target": drawn(600, 1, N).numpy()}),
    ):
        solver = solver_of(name)
        expected = solver(**data).x
        threads(2)
        with ThreadPoolExecutor(4) as pool:
            parts = pool.map(
                lambda s, f=solver, d=data: f(**{key: x[s::8] for key, x in d.items()}).x, range(8)
            )
            assert all(np.array_equal(x, expected[s::8]) for s, x in enumerate(parts))
        assert np.array_equal(solver(**data).x, expected)


def test_ctrl_c_stops_a_long_batch(monkeypatch, threads):
    solver, b, finished = solver_of("blocks"), drawn(200_000, 1, N).numpy(), []
    monkeypatch.setattr("unrolled._native.threads.LONGEST_CALL", 3e7)
    engine, usual = solver._runner.engine, solver._runner.engine.on_flat

    caller = threading.get_ident()

    def counted(*arguments):
        finished.append(threading.get_ident())
        if finished[-1] == caller:  # the one thread that Python interrupts
            raise KeyboardInterrupt
        time.sleep(0.01)
        return usual(*arguments)

    monkeypatch.setattr(engine, "on_flat", counted)
    threads(2)
    with pytest.raises(KeyboardInterrupt):
        solver(target=b)
    assert len(finished) < 100


@pytest.mark.parametrize(
    "name",
    [
        "program",
        pytest.param("singular", marks=pytest.mark.slow),
        "changing",
        "lasso",
        "blocks",
        "columns",
    ],
)
def test_on_a_gpu_it_gives_the_same_answers_there(name, monkeypatch):
    solver, problem = solver_of(name), FAMILIES[name](5, 1).problem
    expected = solver(problem).x
    if name in ("program", "blocks", "columns"):
        monkeypatch.setattr("unrolled.compiled.finishing._finisher", None)
    with stand_in.cuda():
        found = solver(problem.to("cuda"))
        assert found.x.is_cuda and found.dual.is_cuda and found.iterations.is_cuda
        x, status = found.x.cpu(), found.status
    close(x, expected, 1e-5)
    assert (status == "solved").all()


def test_with_no_kernels_the_sure_method_serves(monkeypatch):
    monkeypatch.setattr("unrolled._native.availability._failed", {"Numba"})
    for name in ("program", "blocks"):
        family = FAMILIES[name](3, 1)
        close(unrolled.compile(family.problem, tol=1e-8)(family.problem).x, family.exact()[0], 1e-4)


@pytest.mark.parametrize("name", ["box", "blocks"])
def test_learning_is_kept_only_where_it_gains(name, monkeypatch, capsys):
    monkeypatch.setattr(learning, "_CYCLES", 2e9)
    seen, unseen = (FAMILIES[name](200, seed).problem for seed in (0, 1))
    for problem in (seen, unseen) if name == "box" else ():
        problem.f.target *= 0.01
    tuned, learned = (unrolled.compile(seen, learn=x) for x in (False, True))
    close(learned(unseen).x, tuned(unseen).x, 1e-4)
    trial = (ActiveSetTrial if name == "box" else SplittingTrial)(read(unseen)[0], None, 1e-6)
    before, after = (trial.cost(x._runner.method, np.arange(200)) for x in (tuned, learned))
    if name == "blocks":
        assert "learning is kept" in capsys.readouterr().err and after < 0.95 * before
    else:  # no row is ever active
        assert "learning is left out" in capsys.readouterr().err and after == before
    assert torch.equal(unrolled.compile(seen, progress=False)(unseen).x, learned(unseen).x)


@pytest.mark.parametrize("name", ["lasso", "terraces", "columns"])
def test_a_solution_of_zero_is_solved(name):
    problem = FAMILIES[name](3, 1).problem
    problem.f.target *= 1e-3
    found = solver_of(name)(problem)
    assert found.converged.all() and problem.A(found.x).abs().max() < 1e-12


@pytest.mark.slow
def test_layers_guess_the_active_rows_where_most_are_active():
    root = drawn(60, 7, 50)
    P, A = root.T @ root / 60 + 0.01 * torch.eye(50), torch.eye(50).double()
    seen, unseen = (
        QuadraticProgram(P, 3 * drawn(200, x, 50), A, lower=-1, upper=1) for x in (0, 1)
    )
    solver = unrolled.compile(seen, progress=False)
    assert "layers, then an active-set method" in repr(solver)
    close(solver(unseen).x, unrolled.solve(unseen, tol=1e-9).x, 1e-7)


@pytest.mark.slow
def test_the_command_compiles_a_run_or_a_file(cli):
    data = program_data(40)
    np.savez("family.npz", P=data["P"], q=data["q"], A=data["A"], l=data["lower"], u=data["upper"])
    assert "active-set" in cli("compile", "family.npz", "-o", "a.safetensors", "--no-learn")
    assert "--overwrite" in cli("compile", "family.npz", "-o", "a.safetensors", status=2)
    assert "not a family's network" in cli(
        "compile", "a.safetensors", "-o", "b.safetensors", status=2
    )
    brief = ["model.depth=3", "trainer.epochs=1", "trainer.steps_per_epoch=2", "output=run"]
    assert "compiled, µs to 1e-6" in cli("train", "data=qp", "data.problems=family.npz", *brief)
    assert "compiled, µs to 1e-6" in cli("report", "run")
    assert "3 layers, then" in cli("compile", "run", "-o", "b.safetensors", "--no-learn")
    cli("compile", "run", "-o", "c.safetensors", "--layers-only")
    problem = program(5, 1).problem
    close(
        unrolled.load("b.safetensors")(problem).x, unrolled.load("a.safetensors")(problem).x, 1e-7
    )
    close(unrolled.load("c.safetensors")(problem).x, unrolled.load("run")(problem).detach(), 1e-7)


@pytest.mark.parametrize("name", ["program", "layers", "cones"])
def test_a_stored_solver_gives_its_stored_answers(name):
    folder = Path(__file__).parents[1] / "fixtures"
    solver = unrolled.load(folder / f"solver_{name}-v5.safetensors")
    stored = load_file(folder / "solver_outputs-v5.safetensors")
    found = solver(**{key: stored[f"{name}.{key}"] for key in solver.inputs})
    close(found.variables["x"] if name == "cones" else found.x, stored[f"{name}.answer"], 1e-5)
    close(found.objective, stored[f"{name}.objective"], 1e-5)


def test_one_tensor_takes_the_quick_way_to_the_same_answer(monkeypatch):
    problem = FAMILIES["terraces"](3, 1).problem
    solver, b = solver_of("terraces"), problem.f.target
    expected = solver(problem)
    monkeypatch.setattr("unrolled.compiled.direct.Direct.on_batch", None)
    posed = solver(Constrained(F.LeastSquares(b[:1]), F.L1(0.8), O.FiniteDifferences(1), x=b[:1]))
    assert torch.equal(posed.x, expected.x[:1]) and torch.equal(
        posed.objective, expected.objective[:1]
    )
    assert torch.equal(solver(target=b[1]).x, expected.x[1]) and posed.status.tolist() == ["solved"]


@pytest.mark.parametrize("width", [1e4, 1e8])
def test_a_wide_box_hides_no_contradiction(width):
    problem, lower = wide_box(width)
    with pytest.warns(ConvergenceWarning, match="1 of 2 .* infeasible"):
        found = unrolled.compile(problem, learn=False)(lower=lower)
    assert found.status.tolist() == ["solved", "infeasible"]
