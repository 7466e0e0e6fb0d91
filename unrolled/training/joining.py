"""Small batches of like problems as one batch, which trains many times as fast."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unrolled.problems import Problem, contents, per_sample_paths, tensors_of, with_tensors

_SMALL = 16  # samples


def joined_groups(problems: Sequence[Problem]) -> list[tuple[Problem, list[int]]]:
    """Batches that hold all the problems, each with the numbers of its members."""
    groups: dict[Any, list[tuple[int, dict[str, Tensor]]]] = {}
    for number, problem in enumerate(problems):
        x = problem.start.x
        is_small = len(problems) > 1 and len(x) <= _SMALL
        # Cutting gives every weight a shape that says whether it follows the batch.
        plain = problem.select_samples(torch.arange(len(x), device=x.device)) if is_small else None
        kind = number if plain is None else (len(x), *map(_outline, contents(plain)))
        groups.setdefault(kind, []).append((number, {} if plain is None else tensors_of(plain)))
    found: list[tuple[Problem, list[int]]] = []
    for members in groups.values():
        numbers, tensors = map(list, zip(*members, strict=True))
        whole = _joined(problems[numbers[0]], tensors) if len(members) > 1 else None
        found += [(problems[x], [x]) for x in numbers] if whole is None else [(whole, numbers)]
    return found


def _outline(entry: tuple[str, Any]) -> Any:
    path, value = entry
    if isinstance(value, Tensor):
        return path, value.shape, value.dtype, value.device, value.layout
    is_plain = value is None or isinstance(value, type | float | int | str | torch.Size)
    return path, value if is_plain else type(value)


def _joined(first: Problem, members: list[dict[str, Tensor]]) -> Problem | None:
    count, device = len(first.start.x), first.start.x.device
    paths, joined = per_sample_paths(first) or [], {}
    for path, own in members[0].items():
        parts = [member[path] for member in members]
        if path in paths:
            joined[path] = torch.cat(parts)
        elif all(_are_equal(own, other) for other in parts):
            continue
        elif path.endswith("matrix") and own.ndim - (len(own) == 1) == 2 and not own.is_sparse:
            matrices = torch.stack(parts).flatten(0, -3)
            joined[path] = matrices.repeat_interleave(count, 0)
        else:
            return None
    whole = first.select_samples(torch.arange(count, device=device).repeat(len(members)))
    return whole and with_tensors(whole, joined)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    if first is second or not first.is_sparse:
        return first is second or torch.equal(first, second)
    return torch.equal(first.indices(), second.indices()) and torch.equal(
        first.values(), second.values()
    )
