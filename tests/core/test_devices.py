"""Readiness for CUDA, checked without one, and on a real one where there is one."""

import copy

import pytest
import torch
from support import EVERY_USE, close, shake, small_data
from torch._dynamo.testing import CompileCounter
from torch._subclasses import FakeTensorMode

import unrolled
from unrolled import algorithms
from unrolled.functions import LeastSquares
from unrolled.imaging.modalities.registry import named
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.operators import Dense, gaussian_kernel
from unrolled.problems import Inclusion, Lasso, TVDenoising

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
needs_fake_gpu = pytest.mark.skipif(
    torch.__version__ < "2.10" and not torch.cuda.is_available(),
    reason="indexing a fake CUDA tensor asks for a driver",
)
FILTERS = {"filters": 4, "filter_size": 3, "shrinkage": "colour_spline", "levels": [0.02, 0.2, 2]}
GATE = {"filters": 8, "filter_size": 4, "shrinkage": "gate"}


def on_fake_gpu(module):
    """Call under FakeTensorMode, where mixing devices or reading a value raises."""
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, value in store.items():
                store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")
    return module


@pytest.mark.parametrize(("name", "task"), EVERY_USE)
@needs_fake_gpu
def test_layers_stay_on_the_device_and_never_read_it(name, task):
    network = unrolled.unroll(getattr(algorithms, name)().restarted("residual"), 2)
    with FakeTensorMode(), torch.no_grad(), torch.device("cpu"):
        A, b, image = (torch.empty(s, device="cuda") for s in [(4, 6), (3, 4), (3, 2, 5, 7)])
        problem = {
            "tv": lambda: TVDenoising(image, 0.1),
            "sparse": lambda: Lasso(A, b, 0.1),
            "smooth": lambda: Inclusion(LeastSquares(b, Dense(A)), b @ A),
        }[task]()
        problem.inner_iterations = 1
        state = on_fake_gpu(network).run(problem)
        assert problem.gap(state.estimate).is_cuda and state.current[0].is_cuda


@pytest.mark.slow
@pytest.mark.parametrize("task", ["tv", "deblur", "inpaint", "mri"])
@needs_fake_gpu
def test_learned_regularisers_stay_on_the_device(task):
    model = build(TaskSpec(task), NetworkSpec("linearised_admm", depth=1, **FILTERS))
    with FakeTensorMode(), torch.no_grad():
        image = torch.empty(2, 3, 6, 6, device="cuda")
        if task == "tv":
            assert on_fake_gpu(model)(image, 0.1).is_cuda
        else:
            operator = named(task).operator(torch.empty(6, 6, device="cuda"))
            assert on_fake_gpu(model)(operator(image), operator, 0.1).is_cuda


@needs_fake_gpu
def test_a_gate_stays_on_the_device():
    model = build(TaskSpec(), NetworkSpec("linearised_admm", depth=2, **GATE))
    with FakeTensorMode(), torch.no_grad():
        assert on_fake_gpu(model)(torch.empty(2, 3, 9, 16, device="cuda"), 0.1).is_cuda


def test_the_fake_gpu_would_catch_a_read_or_a_stray_tensor():
    with FakeTensorMode():
        x = torch.empty(3, device="cuda")
        for mistake in (lambda: bool(x.sum() > 0), lambda: x + torch.ones(3)):
            with pytest.raises(RuntimeError):
                mistake()


MODELS = {
    "ip_admm": ("tv", NetworkSpec("ip_admm", depth=2)),
    "filters": ("tv", NetworkSpec("linearised_admm", depth=2, **FILTERS)),
    "colour": ("tv", NetworkSpec("linearised_admm", depth=2, **FILTERS)),
    "gate": ("tv", NetworkSpec("linearised_admm", depth=2, **GATE)),
    "restarted": ("tv", NetworkSpec("fista", depth=2, restart="speed")),
    "sparse": ("sparse", NetworkSpec("freed_ip_admm", depth=2, shrinkage="firm", adaptive=True)),
}


def model_and_inputs(name):
    task, spec = MODELS[name]
    model = shake(build(TaskSpec(task), spec))
    if task == "sparse":
        return model, (torch.randn(4, 6), torch.randn(3, 4))
    return model, (torch.rand(2, 3 if name == "colour" else 1, 6, 7), torch.tensor([0.1, 0.05]))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_one_graph_serves_all_values_of_the_coefficients(name):
    model, inputs = model_and_inputs(name)
    torch.compiler.reset()
    counter = CompileCounter()
    compiled = torch.compile(model, fullgraph=True, backend=counter)
    for _ in range(2):
        close(compiled(*inputs), model(*inputs), 1e-5)
        shake(model)
        for buffer in model.buffers():
            buffer *= 1.01
    assert counter.frame_count == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_models_export(name):
    model, inputs = model_and_inputs(name)
    others = [torch.rand_like(x) for x in inputs]
    close(torch.export.export(model, inputs).module()(*others), model(*others), 1e-5)


@pytest.mark.parametrize("task", ["tv", "sparse", "deblur"])
def test_linear_solves_stay_in_float32_under_autocast(task):
    if task == "deblur":
        blur = named(task).operator(gaussian_kernel(0.5) + 0.01 * torch.rand(5, 5))
        problem = unrolled.problems.TVRestoration(torch.rand(1, 1, 8, 8), blur, 0.1)
    else:
        data, weights, pose = small_data(task)
        problem = pose(data.float(), weights)
    network = unrolled.unroll(algorithms.ip_admm(), 3)
    with torch.autocast("cpu", torch.bfloat16):
        reduced = network(problem)
    assert torch.equal(reduced, network(problem))


@needs_gpu
@pytest.mark.parametrize(("name", "task"), EVERY_USE)
def test_a_real_gpu_agrees_with_the_cpu(name, task):
    data, weights, pose = small_data(task)
    network = unrolled.unroll(getattr(algorithms, name)(), 3)
    moved = copy.deepcopy(network).cuda()
    close(moved(pose(data.cuda(), weights.cuda())).cpu(), network(pose(data, weights)), 1e-8)


@needs_gpu
def test_public_functions_on_a_real_gpu():
    image, A, b = torch.rand(3, 40, 40), torch.randn(10, 20), torch.randn(10)
    close(unrolled.denoise_tv(image.cuda(), 0.1).x.cpu(), unrolled.denoise_tv(image, 0.1).x, 1e-2)
    close(unrolled.denoise(image.cuda(), 0.1).cpu(), unrolled.denoise(image, 0.1), 1e-2)
    close(unrolled.lasso(A.cuda(), b.cuda(), 0.5).x.cpu(), unrolled.lasso(A, b, 0.5).x, 1e-2)
