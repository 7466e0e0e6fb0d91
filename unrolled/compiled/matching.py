"""Takes the inputs out of a problem that is made as the family's were, without reading it whole."""

from collections.abc import Callable
from functools import reduce
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from unrolled.compiled.inputs import UNREAD, Paths
from unrolled.problems import Problem, contents


class Template:
    """It remembers all of a problem but its inputs."""

    def __init__(self, problem: Problem, paths: Paths, has_start: bool) -> None:
        self.inputs = [(name, list(map(_getter, own))) for name, own in paths.items()]
        self.kind, free = type(problem), {"", *UNREAD, *(x for own in paths.values() for x in own)}
        self.types: list[tuple[Callable[[Any], Any], type]] = []
        self.values: list[tuple[Callable[[Any], Any], Any]] = []
        self.tensors: list[tuple[Callable[[Any], Any], Tensor]] = []
        for path, value in contents(problem):
            if path in free or (path.startswith("start") and not has_start):
                continue
            if isinstance(value, Tensor):
                is_start = path.startswith("start") and bool((value == value[:1]).all())
                is_start |= not value.is_sparse and value.stride()[:1] == (0,)
                self.tensors.append(
                    (_getter(path), (value[:1] if is_start else value).detach().clone())
                )
            elif hasattr(value, "__dict__") and not callable(value) and "._" in path:
                self.types.append((_getter(path), type(value)))  # a part's own helper
            else:
                (self.types if isinstance(value, type) else self.values).append(
                    (_getter(path), value)
                )

    def inputs_in(self, problem: Any) -> dict[str, Any] | None:
        """None if anything else differs."""
        try:
            if type(problem) is not self.kind or not self._matches(problem):
                return None
            found = {}
            for name, (first, *twins) in self.inputs:
                found[name] = value = first(problem)
                for twin in twins:
                    if not (twin(problem) is value or torch.equal(twin(problem), value)):
                        return None
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
            return None
        return found

    def _matches(self, problem: Any) -> bool:
        for getter, kind in self.types:
            if type(getter(problem)) is not kind:
                return False
        for getter, value in self.values:
            if (own := getter(problem)) is not value and (isinstance(own, Tensor) or own != value):
                return False
        return all(_is_same(getter(problem), tensor) for getter, tensor in self.tensors)


def _getter(path: str) -> Callable[[Any], Any]:
    keys = path.split(".")
    if not any(map(str.isdigit, keys)):
        return attrgetter(path)

    def member(part: Any, key: str) -> Any:
        return part[int(key)] if key.isdigit() else getattr(part, key)

    return lambda problem: reduce(member, keys, problem)


def _is_same(own: Tensor, kept: Tensor) -> bool:
    if own.requires_grad:
        return False
    if kept.is_sparse:
        parts = (own.indices(), kept.indices()), (own.values(), kept.values())
        return own.shape == kept.shape and all(torch.equal(*pair) for pair in parts)
    is_row = kept.ndim > 1 and len(kept) == 1 and own.ndim == kept.ndim
    return torch.equal(own, kept.expand_as(own) if is_row else kept)
