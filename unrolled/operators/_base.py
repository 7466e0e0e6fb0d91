"""The operator interface, and the identity."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, norm, ratio, times
from unrolled.operators._bases import Spectrum

_POWER_ITERATIONS = 100
# Power iteration approaches the norm from below, and step sizes need a bound from above.
_POWER_MARGIN = 1.02


class Operator(ABC):
    """A linear map that acts on each sample of a batch.

    A subclass gives `__call__` and `adjoint`. It may give a cheaper `norm`.
    """

    _estimated_norm: tuple[torch.Size, Tensor] | None = None

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """The adjoint for the real inner product Re<a, b>."""

    def norm(self, like: Tensor) -> Scalar:
        """The operator norm on inputs shaped as `like`, or a little more."""
        if self._estimated_norm is None or self._estimated_norm[0] != like.shape:
            with torch.no_grad():
                self._estimated_norm = like.shape, self._leading_direction(like)
        return _POWER_MARGIN * norm(self(self._estimated_norm[1]))

    def __matmul__(self, inner: "Operator") -> "Operator":
        from unrolled.operators._algebra import Composition

        return Composition(self, inner)

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        """The eigenvalues of AᵀA and the basis that they belong to, where a fast one exists."""
        return None

    def solve_ridge(self, target: Tensor, centre: Tensor, weight: Scalar) -> Tensor | None:
        """argmin weight·‖Ax − target‖² + ‖x − centre‖², where there is a special formula."""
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
    """x ↦ x."""

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, like: Tensor) -> Scalar:
        return 1.0

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(None, like.real.new_ones(()))
