"""Some samples of a function or an operator.

Only the library's own kinds are cut, since nothing says which of a user's tensors follow the batch.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from unrolled import functions, operators
from unrolled._utils.tensors import Scalar
from unrolled.functions import CONES, Origin, PositiveL1, aligned, weights_of
from unrolled.operators import Multiple, Reshape, SparseBatch, SquareRoot, selected_matrices, split

Part = TypeVar("Part")


_SHARED: set[type] = set()


def register_shared_operators(*kinds: type) -> None:
    """Says that these are the same for every sample."""
    _SHARED.update(kinds)


class _MustStayWhole(Exception):
    pass


def selected_operator(
    operator: operators.Operator, samples: Tensor, like: Tensor
) -> operators.Operator | None:
    """`operator` for these `samples` of its inputs, which are shaped as `like`; or None."""
    return _or_none(_Cut(samples, len(like)).operator, operator, like)


def selected_function(
    function: functions.Function, samples: Tensor, like: Tensor
) -> functions.Function | None:
    """The same for a function."""
    return _or_none(_Cut(samples, len(like)).function, function, like)


def selected_rows(value: Any, samples: Tensor, like: Tensor) -> Any:
    """The same for what broadcasts to `like`."""
    return _Cut(samples, len(like)).rows(value, like)


def with_attributes(part: Part, **changes: Any) -> Part:
    twin = copy.copy(part)
    vars(twin).update(changes)
    return twin


def _or_none(cut: Callable[[Part, Tensor], Part], part: Part, like: Tensor) -> Part | None:
    try:
        return cut(part, like)
    except _MustStayWhole:
        return None


class _Cut:
    def __init__(self, samples: Tensor, count: int) -> None:
        self.samples, self.count = samples, count

    def rows(self, value: Any, like: Tensor) -> Any:
        is_batch = isinstance(value, Tensor) and value.ndim == like.ndim
        return value[self.samples] if is_batch and len(value) == self.count else value

    def numbers(self, value: Scalar) -> Scalar:
        is_batch = isinstance(value, Tensor) and value.shape[:1] == (self.count,)
        return value[self.samples] if isinstance(value, Tensor) and is_batch else value

    def weights(self, value: Scalar, like: Tensor) -> Scalar:
        """With all the dimensions of `like`, so that no smaller batch changes their meaning."""
        if not isinstance(value, Tensor) or value.ndim == 0:
            return value
        return self.rows(value[(None,) * (like.ndim - value.ndim)], like)

    def function(self, f: Any, like: Tensor) -> Any:
        kind = type(f)
        changes: dict[str, Any] = {}
        if kind in (functions.L1, functions.GroupL21, functions.Nuclear, functions.SquaredL2):
            changes = {"weight": self.weights(weights_of(f, like), like)}
        elif kind in (functions.ElasticNet, PositiveL1):
            changes = {"_norm": self.function(vars(f)["_norm"], like)}
            if kind is functions.ElasticNet:
                changes["l2"] = self.weights(aligned(f.l2, like), like)
        elif kind in (functions.LeastSquares, functions.AffineSet):
            target = self.numbers(f.target)
            changes = {"target": target, "operator": self.operator(f.operator, like)}
        elif kind is functions.Quadratic:
            root = SquareRoot(self.operator(f.root.square, like))
            changes = {"root": root, "q": self.rows(f.q, like)}
        elif kind is functions.Ball:
            changes = {"radius": self.numbers(f.radius)}
        elif kind is functions.Scaled:
            changes = {"factor": self.numbers(f.factor)}
        elif kind is functions.Sum:
            changes = {"functions": tuple(self.function(each, like) for each in f.functions)}
        elif kind is functions.SeparableSum:
            changes = {"functions": tuple(map(self.function, f.functions, split(like, f.shapes)))}
        elif kind in (
            functions.Box,
            functions.Logistic,
            functions.Linear,
            functions.Translated,
            functions.Poisson,
        ):
            changes = {name: self.rows(value, like) for name, value in vars(f).items()}
        elif kind not in (
            functions.Zero,
            Origin,
            functions.Simplex,
            *CONES,
            functions.Huber,
            functions.GroupHuber,
            functions.Conjugate,
        ):
            raise _MustStayWhole
        if kind in (functions.Scaled, functions.Translated, functions.Conjugate):
            changes["function"] = self.function(f.function, like)
        return with_attributes(f, **changes)

    def operator(self, A: Any, like: Tensor) -> Any:
        kind = type(A)
        if kind is operators.Dense and A.matrix.ndim == 3 and len(A.matrix) > 1:
            return selected_matrices(A, self.samples)
        if kind is SparseBatch:
            return SparseBatch(A.matrix.index_select(0, self.samples))
        if kind in (operators.Mask, operators.SubsampledFourier):
            return with_attributes(A, mask=self.rows(A.mask, like))
        if kind is Multiple:
            return Multiple(self.operator(A.operator, like), self.numbers(A.factor))
        if kind is operators.Composition:
            return self.operator(A.outer, A.inner(like)) @ self.operator(A.inner, like)
        if kind is operators.Stack:
            return with_attributes(A, operators=tuple(self.operator(x, like) for x in A.operators))
        if kind in _SHARED or kind in (
            operators.Identity,
            operators.Dense,
            operators.Sparse,
            operators.Differences,
            operators.FiniteDifferences,
            operators.Convolution,
            operators.Hessian,
            Reshape,
        ):
            return A
        raise _MustStayWhole
