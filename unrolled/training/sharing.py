"""Results that the jobs of a sweep have in common, such as targets, which the first one stores."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar, cast

import torch
from torch import Tensor

from unrolled._utils.files import replacing
from unrolled.problems import contents

_folder: ContextVar[Path | None] = ContextVar("shared", default=None)
Value = TypeVar("Value")


@contextmanager
def sharing(sweep: Path, data_keys: object) -> Iterator[None]:
    """Jobs share only if their data's config keys are the same."""
    token = _folder.set(sweep / ".shared" / _digest(repr(data_keys)))
    try:
        yield
    finally:
        _folder.reset(token)


def shared(make: Callable[[], Value], *sources: object) -> Value:
    """What `make` gives, which is tensors and plain data, and depends on `sources` alone."""
    if (folder := _folder.get()) is None:
        return make()
    path = folder / f"{_digest(sources)}.pt"
    with suppress(Exception):  # it is absent, or damaged in any way
        return cast(Value, torch.load(path, weights_only=True))
    value = make()
    with replacing(path) as file:
        torch.save(value, file)
    return value


def _digest(sources: object) -> str:
    digest = hashlib.sha256()
    for path, value in contents(sources):
        if isinstance(value, Tensor):
            for part in (value.indices(), value.values()) if value.is_sparse else (value,):
                digest.update(part.numpy(force=True).tobytes())
            value = value.shape, value.dtype
        elif not (value is None or isinstance(value, type | float | int | str)):
            value = type(value)
        digest.update(repr((path, value)).encode())
    return digest.hexdigest()[:32]
