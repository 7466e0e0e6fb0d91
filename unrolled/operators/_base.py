"""The operator interface, and the identity."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, norm, ratio, times
from unrolled.operators._bases import Spectrum

_POWER_ITERATIONS = 100
# Power iteration approaches the norm from below, and step sizes need a bound from above.
_POWER_MARGIN = 1.02


class Operator(ABC):
    """A linear map that acts on each sample of a batch.

    Subclass it for your own measurement, and give `__call__` and `adjoint`. A cheaper `norm` is
    optional. If you have no formula for the adjoint, use `LinearMap`.

    Example:
        >>> differences = unrolled.operators.FiniteDifferences(ndim=1)
        >>> differences(torch.tensor([[1.0, 3.0, 6.0]]))
        tensor([[[2., 3., 0.]]])
    """

    _estimated_norm: tuple[torch.Size, Tensor] | None = None

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Apply the map to the batch `x`."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint to `y`, for the real inner product Re⟨a, b⟩."""

    def norm(self, like: Tensor) -> Scalar:
        """The operator norm on inputs shaped as `like`, or a little more."""
        if self._estimated_norm is None or self._estimated_norm[0] != like.shape:
            with torch.no_grad():
                self._estimated_norm = like.shape, self._leading_direction(like)
        return _POWER_MARGIN * norm(self(self._estimated_norm[1]))

    def __matmul__(self, inner: "Operator") -> "Operator":
        from unrolled.operators._algebra import Composition

        return Composition(self, inner)

    def to(self, device: torch.device | str) -> "Operator":
        """A copy whose tensors are on `device`, with those of the operators within it.

        Tensors that a function has captured, as in a `LinearMap`, stay where they are.
        """

        def moved(value: Any) -> Any:
            if isinstance(value, Tensor | Operator):
                return value.to(device)
            if isinstance(value, torch.nn.Module):
                return copy.deepcopy(value).to(device)
            if type(value) is dict:
                return {key: moved(part) for key, part in value.items()}
            if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
                return getattr(value, "_make", type(value))(map(moved, value))
            return value

        twin = copy.copy(self)
        vars(twin).update(moved(vars(self)))
        return twin

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        """AᵀA on inputs shaped as `like`, as eigenvalues in a fast basis; None if there is none."""
        return None

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        """argmin `weight`·‖Ax − `target`‖² + ‖x − `centre`‖², or None if it has no formula."""
        return None

    def _leading_direction(self, like: Tensor) -> Tensor:
        # A chirp has energy at every frequency, and leaves the random generator alone.
        count = torch.arange(1, like[0].numel() + 1, device=like.device, dtype=torch.float64)
        x = count.square().sin().to(like.dtype).reshape(like.shape[1:]).expand_as(like)
        for _ in range(_POWER_ITERATIONS):
            x = self.adjoint(self(x))
            size = norm(x)
            x = times(ratio(torch.ones_like(size), size), x)
        return x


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
