"""The tensors within a problem, by their paths, such as "f.target"."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from unrolled._utils.caches import Kept
from unrolled.functions import Function
from unrolled.monotone import Monotone
from unrolled.operators import Operator
from unrolled.problems._base import Problem
from unrolled.problems._selection import with_attributes

_HOLDERS = Problem, Function, Operator, Monotone
Part = TypeVar("Part")


def contents(part: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each tensor and plain value, and the type of whatever holds others."""
    if (members := _members(part)) is None:
        yield path, part
        return
    yield path, type(part)
    for name, member in members.items():
        yield from contents(member, f"{path}.{name}".lstrip("."))


def tensors_of(part: Any) -> dict[str, Tensor]:
    return {path: value for path, value in contents(part) if isinstance(value, Tensor)}


def with_tensors(part: Part, tensors: Mapping[str, Tensor], path: str = "") -> Part:
    """A copy with these in place of its own. Nothing is checked."""
    if path in tensors:
        return cast(Part, tensors[path])
    members = _members(part)
    if members is None or not any(not path or key.startswith(f"{path}.") for key in tensors):
        return part
    new = {key: with_tensors(x, tensors, f"{path}.{key}".lstrip(".")) for key, x in members.items()}
    if isinstance(part, list | tuple):
        return cast(Part, getattr(part, "_make", type(part))(new.values()))
    return with_attributes(part, **new)


def per_sample_paths(problem: Problem) -> list[str] | None:
    """Those of the tensors that follow the batch; None if the problem does not say which do."""
    twice = torch.zeros(2, dtype=torch.long, device=problem.start.x.device)
    one, two = problem.select_samples(twice[:1]), problem.select_samples(twice)
    if one is None or two is None:
        return None
    short, long = tensors_of(one), tensors_of(two)
    return [path for path in long if long[path].shape != short[path].shape]


def _members(part: Any) -> dict[str, Any] | None:
    if isinstance(part, _HOLDERS):
        return {
            name: value
            for name, value in vars(part).items()
            if not (isinstance(value, Kept) or isinstance(getattr(type(part), name, 0), property))
        }
    if isinstance(part, list | tuple) and not isinstance(part, torch.Size):
        return dict(zip(getattr(part, "_fields", map(str, range(len(part)))), part, strict=True))
    return None
