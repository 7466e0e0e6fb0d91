"""Functions made from other functions."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unrolled._utils.checks import require_positive
from unrolled._utils.tensors import Scalar, as_real, inner, norm, times
from unrolled.errors import InputError
from unrolled.functions._base import Function, QuadraticForm, indicator
from unrolled.operators import join, split


class Scaled(Function):
    """A positive multiple of a function. Write it as `factor * f`.

        factor·f(x)

    Args:
        function: f.
        factor: A positive number, or one for each sample.
    """

    def __init__(self, function: Function, factor: Scalar) -> None:
        if not isinstance(factor, Tensor):  # a layer's tensor is positive by construction
            require_positive(factor, "the factor")
        self.function, self.factor = function, factor
        self.finite, self.coercive = function.finite, function.coercive

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x) * self.factor

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(x, step * self.factor)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self.function.conjugate_value(times(1 / self.factor, u)) * self.factor

    def dual_scale(self, u: Tensor) -> Tensor:
        return self.function.dual_scale(times(1 / self.factor, u))

    def gradient(self, x: Tensor) -> Tensor:
        return times(self.factor, self.function.gradient(x))

    def smoothness(self, like: Tensor) -> Scalar | None:
        constant = self.function.smoothness(like)
        return None if constant is None else constant * self.factor

    def as_quadratic(self) -> QuadraticForm | None:
        form = self.function.as_quadratic()
        if form is None:
            return None
        pull = times(self.factor, form.pull) if isinstance(form.pull, Tensor) else 0.0
        return QuadraticForm(form.weight * self.factor, form.operator, pull)


class Translated(Function):
    """A function about another centre. Use it for a data term, such as ‖x − b‖₁.

        f(x − shift)

    Args:
        function: f.
        shift: A tensor that broadcasts to x.
    """

    def __init__(self, function: Function, shift: Tensor) -> None:
        self.function, self.shift = function, shift
        self.finite, self.coercive = function.finite, function.coercive

    def __call__(self, x: Tensor) -> Tensor:
        moved, value = x - self.shift, self.function(x - self.shift)
        if self.finite:
            return value
        # The subtraction rounds at the size of x, which the function cannot know of.
        nearest = self.function.prox(moved, torch.finfo(x.dtype).tiny)
        rescued = self.function(nearest) + indicator(norm(moved - nearest), norm(x) / 64)
        return torch.where(value.isfinite(), value, rescued)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(x - self.shift, step) + self.shift

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self.function.conjugate_value(u) + inner(u, self.shift)

    def dual_scale(self, u: Tensor) -> Tensor:
        return self.function.dual_scale(u)

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self.shift)

    def smoothness(self, like: Tensor) -> Scalar | None:
        return self.function.smoothness(like)


class Conjugate(Function):
    """The convex conjugate, for posing a dual problem. Write it as `f.conjugate()`.

        f*(u) = sup over x of ⟨u, x⟩ − f(x)

    Args:
        function: f.
    """

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        return self.function.conjugate_value(x)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.conjugate_prox(x, step)

    def conjugate_value(self, u: Tensor) -> Tensor:
        return self.function(u)

    def conjugate_prox(self, u: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(u, step)

    def conjugate(self) -> Function:
        return self.function


class SeparableSum(Function):
    """A different function on each block of x. Use it as g when A is a `Stack`.

        Σᵢ fᵢ(xᵢ)

    Args:
        functions: One for each block.
        shapes: The blocks' shapes. A sample is its blocks, flattened and joined.
    """

    def __init__(self, functions: Sequence[Function], shapes: Sequence[tuple[int, ...]]) -> None:
        if not functions or len(functions) != len(shapes):
            raise InputError(f"{len(functions)} function(s) for {len(shapes)} block(s)")
        self.functions, self.shapes = tuple(functions), tuple(shapes)
        self.finite = all(function.finite for function in functions)
        self.coercive = all(function.coercive for function in functions)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([f(block) for f, block in self._blocks(x)]).sum(0)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return join([f.prox(block, step) for f, block in self._blocks(x)])

    def conjugate_value(self, u: Tensor) -> Tensor:
        return torch.stack([f.conjugate_value(block) for f, block in self._blocks(u)]).sum(0)

    def dual_scale(self, u: Tensor) -> Tensor:
        return torch.stack([f.dual_scale(block) for f, block in self._blocks(u)]).amin(0)

    def gradient(self, x: Tensor) -> Tensor:
        return join([f.gradient(block) for f, block in self._blocks(x)])

    def smoothness(self, like: Tensor) -> Scalar | None:
        largest = as_real(0.0, like)
        for f, block in self._blocks(like):
            constant = f.smoothness(block)
            if constant is None:
                return None
            largest = torch.maximum(largest, as_real(constant, like))
        return largest

    def _blocks(self, x: Tensor) -> Iterator[tuple[Function, Tensor]]:
        return zip(self.functions, split(x, self.shapes), strict=True)
