"""Files of bare networks."""

import json
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from support import APPLICABLE, close, gated, shake, small_data

import unrolled
from unrolled import Layer, accelerations, algorithms, regularisers, schedules, steps, unroll
from unrolled.errors import InputError
from unrolled.problems import Lasso, QuadraticProgram, TVDenoising

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def reloaded(tmp_path):
    def run(network):
        unrolled.save(network, tmp_path / "network.safetensors")
        return unrolled.load(tmp_path / "network.safetensors")

    return run


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("name", "task"), list(dict(APPLICABLE).items()))
def test_every_algorithm_comes_back(reloaded, name, task, tied):
    network = shake(unrolled.models.NetworkSpec(name, depth=3, tied=tied).build())
    data, weights, pose = small_data(task)
    again = reloaded(network)
    assert torch.equal(again(pose(data, weights)), network(pose(data, weights)))
    assert len(list(again.parameters())) == len(list(network.parameters()))
    assert str(again[0].schedule.check()) == str(network[0].schedule.check())


def with_regulariser(*parts):
    layer = algorithms.linearised_admm()
    layer.regulariser = regularisers.Regulariser(*parts)
    return layer


@pytest.mark.parametrize(
    "make",
    [
        lambda: Layer(
            steps.ADMM(), accelerations.Anderson(3), schedules.Schedule(step_size=[1, 2])
        ),
        lambda: algorithms.accelerated_admm().restarted(2),
        lambda: algorithms.inertial_admm().restarted("speed"),
        lambda: unrolled.default_method(TVDenoising(torch.rand(1, 1, 4, 4), 0.1)),
        lambda: with_regulariser(regularisers.Spline(3), regularisers.Filters(3, 3)),
        lambda: with_regulariser(regularisers.Firm()),
    ],
)
def test_parts_that_were_put_together_by_hand_come_back(reloaded, make):
    network, problem = shake(unroll(make(), 4)), TVDenoising(torch.rand(2, 1, 8, 8), 0.1)
    assert torch.equal(reloaded(network)(problem), network(problem))


def test_the_network_of_a_model_comes_back(reloaded):
    for model in (gated(), *map(unrolled.load, ("filters", "sparse", "mri"))):
        torch.testing.assert_close(reloaded(model.network).state_dict(), model.network.state_dict())


def test_a_part_of_the_users_is_refused_before_any_file_is_written(reloaded, tmp_path):
    class Own(steps.ADMM):
        pass

    with pytest.raises(InputError, match="Own is not one of the library's parts"):
        reloaded(unroll(Layer(Own(), accelerations.Inertia(), schedules.Schedule()), 2))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "os.system"}, "not one of the library's parts"),
        ({"kind": "Units", "arguments": {"rows": [10**6, 10**6]}}, "the most allowed"),
        ({"arguments": {"value": {"part": 99}}}, "damaged"),
    ],
)
def test_an_altered_file_is_refused(change, cause, tmp_path):
    with safe_open(source := FIXTURES / "family-v3.safetensors", "pt") as file:
        ((key, text),) = file.metadata().items()
    description = json.loads(text)
    description["parts"][0] |= change
    save_file(load_file(source), tmp_path / "x.safetensors", {key: json.dumps(description)})
    with pytest.raises(InputError, match=cause):
        unrolled.load(tmp_path / "x.safetensors")


def test_files_of_version_3_give_what_they_gave():
    x = load_file(FIXTURES / "outputs-v3.safetensors")
    posed = {
        "family": Lasso(x["A"], x["b"], 0.5),
        "program": QuadraticProgram(x["A"] @ x["A"].T, x["b"], x["A"].T, lower=-0.2, upper=0.1),
    }
    for name, problem in posed.items():
        close(unrolled.load(FIXTURES / f"{name}-v3.safetensors")(problem), x[name], 1e-8)
