"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import close, gated, uneven_noise

import unrolled
from unrolled._native import availability
from unrolled.imaging.steps.tv_sweeps import TVData, plain_sweeps

pytest.importorskip("triton")
from unrolled.imaging.kernels.gpu import gate_loops, gates, tv_loops, tv_solver

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(availability, "is_on_gpu", lambda x: x.device.type == DEVICE)
    monkeypatch.setattr(availability, "_failed", {"Numba"})


class Counted:
    """Stands in for a kernel, and counts its launches."""

    def __init__(self, module, name, monkeypatch):
        self.kernel, self.count = getattr(module, name), 0
        monkeypatch.setattr(module, name, self)

    def __getitem__(self, grid):
        self.count += 1
        return self.kernel[grid]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1, 1, 17, 19), {}),
        ((2, 3, 1, 7), {"isotropic": False}),
        ((3, 3, 5, 6), {}),
        ((1, 2, 3, 4, 5), {"ndim": 3, "spacing": (2, 1, 1.5)}),
    ],
)
def test_tv_takes_the_layers_steps_in_two_launches_and_waits_only_at_checks(
    shape, options, monkeypatch
):
    image, weights = torch.rand(shape, device=DEVICE).double(), torch.linspace(0.2, 0.02, shape[0])
    options = options | {"tol": 5e-3, "channel_axis": 1}
    plain = unrolled.denoise_tv(image, weights, fused=False, **options)
    unrolled.denoise_tv(image, weights, **options | {"tol": 0.9})
    dual, primal, measure = (
        Counted(tv_loops, x, monkeypatch) for x in ("dual", "primal", "measure")
    )
    reads, sums = [], tv_solver.GPURun.sums
    monkeypatch.setattr(tv_solver.GPURun, "sums", lambda run: reads.append(1) or sums(run))
    fused = unrolled.denoise_tv(image, weights, **options)
    close(fused.x, plain.x, 1e-9)
    close(fused.gap, plain.gap)
    assert dual.count == primal.count == plain.iterations.max()
    assert len(reads) == measure.count <= 1 + dual.count / 4


@pytest.mark.slow
def test_inpainting_agrees_with_the_layers(monkeypatch):
    image, mask = torch.rand(3, 5, 4, device=DEVICE).mT, (torch.rand(5, 4) < 0.7).T
    primal = Counted(tv_loops, "primal", monkeypatch)
    with pytest.warns(unrolled.errors.ConvergenceWarning):
        options = {"mask": mask, "max_iterations": 1, "tol": 6e-5}
        fused, plain = (
            unrolled.restore_tv(image, 0.05, fused=on, **options) for on in (True, False)
        )
    close(fused.x, plain.x, 1e-5)
    assert primal.count >= 64


@pytest.mark.parametrize("shape", [(2, 3, 9, 15), (1, 1, 19, 5)])
def test_the_gate_has_the_layers_values_and_gradients(shape, monkeypatch):
    model, noise, results = gated(3).to(DEVICE), uneven_noise(*shape[:2]), []
    image, probe = torch.rand(shape, device=DEVICE), torch.randn(shape, device=DEVICE)
    leaves = [
        *(x.requires_grad_() for x in (image, noise.spectrum, noise.gain)),
        *model.parameters(),
    ]
    backward = Counted(gate_loops, "removed_backward", monkeypatch)
    for model.fused in (True, False):
        output = model(image, noise)
        results.append(
            [output, *torch.autograd.grad(output, leaves, probe, materialize_grads=True)]
        )
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4
    assert backward.count >= 9


@pytest.mark.parametrize("fault", ["missing", "does not compile", "disagrees"])
def test_a_faulty_kernel_is_passed_over_with_one_warning(fault, monkeypatch, request):
    availability._passes.cache_clear()
    request.addfinalizer(availability._passes.cache_clear)
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "unrolled.imaging.kernels.gpu.checks", None)
    elif fault == "disagrees":
        monkeypatch.setattr(tv_solver.GPURun, "sums", lambda run: np.ones((2, 3)))
    else:
        monkeypatch.setattr(tv_loops, "dual", None)
    monkeypatch.setattr(gates, "run", None)
    image, model = torch.rand(1, 1, 8, 8, device=DEVICE), gated(1).to(DEVICE)
    with pytest.warns(RuntimeWarning, match="plain layers") as caught:
        found = [unrolled.denoise_tv(image, 0.1).x for _ in range(2)]
        model(image, 0.1)
    assert len(caught) == 1 and torch.equal(
        found[1], unrolled.denoise_tv(image, 0.1, fused=False).x
    )


@pytest.mark.slow
def test_every_kernel_compiles_for_three_generations_of_gpu(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("compile_for_gpus.py")]
    assert subprocess.check_output(command, env=environment, text=True).count("bytes") == 3 * 13


def test_the_tv_kernel_reads_strided_tensors():
    image, fidelity = (torch.rand(2, 1, 5, 4, device=DEVICE).double().mT for _ in range(2))
    data = TVData(image, torch.rand(4, device=DEVICE).double()[::2], fidelity=fidelity)
    run, table = tv_solver.GPURun(data), np.full((2, 3, 3), 0.3)
    run.advance(run.everyone, table, False)
    plain = plain_sweeps(data, None, torch.tensor(table))
    close(run.estimate(False).x, plain.x)
    run.retarget(fidelity)
    run.advance(run.everyone, table, False)
    close(
        run.estimate(False).x,
        plain_sweeps(data._replace(image=fidelity), plain, torch.tensor(table)).x,
    )


def test_a_first_use_within_a_checkpoint_keeps_its_tensors_to_itself():
    availability._passes.cache_clear()
    model, image = gated(depth=2).to(DEVICE), torch.rand(1, 1, 8, 8, device=DEVICE)
    output = torch.utils.checkpoint.checkpoint(model, image, 0.1, use_reentrant=False)
    output.sum().backward()
    assert availability._passes.cache_info().misses and "Triton" not in availability._failed
