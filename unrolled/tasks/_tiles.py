"""Running a local model on a large batch a piece at a time."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor


def by_tiles(
    model: Callable[[Tensor, slice], Tensor], images: Tensor, reach: int, most: int, grid: int = 1
) -> Tensor:
    """Give `model` about `most` values at a time, with `reach` pixels of context all round.

    It is also told which samples they are. Tiles start at multiples of `grid`.
    """
    if images.numel() <= most:
        return model(images, slice(None))
    _, channels, height, width = images.shape
    side = max(math.isqrt(most // channels), 3 * reach)
    rows = height if images[0].numel() <= most else min(height, side)
    columns = width if images[0].numel() <= most else max(side, side * side // rows)
    together = max(1, most // images[0].numel())
    result = torch.empty_like(images)
    for first in range(0, len(images), together):
        samples = slice(first, first + together)
        for outer_rows, own_rows, inner_rows in _spans(height, rows, reach, grid):
            for outer_columns, own_columns, inner_columns in _spans(width, columns, reach, grid):
                tile = model(images[samples, :, outer_rows, outer_columns], samples)
                result[samples, :, own_rows, own_columns] = tile[..., inner_rows, inner_columns]
    return result


def _spans(size: int, longest: int, reach: int, grid: int) -> Iterator[tuple[slice, slice, slice]]:
    """Each tile with its context; its own part; and where that part lies within it."""
    count = 1 if size <= longest else math.ceil((size - 2 * reach) / (longest - 2 * reach))
    for index in range(count):
        start, stop = size * index // count, size * (index + 1) // count
        low = max(0, start - reach) // grid * grid
        yield slice(low, stop + reach), slice(start, stop), slice(start - low, stop - low)
