"""Learning a solver for a user's own problems."""

import json
import shutil
import signal
import statistics
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import load_file
from support import close, randn

import unrolled
from unrolled import algorithms, fit, unroll
from unrolled.errors import InputError, RangeWarning
from unrolled.functions import L1, Box, LeastSquares
from unrolled.operators import FiniteDifferences
from unrolled.problems import Constrained, Lasso, QuadraticProgram, TVDenoising
from unrolled.programs.files import read_programs
from unrolled.training import families, tuning
from unrolled.training.families import gathered
from unrolled.training.joining import joined_groups
from unrolled.training.tuning import scores_by_layer

QUICK = {"steps": 4, "progress": False}
RUN = ["trainer.epochs=2", "trainer.steps_per_epoch=5", "trainer.progress=false", "model.depth=3"]
OWN = [*RUN, "data._target_=my.lassos"]
MATRIX = torch.randn(8, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def lassos(count=40, scale=1.0):
    return Lasso(scale * MATRIX, scale * randn(count, 8), 0.5 * scale**2)


def error(network, problem, mean=lambda errors: errors.square().mean().sqrt()):
    exact = unrolled.solve(problem, tol=1e-10).x
    return mean((network(problem) - exact).norm(dim=1) / exact.norm(dim=1))


@pytest.fixture
def own(cli):
    shutil.copy(Path(__file__).with_name("own.py"), "my.py")
    yield
    sys.modules.pop("my", None)


@torch.no_grad()
def test_ip_admm_beats_tuned_admm_on_unseen_problems_in_any_units():
    seen, network = lassos(200), unroll(algorithms.ip_admm(), 10)
    assert fit(network, seen, loss="distance", steps=60, progress=False) is network
    errors, baseline = [], unrolled.tune(seen, algorithms.admm, loss="distance")
    for scale in (1e-4, 1.0, 1e4):
        torch.manual_seed(1)
        errors.append(error(network, unseen := lassos(scale=scale), statistics.geometric_mean))
        if scale == 1:
            assert errors[-1] < error(baseline, unseen, statistics.geometric_mean) / 1.5
    close(torch.tensor(errors) / errors[0], [1, 1, 1], 1e-3)


@pytest.mark.slow
def test_the_tuner_is_as_good_as_a_fine_grid():
    problem = lassos(scale=1e3)
    grid = [unroll(algorithms.admm(1e6 * x), 10, learn=False) for x in np.logspace(-1, 2, 25)]
    best = min(error(network, problem) for network in grid)
    assert error(unrolled.tune(problem, algorithms.admm), problem) <= 1.01 * best


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        lambda: [lassos(3) for _ in range(12)],
        lambda: (lassos(600) for _ in range(10**9)),
        lambda: lambda: lassos(600),
        lambda: [(lassos(5), randn(5, 12)), (lassos(7), randn(7, 12))],
    ],
    ids=["list", "endless", "function", "pairs"],
)
def test_problems_may_come_in_any_form(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = fit(unroll(algorithms.admm(), 2), source(), **QUICK)
    assert network[0].units is not None and not list(tmp_path.iterdir())


@pytest.mark.parametrize("loss", ["mse", lambda x, target: (x - target).square().sum(1)])
def test_targets_replace_the_solutions(loss):
    problem = lassos()
    targets = unrolled.solve(Lasso(MATRIX, problem.f.target, 3.0)).x
    network = unroll(algorithms.admm(), 4, learn=["step_size", "weight"])
    fit(network, problem, targets=targets, loss=loss, steps=30, progress=False)
    assert network.coefficients()["weight"].mean() > 2


def test_the_objective_needs_no_solutions_and_progress_is_shown(capsys):
    problem, network = lassos(scale=100.0), unroll(algorithms.admm(), 3)
    before = problem.objective(network(problem)).mean()
    fit(network, problem, loss="objective", steps=4)
    assert problem.objective(network(problem)).mean() < 0.9 * before
    assert "4/4" in capsys.readouterr().err


def test_mistakes_are_named():
    network = unroll(algorithms.admm(), 2)
    for arguments, options, cause in [
        ((algorithms.admm(), lassos()), {}, "takes a Network"),
        ((network, randn(3, 8)), {}, "must be a Problem"),
        ((network, []), {}, "no problems"),
        ((network, lassos()), {"targets": randn(40, 8)}, "shaped as the answers"),
        ((network, lassos()), {"validation": 1.0}, "validation"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit(*arguments, **options)
    with pytest.raises(InputError, match="take a problem, not a Tensor"):
        network(randn(3, 8))


def test_the_answer_to_a_constrained_problem_is_feasible():
    problem = Constrained(LeastSquares(randn(20, 8), MATRIX), Box(0.0, 0.1), x=0 * randn(20, 12))
    network = fit(unroll(algorithms.ip_admm(), 3), problem, **QUICK)
    assert problem.objective(network(problem)).isfinite().all()


@pytest.mark.slow
def test_the_plots_show_the_networks_own_numbers(tmp_path):
    problem, network = lassos(), unroll(algorithms.ip_admm(), 4)
    panels = unrolled.plot_errors(network, problem, tmp_path / "errors.png").axes
    for panel, rank in zip(panels, (20, 38, 39), strict=True):
        expected = [error(network[:k], problem, torch.msort)[rank].item() for k in range(1, 5)]
        np.testing.assert_allclose(panel.lines[-1].get_ydata(), expected, 1e-3)
    panels = unrolled.plot_coefficients(network, tmp_path / "rules.png").axes
    drawn = sorted(list(panel.lines[0].get_ydata()) for panel in panels)
    np.testing.assert_allclose(drawn, sorted(x.tolist() for x in network.coefficients().values()))
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.slow
def test_a_run_on_a_function_that_gives_problems(cli, own):
    assert "tuned ADMM" in cli("train", *OWN, "output=run")
    scores = json.loads(Path("run/results.json").read_text())["test"]
    assert scores["learned"]["distance"] < scores["untrained"]["distance"]
    assert isinstance(network := unrolled.load("run"), unrolled.Network) and len(network) == 3
    assert {"error_by_layer.png", "schedules.png"} <= {x.name for x in Path("run").iterdir()}
    cli("train", *OWN, "output=again", "start_from=run", "summary=false")
    np.save("image.npy", np.ones((8, 8)))
    words = "denoise", "image.npy", "-o", "out.npy", "--model", "run"
    assert "family of problems" in cli(*words, status=2)


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_network(cli, own, monkeypatch):
    cli("train", *OWN, "output=whole", "summary=false")
    step = unrolled.training.Learner.training_step

    def failing(self, batch):
        if self.global_step == 7:
            raise unrolled.errors.DivergenceError("stopped")
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(unrolled.training.Learner, "training_step", failing)
        cli("train", *OWN, "output=run", "summary=false", status=1)
    cli("train", "resume=run", "--allow", "my.lassos")
    torch.testing.assert_close(*(load_file(f"{x}/model.safetensors") for x in ("run", "whole")))
    learner = unrolled.training.Learner.load_from_checkpoint("run/checkpoints/last.ckpt")
    assert len(learner.model.network) == 3


@pytest.mark.slow
def test_an_ablation_has_its_report(cli, own):
    cli("train", "-m", *OWN, "model=admm,ip_admm", "output=sweep")
    report = cli("report", "sweep")
    assert all(word in report for word in ("ip_admm", "distance"))


@pytest.mark.slow
def test_two_processes_learn_a_family(cli, own):
    import subprocess

    words = ["train", *OWN, "trainer=multi_cpu", "output=run"]
    subprocess.run([sys.executable, "-m", "unrolled", *words], check=True, capture_output=True)
    scores = json.loads(Path("run/results.json").read_text())["test"]
    assert scores["learned"]["distance"] < scores["untrained"]["distance"]


def programs(count=30):
    rng = np.random.default_rng(0)
    upper = rng.random((count, 5))
    lower = np.where(np.arange(5) < 2, -np.inf, -upper)
    vectors = {"q": 3 * rng.normal(size=(count, 3)), "l": lower, "u": upper}
    return {"P": np.eye(3) + 0.5, "A": rng.normal(size=(5, 3))} | vectors


@pytest.mark.slow
def test_a_file_of_programs_trains_a_model_that_qp_takes(cli):
    np.savez("family.npz", **(data := programs()))
    assert "tuned ADMM" in cli("train", "data=qp", "data.problems=family.npz", *RUN, "output=run")
    network = unrolled.load("run")
    assert network[0].units.rows == (3, 5)
    given = data["P"], data["q"], data["A"]
    found = [unrolled.qp(*given, lower=data["l"], upper=data["u"], model=x) for x in ("run", None)]
    close(found[0].x, found[1].x, 1e-6)
    assert "data.problems=FILE" in cli("train", "data=qp", status=2)


@pytest.mark.parametrize("form", ["mat", "folder of mat", "folder with G and h"])
def test_programs_are_read_from_each_layout(form, tmp_path):
    data, source = programs(3), tmp_path
    P, A, q, lower, upper = data.values()
    if form == "mat":
        scipy.io.savemat(source := tmp_path / "family.mat", data | {"P": scipy.sparse.csc_array(P)})
    for i in range(3):
        if form == "folder of mat":
            own = {key: data[key][i].clip(-1e20) for key in "qlu"}
            scipy.io.savemat(tmp_path / f"{i}.mat", data | own, oned_as="column")
        elif form != "mat":
            G, h = np.vstack([A, -A[2:]]), np.r_[upper[i], -lower[i, 2:]]
            np.savez(tmp_path / f"{i}.npz", P=P, q=q[i], G=G, h=h, A=None, lb=np.full(3, -99))
    (problem,) = read_programs(source, 10**6)
    assert problem.A.matrix.ndim == 2
    close(
        unrolled.solve(problem, tol=1e-8).x, unrolled.qp(P, q, A, lower=lower, upper=upper).x, 1e-5
    )


@pytest.mark.slow
def test_a_bad_file_of_programs_is_named(cli):
    data = programs()
    for change, cause in [
        ({"q": None}, "it has no q"),
        ({"l": data["u"] + 1}, "above the upper bound"),
        ({"P": -data["P"]}, "indefinite"),
        ({"P": scipy.sparse.csc_array(data["P"])}, "pickled object"),
    ]:
        np.savez("bad.npz", **data | change)
        assert cause in cli("train", "data.problems=bad.npz", status=2)
    Path("bad.mat").write_text("nothing")
    assert "bad.mat" in cli("train", "data.problems=bad.mat", status=2)


def test_the_default_loss_is_the_root_mean_square():
    problem, network = lassos(), unroll(algorithms.admm(), 2)
    batch = problem, unrolled.solve(problem, tol=1e-10).x
    loss = unrolled.training.Learner(network, "rms_distance").loss_and_output(batch)[0]
    close(loss.exp(), error(network, problem), 1e-8)


def test_fit_reports_the_tail_and_the_violation(capsys):
    problem = QuadraticProgram(torch.eye(12).double(), 3 * randn(20, 12), MATRIX, upper=0.5)
    network = fit(unroll(algorithms.admm(), 2), problem, steps=2)
    assert "95th percentile" in capsys.readouterr().err
    with torch.no_grad():
        worst = (network(problem) @ MATRIX.T - 0.5).max().item()
    scores = scores_by_layer(network, gathered(problem, None, solved=True))[-1]
    assert worst > 0 and scores["violation"] == pytest.approx(worst)


def terraces(length=20, weight=1.0, unit=1.0):
    b = unit * randn(30, length).cumsum(1)
    return Constrained(LeastSquares(b), L1(unit * weight), FiniteDifferences(1), x=b)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"length": 8}, "8 entries"), ({"weight": 1e-3}, "weaker"), ({"unit": 1e5}, None)],
)
def test_a_saved_network_warns_once_of_an_unlike_problem(change, cause, tmp_path):
    unrolled.save(fit(unroll(algorithms.admm(), 4), terraces(), **QUICK), tmp_path / "a")
    network = unrolled.load(tmp_path / "a")
    network(terraces())
    with pytest.warns(RangeWarning, match=cause) if cause else nullcontext():
        network(terraces(**change))
    network(terraces(**change))  # a second warning would be an error here


@pytest.mark.parametrize(
    "make",
    [
        lambda: Lasso(MATRIX, randn(1, 8), torch.rand(()).item()),
        lambda: Lasso(randn(8, 12), randn(2, 8), 0.3),
        lambda: QuadraticProgram(torch.eye(12).double(), randn(12), MATRIX, upper=randn(8)),
        lambda: terraces().select_samples(torch.tensor([0])),
    ],
)
def test_single_problems_are_joined_into_the_same_problems(make):
    singles, network = [make() for _ in range(5)], unroll(algorithms.admm(), 3)
    ((whole, numbers),) = joined_groups(singles)
    assert numbers == list(range(5))
    close(network(whole), torch.cat([network(each) for each in singles]), 1e-9)


def test_problems_that_differ_in_kind_are_not_joined():
    singles = [terraces(weight=x).select_samples(torch.tensor([0])) for x in (1.0, 2.0, 1.0)]
    assert [numbers for _, numbers in joined_groups(singles)] == [[0, 2], [1]]


@pytest.mark.parametrize(
    "problem",
    [
        lambda: lassos(4),
        lambda: TVDenoising(randn(2, 1, 6, 6), 0.3),
        lambda: QuadraticProgram(torch.eye(12).double(), randn(3, 12), MATRIX, upper=0.1),
    ],
)
def test_targets_from_an_applications_solver_are_the_solutions(problem):
    (batch,) = gathered(problem := problem(), None, solved=True)
    close(batch.target, unrolled.solve(problem, algorithms.relaxed_admm(), tol=1e-12).x, 1e-4)


@pytest.mark.slow
def test_a_sweep_shares_its_targets_and_baselines_and_skips_finished_jobs(cli, own, monkeypatch):
    calls = []
    for module, name in ((families, "_solutions"), (tuning, "tuned")):
        usual = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, f=usual, n=name: calls.append(n) or f(*x))
    words = "train", "-m", *OWN, "seed=0,1", "trainer.epochs=1", "output=sweep"
    cli(*words)
    assert calls.count("tuned") == 2 and calls.count("_solutions") == 2  # of one job
    assert cli(*words).count("finished already") == 2 and len(calls) == 4


@pytest.mark.slow
def test_a_familys_run_is_exported_with_its_data_as_inputs(cli, own):
    cli("train", *OWN, "output=run", "summary=false")
    assert "module()(target)" in cli("export", "run", "-o", "a.pt2", "--allow", "my.lassos")
    problem = sys.modules["my"].lassos()
    found = torch.export.load("a.pt2").module()(problem.f.target)
    torch.testing.assert_close(found, unrolled.load("a.pt2")(problem), atol=1e-4, rtol=1e-3)
    assert "--problems" in cli("export", "a.pt2", "-o", "b.pt2", status=2)


@pytest.mark.parametrize("is_terminated", [False, True])
def test_a_signal_ends_fit_as_it_would_any_call(is_terminated, monkeypatch):
    from lightning.pytorch.utilities.exceptions import SIGTERMException

    def loss(output, target):
        if output.requires_grad:
            raise SIGTERMException if is_terminated else KeyboardInterrupt
        return (output - target).square().mean()

    seeded, handlers = [], []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    monkeypatch.setattr(signal, "signal", lambda *pair: handlers.append(pair))
    problem = unrolled.problems.Lasso(torch.randn(4, 6), torch.randn(8, 4), 0.5)
    network = unrolled.unroll(unrolled.algorithms.admm(), 1)
    with pytest.raises(SystemExit if is_terminated else KeyboardInterrupt) as caught:
        unrolled.fit(network, problem, loss=loss, steps=2, progress=False)
    assert not seeded
    if is_terminated:
        assert caught.value.code == 143
    else:
        assert handlers[-1] == (signal.SIGINT, signal.getsignal(signal.SIGINT))
