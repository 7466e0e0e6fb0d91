"""Quadratic and linear functions, whose subproblems are linear solves."""

import torch
from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.checks import require_data, require_floating, require_nonnegative
from unrolled._utils.derivatives import refused_by_name
from unrolled._utils.tensors import (
    Scalar,
    as_real,
    between,
    inner,
    is_traced,
    norm,
    per_sample,
    ratio,
    root,
    squared,
    times,
    total,
)
from unrolled.errors import InputError
from unrolled.functions._base import Function, QuadraticForm, indicator
from unrolled.functions._definite import definite_shift, on_host
from unrolled.functions._weights import aligned, is_uniform, leaves_none_free
from unrolled.operators import (
    Dense,
    Identity,
    Operator,
    PixelBasis,
    Sparse,
    Spectrum,
    SquareRoot,
    as_operator,
    solve_normal,
)


class SquaredL2(Function):
    """The squared length, for ridge regression and Tikhonov regularisation.

        ½ Σᵢ weightᵢ·|xᵢ|²

    Args:
        weight: In any form that `L1` takes.
    """

    finite = coercive = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        require_nonnegative(weight, "weight")
        self.weight, self.coercive = weight, self.coercive and leaves_none_free(weight)

    def __call__(self, x: Tensor) -> Tensor:
        return total(squared(x) * aligned(self.weight, x)) / 2

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x / (1 + per_sample(step, x) * aligned(self.weight, x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        weight, energy = as_real(aligned(self.weight, u), u), squared(u)
        return total(ratio(energy, 2 * weight)) + indicator(total(energy * (weight == 0)), 0.0)

    def dual_scale(self, u: Tensor) -> Tensor:
        return super().dual_scale(u) * (self._over_entries(u).amin(1) > 0)

    def gradient(self, x: Tensor) -> Tensor:
        return x * aligned(self.weight, x)

    def smoothness(self, like: Tensor) -> Scalar:
        is_shared = not isinstance(self.weight, Tensor) or self.weight.ndim == 0
        return self.weight if is_shared else self._over_entries(like).amax(1)

    def as_quadratic(self) -> QuadraticForm:
        if isinstance(self.weight, Tensor) and self.weight.ndim:
            return QuadraticForm(1.0, _Weighting(self.weight), 0.0)
        return QuadraticForm(self.weight, Identity(), 0.0)

    def _over_entries(self, like: Tensor) -> Tensor:
        return as_real(aligned(self.weight, like), like).expand_as(like).reshape(len(like), -1)


class _Weighting(Operator):
    """The operator whose Gram matrix multiplies by the weights."""

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    def __call__(self, x: Tensor) -> Tensor:
        return x * root(as_real(aligned(self.weight, x), x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def gram(self, x: Tensor) -> Tensor:
        return x * aligned(self.weight, x)

    def gram_spectrum(self, like: Tensor) -> Spectrum:
        basis = None if is_uniform(self.weight, like) else PixelBasis()
        return Spectrum(basis, as_real(aligned(self.weight, like), like))


class Zero(SquaredL2):
    """The function that is zero everywhere. Use it for a block that has no cost of its own."""

    coercive = False

    def __init__(self) -> None:
        super().__init__(0.0)


class LeastSquares(Function):
    """The squared misfit to data, which is the data term for Gaussian noise.

        ½‖operator(x) − target‖²

    Its prox is solved directly where the operator allows, and otherwise by conjugate gradients.

    Args:
        target: The batch of data.
        operator: The linear map, as an `Operator` or a matrix. The default is the identity.
    """

    finite = True

    def __init__(self, target: Tensor, operator: Operator | Tensor | None = None) -> None:
        require_data(target, "the target")
        self.target, self.operator = target, as_operator(operator)
        self.coercive = isinstance(self.operator, Identity)
        if isinstance(self.operator, Dense | Sparse):
            self.operator.adjoint(target[:1])  # so that a misfit in shape or dtype shows here

    @property
    def back_projection(self) -> Tensor:
        """The operator's adjoint on the target."""
        return once(self, "back_projection", lambda: self.operator.adjoint(self.target))

    def __call__(self, x: Tensor) -> Tensor:
        return total(squared(self.misfit(x))) / 2

    def misfit(self, x: Tensor) -> Tensor:
        """operator(`x`) − target."""
        predicted = self.operator(x)
        if self.target.shape not in (predicted.shape, (1, *predicted.shape[1:])):
            raise InputError(
                f"the target has shape {tuple(self.target.shape)}, "
                f"but the prediction has {tuple(predicted.shape)}"
            )
        return predicted - self.target

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        if isinstance(self.operator, Identity):
            if x.shape == self.target.shape:
                return between(x, self.target, step / (1 + step))
            return x - times(step / (1 + step), self.misfit(x))
        direct = self.operator.solve_ridge(self.target, x, step)
        if direct is not None:
            return direct
        return x - solve_normal([(step, self.operator)], 1.0, times(step, self.gradient(x)))

    def conjugate_value(self, u: Tensor) -> Tensor:
        if isinstance(self.operator, Identity):
            return total(squared(u)) / 2 + inner(u, self.target)
        pull = self.back_projection
        x = solve_normal([(1.0, self.operator)], 0.0, u + pull)
        outside_range = norm(self.gradient(x) - u)
        return inner(u, x) - self(x) + indicator(outside_range, 64 * (norm(u) + norm(pull)))

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.misfit(x))

    def smoothness(self, like: Tensor) -> Scalar:
        return self.operator.norm(like) ** 2

    def as_quadratic(self) -> QuadraticForm:
        return QuadraticForm(1.0, self.operator, self.back_projection)


class Quadratic(Function):
    """A convex quadratic, given by its matrix.

        ½xᵀPx + qᵀx

    Choose `LeastSquares` if you have a factor of P, as that keeps more digits.

    Args:
        P: Symmetric and positive semidefinite: (n, n), dense or sparse, or (N, n, n).
        q: A batch (N, n), or (n,) for every sample. The default is zero.
    """

    finite = True

    def __init__(self, P: Tensor, q: Tensor | None = None) -> None:
        require_floating(P, "P")
        if P.is_complex() or P.ndim not in (2, 3) or P.shape[-1] != P.shape[-2]:
            raise InputError(f"P must be real and square, not {P.dtype} of shape {tuple(P.shape)}")
        self.root = SquareRoot(as_operator(P))  # type: ignore[arg-type]
        self.q = torch.zeros(P.shape[-1], dtype=P.dtype, device=P.device) if q is None else q
        require_data(self.q, "q")
        if self.q.ndim not in (1, 2) or self.q.shape[-1] != P.shape[-1]:
            raise InputError(f"P is {tuple(P.shape)}, but q is {tuple(self.q.shape)}")
        if not is_traced(P):
            with refused_by_name("the check that P is convex"):
                definite_shift(on_host(P))

    def __call__(self, x: Tensor) -> Tensor:
        return inner(x, self.root.gram(x) / 2 + self.q)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x - solve_normal([(step, self.root)], 1.0, times(step, self.gradient(x)))

    def conjugate_value(self, u: Tensor) -> Tensor:
        x = solve_normal([(1.0, self.root)], 0.0, u - self.q)
        size = norm(u) + norm(self.q.expand_as(u))
        return inner(u, x) - self(x) + indicator(norm(self.gradient(x) - u), 64 * size)

    def gradient(self, x: Tensor) -> Tensor:
        return self.root.gram(x) + self.q

    def smoothness(self, like: Tensor) -> Scalar:
        return self.root.square.norm(like)

    def as_quadratic(self) -> QuadraticForm:
        return QuadraticForm(1.0, self.root, -torch.atleast_2d(self.q))


class Linear(Function):
    """A linear cost, for linear programs and bilinear games.

        ⟨slope, x⟩

    Args:
        slope: A batch of slopes, or a batch of one that every sample shares.
    """

    finite = True

    def __init__(self, slope: Tensor) -> None:
        require_data(slope, "the slope")
        self.slope = slope

    def __call__(self, x: Tensor) -> Tensor:
        return inner(self.slope, x)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return x - times(step, self.slope.expand_as(x))

    def conjugate_value(self, u: Tensor) -> Tensor:
        return indicator(norm(u - self.slope), norm(u))

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self.slope.expand_as(u)

    def gradient(self, x: Tensor) -> Tensor:
        return self.slope.expand_as(x)

    def smoothness(self, like: Tensor) -> Scalar:
        return 0.0

    def as_quadratic(self) -> QuadraticForm:
        return QuadraticForm(0.0, Identity(), -self.slope)
