"""What a GPU would be asked to do, counted without one: python benchmarks/launches.py

Every PyTorch operation that is not a view counts as a launch, and so does each Triton kernel, which
runs in Triton's interpreter. Each moves the tensors that it reads and writes, once.
"""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

os.environ["TRITON_INTERPRET"] = "1"

import torch
from common import show
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import unrolled
from unrolled._native import availability
from unrolled.imaging.kernels.gpu import gate_loops, tv_loops

KERNELS = {
    tv_loops: ("dual", "primal", "measure"),
    gate_loops: ("energy", "energy_backward", "removed", "removed_backward"),
}
READ_AND_WRITTEN = {"dual": 1, "primal": 0}  # the place of that argument
counts: Counter[str] = Counter()
in_interpreter = False


def launched(*values: object) -> None:
    tensors = [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]
    counts.update(
        launches=1, bytes=sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)
    )


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if not (
            operation.is_view or "empty" in operation.__name__ or "_view" in operation.__name__
        ):
            launched(args, result)
        return result


class Reads(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = function.__name__ in ("cpu", "item", "tolist", "__bool__", "nonzero")
        counts.update(waits=reads and not in_interpreter)
        return function(*args, **(kwargs or {}))


class Kernel:
    def __init__(self, name: str, kernel) -> None:
        self.name, self.kernel = name, kernel

    def __getitem__(self, grid: tuple[int]) -> Callable[..., None]:
        return partial(self.launch, grid)

    def launch(self, grid: tuple[int], *arguments: object) -> None:
        global in_interpreter
        twice = [arguments[READ_AND_WRITTEN[self.name]]] if self.name in READ_AND_WRITTEN else []
        launched(list({id(x): x for x in arguments}.values()), twice)
        in_interpreter = True
        with _disable_current_modes():
            self.kernel[grid](*arguments)
        in_interpreter = False


def counted(run: Callable[[], object]) -> Counter[str]:
    counts.clear()
    with Reads(), Operations():
        run()
    return counts.copy()


def tv(fused: bool, width: int) -> Counter[str]:
    """Eight iterations, with no check among them."""
    solve = partial(unrolled.denoise_tv, torch.rand(16, width), 0.3, tol=2e-5, fused=fused)
    return counted(partial(solve, max_iterations=16)) - counted(partial(solve, max_iterations=8))


def blind(backward: bool, fused: bool, width: int) -> Counter[str]:
    """Its eight layers."""
    model = unrolled.load("blind").requires_grad_(backward)
    model.fused, problem = fused, model.pose(torch.rand(1, 1, 16, width), 0.1, None).problem
    return counted(
        lambda: model.answer(problem).sum().backward() if backward else model.answer(problem)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    availability.is_on_gpu, availability._failed = lambda x: True, {"Numba"}
    for module, names in KERNELS.items():
        for name in names:
            setattr(module, name, Kernel(name, getattr(module, name)))
    jobs = {
        "an iteration of `denoise_tv`": tv,
        "a layer of `blind`": partial(blind, False),
        "the same, forward and backward": partial(blind, True),
    }
    rows = []
    for job, count in jobs.items():
        for fused in (False, True):
            _, narrow, wide = (count(fused, width) for width in (16, 16, 32))
            per_pixel = (wide["bytes"] - narrow["bytes"]) / 16**2
            figures = (
                f"{x / 8:.{int(x < 8)}f}" for x in (wide["launches"], per_pixel, wide["waits"])
            )
            rows.append([job, "fused" if fused else "plain", *figures])
    show(["grey", "path", "launches", "bytes for each pixel", "synchronisations"], rows)
