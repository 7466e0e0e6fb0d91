"""Each fused path against the plain layers, and the ways in which it gets called."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import close, gated, randn, shake, uneven_noise

import unrolled
from unrolled._native.simd import LANES
from unrolled.imaging.kernels.cpu import filters, gates, tv_network, tv_whole
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.problems import TVDenoising
from unrolled.regularisers import Filters, Regulariser, Spline
from unrolled.sparse.kernels import lasso_whole, working_columns, working_sets


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 1, 150, 121), (2, 3, 61, 97), (9, 1, 5, 16), (1, 1, 1, 33)])
def test_tv_solver_takes_the_same_steps_as_the_layers(shape, isotropic, threads, monkeypatch):
    image, weights = torch.rand(shape).double(), torch.linspace(0.3, 0.05, shape[0])
    options = {"tol": 1e-3, "isotropic": isotropic}
    plain = unrolled.denoise_tv(image, weights, fused=False, **options)
    for count, is_whole in ((1, True), (2, True), (1, False), (2, False), (3, False)):
        threads(count)
        monkeypatch.setattr(tv_whole, "suits", lambda _, answer=is_whole: answer)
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


@pytest.mark.slow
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


@pytest.mark.slow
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
def test_the_kernels_in_the_other_shape_of_registers(tmp_path):
    """The compiler splits or joins vectors that the processor does not have."""
    chosen = "takes_the_same_steps and shape1 and True or gradients and shape0 and not 1-spline"
    program = (
        "import pytest, sys; from unrolled._native import registers\n"
        "registers.BYTES = 96 - registers.BYTES\n"
        f"status = pytest.main([{__file__!r}, '-qk', '{chosen} or gram or lasso'])\n"
        "from unrolled._native.simd import LANES\n"
        f"sys.exit(status or LANES == {LANES})"
    )
    own_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=own_cache, check=True)


@pytest.mark.parametrize("options", [{}, {"fit_intercept": True, "feature_weights": [0, 3] * 6}])
@pytest.mark.parametrize(("unit", "tol"), [(1e-9, 1e-4), (1e9, 1e-10), (1, 2e-13)])
def test_a_path_on_the_whole_gram_matrix_has_true_gaps(unit, tol, options, threads):
    threads(2)
    A = unit * (randn(701, 12) + 3 * randn(701, 1))
    b = A[:, :3].sum(1) + unit * randn(701)
    path = unrolled.lasso_path(A, b, count=8, least_share=1e-3, tol=tol, **options)
    exact = unrolled.lasso(A, b.expand(8, -1), path.weights, tol=1e-13, fused=False, **options)
    factors = torch.tensor(options.get("feature_weights", 1.0))

    def objective(found):
        misfit = found.x @ A.T - b + (0 if found.intercept is None else found.intercept[:, None])
        return misfit.square().sum(1) / 2 + path.weights * (found.x.abs() * factors).sum(1)

    assert (1 - objective(exact) / objective(path) <= path.gap + 1e-14).all()
    assert path.converged.all()


@pytest.mark.parametrize("count", [1, 7, 40])
def test_a_newton_step_ends_at_the_minimum_over_what_it_keeps(count):
    A, x = randn(60, count), randn(count).numpy()
    b, limits, before = randn(60), np.full(count, 2.0), x.copy()
    gram, pull = (A.T @ A).numpy(), (A.T @ (b - A @ torch.tensor(x))).numpy()
    working_sets._newton_step(gram, np.arange(count), pull, x, limits)
    slope = pull - gram @ (x - before) - limits * np.sign(before)
    assert (x * before >= 0).all() and np.abs(slope[x != 0]).max(initial=0) < 1e-7
    assert count < 40 or 0 < np.count_nonzero(x) < count


@pytest.mark.parametrize("most", [384, 48, 3])
@pytest.mark.parametrize("positive", [False, True])
def test_the_lassos_compiled_loop_hands_over_when_its_memory_is_full(most, positive, monkeypatch):
    monkeypatch.setattr(lasso_whole, "_MOST_MEMBERS", most)
    A, b = (randn(200, 60) + randn(1, 60)).T, randn(60)
    A[:, 5], A[:, 6] = 0, A[:, 7]
    options = {"count": 12, "least_share": 1e-3, "positive": positive, "tol": 1e-11}
    path, by_rows = (unrolled.lasso_path(each, b, **options) for each in (A, A.contiguous()))
    close(path.x @ A.T, by_rows.x @ A.T, 1e-5)
    assert path.converged.all() and path.iterations.max() < 1000


def test_a_working_set_too_large_for_a_gram_matrix(monkeypatch):
    A, b = randn(80, 200) + 2 * randn(80, 1), randn(80)
    expected = unrolled.lasso(A, b, 0.05, tol=1e-12).x
    monkeypatch.setattr(working_columns, "MOST_IN_A_GRAM", 40)
    close(unrolled.lasso(A, b, 0.05, tol=1e-12).x, expected, 1e-6)


@pytest.mark.parametrize("count", [5, 17])
def test_lasso_kernels_agree_with_the_layers(threads, count):
    threads(2)
    A, b = randn(20, 37), randn(count, 20)
    fused, plain = (unrolled.lasso(A, b, 0.3, tol=1e-12, fused=on).x for on in (True, False))
    close(fused, plain, 1e-7)
    assert torch.equal(fused == 0, plain == 0)


def bare_network(filtered):
    layer = unrolled.algorithms.linearised_admm()
    layer.regulariser = Regulariser(Spline(8), Filters(8, 3)) if filtered else None
    layer.units = unrolled.Units(0.7)
    return shake(unrolled.unroll(layer, 3))


@pytest.mark.slow
@pytest.mark.parametrize("module", [tv_network, filters])
def test_a_bare_network_runs_its_kernel_where_no_gradient_is_recorded(module, monkeypatch):
    network, calls = bare_network(module is filters), spy_on(module, monkeypatch)
    problem = TVDenoising(1e3 * torch.rand(3, 3, 9, 20), torch.tensor([20.0, 50, 300]))
    plain = network(problem)
    (slope, *_) = torch.autograd.grad(plain.square().sum(), network.parameters(), create_graph=True)
    slope.sum().backward()
    with torch.no_grad():
        assert torch.equal(network(problem, fused=False), plain) and not calls
        close(network(problem), plain, 1e-4)
    assert network(problem, fused=True).requires_grad and len(calls) == 2


@torch.no_grad()
def test_no_kernel_passes_over_a_hook_or_a_subclass_or_filters_of_two_sizes(monkeypatch):
    class Own(Regulariser):
        pass

    networks, seen = [bare_network(True) for _ in range(3)], []
    networks[0][1].regulariser.shrinkage.register_forward_hook(lambda *_: seen.append(1))
    networks[1][1].regulariser = Own(Spline(8), Filters(8, 3))
    networks[2][1].regulariser.analysis = Filters(8, 5)
    calls = spy_on(filters, monkeypatch)
    for network in networks:
        network(TVDenoising(torch.rand(1, 1, 8, 8), 0.1))
    assert seen and not calls


@pytest.mark.slow
def test_fit_trains_through_the_kernel(monkeypatch):
    problem, calls = TVDenoising(torch.rand(8, 1, 12, 12), 0.2), spy_on(tv_network, monkeypatch)
    network = unrolled.unroll(unrolled.algorithms.linearised_admm(), 5)
    before = problem.objective(network(problem)).sum()
    unrolled.fit(network, problem, steps=30, progress=False)
    assert len(calls) >= 30 and problem.objective(network(problem)).sum() < before


@pytest.mark.slow
@pytest.mark.parametrize("shrinkage", ["colour_spline", "gate"])
def test_relaxed_layers_have_the_same_values_and_gradients_by_a_kernel(shrinkage, monkeypatch):
    is_gate = shrinkage == "gate"
    calls = spy_on(gates if is_gate else filters, monkeypatch)
    options = {"step_size": 10.0, "inertia": 0.3, "relaxation": 0.7, "memory": 0.8}
    sizes = {"filters": 8, "filter_size": 4 if is_gate else 3, "shrinkage": shrinkage}
    spec = NetworkSpec("linearised_admm", options, 5, levels=[0.02, 0.2, 3], **sizes)
    model, sigma = shake(build(TaskSpec(), spec), 0.05), torch.tensor([0.05, 0.1])
    image, probe, results = torch.rand(2, 3, 8, 16, requires_grad=True), randn(2, 3, 8, 16), []
    for fused in (True, False):
        output = model.network(model.pose(image, sigma, None).problem, fused=fused)
        leaves = image, *model.parameters()
        gradients = torch.autograd.grad(output, leaves, probe.float(), materialize_grads=True)
        with torch.set_grad_enabled(not fused):
            results.append([output, model(image, sigma), *gradients])
    (slope,) = torch.autograd.grad(model(image, sigma).square().sum(), image, create_graph=True)
    slope.sum().backward()
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4
    assert len(calls) == 2


@torch.no_grad()
def test_no_kernel_passes_over_a_changed_start_or_regulariser():
    network, method = bare_network(False), unrolled.algorithms.linearised_admm(5.0)
    moved, heavier = (TVDenoising(torch.rand(1, 1, 8, 8), 0.1) for _ in range(2))
    moved.start = unrolled.problems.Estimate(torch.zeros(1, 1, 8, 8))
    heavier.g = unrolled.functions.L1(0.3)
    for problem in (moved, heavier):
        assert torch.equal(network(problem), network(problem, fused=False))
    expected = unrolled.denoise_tv(heavier.f.target, 0.3, isotropic=False, tol=1e-6).x
    close(unrolled.solve(heavier, method, tol=1e-5).x, expected, 1e-2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("how", ["trace", "compile"])
@torch.no_grad()
def test_a_captured_network_holds_its_layers_and_not_a_kernels_answer(how):
    network = bare_network(False).requires_grad_(False)

    def run(image):
        return network(TVDenoising(image, 0.1))

    first, second = torch.rand(2, 1, 1, 8, 8)
    if how == "trace":
        captured = torch.jit.trace(run, first)
    else:
        captured = torch.compile(run, fullgraph=True, backend="eager")
    close(captured(second), run(second), 1e-5)


def test_a_network_with_its_own_forward_still_denoises():
    class Halved(unrolled.Network):
        def forward(self, problem):
            return super().forward(problem) / 2

    network, image = bare_network(False), torch.rand(12, 12)
    halved = unrolled.denoise(image, 0.1, model=Halved(network))
    close(2 * halved, unrolled.denoise(image, 0.1, model=network), 1e-5)


def test_denoising_by_a_bare_network_of_constant_relaxation_has_second_derivatives():
    layer = unrolled.algorithms.linearised_admm(relaxation=0.7)
    layer.regulariser = Regulariser(Spline(8), Filters(8, 3))
    image = torch.rand(12, 12, requires_grad=True)
    output = unrolled.denoise(image, 0.1, model=unrolled.unroll(layer, 3, learn=False))
    (slope,) = torch.autograd.grad(output.square().sum(), image, create_graph=True)
    assert torch.autograd.grad(slope.sum(), image)[0].abs().max() > 0
