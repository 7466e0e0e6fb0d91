"""Maximally monotone operators M, for the inclusion 0 ∈ M(x)."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._utils.checks import require_data, require_positive
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    epsilon,
    full_precision,
    is_free_to_read,
    is_traced,
    norm,
    times,
)
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.functions import Function

__all__ = [
    "Cocoercive",
    "Lipschitz",
    "Matrix",
    "Monotone",
    "Resolvent",
    "Saddle",
    "Subdifferential",
    "Yosida",
]


class Monotone(ABC):
    """A maximally monotone operator M on each sample of a batch.

        ⟨Mx − My, x − y⟩ ≥ 0

    Subclass it, and give `resolvent`, for an operator that the ready ones do not cover.

    Example:
        >>> Matrix(torch.eye(2)).resolvent(torch.tensor([[4.0, 2.0]]), index=1.0)
        tensor([[2., 1.]])
    """

    @abstractmethod
    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        """(I + `index`·M)⁻¹(`x`)."""

    def __call__(self, x: Tensor) -> Tensor:
        """M(`x`), for an operator that has one value there."""
        raise NotApplicableError(f"{type(self).__name__} gives only its resolvent; try .yosida()")

    def cocoercivity(self, like: Tensor) -> Scalar | None:
        """A β with ⟨Mx − My, x − y⟩ ≥ β‖Mx − My‖² on inputs shaped as `like`, or None."""
        return None

    def yosida(self, index: Scalar) -> "Yosida":
        """Its Yosida approximation of this `index`."""
        return Yosida(self, index)


class Resolvent(Monotone):
    """An operator that is given by its resolvent. Choose it when you have a formula for that.

        function(x, λ) = (I + λM)⁻¹(x)

    Args:
        function: It takes x, and an index that broadcasts against x.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.function = function

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        return self.function(x, as_real(index, x).reshape(-1, *[1] * (x.ndim - 1)))


class Yosida(Monotone):
    """The Yosida approximation of an operator (Attouch 2020, §3.1.2).

        M_λ = (I − (I + λM)⁻¹)/λ

    It has the zeros of M, and is λ-cocoercive. Use it where a method must evaluate the operator.

    Args:
        operator: M.
        index: λ, a positive number or one for each sample.
    """

    def __init__(self, operator: Monotone, index: Scalar) -> None:
        if not isinstance(index, Tensor):
            require_positive(index, "index")
        self.operator, self.index = operator, index

    def __call__(self, x: Tensor) -> Tensor:
        return times(1 / self.index, x - self.operator.resolvent(x, self.index))

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        return x - times(index, Yosida(self.operator, self.index + index)(x))

    def cocoercivity(self, like: Tensor) -> Scalar:
        return self.index


class Subdifferential(Monotone):
    """The subdifferential ∂f, whose resolvent is the prox and whose zeros minimise f.

    Use it to add a convex function to an operator that is not one.

    Args:
        function: f.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        return self.function.gradient(x)

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        return self.function.prox(x, index)

    def cocoercivity(self, like: Tensor) -> Scalar | None:
        smoothness = self.function.smoothness(like)
        if smoothness is None:
            return None
        # A constant gradient is cocoercive for every β.
        smoothness = as_real(smoothness, like)
        return 1 / torch.where(smoothness > 0, smoothness, 1)


class Matrix(Monotone):
    """An affine operator on samples of shape (n,). Use it for quadratic and bilinear games.

        x ↦ matrix·x + offset

    Args:
        matrix: (n, n), or (N, n, n). Its symmetric part must be positive semidefinite.
        offset: A number, or a tensor that broadcasts to x.
    """

    def __init__(self, matrix: Tensor, offset: Tensor | float = 0.0) -> None:
        require_data(matrix, "the matrix")
        if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2]:
            raise InputError(f"the matrix must be square, not {tuple(matrix.shape)}")
        if not is_traced(matrix):
            lowest = torch.linalg.eigvalsh((matrix + matrix.mH).detach() / 2).min()
            if lowest < -64 * epsilon(matrix) * matrix.detach().norm():
                raise InputError(
                    f"the matrix is not monotone: its symmetric part has eigenvalue {lowest:.3g}"
                )
        self.matrix, self.offset = matrix, offset

    def __call__(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return (self.matrix @ x[..., None])[..., 0] + self.offset

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        index = as_real(index, x)[..., None]
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        system, rhs = identity + index[..., None] * self.matrix, x - index * self.offset
        with full_precision(x):
            if system.ndim == 2:
                return torch.linalg.solve_ex(system, rhs.T).result.T
            return torch.linalg.solve_ex(system, rhs[..., None]).result[..., 0]


class Lipschitz(Monotone):
    """A monotone map that can only be evaluated.

        ‖Mx − My‖ ≤ L‖x − y‖

    Its resolvent is iterative, and takes about 50·(1 + index·L) evaluations in float64. Choose it
    when nothing more is known of the map.

    Args:
        function: M, on a batch.
        constant: L.
        iterations: The most iterations for one resolvent.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], constant: float, iterations: int = 2000
    ) -> None:
        require_positive(constant, "the Lipschitz constant")
        self.function, self.constant, self.iterations = function, constant, iterations

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x)

    def resolvent(self, x: Tensor, index: Scalar) -> Tensor:
        # Extragradient steps on M, with the pull (u − x)/index taken implicitly.
        step = 0.7 / self.constant
        pull = step / (step + index)
        u = x
        for _ in range(self.iterations):
            trial = u - step * self(u)
            trial = trial + times(pull, x - trial)
            moved = u - step * self(trial)
            u, previous = moved + times(pull, x - moved), u
            if is_free_to_read(u) and (norm(u - previous) <= 8 * epsilon(u) * norm(u, x)).all():
                return u
        if is_free_to_read(u):
            message = f"a resolvent did not converge in {self.iterations} iterations"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return u


class Cocoercive(Lipschitz):
    """A cocoercive map, such as the gradient of a convex function that is 1/β-smooth.

        ⟨Mx − My, x − y⟩ ≥ β‖Mx − My‖²

    Choose it over `Lipschitz` where it holds, as forward methods then apply.

    Args:
        function: M, on a batch.
        beta: β.
        iterations: The most iterations for one resolvent.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], beta: float, iterations: int = 2000
    ) -> None:
        require_positive(beta, "beta")
        super().__init__(function, 1 / beta, iterations)

    def cocoercivity(self, like: Tensor) -> Scalar:
        return 1 / self.constant


class Saddle(Lipschitz):
    """The operator whose zeros are the saddle points of a smooth convex-concave function.

        (u, v) ↦ (∇ᵤφ, −∇ᵥφ)

    Use it for a min-max problem. A point is u and v joined along the last dimension.

    Args:
        function: φ(u, v), with one value for each sample. Autograd gives its gradients.
        minimised: How many of a point's entries are u.
        constant: The Lipschitz constant of the operator.
        iterations: The most iterations for one resolvent.
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        minimised: int,
        constant: float,
        iterations: int = 2000,
    ) -> None:
        gradients = torch.func.grad(lambda u, v: function(u, v).sum(), argnums=(0, 1))

        def field(x: Tensor) -> Tensor:
            descent, ascent = gradients(x[..., :minimised], x[..., minimised:])
            return torch.cat([descent, -ascent], -1)

        super().__init__(field, constant, iterations)
