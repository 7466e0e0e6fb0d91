"""A user's own kind of measurement trains, evaluates and restores."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import close, photograph, psnr

import unrolled
from unrolled.errors import InputError
from unrolled.modalities import Modality, register
from unrolled.models._spec import MODALITIES, TASKS

SHORT = ["trainer.epochs=1", "trainer.steps_per_epoch=3", "trainer.progress=false", "summary=false"]
SHORT += ["data.patch=16", "data.validation_patch=16", "data.validation_size=2", "model.depth=4"]


@pytest.fixture
def plugin(cli, monkeypatch):
    shutil.copy(Path(__file__).with_name("stripes.py"), "sensor.py")
    monkeypatch.setenv("UNROLLED_PLUGINS", "sensor")
    for table in (MODALITIES, TASKS):
        monkeypatch.setattr(table, "loaded", dict(table.loaded))
    yield
    sys.modules.pop("sensor", None)


def test_one_file_adds_a_kind(cli, plugin):
    cli("train", "data=stripes", "model=linearised_admm", "loss=mse", *SHORT, "output=run")
    assert unrolled.load("run").task.name == "stripes"

    clean = photograph(size=32)[None]
    Path("images").mkdir()
    Image.fromarray((255 * clean[0, 0]).byte().numpy()).save("images/one.png")
    scores = json.loads(cli("evaluate", "images", "--model", "run", "--no-baselines", "--json"))
    assert all(row["psnr"] > 10 for row in scores.values())

    sums = sys.modules["sensor"].RowSums()
    measured, plain = sums(clean), psnr(sums.adjoint(sums(clean)), clean)
    close(
        unrolled.restore(measured, modality="stripes", model="run"),
        unrolled.load("run")(measured, sums),
        1e-6,
    )
    assert psnr(unrolled.restore(measured, modality="stripes", sigma=0.005), clean) > plain + 1
    assert unrolled.restore_tv(measured, 0.001, modality="stripes", tol=1e-2).converged
    np.save("rows.npy", measured[0, 0].numpy())
    cli("restore", "rows.npy", "--modality", "stripes", "--sigma", 0.005, "-o", "whole.npy")
    assert psnr(np.load("whole.npy"), clean) > plain + 1
    with pytest.raises(InputError, match="trained for data=stripes, not for deblur"):
        unrolled.restore(clean, kernel=torch.ones(3, 3), model="run")


def test_mistakes_are_named():
    image = torch.rand(8, 8)
    with pytest.raises(InputError, match=r"unknown task 'stripes'.*register it"):
        unrolled.restore(image, modality="stripes")
    with pytest.raises(InputError, match="does not go with these arguments"):
        unrolled.restore(image, modality="mri", kernel=image)
    with pytest.raises(InputError, match="sets its name"):
        register(Modality)
    with pytest.raises(InputError, match="is taken"):
        register(type("Other", (Modality,), {"name": "mri"}))
