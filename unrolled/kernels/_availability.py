"""Whether a kernel can run. One that cannot is passed over with one warning, and is never fatal."""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from unrolled._utils.ambient import shielded
from unrolled._utils.tensors import is_free_to_read, is_traced, is_transformed
from unrolled._utils.warning import warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FUSED = "a fused kernel; set the model's attribute fused to False"
_COMPILERS = {"numba": "Numba", "llvmlite": "Numba", "triton": "Triton"}
_failed: set[str] = set()


def can_fuse(x: Tensor) -> bool:
    """Whether `x` is ordinary real CPU data that a kernel can read."""
    return is_free_to_read(x) and _is_ordinary(x) and can_compile()


def can_compile() -> bool:
    return _numba_loads() and "Numba" not in _failed


def can_launch(x: Tensor, check: str, *variant: object) -> bool:
    """Whether `x` is ordinary real data on a GPU, where the kernel has passed its `check`."""
    if not (is_on_gpu(x) and _is_ordinary(x)) or "Triton" in _failed:
        return False
    return _passes(check, x.device, *variant)


def is_on_gpu(x: Tensor) -> bool:
    return x.is_cuda


def or_none(fused: Callable[Arguments, Result]) -> Callable[Arguments, Result | None]:
    """Gives None if a compiler fails, so that the caller runs the plain layers."""

    @wraps(fused)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result | None:
        try:
            return fused(*args, **kwargs)
        except Exception as error:
            if (compiler := _COMPILERS.get(type(error).__module__.partition(".")[0])) is None:
                raise
            _give_up(compiler, error)
            return None

    return run


def _is_ordinary(x: Tensor) -> bool:
    return not (is_traced(x) or is_transformed()) and x.dtype in (torch.float32, torch.float64)


@cache
def _numba_loads() -> bool:
    try:
        if import_module("numba").config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        import_module("unrolled.kernels.cpu.simd")
    except Exception as error:  # a broken installation can raise anything
        _give_up("Numba", error)
        return False
    return True


@cache
@shielded
def _passes(check: str, *variant: object) -> bool:
    try:
        # Its saved tensors are its own, and must not count among those of a checkpoint.
        hooks = torch.autograd.graph.saved_tensors_hooks(lambda x: x, lambda x: x)
        with torch.inference_mode(False), torch.enable_grad(), hooks:
            getattr(import_module("unrolled.kernels.gpu.checks"), check)(*variant)
    except Exception as error:  # the compiler, its assembler and the driver each have their own
        _give_up("Triton", error)
        return False
    return True


def _give_up(compiler: str, error: Exception) -> None:
    _failed.add(compiler)
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    warn(
        f"a {compiler} kernel cannot run ({reason}), so the slower plain layers do", RuntimeWarning
    )
