"""Only the caller may allow code."""

import pickle
import sys

import lightning
import pytest
import torch

from unrolled.errors import InputError
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.training import Learner


@pytest.fixture
def checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "stranger", raising=False)
    (tmp_path / "stranger.py").write_text("from torch.nn import Identity as Net\n")
    trainer, images = lightning.Trainer(max_steps=1, barebones=True), torch.rand(2, 1, 8, 8)
    learner = Learner(build(TaskSpec(), NetworkSpec("admm", depth=2)), sigma=0.1)
    trainer.fit(
        learner, torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images, images))
    )
    trainer.save_checkpoint("given.ckpt")
    return torch.load("given.ckpt", weights_only=True)


@pytest.mark.parametrize("key", ["hyper_parameters", "hparams", "module_arguments"])
def test_a_checkpoint_cannot_allow_what_it_names(checkpoint, key):
    checkpoint["hyper_parameters"]["model"]["network"]["prox"] = {"_target_": "stranger.Net"}
    checkpoint.setdefault(key, {})["allow"] = ["stranger.Net"]
    torch.save(checkpoint, "given.ckpt")
    with pytest.raises(InputError, match="allow"):
        Learner.load_from_checkpoint("given.ckpt")
    assert "stranger" not in sys.modules
    assert Learner.load_from_checkpoint("given.ckpt", allow=["stranger.Net"]).model.spec.prox


def test_a_checkpoint_cannot_name_its_own_maker(checkpoint):
    checkpoint["hyper_parameters"]["_instantiator"] = "stranger.Net"
    torch.save(checkpoint, "given.ckpt")
    assert isinstance(Learner.load_from_checkpoint("given.ckpt"), Learner)


def test_a_checkpoint_is_never_a_full_pickle(checkpoint, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    torch.save(checkpoint | {"extra": print}, "given.ckpt")
    with pytest.raises(pickle.UnpicklingError):
        Learner.load_from_checkpoint("given.ckpt")
