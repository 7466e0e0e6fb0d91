"""The user's examples, from matrix files or a `Dataset`, split three ways."""

from collections.abc import Callable, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled.errors import InputError
from unrolled.io import matrices

Item = TypeVar("Item")
MatrixLike = str | Path | Tensor | np.ndarray
_MOST_HELD_OUT = 1000


class Lazy(Sequence[Item], Generic[Item]):
    """The items with these `numbers`, each fetched when it is asked for."""

    def __init__(self, fetch: Callable[[int], Item], numbers: Sequence[int]) -> None:
        self.fetch, self.numbers = fetch, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        return self.fetch(self.numbers[index])


def held_out(count: int, most: int) -> tuple[list[int], list[int], list[int]]:
    """The numbers for each split: a tenth each, at `most`, to validate and to test."""
    if count < 3:
        raise InputError(f"{count} example(s) cannot be split into train, validation and test")
    each = min(max(1, count // 10), most)
    held = [(2 * i + 1) * count // (4 * each) for i in range(2 * each)]
    return sorted(set(range(count)) - set(held)), held[::2], held[1::2]


def split_lazily(fetch: Callable[[int], Item], count: int) -> list[Sequence[Item]]:
    return [Lazy(fetch, numbers) for numbers in held_out(count, _MOST_HELD_OUT)]


class DatasetItems:
    """A `Dataset` whose items are (input, target), a dict of those two, or one tensor."""

    def __init__(self, dataset: Any) -> None:
        if not isinstance(dataset, Sized) or not hasattr(dataset, "__getitem__"):
            raise InputError(f"{type(dataset).__name__} needs __len__ and __getitem__")
        self.dataset, self.count = dataset, len(dataset)
        if self.count == 0:
            raise InputError(f"{type(dataset).__name__} is empty")
        self.is_paired = len(self.parts(0)) == 2

    def parts(self, number: int) -> list[Tensor]:
        item = self.dataset[number]
        if isinstance(item, Mapping):
            item = [item[key] for key in ("input", "target") if key in item]
        parts = list(item) if isinstance(item, tuple | list) else [item]
        if len(parts) not in (1, 2):
            raise InputError(
                'an item must be a tensor, (input, target), or a dict of "input" and "target"'
            )
        return [self._as_tensor(part, f"item {number} of the dataset") for part in parts]

    def first(self, number: int) -> Tensor:
        return self.parts(number)[0]

    def last(self, number: int) -> Tensor:
        return self.parts(number)[-1]

    def _as_tensor(self, part: Any, name: str) -> Tensor:
        x = part if isinstance(part, Tensor) else torch.tensor(np.array(part))
        if x.ndim == 0:
            raise InputError(f"{name} holds a label, where an array is needed")
        require_finite(x, name)
        return self.prepared(x).to(torch.complex64 if x.is_complex() else torch.float32)

    def prepared(self, x: Tensor) -> Tensor:
        return x


def read_matrix(
    source: MatrixLike, name: str, options: matrices.Options = matrices.USUAL
) -> Tensor:
    """From a file, in which the array is called `name` if there are several, or from memory."""
    given = matrices.read(source, name, options) if isinstance(source, str | Path) else source
    matrix = torch.as_tensor(given)
    if matrix.ndim != 2 or matrix.is_complex():
        raise InputError(
            f"{name} must be a real 2-D array, not {matrix.dtype} {tuple(matrix.shape)}"
        )
    require_finite(matrix.float(), name)
    return matrix.float()


def as_rows(vectors: Tensor, length: int, name: str) -> Tensor:
    """Vectors of this `length`, one to a row, whichever way round they were stored."""
    if length not in vectors.shape:
        raise InputError(f"the {name} are {tuple(vectors.shape)}, but each needs {length} entries")
    return vectors if vectors.shape[1] == length else vectors.T
