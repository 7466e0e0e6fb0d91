"""The table of speeds on a GPU, to send with a report: python benchmarks/gpu.py

A peer runs on the GPU too, at its best setting, for just the iterations that bring it to our true
error. The lasso's peers have no GPU code, so there the comparison is with our CPU kernel.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import peers
import torch
from common import SIGMA, in_turns, machine, noisy, photograph, show
from race import Runner, fastest
from torch import Tensor
from total_variation import error_of

import unrolled
from unrolled.operators import Convolution, gaussian_kernel, motion_kernel
from unrolled.problems import TVDenoising, TVRestoration

Ours = Callable[[Tensor, bool], Tensor]
Job = tuple[str, Tensor, Ours, tuple[str, Callable[[], Tensor]] | None]


def raced(settings: peers.Settings, error: Callable[[Tensor], float], ours: Tensor) -> tuple | None:
    if not settings:
        return None
    on_host = {name: lambda count, run=run: run(count).cpu() for name, run in settings.items()}
    choice = fastest(on_host, error, error(ours))
    count = Runner(on_host[choice], error).reach(error(ours)).count
    return f"DeepInverse, {choice}", partial(settings[choice], count)


def total_variation(device: str, size: int) -> Iterator[Job]:
    def denoised(x: Tensor, fused: bool) -> Tensor:
        return unrolled.denoise_tv(x, 0.07, tol=1e-3, fused=fused).x

    for side in (size, size // 2, 16):
        image = noisy(photograph(size=side))
        exact = unrolled.denoise_tv(image.double(), 0.07, tol=1e-7).x
        error = error_of(TVDenoising(image.double()[None], 0.07), exact)
        peer = raced(peers.deepinverse(image.to(device), 0.07), error, denoised(image, True))
        yield f"denoise_tv, {side}²", image, denoised, peer

    for name, kernel in {"Gaussian": gaussian_kernel(1.6), "motion": motion_kernel(15, 30)}.items():
        blur, options = Convolution(kernel, "periodic"), {"kernel": kernel, "boundary": "periodic"}
        image = noisy(blur(photograph(size=size)), 0.01)

        def restored(x: Tensor, fused: bool, options: dict = options) -> Tensor:
            return unrolled.restore_tv(x, 0.002, **options, tol=3e-4, fused=fused).x

        exact = unrolled.restore_tv(image.double(), 0.002, **options, tol=2e-6).x
        error = error_of(TVRestoration(image.double()[None], blur, 0.002), exact)
        rivals = peers.restorers(image[0].to(device), 0.002, kernel.to(device), None)
        peer = raced(rivals.get("DeepInverse", {}), error, restored(image, True))
        yield f"restore_tv, {name} blur", image, restored, peer


def learned(device: str, size: int) -> Iterator[Job]:
    models = {
        each: unrolled.load("blind").to(each).requires_grad_(False) for each in ("cpu", device)
    }

    def denoised(x: Tensor, fused: bool) -> Tensor:
        model = models[x.device.type]
        model.fused = fused
        return unrolled.denoise(x, model=model)

    def gradient(x: Tensor, fused: bool) -> Tensor:
        model, x = models[x.device.type], x[None].clone().requires_grad_()
        model.fused = fused
        with torch.enable_grad():
            return torch.autograd.grad(model(x, SIGMA).square().sum(), x)[0]

    for kind, name in {"colour": "astronaut", "grey": "camera"}.items():
        image = noisy(photograph(name, size))
        peer = partial(peers.ffdnet_shaped(len(image), device), image[None].to(device))
        yield f"denoise, {kind}", image, denoised, ("FFDNet-shaped", peer)
    yield "the gradient of blind", image, gradient, None


def lasso(size: int) -> Iterator[Job]:
    A = torch.randn(size // 2, size, generator=torch.Generator().manual_seed(0)).double()

    def solved(A: Tensor, fused: bool) -> Tensor:
        b = A[:, ::20].sum(1)
        return unrolled.lasso(A, b, (b @ A).abs().max() / 25, tol=1e-6, fused=fused).x

    yield f"lasso, {size // 2}×{size}", A, solved, None


@torch.no_grad()
def table(device: str, size: int, rounds: int) -> None:
    """A difference is from the CPU's answer, relative to that. Copying back awaits the GPU."""
    rows = []
    for job, data, ours, peer in (
        *total_variation(device, size),
        *learned(device, size),
        *lasso(size),
    ):
        moved = data.to(device)
        runs = [partial(ours, *way) for way in ((data, True), (moved, False), (moved, True))]
        expected, *answers = (run().cpu() for run in runs)
        runs += [peer[1]] if peer else []
        times = in_turns(*(lambda run=run: run().cpu() for run in runs), rounds=rounds)
        difference = max((x - expected).norm() / expected.norm() for x in answers)
        against = [peer[0], f"{times[3] / times[2]:.1f}×"] if peer else ["", ""]
        rows.append([job, *(f"{1000 * x:.1f}" for x in times[:3]), f"{difference:.0e}", *against])
    show(["job", "CPU, ms", "GPU plain, ms", "GPU fused, ms", "difference", "peer", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu checks the script itself")
    parser.add_argument("--size", type=int, default=512)
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA GPU")
    print(machine(), end="\n\n")
    table(options.device, options.size, 5)
