"""Programs and files of every earlier release keep working. The fixtures never change."""

import json
import shutil
from pathlib import Path

import answers
import pytest
import surface
import torch
from safetensors.torch import load_file

import unrolled

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(FIXTURES.glob("surface-*.json"))]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These name the best shipped model, which a release may replace. The older ones keep their names.
BEST_MODEL = {("unrolled.denoise", "model"), ("unrolled.recover", "model"), "evaluate --model"}
# The earlier loss left the hardest problems unsolved. It is still there, by name.
BETTER_DEFAULT = {("unrolled.fit", "loss")}


def broken_calls(name, old, new):
    now = {parameter: (kind, default) for parameter, kind, default in new}
    positions = [[p for p, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    if positions[1][: len(positions[0])] != positions[0]:
        yield f"{name}: the positional arguments moved"
    for parameter, _, default in old:
        may_change = default == surface.REQUIRED or (name, parameter) in BEST_MODEL | BETTER_DEFAULT
        if parameter not in now:
            yield f"{name}: {parameter} is gone"
        elif default != now[parameter][1] and not may_change:
            yield f"{name}: the default of {parameter} changed"
    for parameter in now.keys() - {parameter for parameter, _, _ in old}:
        kind, default = now[parameter]
        if default == surface.REQUIRED and not kind.startswith("VAR"):
            yield f"{name}: {parameter} is new, and required"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda b, a=1: 0, "moved"),
        (lambda a: 0, "b is gone"),
        (lambda a, b=2: 0, "default of b"),
        (lambda a, b=1, *, c: 0, "c is new"),
    ],
)
def test_a_broken_signature_is_noticed(change, cause):
    old = surface.parameters(lambda a, b=1: 0)
    assert cause in " ".join(broken_calls("f", old, surface.parameters(change)))


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_takes_the_arguments_that_it_took(release):
    now = surface.names()
    assert not release["names"].keys() - now.keys()
    called = [(name, old) for name, old in release["names"].items() if old is not None]
    assert not [fault for name, old in called for fault in broken_calls(name, old, now[name])]


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_the_flags_that_it_took(release):
    now = surface.flags()
    for flag, old in release["flags"].items():
        new = now[flag]
        assert new["nargs"] == old["nargs"] and new["required"] <= old["required"], flag
        assert new["default"] == old["default"] or flag in BEST_MODEL, flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in release["flags"]}
    added = [flag for flag in now.keys() - release["flags"].keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.slow
def test_every_config_has_the_keys_and_values_that_it_had(release):
    default = release["configs"][""]
    assert default.items() <= surface.composed().items()
    for choice in release["configs"].keys() - {""}:
        old = release["configs"][choice]
        keys = {key: default[key] for key in default.keys() - old["absent"]} | old["changed"]
        now = surface.composed(choice)
        assert not {key for key in keys if now.get(key, ...) != keys[key]}, choice


@pytest.mark.parametrize("name", ["filters", "tv", "sparse", "sparse-40db", "sparse-20db"])
def test_a_shipped_name_gives_the_outputs_that_it_gave(name):
    recorded = load_file(FIXTURES / "shipped_outputs-0.1.0.safetensors")
    inputs = ("A", "b") if "sparse" in name else ("image", "sigma")
    output = unrolled.load(name)(*(recorded[key] for key in inputs))
    torch.testing.assert_close(output, recorded[name], atol=1e-3, rtol=0)


def test_a_half_finished_run_resumes_to_the_model_that_its_release_reached(cli):
    shutil.copytree(FIXTURES / "half_run-v1", "run")
    cli("train", "resume=run")
    expected = load_file(FIXTURES / "half_run_finished-v1.safetensors")
    torch.testing.assert_close(load_file("run/model.safetensors"), expected, atol=1e-3, rtol=0)
    earlier = (FIXTURES / "half_run-v1/metrics.csv").read_text().splitlines()
    rows = Path("run/metrics.csv").read_text().splitlines()
    assert rows[:4] == earlier and len(rows) == 6


def test_an_exported_program_opens():
    recorded = load_file(FIXTURES / "outputs-v1.safetensors")
    output = unrolled.load(FIXTURES / "filters-v1.pt2")(recorded["image"], recorded["sigma"])
    torch.testing.assert_close(output, recorded["filters"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", answers.ANSWERS)
def test_a_call_gives_the_answer_that_it_gave(name):
    expected = load_file(FIXTURES / "1c12358/answers.safetensors")[name]
    error = (answers.ANSWERS[name]().detach() - expected).norm() / expected.norm()
    assert error < 2e-3  # processors round differently, and iterations carry that on


@pytest.mark.parametrize("key", load_file(FIXTURES / "1c12358/network_outputs.safetensors"))
def test_a_stored_network_gives_the_answer_that_it_gave(key):
    name, problem = key.split(" on ")
    expected = load_file(FIXTURES / "1c12358/network_outputs.safetensors")[key]
    found = answers.outputs(unrolled.load(FIXTURES / f"1c12358/networks/{name}.safetensors"))
    assert found[0] == problem
    torch.testing.assert_close(found[1], expected, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_half_finished_run_on_programs_resumes_to_the_network_that_its_release_reached(cli):
    shutil.copytree(FIXTURES / "1c12358/half_run", "run")
    cli("train", "resume=run", "--allow", "answers.programs")
    found, expected = (
        unrolled.load(folder)(answers.programs())
        for folder in ("run", FIXTURES / "1c12358/finished_run")
    )
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_files_of_version_4_give_what_they_gave():
    expected = load_file(FIXTURES / "own_layer_output-v4.safetensors")["x"]
    network = unrolled.load(FIXTURES / "own_layer-v4.safetensors", allow=["answers.Anchored"])
    torch.testing.assert_close(network(answers.terraces()), expected)


def test_a_stored_run_is_reported(cli):
    shutil.copytree(FIXTURES / "1c12358/finished_run", "sweep/0")
    assert "1.13e-01" in cli("report", "sweep")
