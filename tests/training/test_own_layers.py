"""A user's own step and coefficients are trained, tuned, saved and loaded as the library's are."""

import sys

import pytest
import torch
from answers import Anchored, terraces
from support import close, randn, shake

import unrolled
from unrolled import Layer, algorithms, fit, steps, unroll
from unrolled.accelerations import Inertia
from unrolled.errors import InputError
from unrolled.problems import Lasso
from unrolled.schedules import Own, Schedule

MODULE = """
import numpy as np, torch
from unrolled.problems import Estimate
from unrolled.steps import Step

class Learned(Step, torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.mix = torch.nn.Sequential(torch.nn.Linear(*A.shape), torch.nn.Tanh()).double()
        self.gain = torch.nn.Parameter(torch.ones(()))
        self.register_buffer("shift", A[0].clone(), persistent=False)
        self.settings, self.squash = {"scale": np.array([0.1]), 2: (1, [2])}, torch.sigmoid

    def start(self, problem, estimate, c):
        return (estimate.x,)

    def __call__(self, problem, point, c):
        x = point[0] - self.gain * self.squash(self.mix(problem.f.misfit(point[0]))) + self.shift
        return (x,), Estimate(x * self.settings["scale"][0])
"""


def anchored(kept=0.5):
    return Layer(Anchored(), Inertia(), Schedule(step_size=1.0, kept=Own(kept, "zero_to_one")))


def test_a_coefficient_of_ones_own_reaches_the_step_and_its_gradient_is_right():
    problem, network = terraces(), unroll(anchored(), 3, learn=["kept"]).double()
    memory = Layer(steps.ADMM(), Inertia(), Schedule(step_size=1.0, memory=0.5))
    close(network(problem), unroll(memory, 3, learn=False)(problem))
    offset = network[1].schedule.rules["kept"].offset
    (slope,) = torch.autograd.grad(network(problem).square().sum(), offset)
    values = []
    with torch.no_grad():
        for change in (1e-6, -2e-6):
            offset += change
            values.append(network(problem).square().sum())
    close(slope, (values[0] - values[1]) / 2e-6, 1e-5)


@pytest.mark.slow
def test_it_is_tied_plotted_and_tuned():
    network = shake(unroll(anchored(), 3, tied=["kept"]))
    assert len(set(network.coefficients()["kept"].tolist())) == 1
    assert "kept" in [axes.get_title() for axes in unrolled.plot_coefficients(network).axes]
    for algorithm in (anchored, anchored()):  # only with all of the multiplier is it ADMM
        assert unrolled.tune(terraces(), algorithm, 30).coefficients()["kept"][0] > 0.95


@pytest.mark.parametrize("name", list(unroll(algorithms.ip_admm(), 2).coefficients()))
def test_every_name_that_is_reported_can_be_learned(name):
    network = unroll(algorithms.ip_admm(), 5, learn=[name])
    before = network.coefficients()[name]
    assert not torch.equal(shake(network).coefficients()[name], before)


def test_mistakes_in_a_declaration_are_named():
    for make, cause in [
        (lambda: Schedule(stepsize=1.0), "unknown coefficient"),
        (lambda: Schedule(count=Own(1.0)), "is taken"),
        (lambda: Own(-1.0), "not within"),
        (lambda: Own(1.5, "zero_to_one"), "not within"),
    ]:
        with pytest.raises(InputError, match=cause):
            make()
    with pytest.raises(AttributeError, match="declare it"):
        unroll(Layer(Anchored(), Inertia(), Schedule()), 1)(terraces())


def test_a_fitted_network_comes_back_from_its_file_and_its_state_dict(tmp_path):
    problem = terraces()
    fitted = fit(unroll(anchored(), 3), problem, steps=3, progress=False)
    unrolled.save(fitted, path := tmp_path / "own.safetensors")
    with pytest.raises(InputError, match=r"allow=\['answers.Anchored'\]"):
        unrolled.load(path)
    fresh = unroll(anchored(), 3)
    fresh.load_state_dict(fitted.state_dict())
    for again in (fresh, unrolled.load(path, allow=["answers.Anchored"])):
        assert torch.equal(again(problem), fitted(problem))


def test_a_step_with_weights_is_saved_whatever_its_constructor_took(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MODULE)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        import mine
    problem = Lasso(A := randn(4, 6), randn(3, 4), 0.1)
    network = shake(unroll(Layer(mine.Learned(A), Inertia(), Schedule()), 2))
    unrolled.save(network, tmp_path / "a.safetensors")
    del sys.modules["mine"]  # it is found again beside the file
    again = unrolled.load(tmp_path / "a.safetensors", allow=["mine.Learned", "torch.sigmoid"])
    del sys.modules["mine"]
    assert torch.equal(again(problem), network(problem))
    assert again[0].step.settings[2] == (1, [2])


def test_a_loaded_prefix_leaves_no_gradient_and_a_path_is_refused(tmp_path):
    unrolled.save(unroll(algorithms.ip_admm(), 3), path := tmp_path / "a.safetensors")
    assert not unrolled.solve(terraces(), prefix=unrolled.load(path)).x.requires_grad
    with pytest.raises(InputError, match="load reads"):
        unrolled.solve(terraces(), prefix=path)
