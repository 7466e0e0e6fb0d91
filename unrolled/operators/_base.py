"""The operator interface, the identity, and what `@` and `*` make."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.caches import kept, once
from unrolled._utils.derivatives import with_derivative
from unrolled._utils.moving import moved
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    is_number,
    is_traced,
    norm,
    per_sample,
    ratio,
    times,
)
from unrolled.operators._bases import Spectrum

_POWER_ITERATIONS = 100
# Power iteration approaches the norm from below, and step sizes need a bound from above.
_POWER_MARGIN = 1.02


class Operator(ABC):
    """A linear map that acts on each sample of a batch.

    Subclass it for your own measurement, and give `__call__` and `adjoint`. A cheaper `norm` is
    optional. If you have no formula for the adjoint, use `LinearMap`. Operators combine as `A @ B`,
    `2 * A` and `-A`.

    Example:
        >>> differences = unrolled.operators.FiniteDifferences(ndim=1)
        >>> differences(torch.tensor([[1.0, 3.0, 6.0]]))
        tensor([[[2., 3., 0.]]])
    """

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Apply the map to the batch `x`."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint to `y`, for the real inner product Re⟨a, b⟩."""

    def norm(self, like: Tensor) -> Scalar:
        """The operator norm on inputs shaped as `like`, or a little more."""

        def leading_direction() -> Tensor:
            # The operator's tensors are not known here, but a change in them shows in an output.
            signs = [] if is_traced(like) else [self(_chirp(like)).detach()]
            key = tuple(like.shape), like.dtype, like.device
            make = partial(self._leading_direction, like)
            return kept(self, "_direction", make, *signs, key=key)

        size = _POWER_MARGIN * norm(self(once(self, like.shape, leading_direction)))
        return with_derivative(size, size, torch.clone, "an operator's norm")

    def gram(self, x: Tensor) -> Tensor:
        """AᵀA on the batch `x`."""
        return self.adjoint(self(x))

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner)

    def __rmatmul__(self, outer: Any) -> "Operator":
        return Composition(outer, self)

    __array_ufunc__ = None  # so that NumPy leaves `matrix @ operator` to this class

    def __mul__(self, factor: Scalar) -> "Operator":
        return Multiple(self, factor) if isinstance(factor, Tensor | Real) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def to(self, device: torch.device | str) -> "Operator":
        """A copy whose tensors are on `device`, with those of the operators within it.

        Tensors that a function has captured, as in a `LinearMap`, stay where they are.
        """
        return moved(self, device, (Operator,))

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        """AᵀA on inputs shaped as `like`, as eigenvalues in a fast basis; None if there is none."""
        return None

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        """argmin `weight`·‖Ax − `target`‖² + ‖x − `centre`‖², or None if it has no formula."""
        return None

    @torch.no_grad()
    def _leading_direction(self, like: Tensor) -> Tensor:
        x = _chirp(like)
        for _ in range(_POWER_ITERATIONS):
            x = self.gram(x).detach()
            size = norm(x)
            x = times(ratio(torch.ones_like(size), size), x)
        return x


CONVERTERS: list[Callable[[Any], Operator]] = []
"""`as_operator`, which is defined above the operators that take matrices through it."""


def converted(value: Any) -> Operator:
    return value if isinstance(value, Operator) else CONVERTERS[0](value)


def shared_spectrum(
    terms: Sequence[tuple[Scalar, Operator]], shift: Scalar, like: Tensor
) -> Spectrum | None:
    """That of shift·I + Σ weight·AᵀA, if one basis diagonalises every term."""
    basis, is_frozen = None, False
    values = as_real(per_sample(shift, like), like)
    for weight, operator in terms:
        if is_number(weight, 0):
            continue
        spectrum = operator.gram_spectrum(like)
        if spectrum is None:
            return None
        if spectrum.basis is not None:
            if basis is not None and not basis.matches(spectrum.basis):
                return None
            basis = spectrum.basis
        values = values + spectrum.values * per_sample(weight, like)
        is_frozen = is_frozen or spectrum.is_frozen
    return Spectrum(basis, values, is_frozen)


def _chirp(like: Tensor) -> Tensor:
    """It has energy at every frequency, and leaves the random generator alone."""
    count = torch.arange(1, like[0].numel() + 1, device=like.device, dtype=torch.float64)
    return count.square().sin().to(like.dtype).reshape(like.shape[1:]).expand_as(like)


class Identity(Operator):
    """The map x ↦ x. It is the default wherever an operator may be left out."""

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, like: Tensor) -> Scalar:
        return 1.0

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(None, like.real.new_ones(()))


class Composition(Operator):
    """One operator after another. Write it as `outer @ inner`.

        x ↦ outer(inner(x))

    Args:
        outer: The operator that is applied second.
        inner: The one that is applied first.
    """

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = converted(outer), converted(inner)

    def __call__(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def gram(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.gram(self.inner(x)))

    def norm(self, like: Tensor) -> Scalar:
        return self.outer.norm(self.inner(like)) * self.inner.norm(like)


class Multiple(Operator):
    """An operator times a number, or one for each sample."""

    def __init__(self, operator: Operator, factor: Scalar) -> None:
        self.operator, self.factor = operator, factor

    def __call__(self, x: Tensor) -> Tensor:
        return times(self.factor, self.operator(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return times(self.factor, self.operator.adjoint(y))

    def norm(self, like: Tensor) -> Scalar:
        factor = self.factor
        return (factor.abs() if isinstance(factor, Tensor) else abs(factor)) * self.operator.norm(
            like
        )

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        own = self.operator.gram_spectrum(like)
        return own and own._replace(values=own.values * per_sample(self.factor, like) ** 2)
