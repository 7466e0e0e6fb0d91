"""Per-sample arithmetic. The first dimension of every tensor is the batch."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Tree = TypeVar("Tree")

Scalar = Tensor | float
"""A number, a 0-d tensor, or one value per sample."""

Point = tuple[Tensor, ...]
"""An element of a product space, such as (x, y, z)."""


def map_tensors(function: Callable[[Any], Any], tree: Tree, kind: type = Tensor) -> Tree:
    """Apply `function` to everything of this `kind` in nested tuples."""
    if isinstance(tree, tuple):
        parts = [map_tensors(function, part, kind) for part in tree]
        return cast(Tree, type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts))
    return cast(Tree, function(tree)) if isinstance(tree, kind) else tree


_FEW_VALUES = 20_000
_MOST_IN_FLOAT32 = torch.finfo(torch.float32).max


def per_sample(value: Scalar, like: Tensor) -> Scalar:
    """Shape `value` so that it broadcasts over the samples of `like`."""
    if isinstance(value, Tensor) and value.ndim == 1:
        return value.reshape(-1, *[1] * (like.ndim - 1))
    return value


def times(value: Scalar, x: Tensor) -> Tensor:
    return x if is_number(value, 1) else x * per_sample(value, x)


def reciprocal(value: Scalar) -> Scalar:
    return value.reciprocal() if isinstance(value, Tensor) else 1 / value  # 1/tensor is slow


def is_number(value: Scalar, number: float) -> bool:
    """Whether `value` is this plain number, so that work can be skipped without reading data."""
    return not isinstance(value, Tensor) and value == number


def as_real(value: Scalar, like: Tensor) -> Tensor:
    """`value` as a tensor on the device of `like`, in its real dtype."""
    if isinstance(value, Tensor):
        return value.to(like.real.dtype)
    is_too_large = math.inf > abs(value) > _MOST_IN_FLOAT32 and like.real.dtype == torch.float32
    return like.real.new_full((), math.copysign(math.inf, value) if is_too_large else value)


def total(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1) if x.ndim > 1 else x


def largest(x: Tensor) -> Tensor:
    return x.flatten(1).amax(1) if x.ndim > 1 else x


def middle(x: Tensor, keepdim: bool = False) -> Tensor:
    """`nanmedian` along the last axis, which on CUDA raises in deterministic mode."""
    if x.is_cpu:
        return x.nanmedian(-1, keepdim).values
    place = ((~x.isnan()).sum(-1, True) - 1).clamp(min=0) // 2
    found = x.sort(-1).values.gather(-1, place)  # NaN is sorted last
    return found if keepdim else found[..., 0]


def squared(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each sample."""
    return total((a.conj() * b).real)


def root(x: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero rather than NaN."""
    if not needs_gradient(x):
        return x.sqrt()
    zero = x == 0
    return torch.where(zero, 0, torch.where(zero, 1, x).sqrt())


def norm(*parts: Tensor) -> Tensor:
    """The Euclidean norm of each sample, over all the parts together."""
    return root(torch.stack([total(squared(part)) for part in parts]).sum(0))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is zero, with a zero gradient, where the denominator is zero."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def subtract(a: Point, b: Point) -> Point:
    return tuple(p - q for p, q in zip(a, b, strict=True))


def plus(x: Tensor, scale: Scalar, y: Tensor, sign: int = 1) -> Tensor:
    """x + sign·scale·y, in one pass."""
    if not isinstance(scale, Tensor):
        return x if scale == 0 else torch.add(x, y, alpha=sign * scale)
    if _is_large(y) and needs_gradient(x, scale, y):
        return torch.add(x, y * per_sample(scale, y), alpha=sign)
    return torch.addcmul(x, y, per_sample(scale, y), value=sign)  # type: ignore[arg-type]


def between(start: Tensor, end: Tensor, weight: Scalar) -> Tensor:
    """start + weight·(end − start); the weight may lie outside [0, 1]."""
    if start is end or is_number(weight, 0):
        return start
    if is_number(weight, 1):
        return end
    is_alike = start.dtype == end.dtype == getattr(weight, "dtype", end.dtype)
    if is_alike and not (_is_large(end) and needs_gradient(start, end, weight)):
        return torch.lerp(start, end, per_sample(weight, end))
    return start + times(weight, end - start)


def _is_large(x: Tensor) -> bool:
    """Whether a fused operation's backward pass, with its extra products, is the slower."""
    return torch.compiler.is_compiling() or x.numel() > _FEW_VALUES


def add_scaled(a: Point, scale: Scalar, b: Point) -> Point:
    return tuple(plus(p, scale, q) for p, q in zip(a, b, strict=True))


def lerp(start: Point, end: Point, weight: Scalar) -> Point:
    return tuple(between(a, b, weight) for a, b in zip(start, end, strict=True))


def extrapolate(current: Point, previous: Point, inertia: Scalar) -> Point:
    return lerp(current, previous, -inertia)


def choose(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """Take whole samples from `chosen` where the per-sample condition holds."""
    return torch.where(condition.reshape(-1, *[1] * (otherwise.ndim - 1)), chosen, otherwise)


def epsilon(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps


def is_traced(x: Tensor) -> bool:
    """Whether `x` stands for values that do not exist yet (compile, export, trace, fakes)."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # type: ignore[attr-defined]
        return True
    return x.is_meta or type(x).__name__ == "FakeTensor"


def is_free_to_read(x: Tensor) -> bool:
    """Whether Python can branch on `x` with no device synchronisation and no graph break."""
    return x.is_cpu and not is_traced(x)


def is_forward_mode() -> bool:
    """Whether tangents may be about. A tensor does not show those of an outer `torch.func.jvp`."""
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether `torch.func` or forward mode is at work. No public call says so."""
    is_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
    return is_forward_mode() or bool(is_active())


def is_recorded(x: Tensor) -> bool:
    """Whether `x` itself carries a derivative."""
    return x.requires_grad or forward_ad.unpack_dual(x).tangent is not None


def needs_gradient(*values: object) -> bool:
    """Whether a derivative may be taken through any of `values`, in either mode."""
    if is_forward_mode():
        return any(isinstance(value, Tensor) for value in values)
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off: a linear solve in half precision loses the answer."""
    if like.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(like.device.type):
        return torch.autocast(like.device.type, enabled=False)
    return nullcontext()


def as_array(x: Tensor) -> Any:
    """As a NumPy array, which is far quicker to work on when it is small."""
    return x.numpy(force=True)


def shaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return x if x.shape == shape else x.reshape(shape)


def widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float64))
