"""Each fused path against the plain layers, and the ways in which it gets called."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import close, gated, randn, shake, uneven_noise

import unrolled
from unrolled.kernels.cpu import filters, gates, tv_network, tv_solver
from unrolled.kernels.cpu import threads as _threads
from unrolled.models import NetworkSpec, TaskSpec, build


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 1, 150, 121), (2, 3, 61, 97), (9, 1, 5, 16), (1, 1, 1, 33)])
def test_tv_solver_takes_the_same_steps_as_the_layers(shape, isotropic, threads):
    image, weights = torch.rand(shape).double(), torch.linspace(0.3, 0.05, shape[0])
    options = {"tol": 1e-3, "isotropic": isotropic}
    plain = unrolled.denoise_tv(image, weights, fused=False, **options)
    for count in (1, 2, 3):
        threads(count)
        fused = unrolled.denoise_tv(image, weights, **options)
        close(fused.x, plain.x, 1e-9)
        close(fused.gap, plain.gap, 1e-10)
        assert torch.equal(fused.iterations, plain.iterations)
    close(unrolled.denoise_tv(image.float(), weights, **options).x, plain.x, 1e-2)


def outputs_and_gradients(model, *inputs):
    results, probe = [], torch.randn_like(inputs[0])
    leaves = [*(x.requires_grad_() for x in inputs), *model.parameters()]
    for model.fused in (True, False):
        output = model(*inputs)
        gradients = torch.autograd.grad(output, leaves, probe, materialize_grads=True)
        with torch.no_grad():
            results.append([output, model(*inputs), *gradients])
    return results


def spy_on(module, monkeypatch):
    calls, run = [], module.run
    monkeypatch.setattr(module, "run", lambda *given: calls.append(1) or run(*given))
    return calls


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(3, 1, 9, 16), (2, 3, 5, 7), (1, 1, 1, 3)])
def test_tv_network_has_the_layers_values_and_gradients(shape, isotropic, threads, monkeypatch):
    threads(2)
    calls = spy_on(tv_network, monkeypatch)
    spec = NetworkSpec("linearised_admm", depth=5, learn_weight=True, levels=[0.1, 1, 2])
    model = shake(build(TaskSpec(isotropic=isotropic), spec).double(), 0.2)
    sigma = torch.linspace(0.1, 0.3, shape[0]).double()
    for ours, theirs in zip(*outputs_and_gradients(model, randn(*shape) / 3, sigma), strict=True):
        close(ours, theirs)
    assert len(calls) == 2


@pytest.mark.parametrize("weight", [0.0, 0.1])
def test_tv_network_on_a_flat_image(weight):
    model = build(TaskSpec(weight=weight), NetworkSpec("linearised_admm", depth=3))
    image, sigma = torch.full((1, 1, 4, 4), 0.5), torch.tensor([0.1])
    for ours, theirs in zip(*outputs_and_gradients(model, image, sigma), strict=True):
        close(ours, theirs, 1e-5)


@pytest.mark.parametrize("spline", ["spline", "colour_spline"])
@pytest.mark.parametrize("shape", [(2, 1, 9, 21), (1, 3, 40, 2), (2, 3, 7, 19), (1, 1, 1, 16)])
def test_filter_network_has_the_layers_values_and_gradients(shape, spline, threads, monkeypatch):
    threads(2)
    calls = spy_on(filters, monkeypatch)
    learn = ["step_size", "relative_step", "inertia", "memory", "extrapolation"]
    options = {"filters": 20, "filter_size": 9, "shrinkage": spline, "levels": [0.02, 0.2, 3]}
    spec = NetworkSpec("linearised_admm", depth=4, learn=learn, learn_weight=True, **options)
    model = shake(build(TaskSpec(weight=0.03), spec))
    sigma = torch.linspace(0.05, 0.1, shape[0])
    for ours, theirs in zip(*outputs_and_gradients(model, torch.rand(shape), sigma), strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm() + 1e-5
    assert len(calls) == 2


def test_colour_kernel_with_frozen_filters_and_a_flat_or_noiseless_sample():
    spec = NetworkSpec(
        "linearised_admm", depth=3, learn=False, filters=5, shrinkage="colour_spline"
    )
    model = shake(build(TaskSpec(weight=0.03), spec))
    for layer in model.network:
        layer.regulariser.analysis.requires_grad_(False)
    images, sigma = torch.rand(3, 3, 8, 9), torch.tensor([0.1, 0.1, 0.0])
    images[1], results = 0, []
    for model.fused in (True, False):
        output = model(images, sigma)
        learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        results.append([output, *torch.autograd.grad(output.square().sum(), learned)])
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm() + 1e-5


@pytest.mark.parametrize(
    ("shape", "size"),
    [((2, 3, 24, 40), 6), ((1, 1, 70, 301), 6), ((1, 3, 3, 5), 4), ((3, 1, 30, 50), 8)],
)
def test_gated_network_has_the_layers_values_and_gradients(shape, size, threads, monkeypatch):
    threads(2)
    calls, model, noise = spy_on(gates, monkeypatch), gated(4, size=size), uneven_noise(*shape[:2])
    image, probe, results = torch.rand(shape), torch.randn(shape), []
    leaves = [x.requires_grad_() for x in (image, noise.spectrum, noise.gain)]
    for model.fused in (True, False):
        output = model(image, noise)
        given = [*leaves, *model.parameters()]
        gradients = torch.autograd.grad(output, given, probe, materialize_grads=True)
        with torch.no_grad():
            results.append([output, model(image, noise), *gradients])
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4
    assert len(calls) == 2


def test_gated_network_with_frozen_first_layers_and_a_flat_or_noiseless_sample():
    model, images, results = gated(5), torch.rand(3, 3, 8, 16), []
    images[1] = 0
    for layer in model.network.layers[:3]:
        layer.requires_grad_(False)
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for model.fused in (True, False):
        output = model(images, torch.tensor([0.1, 0.1, 0.0]))
        gradients = torch.autograd.grad(output.square().sum(), learned, materialize_grads=True)
        results.append([output, *gradients])
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4


@pytest.mark.slow
def test_gate_kernel_on_a_processor_with_narrow_registers(tmp_path):
    program = (
        "import torch, unrolled\n"
        "from unrolled.kernels.cpu.simd import HAS_WIDE_REGISTERS\n"
        "model, x = unrolled.load('blind').requires_grad_(False), torch.rand(1, 3, 24, 40)\n"
        "ours, theirs = (model(x, 0.1) for model.fused in (True, False))\n"
        "assert not HAS_WIDE_REGISTERS and (ours - theirs).abs().max() < 1e-4"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | generic, check=True)


@pytest.mark.parametrize("count", [5, 17])
def test_lasso_kernels_agree_with_the_layers(threads, count):
    threads(2)
    A, b = randn(20, 37), randn(count, 20)
    fused, plain = (unrolled.lasso(A, b, 0.3, tol=1e-12, fused=on).x for on in (True, False))
    close(fused, plain, 1e-7)
    assert torch.equal(fused == 0, plain == 0)


@pytest.mark.parametrize("count", [1, 3])
def test_kernels_use_as_many_threads_as_pytorch_may(count, threads, monkeypatch):
    threads(count)
    sizes = set()
    monkeypatch.setattr(
        tv_solver,
        "in_parallel",
        lambda w, jobs: sizes.add(len(jobs)) or _threads.in_parallel(w, jobs),
    )
    unrolled.denoise_tv(torch.rand(200, 200), 0.05)
    assert sizes == {count}


@pytest.mark.parametrize("openmp", [True, False])
def test_an_error_in_a_thread_reaches_the_caller(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", None)
    assert _threads.in_parallel(lambda n: 6 // n, [1, 2, 3]) == [6, 3, 2]
    with pytest.raises(ZeroDivisionError):
        _threads.in_parallel(lambda n: 6 // n, [1, 0])


def smooth(image):
    return unrolled.denoise_tv(image, 0.1).x


def test_calls_from_several_python_threads(threads):
    threads(2)
    images = torch.rand(8, 140, 140)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(smooth, images), map(smooth, images)))


def test_calls_from_dataloader_workers_after_use_in_the_parent(threads):
    threads(2)
    images = list(torch.rand(3, 140, 140))
    expected = [smooth(image) for image in images]
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=smooth, timeout=120
    )
    assert all(map(torch.equal, loader, expected))


def test_cached_kernels_run_in_a_process_that_has_compiled_nothing():
    program = (
        "import sys, torch, unrolled\n"
        "from unrolled.models import NetworkSpec, TaskSpec, build\n"
        "x, spec = torch.rand(1, 1, 9, 9), NetworkSpec('linearised_admm')\n"
        "unrolled.denoise_tv(x, 0.1), unrolled.lasso(x[0, 0], x, 0.1)\n"
        "for model in unrolled.load('filters'), unrolled.load('blind'), build(TaskSpec(), spec):\n"
        "    model(x, 0.1).sum().backward()\n"
        "print('numba.np.linalg' in sys.modules)"
    )
    exec(program, {})
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


def test_kernels_work_with_nowhere_to_cache():
    program = (
        "import torch, unrolled\n"
        "from unrolled.kernels.cpu.lasso import _sweep_samples\n"
        "print(type(_sweep_samples._cache).__name__, unrolled.lasso(torch.eye(1), [3.0], 1.0).x)"
    )
    # This locator finds no folder for a file on disk, as on a read-only machine.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.startswith("NullCache tensor([2.")
