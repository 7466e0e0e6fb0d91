"""A kernel is never the reason that a call fails, and nor is a setting of the process."""

import os
import subprocess
import sys
from functools import partial

import numba
import numpy as np
import pytest
import torch
from support import close, streaked_blocks

import unrolled
from unrolled._native import availability
from unrolled.functions import L1, LeastSquares, Nuclear
from unrolled.imaging.kernels.cpu import tv_signal
from unrolled.operators import FilterBank, LinearMap, _normal
from unrolled.problems import Constrained

SIGNAL = (
    "import torch, unrolled as u\nprint(u.denoise_tv(torch.arange(2.0), 0.25).x.round(decimals=2))"
)
ANSWER = "tensor([0.2500, 0.7500])"


def run(program, **variables):
    command, environment = [sys.executable, "-c", program], os.environ | variables
    done = subprocess.run(command, env=environment, text=True, capture_output=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_a_truncated_cache_is_compiled_again_and_mended(tmp_path):
    run(SIGNAL, NUMBA_CACHE_DIR=str(tmp_path))
    for suffix in ("nbi", "nbc"):
        path = min(tmp_path.rglob(f"*.{suffix}"))
        path.write_bytes(path.read_bytes()[:100])
        assert run(SIGNAL, NUMBA_CACHE_DIR=str(tmp_path)).strip() == ANSWER
        assert path.stat().st_size > 100


@pytest.mark.slow
def test_a_command_says_once_that_it_compiles(tmp_path):
    np.save(tmp_path / "in.npy", np.eye(8))
    words = ["denoise", str(tmp_path / "in.npy"), "-o", str(tmp_path / "out.npy"), "--overwrite"]
    program = f"from unrolled.cli.main import main; main({[*words, '--weight', '0.1']})"
    said = [run(program, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)]
    assert [each.count("compiling kernels") for each in said] == [1, 0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="no limits on files")
def test_a_full_disk_goes_without_the_cache(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
    assert ANSWER in run(limit + SIGNAL, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")


@pytest.mark.slow
def test_with_the_compiler_switched_off_the_plain_layers_run():
    others = "; x = torch.rand(16, 16); u.denoise(x, 0.1), u.lasso(x, x[0], 0.1)"
    printed = run(SIGNAL + others, NUMBA_DISABLE_JIT="1")
    assert ANSWER in printed and printed.count("NUMBA_DISABLE_JIT") == 1


def test_a_kernel_that_does_not_compile_gives_way_to_the_plain_layers(monkeypatch):
    monkeypatch.setattr(availability, "_failed", set())
    monkeypatch.setattr(tv_signal, "_inwards", numba.njit(lambda *given: given.nonsense))
    with pytest.warns(RuntimeWarning, match="plain layers"):
        close(unrolled.denoise_tv(torch.arange(2.0), 0.25).x, [0.25, 0.75], 1e-2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("before", ["", "import unrolled; unrolled.denoise_tv(x, 0.1)"])
def test_a_forked_process_does_not_wait_for_its_parents_threads(before):
    program = (
        "import os, signal, torch\n"
        f"torch.set_num_threads(2); x = torch.rand(400, 400); (x @ x).exp().sum(); {before}\n"
        "if not os.fork():\n"
        "    import unrolled; signal.alarm(120)\n"
        "    unrolled.denoise_tv(x, 0.1), unrolled.denoise(x, 0.1)\n"
        "    os._exit(torch.get_num_threads())\n"
        "print('status', os.waitstatus_to_exitcode(os.wait()[1]))"
    )
    assert "status 2" in run(program)


def every_entry_point():
    torch.manual_seed(0)
    image, A, kernel = 0.5 + torch.randn(1, 3, 32, 32) / 50, torch.randn(20, 30), torch.rand(2, 3)
    b, bank, small = A[:, 3] - A[:, 7], FilterBank(torch.randn(2, 3, 3)), torch.rand(1, 1, 6, 6)
    filtered = Constrained(LeastSquares(small), L1(0.05), bank, x=small)
    low_rank = Constrained(LeastSquares(small), Nuclear(0.3), x=small)
    family = unrolled.problems.Lasso(A, torch.randn(8, 20), 0.5)

    def fitted():
        network = unrolled.unroll(unrolled.algorithms.admm(), 2)
        return unrolled.fit(network, family, steps=2, progress=False).coefficients()

    def from_a_model():
        import cvxpy

        x, target = cvxpy.Variable(20), cvxpy.Parameter(20, name="target")
        model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), [x >= 0])
        return unrolled.from_cvxpy(model, target=b).c

    return {
        "compile": lambda: unrolled.compile(family, learn=False)(family).x,
        "from_cvxpy": from_a_model,
        "fit": lambda: fitted()["step_size"],
        "tune": lambda: unrolled.tune(family, depth=2).coefficients()["step_size"],
        "denoise": lambda: unrolled.denoise(image),
        "denoise_tv": lambda: unrolled.denoise_tv(image, 0.05, fused=False).x,
        "describe_noise": lambda: unrolled.describe_noise(image).spectrum,
        "estimate_blur": lambda: unrolled.estimate_blur(streaked_blocks()),
        "estimate_noise": lambda: unrolled.estimate_noise(image),
        "lasso": lambda: unrolled.lasso(A, b, 0.1, fused=False).x,
        "lasso_path": lambda: unrolled.lasso_path(A, b, [1.0, 0.1]).x,
        "qp": lambda: unrolled.qp(torch.eye(20), b, A.T, upper=0.1).x,
        "recover": lambda: unrolled.recover(A, b),
        "restore": lambda: unrolled.restore(image, kernel=kernel),
        "restore_tv": lambda: unrolled.restore_tv(small, 0.01, kernel=kernel, tol=0.01).x,
        "solve": lambda: torch.cat([unrolled.solve(each).x for each in (filtered, low_rank)]),
    }


@pytest.mark.slow
def test_every_entry_point_ignores_autocast_and_leaves_it_on():
    calls = every_entry_point()
    no_answer = {"load", "save", "unroll", "default_method", "plot_errors", "plot_coefficients"}
    no_answer.add("cvxpy_solver")
    assert set(calls) == {name for name in unrolled.__all__ if name.islower()} - no_answer
    for name, call in calls.items():
        with torch.autocast("cpu", torch.bfloat16):
            reduced = call()
            assert torch.is_autocast_enabled("cpu")
        assert torch.equal(reduced, call()), name


def test_a_solve_switches_tf32_off_and_then_on_again_even_if_it_fails(request):
    switches, seen = (torch.backends.cuda.matmul, torch.backends.cudnn.conv), set()
    for switch in switches:
        request.addfinalizer(partial(setattr, switch, "fp32_precision", switch.fp32_precision))
        switch.fp32_precision = "tf32"

    def spy(x):
        seen.update(switch.fp32_precision for switch in switches)
        raise KeyError

    x = torch.rand(1, 3)
    with pytest.raises(KeyError):
        unrolled.solve(Constrained(LeastSquares(x), L1(0.1), LinearMap(spy, x), x=x))
    assert seen == {"ieee"} and {switch.fp32_precision for switch in switches} == {"tf32"}


@pytest.mark.parametrize(("size", "least", "most"), [(3, 4, 11), (300, 150, 400)])
def test_on_a_gpu_conjugate_gradients_stop_on_the_residual(size, least, most, monkeypatch):
    monkeypatch.setattr(_normal, "is_free_to_read", lambda x: False)
    gains, calls = torch.arange(1.0, size + 1).double(), []
    solved = _normal._conjugate_gradients(
        lambda x: calls.append(1) or gains**1.3 * x, gains[None] ** 1.3, None, 0.0
    )
    close(solved, torch.ones(1, size))
    assert least <= len(calls) <= most


@pytest.mark.slow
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


@pytest.mark.slow
def test_kernels_work_with_nowhere_to_cache():
    program = (
        "import torch, unrolled\n"
        "from unrolled.sparse.kernels.whole_gram import _sweep_samples\n"
        "print(type(_sweep_samples._cache).__name__, unrolled.lasso(torch.eye(1), [3.0], 1.0).x)"
    )
    # This locator finds no folder for a file on disk, as on a read-only machine.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.startswith("NullCache tensor([2.")
