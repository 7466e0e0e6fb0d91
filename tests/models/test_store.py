import json
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support import close, shake

import unrolled
from unrolled.errors import InputError, RangeWarning
from unrolled.models import NetworkSpec, TaskSpec, build, save
from unrolled.operators import Convolution

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_gated_restorer_and_vamp_of_version_2_give_the_outputs_that_they_gave():
    recorded = load_file(FIXTURES / "restorer_and_vamp_outputs-v2.safetensors")
    image, restorer = recorded["image"], unrolled.load(FIXTURES / "restorer-v2.safetensors")
    close(
        unrolled.restore(image, kernel=recorded["kernel"], sigma=0.02, model=restorer),
        recorded["blur"],
        1e-3,
    )
    close(
        unrolled.restore(image, mask=recorded["mask"], sigma=0.02, model=restorer),
        recorded["holes"],
        1e-3,
    )
    close(
        unrolled.load(FIXTURES / "vamp-v2.safetensors")(recorded["A"], recorded["b"]),
        recorded["x"],
        1e-6,
    )


def rewritten(tmp_path, change):
    """The version 1 fixture, after change(header, tensors)."""
    source = FIXTURES / "filters-v1.safetensors"
    with safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["unrolled"])
    tensors = load_file(source)
    change(header, tensors)
    save_file(tensors, tmp_path / "m.safetensors", {"unrolled": json.dumps(header)})
    return tmp_path / "m.safetensors"


@pytest.mark.parametrize("name", ["filters", "ip_admm", "sparse", "fixed_step"])
def test_version_1_files_give_the_outputs_that_they_gave_when_written(name):
    recorded = load_file(FIXTURES / "outputs-v1.safetensors")
    inputs = ("A", "b") if name == "sparse" else ("image", "sigma")
    model = unrolled.load(FIXTURES / f"{name}-v1.safetensors")
    close(model(*(recorded[key] for key in inputs)), recorded[name], 1e-4)


def test_a_version_1_colour_file_gives_the_output_that_it_gave_when_written():
    recorded = load_file(FIXTURES / "colour_outputs-v1.safetensors")
    model = unrolled.load(FIXTURES / "colour-v1.safetensors")
    close(model(recorded["image"], recorded["sigma"]), recorded["colour"], 1e-4)


def test_version_2_files_give_the_outputs_that_they_gave_when_written(monkeypatch):
    recorded = load_file(FIXTURES / "outputs-v2.safetensors")
    colour, grey = recorded["image"], recorded["image"][:, :1]
    gate = unrolled.load(FIXTURES / "gate-v2.safetensors")
    close(gate(colour, 0.1), recorded["gate"], 1e-4)
    close(gate(grey, 0.1), recorded["gate_grey"], 1e-4)

    monkeypatch.syspath_prepend(FIXTURES.with_name("training"))
    deblurrer = unrolled.load(FIXTURES / "own_prox-v2.safetensors", allow=["own.Net"])
    close(deblurrer(grey, Convolution(recorded["kernel"]), 0.05), recorded["own_prox"], 1e-4)
    with pytest.warns(RangeWarning, match="unlike"):
        deblurrer(grey, Convolution(recorded["kernel"].T), 0.05)


@pytest.mark.parametrize(("name", "version"), [("filters-v1", 1), ("gate-v2", 2)])
def test_a_file_is_written_in_the_oldest_version_that_holds_it(tmp_path, name, version):
    save(unrolled.load(FIXTURES / f"{name}.safetensors"), tmp_path / "m.safetensors")
    with safe_open(tmp_path / "m.safetensors", "pt") as file:
        assert json.loads(file.metadata()["unrolled"])["version"] == version


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_comes_back_exactly(tmp_path, tied, dtype):
    spec = NetworkSpec("linearised_admm", depth=3, tied=tied, filters=3, shrinkage="firm")
    model, image = shake(build(TaskSpec(), spec).to(dtype)), torch.rand(1, 1, 8, 8, dtype=dtype)
    save(model, tmp_path / "model.safetensors")
    loaded = unrolled.load(tmp_path)
    close(loaded(image, 0.1), model(image, 0.1), 1e-6)
    assert (loaded.task, loaded.spec) == (model.task, spec)
    assert all(map(torch.equal, loaded.parameters(), model.parameters()))
    assert len(list(loaded.parameters())) == len(list(model.parameters()))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h, t: h.update(version=99), "version 99.*upgrade"),
        (lambda h, t: h.pop("task"), "damaged"),
        (lambda h, t: h["network"].update(algorithm="os.system"), "unknown algorithm"),
        (lambda h, t: h["network"].update(_target_="os.system"), "damaged"),
        (lambda h, t: h["network"].update(options={"step_size": {"rule": "eval"}}), "not a power"),
        (lambda h, t: h["network"].update(depth=10**9), "most allowed"),
        (lambda h, t: t.popitem(), "does not match"),
        (lambda h, t: next(iter(t.values())).fill_(torch.nan), "non-finite"),
    ],
)
def test_an_altered_file_gets_a_clear_error(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        unrolled.load(rewritten(tmp_path, change))


def test_truncated_foreign_and_missing_files(tmp_path):
    (tmp_path / "cut").write_bytes((FIXTURES / "filters-v1.safetensors").read_bytes()[:-9])
    (tmp_path / "empty").touch()
    save_file({"weight": torch.ones(2)}, tmp_path / "foreign")
    torch.save({"weight": torch.ones(2)}, tmp_path / "pickle")
    for name, cause in [
        ("cut", "truncated"),
        ("empty", "truncated"),
        ("foreign", "not a model of this library"),
        ("pickle", "not a model file"),
        ("missing", "the shipped ones are blind, filters"),
        (".", "holds no model"),
    ]:
        with pytest.raises(InputError, match=cause):
            unrolled.load(tmp_path / name)


def test_a_model_whose_network_was_swapped_is_not_saved_under_the_old_description(tmp_path):
    model = build(TaskSpec(), NetworkSpec("admm", depth=2))
    model.network = unrolled.unroll(unrolled.algorithms.douglas_rachford(), 2)
    with pytest.raises(InputError, match="description"):
        save(model, tmp_path / "m.safetensors")
