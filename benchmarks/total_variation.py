"""Certified TV beside the peers: python benchmarks/total_variation.py [JOB ...]

As in speed.py, a peer runs at its best setting for just the iterations that it needs, with no
stopping test. Our times include the gap.
"""

import statistics
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import peers
import torch
from common import SIGMA, in_turns, machine, noisy, photograph, seconds, show
from race import Runner, fastest, reached
from torch import Tensor
from torch.nn.functional import interpolate

import unrolled
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.imaging.data.photographs import read_clean
from unrolled.operators import Convolution, Mask, gaussian_kernel, motion_kernel
from unrolled.problems import TVDenoising, TVRestoration

WEIGHT, ERROR = 0.07, 1e-4


def error_of(problem: TVRestoration, exact: Tensor) -> Callable[[Tensor], float]:
    shape = problem.start.x.shape
    best = problem.objective(exact.reshape(shape))
    return lambda x: (problem.objective(x.double().reshape(shape)) / best - 1).item()


def against_chambolle(data: Tensor, weight: float) -> tuple[float, float, float]:
    """Our time at tol=1e-3, our true error, and how many times as long scikit-image takes to it."""
    options = {"weight": weight, "ndim": data.ndim}
    problem = TVDenoising(
        data.double()[None, None], weight, spacing=(1, 1, 1) if data.ndim == 3 else None
    )
    error = error_of(problem, unrolled.denoise_tv(data.double(), tol=1e-6, **options).x)
    solve = partial(unrolled.denoise_tv, data, tol=1e-3, **options)
    own_error, (peer,) = error(solve().x), peers.scikit_image(data[None], weight).values()
    count = Runner(peer, error).reach(own_error).count
    ours, theirs = in_turns(solve, partial(peer, count), rounds=3)
    return ours, own_error, theirs / ours


def photographs() -> None:
    """The middle of each bundled photograph in grey, enlarged first if it is too small."""
    rows = []
    for size in (512, 256):
        results = []
        for path in sorted(PHOTOGRAPHS.rglob("*.*")):
            image = read_clean(path, 1)[0][None]
            image = interpolate(
                image, scale_factor=max(1, (size + 1) / min(image.shape[2:])), mode="bicubic"
            )
            top, left = ((side - size) // 2 for side in image.shape[2:])
            results.append(
                against_chambolle(noisy(image[0, 0, top : top + size, left : left + size]), WEIGHT)
            )
        times, errors, ratios = zip(*results, strict=True)
        rows.append(
            [
                f"{size}²",
                f"{1000 * statistics.median(times):.1f}",
                f"{statistics.median(errors):.1e}",
                f"{statistics.median(ratios):.0f}×",
                f"{min(ratios):.0f}× to {max(ratios):.0f}×",
            ]
        )
    show([f"{len(times)} photographs", "ours, ms", "true error", "median ratio", "range"], rows)
    tiny = seconds(partial(unrolled.denoise_tv, noisy(photograph(size=16)), WEIGHT, tol=1e-3))
    print(f"A call on 16×16 pixels takes {1000 * tiny:.2f} ms.\n")


def volume() -> None:
    """Thirty overlapping balls."""
    random = torch.Generator().manual_seed(0)
    places = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, 128)] * 3, indexing="ij"), -1)
    clean = torch.zeros(128, 128, 128)
    for ball in torch.rand(30, 5, generator=random):
        clean[(places - ball[:3]).norm(dim=-1) < 0.05 + ball[3] / 5] = ball[4]
    ours, error, ratio = against_chambolle(noisy(clean), WEIGHT)
    show(
        ["volume", "ours, ms", "true error", "ratio"],
        [["128³", f"{1000 * ours:.0f}", f"{error:.1e}", f"{ratio:.0f}×"]],
    )


def signal() -> None:
    if (prox_tv := peers.optional("prox_tv")) is None:
        return
    random, rows = np.random.default_rng(0), []
    levels = {
        "steps": random.random(10**4).repeat(100),
        "a random walk": random.normal(size=10**6).cumsum() / 100,
    }
    for name, clean in levels.items():
        for weight in (0.1, 3.0):
            data = clean + SIGMA * random.normal(size=len(clean))
            methods = "condat", "hybridtautstring", "linearizedtautstring", "dp"
            ours, *others = in_turns(
                partial(unrolled.denoise_tv, data, weight),
                *(partial(prox_tv.tv1_1d, data, weight, method=method) for method in methods),
            )
            theirs, method = min(zip(others, methods, strict=True))
            rows.append(
                [
                    name,
                    f"{weight:g}",
                    f"{1000 * ours:.1f}",
                    method,
                    f"{1000 * theirs:.1f}",
                    f"{theirs / ours:.2f}×",
                ]
            )
    show(["a million samples", "weight", "ours, ms", "prox_tv's fastest", "its ms", "ratio"], rows)


def restoration() -> None:
    torch.manual_seed(0)
    jobs = {
        "Gaussian blur": ({"kernel": gaussian_kernel(1.6), "boundary": "periodic"}, 0.002),
        "motion blur": ({"kernel": motion_kernel(15, 30), "boundary": "periodic"}, 0.002),
        "half the pixels": ({"mask": torch.rand(512, 512) < 0.5}, 0.01),
    }
    rows = []
    for job, (named, weight) in jobs.items():
        piece = {key: value[:128, :128] if key == "mask" else value for key, value in named.items()}
        small = posed(photograph()[:, 128:256, 128:256], piece, weight)
        whole = posed(photograph(), named, weight)
        measured, error, rivals = whole
        results = []
        for tol in (3e-3, 1e-3, 5e-4, 3e-4, 2e-4, 1e-4):
            solve = partial(unrolled.restore_tv, measured, weight, **named, tol=tol)
            solution = solve()
            if tol == 1e-4 or (not results and error(solution.x) <= ERROR):
                results.append((solve, solution.gap.item() / error(solution.x)))
        for name, settings in rivals.items():
            choice = fastest(small[2][name], small[1], ERROR)
            trial = Runner(settings[choice], error).reach(ERROR)
            bound = "" if reached(trial, ERROR) else "> "
            rival = partial(settings[choice], trial.count)
            *ours, theirs = in_turns(results[0][0], results[-1][0], rival)
            cells = f"{1000 * ours[0]:.0f}", f"{results[-1][1]:.1f}", f"{name}, {choice}"
            ratios = [f"{bound}{theirs / own:.1f}×" for own in ours]
            rows.append([job, *cells, f"{bound}{1000 * theirs:.0f}", *ratios])
    show(
        [
            "512²",
            "ours, ms",
            "gap over error",
            "peer",
            "peer, ms",
            "ratio",
            "ratio if we certify 1e-4",
        ],
        rows,
    )


def posed(
    clean: Tensor, named: dict, weight: float
) -> tuple[Tensor, Callable, dict[str, peers.Settings]]:
    operator = Mask(named["mask"]) if "mask" in named else Convolution(named["kernel"], "periodic")
    measured = noisy(operator(clean), 0.01) * named.get("mask", 1)
    exact = unrolled.restore_tv(measured.double(), weight, **named, tol=2e-5).x
    error = error_of(TVRestoration(measured.double()[None], operator, weight), exact)
    return (
        measured,
        error,
        peers.restorers(measured[0], weight, named.get("kernel"), named.get("mask")),
    )


if __name__ == "__main__":
    print(machine(), end="\n\n")
    with torch.no_grad():
        for job in (photographs, volume, signal, restoration):
            if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
                job()
