"""Values that are computed once, and never outlive the data that they came from."""

import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from unrolled._utils.tensors import is_traced, needs_gradient

Value = TypeVar("Value")

_values: ContextVar[dict[Hashable, Any] | None] = ContextVar("values", default=None)


class Kept(NamedTuple):
    """What `kept` leaves in its owner."""

    tag: Any
    stamps: Any
    value: Any


class _Run:
    def __init__(self) -> None:
        outer = _values.get()
        self.values, self.is_outermost = {} if outer is None else outer, outer is None

    def __enter__(self) -> None:
        self.token = _values.set(self.values)

    def __exit__(self, *_: object) -> None:
        _values.reset(self.token)

    def __del__(self) -> None:
        if self.is_outermost:  # its values refer to their dict, and would wait for the collector
            self.values.clear()


def one_run() -> AbstractContextManager[None]:
    """A span in which no data change, such as a network's call. It can be entered again."""
    return nullcontext() if torch.compiler.is_compiling() else _Run()


def once(owner: object, name: Hashable, make: Callable[[], Value]) -> Value:
    """What `make` gives, computed once in a run.

    A value with a derivative is made each time, as a checkpoint must be able to make it again.
    """
    values = None if torch.compiler.is_compiling() else _values.get()
    if values is None:
        return make()
    key = id(owner), name, torch.is_grad_enabled()
    if key in values:
        return values[key][1]
    value = make()
    if not needs_gradient(*(value if isinstance(value, tuple) else (value,))):
        values[key] = weakref.ref(owner, lambda _: values.pop(key, None)), value
    return value


def kept(
    owner: object, name: str, make: Callable[[], Value], *sources: Tensor, key: Hashable = None
) -> Value:
    """What `make` gives, with no derivative, kept in `owner` until `sources` or `key` change.

    The sources' values are compared, once in a run, for which a GPU must wait. PyTorch's count of
    changes would miss a fused optimiser's step, and a write through `.data`.
    """

    def current() -> Value:
        tag = key, [(source.dtype, source.device, source.shape) for source in sources]
        old_tag, stamps, value = getattr(owner, name, None) or (None, None, None)
        if torch.compiler.is_compiling() or any(map(is_traced, sources)):
            if old_tag is None or old_tag[0] != key or (sources and old_tag != tag):
                setattr(owner, name, Kept(tag, None, value := make()))
        elif old_tag != tag or stamps is None or not all(map(_is_as_stamped, sources, stamps)):
            with torch.inference_mode(False), torch.no_grad():  # it outlives the caller's mode
                setattr(owner, name, Kept(tag, [x.clone() for x in sources], value := make()))
        return value  # type: ignore[return-value]

    return once(owner, (name, key), current)


def _is_as_stamped(source: Tensor, stamp: Tensor) -> bool:
    return _is_captured(source) or torch.equal(source, stamp)


def _is_captured(x: Tensor) -> bool:
    """Whether a CUDA graph is being recorded, within which nothing may wait for the host."""
    return x.is_cuda and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()
