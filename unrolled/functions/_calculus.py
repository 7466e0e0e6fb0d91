"""Functions made from other functions."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, as_real, inner, norm
from unrolled.errors import InputError
from unrolled.functions._base import Function, indicator
from unrolled.operators import join, split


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
