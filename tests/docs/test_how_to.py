"""The commands of docs/training.md, run by the installed wheel from outside the checkout."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import photograph, psnr

ROOT = Path(__file__).parents[2]
BRIEF = ["trainer.epochs=1", "trainer.steps_per_epoch=4", "data.validation_size=2"]
BRIEF += ["data.held_out_batches=1", "summary=false"]


def write_files(folder):
    for number in range(4):
        clean = photograph("test/astronaut.png", 56, 60 * number, 200)
        for name, image in {
            "clean": clean,
            "noisy": clean + 0.08 * torch.randn_like(clean),
        }.items():
            (folder / name).mkdir(exist_ok=True)
            pixels = (255 * image.clamp(0, 1)).round().byte().movedim(0, -1).numpy()
            Image.fromarray(pixels).save(folder / name / f"{number}.png")
    rng = np.random.default_rng(0)
    A, X = rng.normal(size=(30, 50)), rng.normal(size=(40, 50)) * (rng.random((40, 50)) < 0.06)
    for name, array in {"A": A, "X": X, "B": X[:3] @ A.T, "psf": np.eye(3)}.items():
        np.save(folder / f"{name}.npy", array)
    return X[:3]


@pytest.mark.slow
def test_every_command_of_the_how_to_page(tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    install = ["pip", "install", "-q", "--no-deps", "--target", site, ROOT]
    subprocess.run([sys.executable, "-m", *install], check=True)
    work.mkdir()
    signals, page = write_files(work), (ROOT / "docs/training.md").read_text("utf-8")
    (work / "my.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).replace("\\\n", "").splitlines()
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import unrolled; print(unrolled.__file__)"]
    assert str(site) in subprocess.check_output(where, cwd=work, env=environment, text=True)
    for words in map(shlex.split, lines):
        words += BRIEF * (words[1] == "train" and "resume=" not in words[2])
        words += ["hydra.sweeper.n_trials=3"] * ("experiment=optuna" in words)
        subprocess.run([site / "bin/unrolled", *words[1:]], cwd=work, env=environment, check=True)

    clean, noisy, restored = (
        np.array(Image.open(work / name / "0.png")) / 255 for name in ("clean", "noisy", "restored")
    )
    assert psnr(restored, clean) > psnr(noisy, clean) + 6
    assert np.allclose(np.load(work / "found.npy"), signals, atol=0.02)
    assert (work / "net.onnx").is_file() and (work / "runs/alone/model.safetensors").is_file()
    assert "best_value" in (work / "runs/search/optimization_results.yaml").read_text()


@pytest.mark.slow
def test_the_ablation_of_a_new_algorithm(cli):
    page = (ROOT / "docs/ablation.md").read_text("utf-8")
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    train, report = re.search(r"```sh\n(.*?)```", page, re.S)[1].replace("\\\n", "").splitlines()
    words = [sys.executable, "-m", *shlex.split(train), *BRIEF[:2], "seed=0"]
    subprocess.run(words, check=True, capture_output=True)
    table = cli(*shlex.split(report)[1:])
    assert all(f"[{x}]" in table for x in ("", "anchor", "anchor, step_size, relaxation"))
