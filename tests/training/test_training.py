import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from support import REFUSED, close, config

import unrolled
from unrolled._utils.resources import CONFIGS
from unrolled.imaging.data.photographs import split_folder
from unrolled.models import TaskSpec
from unrolled.models._spec import ALGORITHMS
from unrolled.sparse.training.vectors import SparseBatches
from unrolled.training import Learner
from unrolled.training.config import FAMILIES
from unrolled.training.parts import prepare, untrained_network

TRAIN_PY = str(Path(__file__).parents[2] / "train.py")
BRIEF = ["trainer.epochs=2", "trainer.steps_per_epoch=4", "trainer.accelerator=cpu"]
BRIEF += ["trainer.learning_rate=0.05", "data.held_out_batches=1"]
BRIEF += ["model.depth=3", "data.batch_size=2", "data.validation_size=2", "output=run"]
SMALL_IMAGES = [*BRIEF, "data.patch=12", "data.validation_patch=16"]
TOO_LIGHT = ["data.weight=0.01", "schedule.learn=[]", "schedule.learn_weight=true"]
SMALL_VECTORS = [*BRIEF, "data=sparse", "data.rows=20", "data.columns=40"]


def metrics(folder):
    with Path(folder, "metrics.csv").open() as file:
        return [
            {key: float(value or "nan") for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


@pytest.mark.parametrize(
    "choice", [f"{p.parent.name}={p.stem}" for p in sorted(CONFIGS.glob("*/*.yaml"))]
)
def test_every_config_builds(choice):
    built = config(choice)
    if built.data.task in FAMILIES:
        network = untrained_network(built)
    else:
        network = unrolled.models.build(built.task_spec(), built.network_spec()).network
    assert len(network) == built.model.depth


def test_every_algorithm_has_a_config():
    assert {path.stem for path in (CONFIGS / "model").iterdir()} == set(ALGORITHMS)


def test_a_run_leaves_one_complete_folder_and_a_model_that_works(cli):
    printed = cli("train", *SMALL_IMAGES, "logger=tensorboard")
    assert all(word in printed for word in ("untrained", "tuned ADMM", "learned", "--model run"))
    assert [path.name for path in Path().iterdir()] == ["run"]
    assert {path.name for path in Path("run").iterdir()} == {
        *("config.yaml", "metrics.csv", "results.json", "model.safetensors"),
        *("checkpoints", "tensorboard", "examples.png", "error_by_layer.png", "schedules.png"),
    }
    assert "${" not in Path("run/config.yaml").read_text()
    scores = json.loads(Path("run/results.json").read_text())["test"]
    assert scores["learned"]["objective_error"] < scores["untrained"]["objective_error"]
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 8
    noisy = 0.5 + 0.1 * torch.randn(20, 20)
    assert unrolled.denoise(noisy, 0.1, model="run").std() < 0.05


@pytest.mark.parametrize(
    "overrides",
    [
        [*SMALL_VECTORS, "loss=mse", "model=freed_ip_admm", "schedule.learn_weight=true"],
        [*SMALL_IMAGES, "loss=mse", "loss.every=1", "schedule=tied", "data.channels=3", *TOO_LIGHT],
        [*SMALL_IMAGES, "loss=gap", "model=linearised_admm"],
        [*SMALL_IMAGES, "loss=mse", "trainer.gradient=implicit", *TOO_LIGHT],
        [*SMALL_IMAGES, "experiment=mri", "trainer.precision=bf16-mixed"],
    ],
)
def test_training_lowers_the_validation_loss(cli, overrides):
    cli("train", *overrides, "summary=false")
    assert metrics("run")[-1]["val_loss"] < metrics("run")[0]["val_loss"]


@pytest.mark.slow
def test_a_gated_network_trains_resumes_and_denoises(cli, monkeypatch):
    small = ["experiment=blind", *BRIEF, "data.patch=16", "data.validation_patch=32"]
    small += ["model.filters=24", "model.depth=2", "trainer.learning_rate=0.01"]
    assert "tuned ADMM" in cli("train", *small, "output=whole")
    assert metrics("whole")[-1]["val_loss"] < metrics("whole")[0]["val_loss"]
    healthy = Learner.loss_and_output
    with monkeypatch.context() as patch:
        patch.setattr(
            Learner,
            "loss_and_output",
            lambda self, *given: (
                healthy(self, *given)[0] * (torch.nan if self.global_step == 6 else 1),
                given[0].clean,
            ),
        )
        cli("train", *small, "summary=false", status=1)
    cli("train", "resume=run")
    whole, resumed = (Path(name, "model.safetensors").read_bytes() for name in ("whole", "run"))
    assert whole == resumed
    assert unrolled.denoise(0.5 + 0.1 * torch.randn(3, 40, 41), model="run").std() < 0.092


@pytest.mark.slow
def test_colour_is_added_to_a_grey_run_and_leaves_its_results_as_they_were(cli):
    small = [*SMALL_IMAGES, "model.filters=4", "model.filter_size=3", "summary=false"]
    cli("train", "experiment=filters", *small, "output=grey")
    cli("train", "experiment=filters-colour", *small, "start_from=grey")
    before, after = unrolled.load("grey"), unrolled.load("run")
    image = torch.rand(1, 3, 9, 9)
    assert torch.equal(before(image[:, :1], 0.1), after(image[:, :1], 0.1))
    assert metrics("run")[-1]["val_loss"] < metrics("run")[0]["val_loss"]
    again = ["experiment=filters-colour", *small, "start_from=run", "output=again"]
    assert "nothing to train" in cli("train", *again, status=2)
    assert "ties them" in cli("train", *again, "schedule.tied=[analysis]", status=2)


def test_fine_tuning_begins_where_the_earlier_run_ended(cli):
    cli("train", *SMALL_IMAGES, "summary=false", "output=first")
    cli("train", *SMALL_IMAGES, "summary=false", "start_from=first")
    assert metrics("run")[0]["val_loss"] == min(row["val_loss"] for row in metrics("first"))
    assert metrics("run")[-1]["val_loss"] != metrics("run")[0]["val_loss"]


@pytest.mark.slow
def test_a_run_is_fixed_by_its_seed_whatever_the_workers_or_recomputation(cli):
    def weights(name, *overrides):
        cli("train", *SMALL_IMAGES, "summary=false", f"output={name}", *overrides)
        return torch.cat([w.flatten() for w in load_file(f"{name}/model.safetensors").values()])

    first = weights("a")
    assert torch.equal(first, weights("b", "data.workers=1"))
    close(weights("c", "trainer.gradient=checkpoint"), first, 1e-4)
    assert not torch.equal(first, weights("d", "seed=1"))


@pytest.mark.slow
def test_one_multirun_trains_every_algorithm_that_applies(cli):
    sizes = ["++data.patch=8", "++data.validation_patch=8", "++data.rows=10", "++data.columns=20"]
    sizes += ["model.depth=3", "trainer.epochs=1", "trainer.steps_per_epoch=2", "data.batch_size=4"]
    cli("train", "experiment=every_algorithm", "output=all", *sizes)
    finished = [path.parent for path in Path("all").glob("*/results.json")]
    assert len(finished) == 2 * len(ALGORITHMS) - len(REFUSED)
    assert all(np.isfinite(list(metrics(run)[-1].values())).all() for run in finished)
    assert cli("report", "all").count("does not apply") == len(REFUSED)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(cli):
    overrides = [*SMALL_IMAGES, "trainer.epochs=12", "summary=false"]
    process = subprocess.Popen([sys.executable, TRAIN_PY, *overrides], stderr=subprocess.DEVNULL)
    while process.poll() is None and not Path("run/checkpoints/last.ckpt").exists():
        time.sleep(0.002)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert 1 < len(metrics("run")) < 13
    cli("train", "resume=run")
    cli("train", *overrides, "output=unbroken")
    for name in ("model.safetensors", "metrics.csv"):
        assert Path("run", name).read_bytes() == Path("unbroken", name).read_bytes()
    cli("train", "resume=run")
    assert (
        Path("run/model.safetensors").read_bytes()
        == Path("unbroken/model.safetensors").read_bytes()
    )
    assert "another config" in cli("train", *overrides, "seed=5", status=2)


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(cli, monkeypatch):
    healthy = Learner.loss_and_output

    def failing(self, *given):
        loss, output = healthy(self, *given)
        return loss * (torch.nan if self.global_step == 6 else 1), output

    monkeypatch.setattr(Learner, "loss_and_output", failing)
    assert "loss became nan at step 6" in cli("train", *SMALL_IMAGES, status=1)
    checkpoint = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 4
    assert all(value.isfinite().all() for value in checkpoint["state_dict"].values())


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_resuming_runs_no_pickled_code(cli):
    cli("train", *SMALL_IMAGES, "summary=false")
    torch.save({"unrolled": Touch()}, "run/checkpoints/last.ckpt")
    assert "more than tensors" in cli("train", "resume=run", status=2)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["model.dept=3"], "unknown config key model.dept"),
        (["+trainer.speed=3"], "unknown config key trainer.speed"),
        (["+model.options.speed=3"], "no option 'speed'"),
        (["model=adm"], "Choose from: accelerated_admm"),
        (["model.depth=deep"], "model.depth"),
        (["model.depth=0"], "depth"),
        (["data.sigma=25"], "25/255"),
        (["data.weight=-1"], "negative"),
        (["schedule.learn=[beta]"], "cannot learn 'beta'"),
        (["model=guler_first"], "does not apply to data=tv: Güler"),
        (["data.root=empty"], "holds no images"),
        (["data.root=missing"], "no such folder"),
        (["trainer.gradient=implicit"], "loss=mse"),
        (["start_from=filters", "model=ip_admm"], "is linearised_admm for data=tv, not ip_admm"),
        (["experiment=filters", "model.depth=2", "start_from=filters"], "does not fit"),
        (["experiment=filters-colour"], "add start_from"),
        (["model.shrinkage=colour_spline"], "needs filters"),
        (["resume=empty"], "not a run"),
        (["seed=1,2"], "Ambiguous"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(cli, overrides, cause):
    Path("empty").mkdir()
    printed = cli("train", *overrides, status=2)
    assert cause in printed and len(printed.splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["empty"]


@pytest.mark.slow
def test_a_parallel_sweep_gives_the_models_of_a_serial_one(cli):
    sweep = ["-m", *SMALL_IMAGES, "summary=false", "seed=0,1"]
    subprocess.run([sys.executable, TRAIN_PY, *sweep, "launcher=parallel"], check=True, timeout=200)
    cli("train", *sweep, "output=serial")
    for job in "01":
        ours, theirs = (load_file(f"{root}/{job}/model.safetensors") for root in ("run", "serial"))
        close(*(torch.stack(list(each.values())) for each in (ours, theirs)), 1e-5)


def test_multirun_with_ddp_is_refused_with_the_way_to_do_it(cli):
    assert "launcher=slurm" in cli("train", "-m", "trainer=multi_cpu", "seed=0,1", status=2)
    assert "devices=N" in cli("train", "-m", "trainer=multi_gpu", "launcher=slurm", status=2)


@pytest.mark.parametrize("count", [1, 3, 25])
def test_a_users_folder_is_split_with_no_overlap(tmp_path, count):
    for i in range(count):
        values = np.arange(60 * 60, dtype=np.uint16).reshape(60, 60) // 2 + 1800 * i
        values[0, 0] = 65535
        Image.fromarray(values).save(tmp_path / f"{i}.PNG")
    (tmp_path / "notes.txt").touch()
    with pytest.warns(UserWarning, match="notes.txt"):
        splits = split_folder(tmp_path, 1, 10)
    train, val, test = (
        {v for image in split for v in image.flatten().tolist()} - {1} for split in splits
    )
    assert train and val and test and not (train & val or train & test or val & test)


def test_sparse_problems_follow_the_protocol():
    batches = SparseBatches(TaskSpec("sparse", snr=20.0), 500, 0, "test")
    b, x = batches[0][:2]
    A = batches.matrices[0]
    close(A.norm(dim=0), torch.ones(500), 1e-5)
    assert (x != 0).float().mean() == pytest.approx(0.1, abs=0.003)
    assert ((b - x @ A.T).std(1) / (x @ A.T).std(1)).mean() == pytest.approx(0.1, abs=0.002)
    assert not torch.equal(A, SparseBatches(batches.task, 1, 0, "train").matrices[0])


@pytest.mark.slow
def test_two_processes_give_the_gradient_of_one_on_the_joined_batch(tmp_path):
    overrides = [*SMALL_IMAGES, "summary=false", "loss=mse", "trainer.clip=1e9"]
    overrides += ["trainer.epochs=1", "trainer.steps_per_epoch=1"]
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    if sys.platform != "linux":
        del environment["GLOO_SOCKET_IFNAME"]
    command = [sys.executable, "-m", "unrolled", "train", *overrides, "trainer=multi_cpu"]
    command.remove("output=run")  # each rank then names its own folder, by the time
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=200)
    (run,) = (tmp_path / "runs").iterdir()

    single = config(*overrides)
    data, learner = prepare(single)

    def joined(split):
        ranks = data.splits[split][0], data.splits[split][1]
        assert not torch.equal(ranks[0].clean, ranks[1].clean)
        return type(ranks[0])(
            *(torch.cat(pair) for pair in zip(*(r[:3] for r in ranks), strict=True))
        )

    assert metrics(run)[0]["val_loss"] == pytest.approx(
        learner.loss_and_output(joined("val"))[0].item()
    )
    learner.loss_and_output(joined("train"))[0].backward()
    # After one step, Adam's first moment is a tenth of the gradient.
    moments = torch.load(run / "checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]
    parameters = list(learner.parameters())
    assert len(moments["state"]) > 5
    for index, state in moments["state"].items():
        close(10 * state["exp_avg"], parameters[index].grad, 1e-5)
