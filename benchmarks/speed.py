"""Us beside the peers, in one process and on the same data: python benchmarks/speed.py

A peer is told in advance how many iterations it needs, so it pays for no stopping test; our
times include the gap checks. True errors are against a float64 solve to a gap of 1e-7 (TV) or
1e-11 (lasso). Each peer's setting is the fastest of a grid on a smaller piece of the data.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from os import environ
from pathlib import Path

import peers
import torch
from common import SIGMA, in_turns, machine, noisy, photograph, seconds, show
from matplotlib.figure import Figure
from race import Runner, fastest, reached
from torch import Tensor

import unrolled
from unrolled.models import NetworkSpec, TaskSpec, build
from unrolled.operators import Convolution, motion_kernel
from unrolled.problems import Lasso, TVDenoising

Row = list[str]
Peer = Callable[[Tensor, float], peers.Settings]
HEADER = [
    "job",
    "ours, ms",
    "true error",
    "peer",
    "peer, ms",
    "ratio",
    "ratio if the peer stops at tol",
]
curves: dict[str, list[tuple[float, float]]] = {}


def tv_error(image: Tensor, weight: float, isotropic: bool) -> Callable[[Tensor], float]:
    problem = TVDenoising(image.double()[None], weight, isotropic)
    exact = unrolled.denoise_tv(image.double(), weight, tol=1e-7, isotropic=isotropic)
    best = problem.objective(exact.x[None])
    return lambda x: (problem.objective(x.double()[None]) / best - 1).item()


def compare(job: str, ours: float, error: float, tol: float, peer: str, runner: Runner) -> Row:
    ratios, milliseconds = [], ""
    for target in (tol, error):
        trial = runner.reach(target)
        elapsed = trial.seconds
        if elapsed < 1.5:
            elapsed = seconds(partial(runner.solver, trial.count), 0.5)
        bound = "" if reached(trial, target) else "> "
        milliseconds = f"{bound}{1000 * elapsed:.0f}"
        ratios.insert(0, f"{bound}{elapsed / ours:.0f}×")
    return [job, f"{1000 * ours:.1f}", f"{error:.1e}", peer, milliseconds, *ratios]


def tv_rows(
    job: str,
    image: Tensor,
    weight: float,
    rivals: dict[str, Peer],
    tols: tuple[float, ...] = (1e-3, 1e-4),
    isotropic: bool = True,
) -> Iterator[Row]:
    piece = image[:, 128:320, 128:320].contiguous()
    error_of, piece_error = (tv_error(x, weight, isotropic) for x in (image, piece))
    runners: dict[str, Runner] = {}
    for tol in tols:
        solve = partial(unrolled.denoise_tv, image, weight, tol=tol, isotropic=isotropic)
        ours, error = seconds(solve), error_of(solve().x)
        for name, peer in rivals.items():
            if settings := peer(image, weight):
                choice = fastest(peer(piece, weight), piece_error, error)
                label = f"{name}, {choice}"
                runner = runners.setdefault(label, Runner(settings[choice], error_of))
                yield compare(f"{job}, tol {tol:g}", ours, error, tol, label, runner)
    if len(rivals) > 1:
        curves.update(
            {name: [(t.seconds, t.error) for t in r.trials] for name, r in runners.items()}
        )
        runs = [partial(unrolled.denoise_tv, image, weight, tol=10**-p) for p in (2, 3, 4, 5)]
        curves["unrolled"] = [(seconds(run, 0.3), error_of(run().x)) for run in runs]


def tv() -> Iterator[Row]:
    rivals = {
        "scikit-image": peers.scikit_image,
        "DeepInverse": peers.deepinverse,
        "SPORCO": peers.sporco,
    }
    yield from tv_rows("TV 512²", noisy(photograph()), 0.07, rivals)


def tv_variants() -> Iterator[Row]:
    chambolle = {"scikit-image": peers.scikit_image}
    colour = noisy(photograph("astronaut"))
    yield from tv_rows("TV colour", colour, 0.07, {"DeepInverse": peers.deepinverse})
    yield from tv_rows("TV weight 0.3", noisy(photograph()), 0.3, chambolle)
    yield from tv_rows("TV 2048²", noisy(photograph(size=2048)), 0.07, chambolle)


def anisotropic() -> Iterator[Row]:
    image = noisy(photograph())
    yield from tv_rows("anisotropic TV", image, 0.07, {"prox_tv": peers.prox_tv}, (1e-3,), False)


def lasso_error(A: Tensor, b: Tensor, weight: float) -> Callable[[Tensor], float]:
    """The mean over the right-hand sides."""
    problem = Lasso(A.double(), b.double(), weight)
    best = problem.objective(unrolled.lasso(A.double(), b.double(), weight, tol=1e-11).x)
    return lambda x: (problem.objective(x.double()) / best - 1).mean().item()


def lasso() -> Iterator[Row]:
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(250, 500), dim=0)
    b = (torch.randn(1000, 500) * (torch.rand(1000, 500) < 0.1)) @ A.T
    for weight in (0.1, 0.01):
        error_of, piece_error = lasso_error(A, b, weight), lasso_error(A, b[:50], weight)
        solve = partial(unrolled.lasso, A, b, weight, tol=1e-4)
        ours, error = seconds(solve), error_of(solve().x)
        for name, settings in peers.lasso_solvers(A, b, weight).items():
            choice = fastest(peers.lasso_solvers(A, b[:50], weight)[name], piece_error, error)
            runner = Runner(settings[choice], error_of)
            yield compare(f"lasso, weight {weight}", ours, error, 1e-4, f"{name}, {choice}", runner)


def against(job: str, ours: float, peer: str, theirs: float) -> Row:
    return [
        job,
        f"{1000 * ours:.1f}",
        "",
        peer,
        f"{1000 * theirs:.1f}",
        f"{theirs / ours:.1f}×",
        "",
    ]


def training() -> Iterator[Row]:
    clean = photograph().unfold(1, 64, 128).unfold(2, 64, 128).reshape(16, 1, 64, 64)
    patches, model = noisy(clean), build(TaskSpec(), NetworkSpec("linearised_admm", depth=10))

    def step(network: Callable[[Tensor], Tensor]) -> float:
        with torch.enable_grad():
            return seconds(lambda: (network(patches) - clean).square().mean().backward())

    ours = step(partial(model, sigma=SIGMA))
    model.fused = False
    yield against("training step", ours, "our plain layers", step(partial(model, sigma=SIGMA)))
    if network := peers.unfolded_primal_dual(10, 0.07):
        yield against("training step", ours, "DeepInverse, unfolded primal-dual", step(network))


def denoisers() -> Iterator[Row]:
    for kind, name in {"grey": "camera", "colour": "astronaut"}.items():
        image = noisy(photograph(name)[None])
        runs = {
            "blind, noise estimated": partial(unrolled.denoise, image),
            "blind, σ given": partial(unrolled.denoise, image, SIGMA),
            "filters, σ given": partial(unrolled.denoise, image, SIGMA, model="filters"),
        }
        peer = partial(peers.ffdnet_shaped(image.shape[1]), image)
        theirs, *times = in_turns(peer, *runs.values(), rounds=11)
        for job, ours in zip(runs, times, strict=True):
            yield against(f"{job}, {kind} 512²", ours, "FFDNet-shaped", theirs)

        model = unrolled.load("blind")
        patches = image[0].unfold(1, 80, 160).unfold(2, 80, 160).flatten(1, 2).transpose(0, 1)[:6]
        with torch.enable_grad():
            times = [
                seconds(
                    lambda model=model, x=patches: model(x, SIGMA).square().mean().backward(), 2
                )
                for model.fused in (True, False)
            ]
        yield against(f"training step of blind, {kind}", times[0], "our plain layers", times[1])


def restorers() -> Iterator[Row]:
    kernel = motion_kernel(21, 30)
    for kind, name in {"grey": "camera", "colour": "astronaut"}.items():
        image = noisy(Convolution(kernel)(photograph(name)), 0.01)
        ours, usual = (
            seconds(run, 1.5)
            for run in (
                partial(unrolled.restore, image, kernel=kernel),
                partial(unrolled.denoise, image),
            )
        )
        yield against(f"restore, a blur, {kind} 512²", ours, "our denoise", usual)


def start_up() -> None:
    rows = []
    calls = (
        "denoise_tv(x, 0.07)",
        "lasso(x, x[0], 0.1)",
        "denoise(x)",
        "restore(x, kernel=x[:5, :5])",
    )
    for call in (*calls, "restore_tv(x, 0.01, kernel=x[:5, :5], boundary='periodic')"):
        program = (
            "import time, torch; x = torch.rand(64, 64); started = time.perf_counter()\n"
            f"import unrolled; unrolled.{call}; print(time.perf_counter() - started)"
        )
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-Wignore", "-c", program]
            fresh = environ | {"NUMBA_CACHE_DIR": cache}
            times = [float(subprocess.check_output(command, env=fresh)) for _ in range(4)]
        rows.append([call.split("(")[0], f"{times[0]:.1f}", f"{sorted(times[1:])[1]:.2f}"])
    show(["import and first call, after torch", "with no cache, s", "with Numba's cache, s"], rows)


def draw(path: Path) -> None:
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        times, errors = zip(*sorted(points, key=lambda point: -point[1]), strict=True)
        axes.loglog([1000 * time for time in times], errors, "o-", markersize=3, label=name)
    axes.set(xlabel="time, ms", ylabel="true relative error of the objective")
    axes.set_title("TV denoising, 512×512, σ = 25/255, weight 0.07")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def main() -> None:
    jobs = {
        job.__name__: job
        for job in (tv, tv_variants, anisotropic, lasso, training, denoisers, restorers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [*jobs, "start_up"]
    parser.add_argument("--only", nargs="+", choices=usual, default=usual)
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    arguments = parser.parse_args()
    print(machine(), end="\n\n")
    rows = []
    with torch.no_grad():
        for row in (row for name in arguments.only if name in jobs for row in jobs[name]()):
            print(*row, sep=" | ", file=sys.stderr, flush=True)
            rows.append(row)
    if rows:
        show(HEADER, rows)
    if arguments.plot and curves:
        draw(arguments.plot)
    if "start_up" in arguments.only:
        start_up()


if __name__ == "__main__":
    main()
