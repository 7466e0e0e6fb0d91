"""Training on the user's data, and with the user's code."""

import csv
import json
import shutil
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from safetensors.torch import load_file
from support import close, config, photograph

import unrolled
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.evaluation.risk import noise_like, risk_with_noise
from unrolled.imaging.noise.blocks import measure_noise
from unrolled.imaging.problems.noise import take
from unrolled.models import NetworkSpec, TaskSpec, build, save
from unrolled.operators import Convolution, Mask, gaussian_kernel
from unrolled.training import ImageData, Learner, Sampling, SparseData
from unrolled.training.parts import prepare

STEPS = ["trainer.epochs=2", "trainer.steps_per_epoch=4", "data.batch_size=4", "output=run"]
STEPS += ["data.validation_size=4", "data.held_out_batches=1", "trainer.progress=false"]
SMALL = [*STEPS, "model.depth=2", "data.patch=16", "data.validation_patch=16"]
SMALL += ["data.penalty=0.03"]  # far too small, so that any training helps
QUICK = [*SMALL, "summary=false"]
VECTORS = [*STEPS, "model.depth=3", "data.matrix=A.npy"]
PAIRS = ["data.inputs=noisy", "data.targets=clean"]


@pytest.fixture
def own(cli):
    """The user's module, in the working folder and not yet imported."""
    shutil.copy(Path(__file__).with_name("own.py"), "my.py")
    yield
    sys.modules.pop("my", None)


def write_pairs(count=4):
    for folder in ("noisy/deeper", "clean/deeper"):
        Path(folder).mkdir(parents=True)
    for i in range(count):
        clean = 0.2 + 0.6 * photograph(size=48, top=40 * i)[0].numpy()
        noisy = clean + 0.05 * np.random.default_rng(i).standard_normal(clean.shape)
        tifffile.imwrite(f"noisy/deeper/{i}_noisy.tif", (65535 * noisy).astype(np.uint16))
        Image.fromarray((255 * clean).round().astype(np.uint8)).save(f"clean/deeper/{i}.png")


def losses(folder="run"):
    with Path(folder, "metrics.csv").open() as file:
        return [float(row["val_loss"]) for row in csv.DictReader(file)]


def results(folder="run"):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.slow
def test_pairs_are_matched_cut_alike_and_their_noise_is_estimated(cli):
    write_pairs()
    batch = ImageData(TaskSpec(), inputs="noisy", targets="clean", patch=32).splits["train"][0]
    close((batch.measurement - batch.clean).std((1, 2, 3)), torch.full((8,), 0.05), 0.005)
    close(batch.sigma, torch.full((8,), 0.05), 0.008)
    assert "trained for PSNR" in cli("train", *SMALL, *PAIRS, "loss=mse")
    assert losses()[-1] < losses()[0] and results()["test"]["learned"]["psnr"] > 26.5
    assert unrolled.load("run").task.sigma == pytest.approx((0.05, 0.05), abs=0.008)


@pytest.mark.slow
def test_mistakes_in_pairs_are_named(cli):
    write_pairs()
    assert "data.inputs and data.targets" in cli("train", *QUICK, "data.root=.", status=2)
    assert "needs targets" in cli("train", *SMALL, "data.inputs=noisy", "loss=mse", status=2)
    Image.new("L", (48, 50)).save("clean/deeper/0.png")
    assert "0_noisy.tif and" in cli("train", *PAIRS, status=2)
    Image.new("L", (48, 48)).save("clean/lonely.png")
    assert "clean/lonely.png" in cli("train", *PAIRS, status=2)
    assert not Path("run").exists() and not Path("runs").exists()


def test_noisy_images_alone_train_and_validate(cli):
    write_pairs()
    shutil.rmtree("clean")
    cli("train", *SMALL, "data.inputs=noisy", "loss=self_supervised", "data.patch=32")
    scores = {name: row["estimated_psnr"] for name, row in results()["test"].items()}
    assert losses()[-1] < losses()[0] and scores["learned"] > scores["untrained"] > scores["input"]


@pytest.mark.parametrize("described", [False, True])
def test_steins_estimate_is_the_true_error(described):
    clean, noise = photograph("test/astronaut.png", 256)[None], torch.tensor([0.1])
    if described:
        spectrum = torch.linspace(0.2, 0.03, 6) * torch.tensor([1, 0.5, 0.3])[:, None]
        knots, gain = (torch.tensor(row).expand(3, 2) for row in ([0.0, 1.0], [1.0, 1.0]))
        noise = take(unrolled.Noise(spectrum, knots, gain, True), None)
    noisy = clean + noise_like(clean, noise)
    if described:
        close(
            measure_noise(noisy[0], clean[0]).spectrum[:, 1:5] / spectrum[:, 1:5],
            torch.ones(3, 4),
            0.1,
        )
    blur = Convolution(gaussian_kernel(0.8))
    estimate = risk_with_noise(blur, noisy, blur(noisy), noise) - (noisy - clean).square().mean()
    assert estimate.item() == pytest.approx((blur(noisy) - clean).square().mean().item(), rel=0.05)


def test_steins_estimate_allows_for_the_skew_of_shot_noise():
    """A denoiser with curvature and no slope has no divergence, yet follows skewed noise."""
    clean, photons = torch.full((1, 1, 512, 512), 0.5), 16
    noisy = torch.poisson(photons * clean) / photons
    knots = torch.tensor([[0.0, 2.0]])
    noise = take(unrolled.Noise(torch.full((1, 6), photons**-0.5), knots, knots.sqrt()), None)

    def curved(y):
        return 0.5 + 2 * (y - 0.5).square()

    risk = risk_with_noise(curved, noisy, curved(noisy), noise) - (noisy - clean).square().mean()
    assert risk.item() == pytest.approx((curved(noisy) - clean).square().mean().item(), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "score"),
    [
        (["loss=mse"], "nmse"),
        (["loss=mse", "data.targets=X.csv"], "nmse"),
        (["loss=mse", "data.targets=X.csv", "data.inputs=B.npy"], "nmse"),
        (["data.inputs=B.npy"], "objective_error"),
    ],
)
def test_their_matrix_with_signals_measurements_both_or_neither(cli, keys, score):
    rng = np.random.default_rng(0)
    A, X = rng.normal(size=(15, 25)), rng.normal(size=(60, 25)) * (rng.random((60, 25)) < 0.1)
    X[:, 0] = 1
    np.save("A.npy", A), np.save("B.npy", A @ X.T), np.savetxt("X.csv", X, delimiter=",")
    cli("train", *VECTORS, *keys)
    scores, model = results()["test"], unrolled.load("run")
    assert scores["learned"][score] < scores["untrained"][score]
    assert (model.task.rows, model.task.columns) == (15, 25)
    model(torch.tensor(A), torch.tensor(X @ A.T))
    with pytest.warns(RangeWarning, match="matrix is unlike"):
        model(torch.randn(15, 200), torch.randn(2, 15))


def test_measurements_stay_with_their_signals_and_the_splits_are_apart():
    A, X = torch.randn(5, 9), torch.randn(30, 9)
    data = SparseData(TaskSpec("sparse"), A, inputs=X @ A.T, targets=X.T, sampling=Sampling(99))
    batches = [data.splits[split][0] for split in ("train", "val", "test")]
    for batch in batches:
        close(batch.measurement, batch.clean @ A.T, 1e-5)
    train, val, test = (set(batch.clean[:, 0].tolist()) for batch in batches)
    assert not (train & val or train & test or val & test)
    with pytest.raises(InputError, match="29 inputs, but 30 targets"):
        SparseData(TaskSpec("sparse"), A, inputs=X[1:] @ A.T, targets=X)


def test_a_model_remembers_its_kernels(cli):
    image, streak = torch.rand(1, 1, 64, 80), Convolution(torch.eye(9) / 9)
    cli("train", *QUICK, "data=deblur", "data.patch=48", "trainer.epochs=1")
    unrolled.load("run")(image, Convolution(gaussian_kernel(1.7)))
    with pytest.warns(RangeWarning, match="kernel is unlike"):
        unrolled.load("run")(image, streak)
    Path("kernels").mkdir()
    np.save("kernels/a.npy", np.eye(9)), np.save("kernels/b.npy", np.ones((3, 3)))
    cli("train", *QUICK, "data.kernel=kernels", "data.patch=48", "trainer.epochs=1", "output=own")
    unrolled.load("own")(image, streak)


@pytest.mark.parametrize("task", ["inpaint", "mri"])
def test_their_mask(cli, task):
    mask = np.random.default_rng(0).random((20, 28)) < 0.7
    mask[0, 0] = True
    Image.fromarray(mask).save("mask.png")
    cli("train", *QUICK, f"data={task}", "data.mask=mask.png", "loss=mse")
    assert losses()[-1] < losses()[0]
    with pytest.warns(RangeWarning, match="mask is unlike"):
        unrolled.load("run")(torch.rand(1, 1, 20, 28), Mask(torch.rand(20, 28) < 0.05))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        ["data.operator._target_=my.Halving", "model=linearised_admm"],
        ["data._target_=my.Squares"],
        ["data._target_=my.Squares", "data.paired=false"],
        ["model._target_=my.algorithm", "model.penalty=2.0"],
        ["loss._target_=my.absolute_error", "+loss.scale=2"],
        ["+loss._target_=torch.nn.L1Loss"],
    ],
)
def test_their_code_by_target(cli, own, keys):
    cli("train", *QUICK, "loss=mse", *keys)
    assert losses()[-1] < losses()[0]
    name = keys[0].partition("=")[2]
    assert f"--allow {name}" in cli("train", "resume=run", status=2)
    cli("train", "resume=run", "--allow", name)


def test_their_step_runs_in_place_of_the_algorithms(cli, own):
    cli("train", *QUICK, "model=linearised_admm", "model.step._target_=my.CountedStep")
    model, step = unrolled.load("run", allow=["my.CountedStep"]), sys.modules["my"].CountedStep
    step.calls = 0
    model(torch.rand(1, 1, 8, 8), 0.1)
    assert step.calls == 2


@pytest.mark.slow
def test_their_prox_trains_resumes_and_loads_but_only_when_allowed(cli, own, monkeypatch):
    keys = [*QUICK, "model.prox._target_=my.Net", "model.prox.width=3", "loss=mse"]
    cli("train", *keys, "output=whole")
    healthy = Learner.training_step
    with monkeypatch.context() as patch:
        patch.setattr(
            Learner,
            "training_step",
            lambda self, batch: healthy(self, batch) * (torch.nan if self.global_step == 6 else 1),
        )
        cli("train", *keys, status=1)
    del sys.modules["my"]
    np.save("in.npy", 0.1 * np.random.default_rng(0).normal(size=(40, 40)))
    for words in (
        "train resume=run",
        "denoise in.npy -o out.npy --model whole",
        "train start_from=whole",
    ):
        assert "--allow my.Net" in cli(*words.split(), status=2)
    with pytest.raises(InputError, match=r"allow=\['my.Net'\]"):
        unrolled.load("whole", allow=["my.Other"])
    with pytest.raises(InputError, match=r"allow=\['my.Net'\]"):
        Learner.load_from_checkpoint("whole/checkpoints/last.ckpt")
    assert "my" not in sys.modules
    cli("train", "resume=run", "--allow=my.Net")
    torch.testing.assert_close(
        *(load_file(f"{name}/model.safetensors") for name in ("run", "whole"))
    )
    cli("denoise", "in.npy", "-o", "out.npy", "--model", "run", "--allow", "my.Net")


def test_a_target_inside_an_allowed_ones_arguments_is_refused_too(tmp_path):
    prox = {
        "_target_": "torch.nn.Sequential",
        "_args_": [{"_target_": "torch.nn.Tanh"}],
    }
    save(build(TaskSpec(), NetworkSpec("admm", depth=1, prox=prox)), tmp_path / "m")
    with pytest.raises(InputError, match=r"names torch\.nn\.Tanh"):
        unrolled.load(tmp_path / "m", allow=["torch.nn.Sequential"])


def test_optimiser_scheduler_callback_logger_and_trainer_arguments(cli):
    cli(
        *("train", *QUICK, "trainer.epochs=9", "+trainer.accumulate_grad_batches=2"),
        *("optimizer._target_=torch.optim.SGD", "optimizer.momentum=0.5"),
        *("scheduler._target_=torch.optim.lr_scheduler.ExponentialLR", "scheduler.gamma=0.5"),
        "callbacks.stop._target_=lightning.pytorch.callbacks.EarlyStopping",
        *(
            "callbacks.stop.monitor=val_loss",
            "callbacks.stop.patience=2",
            "callbacks.stop.min_delta=9",
        ),
        *("logger._target_=lightning.pytorch.loggers.CSVLogger", "logger.save_dir=logs"),
    )
    checkpoint = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    group = checkpoint["optimizer_states"][0]["param_groups"][0]
    assert checkpoint["global_step"] == 6 and group["momentum"] == 0.5
    assert group["lr"] == pytest.approx(0.1 / 8)
    assert "val_loss" in next(Path("logs").rglob("metrics.csv")).read_text()


def test_a_trial_run_saves_nothing_and_a_run_with_no_validation_keeps_its_last_weights(cli):
    assert "trial run" in cli("train", *SMALL, "+trainer.fast_dev_run")
    assert not Path("run").exists()
    cli("train", *QUICK, "+trainer.limit_val_batches=0")
    assert any(parameter.any() for parameter in unrolled.load("run").parameters())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tv", "filters", "blind", "sparse", "sparse-20db"])
def test_start_from_alone_fine_tunes_a_shipped_model(cli, name):
    sizes = [] if "sparse" in name else ["data.patch=16", "data.validation_patch=16"]
    cli("train", *STEPS, *sizes, "trainer.epochs=1", "summary=false", f"start_from={name}")
    before, after = unrolled.load(name), unrolled.load("run")
    assert after.spec == before.spec and after.task.snr == before.task.snr
    assert after.task.minimises_objective == before.task.minimises_objective
    assert all(
        (a - b).abs().max() < 0.02
        for a, b in zip(after.parameters(), before.parameters(), strict=True)
    )


@pytest.mark.slow
def test_an_experiment_gives_way_to_the_architecture_of_its_start(cli):
    small = ["data.patch=16", "data.validation_patch=16", "trainer.epochs=1", "summary=false"]
    cli("train", "experiment=filters", "start_from=filters", *STEPS, *small)
    assert unrolled.load("run").spec == unrolled.load("filters").spec


@pytest.mark.slow
@pytest.mark.parametrize("name", ["runs/lr=0.1", "runs/données", "runs/run(1)", "it's, [here]"])
def test_ordinary_folder_names(cli, name):
    cli("train", *QUICK, "trainer.epochs=1", f"output={name}")
    cli("train", f"resume={name}")
    assert Path(name, "model.safetensors").is_file()


def test_a_damaged_config_is_reported_with_its_line(cli):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("seed: 0\ndata:\n  task: tv\n   weight: 1\n")
    assert "config.yaml, line 4: mapping values" in cli("train", "resume=run", status=2)


def test_held_out_data_are_the_same_for_every_seed():
    first, second = (prepare(config(*SMALL, f"seed={seed}"))[0].splits for seed in (1, 2))
    for split in ("train", "val", "test"):
        same = torch.equal(first[split][0].measurement, second[split][0].measurement)
        assert same == (split != "train")


def test_an_earlier_releases_run_carries_on_by_its_own_command(cli):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/half_run-v1", "run")
    keys = "trainer.epochs=4 trainer.steps_per_epoch=4 trainer.accelerator=cpu model.depth=3"
    keys += " trainer.learning_rate=0.05 data.batch_size=2 data.validation_size=2 data.patch=12"
    keys += " data.validation_patch=16 summary=false trainer.progress=false output=run"
    cli("train", *keys.split())
    assert len(losses()) == 5


def test_the_public_classes_work_with_a_plain_trainer(tmp_path):
    data = ImageData(
        TaskSpec("inpaint"), patch=12, validation_patch=12, sampling=Sampling(2, 4, 2, 1)
    )
    learner = Learner(
        build(data.task, NetworkSpec("admm", {"step_size": 30.0}, depth=2)),
        "objective",
        learning_rate=0.2,
    )
    options = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **options)
    trainer.fit(learner, data)
    again = Learner.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert (again.loss, again.model.task, again.history) == (
        "objective",
        data.task,
        learner.history,
    )
    assert learner.history[-1]["val_loss"] < learner.history[0]["val_loss"]
    assert all(map(torch.equal, again.parameters(), learner.parameters()))


@pytest.mark.slow
def test_the_report_has_the_baselines_and_says_which_split_each_column_is_from(cli):
    cli("train", "-m", *SMALL, "seed=0,1", "trainer.learning_rate=0.01,0.1", "output=all")
    lines = cli("report", "all").splitlines()
    assert "test objective error" in lines[0] and sum("| any " in line for line in lines) == 3
    (untrained,) = (line for line in lines if "untrained" in line)
    assert "± 0.00e+00" in untrained
    cli("train", *QUICK, "output=bare/0")
    printed = cli("report", "bare")
    assert "validation loss" in printed and "test" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
@pytest.mark.parametrize("kind", ["gate", "skewed blur"])
def test_exports_take_other_sizes_than_they_were_traced_at(cli, kind, suffix):
    import onnxruntime
    from support import gated

    if (kind, suffix) == ("skewed blur", "onnx") and torch.__version__ < "2.10":
        pytest.skip("this exporter cannot sum three sizes")
    image, sigma, kernel = torch.rand(3, 1, 21, 34), torch.full((3,), 0.05), torch.rand(3, 4)
    np.save("k.npy", kernel.numpy())
    if kind == "gate":
        model, words, given = gated(2), [], [image, sigma]
    else:
        model = build(TaskSpec("deblur"), NetworkSpec("linearised_admm", depth=2, filters=4))
        words, given = ["--kernel", "k.npy"], [image, Convolution(kernel / kernel.sum()), sigma]
    save(model, "m.safetensors")
    cli("export", "m.safetensors", "-o", f"m.{suffix}", *words)
    if suffix == "pt2":
        output = torch.export.load("m.pt2").module()(image, sigma)
    else:
        inputs = {"images": image.numpy(), "sigma": sigma.numpy()}
        output = torch.tensor(onnxruntime.InferenceSession("m.onnx").run(None, inputs)[0])
    close(output, model(*given).detach(), 1e-4)
