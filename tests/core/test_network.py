import pytest
import torch
from support import EVERY_USE, REFUSED, close, last, randn, shake, small_data
from torch.multiprocessing.reductions import StorageWeakRef

import unrolled
from unrolled import algorithms
from unrolled.accelerations import Kim
from unrolled.errors import InputError, NotApplicableError
from unrolled.problems import Estimate, Inclusion
from unrolled.schedules import Schedule, Vanishing
from unrolled.steps import Step

every_use = pytest.mark.parametrize(("name", "task"), EVERY_USE)


@every_use
def test_an_untrained_network_is_the_algorithm_for_each_sample_alone(name, task):
    data, weights, pose = small_data(task)
    layer = getattr(algorithms, name)()
    alone = pose(data[1:2], weights[1:2])
    expected = alone.answer(last(layer, alone, 4).estimate)
    for tied in (False, True):
        close(unrolled.unroll(layer, 4, tied=tied)(pose(data, weights))[1:2], expected, 1e-12)


@every_use
def test_gradients_match_finite_differences(name, task):
    data, weights, pose = small_data(task)
    network = shake(unrolled.unroll(getattr(algorithms, name)(), 3).double())
    names = [key for key, _ in network.named_parameters()]

    def run(data, weights, *parameters):
        state = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(network, state, (pose(data, weights),))

    inputs = data.requires_grad_(), weights.requires_grad_(), *network.parameters()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_undefined_grad=False)


@every_use
@pytest.mark.parametrize("weight", [0.0, 0.1])
def test_zero_data_and_zero_weight_have_finite_gradients(name, task, weight):
    data, weights, pose = small_data(task)
    data = torch.zeros_like(data, dtype=torch.float32, requires_grad=True)
    network = unrolled.unroll(getattr(algorithms, name)(), 2)
    answer = network(pose(data, torch.full_like(weights, weight)))
    answer.sum().backward()
    gradients = [p.grad for p in (data, *network.parameters()) if p.grad is not None]
    assert answer.dtype == torch.float32 and all(g.isfinite().all() for g in gradients)


@pytest.mark.parametrize(("name", "task"), REFUSED)
def test_an_algorithm_that_does_not_apply_says_why(name, task):
    data, weights, pose = small_data(task)
    with pytest.raises(NotApplicableError, match=REFUSED[name, task]):
        getattr(algorithms, name)().start(pose(data, weights))


def test_outputs_are_those_of_the_shallower_networks():
    data, weights, pose = small_data("tv")
    problem, network = pose(data, weights), shake(unrolled.unroll(algorithms.ip_admm(2.5), 4))
    for depth, output in enumerate(network.outputs(problem), 1):
        close(output, unrolled.Network(list(network)[:depth])(problem))


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 15),
        ({"tied": True}, 3),
        ({"learn": ["index"]}, 5),
        ({"learn": ["inertia", "index", "weight"], "tied": ["inertia"]}, 11),
        ({"learn": False}, 0),
        ({"learn": ["step_size"], "levels": (0.1, 1, 3)}, 20),
    ],
)
def test_each_coefficient_is_fixed_tied_or_free_on_its_own(options, count):
    network = unrolled.unroll(algorithms.ip_admm(), 5, **options)
    assert sum(parameter.numel() for parameter in network.parameters()) == count


@pytest.mark.parametrize("every_layer", [False, True])
def test_checkpointing_gives_the_same_gradients_and_saves_less(every_layer):
    data, weights, pose = small_data("tv")
    network = shake(unrolled.unroll(algorithms.freed_ip_admm(), 11).double())
    results = []
    for network.checkpoint in (False, True):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=saved: s.append(1) or t, lambda t: t
        ):
            problem = pose(data, weights)
            loss = (
                (sum(network.outputs(problem)) if every_layer else network(problem)).square().sum()
            )
        gradients = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
        results.append((torch.stack(gradients), len(saved)))
    close(results[0][0], results[1][0])
    # Asking for every layer keeps every state; otherwise only those between segments stay.
    assert results[1][1] < results[0][1] / (3 if every_layer else 5)


def test_checkpointed_memory_grows_with_the_logarithm_of_the_depth():
    def most_states_alive(depth):
        data, weights, pose = small_data("tv")
        network = unrolled.unroll(algorithms.freed_ip_admm(), depth, checkpoint=True).double()
        storages, counts = [], []

        def note(layer, inputs, state):
            storages.append(StorageWeakRef(state.estimate.x.untyped_storage()))
            counts.append(sum(not storage.expired() for storage in storages))

        for layer in network:
            layer.register_forward_hook(note)
        network(pose(data, weights)).square().sum().backward()
        return max(counts)

    assert most_states_alive(100) < 3 * most_states_alive(10)


def test_a_users_own_step_gets_acceleration_and_stopping():
    class Halve(Step):
        def start(self, problem, estimate, c):
            return (estimate.x,)

        def __call__(self, problem, point, c):
            x = point[0] / (1 + c.step_size)
            return (x,), Estimate(x)

    rule = Vanishing(2, shift=1)
    layer = unrolled.Layer(Halve(), Kim(), Schedule(step_size=0.5, inertia=rule, correction=rule))
    problem = Inclusion(torch.eye(3).double(), randn(2, 3))
    expected = last(algorithms.accelerated_proximal_point(0.5), problem, 5).estimate.x
    close(last(layer, problem, 5).estimate.x, expected)
    assert unrolled.solve(problem, layer.restarted(10)).converged.all()


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: unrolled.unroll(algorithms.admm(), 0), "depth"),
        (lambda: unrolled.unroll(algorithms.admm(), 2, learn=["inertia"]), "has step_size"),
        (lambda: unrolled.unroll(algorithms.admm(), 2, tied=["index"]), "cannot tie"),
        (lambda: unrolled.Network([algorithms.admm(), algorithms.fista()]), "one kind"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
