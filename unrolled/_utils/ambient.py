"""Settings of the process that would spoil a call: low precision, and too many threads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import has_torch_function_unary

from unrolled._utils.cores import thread_count
from unrolled._utils.derivatives import refused_by_name
from unrolled._utils.tensors import is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FIRST_PROCESS = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags for a process


def is_forked() -> bool:
    """Whether this process is a copy of another, whose OpenMP threads it would wait for in vain."""
    return os.getpid() != _FIRST_PROCESS or _was_forked_before_import()


@cache
def _was_forked_before_import() -> bool:
    with suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & _FORKED_WITHOUT_EXEC)
    return False


class _ExactProducts:
    """Keeps TF32 and bfloat16 out of float32 products while any thread is within it."""

    def __init__(self) -> None:
        self.lock, self.entries = threading.Lock(), 0
        self.undo = ExitStack()
        backends: Any = torch.backends
        self.switches = [backends.mkldnn.matmul, backends.mkldnn.conv]
        self.switches += [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]

    def __enter__(self) -> None:
        with self.lock:
            self.entries += 1
            if self.entries == 1:
                self._switch_off()

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.entries -= 1
            if not self.entries:
                self.undo.close()

    def _switch_off(self) -> None:
        """PyTorch has an older interface too, and raises when the two disagree."""
        older = cudnn = None
        with suppress(RuntimeError):
            older = torch.get_float32_matmul_precision()
        with suppress(RuntimeError):
            cudnn = torch.backends.cudnn.allow_tf32
        reduced = [x for x in self.switches if x.fp32_precision in ("tf32", "bf16")]
        for switch in self.switches if older not in (None, "highest") else reduced:
            setting, switch.fp32_precision = switch.fp32_precision, "none"
            is_inherited = switch.fp32_precision == setting
            self.undo.callback(
                setattr, switch, "fp32_precision", "none" if is_inherited else setting
            )
        if older not in (None, "highest"):
            torch.set_float32_matmul_precision("highest")
            self.undo.callback(torch.set_float32_matmul_precision, older)
        if cudnn:
            torch.backends.cudnn.allow_tf32 = False
            self.undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
        for switch in reduced:
            switch.fp32_precision = "ieee"


_exact_products = _ExactProducts()


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _holds_code(*arguments: object) -> bool:
    """Whether any may be the user's own, and count on their default device."""
    return any(callable(x) or hasattr(x, "residual") for x in arguments)


def with_safe_defaults(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run on the threads that there are, which after a fork is one, and with no default device."""

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        if is_transformed():
            with refused_by_name(function.__qualname__):
                return function(*args, **kwargs)
        count = 1 if is_forked() else thread_count()
        # A default device is a mode, and asking whether there is any mode is far quicker.
        is_moved = has_torch_function_unary(None) and torch.get_default_device().type != "cpu"
        if count == torch.get_num_threads() and not is_moved:
            return function(*args, **kwargs)
        with ExitStack() as stack:
            if is_moved and not _holds_code(*args, *kwargs.values()):
                stack.enter_context(torch.device("cpu"))  # our own tensors follow the data
            if count < torch.get_num_threads():
                stack.enter_context(_threads(count))
            return function(*args, **kwargs)

    return run


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`with_safe_defaults`, and with no TF32 or autocast. The settings are put back."""
    inner = with_safe_defaults(function)

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        with _exact_products, ExitStack() as stack:
            for device in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return inner(*args, **kwargs)

    return run
