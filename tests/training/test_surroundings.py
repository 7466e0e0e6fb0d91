"""Editors, shells, schedulers, and the settings of Lightning and PyTorch."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch.callbacks import LambdaCallback, WeightAveraging
from torch.utils.data import DataLoader, TensorDataset

import unrolled
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.training import ImageData, Learner, Sampling
from unrolled.training.overrides import prepare_words

SHORT = ["trainer.epochs=2", "trainer.steps_per_epoch=2", "trainer.progress=false", "summary=false"]
SHORT += ["model.depth=2", "data.patch=8", "data.validation_patch=8", "data.validation_size=2"]
TEXT = "# @package _global_\n# Größe\nmodel:\n  depth: 7\n"


def trainer(**options):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    return lightning.Trainer(**{"max_epochs": 2, "accelerator": "cpu"} | quiet | options)


def learner_and_loader():
    clean = torch.rand(6, 1, 1, 1).expand(6, 1, 8, 8)
    noisy = clean + torch.linspace(0.001, 0.2, 6).view(6, 1, 1, 1) * torch.randn(6, 1, 8, 8)
    model = build(TaskSpec(), NetworkSpec(depth=2))
    return Learner(model, sigma=0.1), DataLoader(TensorDataset(noisy, clean))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *(("x.yaml", TEXT.encode(code)) for code in ("utf-8-sig", "utf-16", "cp1252")),
        ("x.yaml", f"---\n{TEXT}".replace("\n", "\r\n").encode()),
        ("x.yaml", TEXT.replace("  ", "\t").replace(": ", ":\xa0").encode()),
        ("x.YML", TEXT.encode()),
    ],
)
def test_a_config_as_an_editor_saved_it(cli, name, content):
    Path("experiment").mkdir()
    Path("experiment", name).write_bytes(content)
    assert "  depth: 7" in cli("train", "experiment=x", "--cfg", "job", "--config-dir", ".")
    Path("experiment", name).write_bytes("a: 1\nb: c: d\n".encode("utf-16"))
    assert "x.yaml, line 2" in cli("train", "experiment=x", "--config-dir=.", status=2)


def test_overrides_come_last_since_ddp_adds_to_them():
    words = prepare_words(["seed=1", "--config-dir", "a=b", "-m", "model=admm"]).words
    assert words == ["--config-dir", "a=b", "-m", "seed=1", "model=admm"]


def test_one_stack_trains_into_the_home_folder(cli, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    tifffile.imwrite("stack.tif", np.random.default_rng(0).integers(0, 255, (9, 12, 12), np.uint8))
    cli("train", *SHORT, "data.root=stack.tif", "output=~/run")
    assert Path("home/run/model.safetensors").is_file()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_a_stopped_run_fails_and_says_how_to_resume(cli, capsys, monkeypatch):
    step = Learner.training_step

    def stopping(self, batch):
        os.kill(os.getpid(), signal.SIGTERM)
        return step(self, batch)

    monkeypatch.setattr(Learner, "training_step", stopping)
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        cli("train", *SHORT, "output=my run")
    signal.signal(signal.SIGTERM, handler)
    assert "resume='my run'" in capsys.readouterr().err


def test_workers_go_on_with_the_next_batches_after_a_resume(tmp_path):
    seen, path = [], tmp_path / "x.ckpt"
    record = LambdaCallback(
        on_train_batch_start=lambda _, __, batch, i: seen.append(batch.sigma[0])
    )
    for epochs, start in ((1, None), (2, path)):
        sampling = Sampling(2, 2, 2, 1, workers=1)
        data = ImageData(
            TaskSpec(sigma=(0.01, 0.2)), patch=8, validation_patch=8, sampling=sampling
        )
        run = trainer(max_epochs=epochs, callbacks=[record])
        run.fit(learner_and_loader()[0], data, ckpt_path=start)
        run.save_checkpoint(path)
    assert seen == [data.splits["train"][step].sigma[0] for step in range(4)]


def test_the_best_weights_are_those_that_were_scored_on_all_the_data():
    learner, loader = learner_and_loader()
    trainer(callbacks=[WeightAveraging()]).fit(learner, loader, loader)
    assert [row["step"] for row in learner.history] == [6, 12]
    best = min(row["val_loss"] for row in learner.history)
    learner.model.load_state_dict(learner.best)
    assert trainer().validate(learner, loader, verbose=False)[0]["val_loss"] == pytest.approx(best)


def test_a_fused_optimisers_gradients_are_clipped_in_their_own_scale():
    learner, _ = learner_and_loader()
    learner.trainer, optimiser = trainer(), torch.optim.Adam(learner.parameters(), fused=True)
    learner.trainer.precision_plugin.scaler = torch.amp.GradScaler("cpu", init_scale=100.0)
    (parameter := next(learner.parameters())).grad = torch.tensor(500.0)
    learner.configure_gradient_clipping(optimiser)
    assert parameter.grad == pytest.approx(100)


def test_another_default_device():
    image, A = torch.rand(24, 24), torch.randn(8, 12)
    calls = [
        lambda: unrolled.denoise(image),
        lambda: unrolled.restore(image.sort().values / 10, scale=2),
        lambda: unrolled.denoise_tv(image, 0.1).x,
        lambda: unrolled.recover(A, A[:, 0]),
        lambda: unrolled.qp(A @ A.T, A[:, 0], lower=0).x,
    ]
    with torch.device("meta"):
        found = [call() for call in calls]
    assert all(torch.equal(x, call()) for x, call in zip(found, calls, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "check"),
    [
        ("torch.set_default_dtype(torch.float64)", "x.dtype == torch.float64"),
        (
            "b.fp32_precision = 'tf32'",
            "setattr(b, 'fp32_precision', 'ieee') or b.cuda.matmul.fp32_precision == 'ieee'",
        ),
        (
            "b.cuda.matmul.allow_tf32 = True",
            "b.cuda.matmul.allow_tf32 and b.cudnn.allow_tf32 and not any(seen)",
        ),
        (
            "torch.set_float32_matmul_precision('medium')",
            "torch.get_float32_matmul_precision() == 'medium' and not any(seen)",
        ),
    ],
)
def test_global_settings_are_survived_and_put_back(setting, check):
    program = (
        f"import torch, unrolled; b = torch.backends; {setting}; seen = []\n"
        "def spy(x, sigma):\n"
        f"    if 'seen' in {check!r}: seen.extend([b.cuda.matmul.allow_tf32, b.cudnn.allow_tf32])\n"
        "    return x\n"
        "Spy = type('Spy', (torch.nn.Module,), {'forward': staticmethod(spy)})\n"
        "x = unrolled.denoise(unrolled.denoise(torch.rand(32, 32)), 0.1, model=Spy())\n"
        f"assert {check}"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
