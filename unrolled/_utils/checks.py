"""Validation of what callers pass in. Values are not read while a graph is being traced."""

import cmath
import math
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.derivatives import refused_by_name
from unrolled._utils.tensors import Scalar, is_traced
from unrolled.errors import InputError


def require_finite(x: Tensor, name: str) -> None:
    if is_traced(x):
        return
    # A finite sum proves every term finite, in one pass and with no temporary.
    try:
        whole = x.detach().sum().item()
    except RuntimeError:
        with refused_by_name(f"the check of {name}"):
            raise
    if not (cmath.isfinite(whole) or x.isfinite().all()):
        raise InputError(f"{name} contains NaN or infinite values")


def require_switch(value: object, name: str) -> None:
    if not (value is None or isinstance(value, bool)):
        raise InputError(f"{name} must be True, False or None, not {value!r}")


def require_floating(x: Tensor, name: str) -> None:
    if not isinstance(x, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(x).__name__}")
    if x.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise InputError(f"{name} must be float32 or float64, not {x.dtype}")
    if x.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(x.shape)}")


def require_data(x: Tensor, name: str) -> None:
    require_floating(x, name)
    require_finite(x, name)


def require_nonnegative(value: Scalar, name: str) -> None:
    if isinstance(value, Tensor):
        require_finite(value, name)
        lowest = 0.0 if is_traced(value) else value.detach().min().item()
    elif isinstance(value, Real) and math.isfinite(value):
        lowest = value
    else:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if lowest < 0:
        raise InputError(f"{name} must not be negative, but is {lowest:g}")


def require_positive(value: float, name: str) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a positive number, not {value!r}")


def require_count(value: int, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")


def one_per_sample(value: Scalar, like: Tensor, name: str) -> Tensor:
    """A non-negative number, or one for each sample of `like`, as a tensor of shape (N,)."""
    require_nonnegative(value, name)
    batch = like.shape[0]
    if not isinstance(value, Tensor):
        return like.real.new_full((batch,), value)
    if value.numel() not in (1, batch):
        raise InputError(f"{name} has {value.numel()} values for {batch} sample(s)")
    return value.to(like.device, like.real.dtype).reshape(-1).expand(batch)


def require_choice(value: object, choices: Collection[str], name: str) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_fields(
    spec: object, counts: Collection[str] = (), positive: Collection[str] = (), prefix: str = ""
) -> None:
    """Check the named fields of a dataclass."""
    checks: dict[str, Callable[[Any, str], None]] = dict.fromkeys(counts, require_count)
    checks |= dict.fromkeys(positive, require_positive)
    for name, check in checks.items():
        check(getattr(spec, name), prefix + name)
