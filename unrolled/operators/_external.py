"""Linear maps from other libraries, none of which is imported here."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.derivatives import linear
from unrolled._utils.tensors import as_array, inner, norm
from unrolled.errors import AdjointError, InputError
from unrolled.operators._base import Operator

_PROBES = 4
_MOST_MISMATCH = 0.01  # relative to the operator, in the Frobenius norm
_Function = Callable[[Any], Any]


class External(Operator):
    """A linear map from another library, as an operator that autograd can go through.

    Wherever an operator is asked for, such a map is wrapped in this for you. It is never made
    dense. At its first use its adjoint is checked on random vectors, and a wrong one is refused.
    Derivatives are with respect to its input, not to anything that it holds.

    Args:
        source: A SciPy sparse matrix or `LinearOperator`, or a PyLops operator, which act on flat
            samples; a DeepInverse `LinearPhysics`; or a pair of functions (forward, adjoint) of
            one sample, in NumPy or PyTorch.

    Example:
        >>> import numpy as np
        >>> running = External((np.cumsum, lambda y: np.cumsum(y[::-1])[::-1]))
        >>> running(torch.tensor([[1.0, 2.0, 3.0]]))
        tensor([[1., 3., 6.]])
    """

    def __init__(self, source: Any) -> None:
        if (directions := _directions(source)) is None:
            raise InputError(
                "an operator must be an Operator, a matrix, a SciPy, PyLops or DeepInverse "
                f"operator, or a pair (forward, adjoint), not {type(source).__name__}; "
                "LinearMap wraps one PyTorch function"
            )
        self._there, self._back = directions
        self._is_checked = False

    def __call__(self, x: Tensor) -> Tensor:
        y = linear(x, self._there, self._back)
        self._check(x, y)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = linear(y, self._back, self._there)
        self._check(x, y)
        return x

    def _check(self, x: Tensor, y: Tensor) -> None:
        if not self._is_checked:
            require_adjoint(self._there, self._back, x, y)
            self._is_checked = True


@torch.no_grad()
def require_adjoint(forward: _Function, adjoint: _Function, x: Tensor, y: Tensor) -> None:
    """That ⟨Au, v⟩ = ⟨u, Aᵀv⟩ for random u and v, shaped as the batches `x` and `y`."""
    draw = partial(torch.randn, device="cpu", generator=torch.Generator().manual_seed(0))
    products = []
    for _ in range(_PROBES):
        u, v = (draw(like.shape, dtype=like.dtype).to(like.device) for like in (x, y))
        image, echo = forward(u), adjoint(v)
        if image.shape != v.shape or echo.shape != u.shape:
            raise AdjointError(
                f"the operator takes {tuple(u.shape[1:])} to {tuple(image.shape[1:])}, but its "
                f"adjoint takes {tuple(v.shape[1:])} to {tuple(echo.shape[1:])}"
            )
        products.append(torch.stack([inner(image, v), inner(u, echo), norm(image)]).double())
    left, right, size = torch.cat(products, 1)
    if not (left.isfinite() & right.isfinite()).all():
        raise InputError("the operator or its adjoint gives NaN or infinite values")
    if (mismatch := (left - right).norm() / size.norm()) > _MOST_MISMATCH:
        factor = (left @ right / (left @ left)).item()
        is_multiple = (factor * left - right).norm() < _MOST_MISMATCH * right.norm()
        raise AdjointError(
            f"the operator's adjoint is wrong: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by {mismatch:.0%}"
            + (f", as it is {factor:.4g} times what it should be" if is_multiple else "")
            + ". An inverse is not an adjoint. For a PyTorch function, LinearMap finds the adjoint"
        )


def is_external(source: object) -> bool:
    return _directions(source) is not None


def _directions(source: Any) -> tuple[_Function, _Function] | None:
    """The map and its adjoint, on batches of tensors."""
    if hasattr(source, "A_adjoint"):
        return _Adapted(source.A, False), _Adapted(source.A_adjoint, False)
    if hasattr(source, "rmatvec"):
        there, back = _each(source.matvec), _each(source.rmatvec)
    elif hasattr(source, "tocsr") and source.ndim == 2:
        rows = source.tocsr()
        there, back = (partial(_product, x) for x in (rows, rows.T.conj(copy=False)))
    elif isinstance(source, tuple | list) and len(source) == 2 and all(map(callable, source)):
        return _each(source[0]), _each(source[1])
    else:
        return None
    return partial(_flat, there, source.shape[1]), partial(_flat, back, source.shape[0])


def _each(function: _Function) -> _Function:
    adapted = _Adapted(function)
    return lambda batch: torch.stack([adapted(sample) for sample in batch])


def _product(matrix: Any, batch: Tensor) -> Tensor:
    return _like((matrix @ as_array(batch).T).T, batch)


def _flat(function: _Function, length: int, batch: Tensor) -> Tensor:
    if math.prod(batch.shape[1:]) != length:
        raise InputError(f"the operator takes {length} values here, not {tuple(batch.shape[1:])}")
    return function(batch.reshape(len(batch), length)).reshape(len(batch), -1)


class _Adapted:
    """A function that is given a copy of its input, of the first kind that it takes."""

    def __init__(self, function: _Function, may_take_arrays: bool = True) -> None:
        self.function = function
        self.kinds: list[_Function] = [torch.clone, _in_other_precision]
        self.kinds[:0] = [_as_array] * may_take_arrays

    def __call__(self, x: Tensor) -> Tensor:
        failures = []
        for kind in self.kinds:
            try:
                result = self.function(given := kind(x))
            except (TypeError, AttributeError, RuntimeError, ValueError, IndexError) as error:
                failures.append(error)
                continue
            if isinstance(given, Tensor) or not isinstance(result, Tensor):
                self.kinds = [kind, *(each for each in self.kinds if each is not kind)]
                return _like(result, x)
        reasons = "; ".join(dict.fromkeys(map(str, failures)))
        raise InputError(f"the operator's function fails on {tuple(x.shape)}: {reasons}")


def _as_array(x: Tensor) -> Any:
    return np.array(as_array(x))


def _in_other_precision(x: Tensor) -> Tensor:
    other = torch.float32 if x.real.dtype == torch.float64 else torch.float64
    return x.to(other.to_complex() if x.is_complex() else other)


def _like(result: Any, x: Tensor) -> Tensor:
    """On the device of `x`, and in its precision."""
    result, real = as_tensor(result, "what the operator gives").detach(), x.real.dtype
    return result.to(x.device, real.to_complex() if result.is_complex() else real)
