"""Operators made from other operators, or from a Python function."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unrolled._utils.caches import once
from unrolled._utils.tensors import Scalar, is_transformed
from unrolled.errors import InputError
from unrolled.operators._base import Operator, converted, shared_spectrum
from unrolled.operators._bases import Spectrum


class Adjoint(Operator):
    """An operator's adjoint as an operator, such as the synthesis from a `Wavelet`'s coefficients.

    Args:
        operator: The one whose two directions are exchanged.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = converted(operator)

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)


class Reshape(Operator):
    """Gives each sample of the shape `before` the shape `after`."""

    def __init__(self, before: Sequence[int], after: Sequence[int]) -> None:
        self.before, self.after = tuple(before), tuple(after)

    def __call__(self, x: Tensor) -> Tensor:
        return x.reshape(len(x), *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.reshape(len(y), *self.before)

    def norm(self, like: Tensor) -> Scalar:
        return 1.0


class Stack(Operator):
    """Several operators on one input. Use it, with `SeparableSum`, to split off several terms.

        x ↦ (A₁x, A₂x, …)

    Each sample's outputs are flattened and joined. The attribute `shapes` lists their shapes.

    Args:
        operators: Their outputs must be all real or all complex.
        like: An example input.
    """

    def __init__(self, operators: Sequence[Operator], like: Tensor) -> None:
        self.operators = tuple(map(converted, operators))
        outputs = [operator(like) for operator in self.operators]
        if len({output.dtype for output in outputs}) != 1:
            raise InputError("Stack needs one or more operators, all real or all complex")
        self.shapes = [tuple(output.shape[1:]) for output in outputs]

    def __call__(self, x: Tensor) -> Tensor:
        return join([operator(x) for operator in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.operators, split(y, self.shapes), strict=True)
        parts = [operator.adjoint(block) for operator, block in pairs]
        return sum(parts[1:], parts[0])

    def norm(self, like: Tensor) -> Scalar:
        squares: Scalar = 0.0
        for operator in self.operators:
            squares = squares + operator.norm(like) ** 2
        return squares**0.5

    def gram_spectrum(self, like: Tensor) -> Spectrum | None:
        terms = [(1.0, operator) for operator in self.operators]
        return once(self, ("spectrum", like.shape), lambda: shared_spectrum(terms, 0.0, like))


class LinearMap(Operator):
    """Any linear, differentiable function, with its adjoint from autograd.

    Choose it to try an operator quickly. Each adjoint also costs one call of the function.

    Args:
        function: It maps a batch to a batch.
        like: An example input, which fixes the shape and dtype of a sample.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.function = function
        self._zero = torch.zeros_like(like[0])

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor) -> Tensor:
        origin = self._zero.expand(y.shape[0], *self._zero.shape).contiguous()
        if torch.compiler.is_compiling() or is_transformed():
            return torch.func.vjp(self.function, origin)[1](y)[0]
        # torch.func refuses to run within a checkpoint, whose hooks this graph must not use.
        is_recorded = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            with torch.autograd.graph.saved_tensors_hooks(lambda x: x, lambda x: x):
                image = self.function(origin := origin.clone().requires_grad_())
            y = y.clone() if y.is_inference() else y
            is_recorded = is_recorded and (y.requires_grad or self._is_learned(origin))
            return torch.autograd.grad(image, origin, y, create_graph=is_recorded)[0]

    def _is_learned(self, origin: Tensor) -> bool:
        return self.function(origin.detach()).requires_grad


def join(blocks: Sequence[Tensor]) -> Tensor:
    return torch.cat([block.reshape(block.shape[0], -1) for block in blocks], 1)


def split(x: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    sizes = [math.prod(shape) for shape in shapes]
    if x.ndim != 2 or x.shape[1] != sum(sizes):
        raise InputError(f"blocks {list(shapes)} need (N, {sum(sizes)}), not {tuple(x.shape)}")
    blocks = x.split(sizes, 1)
    return [block.reshape(-1, *shape) for block, shape in zip(blocks, shapes, strict=True)]
