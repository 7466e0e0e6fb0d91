"""Whether a kernel can run. One that cannot is passed over with one warning, and is never fatal."""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.tensors import is_free_to_read, is_traced, is_transformed
from unrolled._utils.warning import warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FUSED = "a fused kernel; set the model's attribute fused to False"
_COMPILERS = {"numba": "Numba", "llvmlite": "Numba", "triton": "Triton"}
_failed: set[str] = set()


def cpu_kernel(module: str, x: Tensor | None = None) -> Any:
    """This module of Numba kernels, if they can run and can read `x`; or else None."""
    is_readable = x is None or (is_free_to_read(x) and _is_ordinary(x))
    return _module(module) if is_readable and _numba_loads() and "Numba" not in _failed else None


def gpu_kernel(module: str, x: Tensor, check: str, *variant: object) -> Any:
    """The same for Triton, once the function `check` beside it has passed on x's device."""
    if not (is_on_gpu(x) and _is_ordinary(x)) or "Triton" in _failed:
        return None
    checks = f"{module.rpartition('.')[0]}.checks"
    return _module(module) if _passes(checks, check, x.device, *variant) else None


_module = cache(import_module)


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
        import_module("unrolled._native.simd")
    except Exception as error:  # a broken installation can raise anything
        _give_up("Numba", error)
        return False
    return True


@cache
@in_full_precision
def _passes(checks: str, check: str, *variant: object) -> bool:
    try:
        # Its saved tensors are its own, and must not count among those of a checkpoint.
        hooks = torch.autograd.graph.saved_tensors_hooks(lambda x: x, lambda x: x)
        with torch.inference_mode(False), torch.enable_grad(), hooks:
            getattr(import_module(checks), check)(*variant)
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
