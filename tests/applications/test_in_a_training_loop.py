"""Every public call on a device that is not the host, under `torch.func`, and after an overflow."""

import os
import signal
import threading
from functools import cache

import numpy as np
import pytest
import stand_in
import torch
from support import close, photograph, streaked_blocks

import unrolled
from unrolled import algorithms, operators, problems
from unrolled._native.threads import LONGEST_CALL, shares
from unrolled.errors import NotApplicableError

DRAWS = torch.Generator().manual_seed(0)
A, G, VECTORS, GRAIN = (
    torch.randn(shape, dtype=torch.float64, generator=DRAWS)
    for shape in [(4, 7), (6, 4), (3, 4), (64, 64)]
)
P, CLEAN, KERNEL = A @ A.T, photograph(size=64)[0].double(), operators.motion_kernel(5).double()
NOISY, ANGLES = CLEAN + 0.05 * GRAIN, np.arange(0, 180, 15.0)
SINOGRAM = operators.Radon(ANGLES, 16)(CLEAN[:16, :16]).index_fill(1, torch.tensor([5]), 0)


def program(q, **options):
    return unrolled.qp(P.to(q.device), 9 * q, G.to(q.device), lower=-1, upper=1, **options).x


def regression(b, **options):
    return unrolled.lasso(A.to(b.device), b, 0.3, tol=1e-9, **options).x


@cache
def compiled():
    family = problems.QuadraticProgram(P, GRAIN[:, :4], G, lower=-1, upper=1)
    return unrolled.compile(family, learn=False)


SOLVERS = {
    "qp": program,
    "qp's layers": lambda q: program(q, polish=False),
    "compiled": lambda q: compiled()(q=9 * q).x,
    "lasso": regression,
    "lasso, implicit": lambda b: regression(b, gradient="implicit", fit_intercept=True),
    "lasso of an operator": lambda b: unrolled.lasso(operators.Dense(A.to(b.device)), b, 0.3).x,
    "solve": lambda b: (
        unrolled.solve(problems.Lasso(A.to(b.device), b, 0.3), gradient="implicit").x
    ),
    "denoise_tv": lambda x: unrolled.denoise_tv(x, 0.3, ndim=1, tol=1e-9, gradient="implicit").x,
}
CALLS = {name: (call, VECTORS) for name, call in SOLVERS.items()} | {
    "lasso_path": (
        lambda b: unrolled.lasso_path(A.to(b.device), b, count=3, tol=1e-9).x,
        VECTORS[0],
    ),
    "recover": (lambda b: unrolled.recover(GRAIN[:20].to(b.device), b), GRAIN[:20, :2].sum(1)),
    "restore_tv": (
        lambda x: unrolled.restore_tv(x, 0.02, kernel=KERNEL, tol=0.01).x,
        NOISY[:12, :12],
    ),
    "denoise": (unrolled.denoise, NOISY),
    "denoise, impulses": (unrolled.denoise, CLEAN.where(GRAIN < 1.8, 1)),
    "denoise, filters": (lambda x: unrolled.denoise(x, model="filters"), NOISY),
    "deblur": (lambda x: unrolled.restore(x, kernel=KERNEL), NOISY),
    "inpaint": (lambda x: unrolled.restore(x, mask=GRAIN > 0), NOISY),
    "upscale": (lambda x: unrolled.restore(x, scale=2), NOISY[:32, :32]),
    "mri": (lambda x: unrolled.restore(torch.fft.fft2(x, norm="ortho")).abs(), NOISY[:32, :32]),
    "ct": (lambda x: unrolled.restore(x, angles=ANGLES), SINOGRAM),
    "volume": (
        lambda x: unrolled.restore(x, kernel=KERNEL.expand(3, 3, 5) + 0),
        50 + GRAIN.view(16, 16, 16)[:6],
    ),
    "estimate_blur": (unrolled.estimate_blur, streaked_blocks()),
}
QUICK = {"qp", "lasso of an operator"}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:a Triton kernel")
@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CALLS]
)
@torch.no_grad()
def test_a_device_gives_the_hosts_answer(name):
    call, x = CALLS[name]
    expected = call(x)
    with stand_in.cuda():
        found = call(x.to("cuda"))
        assert found.is_cuda
        found = found.cpu()
    close(found, expected, 2e-3)


@torch.no_grad()
def test_what_is_kept_on_a_device_follows_a_write_that_pytorch_does_not_count():
    class Own(operators.Operator):
        def __call__(self, x):
            return x @ matrix.T

        def adjoint(self, y):
            return y @ matrix

    with stand_in.cuda():
        matrix, like = torch.eye(3).to("cuda"), torch.ones(1, 3).to("cuda")
        dense, own = operators.Dense(matrix), Own()
        for largest in range(3):
            matrix.data.copy_(torch.diag(0.1 + (largest + 2) * torch.eye(3)[largest]))
            assert [x.norm(like).item() for x in (dense, own)] == pytest.approx(
                [largest + 2.1] * 2, 0.03
            )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*SOLVERS, "recover", "denoise", "deblur", "mri"])
def test_torch_func_is_right_or_refused_by_name(name):
    call, x = CALLS[name]

    def loss(x):
        return call(x).sin().sum()

    along, (exact,) = (
        torch.randn_like(x),
        torch.autograd.grad(loss(own := x.clone().requires_grad_()), own),
    )
    ways = [
        (lambda: (torch.func.grad(loss)(x) * along).sum(), (exact * along).sum()),
        (lambda: torch.func.jvp(loss, (x,), (along,))[1], (exact * along).sum()),
        (lambda: torch.func.vmap(loss)(x[None])[0], loss(x)),
    ]
    for way, expected in ways:
        try:
            close(way().detach(), expected.detach(), 2e-2)
        except NotApplicableError as error:
            assert "torch.func" in str(error) or "forward derivative" in str(error)


@pytest.mark.parametrize(
    "name", [x if x == "solve" else pytest.param(x, marks=pytest.mark.slow) for x in SOLVERS]
)
def test_an_overflow_stays_in_its_own_sample(name):
    x = VECTORS.clone().requires_grad_()
    answer = SOLVERS[name](x)
    pull = torch.randn_like(answer)
    (usual,) = torch.autograd.grad(answer, x, pull, retain_graph=True)
    (found,) = torch.autograd.grad(answer, x, pull.index_fill(0, torch.tensor([1]), torch.inf))
    assert not found[1].isfinite().all()
    close(found[::2], usual[::2], 1e-2)


def fitted():
    problem = problems.Lasso(A, GRAIN[:, :4], 0.3)
    network = unrolled.unroll(algorithms.ip_admm(), 2)
    return unrolled.fit(network, problem, steps=10, batch_size=8, progress=False)(problem)


@pytest.mark.slow
def test_fit_neither_uses_nor_moves_the_global_generator():
    before, alone = torch.get_rng_state(), fitted()
    assert torch.equal(before, torch.get_rng_state())
    is_over = threading.Event()

    def draw():
        while not is_over.wait(1e-4):
            torch.rand(9)

    (rival := threading.Thread(target=draw)).start()
    try:
        assert torch.equal(fitted(), alone)
    finally:
        is_over.set()
        rival.join()


@pytest.mark.parametrize("count", [1, 2])
def test_long_work_is_cut_into_calls_between_which_ctrl_c_is_seen(threads, count):
    threads(count)
    runs = shares(1000, 1, LONGEST_CALL / 10)
    assert max(last - first for first, last in runs) <= 10
    assert [x for run in runs for x in range(*run)] == list(range(1000))


def test_ctrl_c_ends_a_lasso_of_many_samples_before_its_last_part(monkeypatch):
    from unrolled.sparse.kernels import whole_gram

    parts = []

    def interrupted(samples, *_):
        parts.append(len(samples))
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(whole_gram, "_sweep_samples", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            unrolled.lasso(torch.randn(20, 1000), torch.randn(400, 20), 0.1)
    finally:
        signal.signal(signal.SIGINT, before)
    assert 0 < max(parts) < 20
