"""Running a local model on a large batch a piece at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from torch import Tensor

Job = TypeVar("Job")


class Tile(NamedTuple):
    samples: slice
    outer: tuple[slice, slice]
    """Its rows and columns, with their context."""
    own: tuple[slice, slice]
    inner: tuple[slice, slice]
    """Where its own part lies within the outer one."""


def by_tiles(
    model: Callable[[Tensor, Tile], Tensor],
    images: Tensor,
    reach: int,
    most: int,
    grid: int = 1,
    scale: int = 1,
    progress: bool = False,
) -> Tensor:
    """Give `model` about `most` values at a time, with `reach` pixels of context all round.

    Tiles start at multiples of `grid`. The model's result is `scale` times as large.
    """
    batch, *inner, height, width = images.shape
    if images.numel() <= most:
        whole = slice(None), slice(None)
        return model(images, Tile(slice(None), whole, whole, whole))
    side = max(math.isqrt(most // math.prod(inner)), 3 * reach)
    rows = height if images[0].numel() <= most else min(height, side)
    columns = width if images[0].numel() <= most else max(side, side * side // rows)
    together = max(1, most // images[0].numel())
    tiles = [
        Tile(slice(first, first + together), *zip(down, across, strict=True))
        for first in range(0, batch, together)
        for down in _spans(height, rows, reach, grid)
        for across in _spans(width, columns, reach, grid)
    ]

    def enlarged(spans: tuple[slice, slice]) -> tuple[slice, slice]:
        rows, columns = (slice(span.start * scale, span.stop * scale) for span in spans)
        return rows, columns

    result = images.new_empty(batch, *inner, height * scale, width * scale)
    for tile in with_a_bar(tiles, "tile", progress):
        part = model(images[(tile.samples, ..., *tile.outer)], tile)
        result[(tile.samples, ..., *enlarged(tile.own))] = part[(..., *enlarged(tile.inner))]
    return result


def with_a_bar(jobs: list[Job], unit: str, is_shown: bool) -> Iterable[Job]:
    if not is_shown:
        return jobs
    from tqdm import tqdm

    return tqdm(jobs, unit=unit)


def _spans(size: int, longest: int, reach: int, grid: int) -> Iterator[tuple[slice, slice, slice]]:
    """Each tile with its context; its own part; and where that part lies within it."""
    count = 1 if size <= longest else math.ceil((size - 2 * reach) / (longest - 2 * reach))
    for index in range(count):
        start, stop = size * index // count, size * (index + 1) // count
        low = max(0, start - reach) // grid * grid
        yield slice(low, stop + reach), slice(start, stop), slice(start - low, stop - low)
